"""The objective of `deblur` on one level: F(u) = Σ over channels of the data term at Hu + R(u).

The noise's smooth variation over the picture is divided out of the data term and into the prior,
whose thresholds follow it. That leaves the fit a filter.
"""

import math
from collections.abc import Sequence

import numpy as np

from fastflex._imaging.filters import Filters
from fastflex._restore.calibration.camera import local_precision
from fastflex._restore.calibration.estimate import Estimate
from fastflex._restore.levels import Level
from fastflex._restore.likelihood.covariance import covariances
from fastflex._restore.likelihood.data import DataTerm, Workspace
from fastflex._restore.likelihood.pixels import Pixels
from fastflex._restore.likelihood.varying import varying_terms
from fastflex._restore.priors import Prior
from fastflex._restore.priors.denoiser import DenoiserPrior
from fastflex._restore.priors.wavelets import WaveletPrior
from fastflex._restore.settings import Settings
from fastflex._restore.tuning import Tuning
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array, thread_count


def scene_bounds(
    channels: Sequence[Pixels], estimate: Estimate, settings: Settings
) -> tuple[float, float]:
    """The least and the most light that the data support, or infinities."""
    background, camera = estimate.scene.background, estimate.camera
    low, high, zero = -math.inf, math.inf, camera.units.zero
    if background.side and camera.units.encoding.linear:
        bound = background.bound([each.light for each in channels], thread_count(settings.threads))
        low, high = (bound, high) if background.side > 0 else (low, bound)
    # Counts and stacks are light, unless they reach down to zero, as when a sky was subtracted.
    light = camera.law.shot or channels[0].light.ndim == 3
    above = light and background.side >= 0 and zero < background.level - background.dip
    if settings.nonnegative or not camera.units.encoding.linear or above:
        low = max(low, zero)
    return low, max(low, high)


class Objective:
    """F, with the arrays that its steps need. R is the prior's envelope at the last coupling."""

    def __init__(
        self, level: Level, estimate: Estimate, settings: Settings, tuning: Tuning,
        bounds: tuple[float, float],
    ) -> None:  # fmt: skip
        self.estimate, self.tuning, self.bounds = estimate, tuning, bounds
        geometry, threads = level.geometry, thread_count(settings.threads)
        self.outliers, self.domain = settings.outliers, geometry.domain
        domain, psfs = geometry.domain, geometry.psfs
        self.filters = filters = Filters(domain.shape, threads)
        precision = local_precision(level.variances, estimate.variance, psfs[0], domain, filters)
        variance = tuning.variance / geometry.binning
        noise: Array | float = variance
        if estimate.colour and geometry.binning == 1:
            noise = np.float32(variance) * np.exp(filters.of_table(*estimate.colour))
        shared, own = (domain, filters, noise), (variance, precision, Workspace(domain.shape))
        if estimate.grids:
            self.data = varying_terms(level.channels, estimate, settings, shared, *own)
        else:
            pairs = zip(level.channels, covariances(psfs, *shared), strict=True)
            self.data = [DataTerm(pixels, covariance, *own) for pixels, covariance in pairs]
        self.prior: Prior
        if settings.denoiser:
            self.prior = DenoiserPrior(settings, tuning.constants.weight)
        else:
            self.prior = WaveletPrior(
                len(domain.shape), tuning.weights, tuning.cores, estimate.scene.basis,
                tuning.constants.context, tuning.shared, precision, threads,
            )  # fmt: skip

    def new_scene(self) -> Array:
        """Room for a scene."""
        return aligned((len(self.data), *self.domain.shape), np.float32)

    def couple(self, colour: Array, variance: float, screening: bool = False) -> None:
        """Let the fits move the scene by Γ = variance·colour."""
        for covariance in {data.covariance for data in self.data}:
            covariance.set(colour, variance, screening)

    def fit(self, scene: Array, rough: bool) -> None:
        """Turn a scene into how the data move it, in place."""
        for data, channel in zip(self.data, scene, strict=True):
            data.fit(channel, rough)

    def value(self, scene: Array, residuals: Array) -> float | None:
        """F, or None if the prior has no value. The data terms leave their `residuals`."""
        misfit = sum(
            data.residual(*pair) for data, *pair in zip(self.data, scene, residuals, strict=True)
        )
        penalty = self.prior.value(
            scene, self.tuning.last * max(1 - self.tuning.constants.memory, 0.01)
        )
        return None if penalty is None else misfit + penalty
