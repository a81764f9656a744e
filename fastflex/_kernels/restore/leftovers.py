"""The passes that take a sparse term off the data. A kernel does rows `start:stop`.

The rows of `residual` are longer than those of `variance`, which is a single row if it is even.
"""

import numpy as np

from fastflex._kernels.runtime import kernel, wide_vectors
from fastflex._support.checks import Array


@kernel
def count_beyond(
    residual: Array, variance: Array, least: float, counts: Array, start: int, stop: int
) -> None:
    """How many entries of each row have residual²/variance above `least`."""
    wide_vectors()
    limit = np.float32(least)
    for i in range(start, stop):
        row, local, count = residual[i], variance[i % len(variance)], 0
        for x in range(len(local)):
            count += row[x] * row[x] > limit * local[x]
        counts[i] = count


@kernel
def renew_term(
    residual: Array,
    variance: Array,
    term: Array,
    energy: Array,
    step: float,
    least: float,
    weight: float,
    start: int,
    stop: int,
) -> None:
    """Move `term` a step along the residual, and shrink it to nothing below least·variance.

    `residual` becomes the old term less the new, and `energy` gains weight·term².
    """
    wide_vectors()
    length, limit, factor = np.float32(step), np.float32(least), np.float32(weight)
    for i in range(start, stop):
        row, local, old, total = residual[i], variance[i % len(variance)], term[i], energy[i]
        for x in range(len(local)):
            error, floor = old[x] + length * row[x], limit * local[x]
            new = (
                error - error * (floor / (error * error))
                if error * error > floor
                else np.float32(0)
            )
            row[x], old[x] = old[x] - new, new
            total[x] += factor * new * new
