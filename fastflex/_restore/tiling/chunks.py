"""Restoration in overlapping chunks, with one estimate of the noise and weights for them all.

A chunk is restored together with a rim of its neighbours' pixels, and the rim is thrown away. The
rim is wide enough that the chunks agree where they meet, so nothing is blended.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastflex._restore.calibration.estimate import Estimate
from fastflex._restore.calibration.tiles import Place, tile_places
from fastflex._restore.results import Restored
from fastflex._restore.settings import Settings
from fastflex._restore.stages import overlap, restore
from fastflex._support.checks import Array

# A chunk's side by the number of axes, for some hundreds of MB of working memory.
_SIDE = {1: 1 << 22, 2: 2048, 3: 160}
# An image of up to this many pixels in a channel is estimated from all of them.
_SAMPLED_PIXELS = 1 << 22


def rim_widths(settings: Settings) -> tuple[int, ...]:
    """The rim on each axis. A plane can afford more than the least, and motion blur rings far."""
    return tuple(n if len(settings.axes) > 2 else n * 3 // 2 for n in overlap(settings))


@dataclass(frozen=True)
class Chunk:
    """A part `core` of an image of `shape`, and its rim's width before and after each axis."""

    shape: tuple[int, ...]
    core: Place
    rim: tuple[tuple[int, int], ...]

    @classmethod
    def around(cls, core: Place, shape: tuple[int, ...], settings: Settings) -> "Chunk":
        """The chunk for `core`. Under a periodic boundary, its rim wraps around the image."""
        rim = []
        for part, size, width in zip(core, shape, rim_widths(settings), strict=True):
            if settings.boundary == "periodic" and part.stop - part.start < size:
                rim.append((width, width))
            else:
                rim.append((min(width, part.start), min(width, size - part.stop)))
        return cls(shape, core, tuple(rim))

    def spans(self) -> list[list[slice]]:
        """For each axis, the parts of the image that make up the core and rim, in order."""
        spans = []
        for part, size, (before, after) in zip(self.core, self.shape, self.rim, strict=True):
            start, stop = part.start - before, part.stop + after
            ends = [(max(start + n, 0), min(stop + n, size)) for n in (size, 0, -size)]
            spans.append([slice(low, high) for low, high in ends if low < high])
        return spans

    def read(self, image: Any) -> Array:
        """The core and rim, from anything that can be sliced."""
        spans = self.spans()

        def gather(place: Place) -> Array:
            if (axis := len(place)) == len(self.shape):
                return np.asarray(image[place])
            parts = [gather((*place, span)) for span in spans[axis]]
            return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)

        return gather(())

    def restore(
        self,
        pixels: Array,
        settings: Settings,
        estimates: tuple[Estimate, ...],
        mask: Array | None = None,
        noise: Array | None = None,
        **options: bool,
    ) -> Restored:
        """The restored core, from what `read` gives. The `options` are those of `restore`."""
        periodic = settings.boundary == "periodic"
        cut = [
            (before > 0, after > 0) if periodic else (part.start > before, part.stop + after < size)
            for part, size, (before, after) in zip(self.core, self.shape, self.rim, strict=True)
        ]
        origin = tuple(self.core[axis].start - self.rim[axis][0] for axis in settings.axes)
        settings = replace(settings, origin=origin)
        whole = restore(pixels, settings, estimates, mask, noise=noise, cut=cut, **options)
        residual = None if whole.residual is None else self.inner(whole.residual)
        return Restored(
            self.inner(whole.image), self.inner(whole.set_aside), residual, whole.estimates
        )

    def inner(self, array: Array) -> Array:
        """The core, of the core and rim."""
        ends = zip(self.rim, array.shape, strict=True)
        return np.ascontiguousarray(array[tuple(slice(a, n - b) for (a, b), n in ends)])


def chunk_shape(shape: tuple[int, ...], settings: Settings, side: int | None) -> tuple[int, ...]:
    """The shape of the chunks' cores. An axis is left whole where a cut would save nothing."""
    sides = []
    for size, width in zip(shape, rim_widths(settings), strict=True):
        wanted = side or max(_SIDE[len(settings.axes)], width)
        sides.append(wanted if width and size > wanted + width else size)
    return tuple(sides)


def cores(shape: tuple[int, ...], sides: tuple[int, ...]) -> Iterator[Place]:
    """The places that tile an image."""
    spans = (
        [slice(start, min(start + side, size)) for start in range(0, size, side)]
        for size, side in zip(shape, sides, strict=True)
    )
    return itertools.product(*spans)


def sample_places(shape: tuple[int, ...], settings: Settings) -> list[Place]:
    """Where to take the estimate's samples: the tiles that `deblur` uses if it has the whole."""
    frame = [shape[axis] for axis in settings.axes]
    whole = tuple(slice(0, size) for size in shape)
    if math.prod(frame) <= _SAMPLED_PIXELS:
        return [whole]
    return [
        tuple(dict(zip(settings.axes, tile, strict=True)).get(a, p) for a, p in enumerate(whole))
        for tile in tile_places(frame, settings.psfs[0])
    ]
