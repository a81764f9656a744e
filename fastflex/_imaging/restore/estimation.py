"""What is estimated from a channel before it is restored."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastflex._checks import Array, thread_count
from fastflex._imaging.restore import likelihood
from fastflex._imaging.restore.domain import Domain
from fastflex._imaging.restore.observation import Observation
from fastflex._imaging.restore.periodogram import periodogram, tile_shape, tiles
from fastflex._imaging.restore.pixels import fill_smoothly, fine_noise, sparsity
from fastflex._imaging.restore.recipe import Regularisation, Statistics, regularise
from fastflex._imaging.restore.settings import Settings
from fastflex._imaging.restore.spectrum import Spectrum
from fastflex._imaging.restore.spikes import least_height, with_spikes

# Noise is taken to be at least this share of the contrast, which float32 can still resolve.
LEAST_NOISE = 2e-5
# With a larger share of the pixels ignored, a smooth guess at them would pass for noise.
_FEW_IGNORED = 1e-3
# A true misfit raises the measured noise as well. One far beyond it has leaked through the window.
_MOST_MISFIT = 4


@dataclass(frozen=True)
class Estimate:
    """One channel's estimates. The work is done on (image - offset) / scale."""

    offset: float
    scale: float
    #: How far a hot or dead pixel stands out at least, in the image's units.
    spike_height: float
    statistics: Statistics
    regularisation: Regularisation

    @property
    def noise(self) -> float:
        """The standard deviation of the noise, in the image's units."""
        return self.statistics.noise * self.scale

    @property
    def misfit(self) -> float:
        """The standard deviation of what the PSF's own error adds, in the image's units."""
        return self.statistics.misfit * self.scale


def estimate_channel(
    samples: Sequence[tuple[Array, Array | None]], psf: Array, settings: Settings
) -> Estimate:
    """The estimate for a channel, from all of it or from samples, each with its ignored pixels."""
    height = least_height(samples)
    samples = [(v, with_spikes(v, ignored, psf, height, settings.counts)) for v, ignored in samples]
    offset, scale = _location(samples)
    chosen = _fullest_tiles(samples, psf)
    parts = [normalise(values, hole, offset, scale) for values, hole in chosen]
    holes = [hole for _, hole in chosen]
    spectrum, noise, misfit = _measure(parts, holes, psf, thread_count(settings.threads))
    if settings.counts:
        variance = max(offset, 0) + (settings.noise or 0) ** 2
        noise, misfit = max(math.sqrt(variance) / scale, LEAST_NOISE), 0.0
    elif settings.noise is not None:
        noise, misfit = max(settings.noise / scale, LEAST_NOISE), 0.0
    statistics = Statistics(spectrum, noise, misfit, sparsity(parts, noise))
    regularisation = regularise(statistics, psf, settings.strength, settings.recipe)
    return Estimate(offset, scale, height, statistics, regularisation)


def normalise(channel: Array, ignored: Array | None, offset: float, scale: float) -> Array:
    """A float32 copy of the channel in working units, with a smooth guess at ignored pixels."""
    values = np.subtract(channel, offset, dtype=np.float64, order="C")
    if ignored is not None:
        values[ignored] = 0
    values = np.divide(values, scale, out=values).astype(np.float32)
    if ignored is not None:
        fill_smoothly(values, ignored)
    return values


def _location(samples: Sequence[tuple[Array, Array | None]]) -> tuple[float, float]:
    """The mean and standard deviation of the pixels that count."""
    parts = [values.ravel() if ignored is None else values[~ignored] for values, ignored in samples]
    values = np.concatenate(parts, dtype=np.float64)
    if values.size == 0:
        raise ValueError("every pixel of the image is masked or NaN; some must be left to restore")
    low, high = float(values.min()), float(values.max())
    if low == high:
        return low, abs(low) or 1.0
    # Squares of the raw values could overflow or vanish.
    values -= low
    values /= high - low
    return low + (high - low) * float(values.mean()), (high - low) * float(values.std())


def _fullest_tiles(
    samples: Sequence[tuple[Array, Array | None]], psf: Array
) -> list[tuple[Array, Array]]:
    """Tiles with their ignored pixels, but for those that have far fewer others than the best."""
    arrays, found = [values for values, _ in samples], []
    for index, place in tiles(arrays, tile_shape(arrays, psf)):
        values, ignored = samples[index]
        hole = np.zeros(values[place].shape, bool) if ignored is None else ignored[place]
        found.append((values[place], hole))
    shares = [1 - hole.mean() for _, hole in found]
    return [tile for tile, share in zip(found, shares, strict=True) if share >= max(shares) / 2]


def _measure(
    parts: list[Array], holes: list[Array], psf: Array, threads: int
) -> tuple[Spectrum, float, float]:
    """The scene's spectrum, the noise and the misfit, from tiles and their ignored pixels."""
    if parts[0].size < 4:
        return Spectrum(0.0, 0.0, 0.0), LEAST_NOISE, 0.0
    bound = max(fine_noise(parts, holes), LEAST_NOISE)
    missing = float(np.mean([hole.mean() for hole in holes]))
    for refills_left in reversed(range(3 if missing > _FEW_IGNORED else 1)):
        gram = periodogram(parts, psf)
        spectrum, noise = likelihood.fit_spectrum(gram, min(bound, 1.0), 0.0)
        noise = max(min(noise / math.sqrt(max(1 - missing, 0.01)), bound), LEAST_NOISE)
        if refills_left:
            for part, hole in zip(parts, holes, strict=True):
                _refill(part, hole, psf, spectrum, noise, threads)
    error = likelihood.psf_error(gram, spectrum, noise) * (1 - missing) ** 8
    spectrum, _ = likelihood.fit_spectrum(gram, noise, error)
    return (
        spectrum,
        noise,
        min(likelihood.misfit(gram, spectrum, noise, error), _MOST_MISFIT * noise),
    )


def _refill(
    part: Array, hole: Array, psf: Array, spectrum: Spectrum, noise: float, threads: int
) -> None:
    """Replace the ignored pixels of a tile by their Wiener estimates."""
    if hole.any() and not hole.all():
        domain = Domain.around(part.shape, psf, "unknown")
        observation = Observation(part, hole, psf, domain, threads)
        observation.wiener(observation.forward(domain.first_guess(part)), spectrum, noise)
        np.copyto(part, observation.backward(observation.data)[domain.inside], where=hole)
