"""Which pixels are ignored, a first guess at their values, and local measures of the rest."""

import math
from collections.abc import Sequence

import numpy as np

from fastflex._kernels.restore.stencils import cell_variances
from fastflex._restore.frame import volume_shape
from fastflex._restore.settings import Settings
from fastflex._support.checks import Array, require_finite

# Local contrast is measured in cells of this side.
_CELL = 6
# Too few values to tell anything from, and enough.
_FEW = 8
_SAMPLED = 1 << 15
# The share of the values at each end that is too wild to count towards their range.
_WILD = 0.002


def ignored_pixels(
    image: Array, mask: Array | None, noise: Array | None, settings: Settings
) -> Array:
    """Where an image is masked or NaN, or its noise is not finite. Other faults are refused."""
    ignored = np.isnan(image)
    if mask is not None:
        ignored |= mask != 0
    if noise is not None:
        ignored |= np.isnan(noise) | np.isposinf(noise)
        if (noise < 0).any(where=~ignored):
            raise ValueError(f"noise must be at least 0, but it holds {noise[~ignored].min():g}")
    if (np.isinf(image) & ~ignored).any():
        require_finite("image", np.where(ignored, 0, image))
    # A simulated blur leaves rounding errors, of either sign, where there was no light.
    bare_counts = settings.counts and not settings.noise and noise is None
    if bare_counts and (image < -0.5).any(where=~ignored):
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


def tame_range(ordered: Array) -> tuple[float, float]:
    """The ends of these sorted values, without the wildest."""
    wild = int(_WILD * ordered.size)
    return float(ordered[wild]), float(ordered[-1 - wild])


def rounding_step(values: Array) -> float:
    """The spacing of these values, if they are on evenly spaced levels, or 0."""
    gaps = np.diff(np.unique(values).astype(np.float64))
    return 0.0 if gaps.size < _FEW or np.median(gaps) > 1.5 * gaps.min() else float(gaps.min())


def sparsity(parts: Sequence[Array], noise: float) -> float:
    """The root mean square of local contrast over its mean: 1 for a texture, more for stars."""
    contrasts = []
    for part in parts:
        volume = np.ascontiguousarray(part, np.float32).reshape(volume_shape(part.shape))
        contrasts.append(np.empty([max(size // _CELL, 1) for size in volume.shape]))
        cell_variances(volume, _CELL, contrasts[-1])
    variances = np.maximum(np.concatenate(contrasts, axis=None) - noise**2 / 2, noise**2 / 4)
    return float(np.sqrt(variances.mean()) / np.sqrt(variances).mean())


def sample_places(shape: tuple[int, ...], most: int) -> Array:
    """The flat indices of so many entries at most, evenly spread."""
    return np.arange(0, math.prod(shape), _stride(shape, most))


def sample(array: Array, most: int = _SAMPLED) -> Array:
    """So many entries of an array at most, evenly spread."""
    return array.reshape(-1)[:: _stride(array.shape, most)]


def _stride(shape: tuple[int, ...], most: int) -> int:
    """A stride that favours no column, nor any pattern of two, three or five."""
    stride = max(-(-math.prod(shape) // most), 1)
    while math.gcd(stride, 30 * max(math.prod(shape), 1)) > 1:
        stride += 1
    return stride
