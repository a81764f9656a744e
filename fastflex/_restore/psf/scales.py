"""A PSF of any shape, found from coarse to fine. Its window grows with what it is found to hold."""

import math

import numpy as np

from fastflex._restore.psf.blind import BlindDeblurring, Stage, usual_value
from fastflex._restore.psf.grids import fitted, rebinned
from fastflex._restore.psf.noise import Noise
from fastflex._restore.psf.patches import Patch, cut, telling
from fastflex._restore.psf.sampling import Sample
from fastflex._support.checks import Array

_RATIO = math.sqrt(2)
# Coarse scales look for the PSF's outline, and the last for its values.
_COARSE = Stage(tuple(np.geomspace(2.0, 0.7, 16)), ridge=0.07, sparsity=0.02, tie=0.1)
_FINE = Stage(tuple(np.geomspace(0.6, 0.13, 16)), ridge=0.005, sparsity=0.02, tie=0.025)
# An encoded picture ends with a few rounds in linear light.
_LINEAR = Stage((0.3,) * 4, ridge=0.005, sparsity=0.02, tie=0.025)
# The largest PSF spans this many pixels at the coarsest scale, and a given one this many.
_FIRST_SIDE, _START_SIDE = 7, 13
# A window is this many times the PSF's extent at the scale before, and this many pixels more.
_ROOM, _MARGIN = 1.2, 8
# The least side of a patch, at coarse scales and at the last, and its side in windows.
_PATCH, _LAST_PATCH, _WINDOWS = 160, 256, 4
# Parts of a PSF are joined by what is above this share of its usual value, once smoothed. A part
# with less than this share of the largest one's light is dropped.
_JOINED, _SLIGHT = 0.05, 0.1


def _without_islands(psf: Array) -> Array:
    from scipy.ndimage import gaussian_filter, label

    smooth = gaussian_filter(psf, 0.8, mode="constant")
    parts = label(smooth > _JOINED * usual_value(psf, smooth), np.ones((3, 3)))[0]
    masses = np.bincount(parts.ravel(), psf.ravel())
    masses[0] = 0
    psf = psf * (masses > _SLIGHT * masses.max())[parts]
    return psf / psf.sum()


def _cropped(psf: Array) -> Array:
    """The least box that holds the PSF."""
    return psf[tuple(slice(places.min(), places.max() + 1) for places in np.nonzero(psf))]


def _enlarged(psf: Array, shape: tuple[int, ...]) -> Array:
    """The PSF at the next scale, by linear interpolation about the middle of its box."""
    for side in shape:
        places = (np.arange(side)[:, None] - side // 2) / _RATIO + (len(psf) - 1) / 2
        psf = (np.maximum(1 - np.abs(places - np.arange(len(psf))), 0) @ psf).T
    return psf / psf.sum()


def _window(extent: float, limits: tuple[int, ...], scale: float) -> tuple[int, ...]:
    wanted = _ROOM * extent + _MARGIN
    return tuple(int(min(wanted, limit / scale)) | 1 for limit in limits)


def _solved(patches: list[Patch], noise: Noise, psf: Array, stage: Stage, threads: int) -> Array:
    found = BlindDeblurring(patches, noise, psf / psf.sum(), stage).solved(threads)
    return _cropped(_without_islands(found))


def free_psf(sample: Sample, limits: tuple[int, ...], start: Array | None, threads: int) -> Array:
    """The PSF, in the least box that holds it, whose sides are at most the odd `limits`."""
    span = max(limits) / _FIRST_SIDE if start is None else max(max(start.shape) / _START_SIDE, 2)
    count, pyramid = max(round(math.log(span, _RATIO)), 0), [sample.toned]
    for level in range(1, count + 1):
        source, ratio = (pyramid[-2], 2.0) if level > 1 else (pyramid[0], _RATIO)
        pyramid.append([region.reduced(ratio) for region in source])
    noise, psf = Noise.of(sample.toned), np.ones((1, 1)) if start is None else start
    for level in range(count, -1, -1):
        scale = _RATIO**level
        if level < count:
            psf = _enlarged(psf, _window(_RATIO * max(psf.shape), limits, scale))
        elif start is None:
            psf = fitted(psf, _window(1, limits, scale))
        else:
            window = _window(max(psf.shape) / scale, limits, scale)
            psf = np.maximum(rebinned(psf, (scale, scale), window), 0) + 1e-12
        side = max(_PATCH if level else _LAST_PATCH, _WINDOWS * max(psf.shape))
        chosen, stage = telling(pyramid[level], side), _COARSE if level else _FINE
        psf = _solved(cut(pyramid[level], chosen), noise.reduced(scale), psf, stage, threads)
    if sample.linear:
        patches = cut(sample.linear, chosen)
        window = tuple(min(n + 2 | 1, limit) for n, limit in zip(psf.shape, limits, strict=True))
        psf = _solved(patches, Noise.of(patches), fitted(psf, window), _LINEAR, threads)
    return psf
