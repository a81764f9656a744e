"""Products with chosen columns of a matrix, and a whole sweep of block steps.

Column j is `data[starts[j]:stops[j]]`. For a sparse matrix `rows` says which row each entry is in;
for a dense one it is empty. Vectors with an entry per row are float64, whatever the matrix is.
"""

import math

import numpy as np

from fastflex._kernels.runtime import exact_helper, helper, kernel
from fastflex._kernels.solver.step import BLOCK, START, STOP, plain_step
from fastflex._support.checks import Array


@helper
def column_dot(data: Array, rows: Array, start: int, stop: int, u: Array) -> float:
    """⟨column, u⟩."""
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
            out[j] = column_dot(data, rows, starts[j], stops[j], u)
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
def moments(
    data: Array, starts: Array, stops: Array, height: int, out: Array, first: int, last: int
) -> None:
    """out[:, j] ← column j's squared norm, its mean, and its squared norm about that mean."""
    for j in range(first, last):
        column = data[starts[j] : stops[j]]
        # Sums about one of the entries do not cancel, however far from zero the column lies.
        origin = np.float64(column[0]) if column.size == height else 0.0
        total = squares = 0.0
        for i in range(column.size):
            entry = _difference(column[i], origin)
            total, squares = total + entry, squares + entry * entry
        mean, spread = origin + total / height, max(squares - total * total / height, 0.0)
        out[0, j], out[1, j], out[2, j] = spread + height * mean * mean, mean, spread


@exact_helper
def _difference(a: float, b: float) -> float:
    return a - b


@kernel
def pack(
    data: Array, rows: Array, starts: Array, stops: Array, new_data: Array, new_rows: Array
) -> None:
    """Copy sparse columns so that they lie one after another."""
    at = 0
    for j in range(starts.size):
        for k in range(starts[j], stops[j]):
            new_data[at], new_rows[at], at = data[k], rows[k], at + 1


@kernel
def grams(
    data: Array, rows: Array, starts: Array, stops: Array, firsts: Array, weights: Array, out: Array
) -> None:
    """out[k] ← the lower triangle of the weighted Gram matrix of the columns from firsts[k] on."""
    spread = np.zeros(weights.size)
    for k in range(firsts.size):
        for a in range(out.shape[1]):
            j = firsts[k] + a
            for entry in range(starts[j], stops[j]):
                i = np.int64(rows[entry]) if rows.size else entry - starts[j]
                spread[i] = weights[i] * data[entry]
            for b in range(a + 1):
                out[k, a, b] = column_dot(data, rows, starts[j - a + b], stops[j - a + b], spread)
            for i in rows[starts[j] : stops[j]]:
                spread[i] = 0


@kernel
def sweep(
    data: Array, rows: Array, starts: Array, stops: Array, labels: Array, weights: Array,
    means: Array, margin: Array, x: Array, gradient: Array, delta: Array, segments: Array,
    params: Array, taus: Array, values: Array, order: Array,
) -> None:  # fmt: skip
    """Step the segments in `order` one after another, keeping `margin` up to date.

    The loss is logistic, or least squares if there are no `labels`. Only that may lack `weights`.
    If the columns' `means` are given, there is an intercept, and `margin` is kept at the best one.
    """
    u = np.empty_like(margin) if weights.size else margin  # The loss's derivative.
    for i in range(weights.size):
        u[i] = _slope(labels, weights, margin, i)
    # Centring a residual at each step would cost more than a sparse column, so that is put off.
    offset, puts_off = 0.0, means.size > 0 and weights.size == 0
    for s in order:
        for j in range(segments[s, START], segments[s, STOP]):
            excess = offset * margin.size * means[j] if puts_off else 0.0
            gradient[j] = column_dot(data, rows, starts[j], stops[j], u) - excess
        tau = taus[segments[s, BLOCK]]
        values[s], _, move, _ = plain_step(x, gradient, x[:0], delta, segments, s, params, tau, 0.0)
        if move == 0:
            continue
        for j in range(segments[s, START], segments[s, STOP]):
            if delta[j] != 0:
                _add(data, rows, starts[j], stops[j], np.float64(delta[j]), margin)
                offset += delta[j] * means[j] if means.size else 0.0
                for i in rows[starts[j] : stops[j] if weights.size else 0]:
                    u[i] = _slope(labels, weights, margin, i)
        if means.size and (weights.size or not rows.size):
            if labels.size:
                shift = _logistic_shift(labels, weights, margin, -offset)
            else:
                shift = -_mean(margin, weights)
            for i in range(margin.size):
                margin[i] += shift
            offset = 0.0
        for i in range(0 if rows.size and not means.size else weights.size):
            u[i] = _slope(labels, weights, margin, i)
    for i in range(margin.size if offset else 0):
        margin[i] -= offset


@helper
def _mean(u: Array, weights: Array) -> float:
    total = count = 0.0
    for i in range(u.size):
        weight = weights[i] if weights.size else 1.0
        total, count = total + weight * u[i], count + weight
    return total / count


@exact_helper
def _logistic_slope(label: float, margin: float) -> float:
    return -label / (1 + math.exp(label * margin))


@exact_helper
def _slope(labels: Array, weights: Array, margin: Array, i: int) -> float:
    return weights[i] * (_logistic_slope(labels[i], margin[i]) if labels.size else margin[i])


@exact_helper
def _logistic_shift(labels: Array, weights: Array, margin: Array, shift: float) -> float:
    """Newton's method from `shift`, kept to a growing reach and then to a bracket of the root."""
    below, above, reach = -math.inf, math.inf, 2.0
    for _ in range(200):
        slope = bend = 0.0
        for i in range(labels.size):
            term = _logistic_slope(labels[i], margin[i] + shift)
            slope, bend = slope + weights[i] * term, bend + weights[i] * abs(term) * (1 - abs(term))
        if not abs(slope) > 0:
            break
        below, above = (below, shift) if slope > 0 else (shift, above)
        step = min(max(-slope / bend, -reach), reach)
        if abs(step) < 1e-8:  # What remains is of the order of its square.
            return shift + step
        shift = shift + step if below < shift + step < above else (below + above) / 2
        reach *= 2
    return shift


@kernel
def logistic_shift(labels: Array, weights: Array, margin: Array) -> float:
    """The number that, added to every margin, makes the logistic loss least."""
    return _logistic_shift(labels, weights, margin, -_mean(margin, weights))
