"""Workspaces for a matrix, in which a step costs only its own columns."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastflex._kernels.linear import columns
from fastflex._kernels.runtime import PIECE_WORK
from fastflex._kernels.solver import step
from fastflex._problems.general import LinearWorkspace
from fastflex._problems.linear import Matrix
from fastflex._problems.smooth import Logistic
from fastflex._proximal.table import Active
from fastflex._solver.interface import DivergenceError
from fastflex._solver.moves import Proposal
from fastflex._solver.sets import Sets
from fastflex._solver.steps import Backtracking, Steps, safe_step
from fastflex._solver.workspace import Level
from fastflex._support.checks import Array


class MatrixWorkspace(LinearWorkspace):
    """Sweeps through small blocks in compiled code."""

    linear: Matrix

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        count = len(self.everything)
        self.block_work = self.linear.work(len(self.point) / count)
        self.sweeps = (
            not self.table.user_defined
            and len(self.values) == count > 1
            and self.block_work < 2 * PIECE_WORK  # Larger blocks are worth sharing among threads.
        )
        logistic, weights = isinstance(self.loss, Logistic), self.loss._weights
        self.labels = self.loss._targets if logistic else np.empty(0)
        self.weights = np.ones(len(self.labels)) if weights is None else weights
        self.means = self.linear.means if self.loss._centred else np.empty(0)

    def cost(self, sets: Sets) -> float:
        return self.share(sets)

    def sweep(self, sets: Sets) -> bool:
        if not (self.sweeps and sets.single):
            return False
        table, order = self.table, sets.blocks
        self.taus[order] = self.steps.singles(len(self.taus))[order]
        # Python sees Ctrl-C between the pieces.
        piece = max(1, int(1000 * PIECE_WORK / self.block_work))
        for start in range(0, len(order), piece):
            columns.sweep(
                *self.linear.arrays, self.labels, self.weights, self.means, self.margin,
                self.point, self.gradient, self.delta, table.segments, table.params, self.taus,
                self.values, order[start : start + piece],
            )  # fmt: skip
        self.valid[:], self.recent[:] = False, False
        self.smooth = self.loss._value(self.margin)
        if not np.isfinite(self.smooth):
            raise DivergenceError("the run diverged: the objective is no longer finite")
        self.total_up()
        return True

    def gradient_parts(self) -> Iterator[tuple[Array, Array]]:
        for blocks in self._certificate_order():
            if blocks.size:
                active = self.active(blocks)
                self.refresh(active)
                yield active.segments, self.gradient

    def _certificate_order(self) -> tuple[Array, Array]:
        """A sample of the blocks, which usually shows a run unconverged, and the rest."""
        sample = self.everything % 8 == 0
        return np.flatnonzero(sample), np.flatnonzero(~sample)


class _SetScales(Backtracking):
    """One scale for the working set, and one for the resting blocks."""

    def __init__(self, base: Array, working: Array, most: float) -> None:
        super().__init__(base, most)
        self.working, self.scales = working, np.ones(2)

    def _slots(self, blocks: Array) -> Any:
        return [int(self.working[blocks[0]])]


class MovingSetWorkspace(MatrixWorkspace):
    """Steps all the blocks that moved at their last step at once, or all those that rest.

    It is the automatic schedule where a `QuadraticModel` cannot serve: for a user's own penalty,
    and for the paper's plain steps.

    A set's constant changes with its members, so each block's own step is scaled by backtracking.
    """

    saved = (*MatrixWorkspace.saved, "working", "set_gains")

    def default_steps(self) -> Steps:
        assert self.constants is not None
        self.working, self.set_gains = np.zeros(len(self.everything), bool), np.zeros(2)
        # The logistic loss bends far less than its bound, once most points are classified.
        most = 1e4 if isinstance(self.loss, Logistic) else 1.0
        return _SetScales(safe_step(self.constants.singles(self.threads)), self.working, most)

    def proposals(self) -> list[Proposal]:
        return []

    def prepare(self, active: Active) -> None:
        assert isinstance(self.steps, Backtracking)
        if not self.working[active.blocks[0]]:
            # With a non-convex penalty, only a long step lifts a coordinate off zero.
            self.steps.scales[0] = 1
        self.refresh(active)

    def commit(self, active: Active, smooth: float) -> None:
        super().commit(active, smooth)
        blocks, was_working = active.blocks, self.working[active.blocks[0]]
        # Those that wake take their gain with them, and the next ones to wake will gain less.
        self.set_gains[int(was_working)] = self.gains[active.segments].sum() / (4 - 3 * was_working)
        self.working[self.table.segments[active.segments, step.BLOCK]] = (
            active.sums[:, step.MOVE] > 0
        )
        self.since_restart[blocks] *= self.working[blocks] & was_working

    def _certificate_order(self) -> tuple[Array, Array]:
        return np.flatnonzero(self.working), np.flatnonzero(~self.working)

    def levels(self) -> list[Level]:
        sizes, levels = np.diff(self.table.edges), []
        for lowest, blocks in enumerate(self._certificate_order()):
            # Stepping a working column takes two passes over it, and a resting one a single pass.
            work = (2 - lowest) * self.linear.work(sizes[blocks].sum()) + PIECE_WORK
            gain = self.set_gains[1 - lowest] if blocks.size else -np.inf
            levels.append(
                Level(blocks if blocks.size else self.everything, gain / work, work, lowest)
            )
        return levels
