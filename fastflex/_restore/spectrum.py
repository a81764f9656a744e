"""Half spectra as `rfftn` gives them, and the model of a scene's power spectrum."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from fastflex._support.checks import Array

# Below this ω the model is flat, as no tile is long enough to measure it.
_LOWEST = 0.05
# The limits of log S, in working units, which keep what follows from it within float32.
_RANGE = (-36.0, 18.0)


@dataclass(frozen=True)
class Spectrum:
    """log S = level + slope·log ω + curvature·log² ω, held level wherever that would rise."""

    level: float
    slope: float
    curvature: float

    def at(self, logs: Array) -> Array:
        """S at these values of log ω."""
        if self.curvature:
            turn = -self.slope / (2 * self.curvature)
            limits = (min(turn, 0), None) if self.curvature < 0 else (None, max(turn, -1))
            logs = np.clip(logs, *limits)
        return np.exp(np.clip(self.level + logs * (self.slope + self.curvature * logs), *_RANGE))

    def on(self, shape: tuple[int, ...]) -> Array:
        """S over the half spectrum of an array of this shape, in float32."""
        return self.at(log_frequency(shape))


def log_frequency(shape: tuple[int, ...]) -> Array:
    """log ω, over the half spectrum of an array of this shape."""
    return np.log(np.maximum(squared_frequency(shape), _LOWEST**2)) / 2


def squared_frequency(shape: tuple[int, ...]) -> Array:
    """ω² = Σ 4 sin²(π k/n), the symbol of the discrete Laplacian, in float32."""
    total = np.zeros((), np.float32)
    for axis, size in enumerate(shape):
        indices = np.arange(size // 2 + 1 if axis == len(shape) - 1 else size)
        total = np.add.outer(total, (4 * np.sin(np.pi * indices / size) ** 2).astype(np.float32))
    return total


def transfer_function(psf: Array, shape: tuple[int, ...]) -> Array:
    """The spectrum of periodic convolution by `psf`."""
    return scipy.fft.rfftn(centred(psf, shape))


def centred(psf: Array, shape: tuple[int, ...]) -> Array:
    """`psf` wrapped round an array of this shape, which may be smaller, with its centre at 0."""
    wrapped = np.zeros(shape, psf.dtype)
    places = [(np.arange(m) - m // 2) % n for m, n in zip(psf.shape, shape, strict=True)]
    np.add.at(wrapped, np.ix_(*places), psf)
    return wrapped


def power(spectrum: Array) -> Array:
    """|spectrum|²."""
    return spectrum.real**2 + spectrum.imag**2
