"""Hot and dead pixels: single pixels that stand out in a way that no blurred point could.

A pixel is compared with the means of its pairs of opposite neighbours, which cancel any slope. A
spike lies far outside their range. How far a true point can lie is read from the PSF.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from fastflex._support.checks import Array, working_dtype

# The least height of a spike over the ninth decile of all heights: about 8σ of white noise.
_HEIGHT = 5
# A spike is at least this many times sharper than the PSF, and than any smooth peak.
_SHARPER = 3
_SMOOTH_PEAK = 0.5
# A spike among counts is also this many of Poisson's deviations high.
_DEVIATIONS = 8
_SAMPLED = 1 << 17


def least_height(samples: Sequence[tuple[Array, Array | None]]) -> float:
    """The height above or below its neighbours that a spike needs, in this picture."""
    step = sum(values.size for values, _ in samples) // _SAMPLED | 1
    heights = np.concatenate([_heights(_padded(*sample)).ravel()[::step] for sample in samples])
    heights = heights[np.isfinite(heights)]
    return _HEIGHT * float(np.quantile(heights, 0.9)) if heights.size >= 32 else math.inf


def with_spikes(
    channel: Array, ignored: Array | None, psf: Array, height: float, counts: bool
) -> Array | None:
    """The ignored pixels of a channel, together with its spikes."""
    padded = _padded(channel, ignored)
    places = np.flatnonzero(_heights(padded) > height)
    limit, found = _bluntness(psf) / _SHARPER, []
    for batch in np.array_split(places, len(places) // _SAMPLED + 1):
        beyond, spread, level = _beside_neighbours(padded, np.unravel_index(batch, channel.shape))
        floor = _DEVIATIONS * np.sqrt(np.abs(level) + 1) if counts else 0
        found.append(batch[(spread < limit * (beyond + spread)) & (beyond > floor)])
    if not (spikes := np.concatenate(found)).size:
        return ignored
    ignored = np.zeros(channel.shape, bool) if ignored is None else ignored.copy()
    ignored.flat[spikes] = True
    return ignored


def _padded(channel: Array, ignored: Array | None) -> Array:
    """The channel in floats, with NaN where it is ignored, mirrored by two pixels on every side."""
    values = channel.astype(working_dtype(channel.dtype), copy=False)
    return np.pad(values if ignored is None else np.where(ignored, np.nan, values), 2, "reflect")


def _heights(padded: Array) -> Array:
    """How far each pixel lies from the mean of its nearest neighbours."""
    middle = (slice(2, -2),) * padded.ndim
    total = padded[middle] * (-2 * padded.ndim)
    for axis, side in itertools.product(range(padded.ndim), (slice(1, -3), slice(3, -1))):
        total += padded[(*middle[:axis], side, *middle[axis + 1 :])]
    total /= 2 * padded.ndim
    return np.abs(total, out=total)


def _beside_neighbours(padded: Array, places: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    """How far these pixels lie outside the range of their pairs' means, its width, and its top."""
    steps = [s for s in itertools.product((-1, 0, 1), repeat=padded.ndim) if s > (0,) * len(s)]
    centres = np.array(places) + 2
    means = [
        (padded[tuple(centres + step)] + padded[tuple(centres - step)]) / 2
        for step in np.array(steps if padded.ndim > 1 else [(1,), (2,)])[..., None]
    ]
    value, low, high = padded[tuple(centres)], np.min(means, axis=0), np.max(means, axis=0)
    return np.maximum(value - high, low - value), high - low, high


def _bluntness(psf: Array) -> float:
    """The least share of a marked peak of the PSF that the range of its neighbours takes up."""
    padded = np.pad(psf, 2)
    heights = _heights(padded)
    beyond, spread, _ = _beside_neighbours(padded, np.nonzero(heights >= heights.max() / 2))
    peaks = beyond > 0
    return float(np.min(spread[peaks] / (beyond + spread)[peaks], initial=_SMOOTH_PEAK))
