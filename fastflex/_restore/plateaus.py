"""Pixels of exactly one value: clipped by the sensor, or painted in afterwards.

The picture climbs to a clipped stretch, as the blurred light goes on beneath it. It meets a fill
(a border, a stamp, a saturated cosmic ray) in a step.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from fastflex._restore.noise import LEAST_NOISE
from fastflex._restore.pixels import sample
from fastflex._support.checks import Array

# A clipping level is sought among this share of the values at each end.
_END = 0.01
# Values pile up at a level if it has about this many times as many as the next.
_PILE = 4
# With less noise than this share of the rounding's step, a picture has flat stretches of its own.
_QUIET = 0.6
# The picture around a stretch is read in this many rings.
_RINGS = 4
# Around a fill, the picture climbs by less than this share of its whole step. It may be twice
# that further out, where more of the scene comes in.
_CLIMB = 0.12
# The step is at least this many deviations of the noise.
_STEP = 2
# Compression leaves flat blocks with steps of a few levels, so noise counts as so many at least.
_LEAST_STEPS = 2.5
# A fill of fewer pixels, or with no flat square in it, is a flaw to be mended.
_LEAST_KEPT = 40
# A border has this share of one side of the frame.
_BORDER = 0.1


@dataclass(frozen=True)
class Plateaus:
    """Where the light was at least the pixel's value (1) or at most (-1), and the fills."""

    clipped: Array
    filled: Array
    #: The fills that stay in the result as they were.
    kept: Array
    #: The white fills that might be the blur of something very bright.
    steep: Array


def clip_level(values: Array, side: int) -> float | None:
    """The level near the top (1) or the bottom (-1) at which these values pile up, if any."""
    if not values.size:
        return None
    some = np.sort(sample(values, 4096))[::side]
    edge = some[int((1 - _END) * (some.size - 1))]
    edge = some[max(int((some == edge).argmax()) - 1, 0)]  # One more level, to compare with.
    levels, counts = np.unique(
        values[values >= edge if side > 0 else values <= edge], return_counts=True
    )
    levels, counts = levels[::side], counts[::side]
    if values.dtype.kind in "iu" and side > 0 and levels[-1] == np.iinfo(values.dtype).max:
        return float(levels[-1])
    if len(levels) < 2:
        return None
    top = len(counts) - 1 - int(counts[:0:-1].argmax())
    piled = counts[top] > _PILE * counts[top - 1] - 2 and counts[top] > counts[top + 1 :].sum()
    return float(levels[top]) if piled else None


def find_plateaus(
    raw: Array, light: Array, ignored: Array, levels: tuple[float, float], noise: float, step: float
) -> Plateaus | None:
    """The plateaus of one channel, given as `raw` values and as `light` in working units.

    `levels` are the raw values at which it clips, or infinite. `noise` is the usual deviation of
    the light, and `step` the spacing of its values, in working units.
    """
    quiet, drawn = noise < _QUIET * step, noise < 2 * LEAST_NOISE
    if quiet and np.isinf(levels).all():
        return None
    flat = _flat(raw) & ~ignored
    if np.isinf(levels).all() and not flat.any():
        return None
    top, bottom = (raw == levels[1]) & ~ignored, flat & (raw == levels[0])
    noise = max(noise, _LEAST_STEPS * step)
    if drawn and 2 * np.count_nonzero(bottom) >= bottom.size:
        return None  # Shapes on a flat ground, without noise: their flat tops are the scene's own.
    painted = bottom if quiet else flat & ~top
    filled, kept = _fills(painted, flat, light, ignored | top, noise, first=2)
    white, white_kept = _fills(top, flat, light, ignored | filled, noise, first=1)
    top, bottom = top & ~white, bottom & ~filled
    # Where most of the picture has one level, that is its ground, and tells as much as any data.
    for stretch in (top, bottom):
        if 2 * np.count_nonzero(stretch) >= stretch.size and (stretch is bottom or quiet):
            stretch[...] = False
    clipped = top.astype(np.int8) - bottom
    return Plateaus(clipped, filled | white, kept | white_kept, _inland(white))


def _inland(stretches: Array) -> Array:
    """The connected stretches that are no border: little of the frame's edge is theirs."""
    if not stretches.any():
        return stretches
    import scipy.ndimage

    labels, count = scipy.ndimage.label(stretches)
    border = np.zeros(count + 1, bool)
    for axis in range(labels.ndim):
        for face in labels.swapaxes(0, axis)[[0, -1]]:
            border |= np.bincount(np.ravel(face), minlength=count + 1) > _BORDER * face.size
    return stretches & ~border[labels]


def _flat(raw: Array) -> Array:
    """The pixels in a square of 3×3 equal ones, or in a run of 9, and their equals nearby."""
    axes = range(max(raw.ndim - 2, 0), raw.ndim)
    side = 3 if raw.ndim > 1 else 9
    found = np.zeros(raw.shape, bool)
    if min(raw.shape[-2:]) < side:
        return found
    core = _all(raw[..., 1:] == raw[..., :-1], -1, side - 1)
    if raw.ndim > 1 and core.any():
        core = _all(core, -2, 3) & _all(raw[..., 1:, :-2] == raw[..., :-1, :-2], -2, 2)
    if not core.any():
        return found
    for shift in np.ndindex(*[side] * len(axes)):
        spans = [slice(None)] * raw.ndim
        for start, axis in zip(shift, axes, strict=True):
            spans[axis] = slice(start, start + core.shape[axis])
        found[tuple(spans)] |= core
    for axis in [*range(raw.ndim)] * _RINGS:  # Into corners that are too narrow for a square.
        lines, values = found.swapaxes(0, axis), raw.swapaxes(0, axis)
        equal = values[1:] == values[:-1]
        lines[1:] |= lines[:-1] & equal
        lines[:-1] |= lines[1:] & equal
    return found


def _all(flags: Array, axis: int, count: int) -> Array:
    """Whether so many flags in a row are all set."""
    lines = flags.swapaxes(0, axis)
    end = len(lines) - count + 1
    return reduce(np.logical_and, [lines[k : end + k] for k in range(count)]).swapaxes(0, axis)


def _fills(
    stretches: Array, flat: Array, light: Array, ignored: Array, noise: float, first: int
) -> tuple[Array, Array]:
    """Those of the connected stretches that the picture meets in a step, and those that stay.

    The climb is measured from ring `first` outwards. Ring 1 may be a blend of fill and picture.
    """
    if not stretches.any():
        return stretches, stretches
    import scipy.ndimage

    labels, count = scipy.ndimage.label(stretches)
    owners, level = labels[stretches], np.zeros(count + 1, np.float32)
    level[owners] = light[stretches]
    # Each ring's geometric mean distance from the level, and its size.
    gaps, sizes = [], []
    for _ in range(_RINGS):
        grown = labels.copy()
        for axis in range(labels.ndim):
            lines, last = grown.swapaxes(0, axis), labels.swapaxes(0, axis)
            np.maximum(lines[1:], last[:-1], out=lines[1:])
            np.maximum(lines[:-1], last[1:], out=lines[:-1])
        ring = (labels == 0) & (grown > 0) & ~ignored
        labels[ring] = near = grown[ring]
        sizes.append(np.bincount(near, minlength=count + 1))
        total = np.bincount(near, np.log(np.abs(light[ring] - level[near]) + noise), count + 1)
        gaps.append(np.exp(total / np.maximum(sizes[-1], 1)) * (sizes[-1] > 0))
    inner, outer = gaps[first - 1], gaps[first + 1]
    steps = (outer - inner < _CLIMB * first * outer) & (inner > (_STEP + 1) * noise)
    # Small objects on a flat ground are no picture inside a fill.
    steps &= 2 * sizes[-1].sum() > sizes[0].sum()
    large = np.bincount(owners, minlength=count + 1) >= _LEAST_KEPT
    large &= np.bincount(owners, flat[stretches], count + 1) > 0
    found, kept = np.zeros_like(stretches), np.zeros_like(stretches)
    found[stretches], kept[stretches] = steps[owners], (steps & large)[owners]
    return found, kept
