"""`deblur` under noise that is not white, what it keeps of faint objects, and what it reports."""

import warnings

import numpy as np
import pytest
import scipy.ndimage
import scipy.special
import skimage.data
from lucy import best_gain
from numpy.testing import assert_allclose, assert_array_equal
from restoration_cases import (
    Case,
    balls,
    counted,
    faint_cases,
    gaussian,
    grey,
    light_kept,
    noisy,
    points,
    poisson,
    shake,
    unit,
)
from restoration_defects import PROCESSING, processed, spoilt
from restoration_scores import padded_gain, restored

import fastflex as ff

CAMERA = grey(skimage.data.camera(), 2) / 255
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.slow
@pytest.mark.parametrize("kind", PROCESSING)
def test_noise_that_is_not_white_is_allowed_for(kind):
    case = processed(kind, CAMERA[20:220, 20:220], shake(15, 7))
    with warnings.catch_warnings(action="ignore"):
        assert case.gain(restored(case)) > max(padded_gain(case), 2)


@pytest.fixture(scope="module")
def stack():
    specimen = balls((36, 64, 64), 12, seed=3, wall=1.5)
    case = counted("", specimen, gaussian(2, 1.3, 1.3), 400, 10, np.random.default_rng(0), 56)
    case.options = {}
    return case, case.gain(restored(case))


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 3])
def test_a_stack_that_was_shifted_by_half_a_voxel(stack, order):
    case, gain = stack
    pair = (
        scipy.ndimage.shift(a, 0.5, order=order, mode="mirror") for a in (case.truth, case.observed)
    )
    moved = Case("", *pair, case.psf)
    assert moved.gain(restored(moved)) > gain - 2


@pytest.mark.slow
def test_planes_that_flicker_cost_little_and_those_that_wobble_are_named(stack):
    (case, gain), rng = stack, np.random.default_rng(1)
    flicker = rng.normal(1, 0.05, (len(case.truth), 1, 1))
    assert case.gain(ff.deblur(case.observed * flicker, case.psf)) > gain - 1
    planes = [
        scipy.ndimage.shift(plane, rng.normal(0, 0.7, 2), order=1, mode="mirror")
        for plane in case.observed
    ]
    wobbly = Case("", case.truth, np.array(planes), case.psf)
    with pytest.warns(UserWarning, match="Register the planes"):
        assert wobbly.gain(restored(wobbly)) > 0


@pytest.mark.slow
def test_a_wide_field_stack_loses_its_haze_on_coarser_levels():
    psf = ff.psf.widefield(1.4, 0.52, (0.25, 0.1, 0.1), shape=(25, 41, 41))
    specimen = np.pad(balls((24, 120, 120), 25, seed=4), [(12, 12), (0, 0), (0, 0)])
    case = counted("", specimen, psf, 5000, 10, np.random.default_rng(0), 72)
    assert case.gain(scene := restored(case)) > best_gain(case, 60)
    assert scene.min() >= 0


@pytest.mark.slow
def test_a_psf_with_more_haze_than_the_stack_is_named():
    psf = ff.psf.widefield(1.4, 0.52, (0.25, 0.1, 0.1), shape=(25, 41, 41))
    specimen = np.pad(balls((12, 100, 100), 15, seed=4), [(14, 14), (0, 0), (0, 0)])
    case = counted("", specimen, unit(psf[9:-9]), 5000, 10, np.random.default_rng(0), 56)
    with pytest.warns(UserWarning, match="PSF"):
        ff.deblur(case.observed, psf)


@pytest.mark.slow
@pytest.mark.parametrize("case", list(faint_cases(seed=0)), ids=lambda case: case.name)
def test_faint_objects_keep_their_light(case):
    assert light_kept(case, restored(case)) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.003, 0.03])
def test_lines_in_a_spectrum_are_as_sharp_as_by_richardson_lucy(noise):
    rng = np.random.default_rng(9)
    places, widths, heights = rng.uniform([60, 1, 0.2], [2040, 3, 1], (40, 3)).T
    lines = 0.05 + (heights / (1 + ((np.c_[:2100] - places) / widths) ** 2)).sum(axis=1)
    case = noisy("", lines, gaussian(3), noise, 2000, rng)
    assert case.gain(restored(case)) > best_gain(case) - 0.3


@pytest.mark.slow
def test_stars_under_an_airy_pattern_twice_too_wide_keep_their_light():
    def airy(ring, size):
        radii = np.hypot(*(np.indices((size, size)) - size // 2)) * 3.83 / ring + 1e-9
        return unit((scipy.special.j1(radii) / radii) ** 2)

    stars = points((256, 256), 60, 2, 0)
    case = counted("", stars, airy(3, 49), 2e5, 100, np.random.default_rng(0), 200)
    with pytest.warns(UserWarning, match="too wide"):
        found = ff.deblur(case.observed, airy(6, 50), full_output=True)
    assert not found.set_aside.any()
    assert (found.image - 100).sum() == pytest.approx((case.truth - 100).sum(), rel=0.05)


@pytest.mark.parametrize("sigma", [0.3, 0.4, 0.5, 0.7])
def test_points_with_no_noise_and_little_blur_gain(sigma):
    truth, psf = np.full((120, 120), 20.0), gaussian(sigma, sigma)
    truth[6::12, 6::12] = 250
    case = Case("", truth, scipy.ndimage.convolve(truth, psf), psf)
    assert case.gain(restored(case)) > 10


@pytest.mark.parametrize("fill", [np.finfo(np.float32).min, 9.97e36, -(2**31)])
def test_a_corner_of_no_data_is_as_good_as_masked(fill):
    case = spoilt("none", CAMERA[:160, :160], gaussian(1.5, 1.5))
    corner = np.zeros(case.truth.shape, bool)
    corner[:50, :60] = True
    case.scored = ~corner
    image = np.where(corner, fill, case.observed).astype(np.float32)
    masked = ff.deblur(image, case.psf, mask=corner)
    assert case.gain(ff.deblur(image, case.psf)) > case.gain(masked) - 0.1 > 1


def test_the_check_of_the_psf_is_the_same_when_the_noise_is_given():
    case = noisy("", CAMERA, gaussian(2, 2), 0.01, 230, np.random.default_rng(0))
    results = []
    for noise in (None, 0.01):
        with pytest.warns(UserWarning, match="shrunk to"):
            results.append(ff.deblur(case.observed, gaussian(3, 3), noise=noise, full_output=True))
        assert case.gain(results[-1].image) > 1.5
    assert_allclose(results[0].psf, results[1].psf)
    assert results[0].psf.max() > 1.4 * gaussian(3, 3).max()


def test_gain_and_offset_convert_to_counts_and_back():
    case = counted(
        "", CAMERA[:140, :140], gaussian(1.5, 1.5), 1000, 10, np.random.default_rng(0), 112
    )
    raw = 9 * case.observed + 100
    told = ff.deblur(raw, case.psf, noise_model="poisson", gain=1 / 9, offset=100)
    assert_allclose((told - 100) / 9, restored(case), atol=1)
    with pytest.warns(UserWarning, match="gain and offset"):
        untold = ff.deblur(raw, case.psf, noise_model="poisson")
    assert case.gain((untold - 100) / 9) > case.gain(restored(case)) - 0.3


def test_the_residual_is_in_deviations_and_outliers_may_be_trusted():
    rng, psf = np.random.default_rng(0), gaussian(1.5, 1.5)
    image = poisson(scipy.ndimage.convolve(50 + 2000 * CAMERA[:128, :128], psf), rng)
    image[40, 50] += 3000
    found = ff.deblur(image, psf, boundary="reflect", full_output=True)
    assert_array_equal(np.argwhere(found.set_aside), [[40, 50]])
    residual = image - scipy.ndimage.convolve(found.image, found.psf)
    assert np.corrcoef(found.residual.ravel(), (residual / image**0.5).ravel())[0, 1] > 0.9
    assert found.residual[~found.set_aside].std() == pytest.approx(1, abs=0.15)
    with warnings.catch_warnings(action="ignore"):
        trusted = ff.deblur(image, psf, boundary="reflect", outliers=False, full_output=True)
    assert not trusted.set_aside.any()
    assert trusted.image[39:42, 49:52].sum() > found.image[39:42, 49:52].sum() + 1000
