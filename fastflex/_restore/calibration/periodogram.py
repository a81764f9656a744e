"""Welch's periodogram of some tiles, beside the share of the scene that a PSF passes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from fastflex._imaging.fourier import backward, forward
from fastflex._imaging.grid import wrap_into
from fastflex._support.checks import Array

# Cells of frequencies double in width away from each axis, up to this share of its length.
_CELL = {1: 32, 2: 16, 3: 8}
# No scene follows a model exactly, so no bin counts for more ordinates than this.
_MOST_TRUST = 100
# On an axis, neighbouring ordinates and tiles see the same lines, and count so many times less.
_ON_AXIS = 2.5


def power(spectrum: Array) -> Array:
    """|spectrum|²."""
    return spectrum.real**2 + spectrum.imag**2


def frequency_indices(shape: tuple[int, ...]) -> tuple[Array, ...]:
    """Open grids of how far each frequency of a half spectrum lies from zero, along each axis."""
    steps = [np.minimum(np.arange(n), n - np.arange(n)) for n in shape]
    return np.ix_(*steps[:-1], steps[-1][: shape[-1] // 2 + 1])


def squared_frequency(shape: tuple[int, ...]) -> Array:
    """ω² = Σ 4 sin²(π k/n), the symbol of the discrete Laplacian, over a half spectrum."""
    pairs = zip(frequency_indices(shape), shape, strict=True)
    return reduce(np.add, (4 * np.sin(np.pi * k / n) ** 2 for k, n in pairs))


def power_of(psf: Array, shape: tuple[int, ...]) -> Array:
    """|H|² over a half spectrum."""
    wrap_into(kernel := np.zeros(shape), psf, [0] * psf.ndim)
    return power(forward(kernel, 1))


class Window:
    """The frequencies of a windowed tile, but for the lowest, each in a cell of neighbours."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        taper = reduce(np.multiply.outer, map(_tukey, shape))
        taper /= math.sqrt((taper**2).sum())
        self.shape = shape
        self.taper = taper.astype(np.float32)
        self._squares = squared_frequency(shape)
        self._lags = backward(power(forward(taper, 1)).astype(complex), shape, 1)
        self.kept = np.flatnonzero(self._squares > min(5 * (2 * np.pi / max(shape)) ** 2, 0.3))
        self._white, self._sharp = self._smeared(self._squares**2), self._smeared(self._squares)
        #: ω², as the window sees it.
        self.squares = self._white / self._sharp
        cells = []
        for steps, size in zip(frequency_indices(shape), shape, strict=True):
            width = max(size // _CELL[len(shape)], 2)
            edges = np.union1d(
                2 ** np.arange(1, width.bit_length()), range(width, (size - width) // 2 + 1, width)
            )
            cells.append(np.searchsorted(edges, steps, "right"))
        #: How many cells there are along each axis, and the flat cell of every frequency.
        self.grid = tuple(int(each.max()) + 1 for each in cells)
        self.cells = np.ravel_multi_index(tuple(np.broadcast_arrays(*cells)), self.grid)

    def spectrum(self, tile: Array, clear: Array | None) -> Array:
        """That of a tile's windowed Laplacian, whose low frequencies do not leak over the rest.

        `clear` is a further window, if there is one.
        """
        laplacian = np.zeros(self.shape, np.float32)
        for axis in range(tile.ndim):
            steps, total = np.diff(tile.swapaxes(0, axis), axis=0), laplacian.swapaxes(0, axis)
            total[:-1] += steps
            total[1:] -= steps
        if clear is not None:
            laplacian *= clear
        return forward(np.multiply(laplacian, self.taper, out=laplacian), 1)

    def total(self, values: Array | float, clear: Array | None) -> float:
        """The sum of values times the windows' squares, which for this window alone sum to 1."""
        if clear is None and np.ndim(values) == 0:
            return float(values)
        return float(
            (np.square(self.taper if clear is None else self.taper * clear) * values).sum()
        )

    def periodogram(self, spectra: Sequence[Array]) -> Array:
        """The mean power of these spectra at the kept frequencies, without the Laplacian."""
        return reduce(np.add, map(power, spectra)).take(self.kept) / (self._white * len(spectra))

    def passed(self, gains: Array) -> Array:
        """|H|² at the kept frequencies, as the window sees it."""
        return np.maximum(self._smeared(self._squares * gains) / self._sharp, 1e-14)

    def _smeared(self, spectrum: Array) -> Array:
        lags = backward(spectrum.astype(complex), self.shape, 1)
        lags *= self._lags
        return forward(lags, 1).take(self.kept).real


@lru_cache(maxsize=2)
def window_for(shape: tuple[int, ...]) -> Window:
    """The window of tiles of this shape."""
    return Window(shape)


def _tukey(size: int) -> Array:
    """A window that is zero at the ends, where the Laplacian lacks a neighbour."""
    if size < 5:
        return np.ones(size)
    inwards = 1 - np.abs(np.linspace(-1, 1, size))
    return np.sin(np.pi / 2 * np.minimum(1.5 * inwards, 1)) ** 2


@dataclass(frozen=True)
class Bins:
    """A periodogram, averaged over the frequencies of a cell that the PSF passes alike.

    The mean of `power` is passed·S + N, for the spectra S of the scene and N of the noise.
    """

    cells: Array
    squares: Array
    passed: Array
    power: Array
    #: How many frequencies each bin has, and how many independent ordinates it counts for.
    counts: Array
    trust: Array

    @classmethod
    def of(cls, window: Window, periodogram: Array, passed: Array, repeats: float) -> "Bins":
        """For a periodogram of about so many independent tiles."""
        gains = np.log(passed, dtype=np.float32).astype(np.intp)
        gains -= gains.min()
        keys = window.cells.take(window.kept) * (levels := gains.max() + 1) + gains
        used = np.flatnonzero(counts := np.bincount(keys))
        counts = counts[used]
        squares, passed, powers = (
            np.bincount(keys, each)[used] / counts for each in (window.squares, passed, periodogram)
        )
        cells, trust = used // levels, 1 / (2 / (counts * repeats) + 1 / _MOST_TRUST)
        trust[~np.all(np.unravel_index(cells, window.grid), axis=0)] /= _ON_AXIS
        return cls(cells, squares, passed, powers, counts, trust)
