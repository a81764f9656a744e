"""The scene's spectrum S, the noise's N and the PSF's error κ, from a periodogram.

Each ordinate is taken to be exponential, with mean (passed + κ)·S + N. That is Whittle's
likelihood, with a PSF whose error has the same power κ at every frequency.
"""

import math
from dataclasses import dataclass

import numpy as np

from fastflex._kernels.restore.screening import patch_cost
from fastflex._kernels.restore.whittle import bounded_step, whittle
from fastflex._restore.periodogram import Periodogram
from fastflex._restore.spectrum import Spectrum
from fastflex._support.checks import Array

# The parameters: the four of `Spectrum`, then log σ² and the two of the noise's grain.
_SOFTNESS, _NOISE, _GRAIN = 3, 4, slice(5, 7)
# The precisions of a weak prior on them, for what the blur hides.
_PRECISION = np.array([0.01, 4.0, 0.05, 0.0, 1.0, 1.0, 30.0])
_USUAL_SLOPE = -2.5
# Softness is taken to lie within about this many squared pixels of zero, but with heavy tails.
_USUAL_SOFTNESS = 0.3
# No scene follows the model exactly, so no bin of frequencies counts for more ordinates than this.
_BIN_TRUST = 300
_ERRORS = np.geomspace(1e-4, 3e-2, 7)
# The gain in log-likelihood per frequency at which an error of the PSF is half believed.
_EVIDENCE = 0.002


@dataclass(frozen=True)
class Fit:
    """S, and N = noise²·exp(-grain·(ω², ω⁴)) + white: noise that was smoothed, and other noise."""

    spectrum: Spectrum
    noise: float
    grain: tuple[float, float]
    white: float
    #: The negative log-likelihood.
    cost: float

    def noise_at(self, squares: Array) -> Array:
        """N at these values of ω²."""
        return (
            self.noise**2 * np.exp(-squares * (self.grain[0] + self.grain[1] * squares))
            + self.white
        )


class Bins:
    """A periodogram, averaged over frequencies that have about the same ω and pass alike."""

    def __init__(self, gram: Periodogram) -> None:
        squares = gram.grid.squares
        gains = np.floor(2 * np.log(gram.passed, dtype=np.float32)).astype(np.intp)
        gains -= gains.min()
        keys = gram.grid.rings * (gains.max() + 1) + gains
        counts = np.bincount(keys)
        used = counts > 0
        self.squares, self.passed, self.power = (
            np.bincount(keys, values)[used] / counts[used]
            for values in (squares, gram.passed, gram.power)
        )
        self.counts = counts[used]
        self.trust = 1 / (2 / (self.counts * gram.repeats) + 1 / _BIN_TRUST)

    def excess(self, fit: Fit) -> float:
        """How much more a fit costs than a true model would."""
        return fit.cost - float(self.trust @ (np.log(self.power + 1e-300) + 1)) - len(self.trust)

    def fit(
        self,
        noise: float,
        error: float = 0.0,
        *,
        start: Fit | None = None,
        grainy: bool = False,
        rival: float = math.inf,
    ) -> Fit:
        """S and N by Fisher scoring, given a first guess of σ and the PSF's error κ.

        The noise is white unless `grainy`. A fit that will clearly not reach the cost `rival`
        is given up.
        """
        logs, passed = np.log(self.squares) / 2, self.passed + error
        lowest = logs <= logs.min() + 1
        level = (self.power * np.exp(-_USUAL_SLOPE * logs))[lowest].sum() / passed[lowest].sum()
        level = math.log(level + 1e-3 * noise**2)
        prior = np.array([level, _USUAL_SLOPE, level - 2, 0, 2 * math.log(noise), 0, 0])
        low, high = limits = np.array([[-60.0] * 7, [30.0] * 7])
        low[_SOFTNESS], high[_SOFTNESS] = 0, math.inf
        low[1], high[1], low[_GRAIN], high[_GRAIN] = -8, 0, 0, np.array([1.0, 0.3]) * grainy

        white = float(noise**2 * grainy)
        bins = np.stack([self.squares, logs, passed, self.power, self.trust], axis=1)
        if grainy:
            prior[_NOISE] += 2

        def evaluate(theta: Array) -> tuple[float, Array, Array]:
            precision, gap = _PRECISION.copy(), prior - theta
            tail = _USUAL_SOFTNESS**2 + theta[_SOFTNESS] ** 2
            cost = precision @ gap**2 / 2 + math.log(tail)
            precision[_SOFTNESS] = 2 / tail
            score, information = precision * gap, np.diag(precision)
            return cost + whittle(bins, white, theta, score, information), score, information

        theta = prior
        if start:
            theta = np.array(
                [*vars(start.spectrum).values(), 2 * math.log(start.noise), *start.grain]
            )
        theta = np.clip(theta, low, high)
        cost, score, information = evaluate(theta)
        for turn in range(60):
            bounded_step(theta, limits, score, information, step := np.empty(7))
            if step @ score < 0.3 or (turn >= 2 and cost - 2 * step @ score > rival):
                break
            # Softness may be large, and then moves in proportion.
            sizes = np.abs(step)
            sizes[_SOFTNESS] /= 1 + theta[_SOFTNESS]
            step /= max(1, sizes.max() / 2)
            for _ in range(12):
                moved = np.minimum(np.maximum(theta + step, low), high)
                if (trial := evaluate(moved))[0] < cost:
                    break
                step /= 2
            else:
                break
            theta, (cost, score, information) = moved, trial
        spectrum = Spectrum(*theta[:4].tolist())
        return Fit(
            spectrum, math.exp(theta[_NOISE] / 2), tuple(theta[_GRAIN].tolist()), white, float(cost)
        )


class Patches:
    """The likelihood of a PSF, if each patch of frequencies has its own level of S.

    Lines and textures in the scene then do not count against the PSF. What counts is power where it
    passes little, beside frequencies where it passes much.
    """

    def __init__(self, gram: Periodogram, fit: Fit) -> None:
        squares = gram.grid.squares.astype(np.float32)
        noise = fit.noise_at(squares)
        self._power = np.divide(gram.power, noise, dtype=np.float32)
        self._scene = fit.spectrum.at(squares) / noise
        self._starts, self._gains = gram.grid.starts, np.zeros(len(gram.grid.starts) - 1)
        self._passed = gram.passed.astype(np.float32)
        self._cost = self._evaluate(self._passed, 8)

    def gain(self, passed: Array) -> float:
        """How much likelier, per frequency, the picture is under another |A|²."""
        return (self._cost - self._evaluate(passed, 4)) / (len(passed) + 2000)

    def psf_error(self) -> float:
        """κ. Weak evidence is discounted."""
        gained = np.full(len(_ERRORS), -1.0)
        for index, error in enumerate(_ERRORS.tolist()):
            gained[index] = self.gain(self._passed + error)
            if gained[index] < gained.max() - _EVIDENCE:
                break
        best = int(gained.argmax())
        if gained[best] <= 0:
            return 0.0
        error = _ERRORS[best]
        if 0 < best < len(_ERRORS) - 1:
            before, peak, after = gained[best - 1 : best + 2]
            offset = (after - before) / (4 * peak - 2 * (before + after))
            error *= (_ERRORS[1] / _ERRORS[0]) ** offset
        return float(error / (1 + (_EVIDENCE / gained[best]) ** 4))

    def _evaluate(self, passed: Array, steps: int) -> float:
        signal = np.multiply(passed, self._scene, dtype=np.float32)
        return patch_cost(self._power, signal, self._starts, self._gains, steps)


def white_equivalents(bins: Bins, fit: Fit, error: float) -> tuple[float, float]:
    """The deviations of white noise that would harm a Wiener filter as N does, and as κ does."""
    scene, noise = fit.spectrum.at(bins.squares), fit.noise_at(bins.squares)
    amplified = bins.counts * bins.passed * (scene / ((bins.passed + error) * scene + noise)) ** 2
    means = (np.average(values, weights=amplified) for values in (noise, error * scene))
    white, misfit = map(math.sqrt, means)
    return white, misfit
