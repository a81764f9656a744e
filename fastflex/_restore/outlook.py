"""What is measured in a picture, and what a Wiener filter would make of it."""

import math
from dataclasses import dataclass

import numpy as np

from fastflex._restore.background import Background
from fastflex._restore.frame import band_means
from fastflex._restore.spectrum import Spectrum, power, squared_frequency, transfer_function
from fastflex._restore.verdict import Verdict
from fastflex._support.checks import Array

# Spectra are averaged over this many frequencies on each axis, by the number of axes.
_GRID = {1: 512, 2: 96, 3: 32}
# How much of the PSF's misfit counts as noise, and the power to which the fit follows its spectrum.
_MISFIT, _MISFIT_COLOUR = 0.9, 0.4
# The power of ω by which a spectrum falls: beyond any photograph's, and beyond bare points'.
_SMOOTH_FALL, _SOFT_FALL = 5.0, 2.2
# The variance, in squared pixels, from which an object is no bare point.
_SOFT_WIDTH = 0.12
# However little the spectrum shows, there may be objects of this share of the noise.
_LEAST_ERROR = 0.1
# A floor counts for no more than this if nothing holds the scene to it.
_LOOSE_FLOOR = 0.15


@dataclass(frozen=True)
class Statistics:
    """What is measured in one component of a picture, in working units."""

    spectrum: Spectrum
    noise: float
    #: κ, the power of the PSF's own error, and the white noise that would do as much harm.
    psf_error: float
    misfit: float
    verdict: Verdict
    sparsity: float
    #: The median, and how far the mean lies from the nearer end of the picture's range.
    level: float
    clearance: float
    background: Background | None
    #: Whether the rounds hold this component to a limit: its background, or no light.
    bounded: bool
    #: The variance of the brightest objects' own blur, if they stand on a background.
    width: float | None = None

    def stiffness(self, scene: Array, error: float, tilt: float) -> Array:
        """How the tie to the prior, against the data, varies over frequencies of power `scene`."""
        # NumPy's power has no vector loop on most CPUs.
        stiffness = np.exp(tilt * np.log(error**2 / scene))
        if self.psf_error:
            errors = (self.noise**2 + self.psf_error * scene) / (self.noise**2 + self.misfit**2)
            stiffness *= np.exp(_MISFIT_COLOUR * np.log(errors))
        return stiffness


class Outlook:
    """The Wiener estimate's error in one component, and the features that set the weights."""

    def __init__(self, found: Statistics, psf: Array, strength: float) -> None:
        self.found, self.grid = found, (_GRID[psf.ndim],) * psf.ndim
        #: The data term's σ.
        self.noise = math.hypot(found.noise, _MISFIT * found.misfit) * math.sqrt(strength)
        squares = squared_frequency(self.grid).astype(np.float64)
        self.passed = power(transfer_function(psf, self.grid))
        self.scene = found.spectrum.at(squares)
        errors = self.scene * self.noise**2 / (self.passed * self.scene + self.noise**2)
        #: r, the root mean square of the error.
        self.error = max(math.sqrt(errors.mean()), _LEAST_ERROR * self.noise)
        self.norms = band_means(np.ones_like(errors), self.grid)
        self.in_scene, self.in_errors = (
            self.sizes(v / self.error**2) for v in (self.scene, errors)
        )

        falls = np.log(found.spectrum.at(squares * 0.9) / self.scene) / (-math.log(0.9) / 2)
        fall = max(float(np.average(falls, weights=errors * np.sqrt(squares))), 0.01)
        #: From 0 to 1: how much of that error a floor under the scene rules out. It is near 1 for
        #: objects on a background, and near 0 for a scene that fills the frame.
        self.floor = 1 / (1 + (found.clearance / self.error) ** 2)
        if not found.bounded:
            self.floor = min(self.floor, _LOOSE_FLOOR)
        #: log(σ/r): low where blur hides the detail, and high where noise does.
        self.noisy = min(max(math.log(self.noise / self.error), -9), 2)
        #: How unevenly contrast is spread: 0 for a texture, and more for edges on flat ground.
        self.edges = min(math.log(found.sparsity), 1)
        #: How much faster than a photograph's the spectrum falls, where the detail is lost.
        self.smooth = min(math.log(math.hypot(1, (fall / _SMOOTH_FALL) ** 2)), 2)
        #: From 0 for bare points to 1 for objects that have a width of their own.
        self.soft = 1 / (1 + (_SOFT_FALL / fall) ** 4)
        if found.width is not None:
            self.soft = 1 / (1 + (_SOFT_WIDTH / max(found.width, 0.001)) ** 2)

    def sizes(self, spectrum: Array) -> list[Array]:
        """The root mean square in each band of each level, for filters of unit norm."""
        pairs = zip(band_means(spectrum, self.grid), self.norms, strict=True)
        return [np.sqrt(np.maximum(mean / norm, 1e-30)) for mean, norm in pairs]

    def features(self, tint: bool) -> Array:
        """The features that the columns of `weights.LAWS` multiply."""
        filled = np.array([1, self.noisy, self.edges, self.smooth]) * (1 - self.floor)
        volume = len(self.grid) == 3  # A microscope's PSF hides how soft the objects are.
        floored = np.array([1, self.noisy, 0 if volume else self.soft, volume]) * self.floor
        return np.array([*filled, *floored, tint])
