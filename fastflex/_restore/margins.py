"""A margin of the domain, where a filter is a Toeplitz matrix at each frequency along it."""

import numpy as np

from fastflex._kernels.restore.toeplitz import LANES, solve_toeplitz
from fastflex._kernels.runtime import Call, launch
from fastflex._restore.canvas import Canvas
from fastflex._support.checks import Array

# Added to the diagonal, as a share of it, to outweigh float32's rounding.
_RIDGE = 4e-6
# Multiply-adds, or their equal in time, for each entry of a system's matrix.
_WORK = 30


class Margin:
    """The systems of a filter on the last `width` lines of an axis, and a direction of search."""

    def __init__(self, shape: tuple[int, ...], axis: int, width: int, threads: int) -> None:
        self.axis, self.width, self.threads = axis, width, threads
        lengths = list(shape)
        lengths[axis], lengths[0] = lengths[0], width
        self._canvas = Canvas(tuple(lengths) if len(shape) > 1 else (width, 1), threads, stack=True)
        self._slab = self._canvas.pixels if len(shape) > 1 else self._canvas.pixels[:, 0]
        self._direction = np.empty(lengths, np.float32)

    def prepare(self, taps: Array) -> None:
        """Set up the systems of the filter that has these taps over the domain."""
        self._slab[...] = taps.swapaxes(0, self.axis)[: self.width]
        self._canvas.forward()
        sides = self._canvas.spectrum.reshape(self.width, -1)
        self._solver = Call(solve_toeplitz, sides.copy(), _RIDGE * float(taps.flat[0]), sides)

    def solve(self, residual: Array) -> float:
        """Solve for this margin of a residual, and return the solution's product with it."""
        self._slab[...] = side = self._part(residual).copy()
        self._canvas.forward()
        count = self._canvas.spectrum[0].size
        launch(self._solver, -(-count // LANES), self.threads, _WORK * self.width**2 * count, 1)
        self._canvas.backward()
        side *= self._slab
        return float(side.sum())

    def turn(self, share: float, out: Array) -> None:
        """Add to `out` the new direction: the solution, and a share of the last direction."""
        if share:
            self._direction *= share
            self._direction += self._slab
        else:
            self._direction[...] = self._slab
        self._part(out)[...] += self._direction

    def _part(self, array: Array) -> Array:
        return array.swapaxes(0, self.axis)[-self.width :]
