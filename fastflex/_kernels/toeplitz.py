"""Many small Hermitian Toeplitz systems, by Levinson's recursion.

A system is a column of its arrays. `LANES` of them are copied to float64 scratch, where an entry
is `LANES` real parts and then `LANES` imaginary parts, so every inner loop runs across systems.
"""

import numpy as np
from numba import uint64

from fastflex._checks import Array
from fastflex._kernels.runtime import helper, kernel

LANES = 32
_ENTRY = 2 * LANES


@helper
def _extend(
    lags: Array, vector: Array, forward: Array, order: int, side: Array, error: Array, out: Array
) -> None:
    """out = vector + factor·(forward reversed and conjugated), so that row `order` meets `side`.

    `side` is left holding the factor. `out` is neither `vector` nor `forward`.
    """
    lanes = len(error) // 2  # With a constant, LLVM unrolls these loops and does not vectorise.
    for j in range(order):
        t, v = (order - j) * _ENTRY, j * _ENTRY
        for s in range(lanes):
            a, b = lags[uint64(t + s)], lags[uint64(t + s + LANES)]
            c, d = vector[uint64(v + s)], vector[uint64(v + s + LANES)]
            side[s] -= a * c - b * d
            side[uint64(s + LANES)] -= a * d + b * c
    for s in range(lanes):
        side[s] /= error[s]
        side[uint64(s + LANES)] /= error[s]
    for j in range(order + 1):
        f, v = (order - j) * _ENTRY, j * _ENTRY
        for s in range(lanes):
            a, b = side[s], side[uint64(s + LANES)]
            c, d = forward[uint64(f + s)], forward[uint64(f + s + LANES)]
            real, imag = vector[uint64(v + s)], vector[uint64(v + s + LANES)]
            out[uint64(v + s)] = real + a * c + b * d
            out[uint64(v + s + LANES)] = imag + b * c - a * d


@kernel
def solve_toeplitz(columns: Array, ridge: float, sides: Array, start: int, stop: int) -> None:
    """Solve (T + ridge·I) x = side in place, for the groups `start:stop` of `LANES` systems.

    `columns` holds the first column of each T, which must be positive definite.
    """
    size, systems = columns.shape
    length = size * _ENTRY
    lags, forward, x, spare = np.empty(length), np.empty(length), np.empty(length), np.empty(length)
    factor, error = np.empty(_ENTRY), np.empty(_ENTRY)
    for first in range(start * LANES, stop * LANES, LANES):
        for j in range(size):
            for s in range(LANES):
                lag = columns[j, min(first + s, systems - 1)]
                lags[j * _ENTRY + s], lags[j * _ENTRY + s + LANES] = lag.real, lag.imag
        for at in range(length):
            forward[at] = x[at] = spare[at] = 0.0
        for s in range(LANES):
            forward[s], error[s] = 1.0, lags[s] + ridge
        # T·forward = (error, 0, …, 0) at each order, so its reversal reaches the last row alone.
        for order in range(size):
            for s in range(_ENTRY):
                factor[s] = 0.0
            _extend(lags, forward, forward, order, factor, error, spare)
            forward, spare = spare, forward
            for s in range(LANES):
                error[s] *= 1 - factor[s] * factor[s] - factor[s + LANES] * factor[s + LANES]
                side = sides[order, min(first + s, systems - 1)]
                factor[s], factor[s + LANES] = side.real, side.imag
            _extend(lags, x, forward, order, factor, error, spare)
            x, spare = spare, x
        for j in range(size):
            for s in range(min(LANES, systems - first)):
                sides[j, first + s] = complex(x[j * _ENTRY + s], x[j * _ENTRY + s + LANES])
