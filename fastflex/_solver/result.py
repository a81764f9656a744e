"""What a run returns."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from fastflex._support.checks import Array

Status = Literal["converged", "target", "max_iter", "max_time", "stopped", "running"]


@dataclass(frozen=True, eq=False)
class History:
    """One entry for the start and one for each cycle, including a last one that was cut short.

    The arrays are attributes, and can also be had by name, as in ``history["time"]``.
    """

    iteration: Array
    time: Array
    objective: Array

    def __getitem__(self, name: str) -> Array:
        return vars(self)[name]

    def __reduce__(self) -> tuple[Any, ...]:
        # This class has no public name, so it travels inside one that has.
        return getattr, (Result(np.empty(0), 0.0, 0, "running", 0.0, False, self), "history")


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of `solve`.

    Attributes
    ----------
    x
        The last iterate, flat.
    objective
        The objective at `x`.
    iterations
        How many sets of blocks were updated.
    status
        Why the run ended: "converged", "target", "max_iter", "max_time" or "stopped". A callback
        sees "running".
    stationarity
        The norm of an element of the objective's subdifferential at `x`, or a bound on that. It is
        infinite until every block has been stepped.
    guaranteed
        Whether a theorem says that every limit point of such a run is critical.
    history
        Arrays `iteration`, `time` (seconds, set-up included) and `objective`.
    """

    __module__ = "fastflex"

    x: Array = field(repr=False)
    objective: float
    iterations: int
    status: Status
    stationarity: float
    guaranteed: bool
    history: History = field(repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "history": vars(self.history)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(self.history, dict):  # The first release pickled the History itself.
            vars(self)["history"] = History(**self.history)


class Recorder:
    """A history that grows in constant time per entry, and is read without a copy."""

    def __init__(self, iteration: Array, time: Array, objective: Array) -> None:
        self.columns = [iteration, time, objective]
        self.length = len(iteration)

    def add(self, iteration: int, time: float, objective: float) -> None:
        if self.length == len(self.columns[0]):
            self.columns = [
                np.concatenate([c, np.empty(len(c) + 64, c.dtype)]) for c in self.columns
            ]
        for column, entry in zip(self.columns, (iteration, time, objective), strict=True):
            column[self.length] = entry
        self.length += 1

    def history(self) -> History:
        return History(*(column[: self.length] for column in self.columns))
