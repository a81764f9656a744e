"""Step lengths: from Lipschitz constants, from the user, or by backtracking."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from fastflex._solver.constants import Constants
from fastflex._solver.interface import DivergenceError, Saved
from fastflex._solver.moves import Move
from fastflex._solver.sets import Sets
from fastflex._support.checks import Array, frozen_copy

SAFETY = 0.99
# With more sets or blocks than this, a tight constant for each would cost more than it gains.
_MANY = 100


class Steps(Saved, ABC):
    """Gives the step of each block in a set."""

    #: Whether steps are tried, and taken back if they prove too long.
    searching = False

    @abstractmethod
    def of(self, blocks: Array) -> Any:
        """One step for all these blocks, or an array with one each."""

    def singles(self, count: int) -> Array:
        """Each block's step when it goes alone."""
        return np.hstack([self.of(np.array([block])) for block in range(count)])

    def check(self, sets: Sets) -> None:
        """Refuse steps that are too long for one of these sets."""

    def expect_any_set(self) -> None:
        """Take note that the sets are not known in advance."""

    def holds(self, blocks: Array, move: Move) -> bool:
        """Whether the step of this move was short enough. If not, the next is shorter."""
        return True

    def accept(self, blocks: Array, move: Move, age: float) -> None:
        """Take note of a step that stands, with inertia of this `age`."""


def safe_step(constant: Any) -> Any:
    """The default step. Where f is flat any step is safe, and a finite one is needed."""
    largest = np.max(constant)
    return SAFETY / np.where(constant > 0, constant, largest if largest > 0 else 1.0)


class Computed(Steps):
    """0.99/β for the active set or, if `uniform`, for all blocks together."""

    def __init__(self, constants: Constants, threads: int, uniform: bool = False) -> None:
        self.constants, self.threads = constants, threads
        self.together = np.arange(constants.count) if uniform else None
        self.recurring: set[bytes] = set()
        self.all_recur = False

    def expect_any_set(self) -> None:
        self.all_recur = 2**self.constants.count <= 10 * _MANY

    def check(self, sets: Sets) -> None:
        # The sets of the first cycle are likely to come again, and so worth a tight constant.
        self.recurring = set()
        for blocks in () if sets.single else sets:
            self.recurring.add(blocks.tobytes())
            if len(self.recurring) > _MANY:
                self.recurring.clear()
                return

    def of(self, blocks: Array) -> Any:
        if self.together is None and len(blocks) == 1 and self.constants.count > _MANY:
            return self._singles[blocks]
        active = blocks if self.together is None else self.together
        recurs = len(active) in (1, self.constants.count) or active.tobytes() in self.recurring
        estimate = self.constants.bound if recurs or self.all_recur else self.constants.quick
        return SAFETY / (estimate(active, self.threads) or 1.0)

    @cached_property
    def _singles(self) -> Array:
        return safe_step(self.constants.singles(self.threads))

    def singles(self, count: int) -> Array:
        return self._singles if self.together is None else super().singles(count)


class Given(Steps):
    """The user's steps. With no `constants` they are taken on trust."""

    def __init__(self, step: Any, convex: Array, constants: Constants | None, threads: int) -> None:
        steps = frozen_copy("step", step, np.float64)
        if steps.ndim and steps.shape != convex.shape:
            raise ValueError(
                f"step must be one number, or one for each of the {len(convex)} blocks, "
                f"not an array of shape {steps.shape}"
            )
        if steps.min() <= 0:
            raise ValueError(f"step must be positive, not {steps.min():g}")
        self.steps = steps * np.ones(len(convex))
        self.reach = np.where(convex, 2.0, 1.0)
        self.constants, self.threads = constants, threads
        self.safe: set[bytes] = set()

    def of(self, blocks: Array) -> Any:
        if self.constants is not None and blocks.tobytes() not in self.safe:
            self._check_set(blocks, self.constants)
        return self.steps[blocks]

    def singles(self, count: int) -> Array:
        return self._singles

    @cached_property
    def _singles(self) -> Array:
        if self.constants is not None:
            doubtful = self.steps * self.constants.singles(self.threads) >= self.reach * (1 - 1e-9)
            for block in np.flatnonzero(doubtful):
                self._check_set(np.array([block]), self.constants)
        return self.steps

    def check(self, sets: Sets) -> None:
        if sets.single:
            self.singles(len(self.steps))
        else:
            for blocks in sets:
                self.of(blocks)

    def _check_set(self, blocks: Array, constants: Constants) -> None:
        worst = blocks[np.argmax(self.steps[blocks] / self.reach[blocks])]
        step, reach = self.steps[worst], self.reach[worst]
        first = constants.quick if constants.count > _MANY and len(blocks) > 1 else constants.bound
        for estimate in (first, constants.tight):
            if step * (beta := estimate(blocks, self.threads)) < reach * (1 - 1e-9):
                if len(self.safe) < 4 * _MANY:
                    self.safe.add(blocks.tobytes())
                return
        company = "on its own" if len(blocks) == 1 else f"in a set of {len(blocks)} blocks"
        raise ValueError(
            f"step {step:.6g} is too long for block {worst} {company}: it must be below the bound "
            f"{reach:g}/β = {reach / beta:.6g}, where β = {beta:.6g} is the Lipschitz constant. "
            "Pass step=None for a safe one"
        )


class Backtracking(Steps):
    """`base` times a scale that shrinks until a step obeys the descent lemma, and may grow again.

    Each block remembers the scale of the last set that it was in, and a set starts from the least.
    A change of step ends the inertia, so growth waits twice as long each time it proves a mistake.
    """

    searching = True
    saved: tuple[str, ...] = ("scales", "caution")

    def __init__(self, base: Array, most: float = 1e30) -> None:
        self.base, self.most, self.scales = base, most, np.ones(len(base))
        # The age of inertia that growth waits for, and whether growth has just cut one short.
        self.caution = np.zeros(2)

    def _slots(self, blocks: Array) -> Any:
        return blocks

    def singles(self, count: int) -> Array:
        return self.scales * self.base

    def of(self, blocks: Array) -> Any:
        return self.scales[self._slots(blocks)].min() * self.base[blocks]

    def holds(self, blocks: Array, move: Move) -> bool:
        if move.curvature <= 0.499 * move.size:
            return True
        if not self.scales.min() > 1e-200:
            raise DivergenceError(
                "backtracking finds no step that lowers the smooth term; check that its "
                "gradient is finite and matches its value"
            )
        if self.caution[1]:
            self.caution[:] = 2 * self.caution[0] + 2, 0
        fitting = 0.4 * move.size / move.curvature if move.curvature > 0 else 0.0
        self._rescale(blocks, max(fitting, 0.1))
        return False

    def accept(self, blocks: Array, move: Move, age: float) -> None:
        # Inertia heads where f is flattest, so its move says less about the longest step.
        short = move.curvature <= (0.01 if age else 0.15) * move.size
        grow = short and (age == 0 or age >= self.caution[0])
        self.caution[1] = self.caution[1] or (grow and age > 0)
        self._rescale(blocks, 2.0 if grow else 1.0)

    def _rescale(self, blocks: Array, factor: float) -> None:
        slots = self._slots(blocks)
        self.scales[slots] = min(factor * self.scales[slots].min(), self.most)
