"""The stepper of f(x) + Σ g_ℓ(x_ℓ): plain steps, and proposals in their place or between them."""

from collections.abc import Callable

from fastflex._solver.certificate import Certificate
from fastflex._solver.forward_backward import ForwardBackward
from fastflex._solver.inertia import HeavyBall, Inertia
from fastflex._solver.interface import State, Stepper
from fastflex._solver.sets import Sets
from fastflex._solver.workspace import Workspace
from fastflex._support.checks import Array


class ProximalStepper(Stepper):
    """`start_gradient` is as in `Certificate`."""

    def __init__(self, workspace: Workspace, start_gradient: Callable[[], Array] | None) -> None:
        self.workspace, options = workspace, workspace.options
        workspace.begin()
        unchecked = workspace.constants is None and options.step is not None
        self.covered, self.convex = (
            not (workspace.table.user_defined or unchecked),
            workspace.convex,
        )
        self.forward = ForwardBackward(workspace, options.accelerate and not workspace.heavy_ball)
        self.inertia = (HeavyBall if workspace.heavy_ball else Inertia)(self.forward)
        self.proposals = workspace.proposals() if options.accelerate else []
        self.certificate = Certificate(workspace, self.forward.subgradient, start_gradient)
        self.parts = (
            workspace, workspace.steps, self.forward, self.inertia, self.certificate,
            *self.proposals,
        )  # fmt: skip

    def advance(self, sets: Sets, opens_cycle: bool) -> None:
        space = self.workspace
        for proposal in self.proposals:
            if proposal.due(sets, opens_cycle):
                proposal.attempt(space.active(space.everything))
        if not space.sweep(sets):
            for blocks in sets:
                self.step(blocks)

    def step(self, blocks: Array) -> None:
        space, forward, active = self.workspace, self.forward, self.workspace.active(blocks)
        space.prepare(active)
        if self.inertia.attempt(active):
            return
        while True:  # Only steps that are found by backtracking take more than one turn.
            forward.aim(active)
            if space.steps.searching:
                space.remember(active)
            if space.steps.holds(blocks, move := forward.take(active)):
                break
            space.undo(active)
        forward.commit(active, move)

    @property
    def x(self) -> Array:
        return self.workspace.x

    @property
    def objective(self) -> float:
        return self.workspace.total

    def check_steps(self, sets: Sets) -> None:
        self.workspace.steps.check(sets)

    def finish(self) -> None:
        self.workspace.finish()

    def stationarity(self) -> float:
        return self.certificate.norm()

    def converged(self, tol: float) -> bool:
        return self.certificate.converged(tol)

    def state(self) -> State:
        return {name: value for part in self.parts for name, value in part.state().items()}

    def restore(self, state: State) -> None:
        if self.workspace.heavy_ball and "boldness" not in state:
            # Format 1 holds forward points, which a heavy ball cannot use. It starts afresh.
            renewed = ("past", "ages", "boldness", "delta")
            state = state | {name: v for name, v in self.state().items() if name in renewed}
        for part in self.parts:
            part.restore(state)
