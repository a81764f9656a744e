"""The periodic domain that holds the frame and, after it on each axis, a margin."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from fastflex._checks import Array

# Pixels of margin that no observation sees, over which the scene's two ends may meet.
_SEAM = 6
# The share of the PSF that may reach across the margin, to the scene beyond the other side.
_TAIL = 1e-5

# For each axis, whether the picture goes on before and after this part of it.
Cut = Sequence[tuple[bool, bool]]


@dataclass(frozen=True)
class Domain:
    """The shapes of the frame and of the domain, and the boundary before and after each axis."""

    frame: tuple[int, ...]
    shape: tuple[int, ...]
    sides: tuple[tuple[str, str], ...]

    @classmethod
    def around(
        cls, frame: tuple[int, ...], psf: Array, boundary: str, cut: Cut | None = None
    ) -> "Domain":
        """The domain of a frame. Sides that are `cut` have an unknown boundary."""
        shape, sides = [], []
        for size, width, ends in zip(
            frame, reach(psf), cut or [(False, False)] * len(frame), strict=True
        ):
            if boundary == "periodic" and not any(ends):
                shape.append(size)
            else:
                shape.append(scipy.fft.next_fast_len(size + 2 * width + _SEAM, real=True))
            before, after = ("unknown" if end else boundary for end in ends)
            sides.append((before, after))
        return cls(frame, tuple(shape), tuple(sides))

    @property
    def inside(self) -> tuple[slice, ...]:
        """Where the frame lies."""
        return tuple(slice(size) for size in self.frame)

    def margins(self, array: Array) -> list[Array]:
        """A view of each margin, with its axis first. They share their corners."""
        views = (np.moveaxis(array, axis, 0)[size:] for axis, size in enumerate(self.frame))
        return [view for view in views if len(view)]

    def embed(self, frame: Array) -> Array:
        """The frame in a new array, with margins that pass linearly from one side to the other."""
        array = np.zeros(self.shape, np.float32)
        array[self.inside] = frame
        for axis, size in enumerate(self.frame):
            lines = np.moveaxis(array, axis, -1)
            share = np.linspace(0, 1, self.shape[axis] - size + 2, dtype=np.float32)[1:-1]
            lines[..., size:] = lines[..., size - 1 : size] * (1 - share) + lines[..., :1] * share
        return array

    def impose(self, scene: Array, zero: float) -> None:
        """Project a scene onto those that obey the reflecting and zero boundaries."""
        for axis, (size, sides) in enumerate(zip(self.frame, self.sides, strict=True)):
            lines, margin = np.moveaxis(scene, axis, 0), self.shape[axis] - size
            halves = (range(-(margin // 2), 0), range(size, size + margin - margin // 2))
            images: dict[int, list[int]] = {}
            for side, places in zip(sides, halves, strict=True):
                if side == "zero":
                    lines[list(places)] = zero
                elif side == "reflect":
                    for place in places:
                        source = min(place % (2 * size), (-1 - place) % (2 * size))
                        images.setdefault(source, [source]).append(place)
            for equal in images.values():
                lines[equal] = lines[equal].mean(axis=0)


def reach(psf: Array) -> list[int]:
    """How far from its centre the PSF goes on each axis, leaving out a negligible tail."""
    widths = []
    for axis, size in enumerate(psf.shape):
        profile = np.abs(np.moveaxis(psf, axis, 0)).reshape(size, -1).sum(axis=1)
        beyond = np.bincount(np.abs(np.arange(size) - size // 2), profile)[:0:-1].cumsum()
        widths.append(int((beyond > _TAIL).sum()))
    return widths
