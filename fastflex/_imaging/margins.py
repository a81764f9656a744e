"""A boundary as a margin round the image, on a larger periodic grid."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fastflex._imaging.bands import source_of
from fastflex._imaging.fourier import fast_size
from fastflex._kernels.runtime import Call, launch
from fastflex._kernels.transforms import margins
from fastflex._support.checks import Array

# Where less than about this share of the PSF lies within the image, a guess leans to the mean.
_DOUBT = 0.05
# The time that a pixel of the margin takes, in multiply-adds.
_WORK = 60


def fourier_grid(taps: Sequence[int], shape: tuple[int, ...], boundary: str) -> tuple[int, ...]:
    """The shape of a grid on which a blur with this boundary is periodic."""
    if boundary == "periodic":
        return shape
    return tuple(fast_size(n + k - 1) for n, k in zip(shape, taps, strict=True))


def beyond(array: Array, shape: Sequence[int]) -> list[Array]:
    """Views that cover, once each, the entries of `array` outside its corner of this shape."""
    return [
        array[(*map(slice, shape[:axis]), slice(n, None))]
        for axis, n in enumerate(shape)
        if n < array.shape[axis]
    ]


def brightened(observed: Array, psf: Array) -> Array:
    """A guess at the scene under a zero boundary: the image, with its dark edges lifted.

    Splitting raises those edges only slowly, since the data barely see the pixels there.
    """
    covered = np.abs(psf)  # In the end, how much of the PSF lies within the image at each pixel.
    for axis, (length, taps) in enumerate(zip(observed.shape, psf.shape, strict=True)):
        sums = np.insert(covered.cumsum(axis), 0, 0, axis)
        reach = np.arange(length) + taps // 2 + 1
        covered = sums.take(reach.clip(0, taps), axis)
        covered -= sums.take((reach - length).clip(0, taps), axis)
    doubt, level = _DOUBT * np.abs(psf).sum(), observed.mean() / covered.mean()
    return (observed + doubt * level) / (covered + doubt)


class _Layout(NamedTuple):
    """The tables that _kernels/transforms/margins.py describes."""

    sizes: Array
    sources: Array
    counts: Array
    firsts: Array
    columns: Array


@lru_cache(maxsize=16)
def _layout(shape: tuple[int, ...], taps: tuple[int, ...], boundary: str) -> _Layout:
    lengths = fourier_grid(taps, shape, boundary)
    sizes = np.array([(1, 1, *each)[-3:] for each in (shape, lengths)])
    sources, counts = np.zeros((2, 3, max(lengths)), np.int64)
    for axis, (n, size, k) in enumerate(zip(*sizes.tolist(), (1, 1, *taps)[-3:], strict=True)):
        positions = np.arange(size) if size == n else np.arange(k // 2 + 1 - k, n + k // 2)
        sources[axis], found = -1, source_of(positions, n, boundary)
        sources[axis, positions % size] = found
        counts[axis, :n] = np.bincount(found[found >= 0], minlength=n)
    planes, rows, width = sizes[0]
    columns, whole = np.flatnonzero(counts[2] > 1), np.outer(counts[0, :planes], counts[1, :rows])
    firsts = np.append(0, np.where(whole > 1, width, len(columns)).cumsum())
    return _Layout(sizes, sources, counts, firsts, columns)


class Margins:
    """E, which extends the corner `shape` of `grid` over the rest, and its adjoint.

    `grid` has three axes. With `rim`, the pixels that E repeats each have a number in `pull`.
    """

    def __init__(
        self, grid: Array, shape: tuple[int, ...], taps: tuple[int, ...], boundary: str,
        rim: bool = False,
    ) -> None:  # fmt: skip
        self.layout = layout = _layout(shape, taps, boundary)
        self.rows = [math.prod(sizes[:2]) for sizes in layout.sizes.tolist()]
        self.work = _WORK * (math.prod(layout.sizes[1].tolist()) - math.prod(shape))
        self.repeats = bool(layout.firsts[-1])
        self.pull = np.zeros(layout.firsts[-1] * rim, grid.dtype)
        self.numbers = np.zeros(3, grid.dtype)
        self._extending = Call(margins.extend, grid, *layout, self.pull, self.numbers)
        self._folding = Call(margins.fold, grid, *layout, self.pull, self.numbers)

    @property
    def counts(self) -> list[Array]:
        """For each of three axes, how many times each pixel stands on the grid."""
        return [each[:n] for each, n in zip(self.layout.counts, self.layout.sizes[0], strict=True)]

    def extend(self, threads: int, kept: float = 1.0, added: float = 0.0) -> None:
        """Apply E. `pull` becomes `kept` times itself, and `added` times the rim."""
        if self.work:
            self.numbers[:2] = kept, added
            launch(self._extending, self.rows[1], threads, self.work)

    def fold(self, threads: int, plain: bool = False) -> None:
        """Apply the adjoint. What the margin then holds has no meaning."""
        if self.repeats:
            self.numbers[2] = plain
            launch(self._folding, self.rows[0], threads, self.work)
