"""The data term of one channel, and the scene that fits it best while it stays near a given one.

With every pixel exact, the least of ‖Hu - z‖²_N⁻¹ + ‖u - y‖²_Γ⁻¹ is at u = y + ΓHᵀλ, where the dual
λ is (N + HΓHᵀ)⁻¹(z - Hy). Every other pixel has an unknown target in place of z: free in the
margins and where data are missing, bounded where they are clipped, and tied to z where they have
less weight. Conjugate gradients find those targets.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastflex._kernels.restore import holes
from fastflex._kernels.restore.holes import BLOCK, DATA, MISSING, OUTLIER
from fastflex._restore.arrays import add_scaled, in_slabs, run
from fastflex._restore.likelihood.covariance import Covariance
from fastflex._restore.likelihood.pixels import Pixels
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array

# Conjugate gradients stop when a step gains less than this much χ² for each pixel, and less than
# the second for each listed pixel, from those alone.
_TOLERANCE, _LISTED = 0.001, 0.02
_MOST_STEPS = 16
# The targets have hardly moved if the first step gained less than this share of the tolerance.
_SETTLED = 0.5
# A volume has many times the share of margin that a picture has, and so many times the tolerance,
# unless more than this share of its voxels are listed.
_VOLUME, _FEW = 20, 0.002
# An outlier is taken back once it lies within so many deviations of its prediction.
_INLIER = 8.0
# One of so many times the contrast leaves more in the margins than a few steps can clear.
_WILD = 1e3


class Workspace:
    """The arrays of a fit, which all channels share. `direction` is zero between fits."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.dual, self.direction = aligned(shape, np.float32), aligned(shape, np.float32, True)


class DataTerm:
    """½ Σ w·(Hu - z)²/σ² over a frame's pixels. A bound counts only where Hu is beyond it.

    σ² is `variance`. `precision` is σ² over the noise's local variance, or None if that is even.
    """

    def __init__(
        self, pixels: Pixels, covariance: Covariance, variance: float, precision: Array | None,
        workspace: Workspace,
    ) -> None:  # fmt: skip
        self.pixels, self.covariance = pixels, covariance
        self.variance, self.precision = variance, precision
        self.domain, self.threads = covariance.domain, covariance.filters.threads
        self.dual, self._direction = workspace.dual, workspace.direction
        #: The data over the whole domain, as last completed.
        self.target = self.domain.mirrored(pixels.light, self.threads)
        self._settled = False
        self.list_pixels()

    def list_pixels(self) -> None:
        """List the pixels that are not exact, as their kinds now stand."""
        light, kinds, weights = vars(self.pixels).values()
        inside = np.flatnonzero(kinds if weights is None else (kinds != DATA) | (weights < 1))
        places, frame, shape = inside.copy(), self.domain.frame, self.domain.shape
        for axis in range(1, len(frame)):  # Each line before a pixel adds its margin.
            margin = (shape[axis] - frame[axis]) * math.prod(shape[axis + 1 :])
            places += inside // math.prod(frame[axis:]) * margin
        self.places, self.values, self._kinds = places, light.take(inside), kinds.take(inside)
        self._limits = np.full(len(inside), _INLIER * math.sqrt(self.variance), np.float32)
        if self.precision is not None and (at := np.flatnonzero(self._kinds == OUTLIER)).size:
            self._limits[at] /= np.sqrt(self.precision.take(places[at]))
        if weights is not None:
            shares = weights.take(inside[tied := self._kinds == DATA])
            self._limits[tied] = shares / ((1 - shares) * self.variance)

    def predict_outliers(self) -> None:
        """List the pixels again, and give each new outlier what the others predict for it."""
        self.list_pixels()
        flat, new = self.target.reshape(-1), self._kinds == OUTLIER
        places = self.places[new & (flat[self.places] == self.values)]
        flat[places] -= self.dual.take(places) / self.covariance.diagonal
        if np.abs(self.values[new]).max() > _WILD:  # The margins began as its reflection.
            self.domain.mirrored(self.target[self.domain.inside].copy(), self.threads, self.target)

    def outliers(self) -> Array:
        """Where the outliers lie that have not been taken back."""
        found = self.pixels.kinds == OUTLIER
        listed = self._kinds == OUTLIER
        found[found] = (
            np.abs(self.target.take(self.places[listed]) - self.values[listed])
            >= self._limits[listed]
        )
        return found

    def _on_list(self, kernel: Callable[..., None], *arguments: Any) -> None:
        if count := len(self.places):
            run(kernel, -(-count // BLOCK), 4 * count, self.threads, *arguments)

    def fit(self, scene: Array, rough: bool = False) -> None:
        """Turn the scene y into ΓHᵀλ in place.

        A `rough` fit keeps the targets, in half the time, if they hardly moved in the last one.
        """
        self.covariance.blur(scene, self.dual)
        if rough and self._settled:
            add_scaled(self.dual, self.target, self.dual, -1, self.threads)
            self.covariance.move(self.dual, scene)
            self._settled = not (len(self.places) or self.covariance.margins)
        else:
            self.complete(self.dual, scene)
            self.covariance.correction(self.dual, scene)

    def wiener(self, out: Array) -> None:
        """The same for y = 0, once the data have been completed for that."""
        self.covariance.correction(self.dual, out)

    def complete(self, blurred: Array | None, scratch: Array) -> None:
        """Improve the targets, and find the `dual`. `blurred` is Hy in that array, or None."""
        covariance = self.covariance
        target = self.target
        dual = self.dual
        direction = self._direction
        places, flat = self.places, target.reshape(-1)
        self._on_list(holes.project, flat, places, self.values, self._kinds, self._limits)
        if blurred is not None:
            add_scaled(dual, target, dual, -1, self.threads)
        covariance.solve(target if blurred is None else dual, dual)
        self._settled = not (len(places) or covariance.margins)
        if self._settled:
            return
        covariance.prepare(scratch)
        moves, held = np.empty(len(places), np.float32), np.empty(len(places), bool)
        sums, last = np.zeros(-(-len(places) // BLOCK)), math.inf
        whole = dual.ndim == 3 and len(places) < _FEW * dual.size
        enough = _TOLERANCE * dual.size * (_VOLUME if whole else 1)
        for step in range(_MOST_STEPS):
            listed = places, self.values, self._kinds, self._limits, held, not step
            self._on_list(
                holes.precondition,
                dual.reshape(-1),
                flat,
                *listed,
                covariance.diagonal,
                moves,
                sums,
            )
            own = float(sums.sum())
            slope = own + sum(margin.solve(dual) for margin in covariance.margins)
            share = slope / last
            self._on_list(
                holes.conjugate,
                direction.reshape(-1),
                places,
                self._kinds,
                self._limits,
                moves,
                share,
                sums,
            )
            self._scale_margins(share, bool(step))
            for margin in covariance.margins:
                margin.add_to(direction)
            curvature = float(sums.sum()) + covariance.solve(direction, scratch)
            if not (0 < slope < math.inf and 0 < curvature < math.inf):
                break
            add_scaled(dual, dual, scratch, -slope / curvature, self.threads)
            add_scaled(target, target, direction, -slope / curvature, self.threads)
            gain = slope**2 / curvature
            if gain <= enough and gain * own <= _LISTED * len(places) * slope:
                self._settled = gain < _SETTLED * enough and not step and blurred is not None
                break
            last = slope
        direction.reshape(-1)[places] = 0
        for margin in covariance.margins:
            margin.part(direction)[...] = 0

    def _scale_margins(self, factor: float, needed: bool) -> None:
        """Scale the direction beyond the frame. The margins share their corners."""
        for axis, size in enumerate(self.domain.frame if needed else ()):
            self._direction[(*self.domain.inside[:axis], slice(size, None))] *= factor

    def residual(self, scene: Array, out: Array) -> float:
        """The value. `out` gets z - Hu, or 0 where a bound is met or there are no data."""
        self.covariance.blur(scene, out)
        for margin in self.covariance.margins:
            margin.part(out)[...] = 0
        light, kinds, weights = vars(self.pixels).values()

        def subtract(part: Array, light: Array, kinds: Array, *weights: Array) -> float:
            np.subtract(light, part, out=part)
            if kinds.any():
                part *= (kinds < MISSING) & (kinds * part >= 0)
            return float(math.prod(weights, start=np.square(part)).sum(dtype=np.float64))

        arrays = out[self.domain.inside], light, kinds, *([] if weights is None else [weights])
        squares = sum(in_slabs(subtract, self.threads, *arrays))
        if self.covariance.white:
            return squares / (2 * self.variance)
        np.copyto(self.dual, out)
        if weights is not None:
            self.dual[self.domain.inside] *= np.sqrt(weights)
        return self.covariance.filters.apply(self.dual, 1 / self.covariance.noise, self.dual) / 2
