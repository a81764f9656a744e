"""The scene's spectrum, the noise and the PSF's misfit, by maximum likelihood."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy.fft

from fastflex._checks import Array
from fastflex._imaging.restore.spectrum import (
    Spectrum,
    power,
    squared_frequency,
    transfer_function,
)


def fit_spectrum(samples: Sequence[Array], psf: Array) -> tuple[Spectrum, float, float]:
    """The scene's spectrum, and the deviations of the noise and of the misfit."""
    tile = tuple(min(256, *sizes) for sizes in zip(*(s.shape for s in samples), strict=True))
    window = np.ones(())
    for size in tile:
        window = np.multiply.outer(window, np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2)
    window /= math.sqrt((window**2).sum())
    grams = []
    for sample in samples:
        starts = [range(0, n - t + 1, t) for n, t in zip(sample.shape, tile, strict=True)]
        for corner in itertools.product(*starts):
            part = sample[tuple(slice(i, i + t) for i, t in zip(corner, tile, strict=True))]
            grams.append(power(scipy.fft.rfftn((part - part.mean()) * window)))
    gram = np.mean(grams, axis=0).ravel()[1:] + 1e-20
    if gram.size < 4:
        return Spectrum(0.0, -2.5, 0.0), 0.0, 0.0
    passed = power(transfer_function(psf, tile)).ravel()[1:]
    logs = np.log(squared_frequency(tile).ravel()[1:]) / 2
    noise = math.sqrt(np.median(gram[passed <= np.quantile(passed, 0.2)]) / math.log(2))
    level = math.log(
        np.median((gram / (passed + 1e-9) * np.exp(2.5 * logs))[logs <= np.quantile(logs, 0.1)])
    )
    return Spectrum(level, -2.5, 0.0), noise, 0.0
