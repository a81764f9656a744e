"""Sparse-spike deconvolution: a recognised convolution alone, with a soft or hard threshold."""

import math

import numpy as np

from fastflex._imaging.convolution import Convolution
from fastflex._imaging.separable import Scratch
from fastflex._kernels.runtime import Call, launch
from fastflex._kernels.solver import thresholding
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array
from fastflex._support.limits import allowed_threads
from fastflex.compat._convolution import PASS_WORK
from fastflex.compat._iterates import Inertia, Iterates
from fastflex.compat._recognition import log


class SpikeIterates(Iterates):
    """Steps of length `tau` on ½·sigma·‖blur·x - data‖², with the threshold `levels[k]` at step k.

    `data` sets the precision. The penalty is `weight` times the L1 norm.
    """

    def __init__(
        self, blur: Convolution, data: Array, start: Array, tau: float, levels: Array,
        inertia: Inertia, hard: bool = False, sigma: float = 1.0, weight: float = 1.0,
    ) -> None:  # fmt: skip
        log.debug("the drop-in runs on the fused kernels")
        self.levels, self.inertia, self.sigma, self.weight = levels, inertia, sigma, weight
        x, residual, move, forward = images = aligned((4, *blur.shape), data.dtype, zero=True)
        self.point, self.move = x.reshape(start.shape), move.reshape(start.shape)
        self.point[...], self.numbers = start, np.array([sigma * tau, 0, 0], data.dtype)
        self.sums = sums = np.zeros((3, -(-x.size // thresholding.RUN)))
        self.sums[0, 0], self.stale = np.abs(start).sum(), True
        self.sharing = sums.shape[1], allowed_threads(), PASS_WORK * x.size
        self.blur = blur.plan(x, residual, scratch := Scratch())
        self.adjoint = blur.plan(residual, move, scratch, adjoint=True)
        x, residual, move, forward = images.reshape(4, -1)
        self.subtract = Call(thresholding.subtract, data, residual, sums[2])
        self.threshold = Call(thresholding.threshold, x, move, forward, self.numbers, hard, sums)

    def _refresh(self) -> None:
        """Bring the residual up to date."""
        if self.stale:
            self.blur(self.sharing[1])
            launch(self.subtract, *self.sharing)
            self.stale = False

    def _total(self, row: int) -> float:
        return sum(self.sums[row].tolist())

    def step(self) -> None:
        self._refresh()
        self.adjoint(self.sharing[1])
        self.numbers[1], self.numbers[2] = self.inertia.value, self.levels[self.count]
        launch(self.threshold, *self.sharing)
        self.inertia.advance()
        self.count, self.stale = self.count + 1, True

    def solution(self) -> Array:
        return self.point.copy()

    def ahead(self) -> Array:
        return self.point + float(self.inertia.value) * self.move

    def smooth(self) -> float:
        self._refresh()
        return 0.5 * self.sigma * self._total(2)

    def penalty(self) -> float:
        return self.weight * self._total(0)

    def size(self) -> float:
        return self._total(0)

    def moved(self) -> float:
        return math.sqrt(self._total(1))
