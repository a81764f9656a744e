"""The scene's power spectrum and the noise's level, by Whittle's likelihood on a periodogram.

Each ordinate is taken to be exponential, with the mean passed·S + N.
"""

import math
from dataclasses import dataclass

import numpy as np

from fastflex._imaging.filters import Filters
from fastflex._restore.arrays import in_slabs
from fastflex._restore.calibration.periodogram import Bins, power_of, squared_frequency
from fastflex._support.checks import Array

# Spectra are tabulated on these grids, by the number of axes.
_GRIDS = {1: (512,), 2: (64, 64), 3: (24, 24, 24)}
# Below this ω the model is flat, as no tile is long enough to measure it.
_LOWEST = 0.05
# The limits of log S, in working units, which keep what follows from it within float32.
_RANGE = (-36.0, 18.0)
# A gradient across the picture has no power in a tile's Laplacian, but has over a periodic domain,
# where its ends must meet. So log(S·ω²) is at least the first number, less the second times ω².
_TREND = -3.0, 60.0
# The parameters are those of `Spectrum`, and the logarithm of a factor on N. These are their
# limits, and the precisions of a weak prior on them, for what the blur hides.
_LIMITS = np.array([[-60, -8, -60, 0, -60], [30, 0, 30, np.inf, 30]])
_PRECISIONS = np.array([0.01, 4.0, 0.05, 0.0, 1.0])
# Photographs fall by about this power of ω. Their softness is within about this much of zero.
_USUAL_SLOPE, _USUAL_SOFTNESS = -2.5, 0.3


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
        return np.exp(np.clip(np.maximum(*self._logs(np.maximum(squares, _LOWEST**2))), *_RANGE))

    def _logs(self, squares: Array) -> tuple[Array, Array]:
        """The logarithms of the model, and of the power that a trend needs."""
        logs = np.logaddexp(self.level + self.slope / 2 * np.log(squares), self.points)
        return logs - self.softness * squares, _TREND[0] - _TREND[1] * squares - np.log(squares)

    @property
    def featureless(self) -> bool:
        """Whether the scene has less power than its trend needs, where that begins to fall."""
        return bool(np.less(*self._logs(np.array(1 / _TREND[1]))))

    def multiplier(self, filters: Filters, power: float = 1.0) -> Array:
        """A power of S, as a real multiplier."""
        grid = _GRIDS[len(filters.shape)]
        logs = filters.of_table(power * np.log(self.at(squared_frequency(grid))), grid)
        in_slabs(lambda part: np.exp(part, out=part), filters.threads, logs)
        return logs

    def wiener_error(self, psf: Array, noise: float) -> float:
        """The root mean square error of the Wiener estimate, under white noise of this variance."""
        scene = self.at(squared_frequency(grid := _GRIDS[psf.ndim]))
        return math.sqrt(np.mean(scene * noise / (power_of(psf, grid) * scene + noise)))


#: A spectrum that few pictures of unit contrast exceed.
GENEROUS = Spectrum(0.0, -2.0, -60.0, 0.0)


@dataclass(frozen=True)
class Fit:
    """S, the factor on the guess of N, and the negative log-prior of both."""

    spectrum: Spectrum
    factor: float
    penalty: float


def fit_spectrum(bins: Bins, noise: Array | float, known: bool) -> Fit:
    """S, and unless it is `known` a factor on `noise`, by Fisher scoring."""
    logs, squares = np.log(bins.squares) / 2, bins.squares
    lowest = logs <= logs.min() + 1
    level = (bins.power * np.exp(-_USUAL_SLOPE * logs))[lowest].sum() / bins.passed[lowest].sum()
    level = math.log(level + 1e-3 * np.min(noise))
    usual, slopes = np.array([level, _USUAL_SLOPE, level - 2, 0, 0]), np.empty((5, len(logs)))
    power = bins.power + 1e-3 * noise

    def evaluate(theta: Array) -> tuple[float, Array, Array]:
        seen = bins.passed * np.exp(-theta[3] * squares)
        slopes[0], slopes[2] = seen * np.exp(theta[0] + theta[1] * logs), seen * math.exp(theta[2])
        slopes[4] = noise * math.exp(theta[4])
        mean = slopes[0] + slopes[2] + slopes[4]
        slopes[1], slopes[3] = slopes[0] * logs, -(slopes[0] + slopes[2]) * squares
        np.divide(slopes, mean, out=slopes)
        ratios, gap, precisions = power / mean, usual - theta, _PRECISIONS.copy()
        tail = _USUAL_SOFTNESS**2 + theta[3] ** 2
        cost = bins.trust @ (ratios - np.log(ratios) - 1) + precisions @ gap**2 / 2 + math.log(tail)
        precisions[3], weighed = 2 / tail, slopes * bins.trust
        information = np.einsum("ik,jk", weighed, slopes) + np.diag(precisions)
        return float(cost), weighed @ (ratios - 1) + precisions * gap, information

    theta = usual
    cost, score, information = evaluate(theta)
    for _ in range(60):
        free = np.where(score > 0, theta < _LIMITS[1], theta > _LIMITS[0])
        free[4] &= not known
        step = np.linalg.solve(np.where(free & free[:, None], information, np.eye(5)), score * free)
        if step @ score < 0.3:
            break
        # Softness may be large, and then moves in proportion.
        step /= max(1, np.abs(step / [2, 2, 2, 2 + 2 * theta[3], 2]).max())
        for _ in range(12):
            if (trial := evaluate(moved := np.clip(theta + step, *_LIMITS)))[0] < cost:
                break
            step /= 2
        else:
            break
        theta, (cost, score, information) = moved, trial
    return Fit(
        Spectrum(*theta[:4].tolist()),
        math.exp(theta[4]),
        float(_PRECISIONS @ (usual - theta) ** 2 / 2)
        + math.log(_USUAL_SOFTNESS**2 + theta[3] ** 2),
    )
