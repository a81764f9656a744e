"""The elastic net on a working set of columns, from one weight to the next.

It is ½xᵀHx - cᵀx + l1·‖x‖₁ + ½·l2·‖x‖², for H = Aᵀ·diag(weights)·A - mmᵀ. `model` holds the columns
of A, as in `columns`, then the weights, m, and the Gram matrix H. That may be empty, and so may the
weights of a dense A.

`state` is affine in x, and gives the descent c - Hx. With a Gram matrix it is that itself. Without,
it is the weighted residual of the uncentred columns, followed by ⟨m, x⟩.

`upper` is the Cholesky factor U of H + l2 on the members that `face` lists, up to its first -1.
"""

import math

import numpy as np

from fastflex._kernels.linear.columns import column_dot
from fastflex._kernels.linear.working import extrapolate
from fastflex._kernels.runtime import helper, kernel, wide_vectors
from fastflex._support.checks import Array

# Sweeps between extrapolations.
_BURST = 6
# This share of the diagonal is added to it. Where columns are dependent, a Newton step then runs
# far along their null space, until a coordinate reaches zero.
_RIDGE = 1e-10
# A move that changes the fit by less than this share of the data is rounding.
_ROUNDING = 1e-15


@helper
def _descent(model: tuple[Array, ...], j: int, state: Array) -> float:
    data, rows, starts, stops, _, means, gram = model
    if gram.size:
        return state[j]
    return column_dot(data, rows, starts[j], stops[j], state) + means[j] * state[-1]


@helper
def _move(model: tuple[Array, ...], j: int, move: float, state: Array) -> None:
    """Bring `state` up to date with a move of coordinate j."""
    wide_vectors()
    data, rows, starts, stops, weights, means, gram = model
    if gram.size:
        row = gram[j]
        for i in range(state.size):
            state[i] -= move * row[i]
        return
    column, places = data[starts[j] : stops[j]], rows[starts[j] : stops[j]]
    for i in range(places.size):
        state[places[i]] -= move * column[i] * weights[places[i]]
    for i in range(0 if rows.size else column.size):
        state[i] -= move * column[i] * (weights[i] if weights.size else 1.0)
    state[-1] += move * means[j]


@helper
def _drop(upper: Array, face: Array, count: int, place: int, row: Array) -> None:
    """Take a member out of the factor, by rotating its row into those below."""
    wide_vectors()
    for i in range(place + 1):
        line = upper[i, place:count]
        for j in range(line.size - 1):
            row[j] = line[j + 1]
        for j in range(line.size - 1):
            line[j] = row[j]
    for i in range(place + 1, count):
        below, above, rest = upper[i, i:count], upper[i - 1, i - 1 :], row[i - place - 1 :]
        norm = math.sqrt(below[0] ** 2 + rest[0] ** 2)
        cosine, sine, face[i - 1] = below[0] / norm, rest[0] / norm, face[i]
        for j in range(below.size):
            above[j], rest[j] = (
                cosine * below[j] + sine * rest[j],
                cosine * rest[j] - sine * below[j],
            )
    face[count - 1] = -1


@helper
def _forward(upper: Array, v: Array) -> float:
    """v ← U⁻ᵀv. Return its squared norm."""
    wide_vectors()
    squares = 0.0
    for i in range(v.size):
        v[i] = entry = v[i] / upper[i, i]
        row, rest, squares = upper[i, i + 1 :], v[i + 1 :], squares + entry * entry
        for j in range(rest.size):
            rest[j] -= entry * row[j]
    return squares


@kernel
def newton(
    gram: Array, upper: Array, face: Array, l1: float, l2: float, x: Array, descent: Array
) -> None:
    """Move towards the minimiser on the support of x. A coordinate that meets zero stays there."""
    wide_vectors()
    start, direction, residual, count = x.copy(), np.empty(x.size), x.copy(), 0
    while count < x.size and face[count] >= 0:
        residual[face[count]], count = 0, count + 1
    for j in range(x.size):
        if residual[j] != 0:  # It has joined the support.
            for i in range(count):
                direction[i] = gram[j, face[i]]
            pivot = (1 + _RIDGE) * gram[j, j] + l2 - _forward(upper, direction[:count])
            if pivot > _RIDGE / 2 * gram[j, j]:  # Less is rounding. The sweeps then see to it.
                for i in range(count):
                    upper[i, count] = direction[i]
                upper[count, count], face[count], count = math.sqrt(pivot), j, count + 1
        residual[j] = descent[j] - l2 * x[j] - math.copysign(l1, x[j])
    for _ in range(count):
        for i in range(count - 1, -1, -1):
            if x[face[i]] == 0:
                _drop(upper, face, count, i, direction)
                count -= 1
        for i in range(count):
            direction[i] = residual[face[i]]
        _forward(upper, direction[:count])
        reach, first = 1.0, -1
        for i in range(count - 1, -1, -1):
            row, known, total = upper[i, i + 1 :], direction[i + 1 : count], direction[i]
            for j in range(known.size):
                total -= row[j] * known[j]
            direction[i] = total / upper[i, i]
            if -direction[i] / x[face[i]] * reach > 1:
                reach, first = -x[face[i]] / direction[i], i
        for i in range(count):
            j = face[i]
            new = x[j] + reach * direction[i]
            x[j], residual[j] = (
                new if i != first and new * x[j] > 0 else 0,
                (1 - reach) * residual[j],
            )
        if first < 0:
            break
    for j in range(x.size):
        row, move = gram[j], x[j] - start[j]
        for i in range(x.size if move else 0):
            descent[i] -= move * row[i]


@helper
def _newton_work(face: Array, x: Array, support: int) -> float:
    """The entries that `newton` reads to bring its factor up to date, roughly."""
    listed = kept = 0
    while listed < x.size and face[listed] >= 0:
        listed, kept = listed + 1, kept + (x[face[listed]] != 0)
    return (float(support) ** 3 - float(kept) ** 3) / 6 + (listed - kept + 1.0) * listed**2 / 2


@kernel
def gap(
    descents: Array, slopes: Array, squares: float, l1: float, l2: float, lowest: float, x: Array
) -> float:
    """The duality gap at the residual, scaled to be feasible. With no penalty, ‖gradient‖²."""
    largest = norm = inner = excess = 0.0
    for j in range(x.size):
        descent = descents[j] - l2 * x[j]
        size = abs(descent) if lowest or (x[j] and not l1) else max(descent, 0.0)
        largest, excess = max(largest, size), excess + size * size
        norm, inner, squares = norm + abs(x[j]), inner + descent * x[j], squares - slopes[j] * x[j]
    if not l1:
        return excess / (2 * l2) if l2 else excess
    scale = min(l1 / largest, 1.0)
    return max(0.5 * (1 - scale) ** 2 * (squares - inner) + l1 * norm - scale * inner, 0.0)


@kernel
def follow(
    model: tuple[Array, ...], upper: Array, face: Array, slopes: Array, diagonal: Array,
    squares: float, l1s: Array, l2s: Array, lowest: float, tol: float, goal: float, most: int,
    plain: int, credit: float, x: Array, state: Array, solutions: Array, outcomes: Array,
) -> None:  # fmt: skip
    """Solve at each pair of weights in turn, by coordinate descent with Anderson and Newton steps.

    `slopes` is c, `squares` is twice the loss at zero, and `lowest` bounds x: it is 0 or -inf. A
    solve ends after `most` sweeps, or when a sweep moves no entry by `tol` times the largest and
    the gap is below `goal`. It leaves the gap, and its count of other sweeps, in `outcomes`.

    The first `plain` sweeps have nothing between them. After those, a Newton step is taken once it
    costs no more than `credit` times the sweeps since the last.
    """
    wide_vectors()
    gram, products = model[-1], np.empty((_BURST - 1, _BURST))
    points, states = np.empty((_BURST, x.size)), np.empty((_BURST, state.size))
    for k in range(l1s.size):
        l1, l2, rent, stored, sweeps = l1s[k], l2s[k], 0.0, 0, 0
        for i in range(face.size if k and l2 != l2s[k - 1] else 0):
            face[i] = -1
        while sweeps < most:
            support = 0
            for j in range(x.size if gram.size else 0):
                support += x[j] != 0
            rent += support * x.size
            if support and sweeps >= plain and _newton_work(face, x, support) <= credit * rent:
                newton(gram, upper, face, l1, l2, x, state)
                rent, stored = 0.0, 0
            moved = largest = 0.0
            for j in range(x.size):
                pull = diagonal[j] * x[j] + _descent(model, j, state)
                new = max(pull - min(max(pull, -l1), l1), lowest) / (diagonal[j] + l2)
                move = (new if diagonal[j] else 0.0) - x[j]
                if move and (move == -x[j] or move * move * diagonal[j] > _ROUNDING**2 * squares):
                    _move(model, j, move, state)
                    x[j], moved = x[j] + move, max(moved, abs(move))
                points[stored, j], largest = x[j], max(largest, abs(x[j]))
            last, sweeps = not moved > tol * largest, sweeps + 1
            if last or sweeps == most:
                for j in range(x.size):
                    solutions[k, j] = _descent(model, j, state)
                outcomes[0, k] = gap(solutions[k], slopes, squares, l1, l2, lowest, x)
                if last and not (moved and outcomes[0, k] > goal):
                    sweeps -= 1
                    break
            for i in range(state.size):
                states[stored, i] = state[i]
            stored = (stored + 1) % _BURST
            if not stored and plain <= sweeps < most:
                extrapolate(points, states, products)
                _offer(model, l1, l2, x, state, points[0], states[0], states[1])
        outcomes[1, k] = sweeps
        for j in range(x.size):
            solutions[k, j] = x[j]


@helper
def _offer(
    model: tuple[Array, ...], l1: float, l2: float, x: Array, state: Array,
    new: Array, change: Array, midway: Array,
) -> None:  # fmt: skip
    """Move x to `new`, which adds `change` to `state`, if that lowers the objective."""
    for j in range(x.size):
        if new[j] * x[j] <= 0 and new[j]:
            _move(model, j, -new[j], change)
            new[j] = 0
    for i in range(state.size):
        midway[i] = state[i] + change[i] / 2
    rise = 0.0
    for j in range(x.size):
        if x[j]:
            slope = math.copysign(l1, x[j]) + l2 * (x[j] + new[j]) / 2 - _descent(model, j, midway)
            rise += slope * (new[j] - x[j])
    if -math.inf < rise < 0:
        for j in range(x.size):
            x[j] = new[j]
        for i in range(state.size):
            state[i] += change[i]
