"""Proposals that carry on in the direction of earlier moves. docs/method.md has the formulas.

They need the gradient only at the iterates, so the objective comes at no further product.
"""

import math

import numpy as np

from fastflex._proximal.table import Active
from fastflex._solver.forward_backward import ForwardBackward
from fastflex._solver.moves import Move, Proposal
from fastflex._solver.sets import Sets
from fastflex._solver.workspace import Workspace

# Inertia that fails within this many steps did not overshoot: the prox jumped at the longer step.
_YOUNG = 8
# A heavy ball rings in directions that a plain step would settle. With q the curvature along its
# move, as a share of 1/τ, it restarts after this many steps over √q.
_RINGING = 9.0


class Inertia(Proposal):
    """A step from an extrapolated forward point, which for a quadratic f is FISTA's."""

    def __init__(self, forward: ForwardBackward) -> None:
        self.forward, self.workspace, self.age = forward, forward.workspace, 0.0
        # The share of its longer step that a heavy ball dares. An inexact prox gets the step given.
        self.step_factor = float(self.workspace.heavy_ball and forward.table.exact)

    def make(self, active: Active) -> Move | None:
        self.age = self.forward.aim(active, self.step_factor)
        if not self.age:
            return None
        self.workspace.remember(active)
        move = self.forward.take(active)
        safe = self.workspace.steps.holds(active.blocks, move)
        return move if safe else move._replace(rise=math.inf)

    def keep(self, active: Active, move: Move) -> None:
        self.forward.commit(active, move, self.age)

    def drop(self, active: Active) -> None:
        self.workspace.since_restart[active.blocks] = 0
        self.workspace.undo(active)


class HeavyBall(Inertia):
    """A longer step, extrapolated along the last move."""

    saved = ("step_factor",)

    def keep(self, active: Active, move: Move) -> None:
        super().keep(active, move)
        if 2 * move.curvature * self.age**2 > _RINGING**2 * move.size:
            self.workspace.since_restart[active.blocks] = 0

    def drop(self, active: Active) -> None:
        super().drop(active)
        if self.age <= _YOUNG:
            self.step_factor /= 2


class CycleInertia(Proposal):
    """Goes on along the last cycle's whole move, if its blocks took turns.

    Such blocks cannot carry inertia from step to step: each would extrapolate the others' moves
    too, which is unstable.
    """

    saved = ("mark", "cycles", "taking_turns")

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self.values = workspace, workspace.values
        self.mark = workspace.point.copy()  # x at the last cycle's end.
        self.cycles, self.taking_turns = 0, False  # Cycles are counted since the last restart.

    def due(self, sets: Sets, opens_cycle: bool) -> bool:
        due, count = opens_cycle and self.taking_turns, len(self.workspace.everything)
        partial = bool((sets.stops - sets.starts).min() < count)
        self.taking_turns = partial or (self.taking_turns and not opens_cycle)
        return due

    def make(self, active: Active) -> Move:
        space, x = self.workspace, self.workspace.point
        self.cycles += 1
        trial = x + (x - self.mark) * (self.cycles / (self.cycles + 3))
        trial[np.sign(trial) != np.sign(x)] = 0  # Most penalties have their kink there.
        self.mark[:] = x
        space.remember(active)
        space.delta[:], x[:] = trial - x, trial
        self.values, smooth = space.table.values(x, space.threads), math.inf
        change = float(self.values.sum()) - float(space.values.sum())
        if (size := space.sizes(space.delta)) and math.isfinite(change):
            smooth = space.moved(active, math.nan)[0]
        return Move(smooth, smooth - space.smooth + change, size)

    def keep(self, active: Active, move: Move) -> None:
        self.workspace.values[:], self.workspace.since_restart[:] = self.values, 0
        self.workspace.settle(move.smooth)

    def drop(self, active: Active) -> None:
        self.cycles = 0
        self.workspace.undo(active)
