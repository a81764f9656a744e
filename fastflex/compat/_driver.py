"""The loop of a drop-in: its original's stopping tests, callback and printed table."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastflex._support.checks import Array
from fastflex.compat._iterates import GeneralIterates, Iterates


def iterate(
    step: Callable[[int], bool], niter: int, cost: Callable[[], float],
    itershow: Sequence[int] | None,
) -> None:  # fmt: skip
    """Call `step(k)` until it is true, or `niter` times. Print the rows that `itershow` names."""
    began, k = time.perf_counter(), -1
    if itershow:
        print(f"{'iteration':>9}  {'cost':>13}")
    for k in range(niter):
        finished = step(k)
        if itershow and (k < itershow[0] or niter - k < itershow[1] or k % itershow[2] == 0):
            print(f"{k + 1:9d}  {cost():13.6e}")
        if finished:
            break
    if itershow:
        print(f"{k + 1} iterations in {time.perf_counter() - began:.2f} s")


def cost_test(cost: Callable[[], float], tol: Any, rtol: Any) -> Callable[[], bool]:
    """PyProximal's test for the end of a run that begins now. Call it after each step."""
    if not (tol or rtol):
        return lambda: False
    first = now = cost()

    def finished() -> bool:
        nonlocal now
        before, now = now, cost()
        settled = bool(tol and before != 0 and abs(1 - now / before) < tol)
        return settled or not math.isfinite(now) or (rtol is not None and now < rtol * first)

    return finished


class Driver:
    """Steps the fused iterates if there are any. The stopping tests are left to the drop-in."""

    def __init__(self, general: GeneralIterates, fused: Iterates | None) -> None:
        self.general, self.iterates = general, fused or general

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
        """Take `niter` steps, or fewer if `finished`, and return the solution."""

        def step(_: int) -> bool:
            self.iterates.step()
            stop = finished()
            if callback is not None:
                self._call(callback)
            return stop

        iterate(step, niter, cost, itershow)
        return self.iterates.solution()
