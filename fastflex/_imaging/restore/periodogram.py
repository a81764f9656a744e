"""The mean periodogram of windowed tiles, beside the share of the scene that the PSF passes."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from fastflex._checks import Array
from fastflex._imaging.restore.spectrum import power, squared_frequency, transfer_function

# The side of a tile by the number of axes, if the PSF does not call for more.
_SIDE = {1: 2048, 2: 256, 3: 48}
# A larger picture is sampled.
_MOST_PIXELS = 1 << 22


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
    """Welch's estimate from tiles of one shape."""
    shape = parts[0].shape
    window = np.ones(())
    for size in shape:
        edge = 1 - np.abs(2 * (np.arange(size) + 0.5) / size - 1)
        window = np.multiply.outer(window, np.sin(np.pi / 2 * np.minimum(1.5 * edge, 1)) ** 2)
    window /= math.sqrt((window**2).sum())
    total = sum(
        power(scipy.fft.rfftn((part - np.average(part, weights=window)) * window)) for part in parts
    )

    # The window smears the spectrum, which fills the PSF's zeros as if they were noise.
    taper = scipy.fft.irfftn(power(scipy.fft.rfftn(window)), shape)
    omega2 = squared_frequency(shape).astype(np.float64)
    resolution = (2 * np.pi / max(shape)) ** 2
    typical = 1 / (omega2 + resolution)
    blurred, sharp = (
        scipy.fft.rfftn(scipy.fft.irfftn(spectrum, shape) * taper).real
        for spectrum in (power(transfer_function(psf, shape)) * typical, typical)
    )
    kept = omega2 > min(5 * resolution, 0.3)
    return Periodogram(
        power=np.asarray(total)[kept] / len(parts),
        passed=np.maximum(blurred / sharp, 1e-14)[kept],
        logs=np.log(omega2[kept]) / 2,
        indices=np.nonzero(kept),
        repeats=(len(parts) + 1) / 2,
    )
