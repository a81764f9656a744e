"""Whether a solution is mostly amplified noise, on wavelet levels that nothing penalises.

At frequencies where the observed image holds only noise, whatever power the solution has gained is
noise too. Once that outweighs all that it changed at the other frequencies, it is further from the
truth than the observed image was.
"""

from functools import reduce
from typing import Any

import numpy as np
import scipy.ndimage

from fastflex._imaging.pyramid import Pyramid
from fastflex._imaging.separable import Scratch
from fastflex._proximal.table import PenaltyTable
from fastflex._support.checks import Array

# A penalty holds nothing back if it is below this share of what fitting the noise would gain.
_NEGLIGIBLE = 0.01
# A frequency holds only noise if the power round it is below this many times the noise's.
_FLOOR = 3
# The noise must also have been amplified this many times in power, so that it is there to be seen.
_AMPLIFIED = 30
# At most this many pixels of a level's image are looked at.
_PIXELS = 1 << 14


def fitted_noise(
    observed: Array, gain: float, wavelet: Any, pyramid: Pyramid, table: PenaltyTable, x: Array,
    objective: float, threads: int,
) -> str | None:  # fmt: skip
    """A warning with the remedy, or None. The PSF sums to `gain`."""
    values = np.add.reduceat(table.values(x, threads), table.first[:-1])
    variance = 2 * (objective - values.sum()) / observed.size  # The residual's, so the noise's.

    def is_free(block: int) -> bool:
        part = x[table.block(block)]
        slight = values[block] <= _NEGLIGIBLE * max(variance, 0) / 2 * part.size
        return bool(slight and np.mean(part[:: part.size // 256 | 1] != 0) > 0.9)

    levels = [k for k, blocks in enumerate(pyramid.hierarchy) if any(map(is_free, blocks))]
    if not levels or not (pair := _middles(observed, wavelet, pyramid, x, levels[-1], threads)):
        return None
    before, after = _spectrum(pair[0]), gain * _spectrum(pair[1])
    power = np.abs(before) ** 2
    # Fitted noise leaves the residual, so the spectrum's own floor may be the better measure.
    smoothed = scipy.ndimage.uniform_filter(power, 3, mode="wrap")
    noisy = smoothed < _FLOOR * max(variance, float(np.quantile(smoothed, 0.1)))
    gained = (np.abs(after) ** 2 - power)[noisy].sum()
    if gained <= max((np.abs(after - before) ** 2)[~noisy].sum(), _AMPLIFIED * power[noisy].sum()):
        return None
    part = "the approximation" if levels == [0] else "some levels"
    return (
        f"this run has mostly fitted noise on {part}, which nothing penalises, so the image is "
        "likely worse than the observed one. Stop sooner, with target or max_iter; or pass more "
        "levels, with a detail penalty that acts; or use deblur, which sets its own weights"
    )


def _middles(
    observed: Array, wavelet: Any, pyramid: Pyramid, x: Array, scale: int, threads: int
) -> tuple[Array, Array] | None:
    """The middle of the observed image at this scale, and of the solution."""
    finer, side = pyramid.levels - scale, round(_PIXELS ** (1 / observed.ndim))
    lengths = [n >> finer for n in observed.shape]
    if not all(lengths):
        return None
    crop = [slice(max(n - side, 0) // 2, min((n + side) // 2, n)) for n in lengths]
    solution = pyramid.lowpass(x, scale, scratch := Scratch(), "image")
    if scale:
        pyramid.synthesis(scale, x, solution, scratch)(threads)
    part = observed[tuple(slice(each.start << finer, each.stop << finer) for each in crop)]
    if finer:
        small, part = Pyramid(part.shape, wavelet, finer), np.ascontiguousarray(part)
        part = small.lowpass(small.coefficients(part, "edge", threads), 0, scratch, "image")
    return part, solution[tuple(crop)]


def _spectrum(image: Array) -> Array:
    """A windowed spectrum, in which white noise has its variance as its power."""
    window = reduce(np.multiply.outer, [np.hanning(n + 2)[1:-1] for n in image.shape])
    return np.fft.fftn((image - image.mean(dtype=float)) * window) / np.sqrt((window**2).sum())
