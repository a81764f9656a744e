"""The loops behind the estimates of `deblur`: a likelihood over patches, and local measures."""

import numpy as np

from fastflex._kernels.runtime import kernel, wide_vectors
from fastflex._support.checks import Array


@kernel
def patch_cost(power: Array, signal: Array, starts: Array, gains: Array, steps: int) -> float:
    """Whittle's cost of `power`, whose mean is 1 + exp(gain)·signal, with a gain for each patch.

    Patch k is `starts[k]:starts[k + 1]`. The gains have a standard normal prior, and are improved
    in place by so many steps of Fisher scoring.
    """
    wide_vectors()
    cost, one = 0.0, np.float32(1)
    for k in range(len(gains)):
        seen, expected = power[starts[k] : starts[k + 1]], signal[starts[k] : starts[k + 1]]
        for _ in range(steps):
            factor, score, information = np.float32(np.exp(gains[k])), np.float32(0), one
            for x in range(len(seen)):
                inverse = one / (one + factor * expected[x])
                score += (one - inverse) * (seen[x] * inverse - one)
                information += (one - inverse) * (one - inverse)
            gains[k] += min(max((score - gains[k]) / information, -1.0), 1.0)
        gain, product, misfit = np.exp(gains[k]), 1.0, 0.0
        for x in range(len(seen)):
            misfit += seen[x] / (1 + gain * expected[x])
        cost += misfit + gains[k] ** 2 / 2
        for x in range(len(seen)):
            product *= 1 + gain * expected[x]
            if product > 1e200:  # One logarithm serves many terms.
                cost, product = cost + np.log(product), 1.0
        cost += np.log(product)
    return cost


@kernel
def window_extremes(values: Array, places: Array, reach: Array, low: Array, high: Array) -> None:
    """The least and greatest value of a volume within `reach` of each flat index in `places`."""
    planes, rows, size = values.shape
    for n in range(len(places)):
        i, j, x = places[n] // (rows * size), places[n] // size % rows, places[n] % size
        least = most = values[i, j, x]
        for p in range(max(i - reach[0], 0), min(i + reach[0] + 1, planes)):
            for q in range(max(j - reach[1], 0), min(j + reach[1] + 1, rows)):
                for r in range(max(x - reach[2], 0), min(x + reach[2] + 1, size)):
                    least, most = min(least, values[p, q, r]), max(most, values[p, q, r])
        low[n], high[n] = least, most
