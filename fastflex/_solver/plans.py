"""A stepper under a schedule. A plan keeps its place in that, and can save it in a checkpoint."""

import secrets
import zlib
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastflex._checkpoint.file import OtherRun
from fastflex._solver import schedules
from fastflex._solver.interface import BlockProblem, Delegate, Method, State, Stepper
from fastflex._solver.sets import Sets, checked_sets
from fastflex._solver.stepper import ProximalStepper
from fastflex._support.checks import Array


class Plan(Delegate):
    """Hands the stepper its sets."""

    #: Whether every block is visited within a bounded wait, and whether blocks are drawn at random.
    regular, drawn = True, False

    @abstractmethod
    def take(self, most: int) -> Sets:
        """Between one and `most` sets, from one cycle."""

    def iterate(self, most: int) -> tuple[int, float]:
        opens_cycle, sets = self.position == 0, self.take(most)
        self.inner.advance(sets, opens_cycle)
        return len(sets), self.inner.cost(sets)

    @property
    def covered(self) -> bool:  # type: ignore[override]
        return self.inner.covered and (self.regular or (self.drawn and self.inner.convex))


class Listed(Plan):
    """Follows a schedule that lists its cycles. To resume, it lists them again from one seed."""

    saved = ("position", "finished", "checksum")

    def __init__(self, schedule: Any, problem: BlockProblem, stepper: Stepper) -> None:
        if not (named := schedule is not None):
            schedule = schedules.Flex(0, stepper.period)  # Full steps only.
        self.schedule, self.problem, self.inner = schedule, problem, stepper
        self.ours = getattr(type(schedule), "cycles", None) is schedules.OpenLoop.cycles
        if named:
            self.name = repr(schedule) if self.ours else type(schedule).__qualname__
        self.drawn = self.ours and not schedule._regular
        self.regular = not self.drawn
        seed = getattr(schedule, "seed", None) if self.ours else None
        if isinstance(schedule, schedules.StochasticFlex | schedules.StochasticVCycle):
            stepper.check_steps(Sets.of([np.arange(len(problem.blocks))]))
        self.start(secrets.randbits(63) if seed is None else seed)

    def start(self, seed: int) -> None:
        self.seed, self.finished, self.checksum = seed, 0, 0
        if self.ours:
            self.cycles = self.schedule._cycles(self.problem, np.random.default_rng(seed))
        else:
            self.cycles = self.users_cycles()
        self.cycle = next(self.cycles)
        self.inner.check_steps(self.cycle)

    def users_cycles(self) -> Iterator[Sets]:
        count = len(self.problem.blocks)
        while True:  # A schedule that comes to an end starts again.
            cycle = None
            for listed in self.schedule.cycles(self.problem):
                cycle = checked_sets("a cycle of the schedule", listed)
                cycle.require_within("the schedule", count)
                self.regular &= cycle.missing(count).size == 0
                entries = np.append(cycle.stops, cycle.blocks).astype("<i8")
                self.checksum = zlib.crc32(entries.data, self.checksum)
                yield cycle
            if cycle is None:
                raise ValueError("the schedule's cycles(problem) yields no cycle")

    def take(self, most: int) -> Sets:
        if self.position == 0 and self.finished:
            self.cycle = next(self.cycles)
        sets = self.cycle.part(self.position, self.position + most)
        self.position = (self.position + len(sets)) % len(self.cycle)
        self.finished += self.position == 0
        return sets

    def state(self) -> State:
        return super().state() | {"seed": str(self.seed)}

    def restore(self, state: State) -> None:
        if self.ours:
            self.start(int(state["seed"]))
        for _ in range(int(state["finished"]) - int(state["position"] == 0)):
            self.cycle = next(self.cycles)
        if state["checksum"] not in (None, self.checksum):
            raise OtherRun("schedule: it does not yield the same cycles again")
        super().restore(state)
        self.position = min(self.position, len(self.cycle) - 1)


class Feedback(Plan):
    """Chooses each set by looking at the run."""

    saved: tuple[str, ...] = ("position", "waits")
    inner: ProximalStepper

    def __init__(self, stepper: ProximalStepper, period: int, waits: int) -> None:
        self.inner, self.workspace, self.period = stepper, stepper.workspace, period
        self.waits = np.zeros(waits)
        # Any blocks may come together, so the user's step must be safe for all at once.
        stepper.check_steps(Sets.of([self.workspace.everything]))

    @abstractmethod
    def choose(self) -> Array:
        """The next set."""

    def take(self, most: int) -> Sets:
        self.position = (self.position + 1) % self.period
        return Sets.one(self.choose())


class BoundedWait(Feedback):
    """Any rule, joined by the blocks that have waited too long. That gives it the guarantee."""

    def __init__(self, schedule: Any, stepper: ProximalStepper) -> None:
        count = len(stepper.workspace.everything)
        super().__init__(stepper, period=count, waits=count)
        self.schedule, self.max_wait = schedule, schedule.max_wait or 4 * count
        self.name = repr(schedule)

    def with_overdue(self, wanted: Any) -> Array:
        active = self.waits >= self.max_wait
        active[wanted] = True
        self.waits = np.where(active, 0, self.waits + 1)
        return np.flatnonzero(active)


class Greedy(BoundedWait):
    """The Gauss-Southwell rule."""

    def choose(self) -> Array:
        lengths = self.inner.forward.squared_lengths(self.schedule.lipschitz)
        return self.with_overdue(lengths.argmax())

    def iterate(self, most: int) -> tuple[int, float]:
        return super().iterate(most)[0], 1.0  # The choice takes the whole gradient and prox.


class UsersRule(BoundedWait):
    """The rule of `schedules.Adaptive`."""

    saved = (*Feedback.saved, "moved", "iteration")

    def __init__(self, schedule: Any, problem: BlockProblem, stepper: ProximalStepper) -> None:
        super().__init__(schedule, stepper)
        self.problem, self.moved, self.iteration = problem, np.full(self.period, np.inf), 0
        self.name = f"Adaptive(max_wait={self.max_wait})"
        self.workspace.steps.expect_any_set()

    def _checked(self, name: str, blocks: Any) -> Sets:
        sets = checked_sets(name, [np.ravel(blocks) if np.isscalar(blocks) else blocks], one=True)
        sets.require_within(name, self.period)
        return sets

    def choose(self) -> Array:
        state = schedules.RunState(
            self.iteration, self.objective, self.problem, self.waits.astype(np.int64),
            self.moved.copy(), lambda blocks: self.inner.cost(self._checked("blocks", blocks)),
        )  # fmt: skip
        wanted = self._checked("the result of choose(state)", self.schedule.choose(state))
        self.chosen = self.with_overdue(wanted.blocks)
        return self.chosen

    def iterate(self, most: int) -> tuple[int, float]:
        done = super().iterate(most)
        self.moved[self.chosen] = self.inner.forward.lengths(self.chosen)
        self.iteration += 1
        return done


class MostGain(Feedback):
    """Steps whichever of the workspace's levels promises most decrease per unit of work.

    Together the levels hold every block. A level's promise is what its blocks gained when they were
    last stepped. That goes stale, so a level is also due once the work done without it is
    `PATIENCE` times its own, or after `MAX_WAIT` iterations.
    In a coarse opening it is first due after `OPENING` times its work.
    """

    PATIENCE, OPENING, MAX_WAIT, MAX_PERIOD = 6.0, 0.7, 100, 4

    def __init__(self, stepper: ProximalStepper) -> None:
        workspace = stepper.workspace
        period = min(len(workspace.everything), self.MAX_PERIOD)
        super().__init__(stepper, period, waits=len(workspace.levels()))
        self.waits[:] = 1
        if workspace.opens_coarsely():
            self.waits[1:] -= self.OPENING / self.PATIENCE

    def choose(self) -> Array:
        levels = self.workspace.levels()
        waits, numbers = self.waits.tolist(), range(len(levels))
        best = max(numbers, key=lambda k: levels[k].rate)
        due = [k for k in numbers if waits[k] >= 1 and not levels[best].lowest <= k <= best]
        choice = max(due, default=best)
        for k, level in enumerate(levels):
            waited = max(levels[choice].work / (self.PATIENCE * level.work), 1 / self.MAX_WAIT)
            self.waits[k] = 0 if levels[choice].lowest <= k <= choice else waits[k] + waited
        return levels[choice].blocks

    def cut_short(self) -> None:
        self.position = 0


def plan_for(schedule: Any, problem: BlockProblem, stepper: Stepper | Method) -> Method:
    """Bind `schedule` to a run."""
    if isinstance(stepper, Method):
        return stepper
    if isinstance(stepper, ProximalStepper):
        if isinstance(schedule, schedules.GaussSouthwell):
            return Greedy(schedule, stepper)
        if isinstance(schedule, schedules.Adaptive):
            return UsersRule(schedule, problem, stepper)
        if schedule is None and len(stepper.workspace.levels()) > 1:
            return MostGain(stepper)
    return Listed(schedule, problem, stepper)
