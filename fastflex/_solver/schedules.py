"""The schedules of `fastflex.schedules`. They are immutable, and can be used for many runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fastflex._solver.interface import BlockProblem
from fastflex._solver.sets import Sets, checked_sets
from fastflex._support.checks import Array, integer


def _plain_numbers(schedule: object) -> None:
    """Replace NumPy's scalars, since a checkpoint knows a schedule by its repr."""
    numpys = {name: v.item() for name, v in vars(schedule).items() if isinstance(v, np.generic)}
    vars(schedule).update(numpys)


class OpenLoop(ABC):
    """A schedule that does not look at the iterate."""

    #: Whether each block is sure to be visited within a bounded wait.
    _regular: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if (seed := getattr(self, "seed", None)) is not None:
            integer("seed", seed, 0)
        _plain_numbers(self)

    def cycles(self, problem: BlockProblem) -> Iterator[list[set[int]]]:
        """Yield cycles without end, each a list of sets of block numbers."""
        rng = np.random.default_rng(getattr(self, "seed", None))
        for cycle in self._cycles(problem, rng):
            yield [set(blocks.tolist()) for blocks in cycle]

    @abstractmethod
    def _cycles(self, problem: BlockProblem, rng: np.random.Generator) -> Iterator[Sets]:
        """The same, packed."""


def _everything(problem: BlockProblem) -> Array:
    return np.arange(len(problem.blocks))


def _by_level(problem: BlockProblem) -> tuple[Array, Array]:
    """The blocks, coarse first, and where each level ends among them."""
    hierarchy = problem.hierarchy
    return np.concatenate(hierarchy), np.cumsum([len(level) for level in hierarchy])


@dataclass(frozen=True)
class Full(OpenLoop):
    """All blocks at every iteration: the forward-backward method."""

    def _cycles(self, problem: BlockProblem, rng: np.random.Generator) -> Iterator[Sets]:
        return repeat(Sets.of([_everything(problem)]))


@dataclass(frozen=True)
class Cyclic(OpenLoop):
    """One block at a time, in `order`; with none, in one permutation drawn at the start."""

    order: Sequence[int] | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.order is not None:
            if not isinstance(self.order, Iterable):
                raise TypeError(f"order must be a list of block numbers, not {self.order!r}")
            order = checked_sets("order", [[block] for block in self.order]).blocks
            object.__setattr__(self, "order", tuple(order.tolist()))

    def _cycles(self, problem: BlockProblem, rng: np.random.Generator) -> Iterator[Sets]:
        count = len(problem.blocks)
        cycle = Sets.singles(rng.permutation(count) if self.order is None else np.array(self.order))
        cycle.require_all("order", count)
        return repeat(cycle)


@dataclass(frozen=True)
class Reshuffled(OpenLoop):
    """One block at a time, in a new permutation each cycle."""

    seed: int | None = None

    def _cycles(self, problem: BlockProblem, rng: np.random.Generator) -> Iterator[Sets]:
        count = len(problem.blocks)
        while True:
            yield Sets.singles(rng.permutation(count))


@dataclass(frozen=True)
class Random(OpenLoop):
    """One block, drawn uniformly. Convergence is guaranteed for convex problems only."""

    _regular = False
    seed: int | None = None

    def _cycles(self, problem: BlockProblem, rng: np.random.Generator) -> Iterator[Sets]:
        count = len(problem.blocks)
        while True:
            yield Sets.singles(rng.integers(count, size=count))


@dataclass(frozen=True)
class Pattern(OpenLoop):
    """The given `sets` of block numbers, over and over. Every block must appear."""

    sets: Iterable[Iterable[int]]

    def __post_init__(self) -> None:
        sets = tuple(tuple(blocks.tolist()) for blocks in checked_sets("sets", self.sets))
        object.__setattr__(self, "sets", sets)

    def _cycles(self, problem: BlockProblem, rng: np.random.Generator) -> Iterator[Sets]:
        cycle = checked_sets("sets", self.sets)
        cycle.require_all("the pattern", len(problem.blocks))
        return repeat(cycle)


@dataclass(frozen=True)
class _TwoLevel(OpenLoop):
    coarse: int = 8
    period: int = 10
    levels: int = field(default=1, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        integer("levels", self.levels, 1)
        if integer("coarse", self.coarse, 0) >= integer("period", self.period, 1):
            raise ValueError(
                f"coarse must be less than period, or the finer blocks are never updated; "
                f"got coarse={self.coarse} and period={self.period}"
            )

    def _coarsest(self, problem: BlockProblem) -> Array:
        if self.levels > len(hierarchy := problem.hierarchy):
            raise ValueError(
                f"levels must be at most {len(hierarchy)}, the count of levels, not {self.levels}"
            )
        return np.sort(np.concatenate(hierarchy[: self.levels]))

    def _period(self, coarsest: Array, rest: Array) -> Sets:
        return Sets.of([coarsest] * self.coarse + [rest] * (self.period - self.coarse))


@dataclass(frozen=True)
class Flex(_TwoLevel):
    """The coarsest `levels` `coarse` times, then all blocks for the rest of the `period`."""

    def _cycles(self, problem: BlockProblem, rng: np.random.Generator) -> Iterator[Sets]:
        return repeat(self._period(self._coarsest(problem), _everything(problem)))


@dataclass(frozen=True)
class AlternatingFlex(_TwoLevel):
    """The coarsest `levels` `coarse` times, then the others for the rest of the `period`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.coarse == 0:
            raise ValueError("coarse must be at least 1, or the coarsest level is never updated")

    def _cycles(self, problem: BlockProblem, rng: np.random.Generator) -> Iterator[Sets]:
        coarsest = self._coarsest(problem)
        others = np.setdiff1d(_everything(problem), coarsest)
        return repeat(self._period(coarsest, others if others.size else coarsest))


@dataclass(frozen=True)
class StochasticFlex(_TwoLevel):
    """The coarsest `levels` always, and the others with probability 1 - `coarse`/`period`.

    Convergence is guaranteed for convex problems only.
    """

    _regular = False
    seed: int | None = None

    def _cycles(self, problem: BlockProblem, rng: np.random.Generator) -> Iterator[Sets]:
        coarsest, everything = self._coarsest(problem), _everything(problem)
        while True:
            alone = rng.random(self.period) < self.coarse / self.period
            yield Sets.of(coarsest if draw else everything for draw in alone)


@dataclass(frozen=True)
class _MultiLevel(OpenLoop):
    repeats: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        integer("repeats", self.repeats, 1)


@dataclass(frozen=True)
class VCycle(_MultiLevel):
    """Level 0, then levels 0 to 1, then 0 to 2 and so on, `repeats` times each; then all, once."""

    def _cycles(self, problem: BlockProblem, rng: np.random.Generator) -> Iterator[Sets]:
        blocks, ends = _by_level(problem)
        return repeat(Sets.prefixes(blocks, np.append(ends[:-1].repeat(self.repeats), ends[-1])))


@dataclass(frozen=True)
class StochasticVCycle(_MultiLevel):
    """Level 0 always, and each next level with probability 1/`repeats`, given the one before.

    Convergence is guaranteed for convex problems only.
    """

    _regular = False
    seed: int | None = None

    def _cycles(self, problem: BlockProblem, rng: np.random.Generator) -> Iterator[Sets]:
        blocks, ends = _by_level(problem)
        chances = (1 / self.repeats) ** np.arange(1, len(ends))
        while True:
            yield Sets.prefixes(blocks, ends[np.searchsorted(-chances, -rng.random(len(blocks)))])


@dataclass(frozen=True)
class GaussSouthwell:
    """The block whose proximal step is longest.

    It needs the whole gradient at every iteration. Since it looks at the iterate, it has no
    `cycles` to list in advance.

    Parameters
    ----------
    lipschitz
        Scale each step's length by the square root of its block's constant.
    max_wait
        A block that has sat out this many iterations joins in, which keeps the guarantee. By
        default it is four times the number of blocks.
    """

    lipschitz: bool = False
    max_wait: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.lipschitz, bool | np.bool_):
            raise TypeError(f"lipschitz must be True or False, not {self.lipschitz!r}")
        if self.max_wait is not None:
            integer("max_wait", self.max_wait, 1)
        _plain_numbers(self)


class RunState(NamedTuple):
    """What the rule of an `Adaptive` schedule is told."""

    iteration: int
    objective: float
    problem: BlockProblem
    waited: Array
    moved: Array
    cost: Callable[[Iterable[int]], float]


@dataclass(frozen=True)
class Adaptive:
    """Your own rule, which looks at the run. Whatever it chooses, the guarantee holds.

    Parameters
    ----------
    choose
        ``choose(state)`` returns the block numbers of the next iteration. `state` has `iteration`,
        `objective` and `problem`; for each block, the iterations that it has `waited`, and the
        length by which it last `moved`, which is infinite at first; and ``cost(blocks)``, the work
        of a step on them, in full steps.
    max_wait
        As in `GaussSouthwell`.
    """

    choose: Callable[[RunState], Any]
    max_wait: int | None = None

    def __post_init__(self) -> None:
        if not callable(self.choose):
            raise TypeError(f"choose must be a function of the state, not {self.choose!r}")
        if self.max_wait is not None:
            integer("max_wait", self.max_wait, 1)


def check_schedule(schedule: Any) -> None:
    """Refuse what is not a schedule."""
    if isinstance(schedule, type):
        raise TypeError(f"schedule must be an instance: write {schedule.__name__}(), with brackets")
    if not (isinstance(schedule, Adaptive | GaussSouthwell | None) or hasattr(schedule, "cycles")):
        raise TypeError(
            "schedule must be None, one of fastflex.schedules, or an object with a "
            f"cycles(problem) method, not {schedule!r}"
        )
