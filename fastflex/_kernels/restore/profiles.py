"""The passes of a descent on the root of the light. A kernel does planes `start:stop`.

Arrays are periodic float32 volumes, laid out as in `frame` but with no axis of colours. The rows of
a `canvas`, and of `out`, may have spare entries at their ends.
"""

import numpy as np
from numba import uint64

from fastflex._kernels.runtime import kernel, wide_vectors
from fastflex._support.checks import Array

#: How far the filters of `along` reach.
REACH = 3
# In one step, a root may shrink to this share of itself, or grow by the inverse.
_LEAST_SHARE = 0.3


@kernel
def along(
    source: Array,
    taps: Array,
    axis: int,
    spacing: int,
    factors: Array,
    add: bool,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Write or `add` to `out` the source filtered along an axis, times `factors`.

    The filter is symmetric. `taps` are its middle and the `REACH` after it, `spacing` apart.
    `factors` may be a single row.
    """
    wide_vectors()
    planes, rows, size = source.shape
    reach = REACH * spacing
    line, total = np.empty(size + 2 * reach, np.float32), np.empty(size, np.float32)
    for i in range(start, stop):
        for j in range(rows):
            row = source[i, j]
            for x in range(size):
                total[x] = taps[0] * row[x]
            if axis == 2:
                for x in range(size):
                    line[uint64(x + reach)] = row[x]
                for x in range(reach):
                    line[x], line[reach + size + x] = row[(x - reach) % size], row[x % size]
            for k in range(1, REACH + 1):
                tap, far = taps[k], k * spacing
                if axis == 0:
                    before, after = source[(i - far) % planes, j], source[(i + far) % planes, j]
                elif axis == 1:
                    before, after = source[i, (j - far) % rows], source[i, (j + far) % rows]
                else:
                    before, after = line[reach - far :], line[reach + far :]
                for x in range(size):
                    total[x] += tap * (before[x] + after[x])
            factor, target = factors[i % len(factors), j % factors.shape[1]], out[i, j]
            for x in range(size):
                target[x] = factor[x] * total[x] + (target[x] if add else np.float32(0))


@kernel
def weigh_misses(
    canvas: Array, data: Array, base: Array, shot: float, start: int, stop: int
) -> None:
    """Turn the blurred light y into (data - y)/variance. The variance is base + shot·y."""
    wide_vectors()
    slope = np.float32(shot)
    for i in range(start, stop):
        for j in range(data.shape[1]):
            row, seen, least = canvas[i, j], data[i, j], base[i, j]
            for x in range(len(seen)):
                row[x] = (seen[x] - row[x]) / (least[x] + slope * max(row[x], np.float32(0)))


@kernel
def advance(
    canvas: Array,
    lengths: Array,
    root: Array,
    last: Array,
    inertia: float,
    least: float,
    start: int,
    stop: int,
) -> None:
    """Step from `root` by lengths·canvas, and store that in `last`.

    `root` goes further, by the share `inertia` of the move from the old `last`, and the canvas gets
    its square. No root falls below `least`.
    """
    wide_vectors()
    push, floor, share = np.float32(inertia), np.float32(least), np.float32(_LEAST_SHARE)
    for i in range(start, stop):
        for j in range(root.shape[1]):
            row, length, ahead, before = canvas[i, j], lengths[i, j], root[i, j], last[i, j]
            for x in range(len(ahead)):
                new = max(ahead[x] + length[x] * row[x], share * ahead[x], floor)
                new = min(new, ahead[x] / share)
                ahead[x] = max(new + push * (new - before[x]), share * new)
                before[x], row[x] = new, ahead[x] * ahead[x]
