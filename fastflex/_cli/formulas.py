"""PSFs given by a formula, such as ``gaussian:2.5``. Each has odd sides and is centred."""

import functools
import math
from collections.abc import Callable

import numpy as np

from fastflex._support.checks import Array

_MAX_SAMPLES = 2**26


def _offsets(*reaches: float) -> list[Array]:
    """Open grids of offsets from the centre, to at least these distances."""
    if math.prod(2 * reach + 1 for reach in reaches) > _MAX_SAMPLES:
        raise ValueError("is too large; its lengths are in pixels")
    return list(np.ix_(*(np.arange(-math.ceil(r), math.ceil(r) + 1.0) for r in reaches)))


def _gaussian(*sigmas: float) -> Array:
    sigmas = sigmas * 2 if len(sigmas) == 1 else sigmas
    grids = _offsets(*(int(min(4 * sigma + 0.5, _MAX_SAMPLES)) for sigma in sigmas))
    profiles = [np.exp(-0.5 * (x / sigma) ** 2) for x, sigma in zip(grids, sigmas, strict=True)]
    return functools.reduce(np.multiply, profiles)


def _disk(radius: float) -> Array:
    """Each pixel's share of the disk: exact along a row, and summed over 32 strips of the row."""
    y, x = _offsets(radius - 0.5, radius - 0.5)
    area = np.zeros((y.size, x.size))
    for strip in ((np.arange(32) + 0.5) / 32 - 0.5) * min(1, 2 * radius):
        half = np.sqrt(np.maximum(radius**2 - (y + strip) ** 2, 0))
        area += np.maximum(np.minimum(x + 0.5, half) - np.maximum(x - 0.5, -half), 0)
    return (area + area.T) / 2


def _motion(length: float, degrees: float = 0.0) -> Array:
    """A line one pixel wide, with a linear fall-off across it and at its ends."""
    cos, sin = (round(f(math.radians(degrees)), 15) for f in (math.cos, math.sin))
    half = max(length - 1, 0) / 2
    y, x = _offsets(half * abs(sin) + 1, half * abs(cos) + 1)
    along, across = x * cos - y * sin, x * sin + y * cos
    line = np.clip(half + 1 - np.abs(along), 0, 1) * np.maximum(1 - np.abs(across), 0)
    return line[line.any(axis=1)][:, line.any(axis=0)]


def _moffat(fwhm: float, beta: float) -> Array:
    """Out to where 99.9% of the flux is inside, but no farther than 8 widths."""
    if beta <= 1:
        raise ValueError("needs BETA above 1, or its flux is infinite")
    alpha = fwhm / (2 * math.sqrt(math.expm1(math.log(2) / beta)))
    reach = min(8 * fwhm, alpha * math.sqrt(math.expm1(min(math.log(1000) / (beta - 1), 50))))
    y, x = _offsets(reach, reach)
    return (1 + (x**2 + y**2) / alpha**2) ** -beta


FORMULAS: dict[str, tuple[Callable[..., Array], tuple[int, ...], str]] = {
    "gaussian": (_gaussian, (1, 2, 3), "gaussian:SIGMA, gaussian:SY,SX or gaussian:SZ,SY,SX"),
    "disk": (_disk, (1,), "disk:RADIUS"),
    "motion": (_motion, (1, 2), "motion:LENGTH,DEGREES"),
    "moffat": (_moffat, (2,), "moffat:FWHM,BETA"),
}


def evaluate(formula: str) -> Array:
    """The PSF, with unit sum, of a formula whose name is in `FORMULAS`."""
    name, _, listed = formula.lower().partition(":")
    function, counts, usage = FORMULAS[name]
    try:
        values = [float(word) for word in listed.split(",")]
    except ValueError:
        values = []
    lengths = values[:1] if name == "motion" else values
    if len(values) not in counts or not all(map(math.isfinite, values)) or min(lengths) < 1e-6:
        raise ValueError(f"the PSF {formula!r} must be {usage}, with positive lengths in pixels")
    try:
        psf = function(*values)
    except ValueError as error:
        raise ValueError(f"the PSF {formula!r} {error}") from None
    return psf / psf.sum()
