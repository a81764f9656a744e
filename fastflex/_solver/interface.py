"""What the loop asks of a problem, and of the stepper that moves its iterate."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastflex._solver.sets import Sets
from fastflex._support.checks import Array

# Arrays and plain numbers by name: what a checkpoint can hold.
State = dict[str, Any]


def refill(buffer: Array, saved: Array) -> None:
    """Put a saved array back in place, since planned products point into the buffers."""
    if saved.shape != buffer.shape:
        raise ValueError(f"an array has shape {saved.shape}, not {buffer.shape}")
    buffer[...] = saved


class Saved:
    """A part of a run. A checkpoint holds its attributes that are named in `saved`."""

    saved: tuple[str, ...] = ()

    def state(self) -> State:
        return {name: getattr(self, name) for name in self.saved}

    def restore(self, state: State) -> None:
        for name in self.saved:
            if isinstance(current := getattr(self, name), np.ndarray):
                refill(current, state[name])
            else:
                setattr(self, name, type(current)(state[name]))


class DivergenceError(ArithmeticError):
    """A run diverged: its steps are too long for the smooth term, or its values not finite."""

    __module__ = "fastflex"


class ConvergenceWarning(UserWarning):
    """`solve` used up its default `max_iter` before it met `tol`."""

    __module__ = "fastflex"


class OtherRun(Exception):
    """A saved state is not of this run. The argument names what differs."""


@dataclass(frozen=True)
class Options:
    """The arguments of `solve` that a stepper acts on. `x0` and `step` are not yet checked."""

    x0: Any = None
    step: Any = None
    accelerate: bool = False
    threads: int = 1
    automatic: bool = False  # No schedule was named, so the problem may choose the sets.


@dataclass(frozen=True)
class Sample:
    """A computed part of a problem's identity, which may round differently on another machine."""

    values: Array


class Stepper(Saved, ABC):
    """Moves the iterate of one run, and says how near a solution it is."""

    #: Whether the convergence theorem covers these steps, if the schedule is regular.
    covered: bool = False
    #: Whether the whole objective is known to be convex.
    convex: bool = False

    @property
    @abstractmethod
    def x(self) -> Array:
        """The iterate, flat. It may be the buffer itself."""

    @property
    @abstractmethod
    def objective(self) -> float:
        """The objective at `x`."""

    @abstractmethod
    def advance(self, sets: Sets, opens_cycle: bool) -> None:
        """Step each set in turn. The blocks of one set are updated from the same point."""

    def check_steps(self, sets: Sets) -> None:
        """Refuse the user's step if it is too long for any of these sets."""

    def finish(self) -> None:
        """Take note that no more steps will come, and no checkpoint."""

    def stationarity(self) -> float:
        """The norm of a subgradient at `x`, or infinity. It does not change later iterates."""
        return float("inf")

    def converged(self, tol: float) -> bool:
        """Whether `stationarity` meets `tol`. It does not change later iterates."""
        return False


class BlockProblem(ABC):
    """A problem that `solve` accepts."""

    @property
    @abstractmethod
    def blocks(self) -> Sequence[slice | Array]:
        """Where each block lies in `x`: a slice or an index array."""

    @property
    def hierarchy(self) -> list[list[int]]:
        """The block numbers of each level, coarsest first."""
        return [[block] for block in range(len(self.blocks))]

    @abstractmethod
    def _stepper(self, options: Options) -> Stepper:
        """Check `options`, and set up a run."""

    def _doubt(self, x: Array, objective: float, threads: int) -> str | None:
        """What to warn of, if a run's result `x` is not what its user can have wanted."""
        return None

    def _identity(self) -> Iterable[Any]:
        """Arrays, numbers, strings and `Sample`s that tell this problem from others."""
        raise TypeError("this kind of problem cannot be checkpointed")
