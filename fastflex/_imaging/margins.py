"""A boundary as a margin round the image, on a larger periodic grid."""

from collections.abc import Iterator, Sequence

import numpy as np

from fastflex._imaging.fourier import fast_size
from fastflex._support.checks import Array

# Where less than about this share of the PSF lies within the image, a guess leans to the mean.
_DOUBT = 0.05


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

    Rounds raise those edges only slowly, since the data barely see the pixels there.
    """
    covered = np.abs(psf)  # In the end, how much of the PSF lies within the image at each pixel.
    for axis, (length, taps) in enumerate(zip(observed.shape, psf.shape, strict=True)):
        sums = np.insert(covered.cumsum(axis), 0, 0, axis)
        reach = np.arange(length) + taps // 2 + 1
        covered = sums.take(reach.clip(0, taps), axis)
        covered -= sums.take((reach - length).clip(0, taps), axis)
    whole = np.abs(psf).sum()
    return (observed + _DOUBT * observed.mean()) / (covered + _DOUBT * whole)


def _mirrors(length: int, taps: int, size: int) -> Iterator[tuple[slice, slice]]:
    """Runs of the margin along one axis, and the runs of pixels that a reflection puts there."""
    low, high = taps // 2 + 1 - taps, length + taps // 2
    for fold in range(low // length, -(-high // length)):
        start, stop = max(low, fold * length), min(high, (fold + 1) * length)
        first, last = start - fold * length, stop - fold * length
        mirrored = slice(-1 - first, -1 - last, -1) if fold % 2 else slice(first, last)
        if fold:
            yield slice(start % size, start % size + stop - start), mirrored


class Margins:
    """E, which extends the corner `shape` of `grid` over the rest, and its adjoint."""

    def __init__(
        self, grid: Array, shape: tuple[int, ...], taps: Sequence[int], boundary: str
    ) -> None:
        self.outside, self.pairs = beyond(grid, shape), []
        #: For each axis, how many times each pixel stands on the grid.
        self.counts = [np.ones(n, np.int32) for n in shape]
        for axis, length in enumerate(shape if boundary == "reflect" else ()):
            layers = np.moveaxis(grid, axis, 0)
            for there, here in _mirrors(length, taps[axis], len(layers)):
                self.pairs.append((layers[there], layers[:length][here]))
                self.counts[axis][here] += 1

    def clear(self) -> None:
        for part in self.outside:
            part.fill(0)

    def extend(self) -> None:
        self.clear()
        for there, here in self.pairs:
            there[...] = here

    def fold(self) -> None:
        """Apply the adjoint. What the margin then holds has no meaning."""
        for there, here in self.pairs:
            here += there
