"""Fit the constants in `fastflex/_imaging/restore/recipe.py`, and print them.

    python bench/restoration_fit.py gaussian --steps 3

It starts from the present constants, and raises the mean gain in dB over the fitting cases of
`restoration_cases.py` by Gauss-Newton steps. A step takes a minute or two.
"""

import argparse
import dataclasses

import numpy as np
from restoration_cases import (
    count_fitting_cases,
    faint_fitting_cases,
    gaussian_fitting_cases,
    star_cases,
)

from fastflex._restore import check_settings, estimate, restore
from fastflex._restore import recipe as recipes
from fastflex._restore.recipe import regularise

MODELS = {
    "gaussian": (recipes.GAUSSIAN, gaussian_fitting_cases),
    "sparse": (recipes.SPARSE, gaussian_fitting_cases),
    "stars": (recipes.STARS, gaussian_fitting_cases),
    "points": (recipes.POINTS, gaussian_fitting_cases),
    "counts": (recipes.COUNTS, count_fitting_cases),
    "faint": (recipes.FAINT, faint_fitting_cases),
    "counted-stars": (recipes.COUNTED_STARS, lambda: star_cases(seed=100)),
    "counted-points": (recipes.COUNTED_POINTS, lambda: star_cases(seed=100)),
}
# Thresholds make the result rough on a fine scale, so differences are taken over a wide one.
DELTA = 0.05
DAMPING = 1e-3


def constants(recipe):
    return np.hstack(dataclasses.astuple(recipe)[1:])


def with_constants(recipe, values):
    values, changes = iter(np.round(values, 3).tolist()), {}
    for name, old in list(vars(recipe).items())[1:]:
        changes[name] = tuple(next(values) for _ in old) if isinstance(old, tuple) else next(values)
    return dataclasses.replace(recipe, **changes)


class Trial:
    """A case whose statistics are measured once, and then restored under many recipes."""

    def __init__(self, case):
        self.case = case
        self.settings = check_settings(case.observed.shape, float, case.psf, **case.options)
        (self.found,) = estimate([case.observed], self.settings)

    def restored(self, recipe):
        regularisation = regularise(self.found.statistics, self.settings.psfs[0], 1.0, recipe)
        found = dataclasses.replace(self.found, regularisation=regularisation)
        return restore(self.case.observed, self.settings, [found])

    def normal_equations(self, recipe):
        """The Gauss-Newton matrix and the gradient of half the log of the squared error."""
        base, values = self.restored(recipe).ravel(), constants(recipe)
        error = base - self.case.truth.ravel()
        slopes = np.zeros((len(values), base.size))
        for index in np.flatnonzero(values):  # A zero turns its feature off.
            delta = DELTA * np.random.default_rng([index, base.size]).choice([-1, 1])
            moved = with_constants(recipe, values + delta * np.eye(len(values))[index])
            slopes[index] = (self.restored(moved).ravel() - base) / delta
        return slopes @ slopes.T / (error @ error), slopes @ error / (error @ error)


def mean_gain(trials, recipe):
    return np.mean([trial.case.gain(trial.restored(recipe)) for trial in trials])


def improved(trials, recipe, equations):
    """The best recipe along the Gauss-Newton direction, and its mean gain."""
    matrix, gradient = (np.mean(part, axis=0) for part in zip(*equations, strict=True))
    direction = -np.linalg.solve(matrix + DAMPING * np.eye(len(matrix)), gradient)
    candidates = [with_constants(recipe, constants(recipe) + t * direction) for t in (0, 1, 2.5, 6)]
    gains = [mean_gain(trials, candidate) for candidate in candidates]
    return candidates[np.nanargmax(gains)], np.nanmax(gains)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model", choices=MODELS)
    parser.add_argument("--steps", type=int, default=3)
    arguments = parser.parse_args()
    recipe, cases = MODELS[arguments.model]
    trials = [t for t in map(Trial, cases()) if t.found.regularisation.recipe is recipe]
    for _ in range(arguments.steps):
        equations = [trial.normal_equations(recipe) for trial in trials]
        recipe, gain = improved(trials, recipe, equations)
        print(f"{gain:.3f} dB: {recipe}", flush=True)


if __name__ == "__main__":
    main()
