"""Fourier transforms of many lines at once, for lengths whose factors are 2, 3 and 5.

Arrays are flat float32, with complex numbers as pairs, and `roots` holds exp(-2πik/n). Some lines
are copied to the scratch `work`, where a row holds one entry of each. Stockham's passes go to and
fro between its halves, each of at least n + 2 rows. All arithmetic is on whole rows, so every pass
is vectorised. Two real lines go as one complex line, and an inverse is the forward transform of a
line read backwards.
"""

import math
from functools import partial
from typing import Any

import numba
import numba.extending
import numpy as np
from llvmlite import ir
from numba import uint64

from fastflex._kernels.runtime import helper, kernel
from fastflex._support.checks import Array

#: The floats in a row of the scratch.
WIDTH = 16

_NEXT, _BELOW = np.uint64(1), np.uint64(WIDTH)
_ROW = ir.VectorType(ir.FloatType(), WIDTH)
_ORDER = ir.VectorType(ir.IntType(32), WIDTH)
_intrinsic: Any = numba.extending.intrinsic(prefer_literal=True)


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
    swapped = builder.shuffle_vector(row, row, _ORDER([at ^ 1 for at in range(WIDTH)]))
    return builder.fmul(swapped, _ROW([-1.0, 1.0] * (WIDTH // 2)))


def _emit_places(context: Any, builder: Any, kind: Any, array: Any, *place: Any) -> Any:
    """A function of (type, count) that points to `array.flat[first + count·stride]`."""
    data, (first, stride) = context.make_array(kind)(context, builder, array).data, place

    def pointer(vector: Any, count: int) -> Any:
        at = builder.add(first, builder.mul(stride, stride.type(count)))
        return builder.bitcast(builder.gep(data, [at]), vector.as_pointer())

    return pointer


@_intrinsic
def _butterfly(
    _: Any,
    radix: Any,
    source: Any,
    first: Any,
    gap: Any,
    out: Any,
    at: Any,
    step: Any,
    roots: Any,
    turn: Any,
) -> Any:
    """out[at + k·step] = roots[k·turn]·Σⱼ source[first + j·gap]·exp(-2πijk/radix), on rows."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        places, turn = partial(_emit_places, context, builder), arguments[8]
        inputs, outputs = places(source, *arguments[1:4]), places(out, *arguments[4:7])
        factors = places(roots, arguments[7], turn.type(0), turn)
        rows = [builder.load(inputs(_ROW, j), align=4) for j in range(radix.literal_value)]
        for k, row in enumerate(_emit_dft(builder, rows)):
            if k:
                root = builder.load(factors(ir.VectorType(ir.FloatType(), 2), k), align=4)
                real, imag = (builder.shuffle_vector(root, root, _ORDER(part)) for part in (0, 1))
                turned = _emit_times_i(builder, row)
                row = builder.fadd(builder.fmul(row, real), builder.fmul(turned, imag))
            builder.store(row, outputs(_ROW, k), align=4)

    index = numba.intp
    return numba.void(radix, source, index, index, out, index, index, roots, index), generate


@_intrinsic
def _transpose(_: Any, source: Any, first: Any, gap: Any, out: Any, at: Any, step: Any) -> Any:
    """out[at + j·step + i] = source[first + i·gap + j], for i and j below `WIDTH`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        places, half = partial(_emit_places, context, builder), WIDTH // 2
        inputs, outputs = places(source, *arguments[:3]), places(out, *arguments[3:])
        rows = [builder.load(inputs(_ROW, i), align=4) for i in range(WIDTH)]
        zips = [[i + j // 2 + j % 2 * WIDTH for j in range(WIDTH)] for i in (0, half)]
        for _ in range(half.bit_length()):
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [builder.shuffle_vector(a, b, _ORDER(z)) for a, b in pairs for z in zips]
        for j, row in enumerate(rows):
            builder.store(row, outputs(_ROW, j), align=4)

    index = numba.intp
    return numba.void(source, index, index, out, index, index), generate


@helper
def _transform(work: Array, roots: Array) -> int:
    """Transform the rows in the first half of `work`, and return where the result starts."""
    size, target = len(roots), len(work) // 2
    source, done = 0, 1
    while done < size:
        left = size // done
        radix = 4 if left % 4 == 0 else 2 if left % 2 == 0 else 3 if left % 3 == 0 else 5
        gap, step = size // radix * WIDTH, done * WIDTH
        for group in range(left // radix):
            for row in range(done):
                turn = group * done
                first, at = source + (turn + row) * WIDTH, target + (radix * turn + row) * WIDTH
                if radix == 4:
                    _butterfly(4, work, first, gap, work, at, step, roots, turn)
                elif radix == 2:
                    _butterfly(2, work, first, gap, work, at, step, roots, turn)
                elif radix == 3:
                    _butterfly(3, work, first, gap, work, at, step, roots, turn)
                else:
                    _butterfly(5, work, first, gap, work, at, step, roots, turn)
        source, target, done = target, source, done * radix
    return source


@helper
def _move_lines(source: Array, first: int, out: Array, at: int, size: int, inwards: bool) -> None:
    """Copy `WIDTH` lines of `size` floats into rows of the scratch, or back out."""
    gap, step = (size, WIDTH) if inwards else (WIDTH, size)
    for tile in range(0, size, WIDTH):
        j = min(tile, size - WIDTH)
        read, write = (j, j * WIDTH) if inwards else (j * WIDTH, j)
        _transpose(source, first + read, gap, out, at + write, step)


@kernel
def columns(
    volume: Array, width: int, roots: Array, inverse: bool, work: Array, start: int, stop: int
) -> None:
    """Transform in place the middle axis of a volume whose last has `width` floats, unscaled.

    It does strips `start:stop`, counted along the last axis and then the first.
    """
    size, strips = len(roots), -(-width // WIDTH)
    for strip in range(start, stop):
        corner = strip // strips * size * width + strip % strips * WIDTH
        floats = min(WIDTH, width - strip % strips * WIDTH)
        for j in range(size):
            first = corner + (size - j if inverse and j else j) * width
            if floats == WIDTH:
                _butterfly(1, volume, first, 0, work, j * WIDTH, 0, roots, 0)
            else:
                for s in range(WIDTH):
                    work[j * WIDTH + s] = volume[first + s] if s < floats else 0
        result = _transform(work, roots)
        for j in range(size):
            if floats == WIDTH:
                _butterfly(1, work, result + j * WIDTH, 0, volume, corner + j * width, 0, roots, 0)
            else:
                for s in range(floats):
                    volume[corner + j * width + s] = work[result + j * WIDTH + s]


@kernel
def real_lines(
    lines: Array,
    halves: Array,
    roots: Array,
    inverse: bool,
    scale: float,
    work: Array,
    start: int,
    stop: int,
) -> None:
    """Write the half spectra of real lines, or the lines from them, times `scale`.

    It does groups `start:stop` of `WIDTH` lines. The last whole group takes what is left over too.
    """
    size, middle = len(roots), len(work) // 2
    count, floats, factor = len(lines) // size, size // 2 * 2 + 2, np.float32(scale)
    for group in range(start, stop + (stop == count // WIDTH and count % WIDTH > 0)):
        line = min(group * WIDTH, count - WIDTH)
        if inverse:
            _move_lines(halves, line * floats, work, middle, floats, inverse)
            for k in range(floats // 2):
                # The first and middle entries of a real line's spectrum have no imaginary part.
                mirror = size - k if k else 0
                odd = factor if mirror != k else np.float32(0)
                for s in range(0, WIDTH, 2):
                    at = uint64(middle + 2 * k * WIDTH + s)
                    p, u = factor * work[at], factor * work[at + _NEXT]
                    q, v = odd * work[at + _BELOW], odd * work[at + _BELOW + _NEXT]
                    up, down = uint64(k * WIDTH + s), uint64(mirror * WIDTH + s)
                    work[up], work[up + _NEXT] = p + v, u - q
                    work[down], work[down + _NEXT] = p - v, u + q
            _move_lines(work, _transform(work, roots), lines, line * size, size, not inverse)
        else:
            _move_lines(lines, line * size, work, numba.intp(0), size, not inverse)
            result, half = _transform(work, roots), factor / np.float32(2)
            for k in range(floats // 2):
                mirror = size - k if k else 0
                for s in range(0, WIDTH, 2):
                    up, down = uint64(result + k * WIDTH + s), uint64(result + mirror * WIDTH + s)
                    p, q, u, v = work[up], work[up + _NEXT], work[down], work[down + _NEXT]
                    at = uint64(middle - result + 2 * k * WIDTH + s)
                    work[at], work[at + _NEXT] = half * (p + u), half * (q + v)
                    work[at + _BELOW], work[at + _BELOW + _NEXT] = half * (q - v), half * (u - p)
            _move_lines(work, middle - result, halves, line * floats, floats, inverse)
