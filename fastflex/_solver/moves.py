"""The one test of acceptance, which every move that is bolder than the paper's step must pass."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from fastflex._solver.interface import Saved
from fastflex._solver.sets import Sets

# A proposal stands if the objective falls by this share of its move's size.
SUFFICIENT = 1e-4


class Move(NamedTuple):
    """What a change Δ in x did."""

    smooth: float  # The new f.
    rise: float  # The change in the objective.
    size: float  # Σ‖Δ‖²/τ, over blocks with plain steps τ.
    curvature: float = 0.0  # The change in f, less ⟨∇f, Δ⟩.
    rounding: float = 0.0  # How much of `rise` may be rounding error.


class Proposal(Saved, ABC):
    """A bolder move than the paper's step. However it is found, `attempt` keeps the guarantee.

    `active` says what may move, in whatever terms the subclass likes.
    """

    def due(self, sets: Sets, opens_cycle: bool) -> bool:
        """Whether to attempt a move before these sets are stepped."""
        return True

    @abstractmethod
    def make(self, active: Any) -> Move | None:
        """Make a move, if there is one to make."""

    @abstractmethod
    def keep(self, active: Any, move: Move) -> None:
        """Let the move stand."""

    @abstractmethod
    def drop(self, active: Any) -> None:
        """Take the move back."""

    def attempt(self, active: Any = None) -> bool:
        """Return whether a move was made and stands."""
        if (move := self.make(active)) is None:
            return False
        if stands := move.rise <= move.rounding - SUFFICIENT * move.size:
            self.keep(active, move)
        else:
            self.drop(active)
        return stands
