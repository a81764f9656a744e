"""The workspace of a wavelet problem, in which a coarse step touches nothing of full size.

The gradient is kept by increments, ∇f += G·Δ. That needs no Aᵀz, skips the details that rest at
zero, and gives the change in f without cancellation, in float32 too. A step updates the gradient
of its own scale only. Each finer level notes where the coarser ones stood when it was last valid,
and catches up with one product when it is next needed.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from fastflex._imaging.constants import WaveletConstants
from fastflex._imaging.separable import Scratch, Task
from fastflex._kernels.solver.vectors import combine
from fastflex._proximal.table import COORDINATE_WORK, Active, PenaltyTable
from fastflex._solver.interface import Options, State, refill
from fastflex._solver.sets import Sets
from fastflex._solver.steps import Computed, Steps
from fastflex._solver.workspace import Level, Workspace
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array

# For the automatic schedule. Climbing to a finer scale takes a catch-up, so a change of scale is
# charged this share of a step.
_TOLL = 0.1
# What Python spends on a step of any size, in multiply-adds.
_CALL_WORK = 2_000_000


class WaveletWorkspace(Workspace):
    saved = (*Workspace.saved, "gradient", "stale")
    heavy_ball = True

    def __init__(
        self, table: PenaltyTable, x: Array, constants: WaveletConstants, options: Options,
        top: int, evaluate: Callable[[Array, Array, Array, Scratch, int], float],
    ) -> None:  # fmt: skip
        """`top` is the finest scale in x, and `evaluate` is the problem's `_evaluate`."""
        self.evaluate, self.gram, self.top = evaluate, constants.gram, top
        self.pyramid, self.scratch = self.gram.pyramid, Scratch()
        super().__init__(table, x, constants, options)
        self.finer, self.spare = range(1, self.top + 1), aligned(x.size, x.dtype)
        self.stale = np.zeros(self.top + 1, bool)
        self.lengths = [self.gram.parts * size for size in self.pyramid.sizes]
        self.anchors = {k: aligned(self.lengths[k - 1], x.dtype) for k in self.finer}
        self.prefixes = [
            np.arange(level[-1] + 1) for level in self.pyramid.hierarchy[: self.top + 1]
        ]
        self.level_segments = self.table.first[[0, *map(len, self.prefixes[:-1])]]
        self.tasks: dict[object, Task] = {}
        self.costs: dict[bytes, float] = {}

    def default_steps(self) -> Steps:
        # The details' own constants allow huge steps, with which a non-convex penalty locks the
        # noise into a bad critical point.
        assert self.constants is not None
        return Computed(self.constants, self.threads, uniform=not self.convex)

    def _scale(self, active: Active) -> int:
        return self.pyramid.place(int(active.blocks[-1]))[0]

    def recompute(self) -> float:
        self.stale[:] = False
        # Memory that is not touched costs nothing, and before the first step `delta` is free.
        spare = self.spare if self.taus.any() else self.delta
        return self.evaluate(self.point, self.gradient, spare, self.scratch, self.threads)

    def _catch_up(self, level: int, anchor: Array, out: Array) -> None:
        """Add to a level's details in `out` what the moves since `anchor` did. That is used up."""
        combine(anchor, -1, self.point, 1, self.threads)
        if (key := (level, out is self.gradient)) not in self.tasks:
            blocks = self.prefixes[level - 1].tolist()
            self.tasks[key] = self.gram.plan(blocks, level, anchor, out, self.scratch, True)
        self.tasks[key](self.threads)

    def refresh(self, active: Active) -> None:
        scale = self._scale(active)
        for level in self.finer:
            if level <= scale and self.stale[level]:
                self._catch_up(level, self.anchors[level], self.gradient)
            elif level > scale and not self.stale[level]:
                combine(self.anchors[level], 0, self.point, 1, self.threads)
            self.stale[level] = level > scale

    def cost(self, sets: Sets) -> float:
        return sum(map(self._work, sets)) / self._work(self.everything)

    def _work(self, blocks: Array) -> float:
        if (key := blocks.tobytes()) not in self.costs:
            active = self.active(blocks)
            self.costs[key] = (
                self.gram.work(self._scale(active)) + 2 * COORDINATE_WORK * active.size
            )
        return self.costs[key]

    @cached_property
    def _works(self) -> list[float]:
        """That of a step on each scale, or nothing if the coarsest's product is not cheap."""
        if self.gram.work(0) > 0.5 * self.gram.work(self.top):
            return []
        return [self._work(blocks) + _CALL_WORK for blocks in self.prefixes]

    def finish(self) -> None:
        if self.taus.all():  # Otherwise there is no certificate to compute.
            self.refresh(self.active(self.everything))

    def _product(self, active: Active) -> float:
        if (key := active.blocks.tobytes()) not in self.tasks:
            blocks, scale = active.blocks.tolist(), self._scale(active)
            self.tasks[key] = self.gram.plan(blocks, scale, self.delta, self.gradient, self.scratch)
        return self.tasks[key](self.threads)

    def moved(self, active: Active, slope: float) -> tuple[float, float]:
        # A heavy ball's long step can gain a tenth of what its slope promises.
        self.curvature = 0.5 * self._product(active)
        return self.smooth + slope + self.curvature, self.curvature

    def undo(self, active: Active) -> None:
        # A copy of x would cost an image. This leaves rounding errors, but zeros are exact.
        for here in map(self.table.block, active.blocks):
            np.subtract(0, self.delta[here], out=self.delta[here])  # Products do not skip -0.0.
            self.point[here] += self.delta[here]
        self._product(active)

    def gradient_parts(self) -> Iterator[tuple[Array, Array]]:
        first, sizes = self.table.first, self.lengths
        yield np.arange(1), self.gradient
        yield np.arange(1, first[1]), self.gradient
        for level in self.finer:
            blocks, gradient = self.pyramid.hierarchy[level], self.gradient
            if self.stale[level]:  # Catch up in a copy, since it changes how later sums round.
                gradient, here = self.spare, slice(sizes[level - 1], sizes[level])
                combine(gradient[here], 0, self.gradient[here], 1, self.threads)
                combine(anchor := gradient[: here.start], 0, self.anchors[level], 1, self.threads)
                self._catch_up(level, anchor, gradient)
            yield np.arange(first[blocks[0]], first[blocks[-1] + 1]), gradient

    def levels(self) -> list[Level]:
        if not self._works:
            return super().levels()
        # What inertia carries uphill is not at rest, and a loss would count against it for long.
        gains = np.add.reduceat(np.abs(self.gains), self.level_segments).tolist()
        here, promise, levels = self.top - sum(self.stale.tolist()), 0.0, []
        for scale, (blocks, work) in enumerate(zip(self.prefixes, self._works, strict=True)):
            promise += gains[scale]
            crossed = sum(self._works[min(scale, here) + 1 : max(scale, here) + 1])
            toll = crossed * (_TOLL if scale > here else _TOLL / 2)
            levels.append(Level(blocks, promise / (work + toll), work))
        return levels

    def opens_coarsely(self) -> bool:
        # Details shed their noise in far fewer steps once the approximation has settled. Those at
        # zero have none, and need the first large gradient to lift them over a threshold.
        details = self.point[self.table.edges[1] :]
        return bool(details[::97].any() or details.any())  # A sample spares the whole pass.

    def state(self) -> State:
        anchors = {f"anchor{k}": self.anchors[k] for k in self.finer if self.stale[k]}
        last = {"delta": self.delta} if self.options.accelerate else {}
        return super().state() | anchors | last

    def restore(self, state: State) -> None:
        if self.options.accelerate:
            refill(self.delta, state["delta"])
        super().restore(state)
        for level in np.flatnonzero(self.stale).tolist():
            refill(self.anchors[level], state[f"anchor{level}"])
