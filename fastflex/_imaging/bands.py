"""The cyclic band matrices that act along one axis: blurs, wavelet filters and their products.

Such a matrix is Toeplitz away from the ends of the axis. It is therefore computed for a short axis,
whose middle row stands for all the rows left out, at a cost that does not grow with the image.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse

from fastflex._imaging.grid import power_spectrum
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array
from fastflex._support.norms import largest_eigenvalue


def source_of(positions: Array, length: int, boundary: str) -> Array:
    """The pixel that stands at each position beyond an axis, or -1 where a zero does."""
    if boundary == "zero":
        return np.where((positions >= 0) & (positions < length), positions, -1)
    if boundary == "periodic":
        return positions % length
    folded = positions % (2 * length)
    return np.minimum(folded, 2 * length - 1 - folded)


def each(function: Callable[[Any], Any], terms: Sequence[Sequence[Any]]) -> list[list[Any]]:
    """`function` of every axis of every term, computed once for those that are the same object."""
    once = cache(function)
    return [[once(axis) for axis in term] for term in terms]


@dataclass(frozen=True, eq=False)
class Band:
    """A matrix of `size` × `size` with `taps[i, t]` at row i and column (i + lo + t) mod size.

    If `taps` has fewer rows than `size`, its middle row is repeated.
    """

    taps: Array
    lo: int
    size: int

    @classmethod
    def blur(
        cls, taps: Array, length: int, size: int, boundary: str, reach: int, unit: int
    ) -> "Band":
        """Convolution on the first `length` of `size` pixels; the rest are neither read nor set.

        `reach` is how far later products will carry the ends' influence, beyond the Gram matrix's
        own, and `unit` is what they will divide the axis by.
        """
        extra = size - length
        ends = 0 if boundary == "periodic" and not extra else 2 * len(taps) + extra + reach
        kept = min(size, unit * max(1, -(-2 * ends // unit)))
        rows = np.arange(kept - extra)[:, None]
        positions = rows + len(taps) // 2 - np.arange(len(taps))
        if boundary == "periodic":
            columns = positions + positions // len(rows) * extra
        else:
            columns = source_of(positions, len(rows), boundary)
        inside = (columns >= 0) | (boundary == "periodic")
        offsets = np.where(inside, columns - rows, 0)
        lo, width = int(offsets.min()), int(np.ptp(offsets)) + 1
        places = (rows * width + offsets - lo).ravel()
        summed = np.bincount(places, (taps * inside).ravel(), kept * width)
        return cls(summed.reshape(kept, width), lo, size)._tidied()

    @classmethod
    def of(cls, matrix: Any, size: int, most: int) -> "Band | None":
        """A square matrix, in the corner of `size`. None if that takes more than `most` taps."""
        entries = scipy.sparse.coo_array(matrix)
        sizes = np.abs(entries.data)
        kept = sizes > 1e-17 * sizes.max(initial=0)
        rows, offsets = entries.row[kept], (entries.col[kept] - entries.row[kept]) % size
        used = np.flatnonzero(np.bincount(np.append(offsets, 0)))
        gaps = np.diff(used, append=size)  # The band is all but the widest gap between diagonals.
        lo, width = int(used[gaps.argmax()] + gaps.max()) - size, size + 1 - int(gaps.max())
        if size * width > most:
            return None
        taps = np.zeros((size, width))
        taps[rows, (offsets - lo) % size] = entries.data[kept]
        return cls(taps, lo, size)

    def _tidied(self) -> "Band":
        """The same matrix, no wider than its size, and without diagonals that are all zero."""
        taps = self.taps
        if taps.shape[1] > self.size:
            padded = np.pad(taps, [(0, 0), (0, -taps.shape[1] % self.size)])
            taps = padded.reshape(len(taps), -1, self.size).sum(axis=1)
        sizes = np.abs(taps).max(axis=0)
        used = np.flatnonzero(sizes > 1e-18 * sizes.max())
        first, last = (int(used[0]), int(used[-1])) if used.size else (0, 0)
        return Band(taps[:, first : last + 1], self.lo + first, self.size)

    @property
    def width(self) -> int:
        return self.taps.shape[1]

    def _rows(self, rows: Array) -> Array:
        return self.taps[rows % len(self.taps)]

    def stored_rows(self, rows: Array) -> Array:
        """Which row of `taps` each of these rows is."""
        middle = len(self.taps) // 2
        return np.minimum(rows, np.maximum(middle, rows - (self.size - len(self.taps))))

    def transposed(self) -> "Band":
        lo, steps = 1 - self.width - self.lo, np.arange(self.width)
        rows = (np.arange(len(self.taps))[:, None] + lo + steps) % len(self.taps)
        return Band(self.taps[rows, steps[::-1]], lo, self.size)

    def __matmul__(self, other: "Band") -> "Band":
        count = len(self.taps)
        below = other._rows(np.arange(count + self.width) + self.lo)
        taps = np.zeros((count, self.width + other.width - 1))
        for t in range(self.width):
            taps[:, t : t + other.width] += self.taps[:, t, None] * below[t : t + count]
        return Band(taps, self.lo + other.lo, self.size)._tidied()

    def halved(self, left: Array, right: Array) -> "Band":
        """L·M·Rᵀ, where row i of L holds the filter `left` from column 2i + 1 - len(left)/2."""
        length, count = len(left), len(self.taps) // 2
        # `filtered` is L·M, from column 2i + start of its row i.
        pad = length - 1 + (self.lo + 1 - length) % 2
        filtered = np.zeros((count, self.width + length + 2 * pad))
        for a, tap in enumerate(left):
            rows = self._rows(2 * np.arange(count) + a + 1 - length // 2)
            filtered[:, pad + a : pad + a + self.width] += tap * rows
        width = (filtered.shape[1] - length) // 2 + 1
        taps = sum(tap * filtered[:, b : b + 2 * width : 2] for b, tap in enumerate(right))
        return Band(np.asarray(taps), (self.lo - pad) // 2, self.size // 2)._tidied()

    def norm(self) -> float:
        """That of a positive semi-definite band."""
        if len(self.taps) == 1:  # It is circulant.
            return power_spectrum(self.taps[0], (self.size,)).max() ** 0.5
        if self.size <= 64:
            dense = np.array([self.apply(unit) for unit in np.eye(self.size)])
            return max(float(np.linalg.eigvalsh(dense)[-1]), 0.0)
        return largest_eigenvalue(self.apply, self.size, self.taps.dtype)

    def apply(self, x: Array) -> Array:
        rows = np.arange(self.size)
        around = x[np.arange(self.lo, self.lo + self.size + self.width - 1) % self.size]
        windows = np.lib.stride_tricks.sliding_window_view(around, self.width)
        return np.einsum("it,it->i", self.taps[self.stored_rows(rows)], windows)


class Bands:
    """A grid of bands, 1×1 or 2×2 by output and input, in the form that the kernel reads."""

    def __init__(self, grid: Sequence[Sequence[Band]]) -> None:
        self.grid = grid
        every = [band for row in grid for band in row]
        self.lo = min(band.lo for band in every)
        self.width = max(band.lo + band.width for band in every) - self.lo
        self._packed: dict[tuple[int, Any], tuple[Array, Array]] = {}

    @classmethod
    def identity(cls, size: int) -> "Bands":
        return cls([[Band(np.ones((1, 1)), 0, size)]])

    def transposed(self) -> "Bands":
        return Bands([[band.transposed() for band in row] for row in zip(*self.grid, strict=True)])

    def packed(self, size: int, dtype: np.dtype) -> tuple[Array, Array]:
        """The distinct panels of `size` rows, and which of them each run of `size` rows uses."""
        if (size, dtype) not in self._packed:
            model = self.grid[0][0]
            rows = np.arange(0, model.size, size)[:, None] + np.arange(size)
            rows = model.stored_rows(np.minimum(rows, model.size - 1))
            fresh = np.append(True, (rows[1:] != rows[:-1]).any(axis=1))
            count, lanes = len(self.grid), np.arange(size)[:, None]
            shape = (count, count, int(fresh.sum()), self.width + size - 1, size)
            panels = aligned(shape, dtype, zero=True)
            for output, given in np.ndindex(count, count):
                band = self.grid[output][given]
                taps = band.taps[rows[fresh]]
                # A tap below rounding error would only make slow, denormal products.
                taps[np.abs(taps) < 1e-18 * np.abs(taps).max()] = 0
                steps = lanes + np.arange(band.width) + band.lo - self.lo
                panels[output, given][:, steps, lanes] = taps
            self._packed[size, dtype] = panels, fresh.cumsum() - 1
        return self._packed[size, dtype]
