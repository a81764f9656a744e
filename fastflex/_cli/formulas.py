"""PSFs that are written as a formula, such as ``gaussian:2.5``."""

import math
from collections.abc import Callable

from fastflex._restore.psf.formulas import disk, gaussian, moffat, motion
from fastflex._support.checks import Array


def _gaussian(*sigmas: float) -> Array:
    return gaussian(sigmas if sigmas[1:] else sigmas[0])


FORMULAS: dict[str, tuple[Callable[..., Array], tuple[int, ...], str]] = {
    "gaussian": (_gaussian, (1, 2, 3), "gaussian:SIGMA, gaussian:SY,SX or gaussian:SZ,SY,SX"),
    "disk": (disk, (1,), "disk:RADIUS"),
    "motion": (motion, (1, 2), "motion:LENGTH,DEGREES"),
    "moffat": (moffat, (2,), "moffat:FWHM,BETA"),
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
        return function(*values)
    except ValueError as error:
        raise ValueError(f"--psf {formula}: {error}") from None
