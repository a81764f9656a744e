"""PSFs given by a formula. Lengths are in pixels."""

import functools
import math
from typing import Any

import numpy as np

from fastflex._restore.psf.grids import MOST_SAMPLES
from fastflex._support.checks import Array, number

# A shorter length would underflow when squared and summed.
_SHORTEST = 1e-6


def _length(name: str, value: Any) -> float:
    return max(number(name, value, above=0), _SHORTEST)


def _offsets(*reaches: float) -> list[Array]:
    """Open grids of offsets from the centre, to at least these distances."""
    if math.prod(2 * reach + 1 for reach in reaches) > MOST_SAMPLES:
        raise ValueError("the PSF is too large; its lengths are in pixels")
    return list(np.ix_(*(np.arange(-math.ceil(r), math.ceil(r) + 1.0) for r in reaches)))


def gaussian(sigma: Any) -> Array:
    """A Gaussian out to four standard deviations, as in `scipy.ndimage.gaussian_filter`.

    `sigma` is one number for a round PSF in 2-D, or one for each of up to three axes.

    Examples
    --------
    >>> import fastflex as ff
    >>> ff.psf.gaussian(1.5).shape, ff.psf.gaussian((3, 1, 1)).shape
    ((13, 13), (25, 9, 9))
    """
    sigmas = [_length("sigma", each) for each in (sigma if np.ndim(sigma) else (sigma, sigma))]
    if not 1 <= len(sigmas) <= 3:
        raise ValueError(f"sigma must be a number, or one for each of 1 to 3 axes, not {sigma!r}")
    grids = _offsets(*(int(min(4 * each + 0.5, MOST_SAMPLES)) for each in sigmas))
    profiles = [np.exp(-0.5 * (x / each) ** 2) for x, each in zip(grids, sigmas, strict=True)]
    psf = functools.reduce(np.multiply, profiles)
    return psf / psf.sum()


def disk(radius: float) -> Array:
    """The blur of a lens that is out of focus: each pixel's share of a disk."""
    radius = _length("radius", radius)
    y, x = _offsets(radius - 0.5, radius - 0.5)
    area = np.zeros((y.size, x.size))
    # Exact along a row, and summed over 32 strips of the row.
    for strip in ((np.arange(32) + 0.5) / 32 - 0.5) * min(1, 2 * radius):
        half = np.sqrt(np.maximum(radius**2 - (y + strip) ** 2, 0))
        area += np.maximum(np.minimum(x + 0.5, half) - np.maximum(x - 0.5, -half), 0)
    area = (area + area.T) / 2
    return area / area.sum()


def motion(length: float, angle: float = 0.0) -> Array:
    """Straight motion at `angle` degrees, anticlockwise from horizontal with the first row on top.

    The line is one pixel wide, with a linear fall-off across it and at its ends.
    """
    half, angle = max(_length("length", length) - 1, 0) / 2, number("angle", angle)
    cos, sin = (round(f(math.radians(angle)), 15) for f in (math.cos, math.sin))
    y, x = _offsets(half * abs(sin) + 1, half * abs(cos) + 1)
    along, across = x * cos - y * sin, x * sin + y * cos
    line = np.clip(half + 1 - np.abs(along), 0, 1) * np.maximum(1 - np.abs(across), 0)
    line = line[line.any(axis=1)][:, line.any(axis=0)]
    return line / line.sum()


def moffat(fwhm: float, beta: float) -> Array:
    """A star seen through the atmosphere: (1 + r²/α²)^-beta, `fwhm` wide at half its height.

    It goes out to where 99.9% of the flux is inside, but no farther than 8 widths.
    """
    fwhm, beta = _length("fwhm", fwhm), number("beta", beta)
    if beta <= 1:
        raise ValueError(f"beta must be above 1, or the flux is infinite, not {beta:g}")
    alpha = fwhm / (2 * math.sqrt(math.expm1(math.log(2) / beta)))
    reach = min(8 * fwhm, alpha * math.sqrt(math.expm1(min(math.log(1000) / (beta - 1), 50))))
    y, x = _offsets(reach, reach)
    psf = (1 + (x**2 + y**2) / alpha**2) ** -beta
    return psf / psf.sum()
