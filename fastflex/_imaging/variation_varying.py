"""Total variation under a PSF that varies, where no division solves for the image."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from fastflex._imaging.convolution import Convolution
from fastflex._imaging.filters import Filters
from fastflex._imaging.psf_grid import listed
from fastflex._imaging.separable import Scratch
from fastflex._imaging.variation_admm import Model, VariationADMM
from fastflex._support.checks import Array
from fastflex._support.norms import dot

# Steps of conjugate gradients in an iteration.
_STEPS = 3


class VaryingADMM(VariationADMM):
    """The linear system is solved roughly, from its last `solution`. What is left is residual.

    The grid is the frame. The model has one of the `psfs`, which gives the weights their scale.
    """

    saved = (*VariationADMM.saved, "solution")

    def __init__(self, blur: Convolution, psfs: Array, model: Model, *others: Any) -> None:
        self.seen = model.seen
        super().__init__(model._replace(seen=model.seen._replace(mask=None), blurs=False), *others)
        self.total, self.solution = self.evaluate(self.point), self.point.copy()
        self.filters = filters = Filters(self.point.shape, self.threads, self.point.dtype)
        self.work, scratch = np.empty_like(self.point), Scratch()
        self.there, self.back = (blur.plan(self.work, self.work, scratch, a) for a in (False, True))
        ndim, each = self.point.ndim, listed(psfs)
        squares = sum(np.square(filters.of_kernel(psf)) for psf in each) / len(each)
        self.power = np.sum(squares, axis=1, keepdims=True)
        (impulse := np.zeros((3,) * ndim))[(1,) * ndim] = 1
        self.stiffness = np.maximum(filters.of_symmetric(_stiff(impulse)), 0)

    def _slope(self, u: Array, observed: Array | float) -> tuple[float, Array]:
        """‖Au - observed‖² over the pixels that are seen, and the gradient of half that."""
        (residual := self.work)[...] = u
        self.there(self.threads)
        residual -= observed
        if self.seen.mask is not None:
            residual[self.seen.mask] = 0
        misfit = dot(residual.ravel(), residual.ravel())
        self.back(self.threads)
        return misfit, self.work.copy()

    @cached_property
    def _gradient(self) -> Array:
        return self._slope(self.solution, self.seen.image)[1]

    def solve(self, rho: float, sigma: float) -> tuple[float, float]:
        u, last = self.solution, math.inf
        inverse = 1 / (self.power + rho * self.stiffness + (sigma + 1e-9 * self.peak))

        def left() -> Array:
            return self.pulled - self._gradient - rho * _stiff(u) - sigma * u

        residual, direction, divided = left(), np.zeros_like(u), np.empty_like(u)
        for _ in range(_STEPS):
            slope = self.filters.apply(residual, inverse, divided)
            direction = divided + slope / last * direction
            product = self._slope(direction, 0.0)[1] + rho * _stiff(direction) + sigma * direction
            if not (slope > 0 and (curvature := dot(direction.ravel(), product.ravel())) > 0):
                break
            u += slope / curvature * direction
            residual -= slope / curvature * product
            last = slope
        misfit, self._gradient = self._slope(u, self.seen.image)
        unsolved, self.pulled[...] = left().ravel(), u
        return misfit, dot(unsolved, unsolved)


def _stiff(u: Array) -> Array:
    """∇ᵀ∇u, for wrapped differences."""
    out = 2 * u.ndim * u
    for axis in range(u.ndim):
        out -= np.roll(u, 1, axis) + np.roll(u, -1, axis)
    return out
