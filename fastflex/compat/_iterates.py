"""A drop-in's run, as a problem of one block for `solve`."""

import itertools
import math
import time
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from fastflex._checks import Array
from fastflex._schedules import Full
from fastflex._solver import solve
from fastflex._workspace import BlockProblem, Options, Workspace


def inertias(kind: str | None) -> Iterator[Any]:
    """The inertia of each step. FISTA's are NumPy scalars, which promote float32 as theirs do."""
    yield 0.0
    t = 1.0
    for k in itertools.count():
        if kind == "fista":
            before, t = t, (1 + np.sqrt(1 + 4 * t * t)) / 2
            yield (before - 1) / t
        else:
            yield k / (k + 3) if kind == "vandenberghe" else 0.0


class Iterates(Workspace, BlockProblem):
    """Unguarded steps, whose objective and stopping tests are left to the drop-in."""

    point: Array
    count = 0

    @property
    def blocks(self) -> list[slice]:
        return [slice(None)]

    def _workspace(self, options: Options) -> Workspace:
        return self

    @property
    def x(self) -> Array:
        return self.point

    @property
    def objective(self) -> float:
        return math.nan

    @abstractmethod
    def solution(self) -> Array:
        """The iterate, as the caller lays it out."""

    @abstractmethod
    def smooth(self) -> float:
        """The smooth term at the iterate."""

    @abstractmethod
    def penalty(self) -> Any:
        """The penalty at the iterate, without its factor for this step."""

    @abstractmethod
    def moved(self) -> float:
        """The length of the last step."""

    def run(
        self, niter: int, finished: Callable[[], bool], cost: Callable[[], float],
        callback: Callable[[Array], Any] | None, itershow: Sequence[int] | None,
    ) -> Array:  # fmt: skip
        """Take `niter` steps, or fewer if `finished`. Print the rows that `itershow` names."""

        def after(_: object) -> bool:
            stop, k = finished(), self.count - 1
            if itershow and (k < itershow[0] or niter - k < itershow[1] or k % itershow[2] == 0):
                print(f"{self.count:9d}  {cost():13.6e}  {self.moved():10.3e}")
            if callback is not None:
                callback(self.solution())
            return bool(stop)

        began = time.perf_counter()
        if itershow:
            print(f"{'iteration':>9}  {'cost':>13}  {'update':>10}")
        solve(self, Full(), max_iter=niter, tol=0, callback=after)
        if itershow:
            print(f"{self.count} iterations in {time.perf_counter() - began:.2f} s")
        return self.solution()


class GeneralIterates(Iterates):
    """x ← `update`(x, y, k), where y is x with inertia, on any arrays: complex, or of many axes."""

    def __init__(
        self, x: Array, update: Callable[[Array, Array, int], Array], inertia: Iterator[Any],
        smooth: Callable[[Array], Any], penalty: Callable[[Array], Any],
    ) -> None:  # fmt: skip
        self.point = self.previous = x
        self.update, self.inertia, self.terms = update, inertia, (smooth, penalty)

    def step(self, blocks: Array) -> None:
        x, inertia = self.point, next(self.inertia)
        y = x + inertia * (x - self.previous) if self.count else x.copy()
        self.previous, self.point = x, self.update(x, y, self.count)
        self.count += 1

    def solution(self) -> Array:
        return self.point

    def smooth(self) -> float:
        return float(self.terms[0](self.point))

    def penalty(self) -> Any:
        return self.terms[1](self.point)

    def moved(self) -> float:
        return float(np.linalg.norm(self.point - self.previous))
