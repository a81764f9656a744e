"""The last check of a result, and scenes that look like flaws."""

import warnings

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
from restoration_cases import balls, disk, filaments, gaussian, grey, moffat, noisy
from restoration_defects import star_field
from restoration_mismatch import mismatched
from restoration_risk import fitted, observe
from restoration_sweep import drawn

import fastflex as ff
from fastflex._restore.diagnostics import Diagnostics

CAMERA = grey(skimage.data.camera(), 2) / 255
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def observed(scene, psf, noise):
    return noisy("", scene, psf, noise, 200, np.random.default_rng(0))


def gain_of(case, **options):
    return case.gain(ff.deblur(case.observed, case.psf, **options))


def unchecked_gain(case):
    return observe(case)[0]


@pytest.mark.parametrize(("seed", "run"), [(0, 266), (0, 365), (1, 86), (1, 527)])
def test_bars_are_not_taken_for_stripes_or_pickup(seed, run):
    assert (case := drawn(seed, run)).name[:2] == ("barcode", "right")
    assert gain_of(case) > 6


@pytest.mark.parametrize("psf", [disk(4), moffat(3, 2.5, 12)])
def test_a_texture_is_not_taken_for_an_overlay(psf):
    case = noisy("", skimage.data.grass()[:280, :280] / 255, psf, 0, 256, np.random.default_rng(0))
    found = ff.deblur(case.observed, psf, full_output=True)
    assert found.set_aside.mean() < 0.001
    assert case.gain(found.image) > 8


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1, 1, 55), (1, 55, 1), (23, 1, 55), (23, 55, 1)])
def test_stripes_in_a_stack_cost_little(shape):
    case = observed(0.1 + balls((38, 64, 64), 14, seed=1), gaussian(2, 1.3, 1.3), 0.01)
    clean = gain_of(case)
    case.observed += np.random.default_rng(1).normal(0, 0.015, shape)
    assert gain_of(case) > clean - 2.5


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 6])
def test_a_cosmic_ray_beside_a_bright_star_is_set_aside(seed):
    case = star_field(seed, tracks=8)
    found = ff.deblur(case.observed, case.psf, full_output=True)
    assert found.set_aside[case.observed > star_field(seed).observed + 1000].all()
    assert case.error(found.image).std() < 25


def test_smoothed_noise_that_passes_for_scene_is_not_amplified():
    case = observed(CAMERA, moffat(3, 3, 11), 0)
    noise = scipy.ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(200, 200)), 1.2)
    case.observed += 0.04 * noise / noise.std()
    assert unchecked_gain(case) < -3
    with pytest.warns(UserWarning, match="PSF") as caught:
        assert gain_of(case) > -0.5
    assert "noise may have been smoothed" in str(caught[-1].message)


@pytest.mark.slow
def test_a_volume_under_too_wide_a_psf_is_made_again():
    fibres = scipy.ndimage.gaussian_filter(filaments((36, 60, 60), 12, 5), 0.7)
    case = observed(0.03 + fibres / fibres.max(), gaussian(2, 1.5, 1.5), 0)
    case.psf = gaussian(2.3, 1.72, 1.72)
    assert unchecked_gain(case) < -3
    with pytest.warns(UserWarning, match="shrunk to"):
        assert gain_of(case) > 5


@pytest.mark.parametrize("options", [{"strength": 1000}, {"noise": 0.3}])
def test_smoothing_that_was_asked_for_stands(options):
    assert gain_of(observed(CAMERA, gaussian(1, 1), 0.01), **options) < -1


@pytest.mark.slow
def test_few_results_of_a_sweep_are_worse_than_their_input():
    with warnings.catch_warnings(action="ignore"):
        gains = np.array([gain_of(drawn(9, run)) for run in range(126)])
    assert np.count_nonzero(gains < -0.5) <= 2


@pytest.mark.slow
def test_the_model_of_the_risk_can_be_fitted_again():
    rows = np.array([row for seed in range(1, 41) if (row := observe(mismatched(seed)))])
    model = fitted(rows[:, 0], rows[:, 1:])
    assert rows.shape[1] == 1 + len(Diagnostics._fields) == 1 + len(model["inner"])
    odds = np.tanh(rows[:, 1:] @ model["inner"] + model["bias"]) @ model["outer"]
    assert odds[rows[:, 0] < 0].min() > np.median(odds)


def test_a_flat_picture_draws_no_warning():
    assert (ff.deblur(np.full((100, 100), 0.5), gaussian(1, 1)) == 0.5).all()
