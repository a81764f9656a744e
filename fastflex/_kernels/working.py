"""Choosing a working set of a matrix's columns, and coordinate descent on it.

A unit is what moves at once: one coordinate of a separable penalty, or a whole group. The units of
a working set are the rows of a table of `segments`, as in `step`.
"""

import math

import numpy as np

from fastflex._kernels import prox
from fastflex._kernels.columns import column_dot
from fastflex._kernels.runtime import exact_helper, helper, kernel, wide_vectors
from fastflex._kernels.step import (
    KIND,
    START,
    STOP,
    _group_norm,
    _group_residual,
    _parameters,
    _plain_value,
)
from fastflex._support.checks import Array


@kernel
def survey(
    x: Array, gradient: Array, taus: Array, segments: Array, params: Array, urges: Array
) -> tuple[float, float, float]:
    """Rank the units by their need of a step. Each has its urge at its first column.

    A unit that is off its penalty's kink, such as zero, has an infinite urge. At a kink the urge is
    ‖Δ‖²/τ for the plain step Δ; if there is no such step it is negative, and nearer to zero the
    nearer the unit is to moving. Return the squared norm of a subgradient, the greatest ‖Δ‖²/τ of
    any unit, and the first column of that unit.
    """
    squares, best, leader = 0.0, 0.0, 0
    for s in range(len(segments)):
        start, stop, kind = segments[s, START], segments[s, STOP], segments[s, KIND]
        if kind == prox.GROUP:
            continue
        for j in range(start, stop):
            a, b = _parameters(segments, s, params, j - start)
            entry, slope, tau = x[j], gradient[j], taus[j]
            if kind == prox.L1 and entry == 0 and abs(slope) <= a:
                urges[j] = -a / (abs(slope) + 1e-300)
                continue
            move = prox.prox(kind, entry - tau * slope, tau, a, b) - entry
            size, resting = move * move / tau, entry == 0 and kind != prox.ZERO
            if kind == prox.BOX:
                resting = entry in (a, b)
            if size > best:
                best, leader = size, j
            if resting and move == 0:
                urges[j] = -abs(slope) if kind == prox.BOX else -a / (abs(slope) + 1e-300)
            else:
                urges[j] = size if resting else math.inf
                squares += prox.residual(kind, entry, slope, tau, a, b) ** 2
    return squares, best, leader


@kernel
def survey_groups(
    x: Array, gradient: Array, taus: Array, segments: Array, params: Array, urges: Array
) -> tuple[float, float, float]:
    """`survey`, for the groups that it leaves out."""
    squares, best, leader, v = 0.0, 0.0, 0, np.empty(x.size)
    for s in range(len(segments)):
        start, stop, tau = segments[s, START], segments[s, STOP], taus[segments[s, START]]
        if segments[s, KIND] != prox.GROUP:
            continue
        squares += _group_residual(x, gradient, segments, s, params)
        for j in range(start, stop):
            v[j] = x[j] - tau * gradient[j]
        _shrink_group(v, segments, s, params, tau)
        size, weights, slopes, resting = 0.0, 0.0, 1e-300, True
        for j in range(start, stop):
            size, resting = size + (v[j] - x[j]) ** 2 / tau, resting and x[j] == 0
            weights += _parameters(segments, s, params, j - start)[0] ** 2 / (stop - start)
            slopes, urges[j] = slopes + gradient[j] ** 2, -math.inf
        urges[start] = math.inf if not resting else size if size else -math.sqrt(weights / slopes)
        if size > best:
            best, leader = size, start
    return squares, best, leader


@helper
def _shrink_group(v: Array, segments: Array, s: int, params: Array, tau: float) -> None:
    norm = _group_norm(v, segments, s, params, tau)
    for j in range(segments[s, START], segments[s, STOP]):
        a = _parameters(segments, s, params, j - segments[s, START])[0]
        v[j] *= norm / (norm + tau * a * a) if a > 0 else 1.0


@helper
def _pull(model: tuple[Array, ...], j: int, state: Array) -> float:
    """How much the gradient at coordinate j has changed. `QuadraticModel` explains `state`."""
    data, rows, starts, stops, _, means, flat, gram = model
    if flat[j]:
        return 0.0
    if gram.size:
        return state[j]
    return column_dot(data, rows, starts[j], stops[j], state) - means[j] * state[-1]


@helper
def _push(model: tuple[Array, ...], j: int, move: float, state: Array) -> None:
    """Bring `state` up to date with a move of coordinate j."""
    wide_vectors()
    data, rows, starts, stops, weights, means, _, gram = model
    column, places = data[starts[j] : stops[j]], rows[starts[j] : stops[j]]
    if gram.size:
        row = gram[j]
        for i in range(row.size):
            state[i] += move * row[i]
    elif rows.size:
        total = 0.0
        for i in range(column.size):
            entry = move * column[i] * weights[places[i]]
            state[places[i]] += entry
            total += entry
        state[-1] += total
    else:
        mean = means[j]
        for i in range(column.size):
            state[i] += move * weights[i] * (column[i] - mean)


@kernel
def sweep(
    model: tuple[Array, ...], slopes: Array, taus: Array, segments: Array, params: Array,
    order: Array, z: Array, state: Array, v: Array, moved: Array,
) -> tuple[float, int]:  # fmt: skip
    """Step the units in `order` one after another, on a quadratic with the gradient `slopes`.

    Return Σ‖Δ‖²/τ, and how many units moved; `moved` lists them. `v` is scratch.
    """
    wide_vectors()
    size, count = 0.0, 0
    for s in order:
        start, stop, tau = segments[s, START], segments[s, STOP], taus[s]
        for j in range(start, stop):
            v[j] = z[j] - tau * (slopes[j] + _pull(model, j, state))
        if segments[s, KIND] == prox.GROUP:
            _shrink_group(v, segments, s, params, tau)
        else:
            a, b = _parameters(segments, s, params, 0)
            v[start] = prox.prox(segments[s, KIND], v[start], tau, a, b)
        squares = 0.0
        for j in range(start, stop):
            move = v[j] - z[j]
            if move != 0:
                _push(model, j, move, state)
                z[j], squares = v[j], squares + move * move
        if squares:
            size, moved[count], count = size + squares / tau, s, count + 1
    return size, count


@exact_helper
def _derivatives(kind: int, x: float, a: float, b: float) -> tuple[float, float]:
    """A separable penalty's first two derivatives, away from its kinks."""
    if kind in (prox.ZERO, prox.BOX) or x == 0:
        return 0.0, b if kind == prox.ELASTIC else 0.0
    bend = b if kind == prox.ELASTIC else -prox.concavity(kind, x, a, b)
    return prox.residual(kind, x, 0.0, 1.0, a, b), bend


@kernel
def penalty_change(old: Array, new: Array, segments: Array, params: Array) -> float:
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
                total += move * _derivatives(kind, old[start] + move / 2, a, b)[0]
            else:
                total += prox.value(kind, new[start], a, b) - prox.value(kind, old[start], a, b)
    return total


@kernel
def linearise(z: Array, segments: Array, params: Array, out: Array) -> None:
    """For each coordinate of a separable penalty, fill a column of `out`.

    It gets the penalty's first two derivatives, and the ends of the interval about `z` in which
    the penalty has no kink.
    """
    for s in range(len(segments)):
        j, kind = segments[s, START], segments[s, KIND]
        a, b = _parameters(segments, s, params, 0)
        if kind != prox.GROUP:
            out[0, j], out[1, j] = _derivatives(kind, z[j], a, b)
            out[2, j] = a if kind == prox.BOX else 0.0 if a and z[j] >= 0 else -math.inf
            out[3, j] = b if kind == prox.BOX else 0.0 if a and z[j] <= 0 else math.inf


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
