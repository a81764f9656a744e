"""The periodic domain that holds the frame and, after it on each axis, a margin."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastflex._imaging.fourier import fast_size
from fastflex._restore.arrays import doubles, halves, picks, resample
from fastflex._support.checks import Array

# Pixels of margin that no observation sees, over which the scene's two ends may meet.
_SEAM = 6
# The share of the PSF that may reach across the margin, to the scene beyond the other side.
_TAIL = 1e-5
# A trend is made from the frame after it has been halved so many times.
_HALVINGS = 3
#: A PSF's core holds all but this share of its square.
CORE = 0.01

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
        cls, frame: Sequence[int], widths: Sequence[int], boundary: str, cut: Cut | None = None
    ) -> "Domain":
        """The domain for a PSF that reaches so far. Sides that are `cut` have an unknown boundary.

        A length with a margin is even, so that it can be halved.
        """
        shape, sides = [], []
        for size, width, ends in zip(
            frame, widths, cut or [(False, False)] * len(frame), strict=True
        ):
            closed = boundary == "periodic" and not any(ends)
            shape.append(size if closed else 2 * fast_size((size + 1 + _SEAM) // 2 + width))
            before, after = ("unknown" if end else boundary for end in ends)
            sides.append((before, after))
        return cls(tuple(frame), tuple(shape), tuple(sides))

    @property
    def inside(self) -> tuple[slice, ...]:
        """Where the frame lies."""
        return tuple(slice(size) for size in self.frame)

    def coordinates(self) -> list[Array]:
        """The places along each axis. The second half of a margin lies before the frame."""
        return [
            (np.arange(whole) + (whole - size) // 2) % whole - (whole - size) // 2
            for size, whole in zip(self.frame, self.shape, strict=True)
        ]

    def mirrored(self, frame: Array, threads: int, out: Array | None = None) -> Array:
        """The frame over the domain. Each margin fades from one end's reflection to the other's."""
        taps = []
        for size, whole in zip(self.frame, self.shape, strict=True):
            places = np.arange(whole)
            after = np.minimum(places, 2 * size - 1 - places).clip(0)
            fade = np.sin(np.pi / 2 * (places - size + 0.5).clip(0) / max(whole - size, 1)) ** 2
            taps.append(
                (np.array([after, places[::-1].clip(0, size - 1)]), np.array([1 - fade, fade]))
            )
        return resample(frame, taps, threads, out)

    def continued(self, frame: Array, threads: int, out: Array) -> None:
        """The frame's trend over the domain. Its slope goes on, to a jump that no pixel sees."""
        places, levels = self.coordinates(), [np.ascontiguousarray(frame)]
        while len(levels) <= _HALVINGS and min(levels[-1].shape) >= 4:
            even = levels[-1][tuple(slice(n // 2 * 2) for n in levels[-1].shape)].copy()
            levels.append(resample(even, [halves(n) for n in even.shape], threads))
        pad = 3 + (max(np.subtract(self.shape, self.frame)) >> len(levels))
        trend = np.pad(levels[-1], pad, "reflect", reflect_type="odd")
        for _ in levels[1:]:
            trend = resample(trend, [doubles(np.arange(2 * n), n) for n in trend.shape], threads)
        resample(trend, [picks(at + (pad << len(levels) - 1)) for at in places], threads, out)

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


def reach(psfs: Sequence[Array], power: int = 1, tail: float = _TAIL) -> list[int]:
    """How far from the centre a power of these PSFs goes on each axis, but for a share `tail`."""
    widths = [0] * psfs[0].ndim
    for psf in {id(psf): psf for psf in psfs}.values():
        sizes = np.abs(psf) ** power
        for axis, size in enumerate(psf.shape):
            profile = sizes.sum(axis=tuple(other for other in range(psf.ndim) if other != axis))
            beyond = np.bincount(np.abs(np.arange(size) - size // 2), profile)[:0:-1].cumsum()
            widths[axis] = max(widths[axis], int((beyond > tail * profile.sum()).sum()))
    return widths
