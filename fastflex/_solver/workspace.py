"""The buffers of one run, with the running totals of its objective.

A problem's subclass keeps f and its gradient up to date as cheaply as it can, and names the
proposals that it can make.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastflex._kernels.solver import ledger, step
from fastflex._proximal.table import Active, PenaltyTable
from fastflex._solver.constants import Constants
from fastflex._solver.interface import Options, Saved
from fastflex._solver.moves import Proposal
from fastflex._solver.sets import Sets
from fastflex._solver.steps import Given, Steps
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array

# Running totals are computed afresh after this many steps, or once f has fallen to this share.
_SYNC_STEPS, _SYNC_FALL = 1000, 0.005


class Level(NamedTuple):
    """A set that the automatic schedule may choose. It holds the levels from `lowest` up to it."""

    blocks: Array
    rate: float  # The decrease that it promises, per unit of work.
    work: float
    lowest: int = 0


class Workspace(Saved, ABC):
    """Holds x as `point`, in the layout of a `PenaltyTable`, and its last move as `delta`."""

    saved: tuple[str, ...] = (
        "point", "values", "gains", "taus", "since_restart", "smooth", "total", "synced",
        "unsynced",
    )  # fmt: skip
    #: Whether inertia repeats the last move. A subclass that says so leaves `delta` alone.
    heavy_ball = False

    def __init__(
        self, table: PenaltyTable, x: Array, constants: Constants | None, options: Options
    ) -> None:
        self.table, self.point, self.constants = table, x, constants
        self.threads, self.options = options.threads, options
        self.everything = np.arange(len(table.kinds))
        self.eps, self.convex = float(np.finfo(x.dtype).eps), bool(table.convex.all())
        self.steps: Steps = (
            self.default_steps()
            if options.step is None
            else Given(options.step, table.convex, constants, self.threads)
        )
        self.gradient, self.delta = aligned(x.size, x.dtype), aligned(x.size, x.dtype)
        self.values = table.values(x, self.threads)  # The penalty, segment by segment.
        self.gains = np.zeros(len(self.values))  # The decrease at its last step.
        self.curvature = 0.0  # That of the last move, if a subclass wants `gains` net of it.
        self.taus = np.zeros(len(self.everything))  # Each block's last step; 0 before the first.
        self.since_restart = np.zeros(
            len(self.everything)
        )  # Its steps since its inertia was last ended.
        self.smooth = self.total = math.inf  # f, and the objective.
        self.synced, self.unsynced = math.inf, 0  # f when last computed afresh, and steps since.
        self._actives: dict[bytes, Active] = {}

    def begin(self) -> None:
        """Evaluate the start."""
        self.smooth = self.synced = self.recompute()
        if not math.isfinite(self.smooth):
            raise ValueError(f"the smooth term is {self.smooth} at the start; choose another x0")
        self.total = self.smooth + float(self.values.sum())

    @abstractmethod
    def default_steps(self) -> Steps:
        """The steps for `step=None`."""

    @abstractmethod
    def recompute(self) -> float:
        """Compute afresh, from x, whatever is kept as a running total. Return f."""

    @abstractmethod
    def refresh(self, active: Active) -> None:
        """Make `gradient` valid on these blocks."""

    def prepare(self, active: Active) -> None:
        """Get ready for a step on these blocks."""
        self.refresh(active)

    @abstractmethod
    def moved(self, active: Active, slope: float) -> tuple[float, float]:
        """Take note that these blocks moved by `delta`, with ⟨∇f, Δ⟩ = `slope`.

        Return the new f, and its curvature f(x + Δ) - f(x) - slope, free of cancellation.
        """

    def remember(self, active: Active) -> None:
        """Prepare for `undo`."""

    @abstractmethod
    def undo(self, active: Active) -> None:
        """Take back the last move."""

    @abstractmethod
    def gradient_parts(self) -> Iterator[tuple[Array, Array]]:
        """Yield segments, cheapest first, and an array that holds the gradient on them.

        Together they are all the segments. Later iterates must not depend on this being called.
        """

    def proposals(self) -> list[Proposal]:
        """What to attempt between steps, besides each step's own inertia."""
        return []

    def sweep(self, sets: Sets) -> bool:
        """Take these plain steps at once and return True, if there is a faster way to."""
        return False

    def cost(self, sets: Sets) -> float:
        """The work of stepping these sets, in full steps."""
        return len(sets)

    def share(self, sets: Sets) -> float:
        """`cost`, where a step costs only its own coordinates."""
        ends = np.append(0, np.diff(self.table.edges)[sets.blocks].cumsum())
        return float((ends[sets.stops] - ends[sets.starts]).sum() / self.point.size)

    def slope(self) -> float:
        """‖∇f‖."""
        self.refresh(self.active(self.everything))
        return math.sqrt(self.table.squares(self.gradient, self.threads).sum())

    def finish(self) -> None:
        """Take note that no more steps will come, and no checkpoint."""

    def levels(self) -> list[Level]:
        """The sets among which the automatic schedule chooses."""
        return [Level(self.everything, 0.0, 1.0)]

    def opens_coarsely(self) -> bool:
        """Whether the automatic schedule should begin with a few steps on the first level."""
        return False

    @property
    def x(self) -> Array:
        return self.point

    def active(self, blocks: Array) -> Active:
        key = blocks.tobytes()
        if key not in self._actives:
            if len(self._actives) * len(key) > 1 << 20:
                self._actives.clear()
            self._actives[key] = Active(blocks, self.table)
        return self._actives[key]

    def sizes(self, vector: Array, power: int = 1) -> float:
        """Σ‖vector‖²/τ^power, over the blocks that have been stepped."""
        taus = self.taus[self.table.segments[:, step.BLOCK]]
        squares = self.table.squares(vector, self.threads)
        return float((squares[taus > 0] / taus[taus > 0] ** power).sum())

    def commit(self, active: Active, smooth: float) -> None:
        """Record a step that stands, from `active.sums`."""
        accounts = (
            self.options.accelerate,
            self.curvature,
            self.values,
            self.gains,
            self.since_restart,
        )
        ledger.enter(active.sums, active.segments, active.blocks, *accounts)
        self.settle(smooth)

    def settle(self, smooth: float) -> None:
        """Record f after a move, once `values` is up to date."""
        self.smooth, self.unsynced = smooth, self.unsynced + 1
        if self.unsynced >= _SYNC_STEPS or abs(smooth) < _SYNC_FALL * abs(self.synced):
            self.smooth = self.synced = self.recompute()
            self.unsynced = 0
        self.total_up()

    def total_up(self) -> None:
        total = self.smooth + float(self.values.sum())
        if not 0 < total - self.total <= 64 * self.eps * abs(total):  # That is only rounding.
            self.total = total
