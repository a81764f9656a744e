"""Many small Hermitian Toeplitz systems, by Levinson's recursion.

A system is a column of its arrays. `LANES` of them are copied to float64 scratch, where a row is
one entry of each: `LANES` real parts, then `LANES` imaginary parts. All arithmetic is on such rows.
"""

from functools import partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from fastflex._kernels.runtime import helper, kernel, stack, wide_vectors
from fastflex._support.checks import Array

LANES = 16
_ROW = 2 * LANES


def _typed_multiply_add(_: Any, out: Any, base: Any, x: Any, y: Any, sign: Any) -> Any:
    """The row out = base + x·y, where `sign` multiplies y's imaginary part.

    The vectors are spelled out because LLVM leaves such a loop scalar, at five times the cost.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector, index = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)
        reals = [builder.bitcast(row, vector.as_pointer()) for row in arguments[:4]]
        places = [(real, builder.gep(real, [index(1)])) for real in reals]
        (real, imag), (a, b), (c, d) = ([builder.load(p, align=8) for p in ps] for ps in places[1:])
        signs = builder.insert_element(vector(None), arguments[4], index(0))
        signs = builder.shuffle_vector(signs, signs, ir.VectorType(index, LANES)(None))
        add, subtract, times = (
            partial(operation, flags=["contract"])
            for operation in (builder.fadd, builder.fsub, builder.fmul)
        )
        d = times(d, signs)
        builder.store(subtract(add(real, times(a, c)), times(b, d)), places[0][0], align=8)
        builder.store(add(add(imag, times(a, d)), times(b, c)), places[0][1], align=8)

    pointer = numba.types.CPointer(numba.float64)  # A row is given as its `ctypes`.
    return numba.void(*[pointer] * 4, numba.float64), generate


_multiply_add: Any = intrinsic(_typed_multiply_add)


@kernel
def solve_toeplitz(columns: Array, ridge: float, sides: Array, start: int, stop: int) -> None:
    """Solve (T + ridge·I) x = side in place, for the groups `start:stop` of `LANES` systems.

    `columns` holds the first column of each T, which must be positive definite.
    """
    wide_vectors()
    size, length = len(columns), 4 * len(columns) * 2 * LANES
    memory = np.empty(length + 8)
    skipped = -np.intp(memory.ctypes.data) // 8 % 8  # Rows start on a cache line.
    work = memory[skipped : skipped + length].reshape(4 * size, 2 * LANES)
    for first in range(start * LANES, stop * LANES, LANES):
        _solve_group(columns, ridge, sides, first, work)


@helper
def _solve_group(columns: Array, ridge: float, sides: Array, first: int, work: Array) -> None:
    """`work` has room for four vectors: the lags, the solution, and two of the recursion's."""
    wide_vectors()
    size, count = len(columns), min(LANES, columns.shape[1] - first)
    x, forward, shorter = size, 2 * size, 3 * size
    factor, error = stack(work, _ROW), stack(work, LANES)
    for j in range(len(work)):
        for s in range(_ROW):
            work[j, s] = 0.0
    for j in range(size):
        lags, given = columns[j, first:], sides[j, first:]
        for s in range(count):
            work[j, s], work[j, LANES + s] = lags[s].real, lags[s].imag
            work[x + j, s], work[x + j, LANES + s] = -given[s].real, -given[s].imag
    for s in range(LANES):
        work[forward, s], error[s] = 1.0, work[0, s] + ridge if s < count else 1.0
    # T·forward = (error, 0, …, 0), so forward reversed and conjugated reaches the last row alone.
    # Each order adds a multiple of that to forward and then to x, to meet one more row. Until
    # then, that row of forward is zero, and that of x holds minus the side.
    for turn in range(2 * size):
        order, solving = turn // 2, turn % 2
        source, target = (x, x) if solving else (forward, shorter)
        if turn == 0:
            continue
        for s in range(_ROW):
            factor[s], work[source + order, s] = work[source + order, s], 0.0
        for j in range(order):
            lag, entry = work[order - j].ctypes, work[source + j].ctypes
            _multiply_add(factor.ctypes, factor.ctypes, lag, entry, 1.0)
        for s in range(LANES):
            inverse = -1 / error[s]
            real, imag = factor[s] * inverse, factor[LANES + s] * inverse
            factor[s], factor[LANES + s] = real, imag
            if not solving:
                error[s] *= 1 - real * real - imag * imag
        for j in range(order + 1):
            entry, mirror = work[source + j].ctypes, work[forward + order - j].ctypes
            _multiply_add(work[target + j].ctypes, entry, factor.ctypes, mirror, -1.0)
        if not solving:
            forward, shorter = shorter, forward
    for j in range(size):
        solution = sides[j, first:]
        for s in range(count):
            solution[s] = complex(work[x + j, s], work[x + j, LANES + s])
