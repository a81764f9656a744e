"""Workspaces for a `Problem`: the user's own functions, or a loss of an operator or a matrix."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from fastflex._checkpoint.file import OtherRun
from fastflex._checkpoint.identity import rounding_of
from fastflex._kernels.solver import step
from fastflex._problems.composite import in_users_order
from fastflex._problems.linear import Linear, Matrix
from fastflex._problems.smooth import Loss, Smooth
from fastflex._proximal.table import Active, PenaltyTable
from fastflex._solver.constants import Constants
from fastflex._solver.interface import DivergenceError, Options
from fastflex._solver.methods.inertia import CycleInertia
from fastflex._solver.moves import Proposal
from fastflex._solver.steps import Backtracking, Computed, Steps
from fastflex._solver.workspace import Workspace
from fastflex._support.checks import Array
from fastflex._support.norms import dot


class GeneralWorkspace(Workspace):
    """Keeps x in block order and undoes moves from a copy. A block that sits out loses inertia."""

    saved = (*Workspace.saved, "recent")

    def __init__(
        self, table: PenaltyTable, x: Array, order: Array | None, constants: Constants | None,
        options: Options,
    ) -> None:  # fmt: skip
        self.order = order
        super().__init__(table, x, constants, options)
        self.recent = np.zeros(len(self.everything), bool)  # The blocks of the last step.
        self.kept: Any = None

    @property
    def x(self) -> Array:
        return in_users_order(self.point, self.order)

    def default_steps(self) -> Steps:
        if self.constants is None:
            return Backtracking(np.ones(len(self.everything)))
        return Computed(self.constants, self.threads)

    def proposals(self) -> list[Proposal]:
        # A user-defined penalty's subgradient is known only where its own prox has put x.
        return [] if self.table.user_defined else [CycleInertia(self)]

    def prepare(self, active: Active) -> None:
        self.since_restart[active.blocks] *= self.recent[active.blocks]
        self.recent[:] = False
        self.recent[active.blocks] = True
        self.refresh(active)

    def remember(self, active: Active) -> None:
        self.kept = self.point[active.coordinates].copy()

    def undo(self, active: Active) -> None:
        self.point[active.coordinates] = self.kept

    def gradient_parts(self) -> Iterator[tuple[Array, Array]]:
        self.refresh(self.active(self.everything))
        yield np.arange(len(self.values)), self.gradient


class FunctionWorkspace(GeneralWorkspace):
    """For `Smooth`: every step costs a value and a whole gradient."""

    saved = (*GeneralWorkspace.saved, "peak")

    def __init__(self, smooth: Smooth, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.function, self.convex = smooth, False
        self.known: dict[Any, Any] = {}  # What the user's functions have said about this x.
        self.before = self.known
        self.peak = 0.0  # The largest |f| so far.
        # How far f is above its gradient's word, after a run of short moves and after the last.
        self.drift = self.gap = 0.0

    def _gradient_on(self, active: Active) -> Array:
        if "gradient" not in self.known:
            gradient = self.function._gradient(self.x)
            self.known["gradient"] = gradient if self.order is None else gradient[self.order]
        return self.known["gradient"][active.coordinates]

    def recompute(self) -> float:
        return self.function._value(self.x)

    def refresh(self, active: Active) -> None:
        self.gradient[active.coordinates] = self._gradient_on(active)

    def moved(self, active: Active, slope: float) -> tuple[float, float]:
        self.known, here = {}, active.coordinates
        try:
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                value = self.function._value(self.x)  # A trial may land where f is not defined.
        except OverflowError:
            value = math.inf
        change, self.gap = value - self.smooth, -math.inf
        if not (abs(change) <= self._noise(value) < math.inf and math.isfinite(slope)):
            return value, change - slope
        # The values agree in most digits, so their difference counts only if the gradients agree.
        curvature = 0.5 * dot(self._gradient_on(active) - self.gradient[here], self.delta[here])
        self.gap = change - slope - curvature if change else 0.0
        agree = 0 < abs(self.gap) <= 0.05 * active.sums[:, step.MOVE].sum()
        return value, change - slope if agree else curvature

    def _noise(self, value: float) -> float:
        """The rounding error that f may have: it may use float32 inside, or cancel to near zero."""
        return max(self.eps**0.5, 4e-6) * abs(value) + 1000 * self.eps * self.peak

    def commit(self, active: Active, smooth: float) -> None:
        self.drift = max(self.drift + self.gap, 0.0)
        if self.drift > 20 * self._noise(smooth):
            raise DivergenceError(
                "the smooth term does not fall as its gradient says that it should; check that the "
                "gradient matches the value"
            )
        self.peak = max(self.peak, abs(self.smooth))
        super().commit(active, smooth)

    def remember(self, active: Active) -> None:
        super().remember(active)
        self.before = self.known

    def undo(self, active: Active) -> None:
        super().undo(active)
        self.known = self.before

    def restore(self, state: dict[str, Any]) -> None:
        if state["point"].dtype != self.point.dtype:
            raise OtherRun("precision of x0")
        super().restore(state)
        self.known = {}
        # A function is known by its value here. Anywhere else it might not be defined.
        value = self.recompute()
        noise = rounding_of(value) * abs(value) + 1000 * self.eps * self.peak
        if not abs(value - self.smooth) <= noise:
            raise OtherRun("problem")


class LinearWorkspace(GeneralWorkspace):
    """For a loss: keeps the margin up to date, so a step costs one product each way."""

    saved = (*GeneralWorkspace.saved, "margin")

    def __init__(self, loss: Loss, linear: Linear, *arguments: Any) -> None:
        self.loss, self.linear = loss, linear
        super().__init__(*arguments)
        self.valid = np.zeros(len(self.point), bool)  # Where the gradient is up to date.
        self.margin = np.zeros(linear.shape[0])
        self.before = self.margin, self.valid

    @cached_property
    def _all(self) -> Array:
        return np.arange(len(self.point))

    def recompute(self) -> float:
        self.margin = self.loss._margin(self.linear.forward(self.point, self._all, self.threads))
        self.valid[:] = False
        return self.loss._value(self.margin)

    def refresh(self, active: Active) -> None:
        chosen = self._all[active.coordinates]
        if (chosen := chosen[~self.valid[chosen]]).size:
            derivative = self.loss._slopes(self.margin)
            self.linear.adjoint(derivative, chosen, self.gradient, self.threads)
            self.valid[chosen if isinstance(self.linear, Matrix) else slice(None)] = True

    def moved(self, active: Active, slope: float) -> tuple[float, float]:
        change = self.linear.forward(self.delta, self._all[active.coordinates], self.threads)
        if self.loss._centred and change.any():
            change += self.loss._shift(self.margin + change)
        curvature = self.loss._curvature(self.margin, change)
        if change.any():
            self.margin, self.valid = self.margin + change, np.zeros_like(self.valid)
        return self.loss._value(self.margin), curvature

    def remember(self, active: Active) -> None:
        super().remember(active)
        self.before = self.margin, self.valid

    def undo(self, active: Active) -> None:
        super().undo(active)
        self.margin, self.valid = self.before

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.valid[:] = False
