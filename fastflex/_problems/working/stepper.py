"""One round: the whole gradient, a working set chosen by it, and a proposal on that set."""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from fastflex._kernels.linear import survey
from fastflex._kernels.solver import prox, step
from fastflex._problems.composite import in_users_order
from fastflex._problems.linear import Matrix
from fastflex._problems.smooth import Loss
from fastflex._problems.working.continuation import Continuation
from fastflex._problems.working.curvature import Curvature
from fastflex._problems.working.descent import Descent
from fastflex._problems.working.grams import Grams
from fastflex._problems.working.members import Members, choose
from fastflex._problems.working.model import QuadraticModel, column_work
from fastflex._proximal.table import PenaltyTable
from fastflex._solver.interface import DivergenceError, Method, Saved, State
from fastflex._solver.moves import Move, Proposal
from fastflex._support.checks import Array
from fastflex._support.norms import dot

# How far a model's curvature is moved from the loss's own towards its bound, after each failure.
# Any damping at all also keeps a non-convex prox to the plain step.
_DAMPINGS = (0.0, 1e-9, 1 / 256, 1 / 16, 1 / 4, 1.0)
# The time of the Python around a round, and of ranking one column, in multiply-adds.
_ROUND_WORK, _RANK_WORK = 1e7, 500
# About so many products with a member's columns are taken in one round.
_PRODUCTS = 100
# Sweeps end once their steps are down to this share of those of the units that found no room.
_CROWDED = 0.01


class WorkingSet(Method, Proposal):
    """Each round gains at least a fixed share of what the best plain step of one unit would.

    The set holds that unit, and descent on the model begins with it. A model that lies above the
    loss cannot fail to gain that much. One with the loss's own curvature is a proposal.
    """

    covered, saved = True, ("point", "total", "stepped", "damping")

    def __init__(
        self, loss: Loss, matrix: Matrix, table: PenaltyTable, x: Array, order: Array | None,
        threads: int,
    ) -> None:  # fmt: skip
        self.loss, self.matrix, self.table = loss, matrix, table
        self.point, self.order, self.threads = x, order, threads
        self.convex, self.eps = bool(table.convex.all()), float(np.finfo(x.dtype).eps)
        self.curvature = Curvature(loss, matrix, table, threads)
        self.everything, self.grams = np.arange(len(x)), Grams(matrix, threads)
        round_work = matrix.work(len(x)) + _RANK_WORK * len(x) + _ROUND_WORK
        unit_work = column_work(matrix, matrix.data.size / len(x)) * len(x) / self.curvature.units
        self.cheap = 1 + int(round_work / (_PRODUCTS * unit_work))
        self.stepped, self.damping = False, 0
        self.descent, self.continuation = Descent(round_work), Continuation(table, x)
        self.gradient, self.violations = np.empty((2, len(x)))
        self.margin, self.surveyed = self._margin(x), False
        self.total = self._objective(x, self.margin)
        if not math.isfinite(smooth := loss._value(self.margin)):
            raise ValueError(f"the smooth term is {smooth} at the start; choose another x0")
        if not x.any():
            self._survey()
            self.reference = math.sqrt(dot(self.gradient, self.gradient))

    @cached_property
    def reference(self) -> float:
        """‖∇f‖ at zero."""
        gradient = np.empty(len(self.point))
        slopes = self.loss._slopes(self._margin(np.zeros_like(self.point)))
        self.matrix.adjoint(slopes, self.everything, gradient, self.threads)
        return math.sqrt(dot(gradient, gradient))

    def _margin(self, x: Array) -> Array:
        return self.loss._margin(self.matrix.forward(x, self.everything, self.threads))

    def _objective(self, x: Array, margin: Array) -> float:
        return self.loss._value(margin) + float(self.table.values(x, self.threads).sum())

    def _survey(self) -> None:
        """Compute the gradient at x, and from it the certificate and the units' violations."""
        if self.surveyed:
            return
        slopes, table = self.loss._slopes(self.margin), self.table
        self.matrix.adjoint(slopes, self.everything, self.gradient, self.threads)
        if self.loss._centred:  # A constant column has only rounding there.
            self.gradient[self.curvature.flat] = 0
        x = self.point.astype(np.float64, copy=False)
        arguments = (x, self.gradient, self.curvature.taus, table.segments, table.params)
        found = [survey.survey(*arguments, self.violations)]
        if (table.segments[:, step.KIND] == prox.GROUP).any():
            found.append(survey.survey_groups(*arguments, self.violations))
        self.residual = math.sqrt(sum(squares for squares, *_ in found))
        self.promise, self.southwell = max(best for _, *best in found)
        self.surveyed = True

    def iterate(self, most: int) -> tuple[int, float]:
        self._survey()
        self.stepped, self.descent.work = True, 0.0
        firsts, self.left_out = choose(self.violations, self.cheap)
        if firsts.size:
            members = Members(self.table, firsts)
            while not self.attempt(members):
                pass
        # A full step takes a product each way, of which the gradient is one.
        return 1, (1 + self.descent.work / self.matrix.work(self.point.size)) / 2

    def make(self, members: Members) -> Move:
        # Steps that x could not hold are not worth finding.
        held = self.point[members.columns]
        floor = self.eps**2 * dot(held, held / self.curvature.taus[members.columns])
        damping = _DAMPINGS[self.damping] if self.curvature.varies else 1.0
        self.relaxed = not self.continuation.over
        x = self._propose(members, damping, _CROWDED * self.left_out + floor, self.left_out > 0)
        total = self._objective(x, margin := self._margin(x))
        self.trial = x, margin, total
        if damping < 1 or self.relaxed:
            rounding = 64 * self.eps * abs(total) if math.isfinite(total) else 0.0
            return Move(math.nan, total - self.total, self.promise, rounding=rounding)
        if not math.isfinite(total):
            raise DivergenceError("the run diverged: the objective is no longer finite")
        # These were plain steps, so only rounding can hide their gain.
        return Move(math.nan, total - self.total, 0.0, rounding=math.inf)

    def drop(self, members: Members) -> None:
        if self.relaxed:
            self.continuation.advance()
        else:
            self.damping += 1

    def keep(self, members: Members, move: Move) -> None:
        x, margin, total = self.trial
        self.continuation.advance(int(np.count_nonzero(self.point)), int(np.count_nonzero(x)))
        self.point[:], self.margin, self.surveyed = x, margin, False
        if not 0 < move.rise <= math.sqrt(self.eps) * total:  # That is only rounding.
            self.total = total
        self.damping = max(self.damping - 1, 0)

    def _propose(self, members: Members, damping: float, enough: float, crowded: bool) -> Array:
        """x, with these members moved towards the minimiser of a model."""
        columns = members.columns
        grams = Grams(self.matrix, self.threads) if self.curvature.varies else self.grams
        model = QuadraticModel(
            grams, members, self.point[columns].astype(np.float64), self.gradient[columns],
            *self.curvature.of(members, self.margin, damping),
        )  # fmt: skip
        southwell = int(np.argmax(members.firsts == self.southwell))
        self.descent.open_round()
        if self.continuation.over:
            self.descent.lower(model, southwell, enough, final=True)
        else:
            self.continuation.lower(self.descent, model, southwell, enough, crowded)
        x = self.point.copy()
        x[columns] = model.z
        return x

    @property
    def x(self) -> Array:
        return in_users_order(self.point, self.order)

    @property
    def objective(self) -> float:
        return self.total

    def stationarity(self) -> float:
        if not self.stepped:
            return math.inf
        self._survey()
        return self.residual

    def allowance(self, tol: float) -> float:
        return tol * self.reference

    def stationarity_floor(self) -> float:
        scaled = self.point / self.curvature.taus
        return self.eps * (math.sqrt(dot(scaled, scaled)) + 2 * self.reference)

    def smooth_term(self) -> tuple[float, Array]:
        """f and ∇f at `point`."""
        self._survey()
        return self.loss._value(self.margin), self.gradient

    def parts(self) -> Iterable[Saved]:
        return self.grams, self.descent, self.continuation

    def restore(self, state: State) -> None:
        super().restore(state)
        self.margin, self.surveyed = self._margin(self.point), False
