"""The terms that total variation splits off besides the differences: the image, and its blur.

Each has a `state` on the grid, and its prox as `point`.
"""

import math

import numpy as np

from fastflex._imaging.grid import Grid, Transfer
from fastflex._imaging.margins import Margins
from fastflex._imaging.observation import Observation
from fastflex._kernels.runtime import Call, launch
from fastflex._kernels.solver import variation
from fastflex._solver.interface import State, refill
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array


class Split:
    """It starts from the image on the grid. Its prox pulls towards the `data`, if there are any."""

    name: str

    def __init__(self, grid: Grid, data: tuple[Array, Array], threads: int) -> None:
        self.grid, self.threads = grid, threads
        self.cells = [aligned(grid.lengths, grid.dtype) for _ in range(2)]
        self.state, self.point = (each.reshape(grid.shape) for each in self.cells)
        self.state[...] = self.point[...] = grid.image
        self.numbers, self.sums = (
            np.zeros(2, grid.dtype),
            np.empty((math.prod(grid.lengths[:2]), 2)),
        )
        self.relaxing = Call(
            variation.relax, grid.buffer, *self.cells, *data, self.numbers, self.sums
        )

    def run(self, call: Call, *numbers: float) -> None:
        self.numbers[:] = numbers
        launch(call, len(self.sums), self.threads, 3 * self.grid.work)

    def entries(self) -> State:
        return {f"{self.name}_state": self.state, f"{self.name}_point": self.point}

    def restore(self, state: State) -> None:
        for name, array in self.entries().items():
            refill(array, state[name])


class ImageSplit(Split):
    """Its prox is the projection on extended images that keep the constraint."""

    name = "image"

    def __init__(
        self, grid: Grid, seen: Observation, taps: tuple[int, ...], nonnegative: bool, threads: int
    ) -> None:
        image, mask = seen.in_three_axes()
        super().__init__(grid, (image[:0], mask), threads)
        self.margins = Margins(self.cells[1], seen.image.shape, taps, seen.boundary, rim=True)
        self.inside, self.nonnegative = self.point[tuple(map(slice, seen.image.shape))], nonnegative
        self.reflecting = Call(variation.reflect, grid.buffer, *self.cells, self.numbers)

    def advance(self, alpha: float) -> float:
        """Move towards the image on the grid, which is used up. Return the squared gap."""
        self.run(self.relaxing, alpha, 0)
        self.margins.fold(self.threads)  # With no pull, that takes the mean of a pixel's copies.
        if self.nonnegative:
            np.maximum(self.inside, 0, out=self.inside)
        self.margins.extend(self.threads, 0, 0)
        return float(self.sums[:, 0].sum())

    def pull(self, carry: float, weight: float) -> None:
        """Add to the grid its reflection, once its weight has been divided by `carry`."""
        self.run(self.reflecting, carry, weight)


class BlurSplit(Split):
    """Its prox is that of the misfit, with the weight μ. It leaves what is not seen free.

    Its reflection stands for the data, as the spectrum `target`. It blurs the spectrum `solved`.
    """

    name = "blurred"

    def __init__(
        self, grid: Grid, seen: Observation, transfer: Transfer, mu: float, threads: int
    ) -> None:
        self.mu, self.target, self.solved = mu, grid.spectrum(), grid.spectrum()
        grid.filter(grid.columns("multiply", transfer), threads)
        np.copyto(grid.view(seen.image.shape), seen.image, where=seen.mask is None or ~seen.mask)
        super().__init__(grid, seen.in_three_axes(), threads)
        self.keeping = grid.columns("keep", kept=self.target)
        self.blurring = grid.columns("multiply", transfer, kept=self.solved, recall=True)
        self._aim()

    def _aim(self) -> None:
        self.grid.open(self.threads)
        self.grid.run(self.keeping, self.threads)

    def advance(self, alpha: float) -> list[float]:
        """Move towards the blur, which uses up the grid. Return the squared gap and residual."""
        self.grid.run(self.blurring, self.threads)
        self.grid.close(self.threads)
        self.run(self.relaxing, alpha, 1 / (1 + self.mu))
        self._aim()
        return self.sums.sum(axis=0).tolist()

    def restore(self, state: State) -> None:
        super().restore(state)
        self.grid.image[...] = 2 * self.point - self.state
        self._aim()
