"""Minimising a model: bursts of sweeps, with Newton steps between them.

A Gram matrix or a Newton step is bought once sweeps have cost as much, so neither can much more
than double the time. Work is counted and never timed, so runs repeat.
"""

import numpy as np

from fastflex._problems.working.model import BURST, QuadraticModel
from fastflex._problems.working.newton import Face, factor_work, newton_step
from fastflex._solver.interface import Saved

# The most bursts on one model, and the time of the Python around each, in multiply-adds.
_BURSTS, _BURST_WORK = 100, 500_000
# Threads share a Gram matrix, and later rounds reuse it. So it is bought at once if it costs less
# than it would save in this many sweeps.
_HORIZON = 20
# The steps of a sweep must shrink, in squared size, to the first of these shares. They go on to the
# second while that has cost less than `_THRIFT` of a round, since it may save one.
_LOOSE, _TIGHT, _THRIFT = 1e-2, 1e-12, 1 / 3


class Descent(Saved):
    """Keeps the accounts from round to round. `round_work` is the cost of beginning a round."""

    saved = ("sweeps", "expected", "rent")

    def __init__(self, round_work: float) -> None:
        self.round_work = round_work
        self.sweeps = self.expected = 0  # In this round, and in the last.
        # The work of the sweeps since the last Newton step. One that fails leaves a debt.
        self.rent = 0.0
        self.work = 0.0  # That of all sweeps and Newton steps, for whoever counts it.

    def open_round(self) -> None:
        self.sweeps, self.expected = 0, self.sweeps

    def lower(self, model: QuadraticModel, southwell: int, enough: float, final: bool) -> None:
        """Sweep, from the unit `southwell` on, at most until Σ‖Δ‖²/τ is down to `enough`.

        A model that is not `final` is only a stage on the way, and a rough solution will do.
        """
        count = len(model.taus)
        saving = model.sweep_work(count, count // 2, False)
        saving -= model.sweep_work(count, count // 2, True)
        price, horizon = None, max(self.expected, _HORIZON)
        order, start, spent = np.append(southwell, np.arange(count)), 0.0, 0.0
        for _ in range(_BURSTS):
            if not model.gram.size and saving > 0:
                price = model.grams.work(model.members.columns) if price is None else price
                if price <= saving * max(horizon, self.sweeps + BURST):
                    model.go_through_gram()
            thorough = final and spent <= _THRIFT * self.round_work
            share = _TIGHT if thorough else _LOOSE
            goal = (max(enough, share * start), 0.0) if start else (enough, share)
            sweeps, first, last, moved = model.burst(order, *goal)
            through_gram = model.gram.size > 0
            work = model.sweep_work(count + (sweeps - 1) * moved, sweeps * moved, through_gram)
            spent, start, order = spent + work + _BURST_WORK, start or first, np.arange(count)
            self.sweeps, self.rent = self.sweeps + sweeps, self.rent + work + _BURST_WORK
            self.work += work
            # Later sweeps leave out the units at rest, so only a first one shows that all is done.
            if not (first if thorough else last) > max(enough, share * start):
                return
            if not final or factor_work(moved) > self.rent:
                continue
            if (work := (face := Face(model)).work()) <= self.rent:
                price = None  # It pays for a part of the Gram matrix.
                taken, extra = newton_step(face)
                spent, self.rent = spent + work + extra, 0.0 if taken else -work - extra
                self.work += work + extra
