"""Pixels of exactly one value: clipped by the sensor, or painted in afterwards.

The picture climbs to a clipped stretch, as the blurred light goes on beneath it. It meets a fill,
such as a border, a stamp or a mark of no data, in a step.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from fastflex._restore.arrays import in_slabs, sample
from fastflex._support.checks import Array

# A clipping level is sought among this share of the values at each end.
_END = 0.01
# Values pile up at a level if it has about this many times as many as the next.
_PILE = 4
# A step is so many times the picture's change over the next two pixels, or the second number times
# if that leads up to it.
_STEP, _CLIMB = 1.5, 5.0
# Compression leaves ripples of so many levels, for so many pixels before a step.
_LEVELS, _BLOCK = 8, 8
# Fewer values than this tell nothing of their spacing, and fewer steps nothing of a fill.
_FEW = 8


def rounding_step(values: Array) -> float:
    """The spacing of these values, if they are on evenly spaced levels, or 0."""
    gaps = np.diff(np.unique(sample(values, 8192)).astype(np.float64))
    return 0.0 if gaps.size < _FEW or np.median(gaps) > 1.5 * gaps.min() else float(gaps.min())


def clip_level(tiles: Sequence[Array], side: int) -> float:
    """The level near the top (1) or the bottom (-1) at which the values pile up, or infinity.

    Tiles may overlap, so a level's count is the most that any one of them has.
    """
    some = np.sort(np.concatenate([sample(tile, 4096 // len(tiles)) for tile in tiles]))[::side]
    edge = some[int((1 - _END) * (some.size - 1))]
    edge = some[max(int((some == edge).argmax()) - 1, 0)]  # One more level, to compare with.
    ends = [np.unique(t[t >= edge if side > 0 else t <= edge], return_counts=True) for t in tiles]
    values, tallies = (np.concatenate(each) for each in zip(*ends, strict=True))
    levels, owners = np.unique(values, return_inverse=True)
    np.maximum.at(counts := np.zeros(len(levels), np.intp), owners, tallies)
    levels, counts = levels[::side], counts[::side]
    if values.dtype.kind in "iu" and side > 0 and levels[-1] == np.iinfo(values.dtype).max:
        return float(levels[-1])
    if len(levels) < 2:
        return side * np.inf
    top = len(counts) - 1 - int(counts[:0:-1].argmax())
    piled = counts[top] > _PILE * counts[top - 1] - 2 and counts[top] > counts[top + 1 :].sum()
    # Where most of a picture has one level, that is its ground, and tells as much as any data.
    ground = side < 0 and 2 * tallies[values == levels[top]].sum() > sum(map(len, tiles))
    return float(levels[top]) if piled and not ground else side * np.inf


def find_fills(values: Array, ignored: Array, width: int, threads: int) -> Array | None:
    """Where one channel was painted in, if anywhere. `width` is that of the PSF."""
    if min(values.shape[-2:]) < 8:
        return None
    tolerance = _LEVELS * rounding_step(values)
    found = in_slabs(
        lambda part, unknown: _rims(part, unknown, tolerance), threads, values, ignored
    )
    levels, steep = (np.concatenate([part[k] for part in found]) for k in (0, 1))
    levels, owners = np.unique(levels, return_inverse=True)
    rims, steps = np.bincount(owners), np.bincount(owners, steep)
    fills = None
    for level in levels[(steps >= _FEW) & (2 * steps > rims)]:
        import scipy.ndimage

        same = (values == level) & ~ignored
        # Small objects on a flat ground are no picture inside a fill.
        if np.count_nonzero(~same) > width * np.count_nonzero(same[..., 1:] != same[..., :-1]):
            same = scipy.ndimage.binary_propagation(_flat(values) & same, mask=same)
            near = np.abs(np.subtract(values, level, dtype=float)) <= tolerance
            same = scipy.ndimage.binary_dilation(same, iterations=_BLOCK, mask=near & ~ignored)
            fills = same if fills is None else fills | same
    return fills


def _flat(values: Array) -> Array:
    """The middles of the squares of 3×3 equal pixels, or of runs of 9 in a signal."""
    flat, reach = np.zeros(values.shape, bool), 1 if values.ndim > 1 else 4
    equal = values[..., 1:] == values[..., :-1]
    length = equal.shape[-1] - 2 * reach + 1
    runs = np.logical_and.reduce([equal[..., k : length + k] for k in range(2 * reach)])
    if values.ndim == 1:
        flat[reach:-reach] = runs
    elif runs.any():
        stacked = (
            runs[..., 1:, :] & runs[..., :-1, :] & (values[..., 1:, 1:-1] == values[..., :-1, 1:-1])
        )
        flat[..., 1:-1, 1:-1] = stacked[..., 1:, :] & stacked[..., :-1, :]
    return flat


def _rims(values: Array, ignored: Array, tolerance: float) -> tuple[Array, Array]:
    """The level at each place where a flat stretch ends, and whether it ends in a step."""
    levels, steep, flat = [values.ravel()[:0]], [np.zeros(0, bool)], _flat(values)
    reach = 2 if values.ndim > 1 else 5
    for axis, way in (
        itertools.product(range(-min(values.ndim, 2), 0), (1, -1)) if flat.any() else ()
    ):
        lines, middles, unknown = (
            a.swapaxes(axis, -1)[..., ::way] for a in (values, flat, ignored)
        )
        ends = (
            middles[..., :-reach]
            & (lines[..., :-reach] != lines[..., reach:])
            & ~unknown[..., reach:]
        )
        *others, at = (
            index[:, None]
            for index in np.unravel_index(sample(np.flatnonzero(ends), 512), ends.shape)
        )
        onward = np.minimum(at + reach + np.arange(_BLOCK + 2), lines.shape[-1] - 1)
        heights = np.subtract(lines[(*others, onward)], level := lines[(*others, at)], dtype=float)
        first = (np.abs(heights[:, :_BLOCK]) > tolerance).argmax(axis=1)
        rise, later = (heights[np.arange(len(first)), first + k] for k in (0, 2))
        left = np.abs(rise) > tolerance
        levels.append(level[left, 0])
        with np.errstate(invalid="ignore"):  # A masked pixel may be infinite.
            onward = (later - rise) * np.sign(rise)
        change = np.maximum(_CLIMB * onward, -_STEP * onward)
        steep.append((np.abs(rise) > change + 2 * tolerance)[left])
    return np.concatenate(levels), np.concatenate(steep)
