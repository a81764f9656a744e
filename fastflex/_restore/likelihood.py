"""The scene's spectrum S, the noise σ and the PSF's error κ, from a periodogram.

Each ordinate is taken to be exponential, with mean (passed + κ)·S + σ². That is Whittle's
likelihood, with a PSF whose error has the same power κ at every frequency.
"""

import math

import numpy as np

from fastflex._restore.periodogram import Periodogram
from fastflex._restore.spectrum import Spectrum
from fastflex._support.checks import Array

# A weak prior on (level, slope, curvature, log σ²), for what the blur hides: its precisions.
_PRECISION = np.array([0.01, 2.0, 30.0, 1.0])
_USUAL_SLOPE = -2.5
# No scene follows the model exactly, so no bin of frequencies counts for more ordinates than this.
_BIN_TRUST = 300
# Frequencies in a patch over which the scene's spectrum is taken to be smooth.
_PATCH = 144
_ERRORS = np.geomspace(1e-4, 3e-2, 7)
# The gain in log-likelihood per frequency at which an error of the PSF is half believed.
_EVIDENCE = 0.002


def fit_spectrum(gram: Periodogram, noise: float, error: float) -> tuple[Spectrum, float]:
    """S and σ by Fisher scoring, given a first guess of σ and the PSF's error κ."""
    keys = np.floor(6 * gram.logs) * 1000 + np.floor(2 * np.log(gram.passed))
    _, bins, counts = np.unique(keys, return_inverse=True, return_counts=True)
    logs, passed, power = (
        np.bincount(bins, values) / counts
        for values in (gram.logs, gram.passed + error, gram.power)
    )
    trust = 1 / (2 / (counts * gram.repeats) + 1 / _BIN_TRUST)
    lowest = logs <= logs.min() + 1
    level = (power * np.exp(-_USUAL_SLOPE * logs))[lowest].sum() / passed[lowest].sum()
    prior = np.array([math.log(level + 1e-3 * noise**2), _USUAL_SLOPE, 0, 2 * math.log(noise)])
    powers = np.stack([np.ones_like(logs), logs, logs**2])

    def evaluate(theta: Array) -> tuple[float, Array, Array]:
        signal, floor = passed * np.exp((theta[:3, None] * powers).sum(axis=0)), np.exp(theta[3])
        mean = signal + floor
        slopes = np.vstack([signal * powers, np.full_like(mean, floor)]) / mean
        pull = _PRECISION * (theta - prior)
        cost = (trust * (np.log(mean) + power / mean)).sum() + (pull * (theta - prior)).sum() / 2
        score = (slopes * trust * (power / mean - 1)).sum(axis=1) - pull
        return cost, score, np.einsum("ib,jb->ij", slopes * trust, slopes) + np.diag(_PRECISION)

    theta = prior
    cost, score, information = evaluate(theta)
    for _ in range(60):
        step = np.linalg.solve(information, score)
        step /= max(1, np.abs(step).max() / 2)
        while np.abs(step).max() > 1e-6 and not (trial := evaluate(theta + step))[0] < cost:
            step /= 2
        if np.abs(step).max() <= 1e-6:
            break
        theta, (cost, score, information) = theta + step, trial
    return Spectrum(*theta[:3].tolist()), math.exp(theta[3] / 2)


def psf_error(gram: Periodogram, spectrum: Spectrum, noise: float) -> float:
    """κ, from power where the PSF passes little beside frequencies where it passes much.

    Every patch of frequencies has its own level of S, so lines and textures in the scene do not
    pass for an error. Weak evidence is discounted.
    """
    side = round(_PATCH ** (1 / len(gram.indices)))
    keys = sum(index // side << 16 * axis for axis, index in enumerate(gram.indices))
    _, patches = np.unique(keys, return_inverse=True)
    scene, gains, costs = spectrum.at(gram.logs), np.zeros(patches.max() + 1), []
    for error in (0.0, *_ERRORS):
        expected = scene * (gram.passed + error)
        for _ in range(3 if error else 8):
            signal = np.exp(gains)[patches] * expected
            mean = signal + noise**2
            share = signal / mean
            score = np.bincount(patches, share * (gram.power / mean - 1)) - gains
            gains += np.clip(score / (np.bincount(patches, share**2) + 1), -1, 1)
        mean = np.exp(gains)[patches] * expected + noise**2
        costs.append((np.log(mean) + gram.power / mean).sum() + (gains**2).sum() / 2)

    gained = (costs[0] - np.array(costs[1:])) / (len(scene) + 2000)
    best = int(gained.argmax())
    if gained[best] <= 0:
        return 0.0
    error = _ERRORS[best]
    if 0 < best < len(_ERRORS) - 1:
        before, peak, after = gained[best - 1 : best + 2]
        error *= (_ERRORS[1] / _ERRORS[0]) ** ((after - before) / (4 * peak - 2 * (before + after)))
    return float(error / (1 + (_EVIDENCE / gained[best]) ** 4))


def misfit(gram: Periodogram, spectrum: Spectrum, noise: float, error: float) -> float:
    """The deviation of white noise that would harm a Wiener filter as much as the PSF's error."""
    scene = spectrum.at(gram.logs)
    amplified = gram.passed * (scene / ((gram.passed + error) * scene + noise**2)) ** 2
    return math.sqrt(error * np.average(scene, weights=amplified))
