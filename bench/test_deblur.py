"""`deblur`: its time beside Richardson-Lucy's, and its peak memory."""

import math
from functools import partial

import numpy as np
import pytest
import scipy.fft
import skimage.data
import skimage.restoration
from fastflex._restore.spectrum import centred
from peak import linux_only, peak_bytes
from races import figure, race
from restoration_cases import grey, noisy, points, shake, wrapped

import fastflex as ff
from fastflex._restore.domain import Domain

PSF = shake(31, 60)[2:-2, 2:-2]


def photograph(side):
    scene = np.pad(grey(skimage.data.camera()), (0, side), "symmetric")
    case = noisy("camera", scene, PSF / PSF.sum(), 1.5, side, np.random.default_rng(0))
    return case.observed.clip(0).astype(np.float32)


def test_against_richardson_lucy(benchmark):
    image, psf = photograph(1024), PSF.astype(np.float32)
    contestants = {
        "fastflex": partial(ff.deblur, image, psf, threads=2),
        "scikit-image": partial(skimage.restoration.richardson_lucy, image, psf, 30, clip=False),
    }
    contestants["fastflex"]()
    ours, theirs = race(benchmark, contestants, 10).values()
    name = "30 iterations of Richardson–Lucy over `deblur`: 1024² float32, 27×27 PSF"
    figure(benchmark, name, theirs / ours, least=2)


def tuned_richardson_lucy(image, psf):
    """30 iterations in float32, with stored spectra, two workers and mirrored padding."""
    margin = len(psf) // 2
    shape = [scipy.fft.next_fast_len(size + 2 * margin, real=True) for size in image.shape]
    pads = [(margin, whole - size - margin) for whole, size in zip(shape, image.shape, strict=True)]
    data = np.pad(image, pads, "symmetric")
    transfer = scipy.fft.rfft2(centred(psf, data.shape), workers=2)
    adjoint, scene = transfer.conj(), data.copy()

    def convolved(array, spectrum):
        product = scipy.fft.rfft2(array, workers=2)
        product *= spectrum
        return scipy.fft.irfft2(product, shape, workers=2, overwrite_x=True)

    for _ in range(30):
        scene *= convolved(data / np.maximum(convolved(scene, transfer), 1e-6), adjoint)
    return scene[margin : margin + len(image), margin : margin + image.shape[1]]


@pytest.mark.parametrize(("side", "least"), [(256, 1), (1024, 1.5)])
def test_against_tuned_richardson_lucy(benchmark, side, least):
    image, psf = photograph(side), PSF.astype(np.float32)
    contestants = {
        "fastflex": partial(ff.deblur, image, psf, threads=2),
        "tuned": partial(tuned_richardson_lucy, image, psf),
    }
    contestants["fastflex"]()
    ours, theirs = race(benchmark, contestants, 10).values()
    name = f"30 iterations of tuned Richardson–Lucy over `deblur`: {side}² float32, 27×27 PSF"
    figure(benchmark, name, theirs / ours, least=least)


def test_a_large_picture_with_hot_pixels(benchmark):
    small, large = photograph(1024), photograph(4000)[:3000].copy()
    large.ravel()[np.random.default_rng(0).integers(large.size, size=1000)] += 200
    contestants = {
        "large": partial(ff.deblur, large, PSF, threads=2),
        "small": partial(ff.deblur, small, PSF, threads=2),
    }
    contestants["small"]()
    slow, quick = race(benchmark, contestants, 3).values()
    name = "`deblur`'s time per pixel: 12 megapixels with 1000 hot ones, over a clean 1024²"
    figure(benchmark, name, (slow / large.size) / (quick / small.size), most=3)


def spoilt(kind, image):
    """A picture with something that costs memory, and the options that go with it."""
    rng, middle = np.random.default_rng(0), len(image) / 2
    counts = rng.poisson(4 * image).astype(np.float32)
    corners = np.hypot(*(np.indices(image.shape) - middle)) > 0.96 * middle
    stars = 1e4 * points(image.shape, 500, seed=0)
    return {
        "clean": (image, ""),
        "counts": (counts, "noise_model='poisson'"),
        "black corners": (image * ~corners, ""),
        "30% missing": (np.where(rng.random(image.shape) < 0.3, np.nan, image), ""),
        "clipped counts with holes": (
            np.where(corners, np.nan, counts.clip(0, 800)),
            "noise_model='poisson'",
        ),
        "gamma": (image.clip(0, 255).astype(np.uint8), "gamma=2.2"),
        "stars": (rng.poisson(50 + wrapped(stars, PSF / PSF.sum())).astype(np.float32), ""),
    }[kind]


KINDS = (
    "clean", "counts", "black corners", "30% missing", "clipped counts with holes", "gamma", "stars"
)  # fmt: skip


@linux_only
@pytest.mark.parametrize(("side", "kind"), [*((1024, kind) for kind in KINDS), (2048, "clean")])
def test_peak_memory(benchmark, tmp_path, side, kind):
    image, options = spoilt(kind, photograph(side))
    # Modules that only some pictures need are loaded beforehand, as the kernels are.
    job = f"import scipy.ndimage, scipy.optimize; ff.deblur(image, psf, {options})"
    peak = peak_bytes(benchmark, tmp_path, job, image, PSF, 340)
    copies = peak / (4 * math.prod(Domain.around((side, side), PSF, "unknown").shape))
    name = f"Peak memory of `deblur`, in float32 extended images: {side}², {kind}"
    figure(benchmark, name, copies, most=16)
