"""Fourier transforms of many lines at once, for lengths whose factors are 2, 3 and 5.

`LANES` complex lines are copied to scratch, where a row holds one entry of each, and Stockham's
passes go to and fro between its two halves. All arithmetic is on whole rows, so it is vectorised
at every pass. A real transform packs two lines into one, as its real and imaginary parts. An
inverse is the forward transform read backwards.
"""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import uint64
from numba.extending import intrinsic

from fastflex._checks import Array
from fastflex._kernels.runtime import helper, kernel

LANES = 16

_ROW = ir.VectorType(ir.FloatType(), 2 * LANES)
_ORDER = ir.VectorType(ir.IntType(32), 2 * LANES)


def _emit_dft(builder: Any, rows: list[Any]) -> list[Any]:
    """Code for the transform of 2, 4 or an odd number of rows."""
    add, subtract, radix = builder.fadd, builder.fsub, len(rows)
    if radix == 2:
        return [add(*rows), subtract(*rows)]
    if radix == 4:
        (a, b), (c, d) = _emit_dft(builder, rows[::2]), _emit_dft(builder, rows[1::2])
        d = _emit_times_i(builder, d)
        return [add(a, c), subtract(b, d), subtract(a, c), add(b, d)]
    pairs = [_emit_dft(builder, [rows[j], rows[-j]]) for j in range(1, radix // 2 + 1)]
    out = [rows[0]] * radix
    for k, (total, _) in enumerate(pairs, 1):
        even, odd = rows[0], _ROW(-0.0)
        for j, (plus, minus) in enumerate(pairs, 1):
            angle = 2 * math.pi * j * k / radix
            even = add(even, builder.fmul(plus, _ROW(math.cos(angle))))
            odd = add(odd, builder.fmul(minus, _ROW(math.sin(angle))))
        odd = _emit_times_i(builder, odd)
        out[0], out[k], out[-k] = add(out[0], total), subtract(even, odd), add(even, odd)
    return out


def _emit_times_i(builder: Any, row: Any) -> Any:
    swapped = builder.shuffle_vector(row, row, _ORDER([at ^ 1 for at in range(2 * LANES)]))
    return builder.fmul(swapped, _ROW([-1.0, 1.0] * LANES))


@intrinsic(prefer_literal=True)
def _butterfly(
    _: Any, radix: Any, work: Any, source: Any, gap: Any, out: Any, step: Any, roots: Any, turn: Any
) -> Any:
    """work[out + k·step] = roots[k·turn]·Σⱼ work[source + j·gap]·exp(-2πijk/radix)."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def place(array: int, kind: Any, first: Any, stride: Any, count: int) -> Any:
            data = context.make_array(signature.args[array])(
                context, builder, arguments[array]
            ).data
            at = builder.add(first, builder.mul(stride, stride.type(count)))
            return builder.gep(builder.bitcast(data, kind.as_pointer()), [at])

        source, gap, out, step, _, turn = arguments[2:]
        count, pair = range(radix.literal_value), ir.VectorType(ir.FloatType(), 2)
        rows = [builder.load(place(1, _ROW, source, gap, j), align=4) for j in count]
        for k, row in enumerate(_emit_dft(builder, rows)):
            if k:
                root = builder.load(place(6, pair, turn.type(0), turn, k), align=4)
                real, imag = (builder.shuffle_vector(root, root, _ORDER(part)) for part in (0, 1))
                turned = _emit_times_i(builder, row)
                row = builder.fadd(builder.fmul(row, real), builder.fmul(turned, imag))
            builder.store(row, place(1, _ROW, out, step, k), align=4)

    return numba.void(radix, work, *[numba.intp] * 4, roots, numba.intp), generate


@helper
def _transform(work: Array, roots: Array) -> int:
    """Transform the first half of `work`, and return the row at which the result starts."""
    size = len(roots)
    source, target, step = size - size, size, size // size
    while step < size:
        left = size // step
        radix = 4 if left % 4 == 0 else 2 if left % 2 == 0 else 3 if left % 3 == 0 else 5
        gap = size // radix
        for turn in range(0, gap, step):
            for q in range(step):
                first, out = source + turn + q, target + radix * turn + q
                if radix == 4:
                    _butterfly(4, work, first, gap, out, step, roots, turn)
                elif radix == 2:
                    _butterfly(2, work, first, gap, out, step, roots, turn)
                elif radix == 3:
                    _butterfly(3, work, first, gap, out, step, roots, turn)
                else:
                    _butterfly(5, work, first, gap, out, step, roots, turn)
        source, target, step = target, source, step * radix
    return source


@kernel
def columns(source: Array, roots: Array, inverse: bool, out: Array, start: int, stop: int) -> None:
    """Transform the middle axis of a complex volume, unscaled, in strips `start:stop` of the last.

    `roots` are exp(-2πik/n). `out` may be `source`.
    """
    _, size, width = source.shape
    strips, work = -(-width // (2 * LANES)), np.zeros((2 * size, 2 * LANES), np.float32)
    for strip in range(start, stop):
        plane, first = strip // strips, strip % strips * 2 * LANES
        lanes = min(2 * LANES, width - first)
        for j in range(size):
            for s in range(lanes):
                work[j, s] = source[plane, j, uint64(first + s)]
        result = _transform(work, roots)
        for j in range(size):
            at = uint64(result + (size - j if inverse and j else j))
            for s in range(lanes):
                out[plane, j, uint64(first + s)] = work[at, s]


@kernel
def real_rows(rows: Array, roots: Array, halves: Array, start: int, stop: int) -> None:
    """Write the half spectra of real rows, as pairs of floats, for groups `start:stop` of rows."""
    count, size = rows.shape
    work, half = np.zeros((2 * size, 2 * LANES), np.float32), np.float32(0.5)
    for first in range(2 * LANES * start, 2 * LANES * stop, 2 * LANES):
        last = count - 1 - first
        for s in range(0, 2 * LANES, 2):
            a, b = rows[first + min(s, last)], rows[first + min(s + 1, last)]
            for j in range(size):
                work[j, s], work[j, s + 1] = a[j], b[j]
        result = _transform(work, roots)
        for s in range(0, min(2 * LANES, last + 1), 2):
            a, b = halves[first + s], halves[first + min(s + 1, last)]
            for k in range(size // 2 + 1):
                up, down = (
                    work[uint64(result + k)],
                    work[uint64(result + size - k if k else result)],
                )
                p, q, u, v = up[s], up[s + 1], down[s], down[s + 1]
                b[2 * k], b[2 * k + 1] = half * (q + v), half * (u - p)
                a[2 * k], a[2 * k + 1] = half * (p + u), half * (q - v)


@kernel
def inverse_rows(
    halves: Array, roots: Array, scale: float, rows: Array, start: int, stop: int
) -> None:
    """The inverse of `real_rows`, times `scale` and the rows' length."""
    count, size = rows.shape
    work, factor = np.zeros((2 * size, 2 * LANES), np.float32), np.float32(scale)
    for first in range(2 * LANES * start, 2 * LANES * stop, 2 * LANES):
        last = count - 1 - first
        for s in range(0, 2 * LANES, 2):
            a, b = halves[first + min(s, last)], halves[first + min(s + 1, last)]
            for k in range(1, (size + 1) // 2):
                up, down = work[k], work[uint64(size - k)]
                p, q, u, v = a[2 * k], a[2 * k + 1], b[2 * k], b[2 * k + 1]
                down[s], down[s + 1], up[s], up[s + 1] = p - v, u + q, p + v, u - q
            work[0, s], work[0, s + 1] = a[0], b[0]
            if size % 2 == 0:
                work[size // 2, s], work[size // 2, s + 1] = a[size], b[size]
        result = _transform(work, roots)
        for s in range(0, min(2 * LANES, last + 1), 2):
            a, b = rows[first + s], rows[first + min(s + 1, last)]
            for j in range(size):
                row = work[uint64(result + j)]
                b[j], a[j] = factor * row[s + 1], factor * row[s]
