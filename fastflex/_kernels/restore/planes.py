"""The level of `frame`, for pictures: a coefficient's bands never leave the registers.

Arrays have the shape (colours, rows, columns). `bank` is a square tuple of filters, lowpass first,
so that the loops over taps and bands have constant lengths and unroll. A row of coefficients is
done in tiles, through lines of scratch on the stack, which the compiler knows to overlap nothing.
Entry x of a line stands for the column `first + x`, where `first` lies a filter's reach before the
columns that the tile writes.
"""

from typing import Any

import numpy as np
from numba import uint64

from fastflex._kernels.restore.frame import EPS, LAM, SCALE, kept_share
from fastflex._kernels.runtime import helper, kernel, stack, wide_vectors
from fastflex._support.checks import Array

Bank = tuple[tuple[float, ...], ...]

# A tile has so many coefficients, in whole vectors. A line has room for the reach beyond them.
_TILE, _VECTOR, _LINE = 384, 16, 400
# The room for a line, or a number, of each tap and each band.
_TAP_LINES, _BAND_LINES, _BANDS = 3 * _LINE, 9 * _LINE, 9


@helper
def _wrap(index: int, size: int) -> int:
    return index if uint64(index) < uint64(size) else index % size


@helper
def _down(source: Array, i: int, first: int, count: int, bank: Bank, gap: int, out: Array) -> None:
    """Each filter down the columns from row i, as a line of `out`."""
    wide_vectors()
    rows, size = source.shape
    top, middle = source[_wrap(i, rows)], source[_wrap(i + gap, rows)]
    bottom, done, at = source[_wrap(i + (len(bank) - 1) * gap, rows)], 0, _wrap(first, size)
    while done < count:
        run = min(count - done, size - at)
        for x in range(run):
            here = uint64(at + x)
            for a in range(len(bank)):
                total = bank[a][0] * top[here] + bank[a][-1] * bottom[here]
                if len(bank) > 2:
                    total += bank[a][1] * middle[here]
                out[uint64(a * _LINE + done + x)] = total
        done, at = done + run, 0


@helper
def _fetch(row: Array, first: int, count: int, out: Array) -> None:
    """A stretch of a periodic row."""
    wide_vectors()
    done, at = 0, _wrap(first, len(row))
    while done < count:
        run = min(count - done, len(row) - at)
        for x in range(run):
            out[uint64(done + x)] = row[uint64(at + x)]
        done, at = done + run, 0


@helper
def _across(lines: Array, x: int, bank: Bank, gap: int, factors: Array, bands: Array) -> Any:
    """Write the bands at x, and return the sum of their details' energies."""
    total = np.float32(0)
    for a in range(len(bank)):
        for b in range(len(bank)):
            value, band = np.float32(0), a * len(bank) + b
            for q in range(len(bank)):
                value += bank[b][q] * lines[uint64(a * _LINE + q * gap + x)]
            bands[band] = value
            if band:
                total += factors[band] * value * value
    return total


@kernel
def shrink_plane(
    source: Array,
    approx: Array,
    bank: Bank,
    gap: int,
    table: Array,
    shares: Array,
    local: Array,
    shift: int,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """`frame.shrink_level`, with taps `gap` apart. An empty `approx` stands for the source's."""
    wide_vectors()
    (colours, rows, size), taps = source.shape, len(bank)
    reach, one, coarsest = (taps - 1) * gap, np.float32(1), approx.size == 0
    lines, parts = stack(source, _TAP_LINES), stack(source, _BAND_LINES)
    totals, smooth = stack(source, _BAND_LINES), stack(source, _LINE)
    variance, bands = stack(source, _LINE), stack(source, _BANDS)
    factors, lams, knees = stack(source, _BANDS), stack(source, _BANDS), stack(source, _BANDS)
    own, context, firm = one - shares[0], shares[0] / np.float32(taps * taps - 1), shares[3]
    for x in range(_BAND_LINES):
        totals[x] = 0
    for x in range(_LINE):
        smooth[x] = 0
    for i in range(start - reach, stop):
        for left in range(0, size, _TILE - _VECTOR):
            width, first = min(_TILE - _VECTOR, size - left), left - reach
            count = (width + reach + _VECTOR - 1) // _VECTOR * _VECTOR
            if len(local) > 1 or size > _TILE - _VECTOR or i == start - reach:
                _fetch(local[_wrap(i + shift, len(local))], first + shift, count, variance)
            for colour in range(colours if colours > 1 else 0):
                _down(source[colour], i, first, count + reach, bank, gap, lines)
                for band in range(taps * taps):
                    factors[band] = table[colour, band, SCALE] ** 2
                for x in range(count):
                    around = context * _across(lines, x, bank, gap, factors, bands)
                    for band in range(1, taps * taps):
                        at = uint64(band * _LINE + x)
                        energy = around + own * factors[band] * bands[band] * bands[band]
                        totals[at] = energy + (totals[at] if colour else np.float32(0))
            for colour in range(colours):
                _down(source[colour], i, first, count + reach, bank, gap, lines)
                if not coarsest:
                    _fetch(approx[colour, _wrap(i, rows)], first, count, smooth)
                for band in range(taps * taps):
                    factors[band] = table[colour, band, SCALE] ** 2
                    lams[band], knees[band] = table[colour, band, LAM], table[colour, band, EPS]
                shared = shares[min(colour, 1) + 1] if colours > 1 else np.float32(0)
                each = np.float32(shared / np.float64(colours))
                for x in range(count):
                    around = context * _across(lines, x, bank, gap, factors, bands)
                    precision = one / variance[x]
                    mine, mean = precision * (one - shared), precision * each
                    bands[0] = bands[0] if coarsest else smooth[x]
                    for band in range(1, taps * taps):
                        energy = mine * (around + own * factors[band] * bands[band] * bands[band])
                        energy += mean * totals[uint64(band * _LINE + x)]
                        bands[band] *= kept_share(energy, lams[band], knees[band], firm)
                    for a in range(taps):
                        for q in range(taps):
                            value = np.float32(0)
                            for b in range(taps):
                                value += bank[b][q] * bands[a * taps + b]
                            parts[uint64((a * taps + q) * _LINE + x)] = value
                # Rows that are another thread's go to waste.
                top = out[colour, i, left:] if i >= start else lines
                middle = out[colour, i + gap, left:] if start <= i + gap < stop else lines[_LINE:]
                bottom = out[colour, i + reach, left:] if i + reach < stop else lines[2 * _LINE :]
                _add_back(parts, bank, gap, width, top, middle, bottom)


@helper
def _add_back(
    parts: Array, bank: Bank, gap: int, width: int, top: Array, middle: Array, bottom: Array
) -> None:
    """Add the `parts` to the rows that they came from. They are the first to reach `bottom`."""
    wide_vectors()
    taps = len(bank)
    for x in range(width):
        first = second = last = np.float32(0)
        for a in range(taps):
            total = np.float32(0)
            for q in range(taps):
                total += parts[uint64((a * taps + q) * _LINE + (taps - 1 - q) * gap + x)]
            first, second = first + bank[a][0] * total, second + bank[a][1] * total
            last += bank[a][-1] * total
        top[x] += first
        if taps > 2:
            middle[x] += second
        bottom[x] = last
