"""`deblur` restores well, on pictures that its constants were not fitted on."""

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
from lucy import best_gain
from restoration_cases import (
    Case,
    balls,
    clouds,
    counted,
    disk,
    gaussian,
    grey,
    moffat,
    noisy,
    points,
    radii,
    shake,
    unit,
    widefield,
)
from restoration_scores import restored

import fastflex as ff
from fastflex import _restore as restore

CAMERA = grey(skimage.data.camera(), 2)


def observe(scene, psf, noise, side=112):
    return noisy("", scene, psf, noise, side, np.random.default_rng(0))


def estimated(image, psf, mask=None):
    settings = restore.check_settings(image.shape, image.dtype, psf)
    return restore.estimate([image], settings, [mask])[0]


@pytest.mark.parametrize(
    ("scene", "psf", "noise", "lead"),
    [
        (CAMERA, shake(17, 40), 1, 3),
        (grey(skimage.data.text()), disk(3), 2, 1),
        (grey(skimage.data.gravel()), gaussian(1.5, 1.5), 1, 0),
        (128 + 30 * clouds((160, 160), 5, seed=41), shake(15, 42), 0.1, 6),
        (128 + 30 * clouds((160, 160), 6, seed=57), gaussian(1.5, 1.5), 5, 0),
        (5 + 200 * points((160, 160), 30, seed=43, width=0.8), moffat(3, 2.5, 9), 0.5, 1),
    ],
    ids=["photograph", "handwriting", "texture", "smooth", "smooth and noisy", "stars"],
)
def test_ahead_of_richardson_lucy_at_its_best(scene, psf, noise, lead):
    case = observe(scene, psf, noise)
    assert case.gain(restored(case)) > best_gain(case) + lead


@pytest.mark.parametrize("peak", [40, 4000])
def test_counts_in_a_volume(peak):
    specimen, psf = balls((20, 32, 32), 4, seed=44, wall=1.5), widefield((20, 32, 32), 0.25, 1.2)
    case = counted("", specimen, psf, peak, 1, np.random.default_rng(0))
    scene = restored(case)
    assert case.gain(scene) > best_gain(case)
    assert scene.min() >= 0
    assert scene.sum() == pytest.approx(case.observed.sum(), rel=0.05)


def test_read_noise_allows_negative_counts():
    rng = np.random.default_rng(0)
    case = counted("", CAMERA, gaussian(1.5, 1.5), 100, 0, rng, side=96)
    case.observed += rng.normal(0, 4, case.observed.shape)
    case.options["noise"] = 4
    assert case.observed.min() < -1
    assert case.gain(restored(case)) > 3


@pytest.mark.parametrize(("boundary", "mode"), [("reflect", "reflect"), ("zero", "constant")])
def test_a_known_boundary_is_used(boundary, mode):
    truth, psf = CAMERA[40:120, 70:150], shake(17, 45)
    blurred = scipy.ndimage.convolve(truth, psf, mode=mode)
    case = Case("", truth, np.random.default_rng(0).normal(blurred), psf, {"boundary": boundary})
    assert case.gain(restored(case)) > case.gain(ff.deblur(case.observed, psf)) + 0.2


def test_nonnegativity_on_a_dark_sky_keeps_the_gain_and_the_flux():
    case = observe(200 * points((140, 140), 40, seed=46), moffat(2.5, 2.5, 8), 0.3)
    free, bound = restored(case), ff.deblur(case.observed, case.psf, nonnegative=True)
    assert free.min() < 0 <= bound.min() < 1e-3
    assert case.gain(bound) > case.gain(free) - 1
    assert bound.sum() == pytest.approx(case.truth.sum(), rel=0.05)


@pytest.mark.parametrize(("sky", "side"), [(0, 1), (-700, 1), (255, -1)])
def test_stars_have_no_rings_on_any_sky(sky, side):
    case = observe(sky + side * 500 * points((140, 140), 30, 51, width=0), gaussian(1.5, 1.5), 0.5)
    stars = side * (restored(case) - sky)
    assert stars.min() > -0.002 * stars.max()
    assert stars.sum() == pytest.approx(side * (case.truth - sky).sum(), rel=0.02)
    assert case.gain(restored(case)) > 20


def test_points_of_both_signs_keep_them():
    scene = 500 * (points((140, 140), 30, seed=52) - points((140, 140), 30, seed=53))
    case = observe(scene, gaussian(1.2, 1.2), 0.5)
    assert estimated(case.observed, case.psf).scene.background.side == 0
    assert restored(case).min() < 0.7 * case.truth.min()


def test_a_chunk_may_be_darker_than_the_sampled_sky():
    sky, dark = (
        observe(s, disk(3), 1) for s in (200 + 900 * points((140, 140), 30, 54), CAMERA / 2)
    )
    settings = restore.check_settings(sky.observed.shape, float, sky.psf)
    found = restore.estimate([sky.observed], settings)
    assert found[0].scene.background.side == 1
    assert dark.gain(restore.restore(dark.observed, settings, found).image) > 2


def test_shot_noise_is_measured_on_the_stars():
    stars, rng = points((200, 200), 40, seed=55), np.random.default_rng(0)
    case = counted("", stars, gaussian(2, 2), 1e5, 10, rng, side=160)
    found = estimated(case.observed, case.psf)
    assert found.camera.law.shot * found.camera.units.scale == pytest.approx(1, rel=0.2)
    assert case.gain(ff.deblur(case.observed, case.psf)) > 4


@pytest.mark.parametrize("noise_model", ["auto", "gaussian", "poisson"])
def test_bright_points_under_shot_noise_are_resolved(noise_model):
    stars, rng = points((128, 128), 40, seed=58, width=0), np.random.default_rng(0)
    case = counted("", stars, gaussian(1.5, 1.5), 5e4, 10, rng, side=112)
    scene = ff.deblur(case.observed, case.psf, noise_model=noise_model)
    assert case.gain(scene) > 15
    assert scene.sum() == pytest.approx(case.truth.sum(), rel=0.02)


def test_a_nebula_is_not_broken_into_points():
    nebula = 3000 * np.exp(-radii(70) / 10)
    case = observe(6000 * points(nebula.shape, 20, seed=59) + nebula, gaussian(1.5, 1.5), 2)
    error = (restored(case) - case.truth)[case.truth - nebula[14:-15, 14:-15] < 1]
    assert np.percentile(np.abs(error), 99) < 30


def test_a_diagonal_shake_leaves_the_corners_clean():
    truth, psf = skimage.data.camera(), np.eye(15) / 15
    error = ff.deblur(scipy.ndimage.convolve(truth, psf), psf) - truth
    assert max(np.abs(error[:40, -40:]).max(), np.abs(error[-40:, :40]).max()) < 25


@pytest.mark.parametrize("step", [1, 1 / 255])
def test_the_steps_of_a_rounded_ramp_are_not_sharpened(step):
    ramp = np.tile(np.arange(120) / 5, (90, 1))
    assert np.abs(ff.deblur(step * ramp.round(), disk(5)) / step - ramp).max() < 1


def test_a_smooth_hill_does_not_ring_at_the_border():
    hill = 200 * np.exp(-((radii(110) / 60) ** 2))[40:, :-30]
    case = observe(hill, shake(21, 56), 0.05)
    assert np.abs(restored(case) - case.truth).max() < 1.5


@pytest.mark.parametrize(("side", "star"), [(112, 1e5), (200, 1e5)])
def test_a_bright_star_does_little_harm_at_a_distance(side, star):
    scene, far = CAMERA / 20, np.s_[side // 2 + 4 :, side // 2 + 4 :]
    errors = []
    for flux in (0, star):
        scene[95, 95] += flux
        case = observe(scene, moffat(2.5, 2.5, 10), 0.1, side)
        errors.append((restored(case) - case.truth)[far].std())
    assert errors[1] < 1.25 * errors[0]


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("psf", [shake(15, 47), gaussian(1, 1)], ids=["shake", "gaussian"])
def test_noise_is_estimated(psf, missing):
    case = observe(CAMERA, psf, 2, side=200)
    mask = np.random.default_rng(1).random(case.observed.shape) < missing
    found = estimated(case.observed, psf, mask)
    assert found.noise == pytest.approx(2, rel=0.1 + missing / 2)


def test_a_wrong_psf_is_allowed_for():
    case = observe(CAMERA, shake(19, 48), 0.3, side=200)
    case.psf = unit(case.psf * np.exp(0.5 * clouds(case.psf.shape, 0.3, seed=49)))
    found = estimated(case.observed, case.psf)
    assert found.noise > 0.4
    assert case.gain(restored(case)) > 7.5
    assert case.gain(ff.deblur(case.observed, case.psf, noise=0.3)) > 7.5


def test_a_chunk_with_its_overlap_matches_the_whole():
    case = observe(CAMERA, shake(13, 50), 1, side=240)
    settings = restore.check_settings(case.observed.shape, float, case.psf)
    found = restore.estimate([case.observed], settings)
    whole = restore.restore(case.observed, settings, found).image
    rows = 100 + restore.overlap(settings)[0]
    cut = [(False, True), (False, False)]
    chunk = restore.restore(case.observed[:rows], settings, found, cut=cut).image
    assert rows < 200
    assert (chunk[:100] - whole[:100])[-10:].std() < 0.1 * (whole - case.truth).std()


def test_the_shot_noise_of_a_small_galaxy_is_found():
    psf, found = moffat(2.5, 2.5, 10), []
    galaxy = 1000 * np.exp(-np.sqrt(radii(128) / 3))
    for seed in range(8):
        rng = np.random.default_rng(seed)
        image = rng.normal(rng.poisson(3 * galaxy) / 3, 6)
        found.append(estimated(image, psf).camera.law.shot > 0)
    assert sum(found) >= 6
