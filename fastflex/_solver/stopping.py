"""The one test of convergence, for all methods. docs/method.md gives the reasons.

A small stationarity only opens the question, since what counts as small depends on the scale. The
problem must then show that the objective is near its least. That proof costs products, so one that
fails is put off, until the stationarity has fallen or the run has grown.
Everything is counted in cycles, so runs repeat.
"""

import math
from collections.abc import Callable

import numpy as np

from fastflex._solver.interface import Method, Saved
from fastflex._solver.result import Status

# A run that can get no further has converged if it is within this share of the least objective.
_NEAR = 1e-4


class Stopping(Saved):
    """`is_solved(share, effort)` is the problem's proof."""

    saved = ("cycles", "floor", "next_proof", "failed_at", "next_review", "reviewed")

    def __init__(self, method: Method, tol: float, is_solved: Callable[[float, int], bool]) -> None:
        self.method, self.tol, self.is_solved = method, tol, is_solved
        self.cycles, self.floor, self.next_proof, self.next_review = 0, 0.0, 0, method.patience
        self.failed_at = math.inf  # The stationarity at the last proof.
        self.reviewed = np.full(2, math.inf)  # The objective then, and the least stationarity.

    def status(self, iterations: int) -> Status | None:
        """At a cycle's end. After an answer other than None, asking again gives the same."""
        method, share = self.method, min(max(100 * self.tol, 1e-6), 0.1)
        if (self.cycles + 1).bit_count() == 1 or self.cycles % 32 == 0:
            self.floor = method.stationarity_floor()
        asked = method.allowance(self.tol)
        worthwhile = math.inf if self.cycles >= self.next_proof else self.failed_at / 3
        if not method.exceeds(level := min(max(asked, self.floor), worthwhile)):
            self.floor = method.stationarity_floor()  # It may have shrunk since.
            if level <= max(asked, self.floor) or not method.exceeds(self.floor):
                reachable = share if asked > self.floor else max(share, _NEAR)
                if self.is_solved(reachable, 30 + iterations // 8):
                    return "converged"
                self.next_proof = self.cycles + 1 + self.cycles // 4
                self.failed_at = method.stationarity() or -1.0
        if self.cycles >= self.next_review and self._has_stalled():
            return "converged" if self.is_solved(max(share, _NEAR), 200 + iterations) else "stalled"
        return None

    def _has_stalled(self) -> bool:
        objective, stationarity = self.method.objective, self.method.stationarity()
        rounding = 8 * float(np.finfo(self.method.x.dtype).eps) * abs(objective)
        if self.reviewed[0] - objective <= rounding and 0.9 * self.reviewed[1] <= stationarity:
            return stationarity < math.inf  # Otherwise some block has yet to move.
        self.reviewed[:] = objective, min(stationarity, self.reviewed[1])
        self.next_review = self.cycles + self.cycles // 2 + self.method.patience
        return False
