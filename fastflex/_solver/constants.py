"""Upper bounds on β_S, the Lipschitz constant of ∇f along a set S of blocks."""

from abc import ABC, abstractmethod

import numpy as np

from fastflex._support.checks import Array


class Constants(ABC):
    """A problem's constants. They are computed when first asked for, and kept with it."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.known: dict[bytes, float] = {}

    @abstractmethod
    def _compute(self, blocks: Array, threads: int) -> float:
        """β_S, less than one percent over."""

    def tight(self, blocks: Array, threads: int) -> float:
        key = blocks.tobytes()
        if key not in self.known:
            self.known[key] = self._compute(blocks, threads)
        return self.known[key]

    def bound(self, blocks: Array, threads: int) -> float:
        """A bound for default steps, which may be looser if that saves time."""
        return self.tight(blocks, threads)

    def quick(self, blocks: Array, threads: int) -> float:
        """A bound for a set that may never come again."""
        return self.bound(blocks, threads)

    def singles(self, threads: int) -> Array:
        """`bound` for each block on its own."""
        return np.array([self.bound(np.array([block]), threads) for block in range(self.count)])


class StatedConstant(Constants):
    """The user's one constant, for every set."""

    def __init__(self, count: int, constant: float) -> None:
        super().__init__(count)
        self.constant = constant

    def _compute(self, blocks: Array, threads: int) -> float:
        return self.constant
