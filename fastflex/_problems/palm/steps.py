"""Step lengths from block constants that depend on x."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastflex._solver.moves import Move
from fastflex._solver.steps import SAFETY, Backtracking, Given
from fastflex._support.checks import Array


class LocalSteps(Backtracking):
    """0.99 over each block's constant at x.

    The constants do not say how blocks act on each other. So blocks that move together scale their
    steps by backtracking.
    """

    saved = (*Backtracking.saved, "base")

    def __init__(self, count: int, constant: Callable[[int], float]) -> None:
        super().__init__(np.ones(count), most=1.0)
        self.constant = constant

    def _own(self, blocks: Array) -> Array:
        # Where f is linear along a block any step is safe, and the last one serves.
        constants = np.array([self.constant(block) for block in blocks.tolist()])
        return np.divide(SAFETY, constants, out=self.base[blocks], where=constants > 0)

    def singles(self, count: int) -> Array:
        return self._own(np.arange(count))

    def of(self, blocks: Array) -> Any:
        self.base[blocks] = self._own(blocks)
        return self.base[blocks] if len(blocks) == 1 else super().of(blocks)

    def holds(self, blocks: Array, move: Move) -> bool:
        return len(blocks) == 1 or super().holds(blocks, move)

    def accept(self, blocks: Array, move: Move, age: float) -> None:
        if len(blocks) > 1:
            super().accept(blocks, move, age)


class LocallyChecked(Given):
    """The user's steps, held against each block's constant at x.

    That shows them safe for as long as the blocks move `alone`.
    """

    saved = ("alone",)

    def __init__(self, step: Any, convex: Array, constant: Callable[[int], float]) -> None:
        super().__init__(step, convex, None, 1)
        self.constant, self.alone = constant, True

    def check(self, sets: Any) -> None:
        """The constants are not known before the run gets there."""

    def of(self, blocks: Array) -> Any:
        self.alone &= len(blocks) == 1
        for block in blocks.tolist():
            step, reach, beta = self.steps[block], self.reach[block], self.constant(block)
            if step * beta >= reach:
                raise ValueError(
                    f"step {step:.6g} is too long for block {block}: it must be below the bound "
                    f"{reach:g}/β = {reach / beta:.6g}, where β = {beta:.6g} is what "
                    "lipschitz(x, block) gives at the present x. Pass step=None for a safe one"
                )
        return self.steps[blocks]
