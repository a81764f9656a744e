"""A drop-in's run, as a problem of one block for `solve`."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastflex._solver.interface import BlockProblem, Options, Stepper
from fastflex._solver.loop import solve
from fastflex._solver.schedules import Full
from fastflex._solver.sets import Sets
from fastflex._support.checks import Array
from fastflex.compat._iterates import GeneralIterates, Iterates


class Driver(Stepper, BlockProblem):
    """Steps the fused iterates if there are any. The stopping tests are left to the drop-in."""

    def __init__(self, general: GeneralIterates, fused: Iterates | None) -> None:
        self.general, self.iterates = general, fused or general

    @property
    def blocks(self) -> list[slice]:
        return [slice(None)]

    def _stepper(self, options: Options) -> Stepper:
        return self

    @property
    def x(self) -> Array:
        return self.iterates.point

    @property
    def objective(self) -> float:
        return math.nan

    def advance(self, sets: Sets, opens_cycle: bool) -> None:
        self.iterates.step()

    def _call(self, callback: Callable[[Array], Any]) -> None:
        """A callback may edit x in place, to project it. Only the general path can follow that."""
        iterates, general = self.iterates, self.general
        callback(x := iterates.solution())
        if iterates is not general and not np.array_equal(x, iterates.solution(), equal_nan=True):
            general.point, general.y, general.count = x, iterates.ahead(), iterates.count
            self.iterates = general

    def run(
        self, niter: int, finished: Callable[[], bool], cost: Callable[[], float],
        callback: Callable[[Array], Any] | None, itershow: Sequence[int] | None,
    ) -> Array:  # fmt: skip
        """Take `niter` steps, or fewer if `finished`. Print the rows that `itershow` names."""

        def after(_: object) -> bool:
            stop, k = finished(), self.iterates.count - 1
            if itershow and (k < itershow[0] or niter - k < itershow[1] or k % itershow[2] == 0):
                print(f"{k + 1:9d}  {cost():13.6e}  {self.iterates.moved():10.3e}")
            if callback is not None:
                self._call(callback)
            return bool(stop)

        began = time.perf_counter()
        if itershow:
            print(f"{'iteration':>9}  {'cost':>13}  {'update':>10}")
        solve(self, Full(), max_iter=niter, tol=0, callback=after)
        if itershow:
            print(f"{self.iterates.count} iterations in {time.perf_counter() - began:.2f} s")
        return self.iterates.solution()
