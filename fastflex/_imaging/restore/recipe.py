"""The constants that turn a picture's statistics into weights and couplings.

They are fitted by `bench/restoration_fit.py`. All are pure numbers, so units do not matter.
"""

import math
from dataclasses import dataclass

import numpy as np

from fastflex._checks import Array
from fastflex._imaging.restore.frame import band_means
from fastflex._imaging.restore.spectrum import Spectrum, log_frequency, power, transfer_function

# Spectra are averaged over this many frequencies on each axis, by the number of axes.
_GRID = {1: 512, 2: 96, 3: 32}
# Few photographs have a spectrum that falls faster than this power of the frequency.
_USUAL_FALL = 5


@dataclass(frozen=True)
class Recipe:
    """Each tuple c gives the power law exp(c₀)·f₁^c₁·f₂^c₂…, in the features named beside it.

    r is the error of the Wiener estimate, q the noise over r, p the sparsity, and t how much more
    steeply than a photograph's the spectrum falls. S and E are the root mean squares of the scene
    and of that error in a band, for a filter of unit norm.
    """

    rounds: int
    first: tuple[float, ...]  # The first coupling over r: q, p, t.
    last: tuple[float, ...]  # The last coupling over r: q, p, t.
    eps: tuple[float, ...]  # eps over r: q, p, t, S/r, e on the coarse level.
    weight: tuple[float, ...]  # The weight: q, p, t, E/S, E/r, e on the coarse level.
    tilt: float  # The coupling's square follows the scene's spectrum to this power.
    inertia: float
    misfit: float  # How much of the PSF's misfit is allowed for.


GAUSSIAN = Recipe(
    rounds=10,
    first=(2.9, 0.1, 0.11, -1.0),
    last=(-0.8, 0.37, -0.04, -0.5),
    eps=(-0.8, 0.75, -0.3, 0.0, 0.66, -0.2),
    weight=(-0.02, 0.1, 0.07, -0.1, -0.6, -0.48, -0.47),
    tilt=0.08,
    inertia=0.44,
    misfit=0.7,
)

COUNTS = Recipe(
    rounds=30,
    first=(2.4, 0.1, 0.11, -0.5),
    last=(-0.2, 0.37, -0.04, -0.3),
    eps=(-0.8, 0.75, -0.3, 0.0, 0.66, 0.0),
    weight=(-0.7, 0.1, 0.07, -0.1, -0.6, -0.48, -0.47),
    tilt=0.1,
    inertia=0.7,
    misfit=0.0,
)


@dataclass(frozen=True)
class Statistics:
    """What is measured in a picture, in working units."""

    spectrum: Spectrum
    noise: float
    misfit: float
    sparsity: float


@dataclass(frozen=True)
class Regularisation:
    """The data term's σ, the Wiener error r, each level's penalties and each round's coupling."""

    deviation: float
    error: float
    weights: tuple[tuple[float, ...], ...]
    eps: tuple[tuple[float, ...], ...]
    couplings: tuple[float, ...]


def regularise(found: Statistics, psf: Array, strength: float, recipe: Recipe) -> Regularisation:
    """The regularisation of a picture that has these statistics."""
    noise = math.hypot(found.noise, recipe.misfit * found.misfit) * math.sqrt(strength)
    grid = (_GRID[psf.ndim],) * psf.ndim
    logs = log_frequency(grid).astype(np.float64)
    scene = found.spectrum.at(logs)
    errors = scene * noise**2 / (power(transfer_function(psf, grid)) * scene + noise**2)
    error = math.sqrt(errors.mean())
    falls = np.log(found.spectrum.at(logs - 0.1) / scene) / 0.1
    steepness = math.hypot(1, (np.average(falls, weights=errors * np.exp(logs)) / _USUAL_FALL) ** 2)
    shared = noise / error, found.sparsity, steepness
    weights, eps = [], []
    means = (band_means(values, grid) for values in (np.ones_like(scene), scene, errors))
    for level, (norm, in_scene, in_errors) in enumerate(zip(*means, strict=True)):
        s, e = np.sqrt(in_scene / norm) / error, np.sqrt(in_errors / norm) / error
        weights.append(norm * _law(recipe.weight, *shared, e / s, e, math.e**level))
        eps.append(np.sqrt(norm) * error * _law(recipe.eps, *shared, s, math.e**level))
    ends = _law(recipe.first, *shared), _law(recipe.last, *shared)
    return Regularisation(
        deviation=noise,
        error=error,
        weights=tuple(tuple(level.tolist()) for level in weights),
        eps=tuple(tuple(level.tolist()) for level in eps),
        couplings=tuple((error * np.geomspace(*ends, recipe.rounds)).tolist()),
    )


def _law(constants: tuple[float, ...], *features: float | Array) -> Array:
    terms = (c * np.log(feature) for c, feature in zip(constants[1:], features, strict=True))
    return np.exp(constants[0] + sum(terms))
