"""What the loop asks of a problem, and of the method that moves its iterate."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastflex._solver.sets import Sets
from fastflex._support.checks import Array

# Arrays and plain numbers by name: what a checkpoint can hold.
State = dict[str, Any]


def refill(buffer: Array, saved: Array | None) -> None:
    """Put a saved array back in place, since planned products point into the buffers."""
    if saved is not None:
        if saved.shape != buffer.shape:
            raise ValueError(f"an array has shape {saved.shape}, not {buffer.shape}")
        buffer[...] = saved


class Saved:
    """A part of a run. A checkpoint holds its attributes named in `saved`, and its `parts`."""

    saved: tuple[str, ...] = ()

    def parts(self) -> Iterable["Saved"]:
        return ()

    def state(self) -> State:
        state = {name: value for part in self.parts() for name, value in part.state().items()}
        return state | {name: getattr(self, name) for name in self.saved}

    def restore(self, state: State) -> None:
        for name in self.saved:
            if isinstance(current := getattr(self, name), np.ndarray):
                refill(current, state[name])
            elif state[name] is not None:
                setattr(self, name, type(current)(state[name]))
        for part in self.parts():
            part.restore(state)


class DivergenceError(ArithmeticError):
    """A run diverged: its steps are too long for the smooth term, or its values not finite."""

    __module__ = "fastflex"


class ConvergenceWarning(UserWarning):
    """`solve` stalled, or used up its default `max_iter`, before it could show convergence."""

    __module__ = "fastflex"


@dataclass(frozen=True)
class Options:
    """The arguments of `solve` that a stepper acts on. `x0` and `step` are not yet checked."""

    x0: Any = None
    step: Any = None
    accelerate: bool = False
    threads: int = 1
    automatic: bool = False  # No schedule was named, so the problem may choose the method.
    feedback: bool = False  # The schedule looks at the run before each iteration.


class Iterate(Saved, ABC):
    """The x of one run, and how near a solution it is. Asking does not change later iterates."""

    #: Whether a convergence theorem covers the run, or for a stepper would with a regular schedule.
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

    def finish(self) -> None:
        """Take note that no more steps will come, and no checkpoint."""

    def stationarity(self) -> float:
        """The norm of a subgradient at `x`, or infinity."""
        return math.inf

    def exceeds(self, level: float) -> bool:
        """Whether `stationarity` does. A part of it may be enough to tell."""
        return not self.stationarity() <= level

    def allowance(self, tol: float) -> float:
        """The share `tol` of ‖∇f‖ at the default start. A bound will do while it is exceeded."""
        return 0.0

    def stationarity_floor(self) -> float:
        """What rounding leaves of `stationarity`, since x cannot move by less than a last digit."""
        return 0.0


class Stepper(Iterate):
    """Steps the blocks that a schedule names."""

    #: How many full steps make a cycle, when no schedule is named.
    period = 1

    @abstractmethod
    def advance(self, sets: Sets, opens_cycle: bool) -> None:
        """Step each set in turn. The blocks of one set are updated from the same point."""

    def check_steps(self, sets: Sets) -> None:
        """Refuse the user's step if it is too long for any of these sets."""

    def cost(self, sets: Sets) -> float:
        """The work of stepping these sets, in full steps."""
        return len(sets)


class Method(Iterate):
    """What the loop runs: a stepper under a schedule, or a method that finds its own way."""

    #: Names the schedule in a checkpoint.
    name = "automatic"
    #: How many iterations of the current cycle have been taken.
    position = 0
    #: It has stalled if it gains nothing in so many cycles, and half as many as it has had.
    patience = 32

    @abstractmethod
    def iterate(self, most: int) -> tuple[int, float]:
        """Take from one to `most` iterations of one cycle. Return their count and their work."""

    def cut_short(self) -> None:
        """End the cycle here, if its length is open."""


class Delegate(Method):
    """A method whose iterate is that of an `inner` one."""

    inner: Any

    @property
    def x(self) -> Array:
        return self.inner.x

    @property
    def objective(self) -> float:
        return self.inner.objective

    def parts(self) -> Iterable[Saved]:
        return [self.inner]

    def finish(self) -> None:
        self.inner.finish()

    def stationarity(self) -> float:
        return self.inner.stationarity()

    def exceeds(self, level: float) -> bool:
        return self.inner.exceeds(level)

    def allowance(self, tol: float) -> float:
        return self.inner.allowance(tol)

    def stationarity_floor(self) -> float:
        return self.inner.stationarity_floor()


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
    def _stepper(self, options: Options) -> Stepper | Method:
        """Check `options`, and set up a run."""

    def _in_working_precision(self, options: Options) -> "BlockProblem":
        """This problem, in the precision that the run needs."""
        return self

    def _outside(self, x: Array) -> Array:
        """A run's x, in the type that the user expects."""
        return x

    def _is_solved(self, method: Method, options: Options, share: float, effort: int) -> bool:
        """Whether some `effort` products show its objective within `share` of the least."""
        return True

    def _diagnose(self) -> None:
        """Raise an error, if there is a known cause for a run that diverged or fell short."""
        return None

    def _doubt(self, x: Array, objective: float, threads: int) -> str | None:
        """What to warn of, if a run's result `x` is not what its user can have wanted."""
        return None

    def _identity(self, options: Options) -> Iterable[Any]:
        """Arrays, numbers, strings and `Sample`s that tell this problem from others."""
        raise TypeError("this kind of problem cannot be checkpointed")

    def _user_objects(self) -> list[Any]:
        """Those whose attributes belong to its identity."""
        return []

    def _as_formerly(self) -> "BlockProblem":
        """The problem that the same arguments gave in 0.1.0, which a checkpoint may be of."""
        return self
