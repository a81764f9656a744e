"""What a run of proximal steps consists of, and its certificate: the norm of a subgradient."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from fastflex._solver.forward_backward import ForwardBackward
from fastflex._solver.interface import Saved, Stepper
from fastflex._solver.methods.inertia import HeavyBall, Inertia
from fastflex._solver.sets import Sets
from fastflex._solver.workspace import Workspace
from fastflex._support.checks import Array
from fastflex._support.norms import dot


class ProximalStepper(Stepper):
    """`start_gradient` gives ∇f at the problem's default start. It is None if x is there."""

    def __init__(self, workspace: Workspace, start_gradient: Callable[[], Array] | None) -> None:
        self.workspace, self.start_gradient, options = workspace, start_gradient, workspace.options
        workspace.begin()
        unchecked = workspace.constants is None and options.step is not None
        self.covered, self.convex = workspace.table.exact and not unchecked, workspace.convex
        self.forward = ForwardBackward(workspace, options.accelerate and not workspace.heavy_ball)
        self.inertia = (HeavyBall if workspace.heavy_ball else Inertia)(self.forward)
        self.proposals = workspace.proposals() if options.accelerate else []
        if start_gradient is None:
            self.start_slope = workspace.slope()

    def parts(self) -> Iterable[Saved]:
        return self.workspace, self.workspace.steps, self.forward, self.inertia, *self.proposals

    @property
    def x(self) -> Array:
        return self.workspace.x

    @property
    def objective(self) -> float:
        return self.workspace.total

    def check_steps(self, sets: Sets) -> None:
        self.workspace.steps.check(sets)

    def cost(self, sets: Sets) -> float:
        return self.workspace.cost(sets)

    def finish(self) -> None:
        self.workspace.finish()

    def stationarity(self, enough: float = math.inf) -> float:
        """Once the norm is seen to exceed `enough`, the rest of it is left out."""
        space, total = self.workspace, 0.0
        if not space.taus.all():
            return math.inf
        for chosen, gradient in space.gradient_parts():
            known = space.point, gradient, self.forward.subgradient, space.taus
            total += space.table.certificate(*known, chosen, space.threads)
            if math.sqrt(total) > enough:
                break
        return math.sqrt(total)

    def exceeds(self, level: float) -> bool:
        return not self.stationarity(level) <= level

    @cached_property
    def start_slope(self) -> float:
        """‖∇f‖ at the default start, or 0 if f is not defined there."""
        assert self.start_gradient is not None
        try:
            with np.errstate(all="ignore"):
                gradient = self.start_gradient()
        except Exception:  # The user's function, at a point that the user did not choose.
            return 0.0
        return math.sqrt(squares) if math.isfinite(squares := dot(gradient, gradient)) else 0.0

    def allowance(self, tol: float) -> float:
        return tol * self.start_slope

    def stationarity_floor(self) -> float:
        space = self.workspace
        return space.eps * (math.sqrt(space.sizes(space.point, 2)) + 2 * self.start_slope)
