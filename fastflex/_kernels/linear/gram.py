"""Gram matrices of chosen columns, and Newton steps through their Cholesky factors.

The columns are laid out as in `columns`. Both the Gram matrix and its factor are built from tiles
of four by four inner products, half of a tile at a time, so that the sums stay in registers.
"""

import math

import numpy as np

from fastflex._kernels.linear.columns import column_dot
from fastflex._kernels.runtime import helper, kernel, stack, wide_vectors
from fastflex._support.checks import Array

_CHUNK = 512  # Four columns of this many rows fill half of a first-level cache.
_PITCH = _CHUNK + 8  # Copies that lay 4096 bytes apart would collide in it.
_PANEL = 4 * _PITCH


@helper
def _tile(left: tuple[Array, ...], right: tuple[Array, ...], out: Array) -> None:
    """out[4i + j] ← ⟨left[i], right[j]⟩."""
    wide_vectors()
    a, b, c, d = left
    for j in range(0, 4, 2):
        p, q = right[j], right[j + 1]
        ap = aq = bp = bq = cp = cq = dp = dq = 0.0
        for i in range(p.size):
            ap, aq, bp, bq = ap + a[i] * p[i], aq + a[i] * q[i], bp + b[i] * p[i], bq + b[i] * q[i]
            cp, cq, dp, dq = cp + c[i] * p[i], cq + c[i] * q[i], dp + d[i] * p[i], dq + d[i] * q[i]
        out[j], out[j + 1], out[j + 4], out[j + 5] = ap, aq, bp, bq
        out[j + 8], out[j + 9], out[j + 12], out[j + 13] = cp, cq, dp, dq


@helper
def _runs(data: Array, starts: Array, first: int, lo: int, hi: int) -> tuple[Array, ...]:
    """Entries `lo` to `hi` from four of `starts`. The last is repeated if there are fewer."""
    last = starts.size - 1
    a, b = starts[first], starts[min(first + 1, last)]
    c, d = starts[min(first + 2, last)], starts[min(first + 3, last)]
    return (
        data[a + lo : a + hi],
        data[b + lo : b + hi],
        data[c + lo : c + hi],
        data[d + lo : d + hi],
    )


@kernel
def dense_gram(
    data: Array, starts: Array, weights: Array, means: Array, bands: Array, out: Array,
    first: int, last: int,
) -> None:  # fmt: skip
    """out[s, i, j] += Σ weights·(column i - means[i])·column j over slab s of the rows, for j ≤ i.

    An item of work is one slab for the four rows i from one of `bands` on. `out` has only the last
    rows. With weighted means, centring one side is as good as centring both.
    """
    wide_vectors()
    panel, sums, count = stack(means, _PANEL), stack(means, 16), starts.size
    left = (panel, panel[_PITCH:], panel[2 * _PITCH :], panel[3 * _PITCH :])
    for slab in range(first // bands.size, -(-last // bands.size)):
        mine = bands[max(first - slab * bands.size, 0) : last - slab * bands.size]
        end = weights.size * (slab + 1) // len(out)
        for lo in range(weights.size * slab // len(out), end, _CHUNK):
            hi = min(lo + _CHUNK, end)
            scales = weights[lo:hi]
            for band in mine:
                for a in range(4):
                    i = min(band + a, count - 1)
                    column, packed, mean = data[starts[i] + lo :], left[a], means[i]
                    for k in range(scales.size):
                        packed[k] = scales[k] * (column[k] - mean)
                for j in range(0, min(band + 4, count), 4):
                    _tile(left, _runs(data, starts, j, lo, hi), sums)
                    for a in range(min(4, count - band)):
                        for b in range(min(4, band + a + 1 - j)):
                            out[slab, band + a - count, j + b] += sums[4 * a + b]


@kernel
def sparse_gram(
    data: Array, rows: Array, starts: Array, stops: Array, weights: Array, means: Array,
    bands: Array, out: Array, first: int, last: int,
) -> None:  # fmt: skip
    """`dense_gram` for a sparse matrix, in one slab."""
    spread, total = np.zeros(weights.size), 0.0
    for weight in weights:
        total += weight
    for band in bands[first:last]:
        for i in range(band, min(band + 4, starts.size)):
            for k in range(starts[i], stops[i]):
                spread[rows[k]] = weights[rows[k]] * data[k]
            for j in range(i + 1):
                product = column_dot(data, rows, starts[j], stops[j], spread)
                out[0, i - starts.size, j] = product - total * means[i] * means[j]
            for k in range(starts[i], stops[i]):
                spread[rows[k]] = 0


@kernel
def assemble(old: Array, new: Array, places: Array, ranks: Array, out: Array) -> None:
    """Put a Gram matrix together from a known one and the `new` rows of a lower triangle.

    Column i is number `places[i]` in `old`, or is not there if that is negative. It is number
    `ranks[i]` in the triangle, where the known columns come first.
    """
    for i in range(places.size):
        for j in range(places.size):
            if places[i] >= 0 and places[j] >= 0:
                out[i, j] = old[places[i], places[j]]
            else:
                out[i, j] = new[max(ranks[i], ranks[j]) - places.size, min(ranks[i], ranks[j])]


@kernel
def factor(flat: Array, starts: Array) -> bool:
    """Replace a lower triangle, whose rows begin at `starts`, by its Cholesky factor.

    Return whether the matrix is positive definite. If not, it is left half done.
    """
    sums, count = stack(flat, 16), starts.size
    for i in range(0, count, 4):
        for j in range(0, i + 1, 4):
            _tile(_runs(flat, starts, i, 0, j), _runs(flat, starts, j, 0, j), sums)
            for b in range(min(4, count - j)):
                pivot = starts[j + b] + j
                for a in range(b if i == j else 0, min(4, count - i)):
                    here = starts[i + a] + j
                    rest = flat[here + b] - sums[4 * a + b]
                    for k in range(b):
                        rest -= flat[here + k] * flat[pivot + k]
                    if here != pivot:
                        flat[here + b] = rest / flat[pivot + b]
                    elif rest > 0:
                        flat[here + b] = math.sqrt(rest)
                    else:
                        return False
    return True


@kernel
def substitute(lower: Array, v: Array) -> None:
    """v ← (L·Lᵀ)⁻¹·v, for the lower triangle L of `lower`."""
    wide_vectors()
    for i in range(v.size):
        row, total = lower[i], 0.0
        for k in range(i):
            total += row[k] * v[k]
        v[i] = (v[i] - total) / row[i]
    for i in range(v.size - 1, -1, -1):
        row = lower[i]
        v[i] = entry = v[i] / row[i]
        for k in range(i):
            v[k] -= entry * row[k]
