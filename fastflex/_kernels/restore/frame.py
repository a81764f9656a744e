"""One level of an undecimated wavelet frame, with the shrinkage of its details fused in.

Arrays are periodic float32 volumes behind an axis of colours, so a grey picture has shape
(1, rows, 1, columns). `local` is the noise's relative variance at each pixel, or a single row if it
is even. A value of size m, as judged with its neighbours, loses the share t = lam/(m·(m + eps)) of
itself, or all: that is a reweighted step on lam·log(1 + m/eps). A firm shrinkage takes only t², so
it leaves large values all but whole. `firm`, from 0 to 1, mixes the two.
"""

from typing import Any

import numpy as np
from numba import uint64

from fastflex._kernels.runtime import helper, kernel, wide_vectors
from fastflex._support.checks import Array

# The columns of a band's row in `table`: its coefficient's factor, and then lam and eps.
SCALE, LAM, EPS = range(3)


@helper
def kept_share(energy: float, lam: float, eps: float, firm: float) -> Any:
    """The share that is kept of a value whose size is the root of `energy`."""
    lost = lam / max(energy + eps * np.sqrt(energy), lam)
    return np.float32(1) - lost * (np.float32(1) - firm + firm * lost)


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
def _filter(row: Array, taps: Array, spacing: int, out: Array) -> None:
    wide_vectors()
    a, b, c = taps[0], taps[1], taps[2]
    for x in range(len(out)):
        out[x] = a * row[x] + b * row[uint64(x + spacing)] + c * row[uint64(x + 2 * spacing)]


@helper
def precisions(local: Array, i: int, j: int, shift: int, out: Array) -> None:
    """1/local along the row that lies `shift` further on every axis."""
    wide_vectors()
    planes, rows, size = local.shape
    row, shift = local[(i + shift) % planes, (j + shift) % rows], shift % size
    for x in range(size - shift):
        out[x] = np.float32(1) / row[uint64(x + shift)]
    for x in range(shift):
        out[size - shift + x] = np.float32(1) / row[x]


@kernel
def lowpass(source: Array, banks: Array, spacing: int, out: Array, start: int, stop: int) -> None:
    """Write planes `start:stop` of the level's approximation."""
    row = np.empty(source.shape[3] + 2 * spacing, np.float32)
    for colour in range(len(source)):
        for i in range(start, stop):
            for j in range(source.shape[2]):
                _gather(source[colour], i, j, banks[0, 0], banks[1, 0], spacing, row)
                _filter(row, banks[2, 0], spacing, out[colour, i, j])


@helper
def _shrink(rows: Array, table: Array, shares: Array, precision: Array, work: Array) -> None:
    """Shrink `rows[colour, band]` in place, but for band 0.

    A coefficient's energy has the share `shares[0]` from the mean of all bands at its place. Then
    the first colour's has the share `shares[1]` from the other colours, and theirs `shares[2]` from
    all. `shares[3]` is the firmness.
    """
    wide_vectors()
    colours, bands, size = rows.shape
    own, firm, total = np.float32(1) - shares[0], shares[3], work[colours]
    for colour in range(colours):
        around = work[colour]
        for x in range(size):
            around[x] = 0
        for band in range(1, bands):
            row, scale = rows[colour, band], table[colour, band, SCALE]
            factor = scale * scale * shares[0] / np.float32(bands - 1)
            for x in range(size):
                around[x] += factor * row[x] * row[x]
    for band in range(1, bands):
        for colour in range(colours if colours > 1 else 0):
            row, around = rows[colour, band], work[colour]
            factor = own * table[colour, band, SCALE] ** 2
            for x in range(size):
                total[x] = (total[x] if colour else np.float32(0)) + around[x]
                total[x] += factor * row[x] * row[x]
        for colour in range(colours):
            row, around = rows[colour, band], work[colour]
            factor = own * table[colour, band, SCALE] ** 2
            lam, eps = table[colour, band, LAM], table[colour, band, EPS]
            shared = shares[min(colour, 1) + 1] if colours > 1 else np.float32(0)
            mine, mean = np.float32(1) - shared, shared / np.float32(colours)
            for x in range(size):
                energy = mine * (around[x] + factor * row[x] * row[x]) + mean * total[x]
                row[x] *= kept_share(energy * precision[x], lam, eps, firm)


@kernel
def shrink_level(
    source: Array,
    approx: Array,
    banks: Array,
    bands: Array,
    spacing: int,
    table: Array,
    shares: Array,
    local: Array,
    shift: int,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Write planes `start:stop` of the synthesis of `approx` and the shrunk details of `source`.

    `banks[axis, band]` is a filter of three taps, `spacing` apart, and an axis has `bands[axis]` of
    them, lowpass first. A coefficient lies `shift` before the pixel at its middle. The coefficients
    exist one row at a time: all bands of a row are analysed, shrunk, and added back to the rows
    that they came from. Each output gets its terms in one order, however the planes are divided.
    """
    wide_vectors()
    colours, planes, rows, size = source.shape
    reach, pairs = 2 * spacing, bands[0] * bands[1]
    row, total = np.empty(size + reach, np.float32), np.empty(size, np.float32)
    details = np.empty((colours, pairs * bands[2], size), np.float32)
    work, precision = np.zeros((colours + 1, size), np.float32), np.empty(size, np.float32)
    for colour in range(colours):
        flat = out[colour, start:stop].reshape(-1)
        for x in range(len(flat)):
            flat[x] = 0
    for i in range(start - (reach if bands[0] > 1 else 0), stop):
        for j in range(rows):
            for colour in range(colours):
                for pair in range(pairs):
                    down, across = banks[0, pair // bands[1]], banks[1, pair % bands[1]]
                    _gather(source[colour], i, j, down, across, spacing, row)
                    for last in range(0 if pair else 1, bands[2]):
                        _filter(
                            row, banks[2, last], spacing, details[colour, pair * bands[2] + last]
                        )
            precisions(local, i, j, shift, precision)
            _shrink(details, table, shares, precision, work)
            for colour in range(colours):
                for pair in range(pairs):
                    for x in range(size):
                        total[x] = 0
                    for last in range(bands[2]):
                        index = pair * bands[2] + last
                        band = details[colour, index] if index else approx[colour, i % planes, j]
                        _add_synthesis(band, banks[2, last], spacing, total)
                    down, across = banks[0, pair // bands[1]], banks[1, pair % bands[1]]
                    for tap in range(9):
                        weight = down[tap // 3] * across[tap % 3]
                        plane = i + tap // 3 * spacing
                        if weight != 0 and start <= plane < stop:
                            target = out[colour, plane, (j + tap % 3 * spacing) % rows]
                            for x in range(size):
                                target[x] += weight * total[x]


@helper
def _add_synthesis(band: Array, taps: Array, spacing: int, total: Array) -> None:
    """Add the adjoint of `_filter` to `total`."""
    wide_vectors()
    size, reach, a, b, c = len(band), 2 * spacing, taps[0], taps[1], taps[2]
    for x in range(min(reach, size)):
        near, far = x - spacing, x - reach
        while far < 0:
            far += size
        while near < 0:
            near += size
        total[x] += a * band[x] + b * band[near] + c * band[far]
    for x in range(size - reach):
        here = uint64(x + reach)
        total[here] += a * band[here] + b * band[uint64(x + spacing)] + c * band[x]
