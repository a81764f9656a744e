"""The stage that fits the profiles of objects on a floor: its kernels, and what it gains."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
from numpy.testing import assert_allclose, assert_array_equal
from restoration_cases import (
    counted,
    filaments,
    gaussian,
    grey,
    noisy,
    points,
    poisson,
    radii,
    widefield,
    wrapped,
)
from restoration_scores import best_periodic_gain, restored

import fastflex as ff
from fastflex import _restore as restore
from fastflex._kernels.restore import profiles
from fastflex._restore.domain import Domain
from fastflex._restore.evidence import Evidence, Measured


def stars(width, psf=None, peak=5e4, side=None):
    field, psf = points((112, 112), 30, 61, width), gaussian(1.5, 1.5) if psf is None else psf
    return counted("", field, psf, peak, 10, np.random.default_rng(0), side)


def estimated(case):
    settings = restore.check_settings(case.observed.shape, float, case.psf, **case.options)
    return settings, restore.estimate([case.observed], settings)[0]


def lead(case, mask=None):
    """The stage's gain over the rounds alone."""
    settings, found = estimated(case)
    without = replace(found, weights=tuple(replace(w, profiles=0.0) for w in found.weights))
    gains = [
        case.gain(restore.restore(case.observed, settings, [f], mask)) for f in (found, without)
    ]
    return gains[0] - gains[1]


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 1, 5), (9, 4, 2), (5, 8, 21)])
@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize(("spacing", "add"), [(1, False), (2, True)])
def test_a_filter_along_an_axis(shape, axis, spacing, add):
    rng = np.random.default_rng(0)
    (source, factors), taps = rng.random((2, *shape), np.float32), rng.random(4, np.float32)
    out = np.ones((*shape[:2], shape[2] + 2), np.float32)
    profiles.along(source, taps, axis, spacing, factors, add, out, 0, shape[0])
    plain = sum(taps[abs(k)] * np.roll(source, k * spacing, axis) for k in range(-3, 4))
    assert_allclose(out[..., :-2], factors * plain + add, rtol=1e-5)
    assert (out[..., -2:] == 1).all()


def test_a_step_of_the_root():
    rng = np.random.default_rng(0)
    slope, lengths, root, last = rng.random((4, 3, 4, 9), np.float32)
    slope = 4 * slope - 2
    new = np.minimum(np.maximum(root + lengths * slope, np.maximum(0.3 * root, 0.1)), root / 0.3)
    ahead = np.maximum(new + 0.8 * (new - last), 0.3 * new)
    profiles.advance(slope, lengths, root, last, 0.8, 0.1, 0, 3)
    assert_allclose([last, root, slope], [new, ahead, ahead**2], rtol=1e-4)


@pytest.mark.parametrize("shape", [(23,), (9, 12), (5, 6, 7)])
def test_the_slope_is_that_of_poissons_likelihood(shape):
    rng = np.random.default_rng(0)
    psf, holes = rng.random((3,) * len(shape)), rng.random(shape) < 0.2
    psf /= psf.sum()
    scene, counts = (5 + 20 * rng.random((2, *shape))).astype(np.float32)
    channel = Measured(counts, holes, None, psf, lambda light: light, 1.0, 0.0)
    evidence = Evidence(channel, Domain.around(shape, psf, "periodic"), scene, 3, 1, 1)
    evidence.canvas.pixels[...] = 2 * scene
    evidence.curvature()
    evidence.canvas.pixels[...] = scene - 3
    evidence.slope()
    ratios = np.where(holes, 0, counts / wrapped(scene, psf) - 1)
    assert_allclose(evidence.canvas.pixels, wrapped(ratios, np.flip(psf)), atol=1e-4)


@pytest.mark.parametrize(("width", "psf"), [(0.5, gaussian(1.2, 1.2)), (0.7, None), (1, None)])
def test_soft_stars_keep_up_with_richardson_lucy_at_its_best(width, psf):
    # One star holds most of the error, so a single draw of the noise moves the lead by 1 dB.
    case, rngs = stars(width, psf), map(np.random.default_rng, range(6))
    cases = [replace(case, observed=poisson(wrapped(case.truth, case.psf), rng)) for rng in rngs]
    assert np.mean([case.gain(restored(case)) - best_periodic_gain(case) for case in cases]) > -1


def test_faint_fibres_do_not_come_back_flat():
    shape = 20, 36, 36
    fibres = scipy.ndimage.gaussian_filter(filaments(shape, 4, seed=62), 0.9)
    case = counted("", fibres, widefield(shape, 0.3, 1.4), 80, 2, np.random.default_rng(0))
    assert case.gain(restored(case)) > best_periodic_gain(case) - 0.2


@pytest.mark.parametrize("boundary", ["unknown", "reflect", "zero"])
def test_profiles_gain_under_any_boundary(boundary):
    case = stars(0.7)
    case.options["boundary"] = boundary
    mode = "constant" if boundary == "zero" else "reflect"
    blurred = scipy.ndimage.convolve(case.truth, case.psf, mode=mode)
    case.observed = np.random.default_rng(0).poisson(blurred).astype(float)
    assert lead(case) > 1


def test_masked_pixels_have_no_say_in_profiles():
    case, mask = stars(0.7, side=96), np.random.default_rng(1).random((96, 96)) < 0.03
    assert lead(case, mask) > 1
    first, second = (
        ff.deblur(np.where(mask, wrong, case.observed), case.psf, mask=mask) for wrong in (0, 1e6)
    )
    assert_array_equal(first, second)


def test_dark_spots_on_a_bright_slide_are_fitted_alike():
    case = noisy(
        "",
        900 * points((112, 112), 30, 61, 0.7),
        gaussian(1.5, 1.5),
        0.3,
        96,
        np.random.default_rng(0),
    )
    bright, dark = restored(case), 4000 - ff.deblur(4000 - case.observed, case.psf)
    assert lead(case) > 0.5
    assert case.gain(dark) == pytest.approx(case.gain(bright), abs=0.1)


def test_bare_points_stay_bare_beside_a_soft_object():
    field = np.pad(points((112, 50), 15, 63, 0), [(0, 0), (0, 62)])
    field += np.roll(0.3 * field.max() * np.exp(-(radii(56)[1:, 1:] ** 2) / 4), 28, axis=1)
    case = counted("", field, gaussian(1.5, 1.5), 1e5, 10, np.random.default_rng(0))
    case.scored = np.s_[:, :56]
    assert lead(case) > -0.5


def test_threads_do_not_change_profiles():
    stars = points((300, 300), 100, 64, 0.7)
    case = counted("", stars, gaussian(1.5, 1.5), 5e4, 10, np.random.default_rng(0))
    assert_array_equal(*(ff.deblur(case.observed, case.psf, threads=n) for n in (1, 2)))


def test_a_photograph_spends_no_time_on_profiles():
    scene = grey(skimage.data.camera(), 2)
    case = noisy("", scene, gaussian(2, 2), 1, 128, np.random.default_rng(0))
    assert estimated(case)[1].weights[0].profiles == 0


def test_clipped_stars_do_not_make_the_others_seem_wide():
    case = stars(0, peak=1e6)
    case.observed = case.observed.clip(None, case.observed.max() / 8)
    assert abs(estimated(case)[1].statistics[0].width) < 0.05
