"""The parts of Douglas-Rachford splitting that act on coefficients, and on ρ."""

import numpy as np

from fastflex._kernels.runtime import helper, kernel, stack, wide_vectors
from fastflex._kernels.solver import prox, step
from fastflex._kernels.solver.step import CHUNK, KIND, START, STOP
from fastflex._support.checks import Array

# The columns of `sums`: the new penalty, the sum of the prox's slopes, and ‖Δ‖².
VALUE, FREEDOM, MOVE = range(3)


@helper
def _soft(x: Array, trial: Array, limit: float) -> tuple[float, float, float]:
    """The soft threshold. Returns Σ|x|, the count of non-zeros and ‖Δ‖²."""
    wide_vectors()
    total, free, move = 0.0, 0, 0.0
    for i in range(x.size):
        old, v = x[i], trial[i]
        size = x.dtype.type(0) if abs(v) <= limit else abs(v) - limit
        new = x.dtype.type(0) if abs(v) <= limit else np.copysign(size, v)
        x[i], trial[i], change = new, old, np.float64(new - old)
        total, free, move = total + size, free + (size != 0), move + change * change
    return total, float(free), move


@helper
def _logsum(
    x: Array, trial: Array, limit: float, tau: float, a: float, b: float
) -> tuple[float, float, float]:
    wide_vectors()
    old, delta = stack(x, CHUNK), stack(x, CHUNK)
    value, free, move = 0.0, 0, 0.0
    for lo in range(0, x.size, CHUNK):
        here, inputs, count = x[lo : lo + CHUNK], trial[lo : lo + CHUNK], 0
        for i in range(here.size):
            old[i] = here[i]
        step._chunk_logsum(here, delta, inputs, limit, tau * a, b)
        for i in range(here.size):
            count, move = count + (here[i] != 0), move + np.float64(delta[i]) ** 2
            inputs[i] = old[i]
        value += step._chunk_value(here, prox.LOGSUM, a, b) if count else 0.0
        free += count
    return value, float(free), move


@kernel
def shrink(
    x: Array, trial: Array, segments: Array, params: Array, taus: Array, chosen: Array, sums: Array,
    first: int, last: int,
) -> None:  # fmt: skip
    """x ← the prox of `trial` with the step `taus[0]`, and trial ← the old x."""
    tau = taus[0]
    for row in range(first, last):
        s = chosen[row]
        start, stop, kind = segments[s, START], segments[s, STOP], segments[s, KIND]
        threshold = step._vector_threshold(segments, s, params, tau)
        if threshold >= 0:
            a, b = step._parameters(segments, s, params, 0)
            here, inputs, limit = x[start:stop], trial[start:stop], x.dtype.type(threshold)
            if kind == prox.LOGSUM:
                value, free, move = _logsum(here, inputs, limit, tau, a, b)
            else:
                value, free, move = _soft(here, inputs, limit)
                value *= a
        else:
            free = move = 0.0
            norm = step._group_norm(trial, segments, s, params, tau) if kind == prox.GROUP else 0.0
            for i in range(start, stop):
                a, b = step._parameters(segments, s, params, i - start)
                v = np.float64(trial[i])
                if kind == prox.GROUP:
                    slope = norm / (norm + tau * a * a) if a > 0 else 1.0
                    new = v * slope
                else:
                    new = prox.prox(kind, v, tau, a, b)
                    held = new != v if kind == prox.BOX else new == 0
                    slope = 0.0 if held else 1 / (1 + tau * b) if kind == prox.ELASTIC else 1.0
                free, move = free + slope, move + (new - x[i]) ** 2
                trial[i], x[i] = x[i], new
            value = step._plain_value(x, segments, s, params)
        sums[row, VALUE], sums[row, FREEDOM], sums[row, MOVE] = value, free, move


@kernel
def division_means(powers: Array, peak: float, rhos: Array, means: Array) -> float:
    """For p = powers/peak and each ρ, the means of p/(p + ρ) and of p/(p + ρ)².

    Returns the harmonic mean of `powers`.
    """
    scale = 1 / peak
    for k in range(rhos.size):
        passed = gain = 0.0
        for i in range(powers.size):
            inverse = 1 / (powers[i] * scale + rhos[k])
            share = powers[i] * scale * inverse
            passed, gain = passed + share, gain + share * inverse
        means[0, k], means[1, k] = passed / powers.size, gain / powers.size
    total = 0.0
    for i in range(powers.size):
        total += 1 / np.float64(powers[i])
    return powers.size / total
