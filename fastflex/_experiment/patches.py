"""The paper's other baseline: the same objective, with the image's four quadrants as blocks.

A Haar coefficient belongs to 2×2 pixels, so a quadrant is a quarter of each sub-band. `Problem` can
state this, but each of its steps would blur the whole image twice. To make the race fair, a step
here runs the sub-band schedules' kernels on one quadrant, and on the margin that its blur reaches.

Vectors are held as [quadrant down, quadrant across, band, row, column], and each band has a margin
of zeros all round. A product spills into the gradient's margins, which are then handed on.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from fastflex._experiment.setting import APPROX, DETAIL, PAPER, PSF
from fastflex._imaging.separable import Scratch
from fastflex._proximal.table import Active, PenaltyTable
from fastflex._solver.flex_bc_pg import FlexBCPG
from fastflex._solver.interface import BlockProblem, Options
from fastflex._solver.sets import Sets
from fastflex._solver.steps import SAFETY, Given, Steps
from fastflex._solver.workspace import Workspace
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array

# How far AᵀA reaches, in coefficients.
_MARGIN = len(PSF) // 2
_INSIDE = slice(_MARGIN, -_MARGIN)
# Along one axis: each part of a window, whether it is the other half's, and its place there.
_PARTS = (
    (slice(_MARGIN), True, slice(-2 * _MARGIN, -_MARGIN)),
    (_INSIDE, False, _INSIDE),
    (slice(-_MARGIN, None), True, slice(_MARGIN, 2 * _MARGIN)),
)


class Patches(BlockProblem):
    """The paper's problem, cut by place. Its sides divide by 4, and are at least `SMALLEST`."""

    def __init__(self, observed: Array) -> None:
        self.whole = PAPER.deblurring(observed)
        self.sides = [size // 4 for size in observed.shape]
        padded = [side + 2 * _MARGIN for side in self.sides]
        self.layout, band = (2, 2, 4, *padded), math.prod(padded)
        self.window = PAPER.deblurring(np.zeros([2 * side for side in padded]))
        edges = np.cumsum([0, *[band, 3 * band] * 4])
        self.table = PenaltyTable.of([(APPROX, 1), (DETAIL, 1)] * 4, edges, observed.dtype)
        self._blocks = list(self.by_quadrant(np.arange(observed.size)).reshape(4, -1))

    @property
    def blocks(self) -> list[Array]:
        return self._blocks

    def by_quadrant(self, x: Array) -> Array:
        """A view of a vector of `whole`, with the axes of the layout."""
        return x.reshape(4, 2, self.sides[0], 2, self.sides[1]).transpose(1, 3, 0, 2, 4)

    def inside(self, held: Array) -> Array:
        """A view of a workspace's vector, without its margins."""
        return held.reshape(self.layout)[..., _INSIDE, _INSIDE]

    def _stepper(self, options: Options) -> FlexBCPG:
        return _PatchStepper(_PatchWorkspace(self, options), self.whole._default_gradient(options))


class _PatchStepper(FlexBCPG):
    def step(self, blocks: Array) -> None:
        (quadrant,) = blocks
        super().step(2 * quadrant + np.arange(2))


class _PatchWorkspace(Workspace):
    """Keeps the whole gradient by increments. A quadrant is two blocks of the penalties' table."""

    def __init__(self, problem: Patches, options: Options) -> None:
        self.problem, whole = problem, problem.whole
        x = aligned(math.prod(problem.layout), np.float64, zero=True)
        problem.inside(x)[...] = problem.by_quadrant(whole._first_iterate(options))
        super().__init__(problem.table, x, None, options)
        self.gradient.fill(0)
        self.products = [
            problem.window._gram.plan(range(4), 1, delta, gradient, Scratch())
            for delta, gradient in zip(
                self.delta.reshape(4, -1), self.gradient.reshape(4, -1), strict=True
            )
        ]

    @property
    def x(self) -> Array:
        return self.problem.inside(self.point).transpose(2, 0, 3, 1, 4).ravel()

    def default_steps(self) -> Steps:
        return Given(SAFETY, self.table.convex, None, self.threads)

    def recompute(self) -> float:
        value, gradient = self.problem.whole._value_and_gradient(self.x)
        self.problem.inside(self.gradient)[...] = self.problem.by_quadrant(gradient)
        return value

    def cost(self, sets: Sets) -> float:
        return len(sets) * self.point.size / 4 / self.problem.whole._pyramid.size

    def refresh(self, active: Active) -> None:
        """The gradient is always valid everywhere."""

    def moved(self, active: Active, slope: float) -> tuple[float, float]:
        quadrant = int(active.blocks[0]) // 2
        curvature = 0.5 * self.products[quadrant](self.threads)
        windows, (i, j) = self.gradient.reshape(self.problem.layout), divmod(quadrant, 2)
        for (rows, down, to_rows), (columns, across, to_columns) in itertools.product(
            _PARTS, repeat=2
        ):
            if down or across:
                spill = windows[i, j, :, rows, columns]
                windows[i ^ down, j ^ across, :, to_rows, to_columns] += spill
                spill.fill(0)
        return self.smooth + slope + curvature, curvature

    def undo(self, active: Active) -> None:
        self.point[active.coordinates] -= self.delta[active.coordinates]
        self.recompute()

    def gradient_parts(self) -> Iterator[tuple[Array, Array]]:
        yield np.arange(len(self.values)), self.gradient
