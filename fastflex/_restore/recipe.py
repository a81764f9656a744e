"""The constants that turn a picture's statistics into weights and couplings.

They were chosen on the fitting cases of `bench/restoration_cases.py`, and can be refined by
`bench/restoration_fit.py`. All are pure numbers, so units do not matter.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastflex._restore.background import Background
from fastflex._restore.frame import band_means
from fastflex._restore.spectrum import Spectrum, log_frequency, power, transfer_function
from fastflex._support.checks import Array

# Spectra are averaged over this many frequencies on each axis, by the number of axes.
_GRID = {1: 512, 2: 96, 3: 32}
# Few photographs have a spectrum that falls faster than this power of the frequency.
_USUAL_FALL = 5
# Objects on a background are taken for stars from this sparsity on.
_STARS = 2.5
# They are taken for bare points from a lesser one, if the spectrum is flat: it falls by less than
# this power where the detail is lost, and by less than this factor before. A nebula's does not.
_POINTS = 1.5
_FLAT_FALL = 1.0
_FLAT_FACTOR = 4.0
# A volume is faint if its noise is this many times the Wiener estimate's error, or more.
_FAINT = 1.0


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
    weight: tuple[float, ...]  # The weight: q, p, t, E/S, E/r, e on the coarse level, e in 3-D.
    wiener: tuple[float, ...]  # The odds of the Wiener estimate in the result: q, p, t, e in 3-D.
    tilt: float  # The coupling's square follows the scene's spectrum to this power.
    inertia: float
    misfit: float  # How much of the PSF's misfit is allowed for.
    colour: float  # The data's weights follow the spectrum of noise and misfit to this power.
    peak: float  # The power of the peak noise in σ, where it is the greater.
    memory: float = 0.0  # How much of the multiplier of the scene's limits a round hands on.
    pixels: float = 0.0  # The weight of a log-sum penalty on each pixel's height over the sky.


def _shifted(recipe: Recipe, **shifts: float) -> Recipe:
    """The recipe with these amounts added to c₀ of the named laws."""
    laws = {name: getattr(recipe, name) for name in shifts}
    changes: dict[str, Any] = {name: (c[0] + shifts[name], *c[1:]) for name, c in laws.items()}
    return replace(recipe, **changes)


GAUSSIAN = Recipe(
    rounds=10,
    first=(2.9, 0.1, 0.11, -1.0),
    last=(-0.8, 0.37, -0.04, -0.5),
    eps=(-0.8, 0.75, -0.3, 0.0, 0.66, -0.2),
    weight=(-0.02, 0.1, 0.07, -0.1, -0.6, -0.48, -0.47, 0.0),
    wiener=(-1.0, 1.7, -7.1, 6.9, -3.0),
    tilt=0.08,
    inertia=0.44,
    misfit=0.9,
    colour=0.4,
    peak=0.7,
)

# For objects on a flat background, whose limit needs more rounds to act.
SPARSE = replace(
    GAUSSIAN,
    rounds=20,
    first=(2.4, 0.1, 0.11, -1.0),
    last=(-1.3, 0.37, -0.04, -0.5),
    eps=(-0.6, 0.75, -0.3, 0.0, 0.66, -0.2),
    weight=(-0.3, 0.1, 0.07, -0.1, -0.6, -0.48, -0.47, 0.0),
    wiener=(-4.0, 1.7, -7.1, 6.9, -3.0),
    tilt=0.15,
    inertia=0.6,
    peak=0.8,
)

COUNTS = replace(
    GAUSSIAN,
    rounds=30,
    first=(2.9, 0.1, 0.11, -0.5),
    last=(-0.4, 0.37, -0.04, -0.3),
    eps=(-0.3, 0.75, -0.3, 0.0, 0.66, 0.0),
    weight=(-0.75, 0.1, 0.07, -0.1, -0.6, -0.48, -0.47, -0.65),
    wiener=(-1.0, 1.7, -7.1, 6.9, -20.0),
    tilt=0.2,
    inertia=0.7,
    peak=0.5,
)

# A wide-field PSF leaves dim objects near the noise. They need a sharper penalty to stand out.
FAINT = replace(_shifted(COUNTS, last=-1, eps=-2.5, weight=-1.45), tilt=0.05, inertia=0.8)

# It is the sky's limit that resolves stars, and a projection alone would take hundreds of rounds.
STARS, COUNTED_STARS = (
    replace(
        _shifted(recipe, first=2, last=-1.2, eps=-0.3),
        rounds=60,
        tilt=0.15,
        inertia=0.35,
        peak=1.0,
        memory=0.9,
    )
    for recipe in (SPARSE, COUNTS)
)

# Wavelets alone would sooner have a small plateau than a point.
POINTS, COUNTED_POINTS = (
    replace(
        _shifted(recipe, first=1.5, last=-0.8, eps=0.5, weight=-0.8),
        rounds=60,
        tilt=0.0,
        inertia=0.75,
        peak=0.5,
        memory=0.9,
        pixels=0.5,
    )
    for recipe in (SPARSE, COUNTS)
)


@dataclass(frozen=True)
class Statistics:
    """What is measured in a picture, in working units."""

    spectrum: Spectrum
    noise: float
    #: κ, the power of the PSF's own error, and the white noise that would do as much harm.
    psf_error: float
    misfit: float
    #: The noise where the contrast is, or 0 if that is not known.
    peak_noise: float
    sparsity: float
    background: Background | None


@dataclass(frozen=True)
class Regularisation:
    """The data term's σ, the Wiener error r, each level's penalties and each round's coupling."""

    deviation: float
    error: float
    weights: tuple[tuple[float, ...], ...]
    eps: tuple[tuple[float, ...], ...]
    couplings: tuple[float, ...]
    #: The Wiener estimate's share of the result. No estimate beats it on a Gaussian scene.
    wiener: float
    recipe: Recipe

    def stiffness(self, found: Statistics, shape: tuple[int, ...]) -> Array:
        """How the tie of the scene to its coefficients, against the data, varies with frequency."""
        scene = found.spectrum.on(shape)
        stiffness = (self.error**2 / scene) ** self.recipe.tilt
        if found.psf_error:
            errors = (found.noise**2 + found.psf_error * scene) / (found.noise**2 + found.misfit**2)
            stiffness *= errors**self.recipe.colour
        return stiffness


def choose_recipe(found: Statistics, psf: Array, counts: bool) -> Recipe:
    """The recipe for the kind of picture that has these statistics."""
    if found.background and psf.ndim < 3 and found.sparsity > _POINTS:
        low, middle = found.spectrum.at(np.log([0.05, 1.0]))
        _, _, fall = _wiener_errors(found.spectrum, psf, max(found.noise, found.peak_noise))
        if fall < _FLAT_FALL and low < _FLAT_FACTOR * middle:
            return COUNTED_POINTS if counts else POINTS
        if found.sparsity > _STARS:
            return COUNTED_STARS if counts else STARS
    if counts and psf.ndim == 3:
        _, errors, _ = _wiener_errors(found.spectrum, psf, found.noise)
        return FAINT if found.noise >= _FAINT * math.sqrt(errors.mean()) else COUNTS
    if counts:
        return COUNTS
    return SPARSE if found.background else GAUSSIAN


def regularise(found: Statistics, psf: Array, strength: float, recipe: Recipe) -> Regularisation:
    """The regularisation of a picture that has these statistics."""
    noise = math.hypot(found.noise, recipe.misfit * found.misfit)
    noise *= max(found.peak_noise / noise, 1) ** recipe.peak * math.sqrt(strength)
    grid = (_GRID[psf.ndim],) * psf.ndim
    scene, errors, fall = _wiener_errors(found.spectrum, psf, noise)
    error = math.sqrt(errors.mean())
    steepness = math.hypot(1, (fall / _USUAL_FALL) ** 2)
    shared = noise / error, found.sparsity, steepness
    volume = math.e ** (psf.ndim == 3)
    weights, eps = [], []
    means = (band_means(values, grid) for values in (np.ones_like(scene), scene, errors))
    for level, (norm, in_scene, in_errors) in enumerate(zip(*means, strict=True)):
        s, e = np.sqrt(in_scene / norm) / error, np.sqrt(in_errors / norm) / error
        weights.append(norm * _law(recipe.weight, *shared, e / s, e, math.e**level, volume))
        eps.append(np.sqrt(norm) * error * _law(recipe.eps, *shared, s, math.e**level))
    ends = _law(recipe.first, *shared), _law(recipe.last, *shared)
    return Regularisation(
        deviation=noise,
        error=error,
        weights=tuple(tuple(level.tolist()) for level in weights),
        eps=tuple(tuple(level.tolist()) for level in eps),
        couplings=tuple((error * np.geomspace(*ends, recipe.rounds)).tolist()),
        wiener=float(1 - 1 / (1 + _law(recipe.wiener, *shared, volume))),
        recipe=recipe,
    )


def _wiener_errors(spectrum: Spectrum, psf: Array, noise: float) -> tuple[Array, Array, float]:
    """The scene's spectrum, the Wiener error's, and the scene's fall where the error lies."""
    grid = (_GRID[psf.ndim],) * psf.ndim
    logs = log_frequency(grid).astype(np.float64)
    scene = spectrum.at(logs)
    errors = scene * noise**2 / (power(transfer_function(psf, grid)) * scene + noise**2)
    falls = np.log(spectrum.at(logs - 0.1) / scene) / 0.1
    return scene, errors, float(np.average(falls, weights=errors * np.exp(logs)))


def _law(constants: tuple[float, ...], *features: float | Array) -> Array:
    terms = (c * np.log(feature) for c, feature in zip(constants[1:], features, strict=True))
    return np.exp(constants[0] + sum(terms))
