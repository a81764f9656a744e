"""The way from zero to a good critical point of a non-convex penalty.

Coordinates that enter early, on a poor fit, are trapped by the penalty's concavity. So the first
rounds use a share of it, which grows. The first round with all of it then shakes the weight, and
keeps what it finds if that is lower. All of this is proposals, and is soon over.
"""

from functools import cached_property

import numpy as np

from fastflex._kernels.solver import prox
from fastflex._problems.working.descent import Descent
from fastflex._problems.working.model import QuadraticModel
from fastflex._proximal.table import PenaltyTable, index_ranges
from fastflex._solver.interface import Saved
from fastflex._support.checks import Array

# The shares of the concavity in each round, and the factors of the shakes.
_STAGES = ((0.25,), (0.4, 0.5, 0.6), (0.7, 0.8, 0.9, 1.0))
_SHAKES = (0.75, 1.3)
# The round of the shakes takes about this many sweeps.
_SWEEPS = 100
# A stage is repeated while it multiplies the count of non-zeros by more than this.
_GROWTH = 1.3


def _positions(table: PenaltyTable, kinds: tuple[int, ...], place: int) -> Array:
    """Where in `params` the blocks of these kinds have their first or their second parameter."""
    blocks = np.flatnonzero(np.isin(table.kinds, kinds))
    starts, strides = table.offsets[blocks, 2 * place : 2 * place + 2].T
    sizes = np.where(strides, np.diff(table.edges)[blocks], 1)
    return np.unique(index_ranges(starts, starts + sizes))


class Continuation(Saved):
    """A run that starts elsewhere than at zero has chosen its valley, and is left in it."""

    saved = ("stage",)

    def __init__(self, table: PenaltyTable, x: Array) -> None:
        self.table = table
        self.stage = len(_STAGES) if table.convex.all() or x.any() else 0

    @property
    def over(self) -> bool:
        return self.stage >= len(_STAGES)

    def advance(self, before: int = 0, after: int = 0) -> None:
        """Go on to the next stage, unless the count of non-zeros is still growing fast."""
        self.stage += not self.over and after <= _GROWTH * before

    def end(self) -> None:
        self.stage = len(_STAGES)

    def _relaxed(self, share: float) -> Array:
        """The parameters of penalties with the same slope at zero, and a share of the concavity."""
        params = self.table.params.copy()
        params[self._stretched] /= share
        params[self._scads] = 1 + (params[self._scads] - 1) / share
        return params

    @cached_property
    def _stretched(self) -> Array:
        widths = _positions(self.table, (prox.LOGSUM, prox.MCP), 1)
        return np.append(widths, _positions(self.table, (prox.LOGSUM,), 0))

    @cached_property
    def _scads(self) -> Array:
        return _positions(self.table, (prox.SCAD,), 1)

    def lower(
        self, descent: Descent, model: QuadraticModel, southwell: int, enough: float, crowded: bool
    ) -> None:
        """Take the model through this stage if its set is `crowded`, or else all that remain."""
        last = self.stage if crowded else len(_STAGES) - 1
        shares = [share for stage in _STAGES[self.stage : last + 1] for share in stage]
        self.stage = last
        if shares[-1] == 1:
            descent.expected = max(descent.expected, _SWEEPS)
        for share in shares:
            model.params = self.table.params if share == 1 else self._relaxed(share)
            descent.lower(model, southwell, enough, final=share == 1)
        if share < 1:
            return
        self.end()
        weights = _positions(self.table, (prox.LOGSUM, prox.L0, prox.MCP, prox.SCAD), 0)
        for factor in _SHAKES:
            before, model.params = model.z.copy(), self.table.params.copy()
            model.params[weights] *= factor
            descent.lower(model, southwell, 0.0, final=False)
            model.params = self.table.params
            descent.lower(model, southwell, enough, final=True)
            model.offer(before)
