"""What the camera did to the blurred light: its encoding, noise and clipping."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastflex._imaging.filters import Filters
from fastflex._kernels.restore.holes import AT_LEAST, AT_MOST, FILL, MISSING, OUTLIER
from fastflex._restore.arrays import fill_smoothly, in_slabs, sample
from fastflex._restore.calibration.noise import LEAST_NOISE, NoiseLaw, measure_noise
from fastflex._restore.calibration.plateaus import clip_level, find_fills, rounding_step
from fastflex._restore.calibration.units import Units
from fastflex._restore.domain import CORE, Domain, reach
from fastflex._restore.likelihood.pixels import Pixels
from fastflex._restore.settings import Settings, missing
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array, thread_count

# The local variance is taken to be at least this share of the usual.
_QUIETEST = 0.003
# A picture inside a fill is at least about twice this wide, however narrow the PSF.
_SMALLEST = 4
# A pixel has a weight of its own once its variance is this many times that around it.
_NOISIER = 1.5


@dataclass(frozen=True)
class Exposure:
    """One channel as the caller gave it, with the kinds of its pixels as far as they are known."""

    values: Array
    kinds: Array
    #: Each pixel's standard deviation, if that was given.
    deviations: Array | None

    @classmethod
    def of(
        cls, values: Array, mask: Array | None = None, deviations: Array | None = None, *,
        psf: Array, settings: Settings,
    ) -> "Exposure":  # fmt: skip
        """Missing pixels are marked, and so are fills if outliers are sought."""
        ignored, threads = missing(values, mask, deviations), thread_count(settings.threads)
        kinds = np.multiply(ignored, MISSING, dtype=np.int8, order="C")
        width = max(*reach([psf], 2, CORE), _SMALLEST) + 1
        if settings.outliers and (fills := find_fills(values, ignored, width, threads)) is not None:
            kinds[fills] = FILL
        return cls(values, kinds, deviations)

    def known(self) -> Array:
        """The values that are not missing."""
        return self.values[self.kinds == 0] if self.kinds.any() else self.values.reshape(-1)


@dataclass(frozen=True)
class Reading:
    """Channels that are restored together, and their stated deviations in the picture's units."""

    channels: Sequence[Pixels]
    deviations: Sequence[Array | None]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the frame."""
        return self.channels[0].light.shape


@dataclass(frozen=True)
class Camera:
    """The model that all parts of a picture share."""

    units: Units
    law: NoiseLaw
    #: The spacing of the picture's values, or 0.
    step: float
    #: The values at which it clips, or infinities.
    limits: tuple[float, float]

    @classmethod
    def measure(cls, tiles: Sequence[Exposure], settings: Settings) -> "Camera":
        """A first model, with no noise but what was stated."""
        known = [tile.known() for tile in tiles]
        units = Units.of(known, settings.encoding, settings.offset)
        pooled = np.concatenate([sample(part, 8192 // len(known)) for part in known])
        limits = -math.inf if settings.counts else clip_level(known, -1), clip_level(known, 1)
        return cls(
            units,
            NoiseLaw.given(units, settings.gain, settings.noise),
            rounding_step(pooled),
            limits,
        )

    def with_noise_of(self, readings: Sequence[Reading]) -> "Camera":
        """The model with its noise measured on these tiles."""
        tiles = [channel for reading in readings for channel in reading.channels]
        lights, holes = [tile.light for tile in tiles], [tile.kinds != 0 for tile in tiles]
        return replace(self, law=measure_noise(lights, holes, self.units, self.step))

    def read(self, exposures: Sequence[Exposure], threads: int) -> Reading:
        """Channels in working units, with their clipped pixels as bounds."""
        channels = [self._pixels(exposure, threads) for exposure in exposures]
        return Reading(channels, [exposure.deviations for exposure in exposures])

    def _pixels(self, exposure: Exposure, threads: int) -> Pixels:
        light, kinds = aligned(exposure.values.shape, np.float32), exposure.kinds.copy()

        def convert(values: Array, light: Array, kinds: Array) -> bool:
            light[...], missing = self.units.working(values), bool(kinds.any())
            for level, side in zip(self.limits, (AT_MOST, AT_LEAST), strict=True):
                if math.isfinite(level):
                    level = values.dtype.type(level)
                    kinds += side * ((values == level) & (kinds == 0)).view(np.int8)
            return missing

        if any(in_slabs(convert, threads, exposure.values, light, kinds)):
            fill_smoothly(light, kinds >= MISSING, threads)
        if exposure.deviations is None:
            return Pixels(light, kinds)
        import scipy.ndimage

        precision = 1 / self.law.variance(light, self.units, exposure.deviations)
        fill_smoothly(precision, kinds >= MISSING, threads)
        weights = precision / scipy.ndimage.uniform_filter(precision, 5, np.float64).clip(
            precision.min()
        )
        return Pixels(light, kinds, np.where(weights * _NOISIER < 1, weights, 1).astype(np.float32))

    def variances(self, reading: Reading, threads: int) -> Array | None:
        """The channels' mean variance at each pixel, but for its own weight, or None if even."""
        if self.law.even and reading.deviations[0] is None:
            return None
        total, count = aligned(reading.shape, np.float32, zero=True), len(reading.channels)

        def add(
            total: Array, light: Array, deviations: Array | None = None, weights: Array | float = 1
        ) -> None:
            total += self.law.variance(light, self.units, deviations) * (weights / count)

        for each, own in zip(reading.channels, reading.deviations, strict=True):
            stated = () if own is None or each.weights is None else (own, each.weights)
            in_slabs(add, threads, total, each.light, *stated)
        if reading.deviations[0] is not None:
            fill_smoothly(
                total, np.any([each.kinds >= MISSING for each in reading.channels], axis=0), threads
            )
        return total

    def mean_variance(self, readings: Sequence[Reading]) -> float:
        """Of the noise in these tiles."""
        means = [
            each.mean(where=np.all([c.kinds != OUTLIER for c in reading.channels], axis=0))
            for reading in readings
            if (each := self.variances(reading, 1)) is not None
        ]
        return float(np.mean(means)) if means else max(self.law.read, LEAST_NOISE**2)


def local_precision(
    variances: Array | None, usual: float, psf: Array, domain: Domain, filters: Filters
) -> Array | None:
    """The `usual` variance over that of the data that tell of each pixel of the scene.

    Noise reaches the scene through the PSF's square. A binomial filter hides the noise's own draws.
    """
    if variances is None:
        return None
    kernel = np.pad(psf**2 / (psf**2).sum(), 2)
    for axis in [*range(psf.ndim)] * 2:
        kernel = kernel / 2 + (np.roll(kernel, 1, axis) + np.roll(kernel, -1, axis)) / 4
    least = max(float(variances.min()), _QUIETEST * usual)
    local = domain.mirrored(variances, filters.threads)
    filters.apply(local, filters.of_kernel(kernel), local, adjoint=True)
    in_slabs(
        lambda part: np.divide(usual, np.maximum(part, least, out=part), out=part),
        filters.threads,
        local,
    )
    return local
