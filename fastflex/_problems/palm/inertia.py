"""Inertia for blocks that take turns: each goes on along its own last move (Xu and Yin, 2013)."""

import numpy as np

from fastflex._kernels.solver import prox
from fastflex._problems.palm.workspace import BlockWorkspace
from fastflex._proximal.table import Active, PenaltyTable
from fastflex._solver.interface import Saved
from fastflex._support.checks import Array
from fastflex._support.norms import dot


def _bounds(table: PenaltyTable, dtype: np.dtype) -> Array:
    """The lower and the upper bound of each coordinate."""
    bounds = np.array([[-np.inf], [np.inf]], dtype).repeat(table.edges[-1], axis=1)
    for block in np.flatnonzero(table.kinds == prox.BOX).tolist():
        here, (starts, strides) = (
            table.block(block),
            table.offsets[block].reshape(2, 2, 1).swapaxes(0, 1),
        )
        bounds[:, here] = table.params[starts + strides * np.arange(here.stop - here.start)]
    return bounds


class BlockInertia(Saved):
    """A block's step starts from x + θ·(its last move), with θ = k/(k + 3) at the k-th such step.

    The gradient is taken there, so the others' moves are not extrapolated along with it.
    """

    saved = ("previous", "extrapolations")

    def __init__(self, space: BlockWorkspace) -> None:
        self.space, self.previous = space, space.point.copy()  # Each block before its last step.
        self.extrapolations = np.zeros(len(space.everything))
        self.bounds = _bounds(space.table, space.point.dtype)

    def extrapolate(self, active: Active, wanted: bool) -> None:
        """Move these blocks to where their step starts."""
        space, here = self.space, active.coordinates
        x, age = space.point[here].copy(), float(self.extrapolations[active.blocks].min())
        if wanted and age:
            extrapolated = x + age / (age + 3) * (x - self.previous[here])
            # The user's functions may be defined only within the bounds.
            space.point[here], space.known = extrapolated.clip(*self.bounds[:, here]), {}
        self.previous[here] = x

    def land(self, active: Active) -> tuple[float, float]:
        """After the step: ‖Δ‖²/τ for the whole move Δ, and -⟨the step's part of it, Δ⟩/τ.

        The latter is positive if the step had to undo the extrapolation.
        """
        space, size, overshoot = self.space, 0.0, 0.0
        self.extrapolations[active.blocks] += 1
        for block in active.blocks.tolist():
            here, tau = space.table.block(block), float(space.taus[block])
            move = space.point[here] - self.previous[here]
            size += dot(move, move) / tau
            overshoot -= dot(space.delta[here], move) / tau
        return size, overshoot

    def go_back(self, active: Active) -> None:
        """Return these blocks to where they were before `extrapolation`."""
        here = active.coordinates
        self.space.point[here], self.space.known = self.previous[here], {}

    def end(self) -> None:
        """Make each block's next step a plain one."""
        self.extrapolations[:] = 0
