"""Many small Hermitian Toeplitz systems, by Levinson's recursion.

A system is a column of its arrays. `LANES` of them are copied to float64 scratch, where a row is
one entry of each: `LANES` real parts, then `LANES` imaginary parts. All arithmetic is on such rows.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from fastflex._kernels.runtime import kernel
from fastflex._support.checks import Array

LANES = 16

# The scratch holds two rows, then four vectors of one row for each entry.
_FACTOR, _ERROR, _VECTORS = range(3)


def _typed_multiply_add(_: Any, work: Any, out: Any, base: Any, x: Any, y: Any, sign: Any) -> Any:
    """work[out] = work[base] + work[x]·work[y], where `sign` multiplies y's imaginary part.

    The vectors are spelled out because LLVM leaves such a loop scalar, at five times the cost.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector, index = ir.VectorType(ir.DoubleType(), LANES), arguments[1].type
        places = []
        for row in arguments[1:5]:
            real = builder.gep(
                builder.bitcast(arguments[0], vector.as_pointer()), [builder.add(row, row)]
            )
            places.append((real, builder.gep(real, [index(1)])))
        (real, imag), (a, b), (c, d) = ([builder.load(p, align=8) for p in ps] for ps in places[1:])
        signs = builder.insert_element(vector(None), arguments[5], ir.IntType(32)(0))
        d = builder.fmul(
            d, builder.shuffle_vector(signs, signs, ir.VectorType(ir.IntType(32), LANES)(None))
        )
        real = builder.fadd(real, builder.fsub(builder.fmul(a, c), builder.fmul(b, d)))
        imag = builder.fadd(imag, builder.fadd(builder.fmul(a, d), builder.fmul(b, c)))
        builder.store(real, places[0][0], align=8)
        builder.store(imag, places[0][1], align=8)

    pointer = numba.types.CPointer(numba.float64)  # `work` is given as the array's `ctypes`.
    return numba.void(pointer, *[numba.intp] * 4, numba.float64), generate


_multiply_add: Any = intrinsic(_typed_multiply_add)


@kernel
def solve_toeplitz(columns: Array, ridge: float, sides: Array, start: int, stop: int) -> None:
    """Solve (T + ridge·I) x = side in place, for the groups `start:stop` of `LANES` systems.

    `columns` holds the first column of each T, which must be positive definite.
    """
    size, systems = columns.shape
    work = np.empty((_VECTORS + 4 * size, 2, LANES))
    rows = work.ctypes
    lags, x, forward, shorter = _VECTORS, _VECTORS + size, _VECTORS + 2 * size, _VECTORS + 3 * size
    for first in range(start * LANES, stop * LANES, LANES):
        for j in range(size):
            for s in range(LANES):
                lag = columns[j, min(first + s, systems - 1)]
                work[lags + j, 0, s], work[lags + j, 1, s] = lag.real, lag.imag
        for j in range(x, len(work)):
            for s in range(LANES):
                work[j, 0, s] = work[j, 1, s] = 0.0
        for s in range(LANES):
            work[forward, 0, s], work[_ERROR, 0, s] = 1.0, work[lags, 0, s] + ridge
        # T·forward = (error, 0, …, 0), so forward reversed and conjugated reaches the last row
        # alone. Each order adds a multiple of that to forward and then to x, to meet one more row.
        for turn in range(2 * size):
            order, solving = turn // 2, turn % 2
            source, target = (x, x) if solving else (forward, shorter)
            for s in range(LANES):
                side = solving * sides[order, min(first + s, systems - 1)]
                work[_FACTOR, 0, s], work[_FACTOR, 1, s] = -side.real, -side.imag
            for j in range(order):
                _multiply_add(rows, _FACTOR, _FACTOR, lags + order - j, source + j, 1.0)
            for s in range(LANES):
                inverse = -1 / work[_ERROR, 0, s]
                real, imag = work[_FACTOR, 0, s] * inverse, work[_FACTOR, 1, s] * inverse
                work[_FACTOR, 0, s], work[_FACTOR, 1, s] = real, imag
                if not solving:
                    work[_ERROR, 0, s] *= 1 - real * real - imag * imag
            for j in range(order + 1):
                _multiply_add(rows, target + j, source + j, _FACTOR, forward + order - j, -1.0)
            if not solving:
                forward, shorter = shorter, forward
        for j in range(size):
            for s in range(min(LANES, systems - first)):
                sides[j, first + s] = complex(work[x + j, 0, s], work[x + j, 1, s])
