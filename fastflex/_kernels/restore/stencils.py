"""Small filters and local measures of float32 arrays. A source always has three axes."""

import numpy as np
from numba import uint64

from fastflex._kernels.runtime import kernel, wide_vectors
from fastflex._support.checks import Array


@kernel
def correlate(source: Array, taps: Array, stride: int, out: Array) -> None:
    """out[i, j] = Σ taps[k]·source[i, stride·j + k]."""
    wide_vectors()
    blocks, count, size = out.shape
    for i in range(blocks):
        given, total = source[i].reshape(-1), out[i].reshape(-1)
        for x in range(len(total)):
            total[x] = 0
        if size == 1 and stride > 1:
            for k in range(len(taps)):
                for j in range(count):
                    total[j] += taps[k] * given[uint64(stride * j + k)]
            continue
        # Without a stride, the last two axes are one run. It is cut to stay in the cache.
        run = size if stride > 1 else 2048
        for start in range(0, len(total), run):
            part = total[start : start + run]
            for k in range(len(taps)):
                tap, shifted = taps[k], given[stride * start + k * size :]
                for x in range(len(part)):
                    part[x] += tap * shifted[x]


@kernel
def windowed_laplacian(source: Array, window: Array, out: Array) -> None:
    """The window times the sum of each entry's differences from its neighbours that exist."""
    wide_vectors()
    planes, rows, size = source.shape
    for i in range(planes):
        for j in range(rows):
            row, weights, total = source[i, j], window[i, j], out[i, j]
            above, below = source[max(i - 1, 0), j], source[min(i + 1, planes - 1), j]
            before, after = source[i, max(j - 1, 0)], source[i, min(j + 1, rows - 1)]
            for x in range(size):
                total[x] = (above[x] - row[x]) + (below[x] - row[x])
                total[x] += (before[x] - row[x]) + (after[x] - row[x])
            for x in range(size - 1):
                total[x] += row[x + 1] - row[x]
            for x in range(size - 1):
                total[x + 1] += row[x] - row[x + 1]
            for x in range(size):
                total[x] *= weights[x]


@kernel
def cell_variances(source: Array, side: int, out: Array) -> None:
    """The variance in each whole cell of this side, or of the axis's length if that is less."""
    wide_vectors()
    deep, high, wide = (
        min(side, source.shape[0]),
        min(side, source.shape[1]),
        min(side, source.shape[2]),
    )
    sums, squares = np.empty(source.shape[2]), np.empty(source.shape[2])
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            for x in range(len(sums)):
                sums[x] = squares[x] = 0
            for line in range(deep * high):
                row = source[i * deep + line // high, j * high + line % high]
                for x in range(len(sums)):
                    sums[x] += row[x]
                    squares[x] += np.float64(row[x]) ** 2
            for cell in range(out.shape[2]):
                mean = square = 0.0
                for x in range(cell * wide, (cell + 1) * wide):
                    mean, square = mean + sums[uint64(x)], square + squares[uint64(x)]
                out[i, j, cell] = (square - mean**2 / (deep * high * wide)) / (deep * high * wide)


@kernel
def combine(matrix: Array, rows: Array, out: Array) -> None:
    """out = Σ matrix[:, :, k] @ rows[k], for k of 0 and 1. BLAS would start threads of its own."""
    wide_vectors()
    for i in range(len(out)):
        total = out[i]
        for x in range(len(total)):
            total[x] = 0
        for j in range(matrix.shape[1]):
            a, b, first, second = matrix[i, j, 0], matrix[i, j, 1], rows[0, j], rows[1, j]
            for x in range(len(total)):
                total[x] += a * first[x] + b * second[x]
