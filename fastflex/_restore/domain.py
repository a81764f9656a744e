"""The periodic domain that holds the frame and, after it on each axis, a margin."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastflex._imaging.fourier import fast_size
from fastflex._restore.stencils import filtered
from fastflex._support.checks import Array

# Pixels of margin that no observation sees, over which the scene's two ends may meet.
_SEAM = 6
# The share of the PSF that may reach across the margin, to the scene beyond the other side.
_TAIL = 1e-5
# A first guess is smoothed by a box of 9, twice.
_SMOOTHING = np.convolve(np.ones(9), np.ones(9)) / 81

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
        return cls.of(frame, reach(psf), boundary, cut)

    @classmethod
    def of(
        cls, frame: tuple[int, ...], widths: Sequence[int], boundary: str, cut: Cut | None = None
    ) -> "Domain":
        """The same, for a PSF that reaches so far along each axis."""
        shape, sides = [], []
        for size, width, ends in zip(
            frame, widths, cut or [(False, False)] * len(frame), strict=True
        ):
            if boundary == "periodic" and not any(ends):
                shape.append(size)
            else:
                shape.append(fast_size(size + 2 * width + _SEAM))
            before, after = ("unknown" if end else boundary for end in ends)
            sides.append((before, after))
        return cls(frame, tuple(shape), tuple(sides))

    @property
    def inside(self) -> tuple[slice, ...]:
        """Where the frame lies."""
        return tuple(slice(size) for size in self.frame)

    def margins(self, array: Array) -> list[Array]:
        """A view of each margin, with its axis first. They share their corners."""
        views = (array.swapaxes(0, axis)[size:] for axis, size in enumerate(self.frame))
        return [view for view in views if len(view)]

    def padded(self, frame: Array, dtype: type = np.float32) -> Array:
        """The frame over the domain, with zeros in the margins."""
        whole: Array = np.zeros(self.shape, dtype)
        whole[self.inside] = frame
        return whole

    def mirrored(self, frame: Array) -> Array:
        """The frame over the domain. Each margin fades from one end's reflection to the other's."""
        whole = self.padded(frame)
        for axis, size in enumerate(self.frame):
            lines = whole.swapaxes(0, axis)
            steps = np.arange(len(lines) - size)
            after, before = np.maximum(size - 1 - steps, 0), np.minimum(steps[::-1], size - 1)
            fade = np.sin(np.pi / 2 * (steps + 0.5) / max(len(steps), 1), dtype=np.float32) ** 2
            fade = fade.reshape(-1, *[1] * (whole.ndim - 1))
            lines[size:] = lines[after] * (1 - fade) + lines[before] * fade
        return whole

    def first_guess(self, frame: Array) -> Array:
        """A smooth scene, in which the frame's slope goes on into the margins.

        The two ends meet in a jump, which no observation sees. Without it a smooth picture would
        have to bend to become periodic, and would ring.
        """
        margins = [whole - size for whole, size in zip(self.shape, self.frame, strict=True)]
        if not any(margins):
            return np.zeros(self.shape, np.float32)
        guess = frame
        for axis, margin in enumerate(margins):
            pads, before = [(0, 0)] * frame.ndim, margin // 2
            pads[axis] = (before + len(_SMOOTHING) // 2, margin - before + len(_SMOOTHING) // 2)
            guess = filtered(np.pad(guess, pads, "reflect", reflect_type="odd"), _SMOOTHING, axis)
        return np.roll(guess, [-(margin // 2) for margin in margins], tuple(range(frame.ndim)))

    def impose(self, scene: Array, zero: float) -> None:
        """Project a scene onto those that obey the reflecting and zero boundaries."""
        for axis, (size, sides) in enumerate(zip(self.frame, self.sides, strict=True)):
            if not {"reflect", "zero"}.intersection(sides):
                continue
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
