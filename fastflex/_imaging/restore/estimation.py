"""What is estimated from a channel before it is restored."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastflex._checks import Array
from fastflex._imaging.restore.periodogram import fit_spectrum
from fastflex._imaging.restore.pixels import fill_smoothly
from fastflex._imaging.restore.recipe import Regularisation, regularise
from fastflex._imaging.restore.settings import Settings
from fastflex._imaging.restore.spectrum import Spectrum

# Noise is taken to be at least this share of the contrast, which float32 can still resolve.
LEAST_NOISE = 2e-5


@dataclass(frozen=True)
class Estimate:
    """One channel's estimates. The work is done on (image - offset) / scale.

    `noise` and `misfit` are standard deviations in the image's units: of the sensor, and of what
    the PSF's own error adds. `spectrum` and `regularisation` are in working units.
    """

    noise: float
    misfit: float
    offset: float
    scale: float
    spectrum: Spectrum
    regularisation: Regularisation

    def normalise(self, channel: Array, ignored: Array | None) -> Array:
        """A float32 copy of the channel in working units, with ignored pixels guessed."""
        return _normalised(channel, ignored, self.offset, self.scale)

    def deviation(self, strength: float) -> float:
        """The noise that the data term allows for, in working units."""
        return _deviation(math.hypot(self.noise, self.misfit) / self.scale, strength)


def estimate_channel(
    tiles: Sequence[Array], ignored: Sequence[Array | None], psf: Array, settings: Settings
) -> Estimate:
    """The estimate for a channel, from all of it or from sample tiles."""
    pairs = list(zip(tiles, ignored, strict=True))
    offset, scale = _location([tile if bad is None else tile[~bad] for tile, bad in pairs])
    samples = [_normalised(tile, bad, offset, scale) for tile, bad in pairs]
    spectrum, noise, misfit = fit_spectrum(samples, psf)
    if settings.noise_model == "poisson":
        noise, misfit = math.sqrt(max(offset, 0) + (settings.noise or 0) ** 2) / scale, 0.0
    elif settings.noise is not None:
        noise, misfit = settings.noise / scale, 0.0
    deviation = _deviation(math.hypot(noise, misfit), settings.strength)
    regularisation = regularise(spectrum, deviation, psf, settings.recipe)
    return Estimate(noise * scale, misfit * scale, offset, scale, spectrum, regularisation)


def _deviation(noise: float, strength: float) -> float:
    return max(noise * math.sqrt(strength), LEAST_NOISE)


def _location(parts: Sequence[Array]) -> tuple[float, float]:
    """The mean and standard deviation of the values."""
    values = np.concatenate([part.ravel() for part in parts], dtype=np.float64)
    if values.size == 0:
        raise ValueError("every pixel of the image is masked or NaN; some must be left to restore")
    offset = float(values.mean())
    return offset, float(values.std()) or abs(offset) or 1.0


def _normalised(channel: Array, ignored: Array | None, offset: float, scale: float) -> Array:
    values = np.subtract(channel, offset, dtype=np.float64, order="C")
    if ignored is not None:
        values[ignored] = 0
    values = np.divide(values, scale, out=values).astype(np.float32)
    if ignored is not None:
        fill_smoothly(values, ignored)
    return values
