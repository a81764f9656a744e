"""The forward-backward step with its inertia and safeguards, for any smooth term.

Inertia extrapolates the forward point w = x - τ∇f(x), which for a quadratic f is FISTA's step, or
else is a heavy ball. Either way the gradient is only ever needed at the iterates themselves, so the
objective and the certificate come at no further product. docs/method.md has the argument.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastflex._kernels import ledger, prox, step
from fastflex._kernels.runtime import Call, launch
from fastflex._solver.constants import Constants
from fastflex._solver.sets import Sets
from fastflex._solver.steps import Backtracking, Given, Steps
from fastflex._solver.table import (
    COORDINATE_WORK,
    PenaltyTable,
    foreign_prox,
    foreign_value,
    index_ranges,
)
from fastflex._solver.workspace import DivergenceError, Options, State, Workspace, refill
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array
from fastflex._support.norms import dot

# An inertial move stands if the objective falls by this share of ‖Δ‖²/τ.
SUFFICIENT = 1e-4
# Running totals are computed afresh after this many steps, or once f has fallen to this share.
_SYNC_STEPS, _SYNC_FALL = 1000, 0.005
# Inertia that fails within this many steps did not overshoot: the prox jumped at the longer step.
_YOUNG = 8
# A heavy ball rings in directions that a plain step would settle. With q the curvature along its
# move, as a share of 1/τ, it restarts after this many steps over √q.
_RINGING = 9.0


class Active:
    """A set of blocks, with the segments that it consists of: compiled ones, then foreign ones."""

    def __init__(self, blocks: Array, table: PenaltyTable) -> None:
        self.blocks, self.table = np.array(blocks, np.int64), table
        foreign = table.kinds[blocks] == prox.FOREIGN
        self.foreign = blocks[foreign]
        self.compiled = table.interleaved(table.segments_of(blocks[~foreign]))
        self.segments = np.concatenate([self.compiled, table.first[self.foreign]])
        self.size = int((table.edges[blocks + 1] - table.edges[blocks]).sum())
        self.sums, self.steps = np.empty((len(self.segments), 4)), np.empty(len(blocks))
        self.call: Call | None = None  # Its step, once that has been bound to the buffers.

    @cached_property
    def coordinates(self) -> slice | Array:
        edges = self.table.edges
        start, stop = int(edges[self.blocks[0]]), int(edges[self.blocks[-1] + 1])
        if stop - start == self.size:
            return slice(start, stop)
        return index_ranges(edges[self.blocks], edges[self.blocks + 1])


class Rung(NamedTuple):
    """A set that the automatic schedule may choose. It holds the rungs from `lowest` up to it."""

    blocks: Array
    rate: float  # The decrease that it promises, per unit of work.
    work: float
    lowest: int = 0


class ProximalWorkspace(Workspace):
    """Steps a `PenaltyTable`'s blocks. A subclass keeps f and its gradient up to date."""

    #: The attributes that a checkpoint holds.
    saved: tuple[str, ...] = (
        "point", "past", "subgradient", "values", "gains", "taus", "ages", "smooth", "total",
        "synced", "unsynced", "checks", "magnitude",
    )  # fmt: skip
    #: Whether inertia repeats the last move. A subclass that says so leaves `delta` alone.
    heavy_ball = False

    def __init__(
        self, table: PenaltyTable, x: Array, constants: Constants | None, options: Options
    ) -> None:
        self.table, self.point, self.constants = table, x, constants
        self.threads, self.accelerate = options.threads, options.accelerate
        self.everything = np.arange(len(table.kinds))
        self.eps = float(np.finfo(x.dtype).eps)
        unchecked = constants is None and options.step is not None
        self.covered, self.convex = not (table.foreign or unchecked), bool(table.convex.all())
        self.steps: Steps = (
            self._default_steps()
            if options.step is None
            else Given(options.step, table.convex, constants, self.threads)
        )
        self.gradient, self.delta = aligned(x.size, x.dtype), aligned(x.size, x.dtype)
        looks_back = self.accelerate and not self.heavy_ball
        self.past = aligned(x.size if looks_back else 0, x.dtype, zero=True)
        self.subgradient = np.zeros(x.size if table.foreign else 0, x.dtype)
        self.values = table.values(x, self.threads)  # The penalty, segment by segment.
        self.gains = np.zeros(len(self.values))  # The decrease at its last step.
        self.curvature = 0.0  # That of the last move, if a subclass wants `gains` net of it.
        self.taus = np.zeros(len(self.everything))  # Each block's last step; 0 before the first.
        self.ages = np.zeros(len(self.everything))  # Its steps since inertia last started.
        self.inertias, self.stretches = np.zeros(len(self.ages)), np.ones(len(self.ages))
        # The share of its longer step that a heavy ball dares. A foreign prox gets the step given.
        self.boldness = float(self.heavy_ball and not table.foreign)
        self.smooth = self.synced = self.total = math.inf
        self.unsynced, self.checks, self.magnitude = 0, 0, 0.0
        self._actives: dict[bytes, Active] = {}

    def begin(self, default_gradient: Callable[[], Array] | None) -> None:
        """Finish setting up. `default_gradient` is None if x is the problem's default start."""
        self._synchronise()
        if not math.isfinite(self.smooth):
            raise ValueError(f"the smooth term is {self.smooth} at the start; choose another x0")
        self.total = self.smooth + float(self.values.sum())
        self._default_gradient = default_gradient
        if default_gradient is None:
            self._refresh(self.active(self.everything))
            self.reference = math.sqrt(self.table.squares(self.gradient, self.threads).sum())

    @cached_property
    def reference(self) -> float:
        """‖∇f‖ at the problem's default start, or 0 if f is not defined there."""
        assert self._default_gradient is not None
        try:
            with np.errstate(all="ignore"):
                gradient = self._default_gradient()
        except Exception:  # The user's function, at a point that the user did not choose.
            return 0.0
        return math.sqrt(squares) if math.isfinite(squares := dot(gradient, gradient)) else 0.0

    @abstractmethod
    def _default_steps(self) -> Steps:
        """The steps for `step=None`."""

    @abstractmethod
    def _recompute(self) -> float:
        """Compute afresh, from x, whatever is kept as a running total. Return f."""

    @abstractmethod
    def _refresh(self, active: Active) -> None:
        """Make `gradient` valid on these blocks."""

    @abstractmethod
    def _moved(self, active: Active, slope: float) -> tuple[float, float]:
        """Take note that these blocks moved by `delta`, with ⟨∇f, Δ⟩ = `slope`.

        Return the new f, and its curvature f(x + Δ) - f(x) - slope, free of cancellation.
        """

    def _remember(self, active: Active) -> None:
        """Prepare for `_undo`."""

    @abstractmethod
    def _undo(self, active: Active) -> None:
        """Take back the last move."""

    @abstractmethod
    def _gradient_parts(self) -> Iterator[tuple[Array, Array]]:
        """Yield segments, cheapest first, and an array that holds the gradient on them.

        Together they are all the segments. Later iterates must not depend on this being called.
        """

    def rungs(self) -> list[Rung]:
        """The sets among which the automatic schedule chooses."""
        return [Rung(self.everything, 0.0, 1.0)]

    def opens_coarsely(self) -> bool:
        """Whether the automatic schedule should begin with a few steps on the first rung."""
        return False

    @property
    def x(self) -> Array:
        return self.point

    @property
    def objective(self) -> float:
        return self.total

    def active(self, blocks: Array) -> Active:
        key = blocks.tobytes()
        if key not in self._actives:
            if len(self._actives) * len(key) > 1 << 20:
                self._actives.clear()
            self._actives[key] = Active(blocks, self.table)
        return self._actives[key]

    def check_steps(self, sets: Sets) -> None:
        self.steps.check(sets)

    def step(self, blocks: Array) -> None:
        active, steps = self.active(blocks), self.steps
        self._refresh(active)
        while True:
            active.steps[:] = steps.of(blocks)
            rules = (self.taus, self.ages, self.inertias, self.stretches)
            age = ledger.aim(active.blocks, active.steps, self.boldness, *rules)
            if (inertial := age > 0) or steps.searching:
                self._remember(active)
            change, slope, move = self._try(active, self.point, self.past, self.delta)
            smooth, curvature = self._moved(active, slope)
            if isinstance(steps, Backtracking) and not curvature <= 0.499 * move:
                if not steps.scales.min() > 1e-200:
                    raise DivergenceError(
                        "backtracking finds no step that lowers the smooth term; check that its "
                        "gradient is finite and matches its value"
                    )
                steps.shrink(blocks, max(0.4 * move / curvature, 0.1) if curvature > 0 else 0.1)
            elif not inertial or slope + curvature + change <= -SUFFICIENT * move:
                break
            if age <= _YOUNG:
                self.boldness /= 2
            self.ages[blocks] = 0
            self._undo(active)
        if isinstance(steps, Backtracking):
            # Inertia heads where f is flattest, so its move says less about the longest step.
            steps.accept(blocks, curvature <= (0.01 if inertial else 0.15) * move, age)
        # A penalty that is not ours may have a prox that does not minimise.
        rise = curvature - move if self.table.foreign else slope + curvature + change
        self._require_stable(smooth, max(rise, curvature - move), move)
        self._commit(active, smooth)
        if self.heavy_ball and 2 * curvature * age**2 > _RINGING**2 * move:
            self.ages[blocks] = 0

    def push(self, tau: float, inertia: float) -> float:
        """Step all blocks as FISTA does, unguarded. Return how far x moved."""
        active = self.active(self.everything)
        if not self.past.size:
            self.past = aligned(self.point.size, self.point.dtype, zero=True)
        self._refresh(active)
        self.taus[:], self.inertias[:] = tau, inertia
        _, slope, move = self._try(active, self.point, self.past, self.delta)
        self._commit(active, self._moved(active, slope)[0])
        return math.sqrt(move * tau)

    def _try(self, active: Active, x: Array, past: Array, delta: Array) -> tuple[float, ...]:
        """Step these blocks of `x`. Return the `ledger.totals` of `active.sums`."""
        table, chosen, sums = self.table, active.compiled, active.sums
        if active.call is None or active.call.arguments[0] is not x:
            buffers = (x, self.gradient, past, delta, table.segments, table.params)
            rules = (self.taus, self.inertias, self.stretches)
            active.call = Call(step.step, *buffers, *rules, self.values, chosen, sums)
        launch(active.call, len(chosen), self.threads, active.size * COORDINATE_WORK)
        for row, block in enumerate(active.foreign.tolist(), len(chosen)):
            sums[row] = self._try_foreign(block, x, past, delta)
        return ledger.totals(sums)

    def _try_foreign(self, block: int, x: Array, past: Array, delta: Array) -> tuple[float, ...]:
        here, penalty = self.table.block(block), self.table.foreign[block]
        tau, gradient = float(self.taus[block]), self.gradient[here]
        v = forward = x[here] - tau * gradient
        if inertia := float(self.inertias[block]):
            v = forward + inertia * (forward - past[here] if past.size else delta[here])
        if past.size:
            past[here] = forward
        new = foreign_prox(penalty, v, tau).astype(x.dtype)
        if x is self.point:
            self.subgradient[here] = (v - new) / tau
        delta[here], x[here] = new - x[here], new
        value = foreign_value(penalty, new, projected=True)
        change = value - float(self.values[self.table.first[block]])
        return value, change, dot(gradient, delta[here]), dot(delta[here], delta[here]) / tau

    def _require_stable(self, smooth: float, excess: float, move: float) -> None:
        """A safe step lowers the objective and has curvature < move. It missed by `excess`."""
        if not math.isfinite(smooth + move):
            raise DivergenceError("the run diverged: the objective is no longer finite")
        if excess <= 0:
            return
        penalty = float(self.values[np.isfinite(self.values)].sum())
        if excess <= max(1e-9, 100 * self.eps) * (abs(smooth) + penalty):
            return
        # The user's function or operator may work in float32, whatever x is.
        if excess > 1e-5 * self._magnitudes(1).sum():
            raise DivergenceError(
                "the run diverges: the smooth term curves too much for the step. "
                "Check its Lipschitz constant, its gradient or the operator's adjoint, or "
                "pass a shorter step"
            )

    def _commit(self, active: Active, smooth: float) -> None:
        accounts = (self.curvature, self.values, self.gains, self.ages)
        ledger.enter(active.sums, active.segments, active.blocks, self.accelerate, *accounts)
        self._settle(smooth)

    def _settle(self, smooth: float) -> None:
        """Record f after a move."""
        self.smooth, self.unsynced = smooth, self.unsynced + 1
        if self.unsynced >= _SYNC_STEPS or abs(smooth) < _SYNC_FALL * abs(self.synced):
            self._synchronise()
        self._total_up()

    def _total_up(self) -> None:
        total = self.smooth + float(self.values.sum())
        if not 0 < total - self.total <= 64 * self.eps * abs(total):  # That is only rounding.
            self.total = total

    def _synchronise(self) -> None:
        self.smooth = self.synced = self._recompute()
        self.unsynced = 0

    def squared_step_lengths(self, scaled: bool) -> Array:
        """‖Δ‖² of the plain step of each block on its own, times its constant if `scaled`."""
        active, last = self.active(self.everything), self.taus
        self._refresh(active)
        taus = self.taus = np.array(self.steps.singles(len(last)))
        self.inertias[:], self.stretches[:] = 0, 1
        self._try(active, self.point.copy(), self.past[:0], np.zeros_like(self.delta))
        self.taus, active.call = last, None
        blocks = self.table.segments[active.segments, step.BLOCK]
        squares = np.bincount(blocks, active.sums[:, step.MOVE]) * taus
        if not scaled:
            return squares
        return squares / taus if self.constants is None else squares * self._block_constants

    @cached_property
    def _block_constants(self) -> Array:
        assert self.constants is not None
        return self.constants.singles(self.threads)

    def _magnitudes(self, power: int) -> Array:
        """‖x‖²/τ^power on each segment that has been stepped."""
        taus = self.taus[self.table.segments[:, step.BLOCK]]
        return self.table.squares(self.point, self.threads)[taus > 0] / taus[taus > 0] ** power

    def _certificate(self, enough: float) -> float:
        """The norm of a subgradient or, once that is seen to exceed `enough`, of a part of it."""
        if not self.taus.all():
            return math.inf
        table, total = self.table, 0.0
        for chosen, gradient in self._gradient_parts():
            if table.foreign:
                foreign = table.segments[chosen, step.KIND] == prox.FOREIGN
                for start, stop in table.segments[chosen[foreign], step.START : step.STOP + 1]:
                    part = gradient[start:stop] + self.subgradient[start:stop]
                    total += dot(part, part)
                chosen = chosen[~foreign]
            arguments = (self.point, gradient, table.segments, table.params, self.taus)
            total += float(table.run(step.certify, arguments, chosen, self.threads).sum())
            if math.sqrt(total) > enough:
                break
        return math.sqrt(total)

    def stationarity(self) -> float:
        return self._certificate(math.inf)

    def converged(self, tol: float) -> bool:
        self.checks += 1
        if self.checks in (1, 4, 16) or self.checks % 32 == 0:
            self.magnitude = math.sqrt(self._magnitudes(2).sum())
        if not self._certificate(enough := self._enough(tol)) <= enough:
            return False
        self.magnitude = math.sqrt(self._magnitudes(2).sum())  # It may have shrunk since.
        return self._enough(tol) >= enough or self.stationarity() <= self._enough(tol)

    def _enough(self, tol: float) -> float:
        # x cannot move by less than its last digit, so a residual of ε‖x/τ‖ is as good as none.
        return max(tol * self.reference, self.eps * (self.magnitude + 2 * self.reference))

    def state(self) -> State:
        return {name: getattr(self, name) for name in self.saved} | self.steps.state()

    def restore(self, state: State) -> None:
        for name in self.saved:
            current: Any = getattr(self, name)
            if isinstance(current, np.ndarray):
                refill(current, state[name])
            else:
                setattr(self, name, type(current)(state[name]))
        for name, buffer in self.steps.state().items():
            refill(buffer, state[name])
