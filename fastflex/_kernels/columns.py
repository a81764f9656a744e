"""Products with chosen columns of a matrix, and a whole sweep of block steps.

Column j is `data[starts[j]:stops[j]]`. For a sparse matrix `rows` says which row each entry is in;
for a dense one it is empty. Vectors with an entry per row are float64, whatever the matrix is.
"""

import math

import numpy as np

from fastflex._kernels.runtime import exact_helper, helper, kernel
from fastflex._kernels.step import BLOCK, START, STOP, plain_step
from fastflex._support.checks import Array


@helper
def _dot(data: Array, rows: Array, start: int, stop: int, u: Array) -> float:
    column, places, total = data[start:stop], rows[start:stop], 0.0
    if rows.size:
        for i in range(column.size):
            total += column[i] * u[places[i]]
    else:
        for i in range(column.size):
            total += column[i] * u[i]
    return total


@helper
def _add(data: Array, rows: Array, start: int, stop: int, factor: float, out: Array) -> None:
    column, places = data[start:stop], rows[start:stop]
    if rows.size:
        for i in range(column.size):
            out[places[i]] += factor * column[i]
    else:
        for i in range(column.size):
            out[i] += factor * column[i]


@helper
def _four(
    data: Array, starts: Array, stops: Array, a: int, b: int, c: int, d: int
) -> tuple[Array, Array, Array, Array]:
    """Dense columns go four at a time, which keeps more loads from memory in flight."""
    p, q = data[starts[a] : stops[a]], data[starts[b] : stops[b]]
    return p, q, data[starts[c] : stops[c]], data[starts[d] : stops[d]]


@kernel
def correlate(
    data: Array, rows: Array, starts: Array, stops: Array, chosen: Array, u: Array, out: Array
) -> None:
    """out[j] ← ⟨column j, u⟩, for j in `chosen`.

    A sum may round otherwise at another place in its group of four, so cut `chosen` between groups.
    """
    if rows.size:
        for j in chosen:
            out[j] = _dot(data, rows, starts[j], stops[j], u)
        return
    last = chosen.size - 1  # It is repeated to fill the last group.
    for k in range(0, chosen.size, 4):
        a, b = chosen[k], chosen[min(k + 1, last)]
        c, d = chosen[min(k + 2, last)], chosen[min(k + 3, last)]
        p, q, r, s = _four(data, starts, stops, a, b, c, d)
        sum_p = sum_q = sum_r = sum_s = 0.0
        for i in range(p.size):
            sum_p, sum_q = sum_p + p[i] * u[i], sum_q + q[i] * u[i]
            sum_r, sum_s = sum_r + r[i] * u[i], sum_s + s[i] * u[i]
        out[d], out[c], out[b], out[a] = sum_s, sum_r, sum_q, sum_p


@exact_helper
def _add_four(
    p: Array, q: Array, r: Array, s: Array, factors: tuple[float, ...], out: Array
) -> None:
    """Summed as written, so that a row rounds alike wherever the rows are cut among threads."""
    xp, xq, xr, xs = factors
    for i in range(p.size):
        out[i] += (xp * p[i] + xq * q[i]) + (xr * r[i] + xs * s[i])


@kernel
def combine(
    data: Array, rows: Array, starts: Array, stops: Array, chosen: Array, x: Array, out: Array
) -> None:
    """out += Σ x[j]·column j, for j in `chosen`."""
    grouped = 0 if rows.size else chosen.size - chosen.size % 4
    for k in range(0, grouped, 4):
        a, b, c, d = chosen[k], chosen[k + 1], chosen[k + 2], chosen[k + 3]
        p, q, r, s = _four(data, starts, stops, a, b, c, d)
        xp, xq, xr, xs = np.float64(x[a]), np.float64(x[b]), np.float64(x[c]), np.float64(x[d])
        _add_four(p, q, r, s, (xp, xq, xr, xs), out)
    for j in chosen[grouped:]:
        _add(data, rows, starts[j], stops[j], np.float64(x[j]), out)


@kernel
def grams(
    data: Array, rows: Array, starts: Array, stops: Array, firsts: Array, height: int, out: Array
) -> None:
    """out[k] ← the lower triangle of the Gram matrix of the columns from firsts[k] on."""
    spread = np.zeros(height)
    for k in range(firsts.size):
        for a in range(out.shape[1]):
            j = firsts[k] + a
            _add(data, rows, starts[j], stops[j], 1.0, spread)
            for b in range(a + 1):
                out[k, a, b] = _dot(data, rows, starts[j - a + b], stops[j - a + b], spread)
            _add(data, rows, starts[j], stops[j], -1.0, spread)


@kernel
def sweep(
    data: Array, rows: Array, starts: Array, stops: Array, labels: Array, margin: Array,
    x: Array, gradient: Array, delta: Array, segments: Array, params: Array, taus: Array,
    values: Array, order: Array,
) -> None:  # fmt: skip
    """Step the segments in `order` one after another, keeping `margin` up to date.

    The loss is logistic, or least squares if there are no `labels`.
    """
    u = np.empty_like(margin) if labels.size else margin  # The loss's derivative.
    for i in range(labels.size):
        u[i] = _logistic_slope(labels[i], margin[i])
    for s in order:
        for j in range(segments[s, START], segments[s, STOP]):
            gradient[j] = _dot(data, rows, starts[j], stops[j], u)
        tau = taus[segments[s, BLOCK]]
        values[s], _, move, _ = plain_step(x, gradient, x[:0], delta, segments, s, params, tau, 0.0)
        if move == 0:
            continue
        for j in range(segments[s, START], segments[s, STOP]):
            if delta[j] != 0:
                _add(data, rows, starts[j], stops[j], np.float64(delta[j]), margin)
                for i in rows[starts[j] : stops[j] if labels.size else 0]:
                    u[i] = _logistic_slope(labels[i], margin[i])
        for i in range(0 if rows.size else labels.size):
            u[i] = _logistic_slope(labels[i], margin[i])


@exact_helper
def _logistic_slope(label: float, margin: float) -> float:
    return -label / (1 + math.exp(label * margin))
