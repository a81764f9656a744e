"""The constants that turn a picture's noise and spectrum into weights and couplings.

They are fitted by `bench/restoration_fit.py`. All are pure numbers, so units do not matter.
"""

import math
from dataclasses import dataclass

import numpy as np

from fastflex._checks import Array
from fastflex._imaging.restore.frame import band_means
from fastflex._imaging.restore.spectrum import Spectrum, power, transfer_function

# Spectra are averaged over this many frequencies on each axis, by the number of axes.
_GRID = {1: 512, 2: 96, 3: 32}


@dataclass(frozen=True)
class Recipe:
    """Each tuple c gives the power law exp(c₀)·f₁^c₁·f₂^c₂…, in the features named beside it.

    r is the error of the Wiener estimate, and q the noise over r. S and E are the root mean
    squares of the scene and of that error in a band, for a filter of unit norm.
    """

    rounds: int
    first: tuple[float, float]  # the first coupling over r: q
    last: tuple[float, float]  # the last coupling over r: q
    eps: tuple[float, float, float]  # eps over r: q, S/r
    weight: tuple[float, float, float, float, float]  # q, E/S, E/r, e on the coarse level
    tilt: float  # The coupling is tighter at high frequencies, by this power of ω².
    inertia: float
    memory: float  # The share of the constraint's multiplier that the next round keeps.


GAUSSIAN = Recipe(
    rounds=10,
    first=(2.7, -0.1),
    last=(-0.69, 0.55),
    eps=(-0.7, 0.6, 0.53),
    weight=(0.0, 0.02, -0.52, -0.27, -0.42),
    tilt=0.3,
    inertia=0.46,
    memory=0.0,
)

COUNTS = Recipe(
    rounds=40,
    first=(2.0, -0.1),
    last=(0.0, 0.55),
    eps=(-0.7, 0.6, 0.53),
    weight=(-1.0, 0.02, -0.52, -0.27, -0.42),
    tilt=0.3,
    inertia=0.0,
    memory=0.9,
)


@dataclass(frozen=True)
class Regularisation:
    """The log-sum penalty of each band, level by level, and the coupling of each round."""

    weights: tuple[tuple[float, ...], ...]
    eps: tuple[tuple[float, ...], ...]
    couplings: tuple[float, ...]


def regularise(spectrum: Spectrum, noise: float, psf: Array, recipe: Recipe) -> Regularisation:
    """The regularisation for a scene of this spectrum, seen through `psf` with this noise."""
    grid = (_GRID[psf.ndim],) * psf.ndim
    scene = spectrum.on(grid).astype(np.float64)
    errors = scene * noise**2 / (power(transfer_function(psf, grid)) * scene + noise**2)
    error = math.sqrt(errors.mean())
    q = noise / error
    weights, eps = [], []
    means = (band_means(values, grid) for values in (np.ones_like(scene), scene, errors))
    for level, (norm, in_scene, in_errors) in enumerate(zip(*means, strict=True)):
        s, e = np.sqrt(in_scene / norm) / error, np.sqrt(in_errors / norm) / error
        weights.append(tuple((norm * _law(recipe.weight, q, e / s, e, math.e**level)).tolist()))
        eps.append(tuple((np.sqrt(norm) * error * _law(recipe.eps, q, s)).tolist()))
    couplings = error * np.geomspace(_law(recipe.first, q), _law(recipe.last, q), recipe.rounds)
    return Regularisation(tuple(weights), tuple(eps), tuple(couplings.tolist()))


def _law(constants: tuple[float, ...], *features: float | Array) -> Array:
    terms = (c * np.log(feature) for c, feature in zip(constants[1:], features, strict=True))
    return np.exp(constants[0] + sum(terms))
