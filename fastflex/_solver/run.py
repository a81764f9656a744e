"""A run as others see it: its count, clock, history and result."""

import time
from collections.abc import Callable

import numpy as np

from fastflex._solver.interface import Method, State
from fastflex._solver.result import History, Result, Status
from fastflex._solver.stopping import Stopping
from fastflex._support.checks import Array


class Run:
    """The history grows in constant time per entry, and is read without a copy."""

    def __init__(
        self, method: Method, stopping: Stopping, began: float, outside: Callable[[Array], Array]
    ) -> None:
        self.method, self.stopping, self.origin, self.outside = method, stopping, began, outside
        self.iterations, self.work, self.length = 0, 0.0, 0
        self.columns = [np.empty(16, np.int64), *np.empty((3, 16))]
        self.record()

    def iterate(self, most: int, target: float) -> bool:
        """Take up to `most` iterations. Return whether they end a cycle."""
        count, work = self.method.iterate(most)
        self.iterations, self.work = self.iterations + count, self.work + work
        if self.method.objective <= target:
            self.method.cut_short()
        if ended := self.method.position == 0:
            self.stopping.cycles += 1
            self.record()
        return ended

    def record(self) -> None:
        if self.length == len(self.columns[0]):
            self.columns = [np.append(column, column) for column in self.columns]
        row = self.iterations, time.perf_counter() - self.origin, self.method.objective, self.work
        for column, entry in zip(self.columns, row, strict=True):
            column[self.length] = entry
        self.length += 1

    def history(self) -> History:
        return History(*(column[: self.length] for column in self.columns))

    def result(self, status: Status) -> Result:
        method, x = self.method, self.outside(self.method.x)
        if status == "running":
            x = x.view()
            x.flags.writeable = False
        found = method.objective, self.iterations, status, method.stationarity(), method.covered
        return Result(x, *found, self.history())

    def state(self) -> dict[str, State]:
        elapsed = time.perf_counter() - self.origin
        return {
            "run": {"iterations": self.iterations, "elapsed": elapsed, "work": self.work},
            "history": vars(self.history()),
            "stopping": self.stopping.state(),
            "workspace": self.method.state(),
        }

    def restore(self, state: dict[str, State]) -> None:
        self.iterations, self.work = int(state["run"]["iterations"]), float(state["run"]["work"])
        self.origin -= float(state["run"]["elapsed"])
        self.columns = list(vars(History(**state["history"])).values())
        self.length = len(self.columns[0])
        self.stopping.restore(state["stopping"])
        self.method.restore(state["workspace"])
