"""The last objective for objects on a background: each pixel's own noise, and a smooth root.

Sparse wavelets find the objects, but give a soft one corners, and shrink a faint one. The root a of
the height over the background is far smoother. So the scene is softened as its spectrum says, and
then descends on

    Σ (Hu - z)²/(2σ²)  +  Σ w·(Da)²/2,      u = bound ± a²

where D is a fourth difference. w is the inverse of the local mean of (Da)² at the start, so it is
strong where there is nothing. In the root, a gradient step is one of Richardson and Lucy's.
"""

import math
from functools import reduce

import numpy as np

from fastflex._kernels.restore.holes import MISSING
from fastflex._restore.arrays import in_slabs, sample
from fastflex._restore.calibration.estimate import Estimate
from fastflex._restore.likelihood.data import DataTerm
from fastflex._solver.moves import Move, Proposal
from fastflex._support.checks import Array

#: By the number of axes. Lines in a signal are softer than stars, and its steps are cheap.
STEPS = {1: 400, 2: 40}
# w is this weight, over the local mean and the square of this share of the root's noise.
_WEIGHT, _CORE = {1: 0.4, 2: 0.14}, 0.055
# The softening is this factor on the scene's softness, beyond the second number.
_SOFTENING, _SHARP = 1.25, {1: -0.3, 2: 0.11}
# The height starts at no less than this share of the noise, and never falls below the second.
_START, _LEAST = 0.07, 1e-4
# A step may change the root by at most this factor.
_TRUST = 3.0
_FOURTH, _BINOMIAL = np.array([1.0, -4, 6, -4, 1]), np.array([1, 4, 6, 4, 1]) / 16


class Roughness(Proposal):
    """The steps on one channel, which are one proposal. `scene` and `residual` change in place.

    `variances` are those of a noise map, or None. `strength` is a factor on all variances.
    """

    def __init__(
        self, data: DataTerm, scene: Array, residual: Array, estimate: Estimate,
        variances: Array | None, bound: float, strength: float,
    ) -> None:  # fmt: skip
        self.data, self.scene, self.residual, self.bound = data, scene, residual, bound
        self.filters, self.taken, inside = data.covariance.filters, 0, data.domain.inside
        pixels, camera, background = data.pixels, estimate.camera, estimate.scene.background
        self.side, self.least = background.side, math.sqrt(_LEAST * background.noise)
        if variances is None:  # The predicted light, as a low count would get too much weight.
            variances = camera.law.variance(pixels.light - residual[inside], camera.units)
        #: 1/σ, or 0 where there are no data.
        self.scale = np.zeros_like(scene)
        self.scale[inside] = (pixels.kinds < MISSING) / np.sqrt(strength * variances)
        if pixels.weights is not None:
            self.scale[inside] *= np.sqrt(pixels.weights)
        softness = _SOFTENING * (estimate.scene.spectrum.softness - _SHARP[scene.ndim])
        height = _softened(np.maximum(self.side * (scene - bound), 0), softness)
        self.root = np.sqrt(np.maximum(height, _START * background.noise))
        self.ahead, self.fit, self.rough = self.root.copy(), height, np.empty_like(scene)
        self._weigh()
        self.total = self._gradients(self.root)

    def _weigh(self) -> None:
        """Find w, and a bound on the objective's curvature at each pixel."""
        covariance, ndim = self.data.covariance, self.root.ndim
        difference = np.zeros((5,) * ndim)
        for axis in range(ndim):
            np.moveaxis(difference, axis, -1)[(2,) * (ndim - 1)] += _FOURTH
        difference /= np.linalg.norm(difference)
        self.difference = self.filters.of_symmetric(difference)
        near = self.filters.of_symmetric(reduce(np.multiply.outer, [_BINOMIAL] * ndim))
        self.curvature = fit = np.square(2 * self.root)
        covariance.blur(fit, fit)
        fit *= np.square(self.scale)
        covariance.adjoint(fit, fit)
        np.maximum(fit, 0.1 * float(np.median(sample(fit))) + 1e-30, out=fit)
        self.filters.apply(self.root, self.difference, self.rough)
        self.filters.apply(np.abs(self.rough), near, self.rough)
        self.weights = _WEIGHT[ndim] / (np.square(self.rough) + _CORE**2 / fit)
        self.filters.apply(self.weights, near, self.rough)
        fit += float(np.abs(difference).sum()) ** 2 * np.maximum(self.weights, self.rough)

    def _light(self, root: Array, out: Array) -> None:
        np.add(self.side * root * root, self.bound, out=out)

    def _gradients(self, root: Array) -> float:
        """The objective. Its terms leave their slopes, down in u and up in a: `fit` and `rough`."""
        data, fit, rough, threads = self.data, self.fit, self.rough, self.data.threads
        in_slabs(self._light, threads, root, rough)
        data.residual(rough, fit)
        in_slabs(np.multiply, threads, fit, self.scale, fit)
        if data.covariance.white:
            misfit = sum(in_slabs(lambda part: _weighed(part, 1.0), threads, fit))
        else:
            misfit = self.filters.apply(fit, data.variance / data.covariance.noise, fit)
        in_slabs(np.multiply, threads, fit, self.scale, fit)
        data.covariance.adjoint(fit, fit)
        self.filters.apply(root, self.difference, rough)
        penalty = sum(in_slabs(_weighed, threads, rough, self.weights))
        self.filters.apply(rough, self.difference, rough)
        return (misfit + penalty) / 2

    def _step(self, root: Array, ahead: Array, fit: Array, rough: Array, curvature: Array) -> None:
        """Descend from `ahead`, and go on by Nesterov's rule."""
        moved = ahead + (2 * self.side * ahead * fit - rough) / curvature
        moved.clip(np.maximum(ahead / _TRUST, self.least), _TRUST * ahead, out=moved)
        np.maximum(
            moved + self.taken / (self.taken + 2) * (moved - root), moved / _TRUST, out=ahead
        )
        root[...] = moved

    def make(self, active: None) -> Move | None:
        self.taken += 1
        arrays = self.root, self.ahead, self.fit, self.rough, self.curvature
        in_slabs(self._step, self.data.threads, *arrays)
        more = self.taken < STEPS[self.root.ndim]
        total = self._gradients(self.ahead if more else self.root)
        return None if more else Move(total, total - self.total, 0.0)

    def keep(self, active: None, move: Move) -> None:
        self.total = move.smooth
        in_slabs(self._light, self.data.threads, self.root, self.scene)
        self.data.residual(self.scene, self.residual)

    def drop(self, active: None) -> None:
        """The scene has not been touched."""


def _weighed(values: Array, weights: Array | float) -> float:
    """Σ weights·values². The values are left times their weights."""
    total = float((np.square(values) * weights).sum(dtype=np.float64))
    values *= weights
    return total


def _softened(height: Array, variance: float) -> Array:
    """Blurred by this variance, through taps that are not negative."""
    import scipy.ndimage

    count = math.ceil(1.5 * variance)
    for axis in [*range(height.ndim)] * count:
        side = variance / count / 2
        height = scipy.ndimage.convolve1d(height, [side, 1 - 2 * side, side], axis, mode="wrap")
    return height
