"""The constants that turn a picture's statistics into weights and couplings.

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

    r is the error of the Wiener estimate, q the noise over r, and p the sparsity. S and E are the
    root mean squares of the scene and of that error in a band, for a filter of unit norm.
    """

    rounds: int
    first: tuple[float, ...]  # The first coupling over r: q, p.
    last: tuple[float, ...]  # The last coupling over r: q, p.
    eps: tuple[float, ...]  # eps over r: q, p, S/r, e on the coarse level.
    weight: tuple[float, ...]  # The weight: q, p, E/S, E/r, e on the coarse level.
    tilt: float  # The coupling is tighter at high frequencies, by this power of ω².
    inertia: float
    misfit: float  # How much of the PSF's misfit is allowed for.


GAUSSIAN = Recipe(
    rounds=10,
    first=(2.7, -0.1, 0.1),
    last=(-0.69, 0.55, 0.01),
    eps=(-0.7, 0.6, -0.1, 0.53, 0.01),
    weight=(0.01, 0.02, 0.01, -0.52, -0.27, -0.42),
    tilt=0.3,
    inertia=0.46,
    misfit=0.7,
)

COUNTS = Recipe(
    rounds=30,
    first=(2.4, -0.1, 0.1),
    last=(-0.1, 0.55, 0.01),
    eps=(-0.7, 0.6, -0.1, 0.53, 0.01),
    weight=(-0.7, 0.02, 0.01, -0.52, -0.27, -0.42),
    tilt=0.15,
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
    """The data term's σ, each band's penalty level by level, and each round's coupling."""

    deviation: float
    weights: tuple[tuple[float, ...], ...]
    eps: tuple[tuple[float, ...], ...]
    couplings: tuple[float, ...]


def regularise(found: Statistics, psf: Array, strength: float, recipe: Recipe) -> Regularisation:
    """The regularisation of a picture that has these statistics."""
    noise = math.hypot(found.noise, recipe.misfit * found.misfit) * math.sqrt(strength)
    grid = (_GRID[psf.ndim],) * psf.ndim
    scene = found.spectrum.on(grid).astype(np.float64)
    errors = scene * noise**2 / (power(transfer_function(psf, grid)) * scene + noise**2)
    error = math.sqrt(errors.mean())
    shared = noise / error, found.sparsity
    weights, eps = [], []
    means = (band_means(values, grid) for values in (np.ones_like(scene), scene, errors))
    for level, (norm, in_scene, in_errors) in enumerate(zip(*means, strict=True)):
        s, e = np.sqrt(in_scene / norm) / error, np.sqrt(in_errors / norm) / error
        weights.append(norm * _law(recipe.weight, *shared, e / s, e, math.e**level))
        eps.append(np.sqrt(norm) * error * _law(recipe.eps, *shared, s, math.e**level))
    ends = _law(recipe.first, *shared), _law(recipe.last, *shared)
    return Regularisation(
        deviation=noise,
        weights=tuple(tuple(level.tolist()) for level in weights),
        eps=tuple(tuple(level.tolist()) for level in eps),
        couplings=tuple((error * np.geomspace(*ends, recipe.rounds)).tolist()),
    )


def _law(constants: tuple[float, ...], *features: float | Array) -> Array:
    terms = (c * np.log(feature) for c, feature in zip(constants[1:], features, strict=True))
    return np.exp(constants[0] + sum(terms))
