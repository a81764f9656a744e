"""One level of an undecimated wavelet frame, with the log-sum prox fused in.

Arrays are periodic float32 volumes; a picture has shape (rows, 1, columns). `banks[axis, band]` is
a filter of three taps, `spacing` apart, and an axis has `bands[axis]` of them, lowpass first. The
coefficients exist one row at a time: the first two axes are filtered into a row buffer, which is
analysed, shrunk and synthesised along the last, then added back to the rows it came from.
"""

import numpy as np
from numba import uint64

from fastflex._kernels.prox import logsum_threshold
from fastflex._kernels.runtime import helper, kernel, wide_vectors
from fastflex._support.checks import Array


@helper
def _gather(
    source: Array, i: int, j: int, down: Array, across: Array, spacing: int, row: Array
) -> None:
    """Filter the first two axes at (i, j) into `row`, which goes on periodically."""
    wide_vectors()
    planes, rows, size = source.shape
    for x in range(size):
        row[x] = 0
    top = i % planes
    middle, bottom = (top + spacing) % planes, (top + 2 * spacing) % planes
    for q in range(3):
        if across[q] != 0:
            at = (j + q * spacing) % rows
            a, b, c = down[0] * across[q], down[1] * across[q], down[2] * across[q]
            first, second, third = source[top, at], source[middle, at], source[bottom, at]
            for x in range(size):
                row[x] += a * first[x] + b * second[x] + c * third[x]
    for x in range(size, len(row)):
        row[x] = row[x - size]


@helper
def _filter(row: Array, a: float, b: float, c: float, spacing: int, out: Array) -> None:
    wide_vectors()
    for x in range(len(out)):
        out[x] = a * row[x] + b * row[uint64(x + spacing)] + c * row[uint64(x + 2 * spacing)]


@helper
def _shrink(band: Array, lam: float, eps: float, threshold: float) -> None:
    """The log-sum prox in place, without branches. It is exact to the rounding of `eps`."""
    wide_vectors()
    zero, half, four = np.float32(0), np.float32(0.5), np.float32(4)
    for x in range(len(band)):
        size = abs(band[x])
        root = half * (size - eps + np.sqrt(max((size + eps) * (size + eps) - four * lam, zero)))
        band[x] = np.copysign(root, band[x]) if size > threshold else zero


@kernel
def tabulate(lam: Array, eps: Array, table: Array) -> None:
    """Fill the rows of `table` with each band's lam, eps and threshold."""
    for band in range(len(lam)):
        table[band, 0] = lam[band]
        table[band, 1] = eps[band]
        table[band, 2] = logsum_threshold(lam[band], eps[band])


@kernel
def lowpass(source: Array, banks: Array, spacing: int, out: Array, start: int, stop: int) -> None:
    """Write planes `start:stop` of the level's approximation."""
    row = np.empty(source.shape[2] + 2 * spacing, np.float32)
    taps = banks[2, 0]
    for i in range(start, stop):
        for j in range(source.shape[1]):
            _gather(source, i, j, banks[0, 0], banks[1, 0], spacing, row)
            _filter(row, taps[0], taps[1], taps[2], spacing, out[i, j])


@kernel
def shrink_level(
    source: Array,
    approx: Array,
    banks: Array,
    bands: Array,
    spacing: int,
    table: Array,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Write planes `start:stop` of the synthesis of `approx` and the shrunk details of `source`.

    Each output gets its terms in the same order, however the planes are divided.
    """
    wide_vectors()
    planes, rows, size = source.shape
    reach = 2 * spacing
    row, padded = np.empty(size + reach, np.float32), np.empty(size + reach, np.float32)
    band, total = padded[reach:], np.empty(size, np.float32)
    flat = out[start:stop].reshape(-1)
    for x in range(len(flat)):
        flat[x] = 0
    for i in range(start - (reach if bands[0] > 1 else 0), stop):
        for j in range(rows):
            for pair in range(bands[0] * bands[1]):
                down, across = banks[0, pair // bands[1]], banks[1, pair % bands[1]]
                _gather(source, i, j, down, across, spacing, row)
                for x in range(size):
                    total[x] = 0
                for last in range(bands[2]):
                    a, b, c = banks[2, last, 0], banks[2, last, 1], banks[2, last, 2]
                    index = pair * bands[2] + last
                    if index == 0:
                        given = approx[i % planes, j]
                        for x in range(size):
                            band[x] = given[x]
                    else:
                        _filter(row, a, b, c, spacing, band)
                        _shrink(band, table[index, 0], table[index, 1], table[index, 2])
                    for x in range(reach - 1, -1, -1):
                        padded[x] = padded[x + size]
                    for x in range(size):
                        total[x] += c * padded[x] + b * padded[uint64(x + spacing)] + a * band[x]
                for tap in range(9):
                    weight = down[tap // 3] * across[tap % 3]
                    plane = i + tap // 3 * spacing
                    if weight != 0 and start <= plane < stop:
                        target = out[plane, (j + tap % 3 * spacing) % rows]
                        for x in range(size):
                            target[x] += weight * total[x]
