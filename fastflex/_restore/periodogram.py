"""The mean periodogram of windowed tiles, beside the share of the scene that the PSF passes."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.fft

from fastflex._restore.spectrum import power, squared_frequency, transfer_function
from fastflex._restore.stencils import laplacian
from fastflex._support.checks import Array

# The side of a tile by the number of axes, if the PSF does not call for more.
_SIDE = {1: 2048, 2: 256, 3: 48}
# A larger picture is sampled.
_MOST_PIXELS = 1 << 20


@dataclass(frozen=True)
class Periodogram:
    """Flat arrays over the frequencies of a tile, where the mean of `power` is passed·S + σ²."""

    power: Array
    passed: Array
    #: log ω, and the frequency's index along each axis.
    logs: Array
    indices: tuple[Array, ...]
    #: About how many independent tiles were averaged.
    repeats: float


def tile_shape(samples: Sequence[Array], psf: Array) -> tuple[int, ...]:
    """The shape of a tile that fits in every sample."""
    sizes = zip(psf.shape, *(sample.shape for sample in samples), strict=True)
    side = _SIDE[psf.ndim]
    return tuple(min(max(side, min(4 * width, 2 * side)), *rest) for width, *rest in sizes)


def tiles(
    samples: Sequence[Array], shape: tuple[int, ...]
) -> Iterator[tuple[int, tuple[slice, ...]]]:
    """The sample and place of tiles that overlap, or are evenly scattered if there are too many."""
    most = max(1, _MOST_PIXELS // (len(samples) * math.prod(shape)))
    for index, sample in enumerate(samples):
        room = np.subtract(sample.shape, shape)
        counts = np.ceil(room / shape * 4 / 3).astype(int) + 1
        while counts.prod() > most:
            counts[counts.argmax()] -= 1
        starts = [
            np.linspace(0, spare, count).astype(int) if count > 1 else [spare // 2]
            for spare, count in zip(room, counts, strict=True)
        ]
        for corner in itertools.product(*starts):
            yield index, tuple(slice(i, i + size) for i, size in zip(corner, shape, strict=True))


def periodogram(parts: Sequence[Array], psf: Array) -> Periodogram:
    """Welch's estimate from tiles of one shape.

    It is taken of their Laplacians, or the low frequencies of a smooth picture would leak over all
    the others.
    """
    shape = parts[0].shape
    window = _window(shape)
    total = sum(power(scipy.fft.rfftn(laplacian(part) * window)) for part in parts)

    # The window smears the spectrum, which fills the PSF's zeros as if they were noise.
    lags = scipy.fft.irfftn(power(scipy.fft.rfftn(window)), shape)
    omega2 = squared_frequency(shape).astype(np.float64)
    kept = omega2 > min(5 * (2 * np.pi / max(shape)) ** 2, 0.3)
    white, sharp, blurred = (
        scipy.fft.rfftn(scipy.fft.irfftn(spectrum, shape) * lags).real[kept]
        for spectrum in (omega2**2, omega2, omega2 * power(transfer_function(psf, shape)))
    )
    return Periodogram(
        power=np.asarray(total)[kept] / white / len(parts),
        passed=np.maximum(blurred / sharp, 1e-14),
        logs=np.log(white / sharp) / 2,
        indices=np.nonzero(kept),
        repeats=(len(parts) + 1) / 2,
    )


def stopband_power(
    parts: Sequence[Array], weights: Sequence[Array], band: tuple[Array, ...]
) -> float:
    """The tiles' mean power at the frequencies `band`, where their pixels have these weights."""
    shape = parts[0].shape
    window = _window(shape).astype(np.float32)
    kept = np.zeros_like(squared_frequency(shape))
    kept[band] = 1
    total = expected = 0.0
    for part, weight in zip(parts, weights, strict=True):
        filtered = scipy.fft.irfftn(scipy.fft.rfftn(part * window) * kept, shape)
        total += float((weight * filtered**2).sum())
        expected += float((weight * window**2).sum() * kept.mean())
    return total / expected if expected else 0.0


def _window(shape: tuple[int, ...]) -> Array:
    window = reduce(np.multiply.outer, map(_taper, shape))
    return window / math.sqrt((window**2).sum())


def _taper(size: int) -> Array:
    """A Tukey window. It is zero at the ends, where the Laplacian lacks a neighbour."""
    if size < 5:
        return np.ones(size)
    inwards = 1 - np.abs(np.linspace(-1, 1, size))
    return np.sin(np.pi / 2 * np.minimum(1.5 * inwards, 1)) ** 2
