"""Half spectra as `rfftn` gives them, and the model of a scene's power spectrum."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fastflex._imaging.fourier import forward
from fastflex._kernels.restore.stencils import combine
from fastflex._support.checks import Array

# Below this ω the model is flat, as no tile is long enough to measure it.
_LOWEST = 0.05
# The limits of log S, in working units, which keep what follows from it within float32.
_RANGE = (-36.0, 18.0)


@dataclass(frozen=True)
class Spectrum:
    """S = (exp(level)·ω^slope + exp(points))·exp(-softness·ω²).

    Those are extended light, which follows a power law, and points, which have a flat spectrum.
    `softness` is the variance, in squared pixels, of a Gaussian blur that the scene has of its own.
    """

    level: float
    slope: float
    points: float
    softness: float

    def at(self, squares: Array) -> Array:
        """S at these values of ω²."""
        squares = np.maximum(squares, _LOWEST**2)
        extended = np.exp(np.minimum(self.level + self.slope / 2 * np.log(squares), _RANGE[1]))
        fall = np.exp(np.maximum(-max(self.softness, 0) * squares, _RANGE[0] - _RANGE[1]))
        total = (extended + math.exp(min(self.points, _RANGE[1]))) * fall
        return np.maximum(total, math.exp(_RANGE[0]))

    def on(self, shape: tuple[int, ...]) -> Array:
        """S over the half spectrum of an array of this shape, in float32."""
        if len(shape) == 1:
            return self.at(squared_frequency(shape))
        steps = np.arange(shape[0])
        half = self.at(squared_frequency(shape)[: shape[0] // 2 + 1])
        return half[np.minimum(steps, shape[0] - steps)]


@lru_cache(maxsize=32)
def _axis_squares(size: int) -> Array:
    return (4 * np.sin(np.pi * np.arange(size) / size) ** 2).astype(np.float32)


def squared_frequency(shape: tuple[int, ...]) -> Array:
    """ω² = Σ 4 sin²(π k/n), the symbol of the discrete Laplacian, in float32."""
    total = np.zeros((), np.float32)
    for axis, size in enumerate(shape):
        count = size // 2 + 1 if axis == len(shape) - 1 else size
        total = np.add.outer(total, _axis_squares(size)[:count])
    return total


def smooth(spectrum: Array, shape: tuple[int, ...], variance: float) -> None:
    """Blur an array of this shape by a Gaussian, in its half spectrum and in place."""
    for axis, size in enumerate(shape):
        gains = np.exp(-variance / 2 * _axis_squares(size)[: spectrum.shape[axis]])
        if axis == len(shape) - 1:
            gains = gains.repeat(2)
        spectrum.view(np.float32)[...] *= gains.reshape(-1, *[1] * (len(shape) - 1 - axis))


def transfer_function(psf: Array, shape: tuple[int, ...], threads: int = 1) -> Array:
    """The spectrum of periodic convolution by `psf`."""
    return forward(centred(psf, shape), threads)


def scaled_transfer(psf: Array, shape: tuple[int, ...], factor: float) -> Array:
    """The transfer function of the PSF, were it wider by this factor."""
    transfer = psf.astype(np.complex64)
    for axis, (size, width) in enumerate(zip(shape, psf.shape, strict=True)):
        frequencies = (np.fft.rfftfreq if axis == len(shape) - 1 else np.fft.fftfreq)(size)
        turns = np.outer(factor * (np.arange(width) - width // 2), frequencies)
        angles = (-2 * np.pi * turns).astype(np.float32)
        waves = np.cos(angles) + 1j * np.sin(angles)
        # The first axis is summed over, and its frequencies come last.
        lines = np.ascontiguousarray(transfer.reshape(width, -1).T)[..., None].view(np.float32)
        transfer = np.empty((len(lines), len(frequencies)), np.complex64)
        combine(lines, np.array([waves, 1j * waves]).view(np.float32), transfer.view(np.float32))
    return transfer.reshape(*shape[:-1], -1)


def centred(psf: Array, shape: tuple[int, ...]) -> Array:
    """`psf` wrapped round an array of this shape, which may be smaller, with its centre at 0."""
    wrapped = np.zeros(shape, psf.dtype)
    places = [(np.arange(m) - m // 2) % n for m, n in zip(psf.shape, shape, strict=True)]
    if all(m <= n for m, n in zip(psf.shape, shape, strict=True)):
        wrapped[np.ix_(*places)] = psf
    else:
        np.add.at(wrapped, np.ix_(*places), psf)
    return wrapped


def second_moment(psf: Array) -> float:
    """The PSF's variance along its widest axis, in squared pixels."""
    moments = []
    for axis, size in enumerate(psf.shape):
        profile, places = psf.swapaxes(0, axis).reshape(size, -1).sum(axis=1), np.arange(size)
        moments.append(float(profile @ (places - profile @ places) ** 2))
    return max(*moments, 0.0)


def power(spectrum: Array) -> Array:
    """|spectrum|²."""
    return spectrum.real**2 + spectrum.imag**2
