"""The paper's step, x ← prox of τg at x - τ∇f(x), with room for inertia."""

import math
from functools import cached_property

import numpy as np

from fastflex._kernels.runtime import Call, launch
from fastflex._kernels.solver import ledger, step
from fastflex._proximal.table import COORDINATE_WORK, Active
from fastflex._proximal.user import user_prox, user_value
from fastflex._solver.interface import DivergenceError, Saved
from fastflex._solver.moves import Move
from fastflex._solver.workspace import Workspace
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array
from fastflex._support.norms import dot


class ForwardBackward(Saved):
    """If it `looks_back`, it keeps the last forward points x - τ∇f(x) in `past`."""

    saved = ("past", "subgradient")

    def __init__(self, workspace: Workspace, looks_back: bool) -> None:
        self.workspace, self.table, x = workspace, workspace.table, workspace.point
        self.past = aligned(x.size if looks_back else 0, x.dtype, zero=True)
        # What each user-defined prox left behind. For our own penalties the kernels know it.
        self.subgradient = np.zeros(x.size if self.table.user_defined else 0, x.dtype)
        # For each block: the weight of its extrapolation, and a factor on its step.
        self.inertias, self.stretches = np.zeros_like(workspace.taus), np.ones_like(workspace.taus)

    def aim(self, active: Active, step_factor: float = 0.0) -> float:
        """Set these blocks' steps, and their inertia. Return the most steps since a restart."""
        space = self.workspace
        active.steps[:] = space.steps.of(active.blocks)
        rules = (space.taus, space.since_restart, self.inertias, self.stretches)
        return ledger.aim(active.blocks, active.steps, step_factor, *rules)

    def take(self, active: Active) -> Move:
        """Move x as aimed."""
        change, slope, size = self.shift(active)
        smooth, curvature = self.workspace.moved(active, slope)
        return Move(smooth, slope + curvature + change, size, curvature)

    def shift(self, active: Active) -> tuple[float, ...]:
        """Move x, but not yet f or its gradient. Return the change in g, ⟨∇f, Δ⟩ and the size."""
        return self._apply(active, self.workspace.point, self.past, self.workspace.delta)

    def commit(self, active: Active, move: Move, age: float = 0.0) -> None:
        """Let a step stand, unless it shows that the run diverges."""
        space = self.workspace
        space.steps.accept(active.blocks, move, age)
        if not math.isfinite(move.smooth + move.size):
            raise DivergenceError("the run diverged: the objective is no longer finite")
        # A safe step has a curvature below its size, and lowers the objective if its prox is exact.
        excess = move.curvature - move.size
        if (excess := excess if self.table.user_defined else max(move.rise, excess)) > 0:
            scale = abs(move.smooth) + float(space.values[np.isfinite(space.values)].sum())
            # The user's function or operator may work in float32, whatever x is.
            rounding = max(1e-9, 100 * space.eps) * scale
            if excess > rounding and excess > 1e-5 * space.sizes(space.point):
                raise DivergenceError(
                    "the run diverges: the smooth term curves too much for the step. "
                    "Check its Lipschitz constant, its gradient or the operator's adjoint, or "
                    "pass a shorter step"
                )
        space.commit(active, move.smooth)

    def _apply(self, active: Active, x: Array, past: Array, delta: Array) -> tuple[float, ...]:
        """Step these blocks of `x`. Return the `ledger.totals` of `active.sums`."""
        space, table, chosen, sums = self.workspace, self.table, active.compiled, active.sums
        if active.call is None or active.call.arguments[0] is not x:
            buffers = (x, space.gradient, past, delta, table.segments, table.params)
            rules = (space.taus, self.inertias, self.stretches)
            active.call = Call(step.step, *buffers, *rules, space.values, chosen, sums)
        launch(active.call, len(chosen), space.threads, active.size * COORDINATE_WORK)
        for row, block in enumerate(active.user_defined.tolist(), len(chosen)):
            sums[row] = self._apply_user_defined(block, x, past, delta)
        return ledger.totals(sums)

    def _apply_user_defined(
        self, block: int, x: Array, past: Array, delta: Array
    ) -> tuple[float, ...]:
        space, here, penalty = (
            self.workspace,
            self.table.block(block),
            self.table.user_defined[block],
        )
        tau, gradient = float(space.taus[block]), space.gradient[here]
        v = forward = x[here] - tau * gradient
        if inertia := float(self.inertias[block]):
            v = forward + inertia * (forward - past[here] if past.size else delta[here])
        if past.size:
            past[here] = forward
        new = user_prox(penalty, v, tau).astype(x.dtype)
        if x is space.point:
            self.subgradient[here] = (v - new) / tau
        delta[here], x[here] = new - x[here], new
        value = user_value(penalty, new, projected=True)
        change = value - float(space.values[self.table.first[block]])
        return value, change, dot(gradient, delta[here]), dot(delta[here], delta[here]) / tau

    def lengths(self, blocks: Array) -> Array:
        """‖Δ‖ on each of these blocks, which were the last to be stepped."""
        space = self.workspace
        active = space.active(blocks)
        rows = self.table.segments[active.segments, step.BLOCK]
        return np.sqrt(np.bincount(rows, active.sums[:, step.MOVE])[blocks] * space.taus[blocks])

    def squared_lengths(self, scaled: bool) -> Array:
        """‖Δ‖² of the plain step of each block on its own, times its constant if `scaled`."""
        space = self.workspace
        active, last = space.active(space.everything), space.taus
        space.refresh(active)
        taus = space.taus = np.array(space.steps.singles(len(last)))
        self.inertias[:], self.stretches[:] = 0, 1
        self._apply(active, space.point.copy(), self.past[:0], np.zeros_like(space.delta))
        space.taus, active.call = last, None
        blocks = self.table.segments[active.segments, step.BLOCK]
        squares = np.bincount(blocks, active.sums[:, step.MOVE]) * taus
        if not scaled:
            return squares
        return squares / taus if space.constants is None else squares * self._block_constants

    @cached_property
    def _block_constants(self) -> Array:
        assert self.workspace.constants is not None
        return self.workspace.constants.singles(self.workspace.threads)
