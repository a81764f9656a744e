"""The default for a problem that knows its curvature: spells of rounds, and of plain steps.

Rounds go on while they gain. Then the plain schedule takes over, for longer each time. Only one of
the two holds its buffers at a time.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from fastflex._solver.certificate import start_slope
from fastflex._solver.interface import BlockProblem, State, Stepper
from fastflex._solver.moves import Proposal
from fastflex._solver.plans import Adaptive, Plan, Planner, plan_for
from fastflex._solver.sets import Sets
from fastflex._solver.stepper import ProximalStepper
from fastflex._solver.table import Active
from fastflex._support.checks import Array

# The first pause has this many plain steps, and each later one so many times more.
_PAUSE, _GROWTH = 32, 3
# A spell of rounds ends after this many in a row have gained nothing. It also ends after this many
# iterations: on what no curvature holds, such as padding, rounds creep where inertia gathers speed.
_PATIENCE, _SPELL = 8, 160
# What counts as nothing, as a share of the objective, by the bytes of a number.
_ROUNDING = {size: 8 * float(np.finfo(f"f{size}").eps) for size in (4, 8)}
# An opening ends once less than this share has been gained, in so many rounds.
_OPENING = 1e-4, 4


class Splitting(Proposal):
    """A method whose every round proposes a new `point`. Its own state never goes back."""

    point: Array
    total: float
    rho: float
    everything: Active
    #: Whether the problem's numbers are within the range that its arithmetic can square.
    usable: bool
    #: It tends to zero with `stationarity`, and costs nothing.
    residual: float
    #: A bound on `start_slope` that came for free.
    slope_bound: float
    #: Whether it moves only some blocks, and hands over to rounds on all once it gains little.
    opening = False
    finished = False

    @property
    def x(self) -> Array:
        return self.point

    @property
    def objective(self) -> float:
        return self.total

    def finish(self) -> None:
        """Take note that no more rounds will come, and no checkpoint."""
        self.finished = True

    def outgrown(self) -> bool:
        """Whether an opening should end, although it still gains."""
        return False

    @abstractmethod
    def start_slope(self) -> float:
        """‖∇f‖ at the problem's default start."""

    @abstractmethod
    def stationarity(self) -> float:
        """The norm of a subgradient at `x`, or infinity."""


class Spells(Stepper, Planner):
    """`rounds(x, fresh)` and `plain(x)` begin a spell from x, and may keep that array.

    x is `fresh` if it is the problem's default start, at which `start_gradient` computes ∇f.
    """

    saved = ("pause", "left", "ceiling")

    def __init__(
        self, problem: BlockProblem, rounds: Callable[[Array, bool], Splitting],
        plain: Callable[[Array], ProximalStepper], x: Array, fresh: bool,
        start_gradient: Callable[[], Array],
    ) -> None:  # fmt: skip
        self.problem, self.new_rounds, self.new_plain = problem, rounds, plain
        # The length of the next pause, what is left of this spell, and the objective at its start.
        self.pause, self.left, self.ceiling = _PAUSE, _SPELL, math.inf
        self.spell: Splitting | ProximalStepper = rounds(x, fresh)
        self.inner: Plan = _Singly(self.spell)
        table = self.spell.everything.table
        self.covered, self.convex = not table.user_defined, bool(table.convex.all())
        if not self.spell.usable:
            self.reference = start_slope(start_gradient)
            self._rest()
        elif self.spell.opening:  # Later rounds would find the same, but for rounding.
            self.reference = self.spell.start_slope()

    @cached_property
    def reference(self) -> float:
        assert isinstance(self.spell, Splitting)
        return self.spell.start_slope()

    def _leave(self) -> Array:
        """End the spell, and let go of its buffers."""
        x = self.spell.x
        del self.spell, self.inner
        return x

    def _rest(self) -> None:
        reference, x = self.reference, self._leave()
        self.spell = self.new_plain(x)
        self.spell.certificate.reference = reference
        self.inner = plan_for(None, self.problem, self.spell)
        self.left, self.pause = self.pause, _GROWTH * self.pause

    def _resume(self) -> None:
        self.spell = self.new_rounds(self._leave(), False)
        self.inner, self.left = _Singly(self.spell), _SPELL

    def _widen(self) -> None:
        """Go on from an opening, with the ρ that it found."""
        assert isinstance(self.spell, Splitting)
        rho = self.spell.rho
        self._resume()
        self.spell.rho = rho

    def plan(self, schedule: Any) -> Plan:
        return _Current(self)

    def take(self, most: int) -> Sets:
        if self.left <= 0 and self.inner.position == 0 and not isinstance(self.spell, Splitting):
            self.ceiling = self.objective
            self._resume()
        return self.inner.take(most)

    def advance(self, sets: Sets, opens_cycle: bool) -> None:
        while isinstance(self.spell, Splitting):
            tired = self.left <= 0 or (self.left < _SPELL and self.spell.outgrown())
            if not tired and self._gains(self.spell):
                self.left -= 1
                return
            self.ceiling = self.objective
            (self._widen if self.spell.opening else self._rest)()
        self.spell.advance(sets, opens_cycle)
        self.left -= len(sets)

    def _gains(self, rounds: Splitting) -> bool:
        before = rounds.objective
        least, patience = _OPENING if rounds.opening else (_ROUNDING[rounds.x.itemsize], _PATIENCE)
        for _ in range(patience if rounds.usable else 0):
            rounds.attempt(rounds.everything)
            if before - rounds.objective > least * abs(rounds.objective):
                return True
        return False

    @property
    def x(self) -> Array:
        return self.spell.x

    @property
    def objective(self) -> float:
        # A new spell computes the same objective in its own way, which may round upwards.
        return min(self.spell.objective, self.ceiling)

    def finish(self) -> None:
        self.spell.finish()

    def stationarity(self) -> float:
        return self.spell.stationarity()

    def converged(self, tol: float) -> bool:
        if not isinstance(self.spell, Splitting):
            return self.spell.converged(tol)
        if self.spell.residual > tol * self.spell.slope_bound:
            return False
        enough = tol * self.reference
        return self.spell.residual <= enough and self.spell.stationarity() <= enough

    @property
    def _opening(self) -> bool:
        return isinstance(self.spell, Splitting) and self.spell.opening

    def state(self) -> State:
        return {
            **self.spell.state(),
            **super().state(),
            "rounds": isinstance(self.spell, Splitting),
            "opening": self._opening,
        }

    def restore(self, state: State) -> None:
        if bool(state.get("rounds")) != isinstance(self.spell, Splitting):
            (self._resume if state.get("rounds") else self._rest)()
        elif self._opening and not state.get("opening"):
            self._resume()
        self.spell.restore(state)
        if "rounds" in state:  # Formats 1 and 2 had only plain steps, and go on with a pause.
            super().restore(state)


class _Singly(Plan):
    """One round at a time, so that a run can end at its target, in cycles like the plain steps'."""

    def __init__(self, splitting: Splitting) -> None:
        self.one = Sets.one(splitting.everything.blocks)
        self.period = min(len(splitting.everything.table.kinds), Adaptive.MAX_PERIOD)

    def take(self, most: int) -> Sets:
        self.position = (self.position + 1) % self.period
        return self.one

    def cut_short(self) -> None:
        self.position = 0


class _Current(Plan):
    """The plan of whichever spell is under way."""

    def __init__(self, spells: Spells) -> None:
        self.spells = spells

    @property
    def position(self) -> int:  # type: ignore[override]
        return self.spells.inner.position

    def take(self, most: int) -> Sets:
        return self.spells.take(most)

    def cut_short(self) -> None:
        self.spells.inner.cut_short()

    def state(self) -> State:
        return self.spells.inner.state()

    def restore(self, state: State) -> None:
        self.spells.inner.restore(state)
