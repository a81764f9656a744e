"""The noise's spectrum: whatever power the blurred scene cannot explain.

Interpolation, compression, stripes, pickup and an error in the PSF all leave power where the PSF
passes little. So each cell of frequencies has its own factor on the scene's spectrum, and its own
noise if that is clearly likelier than white noise.
"""

import math
from dataclasses import dataclass

import numpy as np

from fastflex._restore.calibration.periodogram import Bins, Window
from fastflex._restore.calibration.spectrum import Spectrum
from fastflex._support.checks import Array

# Noise shows where the PSF passes less than this share of the power.
_WEAK = 0.05
# A cell's own noise must gain this log-likelihood, and so many times what it leaves unexplained.
_EVIDENCE, _UNEXPLAINED = 6.0, 4.0
# All such cells together must gain this much for each cell that there is.
_BREADTH = 0.3
# Stripes stand out by a factor between these. At the second they are 4 times as high as the noise.
_STRIPES, _MOST_STRIPES = 5, 1500
# Their power dips by less than this factor.
_DIP = 3.2
# Lines in a scene raise the logarithm of its power on an axis by at most this much.
_MOST_LINES = 5.0
_TURNS = 8
# A cell's mean power may fall short of its noise by this factor.
_CHANCE = 2.5
# A sinusoid stands so many times above the model and its surroundings, and takes so many bins.
_PEAK, _LOBE, _SKIRT = 100, 2, 6
# The scene is periodic if there are more peaks, or a stronger one, or where the PSF passes more.
_MOST_PEAKS, _STRONGEST, _PASSED = 4, 8, 0.5
# But no scene has a sinusoid of more than so many times the blurred picture's variance.
_SCENE = 10


@dataclass(frozen=True)
class Cells:
    """N in each cell of frequencies, and the likeliest account of each cell by itself."""

    noise: Array
    #: That account's N and factor on S, flat, and its negative log-prior.
    own_noise: Array
    gains: Array
    penalty: float
    #: What an account with white noise costs beyond a true one.
    unexplained: float

    def envelope(self) -> Array:
        """N, flat. It does not fall towards low frequencies, where the scene hides it."""
        noise = self.noise
        for axis in range(noise.ndim):
            noise = np.flip(np.maximum.accumulate(np.flip(noise, axis), axis), axis)
        return noise.ravel()


def fit_cells(bins: Bins, spectrum: Spectrum, white: float, grid: tuple[int, ...]) -> Cells:
    """By Fisher scoring. The logarithms of the factors follow Student's t with two degrees."""
    count, power = math.prod(grid), bins.power + 1e-3 * white
    signal, most = bins.passed * spectrum.at(bins.squares), np.full(2 * count, white)
    # Each cell has two accounts: with white noise, and with its own.
    cells = np.array([bins.cells, bins.cells + count])
    np.maximum.at(most, cells[1, weak := bins.passed < _WEAK], power[weak])
    least, most = math.log(white), np.log(most)
    gains, logs = np.zeros(2 * count), most

    def total(values: Array) -> Array:
        return np.bincount(cells.ravel(), (bins.trust * values).ravel(), 2 * count)

    for turn in range(_TURNS + 1):
        scene, tail = signal * np.exp(gains)[cells], 2 + gains**2
        ratios = power / (mean := scene + np.exp(logs)[cells])
        if turn < _TURNS:
            share, rest = scene / mean, 1 - scene / mean
            a, b, c = total(share**2) + 3 / tail, total(share * rest), total(rest**2) + 0.3
            u, v = total(share * (ratios - 1)) - 3 * gains / tail, total(rest * (ratios - 1))
            moved = (logs + ((a * v - b * u) / (a * c - b * b)).clip(-1.5, 1.5)).clip(least, most)
            gains, logs = gains + ((u - b * (moved - logs)) / a).clip(-1.5, 1.5), moved
    penalties, misfits = 1.5 * np.log(tail / 2), total(ratios - np.log(ratios) - 1)
    left = misfits - np.bincount(cells.ravel(), None, 2 * count) / 2
    evidence = np.subtract(*(misfits + penalties).reshape(2, count)) - _UNEXPLAINED * left[
        count:
    ].clip(0)
    evidence, own = evidence.reshape(grid), np.exp(logs[count:]).reshape(grid)
    counts = np.bincount(bins.cells, bins.counts, count)
    means = np.bincount(bins.cells, bins.counts * power, count) / counts.clip(1)
    expected = np.bincount(bins.cells, bins.counts * signal, count) / counts.clip(1)
    excess = np.log((means + 1e-30) / (expected + 1e-30)).reshape(grid)
    noise = _believed(own, evidence, np.where(counts, means, np.inf).reshape(grid), excess, white)
    costs = (left + penalties + np.repeat([0, _EVIDENCE], count)).reshape(2, count)
    chosen = np.arange(count) + count * costs.argmin(axis=0)
    penalty = float((costs.ravel() - left)[chosen].sum())
    return Cells(noise, np.exp(logs[chosen]), np.exp(gains[chosen]), penalty, float(costs[0].sum()))


def _believed(own: Array, evidence: Array, means: Array, gains: Array, white: float) -> Array:
    """N, from each cell's `own`, the `evidence` for it, its mean power and log gain on S."""
    most = _CHANCE * means
    for axis in range(own.ndim):  # Noise that falls with frequency is in all lower cells too.
        most = np.minimum.accumulate(most, axis)
    believed = evidence > _EVIDENCE
    believed &= evidence[believed].sum() > _BREADTH * evidence.size
    noise = np.where(believed, np.minimum(own, most), white)
    if own.ndim > 1:
        _set_stripes(noise, means, gains, white)
    if own.ndim == 3:  # The camera's fixed pattern is the same in every plane, and has stripes too.
        _set_stripes(noise[0], means[0], gains[0], white)
    return noise.clip(white)


def _set_stripes(noise: Array, means: Array, gains: Array, white: float) -> None:
    """Give the cells on each axis the noise of stripes, or no more than the cells beside them.

    Lines in the scene lie there too. But stripes are white all along the axis, so they stand out
    most at its far end, and do not dip where the PSF does.
    """
    for axis, size in enumerate(noise.shape):
        lines, seen, logs = (each.swapaxes(0, axis) for each in (noise, means, gains))
        outer = tuple(slice(n // 2, None) for n in lines.shape[1:])
        inner = tuple(slice(1, max(n // 3, 2)) for n in lines.shape[1:])
        beside, level = lines[min(2, size - 1)], float(np.median(seen[0][outer]))
        striped = (
            min(lines.shape) > 2
            and _STRIPES * np.median(seen[2][outer]) < level < _MOST_STRIPES * white
            and level < _DIP * seen[0][outer].min()
            and np.median(logs[0][outer]) - math.log(_STRIPES)
            > min(float(np.median(logs[0][inner])), _MOST_LINES)
        )
        lines[:2] = np.minimum(lines[:2], np.maximum(beside, _CHANCE * level if striped else 0))
        lines[0] = np.maximum(lines[0], level if striped else 0)


def find_peaks(window: Window, power: Array, passed: Array, mean: Array, white: float) -> Array:
    """The frequencies that hold a lone sinusoid, such as electrical pickup."""
    ratios, none = power / mean, np.zeros(0, np.intp)
    if len(window.shape) == 3 or ratios.max() < _PEAK:  # Pickup has no steady phase along Z.
        return none
    places = np.array(np.unravel_index(window.kept, window.cells.shape))
    sizes = np.c_[list(window.shape)]
    peaks = np.zeros(len(ratios), bool)
    for _ in range(_MOST_PEAKS + 1):
        top = int(np.where(peaks, 0, ratios).argmax())
        gaps = (
            (places + sign * places[:, top, None] + sizes // 2) % sizes - sizes // 2
            for sign in (1, -1)
        )
        distances = np.min([np.abs(gap).max(axis=0) for gap in gaps], axis=0)
        lobe, skirt = distances <= _LOBE, distances <= _SKIRT
        around = ratios[skirt & (distances > _LOBE + 1)]  # A line in the scene goes on there.
        if not len(around) or ratios[top] < _PEAK * max(around.max() / 5, 1):
            return np.flatnonzero(peaks)
        variance = 2 * power[lobe].sum() / sizes.prod()
        if passed[top] > _PASSED or _STRONGEST * white < variance < _SCENE * passed[top]:
            break
        peaks |= lobe | (skirt & (ratios > _PEAK / 10))
    return none
