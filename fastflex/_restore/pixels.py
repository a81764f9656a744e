"""Which pixels are ignored, a first guess at their values, and local measures of the rest."""

import math
from collections.abc import Sequence

import numpy as np

from fastflex._restore.settings import Settings
from fastflex._support.checks import Array, require_finite

_DB2 = (-0.48296291314453, 0.83651630373781, -0.22414386804201, -0.12940952255126)
# What float32 leaves of a flat stretch in working units.
_ROUNDING = 1e-6
# Local contrast is measured in cells of this side.
_CELL = 6
# Too few values to tell anything from, and enough.
_FEW = 8
_SAMPLED = 1 << 15


def ignored_pixels(image: Array, mask: Array | None, settings: Settings) -> Array:
    """Where an image is masked or NaN. Values that cannot be restored are refused elsewhere."""
    ignored = np.isnan(image)
    if mask is not None:
        ignored |= mask != 0
    if np.isinf(image).any(where=~ignored):
        require_finite("image", np.where(ignored, 0, image))
    # A simulated blur leaves rounding errors, of either sign, where there was no light.
    if settings.counts and not settings.noise and (image < -0.5).any(where=~ignored):
        raise ValueError(
            f"noise_model='poisson' needs counts, but image holds {image[~ignored].min():g}; add "
            "back what was subtracted, or give the read noise as noise"
        )
    return ignored


def fill_smoothly(values: Array, ignored: Array) -> None:
    """Overwrite the ignored values with averages of the nearest others, at any distance."""
    values[ignored] = 0
    if ignored.all() or not ignored.any():
        return
    sums, counts = values, (~ignored).astype(np.float32)
    for axis, size in enumerate(values.shape):
        sums, counts = (np.add.reduceat(a, np.arange(0, size, 2), axis) for a in (sums, counts))
    coarse = sums / np.maximum(counts, 1)
    fill_smoothly(coarse, counts == 0)
    for axis, size in enumerate(values.shape):
        places = np.arange(size)
        neighbours = np.clip(places // 2 + 2 * (places % 2) - 1, 0, coarse.shape[axis] - 1)
        coarse = 0.75 * coarse.take(places // 2, axis) + 0.25 * coarse.take(neighbours, axis)
    np.copyto(values, coarse, where=ignored)


def fine_noise(parts: Sequence[Array], holes: Sequence[Array]) -> float:
    """A bound on the noise from the median of the finest diagonal db2 band, or infinity.

    Stretches that are exactly flat are left out: they are clipped or padded, not free of noise.
    """
    sizes = []
    for part, hole in zip(parts, holes, strict=True):
        band = np.where(hole, np.nan, part)
        for axis in np.flatnonzero(np.greater_equal(part.shape, len(_DB2))):
            lines = np.moveaxis(band, axis, 0)
            end = len(lines) - len(_DB2) + 1
            filtered = sum(tap * lines[at : end + at : 2] for at, tap in enumerate(_DB2))
            band = np.moveaxis(np.asarray(filtered), 0, axis)
        sizes.append(np.abs(band[~np.isnan(band)]))
    every = np.concatenate(sizes)
    varying = every[every > _ROUNDING]
    if every.size < 8 and any(hole.any() for hole in holes):
        return math.inf
    # In a short signal, a tenth of the band may be a single object.
    if varying.size <= max(0.1 * every.size, min(_FEW, every.size / 3)):
        return 0.0
    return float(np.median(varying)) / 0.6745


def rounding_noise(parts: Sequence[Array], holes: Sequence[Array]) -> float:
    """The deviation that rounding adds, if the values are on evenly spaced levels, or 0."""
    step = sum(part.size for part in parts) // _SAMPLED | 1
    values = [p.ravel()[::step][~h.ravel()[::step]] for p, h in zip(parts, holes, strict=True)]
    gaps = np.diff(np.unique(np.concatenate(values)))
    if gaps.size < _FEW or np.median(gaps) > 1.5 * gaps.min():
        return 0.0
    return float(gaps.min()) / math.sqrt(12)


def sparsity(parts: Sequence[Array], noise: float) -> float:
    """The root mean square of local contrast over its mean: 1 for a texture, more for stars."""
    contrasts = []
    for part in parts:
        mean, square = part.astype(np.float64), np.square(part, dtype=np.float64)
        for axis, size in enumerate(part.shape):
            starts = np.arange(0, size, _CELL)
            lengths = np.diff(starts, append=size).reshape(-1, *[1] * (part.ndim - axis - 1))
            mean, square = (np.add.reduceat(a, starts, axis) / lengths for a in (mean, square))
        contrasts.append(np.maximum(square - mean**2 - noise**2 / 2, noise**2 / 4).ravel())
    variances = np.concatenate(contrasts)
    return float(np.sqrt(variances.mean()) / np.sqrt(variances).mean())
