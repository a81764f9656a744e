"""PALM (Bolte, Sabach and Teboulle, 2014), with inertia, at one value of f a cycle.

A value costs as much as the whole gradient, so steps are taken on trust, and a whole cycle of them
is a proposal. If one with inertia fails it is taken again without. If that fails too, each step is
taken with its own value, which either gets further or shows what the user's functions got wrong.
"""

import math
from collections.abc import Callable
from copy import copy

import numpy as np

from fastflex._kernels.solver import step
from fastflex._problems.palm.inertia import BlockInertia
from fastflex._problems.palm.steps import LocallyChecked, LocalSteps
from fastflex._problems.palm.workspace import BlockWorkspace
from fastflex._proximal.table import Active
from fastflex._solver.flex_bc_pg import FlexBCPG
from fastflex._solver.interface import DivergenceError, Saved, State
from fastflex._solver.moves import Move, Proposal
from fastflex._solver.sets import Sets
from fastflex._solver.steps import Backtracking
from fastflex._support.checks import Array

# The automatic schedule's cycle has this many rounds. Without `partial`, it gives the blocks turns
# only if a round then costs at most `_MOST_GRADIENTS` whole gradients.
_ROUNDS, _MOST_GRADIENTS = 4, 4


class Memory(Saved):
    """All that steps change, so that they can be taken back."""

    saved = ("cycles", "growing")

    def __init__(self, *parts: Saved) -> None:
        self.cycles, self.growing = 0, False  # Cycles begun, and whether steps have just grown.
        self.members = parts

    def note(self) -> State:
        return {k: copy(v) for part in (self, *self.members) for k, v in part.state().items()}

    def recall(self, noted: State) -> None:
        for part in (self, *self.members):
            Saved.restore(part, noted)


class TrustedSteps(Proposal):
    """Steps on `sets`, one after another, with f evaluated only at their end."""

    def __init__(self, stepper: "PalmStepper", sets: list[Array], extrapolated: bool) -> None:
        self.stepper, self.space, self.sets, self.extrapolated = (
            stepper,
            stepper.space,
            sets,
            extrapolated,
        )

    def make(self, active: Active) -> Move:
        space, self.before = self.space, self.stepper.memory.note()
        start, space.trusting = float(space.values.sum()), True
        try:
            with np.errstate(all="ignore"):
                size, self.overshoot = np.sum([self._step(blocks) for blocks in self.sets], axis=0)
                smooth = space.recompute()
        except (ArithmeticError, ValueError):
            # The functions may not be defined where these steps led. A true fault will come again.
            return Move(math.inf, math.inf, 0.0)
        finally:
            space.trusting = False
        rise = smooth - space.smooth + float(space.values.sum()) - start
        # Where the values cannot tell, the steps themselves may say that all is well.
        trusted = self.overshoot <= 0 and math.isfinite(space.total)
        rounding = 64 * space.eps * abs(space.total) if trusted else 0.0
        return Move(smooth, rise if math.isfinite(smooth) else math.inf, size, rounding=rounding)

    def _step(self, blocks: Array) -> tuple[float, float]:
        """Return ‖Δ‖²/τ, and how far the step went against the move that it ended."""
        space, forward, inertia = self.space, self.stepper.forward, self.stepper.momentum
        active = space.active(blocks)
        inertia.extrapolate(active, self.extrapolated)
        space.refresh(active)
        forward.aim(active)
        if not math.isfinite(forward.take(active).size):
            raise FloatingPointError
        space.values[active.segments] = active.sums[:, step.VALUE]
        return inertia.land(active)

    def keep(self, active: Active, move: Move) -> None:
        space = self.space
        space.smooth, space.peak = move.smooth, max(space.peak, abs(move.smooth))
        space.synced = move.smooth
        space.total_up()
        if self.overshoot > 0:
            self.stepper.momentum.end()

    def drop(self, active: Active) -> None:
        self.stepper.memory.recall(self.before)
        self.stepper.momentum.end()
        self.space.known = {}


class PalmStepper(FlexBCPG):
    """`space` is set up without inertia, since `accelerate` asks for the kind that is here."""

    def __init__(
        self, space: BlockWorkspace, start_gradient: Callable[[], Array] | None, accelerate: bool
    ) -> None:
        super().__init__(space, start_gradient)
        self.space, self.accelerate, self.momentum = space, accelerate, BlockInertia(space)
        self.memory = Memory(space, space.steps, self.forward, self.momentum)
        self.period, has_partials = _ROUNDS, space.function._partials is not None
        self.turns = space.options.automatic and (
            has_partials or len(space.everything) <= _MOST_GRADIENTS
        )
        # The state when this cycle opened, and its sets so far. A cycle is judged whole, so one
        # that was cut short is taken again from its start when the run goes on.
        self.opening = self.memory.note()
        self.taken: list[Array] = []
        self._cover()
        space.verify_partials()
        # Zero may be critical, as for any product of blocks, and give `tol` nothing to go by.
        if not self.start_slope and (slope := space.slope()) < math.inf:
            self.start_slope = slope

    def _cover(self) -> None:
        if isinstance(steps := self.space.steps, LocallyChecked):
            self.covered = self.space.table.exact and steps.alone

    def check_steps(self, sets: Sets) -> None:
        super().check_steps(Sets.singles(self.space.everything) if self.turns else sets)

    def cost(self, sets: Sets) -> float:
        if self.space.function._partials is not None:
            return self.space.share(sets)
        return len(sets) * (len(self.space.everything) if self.turns else 1)

    def advance(self, sets: Sets, opens_cycle: bool) -> None:
        if opens_cycle or self.space.options.feedback:
            self.opening, self.taken = self.memory.note(), []
        else:
            self.memory.recall(self.opening)
            self.space.known = {}
        for blocks in sets:
            self.taken += list(blocks[:, None]) if self.turns else [blocks]
        self._cycle(self.taken)
        self._cover()

    def _cycle(self, sets: list[Array]) -> None:
        space, memory, steps = self.space, self.memory, self.space.steps
        memory.cycles += 1
        guessed = isinstance(steps, Backtracking) and not (
            isinstance(steps, LocalSteps) and all(len(blocks) == 1 for blocks in sets)
        )
        if guessed and not self.accelerate:
            return self._check(sets)
        # Stated constants are tested at the start. Steps that rest on none are found again now and
        # then, since a cycle fails only if they are too long.
        due = memory.cycles.bit_count() == 1 or memory.growing
        if memory.cycles == 1 or (guessed and due):
            ends = np.cumsum([len(blocks) for blocks in sets])
            count = int(ends.searchsorted(len(space.everything))) + 1
            self._check(sets[:count])
            sets = sets[count:]
        if memory.cycles == 2:
            space.verify_partials()  # The start may have been a point at which a fault is hidden.
        everything = space.active(space.everything)
        if not sets or TrustedSteps(self, sets, self.accelerate).attempt(everything):
            return None
        if self.accelerate and not guessed and TrustedSteps(self, sets, False).attempt(everything):
            return None
        return self._check(sets)

    def _check(self, sets: list[Array]) -> None:
        """Take plain steps, each with its own value of f."""
        space, scales = self.space, copy(getattr(self.space.steps, "scales", 0))
        for blocks in sets:
            self.momentum.extrapolate(active := space.active(blocks), False)
            try:
                self.step(blocks)
            except DivergenceError as error:
                self.momentum.go_back(active)
                space.verify_partials()
                if len(blocks) > 1 or not callable(space.function._lipschitz):
                    raise
                raise DivergenceError(
                    f"a step on block {blocks[0]} does not lower the objective as it should. The "
                    f"Lipschitz constant {space.constant(int(blocks[0])):.6g} that lipschitz(x, "
                    "block) gives is too small, or the gradient does not match the value"
                ) from error
            self.momentum.land(active)
        self.memory.growing = bool(np.any(getattr(space.steps, "scales", 0) > scales))

    def exceeds(self, level: float) -> bool:
        if not (exceeds := super().exceeds(level)):
            self.space.verify_partials()
        return exceeds

    def state(self) -> State:
        opening = {f"opening.{name}": value for name, value in self.opening.items()}
        sizes = np.array([len(blocks) for blocks in self.taken], np.int64)
        taken = {"taken": np.concatenate([sizes[:0], *self.taken]), "taken_sizes": sizes}
        return super().state() | self.memory.note() | opening | taken

    def restore(self, state: State) -> None:
        super().restore(state)
        self.memory.recall(state)
        self.opening = {name: state[f"opening.{name}"] for name in self.opening}
        self.taken = np.split(state["taken"], state["taken_sizes"].cumsum())[:-1]
        self._cover()
