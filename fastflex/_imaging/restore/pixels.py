"""Which pixels cannot be trusted, and a first guess at their values."""

import numpy as np

from fastflex._checks import Array, require_finite


def ignored_pixels(channel: Array, mask: Array | None) -> Array | None:
    """Where a channel is masked or NaN, or None if nowhere. Infinity elsewhere is refused."""
    ignored = np.isnan(channel)
    if mask is not None:
        ignored |= mask != 0
    if (np.isinf(channel) & ~ignored).any():
        require_finite("image", np.where(ignored, 0, channel))
    return ignored if ignored.any() else None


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
