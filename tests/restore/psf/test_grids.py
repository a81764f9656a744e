"""Formulas, resampling, and a PSF that was laid out for an FFT."""

import warnings

import numpy as np
import pytest
import scipy.special
from psf_cases import distance, shake

import fastflex as ff

FORMULAS = [
    ff.psf.gaussian(1.3), ff.psf.gaussian((2, 1, 1)), ff.psf.disk(3.2), ff.psf.disk(0.2),
    ff.psf.motion(8, 0), ff.psf.motion(11, 45), ff.psf.moffat(3, 2.5),
]  # fmt: skip


def binned_gaussian(sigmas, steps, shape):
    """A Gaussian's exact share of each voxel."""
    faces = ((np.arange(n + 1) - n / 2) * step for n, step in zip(shape, steps, strict=True))
    lines = [np.diff(scipy.special.ndtr(f / s)) for f, s in zip(faces, sigmas, strict=True)]
    return np.einsum("i,j,k", *lines)


@pytest.mark.parametrize("psf", FORMULAS)
def test_formulas_are_odd_centred_and_of_unit_sum(psf):
    assert all(side % 2 for side in psf.shape)
    assert psf.sum() == pytest.approx(1)
    np.testing.assert_allclose(psf, np.flip(psf), atol=1e-15)


@pytest.mark.parametrize("to", [(0.3, 0.1, 0.1), (0.04, 0.17, 0.1), (0.1, 0.1, 0.1), (9, 9, 9)])
def test_resampling_gives_each_voxel_the_light_that_falls_in_it(to):
    sigmas = 0.35, 0.2, 0.15
    moved = ff.psf.resample(binned_gaussian(sigmas, (0.1,) * 3, (35, 21, 17)), 0.1, to)
    assert moved.sum() == pytest.approx(1)
    assert distance(moved, binned_gaussian(sigmas, to, moved.shape)) < 0.003


def test_resampling_keeps_the_centre_of_an_even_psf():
    odd = ff.psf.gaussian(2)
    even = np.pad(odd, (1, 0))
    assert distance(ff.psf.resample(even, 1, 1.5), ff.psf.resample(odd, 1, 1.5)) < 1e-3


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ff.psf.resample(np.ones((3, 3)), (1, 1, 1), 1), "spacing must be one number or 2"),
        (lambda: ff.psf.resample(np.ones((3, 3)), 1, 0), "to must be"),
        (lambda: ff.psf.resample(np.ones((3, 3)), 1, 1e-6), "in one unit"),
        (lambda: ff.psf.resample(np.zeros((3, 3)), 1, 2), "positive sum"),
        (lambda: ff.psf.gaussian(-1), "sigma"),
        (lambda: ff.psf.disk(1e6), "too large"),
        (lambda: ff.psf.moffat(3, 1), "beta must be above 1"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def complaints(psf):
    with warnings.catch_warnings(record=True, action="always") as caught:
        ff.deblur(np.random.default_rng(0).random((12,) * psf.ndim), psf, noise=0.3)
    return [each for each in caught if "fftshift" in str(each.message)]


@pytest.mark.parametrize(
    "psf", [FORMULAS[n] for n in (0, 1, 2, 6)] + [np.pad(ff.psf.disk(2), (1, 0))]
)
def test_deblur_warns_of_a_psf_that_peaks_at_index_0(psf):
    (warning,) = complaints(np.fft.ifftshift(np.pad(psf, 3)))
    assert warning.filename == __file__


def test_a_trail_that_is_brightest_at_one_end_is_ordinary():
    trails = np.diag([9.0, 3, 2, 2, 2, 3, 4]), np.array([[9.0, 3, 2, 2, 1]]), shake(0, 7)
    for psf in (*trails, np.ones((5, 5)), np.eye(5), *FORMULAS):
        assert not complaints(psf)
