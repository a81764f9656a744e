"""A PSF as people bring it gives the result of the right one, and a right one is left alone."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.special
from psf_cases import distance, grey, psnr, shake

import fastflex as ff
from fastflex._restore.psf.grids import centroid, fitted
from fastflex._restore.psf.preparation import corrected, prepared

RNG = np.random.default_rng(0)
SCENE = grey("camera")[40:136, 100:196]
PICTURE = scipy.ndimage.gaussian_filter(SCENE, 1.5) + RNG.normal(0, 0.005, SCENE.shape)


def spot(side, *centre, sigma=1.5):
    offsets = np.indices((side,) * len(centre)).T - centre
    return np.exp(-(offsets**2).sum(axis=-1).T / (2 * sigma**2))


def airy(side, radius):
    x = np.hypot(*(np.indices((side, side)) - side // 2)) * 3.83 / radius + 1e-9
    return (scipy.special.j1(x) / x) ** 2


RIGHT = spot(31, 15, 15)
BROUGHT = {
    "offset": (RNG.poisson(100 + 2000 * RIGHT), "background of [45].* removed"),
    "clipped noise": (RNG.normal(2000 * RIGHT, 10).clip(0), "background"),
    "off centre": (spot(31, 19, 18), r"\(4, 3\) pixels off centre"),
    "wrapped": (np.fft.ifftshift(RIGHT), "index 0"),
    "even and wrapped": (np.fft.ifftshift(spot(16, 7.5, 7.5)), "index 0"),
    "even": (spot(16, 7.5, 7.5), None),
    "a part of a pixel": (spot(15, 7.3, 6.6), None),
    "all at once": (RNG.poisson(100 + 2000 * spot(32, 19.3, 11.6)), "background|off centre"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", BROUGHT)
def test_it_restores_as_the_right_one_does(name):
    psf, told = BROUGHT[name]
    if told:
        with pytest.warns(UserWarning, match=told):
            result = ff.deblur(PICTURE, psf, full_output=True)
    else:
        result = ff.deblur(PICTURE, psf, full_output=True)
    assert psnr(result.image, SCENE) > psnr(ff.deblur(PICTURE, RIGHT), SCENE) - 0.4
    assert np.abs(centroid(result.psf)).max() < 0.1
    assert prepared(result.psf, SCENE.shape, True)[0] is result.psf


@pytest.mark.parametrize("options", [{"prepare_psf": False}, {"boundary": "reflect"}])
def test_it_can_be_turned_off(options):
    psf = spot(9, 5, 3, sigma=1)
    used = ff.deblur(PICTURE[:40, :40], psf, full_output=True, **options).psf
    assert distance(used, psf / psf.sum()) < 1e-9
    with pytest.warns(UserWarning, match="pass numpy.fft.fftshift"):
        ff.deblur(PICTURE[:40, :40], np.fft.ifftshift(RIGHT), **options)


def right_psfs():
    for side in range(3, 42, 2):
        for width in (0.6, 1, 1.7, 2.5, 4, 7):
            wings = fitted(ff.psf.moffat(2 * width, 1.5), (49, 49))
            for psf in (spot(49, 24, 24, sigma=width), wings, airy(49, 2 * width)):
                yield fitted(psf, (side, side))
            yield spot(side, side // 2, sigma=width)
    yield from (np.ones(shape) for shape in ((4, 4), (9, 9), (1, 8), (6,), (2, 4, 4)))
    yield from (shake(seed, 9 + seed) for seed in range(20))
    for seed in range(150):  # Cut so tightly that the trail runs through the rim.
        trail = shake(seed, 7 + seed % 25)
        trail *= trail > (1e-4, 0.01, 0.05)[seed % 3] * trail.max()
        yield trail[scipy.ndimage.find_objects(1 * (trail > 0))[0]]
    yield from (RNG.random((side, side)) for side in range(2, 14) for _ in range(9))
    yield from (ff.psf.disk(radius) for radius in (2, 3.5, 5, 9.5))
    yield np.pad(np.ones((5, 5)), (1, 5))
    yield np.pad(ff.psf.motion(11, 30), (0, 8))
    yield spot(21, 4, 4) + spot(21, 4, 12)
    yield np.exp(-np.arange(21) / 3)
    yield RIGHT + 0.01
    yield RIGHT + 0.05 * spot(31, 15, 15, sigma=9)
    for options in ({}, {"medium": 1.33, "depth": 8}):
        for shape in ((9, 9, 9), (41, 21, 21), (21, 65, 65)):
            yield ff.psf.widefield(1.4, 0.52, (0.2, 0.1, 0.1), shape=shape, **options)


def test_shakes_boxes_wings_and_haze_are_left_as_they_are():
    for number, psf in enumerate(right_psfs()):
        same, notes = prepared(psf, (64,) * psf.ndim, True)
        assert (same is psf, notes) == (True, ()), (number, psf.shape)


@pytest.mark.parametrize(
    ("true", "miss"),
    [
        (np.pad(ff.psf.moffat(3, 2.5), 6), 0.04),
        (np.pad(ff.psf.disk(5), 8), 0.02),
        (np.pad(ff.psf.gaussian((2,)), 20), 0.02),
        (ff.psf.widefield(1.4, 0.52, (0.2, 0.1, 0.1), shape=(17, 65, 65)), 0.2),
    ],
)
def test_wings_and_haze_outlast_the_floor(true, miss):
    moved = np.pad(true, [(2, 0)] * true.ndim)
    measured = np.random.default_rng(1).poisson(100 + 20000 * moved / true.max())
    psf, notes = prepared(1.0 * measured, (64,) * true.ndim, True)
    assert len(notes) == 2
    assert psf.sum() == pytest.approx(20000 / true.max(), rel=miss)
    assert distance(psf / psf.sum(), true) < 2 * miss


def test_a_floor_without_noise_is_named_and_can_be_forced_out():
    assert "taken for haze" in prepared(100 + 2000 * RIGHT, (64, 64), True)[1][0]
    psf, notes = corrected(100 + 2000 * spot(31, 12, 15), False, True, True)
    assert not notes
    assert distance(psf / psf.sum(), RIGHT / RIGHT.sum()) < 1e-6


def test_a_psf_far_wider_than_the_picture_is_refused():
    for call in (ff.deblur, lambda image, psf: ff.psf.estimate(image, start=psf)):
        with pytest.raises(ValueError, match="far wider than the image's 64 × 64"):
            call(PICTURE[:64, :64], ff.psf.gaussian(100))
