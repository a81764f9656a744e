"""A user's denoiser in place of the prior."""

import dask.array as da
import numpy as np
import pytest
import pywt.data
import scipy.ndimage
import varying
from skimage.restoration import denoise_tv_chambolle

import fastflex as ff

pytestmark = pytest.mark.slow

CAMERA, PSF = pywt.data.camera()[100:196, 180:308] / 255, ff.psf.gaussian(1.5)


def variation(image, sigma, channel_axis=None):
    return denoise_tv_chambolle(
        image.clip(0, 1), 0.6 * sigma, max_num_iter=20, channel_axis=channel_axis
    )


def observed(truth, psf=PSF):
    return np.random.default_rng(0).normal(scipy.ndimage.convolve(truth, psf), 0.005)


def gain(result, image, truth):
    return 10 * np.log10(np.mean((image - truth) ** 2) / np.mean((result - truth) ** 2))


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (6e4, 1000)])
def test_it_gets_pictures_from_0_to_1_and_decides_the_result(scale, offset):
    image, truth, calls = scale * observed(CAMERA) + offset, scale * CAMERA + offset, []

    def denoiser(image, sigma):
        calls.append((image.ndim, image.min(), round(float(image.max()), 5), 0.003 < sigma < 0.2))
        return variation(image, sigma)

    found = gain(ff.deblur(image, PSF, denoiser=denoiser), image, truth)
    assert set(calls) == {(2, 0, 1, True)}
    assert found > gain(ff.deblur(image, PSF), image, truth) - 1
    assert found > gain(ff.deblur(image, PSF, denoiser=lambda same, _: same), image, truth) + 1


def test_one_that_clips_keeps_bright_stars():
    truth = np.full((96, 96), 0.01)
    truth[[20, 50, 70], [60, 20, 70]] = 5, 10, 20
    scene = ff.deblur(observed(truth), PSF, denoiser=variation)
    assert scene[68:73, 68:73].sum() == pytest.approx(20.25, rel=0.15)


@pytest.mark.parametrize("axis", [0, -1])
@pytest.mark.parametrize("rgb", [False, True])
def test_colours_come_together_only_with_rgb(rgb, axis):
    truth = np.stack([CAMERA, CAMERA**2, 1 - CAMERA], axis)
    image, sides = observed(truth, np.expand_dims(PSF, axis)), set()

    def denoiser(image, sigma):
        sides.add(image.shape[axis] if image.ndim == 3 else None)
        return variation(image, sigma, axis if rgb else None)

    assert (
        gain(ff.deblur(image, PSF, channel_axis=axis, rgb=rgb, denoiser=denoiser), image, truth) > 3
    )
    assert sides == {3 if rgb else None}


@pytest.mark.parametrize("shape", [(500,), (24, 32, 32)])
def test_signals_and_volumes(shape):
    truth = 0.2 + (
        scipy.ndimage.gaussian_filter(np.random.default_rng(1).normal(size=shape), 4) > 0
    )
    image = observed(truth, psf := ff.psf.gaussian([1.2] * len(shape)))
    assert gain(ff.deblur(image, psf, denoiser=variation), image, truth) > 3


def test_chunks_match_the_whole_and_each_denoiser_has_its_own_graph():
    truth = pywt.data.camera()[100:196] / 255
    image = observed(truth)
    parts, bare = (
        ff.deblur(da.from_array(image, 128), PSF, denoiser=each)
        for each in (variation, lambda same, _: same)
    )
    assert parts.name != bare.name
    assert abs(gain(parts.compute(), ff.deblur(image, PSF, denoiser=variation), truth)) < 0.2


def test_under_a_grid():
    psfs = varying.grid_of(lambda y, x: ff.psf.gaussian(1.5 + x / 2), (1, 3))
    image = np.random.default_rng(0).normal(varying.blurred(CAMERA, psfs), 0.005)
    assert gain(ff.deblur(image, ff.psf.Grid(psfs), denoiser=variation), image, CAMERA) > 3


def test_a_flat_picture_stays_so():
    assert ff.deblur(np.full((32, 32), 7.0), PSF, denoiser=variation) == pytest.approx(7, 1e-4)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("denoiser", "words"),
    [
        (lambda image, _: image[1:], "denoiser was given an image of shape"),
        (lambda image, _: image * np.nan, "denoiser returned NaN"),
        (lambda image, _: image + np.inf, "denoiser returned NaN or infinity"),
        (lambda image, _: None, "denoiser's result must be an array"),
        ("bm3d", "denoiser must be a function"),
    ],
)
def test_a_bad_one_is_named(denoiser, words, lazy):
    image = observed(CAMERA[:32, :32])
    with pytest.raises((TypeError, ValueError), match=words):
        np.asarray(ff.deblur(da.from_array(image) if lazy else image, PSF, denoiser=denoiser))
