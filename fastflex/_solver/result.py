"""What a run returns."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from fastflex._support.checks import Array

Status = Literal["converged", "stalled", "target", "max_iter", "max_time", "stopped", "running"]


@dataclass(frozen=True, eq=False)
class History:
    """One entry for the start and one for each cycle, including a last one that was cut short.

    The arrays are attributes, and can also be had by name, as in ``history["time"]``.
    """

    iteration: Array
    time: Array
    objective: Array
    work: Array

    def __setstate__(self, state: dict[str, Array]) -> None:
        # 0.1.0 kept no work, so each iteration counts as a full step.
        vars(self).update(state, work=state.get("work", 1.0 * state["iteration"]))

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
        Why the run ended: "converged", "stalled", "target", "max_iter", "max_time" or "stopped". A
        callback sees "running".
    stationarity
        The norm of an element of the objective's subdifferential at `x`, or a bound on that. It is
        infinite until every block has been stepped.
    guaranteed
        Whether a theorem says that every limit point of such a run is critical.
    history
        Arrays `iteration`, `time` (seconds, set-up included), `objective`, and `work` in full plain
        steps, by the cost model. They have an entry for the start and for each cycle.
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
            vars(self)["history"] = object.__new__(History)
            self.history.__setstate__(state["history"])
