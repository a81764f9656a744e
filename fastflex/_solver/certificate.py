"""How far x is from a critical point: the norm of a subgradient of the objective."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from fastflex._kernels.solver import prox, step
from fastflex._solver.interface import Saved
from fastflex._solver.workspace import Workspace
from fastflex._support.checks import Array
from fastflex._support.norms import dot


def start_slope(start_gradient: Callable[[], Array]) -> float:
    """The norm of the gradient at a problem's default start, or 0 if f is not defined there."""
    try:
        with np.errstate(all="ignore"):
            gradient = start_gradient()
    except Exception:  # The user's function, at a point that the user did not choose.
        return 0.0
    return math.sqrt(squares) if math.isfinite(squares := dot(gradient, gradient)) else 0.0


class Certificate(Saved):
    """`start_gradient` gives ∇f at the problem's default start. It is None if x is there."""

    saved = ("checks", "magnitude")

    def __init__(
        self, workspace: Workspace, subgradient: Array, start_gradient: Callable[[], Array] | None
    ) -> None:
        self.workspace, self.subgradient = workspace, subgradient
        self.start_gradient = start_gradient
        self.checks, self.magnitude = 0, 0.0  # Calls of `converged`, and a recent ‖x/τ‖.
        if start_gradient is None:
            workspace.refresh(workspace.active(workspace.everything))
            squares = workspace.table.squares(workspace.gradient, workspace.threads)
            self.reference = math.sqrt(squares.sum())

    @cached_property
    def reference(self) -> float:
        """‖∇f‖ at the problem's default start."""
        assert self.start_gradient is not None
        return start_slope(self.start_gradient)

    def norm(self, enough: float = math.inf) -> float:
        """The norm of a subgradient or, once that is seen to exceed `enough`, of a part of it."""
        space = self.workspace
        if not space.taus.all():
            return math.inf
        table, total = space.table, 0.0
        for chosen, gradient in space.gradient_parts():
            if table.user_defined:
                user_defined = table.segments[chosen, step.KIND] == prox.USER_DEFINED
                for start, stop in table.segments[chosen[user_defined], step.START : step.STOP + 1]:
                    part = gradient[start:stop] + self.subgradient[start:stop]
                    total += dot(part, part)
                chosen = chosen[~user_defined]
            arguments = (space.point, gradient, table.segments, table.params, space.taus)
            total += float(table.run(step.certify, arguments, chosen, space.threads).sum())
            if math.sqrt(total) > enough:
                break
        return math.sqrt(total)

    def converged(self, tol: float) -> bool:
        space, self.checks = self.workspace, self.checks + 1
        if self.checks in (1, 4, 16) or self.checks % 32 == 0:
            self.magnitude = math.sqrt(space.sizes(space.point, 2))
        if not self.norm(enough := self._enough(tol)) <= enough:
            return False
        self.magnitude = math.sqrt(space.sizes(space.point, 2))  # It may have shrunk since.
        return self._enough(tol) >= enough or self.norm() <= self._enough(tol)

    def _enough(self, tol: float) -> float:
        # x cannot move by less than its last digit, so a residual of ε‖x/τ‖ is as good as none.
        rounding = self.workspace.eps * (self.magnitude + 2 * self.reference)
        return max(tol * self.reference, rounding)
