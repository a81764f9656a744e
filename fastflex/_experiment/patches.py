"""The paper's other baseline: the same objective, with the image's four quadrants as blocks.

A Haar coefficient belongs to 2×2 pixels, so a quadrant is a quarter of each sub-band. `Problem` can
state this, but each of its steps would blur the whole image twice. To make the race fair, a step
here runs the sub-band schedules' kernels on one quadrant, and on the margin that its blur reaches.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from fastflex._buffers import aligned
from fastflex._checks import Array
from fastflex._experiment.setting import APPROX, DETAIL, PLAIN, PSF, deblurring
from fastflex._imaging.separable import Scratch
from fastflex._proximal import Active, ProximalWorkspace
from fastflex._steps import Given, Steps
from fastflex._table import PenaltyTable
from fastflex._workspace import BlockProblem, Options

_CORNERS = list(itertools.product((0, 1), repeat=2))
# How far AᵀA reaches, in coefficients.
_MARGIN = len(PSF) // 2


def _wrapped(start: int, length: int, size: int) -> Iterator[tuple[slice, slice]]:
    """Lay `length` entries on a circle of `size` from `start`: each run, and where it lands."""
    done = 0
    while done < length:
        place = (start + done) % size
        count = min(length - done, size - place)
        yield slice(done, done + count), slice(place, place + count)
        done += count


class Patches(BlockProblem):
    """`deblurring(observed)`, cut by place. Its sides divide by 4, and are at least `SMALLEST`."""

    def __init__(self, observed: Array) -> None:
        self.whole = deblurring(observed)
        self.rows, self.columns = (size // 4 for size in observed.shape)
        # The kernels step runs of x, so the table's blocks are the half rows of the sub-bands.
        edges = np.arange(0, observed.size + 1, self.columns)
        groups = [(APPROX, 4 * self.rows), (DETAIL, 12 * self.rows)]
        self.table = PenaltyTable.of(groups, edges, observed.dtype)
        self.runs = self._by_quadrant(len(edges) - 1)
        self._blocks = self._by_quadrant(observed.size)
        self.window_shape = (4, self.rows + 2 * _MARGIN, self.columns + 2 * _MARGIN)
        self.window = deblurring(np.zeros([2 * size for size in self.window_shape[1:]]))

    def _by_quadrant(self, count: int) -> list[Array]:
        numbers = np.arange(count).reshape(4, 2, self.rows, 2, -1)
        return [numbers[:, i, :, j].ravel() for i, j in _CORNERS]

    @property
    def blocks(self) -> list[Array]:
        return self._blocks

    def _workspace(self, options: Options) -> "_PatchWorkspace":
        return _PatchWorkspace(self, options)


class _PatchWorkspace(ProximalWorkspace):
    """Keeps the whole gradient by increments, each computed in a window around one quadrant."""

    def __init__(self, problem: Patches, options: Options) -> None:
        whole = problem.whole
        super().__init__(problem.table, whole._first_iterate(options), None, options)
        self.problem, self.corner = problem, _CORNERS[0]
        self.source = aligned(problem.window_shape, self.point.dtype, zero=True)
        self.product = aligned(problem.window_shape, self.point.dtype)
        flat = (self.source.ravel(), self.product.ravel())
        self.multiply = problem.window._gram.plan(range(4), 1, *flat, Scratch())
        self.begin(whole._default_gradient(options))

    def step(self, blocks: Array) -> None:
        (quadrant,) = blocks
        self.corner = _CORNERS[quadrant]
        super().step(self.problem.runs[quadrant])

    def _default_steps(self) -> Steps:
        return Given(PLAIN["step"], self.table.convex, None, self.threads)

    def _recompute(self) -> float:
        buffers = (self.point, self.gradient, self.delta)
        return self.problem.whole._evaluate(*buffers, Scratch(), self.threads)

    def _refresh(self, active: Active) -> None:
        """The gradient is always valid everywhere."""

    def _quadrant(self, x: Array) -> Array:
        i, j = self.corner
        return x.reshape(4, 2, self.problem.rows, 2, -1)[:, i, :, j]

    def _moved(self, active: Active, slope: float) -> tuple[float, float]:
        self.source[:, _MARGIN:-_MARGIN, _MARGIN:-_MARGIN] = self._quadrant(self.delta)
        self.product.fill(0)
        curvature = 0.5 * self.multiply(self.threads)
        sides = (self.problem.rows, self.problem.columns)
        gradient = self.gradient.reshape(4, 2 * sides[0], 2 * sides[1])
        runs = (
            _wrapped(half * side - _MARGIN, side + 2 * _MARGIN, 2 * side)
            for half, side in zip(self.corner, sides, strict=True)
        )
        for (rows, to_rows), (columns, to_columns) in itertools.product(*runs):
            gradient[:, to_rows, to_columns] += self.product[:, rows, columns]
        return self.smooth + slope + curvature, curvature

    def _undo(self, active: Active) -> None:
        self._quadrant(self.point)[...] -= self._quadrant(self.delta)
        self._recompute()

    def _gradient_parts(self) -> Iterator[tuple[Array, Array]]:
        yield np.arange(len(self.values)), self.gradient
