"""Schedules bound to one run: they keep their place, and can save it in a checkpoint."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastflex._solver.interface import BlockProblem, Saved, State, Stepper
from fastflex._solver.schedules import (
    Full,
    GaussSouthwell,
    OpenLoop,
    StochasticFlex,
    StochasticVCycle,
)
from fastflex._solver.sets import Sets, checked_sets
from fastflex._solver.stepper import ProximalStepper
from fastflex._support.checks import Array


class Plan(Saved, ABC):
    """Hands out the sets of a run."""

    #: Whether every block is visited within a bounded wait, and whether blocks are drawn at random.
    regular, drawn = True, False
    #: How many sets of the current cycle have been handed out.
    position = 0
    #: Names the schedule in a checkpoint.
    name = "automatic"
    saved: tuple[str, ...] = ("position",)

    @abstractmethod
    def take(self, most: int) -> Sets:
        """Between one and `most` sets, from one cycle."""

    def cut_short(self) -> None:
        """End the cycle here, if the schedule leaves its length open."""


class Planner(ABC):
    """A stepper that may bring a plan of its own."""

    @abstractmethod
    def plan(self, schedule: Any) -> Plan | None:
        """The plan for `schedule`, or None for the usual one."""


class Listed(Plan):
    """Follows a schedule that lists its cycles. To resume, it lists them again from one seed."""

    def __init__(self, schedule: Any, problem: BlockProblem, stepper: Stepper) -> None:
        self.schedule, self.problem, self.stepper = schedule, problem, stepper
        self.ours = getattr(type(schedule), "cycles", None) is OpenLoop.cycles
        self.name = repr(schedule) if self.ours else type(schedule).__qualname__
        self.drawn = self.ours and not schedule._regular
        self.regular = not self.drawn
        seed = getattr(schedule, "seed", None) if self.ours else None
        if isinstance(schedule, StochasticFlex | StochasticVCycle):
            stepper.check_steps(Sets.of([np.arange(len(problem.blocks))]))
        self.start(secrets.randbits(63) if seed is None else seed)

    def start(self, seed: int) -> None:
        self.seed, self.finished = seed, 0
        if self.ours:
            self.cycles = self.schedule._cycles(self.problem, np.random.default_rng(seed))
        else:
            self.cycles = self.users_cycles()
        self.cycle = next(self.cycles)
        self.stepper.check_steps(self.cycle)

    def users_cycles(self) -> Iterator[Sets]:
        count = len(self.problem.blocks)
        while True:  # A schedule that comes to an end starts again.
            cycle = None
            for listed in self.schedule.cycles(self.problem):
                cycle = checked_sets("a cycle of the schedule", listed)
                cycle.require_within("the schedule", count)
                self.regular &= cycle.missing(count).size == 0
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
        return {**super().state(), "seed": str(self.seed), "finished": self.finished}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.start(int(state["seed"]))
        self.finished = int(state["finished"])
        for _ in range(self.finished - (self.position == 0)):
            self.cycle = next(self.cycles)
        self.position = min(self.position, len(self.cycle) - 1)


class Feedback(Plan):
    """Chooses each set by looking at the workspace. `waits` is its whole memory."""

    saved = ("position", "waits")

    def __init__(self, stepper: ProximalStepper, period: int, waits: int) -> None:
        self.stepper, self.workspace, self.period = stepper, stepper.workspace, period
        self.waits = np.zeros(waits)
        # Any blocks may come together, so the user's step must be safe for all at once.
        stepper.check_steps(Sets.of([self.workspace.everything]))

    @abstractmethod
    def choose(self) -> Array:
        """The next set."""

    def take(self, most: int) -> Sets:
        self.position = (self.position + 1) % self.period
        return Sets.one(self.choose())


class Greedy(Feedback):
    """The Gauss-Southwell rule, with a bounded wait."""

    def __init__(self, schedule: GaussSouthwell, stepper: ProximalStepper) -> None:
        count = len(stepper.workspace.everything)
        super().__init__(stepper, period=count, waits=count)
        self.name, self.scaled = repr(schedule), schedule.lipschitz
        self.max_wait = schedule.max_wait or 4 * count

    def choose(self) -> Array:
        active = self.waits >= self.max_wait
        active[np.argmax(self.stepper.forward.squared_lengths(self.scaled))] = True
        self.waits = np.where(active, 0, self.waits + 1)
        return np.flatnonzero(active)


class Adaptive(Feedback):
    """Steps whichever of the workspace's rungs promises most decrease per unit of work.

    Together the rungs hold every block. A rung's promise is what its blocks gained when they were
    last stepped. That goes stale, so a rung is also due once the work done without it is `PATIENCE`
    times its own, or after `MAX_WAIT` iterations.
    In a coarse opening it is first due after `OPENING` times its work.
    """

    PATIENCE, OPENING, MAX_WAIT, MAX_PERIOD = 6.0, 0.7, 100, 4

    def __init__(self, stepper: ProximalStepper) -> None:
        workspace = stepper.workspace
        period = min(len(workspace.everything), self.MAX_PERIOD)
        super().__init__(stepper, period, waits=len(workspace.rungs()))
        self.waits[:] = 1
        if workspace.opens_coarsely():
            self.waits[1:] -= self.OPENING / self.PATIENCE

    def choose(self) -> Array:
        rungs = self.workspace.rungs()
        waits, numbers = self.waits.tolist(), range(len(rungs))
        best = max(numbers, key=lambda k: rungs[k].rate)
        due = [k for k in numbers if waits[k] >= 1 and not rungs[best].lowest <= k <= best]
        choice = max(due, default=best)
        for k, rung in enumerate(rungs):
            waited = max(rungs[choice].work / (self.PATIENCE * rung.work), 1 / self.MAX_WAIT)
            self.waits[k] = 0 if rungs[choice].lowest <= k <= choice else waits[k] + waited
        return rungs[choice].blocks

    def cut_short(self) -> None:
        self.position = 0


def check_schedule(schedule: Any) -> None:
    """Refuse what is not a schedule."""
    if isinstance(schedule, type):
        raise TypeError(f"schedule must be an instance: write {schedule.__name__}(), with brackets")
    if not (
        schedule is None or isinstance(schedule, GaussSouthwell) or hasattr(schedule, "cycles")
    ):
        raise TypeError(
            "schedule must be None, one of fastflex.schedules, or an object with a "
            f"cycles(problem) method, not {schedule!r}"
        )


def plan_for(schedule: Any, problem: BlockProblem, stepper: Stepper) -> Plan:
    """Bind `schedule` to a run."""
    if isinstance(stepper, Planner) and (own := stepper.plan(schedule)) is not None:
        return own
    if isinstance(stepper, ProximalStepper):
        if isinstance(schedule, GaussSouthwell):
            return Greedy(schedule, stepper)
        if schedule is None and len(stepper.workspace.rungs()) > 1:
            return Adaptive(stepper)
    plan = Listed(Full() if schedule is None else schedule, problem, stepper)
    plan.name = Plan.name if schedule is None else plan.name
    return plan
