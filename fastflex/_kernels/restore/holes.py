"""The pixels whose data are not exact: conjugate gradients on them, and the search for outliers.

Such pixels are listed by their flat `places` in the domain, and a kernel does blocks `start:stop`
of the list. `target` is the completed data, and `dual` the residual times its inverse covariance.
"""

import numpy as np

from fastflex._kernels.runtime import helper, kernel, wide_vectors
from fastflex._support.checks import Array

BLOCK = 4096
#: What a pixel says: the light; that there is at least so much, or at most; or nothing.
DATA, AT_LEAST, AT_MOST, MISSING, OUTLIER, FILL = 0, 1, -1, 2, 3, 4


@kernel
def project(
    target: Array, places: Array, values: Array, kinds: Array, limits: Array, start: int, stop: int
) -> None:
    """Hold the target to its bounds, and take back an outlier that lies within its limit of it."""
    for k in range(start * BLOCK, min(stop * BLOCK, len(places))):
        excess = target[places[k]] - values[k]
        if (
            abs(excess) < limits[k]
            if kinds[k] == OUTLIER
            else kinds[k] * excess < 0 and kinds[k] < MISSING
        ):
            target[places[k]] = values[k]


@kernel
def precondition(
    dual: Array, target: Array, places: Array, values: Array, kinds: Array, limits: Array,
    held: Array, first: bool, diagonal: float, moves: Array, sums: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """Jacobi's `moves`, and the slope along them. The `first` step says which targets are `held`.

    At a pixel of data, `limits` has the precision that ties the target to its value.
    """
    for block in range(start, stop):
        slope = 0.0
        for k in range(block * BLOCK, min(block * BLOCK + BLOCK, len(places))):
            excess, tie = target[places[k]] - values[k], limits[k] * (kinds[k] == DATA)
            gradient = dual[places[k]] + tie * excess
            if first and kinds[k] == OUTLIER:
                held[k] = excess == 0 and abs(gradient) < limits[k] * diagonal
            elif first:
                held[k] = excess == 0 and kinds[k] * gradient > 0 and kinds[k] < MISSING
            moves[k] = 0 if held[k] else gradient / (diagonal + tie)
            slope += gradient * moves[k]
        sums[block] = slope


@kernel
def conjugate(
    direction: Array, places: Array, kinds: Array, limits: Array, moves: Array, share: float,
    sums: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """direction = moves + share·direction, and the curvature that the precisions add along it."""
    for block in range(start, stop):
        curvature = 0.0
        for k in range(block * BLOCK, min(block * BLOCK + BLOCK, len(places))):
            direction[places[k]] = move = moves[k] + share * direction[places[k]]
            curvature += limits[k] * (kinds[k] == DATA) * move * move
        sums[block] = curvature


@helper
def _extremes(
    array: Array, kinds: Array, i: int, j: int, x: int, reach: Array
) -> tuple[float, float]:
    """The least and the greatest value of the frame within `reach` of a voxel."""
    low = high = array[i, j, x]
    for p in range(max(i - reach[0], 0), min(i + reach[0] + 1, kinds.shape[0])):
        for q in range(max(j - reach[1], 0), min(j + reach[1] + 1, kinds.shape[1])):
            for r in range(max(x - reach[2], 0), min(x + reach[2] + 1, kinds.shape[2])):
                low, high = min(low, array[p, q, r]), max(high, array[p, q, r])
    return low, high


@kernel
def mark_outliers(
    dual: Array, target: Array, precision: Array, limit: float, reaches: Array, shares: Array,
    suspicious: float, kinds: Array, suspects: Array, counts: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """Mark the pixels of these rows of the frame where the dual is too large, and count them.

    It may be `limit` over the root of the pixel's `precision`, which is one row if it is even. It
    may also be `shares[k]` times the target's range within `reaches[k]`. An outlier swells its
    neighbours' duals too, so only those near the largest are marked.
    """
    wide_vectors()
    squared = np.float32(limit * limit)
    for row in range(start, stop):
        i, j = divmod(row, kinds.shape[1])
        weights = precision[i % precision.shape[0], j % precision.shape[1]]
        line, large, counts[row] = dual[i, j], 0, 0
        for x in range(kinds.shape[2]):
            large += line[x] * line[x] * weights[x] > squared
        for x in range(kinds.shape[2] if large else 0):
            kind, size = kinds[i, j, x], abs(line[x])
            excess = size - limit / np.sqrt(weights[x])
            if excess <= 0 or kind >= MISSING or kind * line[x] < 0:
                continue
            low, high = _extremes(dual, kinds, i, j, x, reaches[0])
            if size < 0.8 * max(high, -low):
                continue
            allowed = 0.0
            for k in range(len(shares)):
                if excess > suspicious * allowed:
                    low, high = _extremes(target, kinds, i, j, x, reaches[k])
                    allowed += shares[k] * (high - low)
            if excess > allowed:
                kinds[i, j, x], counts[row] = OUTLIER, counts[row] + 1
            elif excess > suspicious * allowed:
                suspects[i, j, x] = True
