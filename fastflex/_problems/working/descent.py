"""Minimising a model: sweeps, with extrapolation and Newton steps between them.

A Gram matrix or a Newton step is bought once the sweeps have cost as much, so neither can more
than double the time. Work is counted and never timed, so runs repeat.
"""

import numpy as np

from fastflex._problems.working.model import QuadraticModel
from fastflex._problems.working.newton import Face, factor_work, newton_step
from fastflex._support.checks import Array

# Sweeps between extrapolations, and the most such bursts in one round.
_BURST, _BURSTS = 6, 100
# The time of the Python around one sweep, in multiply-adds.
_SWEEP_WORK = 500_000
# The steps of a sweep must shrink, in squared size, to the first of these shares. They go on to the
# second for as long as that costs less than beginning another round.
_LOOSE, _TIGHT = 1e-2, 1e-12


def descend(model: QuadraticModel, leader: int, round_work: float, expected: int) -> int:
    """Lower the model, beginning with the unit `leader`. Return the count of sweeps.

    `round_work` is the cost of starting afresh with another set, and `expected` a guess at the
    count of sweeps.
    """
    everything, count = np.arange(len(model.taus)), len(model.taus)
    saving = model.sweep_work(count, count // 2, False) - model.sweep_work(count, count // 2, True)
    price = model.grams.work(model.members.columns)
    order, first, spent, rent, sweeps = np.append(leader, everything), 0.0, 0.0, 0.0, 0
    for _ in range(_BURSTS):
        if not model.gram.size and price <= saving * max(expected, sweeps + _BURST):
            model.go_through_gram()
        points, states = np.empty((_BURST, len(model.z))), np.empty((_BURST, len(model.state)))
        for k in range(_BURST):
            size, moved = model.sweep(order)
            work = model.sweep_work(len(order), len(moved), model.gram.size > 0) + _SWEEP_WORK
            spent, rent, sweeps, first = spent + work, rent + work, sweeps + 1, first or size
            if size <= first * (_LOOSE if spent > round_work else _TIGHT):
                if k == 0 or spent > round_work:
                    return sweeps
                break
            # After one sweep over all, a burst keeps to the units that moved in it.
            order = moved if k == 0 else order
            points[k], states[k] = model.z, model.state
        else:
            _extrapolate(model, points, states)
        order = everything
        if factor_work(len(moved)) <= rent and (work := (face := Face(model)).work()) <= rent:
            newton_step(face)
            spent, rent = spent + work, 0.0
    return sweeps


def _extrapolate(model: QuadraticModel, points: Array, states: Array) -> None:
    """Anderson's method: offer the affine combination of the points whose moves cancel best."""
    moves = points[1:] - points[:-1]
    products = np.einsum("ik,jk", moves, moves)
    if not 0 < (scale := products.trace()) < np.inf:
        return
    shares = np.linalg.solve(products / scale + 1e-14 * np.eye(len(moves)), np.ones(len(moves)))
    shares = shares[:-1] / shares.sum()
    z = model.z + np.einsum("i,ik", shares, points[1:-1] - model.z)
    model.offer(z, np.einsum("i,ik", shares, states[1:-1] - model.state))
