"""Parts of a picture in grey, at any scale, and which of them tell most of its blur."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastflex._support.checks import Array

Place = tuple[slice, ...]

#: This many patches are used. Shake varies over a frame, and they give its mean.
PATCHES = 4
#: A patch is judged on about this many samples a side.
SAMPLES = 64
# A patch may start at this many places within its own length.
_STARTS = 4
# The deviation, in new pixels, of the Gaussian that guards a reduction against aliasing.
_GUARD = 0.33


@dataclass(frozen=True)
class Patch:
    """Light in float32. Where it is `ignored`, it is clipped or continues its surroundings."""

    light: Array
    ignored: Array

    def __getitem__(self, place: Any) -> "Patch":
        return Patch(self.light[place], self.ignored[place])

    def reduced(self, ratio: float) -> "Patch":
        """The patch with pixels `ratio` times as wide."""
        light = _reduced(self.light, ratio)
        if not self.ignored.any():
            return Patch(light, np.zeros(light.shape, bool))
        return Patch(light, _reduced(self.ignored.astype(np.float32), ratio) > 0.5)


def _reduced(array: Array, ratio: float) -> Array:
    from scipy.sparse import csr_array

    for _ in range(2):
        centres = (np.arange(max(int(len(array) / ratio), 1))[:, None] + 0.5) * ratio - 0.5
        taps = np.rint(centres).astype(int) + np.arange(-math.ceil(ratio), math.ceil(ratio) + 1)
        weights = np.exp(-0.5 * ((taps - centres) / (_GUARD * ratio)) ** 2)
        weights = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
        rows = np.arange(0, taps.size + 1, taps.shape[1])
        entries = weights.ravel(), np.clip(taps, 0, len(array) - 1).ravel(), rows
        array = (csr_array(entries, (len(taps), len(array))) @ array).T
    return np.ascontiguousarray(array)


def bridged(light: Array, shape: tuple[int, ...]) -> Array:
    """A picture extended to `shape`, by straight ramps from each far edge round to the near one."""
    for axis, side in enumerate(shape):
        first, last = light.take([0], axis), light.take([-1], axis)
        shares = np.linspace(0, 1, side - light.shape[axis] + 2, dtype=np.float32)[1:-1]
        ramps = last + (first - last) * np.expand_dims(shares, 1 - axis)
        light = np.concatenate([light, ramps], axis)
    return np.ascontiguousarray(light)


def _tensors(patch: Patch) -> Array:
    """Products of the steps along each pair of axes, scaled so that long steps count by length."""
    light, known, steps = patch.light, ~patch.ignored, []
    for axis, side in enumerate(known.shape):
        ahead = np.minimum(np.arange(side) + 1, side - 1)
        steps.append((light.take(ahead, axis) - light) * known * known.take(ahead, axis))
    scaled = np.array(steps)
    scaled /= np.sqrt(np.sqrt((scaled**2).sum(axis=0)) + 1e-20)
    return scaled[:, None] * scaled


def worths(patch: Patch, places: Sequence[Place]) -> Array:
    """How strong each place's edges are in their weakest direction, where a PSF is least known."""
    tensors, axes = _tensors(patch), tuple(range(2, 2 + patch.light.ndim))
    return np.linalg.eigvalsh([tensors[:, :, *place].sum(axis=axes) for place in places])[:, 0]


def windows(shape: tuple[int, ...], sides: tuple[int, ...], counts: Sequence[int]) -> list[Place]:
    """Windows of these sides, evenly spread, with at most `counts` along the axes."""
    starts = [
        np.unique(np.linspace(0, n - side, count).astype(int)) if count > 1 else [(n - side) // 2]
        for n, side, count in zip(shape, sides, counts, strict=True)
    ]
    return [
        tuple(slice(int(at), int(at) + side) for at, side in zip(corner, sides, strict=True))
        for corner in itertools.product(*starts)
    ]


def _meet(one: Place, other: Place) -> bool:
    return all(a.start < b.stop and b.start < a.stop for a, b in zip(one, other, strict=True))


def telling(regions: Sequence[Patch], side: int) -> list[tuple[int, Place]]:
    """The best few windows that do not overlap, each with the number of its region.

    They are the whole regions if those are no larger.
    """
    shape = regions[0].light.shape
    if len(regions) * math.prod(shape) <= PATCHES * side**2:
        return [(number, (slice(None), slice(None))) for number in range(len(regions))]
    sides = tuple(min(max(side, side**2 // other), n) for n, other in (shape, shape[::-1]))
    counts = [_STARTS * (n - each) // each + 2 for n, each in zip(shape, sides, strict=True)]
    ratio, places = side // SAMPLES + 1, windows(shape, sides, counts)
    small = [tuple(slice(p.start // ratio, p.stop // ratio) for p in place) for place in places]
    scores = np.concatenate([worths(region.reduced(ratio), small) for region in regions])
    chosen: list[tuple[int, Place]] = []
    for rank in np.argsort(-scores, kind="stable").tolist():
        number, place = rank // len(places), places[rank % len(places)]
        if len(chosen) < PATCHES and not any(n == number and _meet(place, p) for n, p in chosen):
            chosen.append((number, place))
    return chosen


def cut(regions: Sequence[Patch], chosen: list[tuple[int, Place]]) -> list[Patch]:
    """The windows that `telling` chose."""
    return [regions[number][place] for number, place in chosen]
