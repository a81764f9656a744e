"""Many small Hermitian Toeplitz systems, by Levinson's recursion.

A system is a column of its arrays. `LANES` of them are copied to float64 scratch, with real and
imaginary parts apart, so that every inner loop runs across systems and vectorises.
"""

import numpy as np

from fastflex._checks import Array
from fastflex._kernels.runtime import helper, kernel

LANES = 32


@helper
def _last_row_product(lags: Array, vector: Array, order: int, out: Array) -> None:
    """out = Σ lags[order - j]·vector[j], over j < order."""
    for s in range(LANES):
        out[0, s] = out[1, s] = 0.0
    for j in range(order):
        t, v = lags[order - j], vector[j]
        for s in range(LANES):
            a, b, c, d = t[0, s], t[1, s], v[0, s], v[1, s]
            out[0, s] += a * c - b * d
            out[1, s] += a * d + b * c


@helper
def _add_reversed(base: Array, vector: Array, order: int, factor: Array, out: Array) -> None:
    """out[j] = base[j] + factor·conj(vector[order - j]), for j up to order."""
    for j in range(order + 1):
        v, given, target = vector[order - j], base[j], out[j]
        for s in range(LANES):
            a, b, c, d = factor[0, s], factor[1, s], v[0, s], v[1, s]
            real, imag = given[0, s] + a * c + b * d, given[1, s] + b * c - a * d
            target[0, s], target[1, s] = real, imag


@kernel
def solve_toeplitz(columns: Array, ridge: float, sides: Array, start: int, stop: int) -> None:
    """Solve (T + ridge·I) x = side in place, for the groups `start:stop` of `LANES` systems.

    `columns` holds the first column of each T, which must be positive definite.
    """
    size, systems = columns.shape
    work = np.empty((5, size, 2, LANES))
    lags, forward, longer, x, spare = work[0], work[1], work[2], work[3], work[4]
    small = np.empty((2, 2, LANES))
    factor, error = small[0], small[1, 0]
    for group in range(start, stop):
        first = group * LANES
        for j in range(size):
            for s in range(LANES):
                lag = columns[j, min(first + s, systems - 1)]
                lags[j, 0, s], lags[j, 1, s] = lag.real, lag.imag
                for part in range(2):
                    forward[j, part, s] = longer[j, part, s] = 0.0
                    x[j, part, s] = spare[j, part, s] = 0.0
        for s in range(LANES):
            forward[0, 0, s], error[s] = 1.0, lags[0, 0, s] + ridge
        # T·forward = (error, 0, …, 0) at each order, so its reversal reaches the last entry alone.
        for order in range(size):
            _last_row_product(lags, forward, order, factor)
            for s in range(LANES):
                real, imag = -factor[0, s] / error[s], -factor[1, s] / error[s]
                factor[0, s], factor[1, s] = real, imag
                error[s] *= 1 - real * real - imag * imag
            _add_reversed(forward, forward, order, factor, longer)
            forward, longer = longer, forward
            _last_row_product(lags, x, order, factor)
            for s in range(LANES):
                side = sides[order, min(first + s, systems - 1)]
                factor[0, s] = (side.real - factor[0, s]) / error[s]
                factor[1, s] = (side.imag - factor[1, s]) / error[s]
            _add_reversed(x, forward, order, factor, spare)
            x, spare = spare, x
        for j in range(size):
            for s in range(min(LANES, systems - first)):
                sides[j, first + s] = complex(x[j, 0, s], x[j, 1, s])
