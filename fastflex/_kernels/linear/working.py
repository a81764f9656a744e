"""Coordinate descent on a quadratic model of a loss, over a working set of a matrix's columns.

The set's units, as in `survey`, are the rows of a table of `segments`. `QuadraticModel` explains
the other arguments.
"""

import math

from fastflex._kernels.linear.columns import column_dot
from fastflex._kernels.linear.survey import derivatives, shrink_group
from fastflex._kernels.runtime import helper, kernel, wide_vectors
from fastflex._kernels.solver import prox
from fastflex._kernels.solver.step import KIND, START, STOP, _parameters, _plain_value
from fastflex._support.checks import Array


@helper
def _pull(model: tuple[Array, ...], j: int, state: Array) -> float:
    """How much the gradient at coordinate j has changed."""
    data, rows, starts, stops, _, means, _, flat, gram = model
    if flat[j]:
        return 0.0
    if gram.size:
        return state[j]
    return column_dot(data, rows, starts[j], stops[j], state) - means[j] * state[-1]


@helper
def _push(model: tuple[Array, ...], j: int, move: float, state: Array) -> None:
    """Bring `state` up to date with a move of coordinate j."""
    wide_vectors()
    data, rows, starts, stops, weights, means, sums, _, gram = model
    column, places = data[starts[j] : stops[j]], rows[starts[j] : stops[j]]
    if gram.size:
        row = gram[j]
        for i in range(row.size):
            state[i] += move * row[i]
    elif rows.size:
        for i in range(column.size):
            state[places[i]] += move * column[i] * weights[places[i]]
        state[-1] += move * sums[j]
    else:
        mean = means[j]
        for i in range(column.size):
            state[i] += move * weights[i] * (column[i] - mean)


@kernel
def burst(
    model: tuple[Array, ...], slopes: Array, taus: Array, segments: Array, params: Array,
    order: Array, z: Array, state: Array, points: Array, states: Array, goal: float, share: float,
) -> tuple[int, float, float, int]:  # fmt: skip
    """Step the units in `order` one after another, and then sweep those that moved again.

    Each sweep leaves `z` and `state` in a row of `points` and `states`. It is the last if its
    Σ‖Δ‖²/τ is down to `goal`, or to this `share` of the first's. Return the count of sweeps, that
    sum for the first and the last, and how many units moved in the first. `order` is overwritten.
    """
    wide_vectors()
    count, first, size = order.size, 0.0, 0.0
    for sweep in range(len(points)):
        v, size, moved = points[sweep], 0.0, 0
        for k in range(count):
            s = order[k]
            start, stop, tau = segments[s, START], segments[s, STOP], taus[s]
            for j in range(start, stop):
                v[j] = z[j] - tau * (slopes[j] + _pull(model, j, state))
            if segments[s, KIND] == prox.GROUP:
                shrink_group(v, segments, s, params, tau)
            else:
                a, b = _parameters(segments, s, params, 0)
                v[start] = prox.prox(segments[s, KIND], v[start], tau, a, b)
            squares = 0.0
            for j in range(start, stop):
                move = v[j] - z[j]
                if move != 0:
                    _push(model, j, move, state)
                    z[j], squares = v[j], squares + move * move
            size += squares / tau
            if sweep == 0 and squares != 0:
                order[moved], moved = s, moved + 1
        if sweep == 0:
            count, first = moved, size
        if not size > max(goal, share * first):
            return sweep + 1, first, size, count
        for j in range(z.size):
            v[j] = z[j]
        for i in range(state.size):
            states[sweep, i] = state[i]
    return len(points), first, size, count


@kernel
def extrapolate(points: Array, states: Array, products: Array) -> None:
    """Anderson's method: find the affine combination of the points whose moves cancel best.

    The first row of `points` becomes that point, and that of `states` its change from the last
    state. `products` is scratch, with a row for each move and one more column.
    """
    count = len(products)
    for a in range(count):
        for b in range(a + 1):
            total = 0.0
            for j in range(points.shape[1]):
                total += (points[a + 1, j] - points[a, j]) * (points[b + 1, j] - points[b, j])
            products[a, b] = products[b, a] = total
        products[a, a], products[a, count] = products[a, a] * (1 + 1e-13), 1.0
    for a in range(count):  # Gauss-Jordan elimination.
        for b in range(count):
            ratio = products[b, a] / products[a, a] if b != a else 0.0
            for c in range(count + 1):
                products[b, c] -= ratio * products[a, c]
    total = 0.0
    for a in range(count):
        total += products[a, count] / products[a, a]
    for rows, kept in ((points, 1.0), (states, 0.0)):
        out, last = rows[0], rows[count]
        for j in range(out.size):
            out[j] = kept * last[j]
        for a in range(count - 1):
            row, share = rows[a + 1], products[a, count] / products[a, a] / total
            for j in range(out.size):
                out[j] += share * (row[j] - last[j])


@helper
def _penalty_change(old: Array, new: Array, segments: Array, params: Array) -> float:
    """The penalty at `new` less that at `old`, accurate however near they are."""
    total = 0.0
    for s in range(len(segments)):
        start, kind = segments[s, START], segments[s, KIND]
        if kind == prox.GROUP:
            norms = _plain_value(old, segments, s, params) + _plain_value(new, segments, s, params)
            for j in range(start, segments[s, STOP] if norms else start):
                a = _parameters(segments, s, params, j - start)[0]
                total += a * a * (new[j] - old[j]) * (new[j] + old[j]) / norms
        elif new[start] != old[start]:
            move = new[start] - old[start]
            a, b = _parameters(segments, s, params, 0)
            if abs(move) < 1e-5 * abs(old[start]) and kind != prox.BOX:
                total += move * derivatives(kind, old[start] + move / 2, a, b)[0]
            else:
                total += prox.value(kind, new[start], a, b) - prox.value(kind, old[start], a, b)
    return total


@kernel
def offer(
    slopes: Array, weights: Array, segments: Array, params: Array, z: Array, state: Array,
    new: Array, change: Array,
) -> bool:  # fmt: skip
    """Move `z` to `new`, and add `change` to `state`, if that lowers the model. Say if it did.

    `weights` is empty if the model goes through its Gram matrix.
    """
    rise, total = _penalty_change(z, new, segments, params), 0.0
    for j in range(z.size):
        curved = 0.0 if weights.size else state[j] + change[j] / 2
        rise += (new[j] - z[j]) * (slopes[j] + curved)
    for i in range(weights.size):
        rise, total = rise + change[i] / weights[i] * (state[i] + change[i] / 2), total + weights[i]
    if weights.size:
        rise -= change[-1] * (state[-1] + change[-1] / 2) / total
    if not -math.inf < rise < 0:
        return False
    for j in range(z.size):
        z[j] = new[j]
    for i in range(state.size):
        state[i] += change[i]
    return True


@kernel
def weighted_moments(
    data: Array, rows: Array, starts: Array, stops: Array, weights: Array, centred: bool, out: Array
) -> None:
    """out[:, j] ← column j's weighted mean, or 0 if not `centred`, and its squares about that."""
    total = 0.0
    for weight in weights:
        total += weight
    for j in range(starts.size):
        column, places = data[starts[j] : stops[j]], rows[starts[j] : stops[j]]
        mean = column_dot(data, rows, starts[j], stops[j], weights) / total if centred else 0.0
        squares = listed = 0.0
        if rows.size:
            for i in range(column.size):
                squares += weights[places[i]] * (column[i] - mean) ** 2
                listed += weights[places[i]]
            squares += max(total - listed, 0.0) * mean * mean
        else:
            for i in range(column.size):
                squares += weights[i] * (column[i] - mean) ** 2
        out[0, j], out[1, j] = mean, squares
