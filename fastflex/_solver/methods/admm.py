"""ADMM, for a quadratic plus terms that each have a prox once they are split off.

An iteration solves one linear system for u, and moves the state of each split term towards it. It
converges by itself (Eckstein and Bertsekas, 1992), but not downhill, so x is the best u so far.
"""

import math
from abc import abstractmethod

from fastflex._solver.interface import Method
from fastflex._solver.moves import Move, Proposal
from fastflex._support.checks import Array

_ALPHA = 1.8  # The over-relaxation.
# After so many iterations ρ is held, so that the theorem for a fixed ρ applies.
_ADAPTING = 320


class ADMM(Method, Proposal):
    """`carry` is the last ρ over the present one, and 0 before the states are set."""

    covered, patience = True, _ADAPTING
    saved: tuple[str, ...] = ("point", "total", "residual", "rho", "carry", "count")
    point: Array
    total: float
    rho: float
    residual, carry, count = math.inf, 0.0, 0

    @abstractmethod
    def update(self, alpha: float) -> tuple[float, float, float]:
        """Solve for u and move the states. Return u's objective, the residual² and the best ρ."""

    @abstractmethod
    def prepare(self, keep: bool) -> None:
        """Form the next right-hand side, after taking u for x if `keep`."""

    def iterate(self, most: int) -> tuple[int, float]:
        self.attempt()
        return 1, 1.0

    def make(self, active: None) -> Move:
        rho, (self.proposed, squares, best) = self.rho, self.update(_ALPHA if self.count else 1.0)
        # The first residual is from the start, and not yet from any prox.
        self.count, self.residual = self.count + 1, math.sqrt(squares) if self.count else math.inf
        if self.count <= _ADAPTING:
            self.rho = math.sqrt(rho * best)
        self.carry = rho / self.rho
        return Move(math.nan, self.proposed - self.total, 0.0)

    def keep(self, active: None, move: Move) -> None:
        self.total = self.proposed
        self.prepare(True)

    def drop(self, active: None) -> None:
        self.prepare(False)

    @property
    def x(self) -> Array:
        return self.point.reshape(-1)

    @property
    def objective(self) -> float:
        return self.total

    def stationarity(self) -> float:
        return self.residual
