"""What is estimated from a channel before it is restored."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fastflex._restore import likelihood
from fastflex._restore.background import find_background, median_level
from fastflex._restore.domain import Domain
from fastflex._restore.observation import Observation
from fastflex._restore.periodogram import (
    Periodogram,
    periodogram,
    stopband_power,
    tile_shape,
    tiles,
)
from fastflex._restore.pixels import fill_smoothly, fine_noise, rounding_noise, sparsity
from fastflex._restore.recipe import Regularisation, Statistics, choose_recipe, regularise
from fastflex._restore.settings import Settings
from fastflex._restore.spectrum import Spectrum
from fastflex._restore.spikes import least_height, with_spikes
from fastflex._support.checks import Array, thread_count

# Noise is taken to be at least this share of the contrast, which float32 can still resolve.
LEAST_NOISE = 2e-5
# With a larger share of the pixels ignored, a smooth guess at them would pass for noise.
_FEW_IGNORED = 1e-3
# A true misfit raises the measured noise as well. One far beyond it has leaked through the window.
_MOST_MISFIT = 6
# Noise cannot be placed in the picture from a smaller share of the frequencies.
_LEAST_BLOCKED = 0.05


@dataclass(frozen=True)
class Estimate:
    """One channel's estimates. The work is done on (image - offset) / scale."""

    offset: float
    scale: float
    #: How far a hot or dead pixel stands out at least, in the image's units.
    spike_height: float
    statistics: Statistics
    regularisation: Regularisation
    #: What to tell the user if the PSF does not fit the picture.
    warning: str | None = None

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
    found = _statistics(parts, holes, psf, settings, offset, scale)
    recipe = choose_recipe(found, psf, settings.counts)
    regularisation = regularise(found, psf, settings.strength, recipe)
    return Estimate(offset, scale, height, found, regularisation)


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


def _statistics(
    parts: list[Array],
    holes: list[Array],
    psf: Array,
    settings: Settings,
    offset: float,
    scale: float,
) -> Statistics:
    """What is measured in tiles with holes, or follows from the noise's model or given level."""
    level, misfit, peak_noise = median_level(parts), 0.0, 0.0
    gram, spectrum, noise, error = _fit(parts, holes, psf, level, thread_count(settings.threads))
    if settings.counts:
        bright = offset + scale * _contrast_weighted(parts, level, lambda part: part)
        noise, peak_noise = (
            math.sqrt(max(mean, 0) + (settings.noise or 0) ** 2) / scale
            for mean in (offset, bright)
        )
    elif settings.noise is not None:
        noise = settings.noise / scale
    elif gram is not None:
        misfit = likelihood.misfit(gram, spectrum, noise, error)
        if _share(holes) <= _FEW_IGNORED:
            peak_noise = _peak_noise(parts, level, gram, spectrum, noise)
    noise = max(noise, LEAST_NOISE)
    believed = min(misfit, _MOST_MISFIT * noise)
    return Statistics(
        spectrum=spectrum,
        noise=noise,
        psf_error=error * (believed / misfit) ** 2 if misfit else 0.0,
        misfit=believed,
        peak_noise=peak_noise,
        sparsity=sparsity(parts, noise),
        background=find_background(parts, psf, level, noise),
    )


def _share(holes: list[Array]) -> float:
    return float(np.mean([hole.mean() for hole in holes]))


def _fit(
    parts: list[Array], holes: list[Array], psf: Array, level: float, threads: int
) -> tuple[Periodogram | None, Spectrum, float, float]:
    """The periodogram, and from it the scene's spectrum, the noise and the PSF's error."""
    if parts[0].size < 4:
        return None, Spectrum(0.0, 0.0, 0.0), LEAST_NOISE, 0.0
    least = max(rounding_noise(parts, holes), LEAST_NOISE)
    bound, missing = max(fine_noise(parts, holes), least), _share(holes)
    for refills_left in reversed(range(3 if missing > _FEW_IGNORED else 1)):
        gram = periodogram(parts, psf)
        spectrum, white = likelihood.fit_spectrum(gram, min(bound, 1.0), 0.0)
        noise = max(min(white / math.sqrt(max(1 - missing, 0.01)), bound), least)
        if refills_left:
            for part, hole in zip(parts, holes, strict=True):
                _refill(part, hole, psf, spectrum, noise, threads)
    # The bound is the sky's noise. The shot noise of stars would pass for an error of the PSF.
    if white > noise and find_background(parts, psf, level, noise):
        noise = white
    error = likelihood.psf_error(gram, spectrum, noise) * (1 - missing) ** 8
    return gram, likelihood.fit_spectrum(gram, noise, error)[0], noise, error


def _peak_noise(
    parts: list[Array], level: float, gram: Periodogram, spectrum: Spectrum, noise: float
) -> float:
    """The noise where the contrast is, from frequencies that the PSF blocks even there, or 0.

    Shot noise makes it far greater on a star than on the sky.
    """
    boost = _contrast_weighted(parts, level, lambda part: (part - level) ** 2)
    blocked = max(boost, 1) * gram.passed * spectrum.at(gram.logs) < noise**2
    if blocked.sum() < max(_LEAST_BLOCKED * blocked.size, 100):
        return 0.0
    parts = [part - level for part in parts]
    band = tuple(index[blocked] for index in gram.indices)
    return math.sqrt(stopband_power(parts, [np.abs(part) for part in parts], band))


def _contrast_weighted(
    parts: list[Array], level: float, measure: Callable[[Array], Array]
) -> float:
    """The mean of a measure of the pixels, weighted by their distance from a level."""
    total = weight = 0.0
    for part in parts:
        contrast = np.abs(part - level)
        total, weight = (
            total + float((contrast * measure(part)).sum()),
            weight + float(contrast.sum()),
        )
    return total / weight if weight else 0.0


def _refill(
    part: Array, hole: Array, psf: Array, spectrum: Spectrum, noise: float, threads: int
) -> None:
    """Replace the ignored pixels of a tile by their Wiener estimates."""
    if hole.any() and not hole.all():
        domain = Domain.around(part.shape, psf, "unknown")
        observation = Observation(part, hole, psf, domain, threads)
        observation.wiener(observation.forward(domain.first_guess(part)), spectrum, noise)
        np.copyto(part, observation.backward(observation.data)[domain.inside], where=hole)
