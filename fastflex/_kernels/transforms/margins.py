"""The extension of an image over the margin of its grid, and the adjoint of that.

Arrays have three axes. `sizes` has the image's shape and then the grid's. `sources[axis, i]` is the
index within the image that stands at i, or -1 for a zero, and `counts[axis, i]` how many indices
of the grid have i as their source.

The rim is the pixels that stand on the grid more than once. `pull` is empty, or has a number for
each of them, in C order: a row's begin at `firsts[row]`. The rim of most rows is only `columns`.
"""

import numpy as np

from fastflex._kernels.runtime import helper, kernel
from fastflex._support.checks import Array


@kernel
def extend(
    u: Array, sizes: Array, sources: Array, counts: Array, firsts: Array, columns: Array,
    pull: Array, numbers: Array, first: int, last: int,
) -> None:  # fmt: skip
    """Fill the margin in these rows of the grid. pull ← numbers[0]·pull + numbers[1]·u."""
    height, width, length, zero = sizes[0, 1], sizes[0, 2], sizes[1, 2], u.dtype.type(0)
    for index in range(first, last):
        plane, row = divmod(index, sizes[1, 1])
        p, i, out = sources[0, plane], sources[1, row], u[plane, row]
        if p < 0 or i < 0:
            for j in range(length):
                out[j] = zero
            continue
        pixels = u[p, i]
        for j in range(width, length):
            out[j] = pixels[sources[2, j]] if sources[2, j] >= 0 else zero
        if p != plane or i != row:
            for j in range(width):
                out[j] = pixels[j]
        elif pull.size:
            rim = pull[firsts[p * height + i] : firsts[p * height + i + 1]]
            for k in range(rim.size):
                j = k if rim.size == width else columns[k]
                rim[k] = numbers[0] * rim[k] + numbers[1] * pixels[j]


@helper
def _gather(u: Array, sizes: Array, sources: Array, p: int, i: int) -> None:
    """Add to a row of the image the other rows of the grid that have it as their source."""
    out = u[p, i, : sizes[1, 2]]
    for plane in range(sizes[1, 0]):
        for row in range(sizes[1, 1] if sources[0, plane] == p else 0):
            if sources[1, row] == i and (plane != p or row != i):
                copy = u[plane, row]
                for j in range(out.size):
                    out[j] += copy[j]


@kernel
def fold(
    u: Array, sizes: Array, sources: Array, counts: Array, firsts: Array, columns: Array,
    pull: Array, numbers: Array, first: int, last: int,
) -> None:  # fmt: skip
    """Add the margin to these rows of the image.

    A sum over c copies then gives u and `pull` the value pull + (sum - pull)/c, or with numbers[2]
    set, pull + sum - c·pull.
    """
    width, real = sizes[0, 2], u.dtype.type
    for index in range(first, last):
        p, i = divmod(index, sizes[0, 1])
        out, copies = u[p, i], counts[0, p] * counts[1, i]
        if copies > 1:
            _gather(u, sizes, sources, p, i)
        for j in range(width, sizes[1, 2]):
            if sources[2, j] >= 0:
                out[sources[2, j]] += out[j]
        rim = pull[firsts[index] : firsts[index + 1]]
        for k in range(rim.size):
            j = k if rim.size == width else columns[k]
            count = real(copies * counts[2, j])
            rim[k] += out[j] - count * rim[k] if numbers[2] else (out[j] - rim[k]) / count
            out[j] = rim[k]


@kernel
def subtract(
    u: Array, observed: Array, mask: Array, lengths: Array, sums: Array, first: int, last: int
) -> None:
    """u ← u - observed, or 0 under the mask and in the margin. `sums` gets each row's squares."""
    zero = u.dtype.type(0)
    for index in range(first, last):
        plane, row = divmod(index, lengths[1])
        out, total, width = u[plane, row], 0.0, 0
        if plane < observed.shape[0] and row < observed.shape[1]:
            data, width = observed[plane, row], observed.shape[2]
            hidden = mask[plane, row] if mask.size else mask[0, 0]
            for j in range(width):
                gap = out[j] - data[j]
                out[j] = gap = zero if hidden.size and hidden[j] else gap
                total += np.float64(gap) ** 2
        for j in range(width, lengths[2]):
            out[j] = zero
        sums[index] = total
