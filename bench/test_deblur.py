"""`deblur`: its time beside Richardson-Lucy's, its gain from threads, and its peak memory."""

import itertools
import math
from functools import cache, partial

import lucy
import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import scipy.signal
import skimage.data
from peak import linux_only, peak_bytes
from races import figure, race
from restoration_cases import (
    clouds,
    decibels,
    filaments,
    grey,
    noisy,
    points,
    poisson,
    shake,
    unit,
    wrapped,
)

import fastflex as ff
from fastflex._restore.domain import Domain, reach

PSF = unit(shake(31, 60)[2:-2, 2:-2]).astype(np.float32)
STACK, PADDED = (40, 384, 384), (80, 448, 448)
COLOUR = {"rgb": True, "gamma": "srgb"}


def photograph(side):
    scene = np.pad(grey(skimage.data.camera()), (0, side), "symmetric")
    case = noisy("camera", scene, PSF, 1.5, side, np.random.default_rng(0))
    return case.observed.clip(0).astype(np.float32)


def colour_photograph(shape, clipped=0.0):
    """8-bit sRGB, blurred in linear light, and exposed so that this share of it is white."""
    scene = (skimage.data.chelsea() / np.float32(255)) ** 2.2
    scene = np.pad(scene, [(0, shape[0]), (0, shape[1]), (0, 0)], "symmetric")
    scene = scene[: shape[0] + len(PSF) - 1, : shape[1] + len(PSF) - 1]
    light = scipy.signal.oaconvolve(scene, PSF[..., None], "valid", axes=(0, 1))
    light /= np.quantile(light[::7, ::7], 1 - clipped) if clipped else 1
    coded = 255 * (1.055 * light.clip(0.0031) ** (1 / 2.4) - 0.055)
    coded += 1.5 * np.random.default_rng(0).standard_normal(coded.shape, np.float32)
    return coded.round().clip(0, 255).astype(np.uint8)


@cache
def stack(specimen):
    """The truth, its counts and the PSF. The specimen goes on beyond the sides of the frame."""
    psf = ff.psf.widefield(1.4, 0.52, (0.25, 0.1, 0.1), shape=(41, 65, 65)).astype(np.float32)
    shape = STACK[0], *PADDED[1:]
    if specimen == "fibres":
        scene = scipy.ndimage.gaussian_filter(filaments(shape, 120, seed=1), 0.7)
    else:
        height = (
            clouds(shape[1:], 14, seed=2) - np.linspace(-1.6, 1.6, shape[0])[:, None, None] ** 2
        )
        texture = np.exp(0.5 * clouds(shape, 1.5, seed=3))
        scene = scipy.ndimage.gaussian_filter((height > 0.4) * texture, 0.6)
    frame = np.s_[:, 32:-32, 32:-32]
    blurred = scipy.signal.fftconvolve(scene, psf, "same")[frame]
    counts = poisson(10 + 1500 / blurred.max() * blurred, np.random.default_rng(0))
    return 10 + 1500 / blurred.max() * scene[frame], counts.astype(np.uint16), psf


@pytest.mark.parametrize("specimen", ["fibres", "cells"])
def test_a_wide_field_stack(benchmark, specimen):
    truth, counts, psf = stack(specimen)
    ones = np.ones(PADDED, np.float32)

    def accelerated():
        return next(itertools.islice(lucy.iterates(counts, psf, workers=2), 49, None))

    contestants = {
        "fastflex": partial(ff.deblur, counts, psf, threads=2),
        "Richardson-Lucy": accelerated,
        "pair": lambda: scipy.fft.irfftn(scipy.fft.rfftn(ones, workers=2), workers=2),
    }
    scores = [decibels(truth, job() - truth) for job in list(contestants.values())[:2]]
    ours, theirs, pair = race(benchmark, contestants, 3).values()
    name = f"a 40×384×384 stack of {specimen}"
    figure(benchmark, f"`deblur` in FFT pairs: {name}", ours / pair, most=40)
    peer = "50 accelerated iterations of Richardson–Lucy"
    figure(benchmark, f"{peer} over `deblur`: {name}", theirs / ours, least=2)
    figure(benchmark, f"`deblur`'s lead over those, in dB: {name}", scores[0] - scores[1], least=0)


@linux_only
def test_peak_memory_of_a_stack(benchmark, tmp_path):
    _, counts, psf = stack("fibres")
    job = "ff.deblur(image if len(image) > 20 else image[..., :80], psf)"
    copies = peak_bytes(benchmark, tmp_path, job, counts, psf, 20) / (4 * math.prod(PADDED))
    figure(benchmark, "Peak memory of `deblur`, in float32 padded stacks", copies, most=8)


def tuned_richardson_lucy(image, psf):
    """30 iterations in float32, with stored spectra, two workers and mirrored padding."""
    margin = len(psf) // 2
    shape = [scipy.fft.next_fast_len(size + 2 * margin, real=True) for size in image.shape]
    pads = [(margin, whole - size - margin) for whole, size in zip(shape, image.shape, strict=True)]
    data = np.pad(image, pads, "symmetric")
    transfer = lucy.transfer(psf, shape, workers=2)
    adjoint, scene = transfer.conj(), data.copy()

    def convolved(array, spectrum):
        product = scipy.fft.rfft2(array, workers=2)
        product *= spectrum
        return scipy.fft.irfft2(product, shape, workers=2, overwrite_x=True)

    for _ in range(30):
        scene *= convolved(data / np.maximum(convolved(scene, transfer), 1e-6), adjoint)
    return scene[margin : margin + len(image), margin : margin + image.shape[1]]


@pytest.mark.parametrize(("side", "least"), [(256, 1), (1024, 2)])
def test_a_grey_photograph(benchmark, side, least):
    image = photograph(side)
    contestants = {
        "fastflex": partial(ff.deblur, image, PSF, threads=2),
        "tuned": partial(tuned_richardson_lucy, image, PSF),
    }
    contestants["fastflex"]()
    ours, theirs = race(benchmark, contestants, 10).values()
    name = f"30 iterations of tuned Richardson–Lucy over `deblur`: {side}² float32, 27×27 PSF"
    figure(benchmark, name, theirs / ours, least=least)


@pytest.mark.parametrize(("clipped", "least"), [(0, 2.5), (0.2, 1.25)])
def test_a_colour_photograph(benchmark, clipped, least):
    image = colour_photograph((3000, 4000), clipped)
    planes = np.moveaxis((image / np.float32(255)) ** 2.2, -1, 0).copy()
    contestants = {
        "fastflex": partial(ff.deblur, image, PSF, threads=2, **COLOUR),
        "tuned": lambda: [tuned_richardson_lucy(plane, PSF) for plane in planes],
    }
    ff.deblur(image[:500, :500], PSF, **COLOUR)
    ours, theirs = race(benchmark, contestants, 2).values()
    name = (
        f"30 iterations of tuned Richardson–Lucy over `deblur`: 12 MP sRGB, {clipped:.0%} clipped"
    )
    figure(benchmark, name, theirs / ours, least=least)


@pytest.mark.parametrize("kind", ["stack", "6 MP colour photograph"])
def test_two_threads(benchmark, kind):
    if kind == "stack":
        job = partial(ff.deblur, *stack("cells")[1:])
    else:
        job = partial(ff.deblur, colour_photograph((2000, 3000)), PSF, **COLOUR)
    job()
    two, one = race(benchmark, {n: partial(job, threads=n) for n in (2, 1)}, 2).values()
    figure(benchmark, f"`deblur` on two threads over one: a {kind}", one / two, least=1.75)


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
    job = f"import scipy.ndimage; ff.deblur(image, psf, {options})"
    peak = peak_bytes(benchmark, tmp_path, job, image, PSF, 340)
    copies = peak / (4 * math.prod(Domain.around((side, side), reach([PSF]), "unknown").shape))
    name = f"Peak memory of `deblur`, in float32 extended images: {side}², {kind}"
    figure(benchmark, name, copies, most=16)
