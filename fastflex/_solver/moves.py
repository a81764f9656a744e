"""A move of some blocks, and proposals: moves that must prove their worth before they stand."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastflex._kernels.runtime import Call
from fastflex._kernels.solver import prox
from fastflex._solver.interface import Saved
from fastflex._solver.sets import Sets
from fastflex._solver.table import PenaltyTable, index_ranges
from fastflex._support.checks import Array

# A proposal stands if the objective falls by this share of its move's size.
SUFFICIENT = 1e-4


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


class Move(NamedTuple):
    """What a change Δ in x did."""

    smooth: float  # The new f.
    rise: float  # The change in the objective.
    size: float  # Σ‖Δ‖²/τ, over blocks with plain steps τ.
    curvature: float = 0.0  # The change in f, less ⟨∇f, Δ⟩.


class Proposal(Saved, ABC):
    """A bolder move than the paper's step. However it is found, `attempt` keeps the guarantee."""

    def due(self, sets: Sets, opens_cycle: bool) -> bool:
        """Whether to attempt a move before these sets are stepped."""
        return True

    @abstractmethod
    def make(self, active: Active) -> Move | None:
        """Make a move within these blocks, if there is one to make."""

    @abstractmethod
    def keep(self, active: Active, move: Move) -> None:
        """Let the move stand."""

    @abstractmethod
    def drop(self, active: Active) -> None:
        """Take the move back."""

    def attempt(self, active: Active) -> bool:
        """The one test of acceptance. Return whether a move was made and stands."""
        if (move := self.make(active)) is None:
            return False
        if stands := move.rise <= -SUFFICIENT * move.size:
            self.keep(active, move)
        else:
            self.drop(active)
        return stands
