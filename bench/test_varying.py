"""`deblur` under a PSF that varies: its lead over Richardson-Lucy, its time, and stars' light."""

import itertools
from functools import partial

import lucy
import numpy as np
import pytest
import pywt.data
from races import figure, race
from restoration_cases import Case, grey
from varying_cases import light_near, stars

import fastflex as ff
from fastflex._restore.psf.grids import stacked


def softer_corners(shrink):
    """The cameraman under Gaussians whose σ grows from 1 to 2.5, with the square of the radius."""
    places = itertools.product(np.linspace(-1, 1, 5), repeat=2)
    psfs = stacked([ff.psf.gaussian(1 + 0.75 * (y * y + x * x)) for y, x in places])
    psfs, truth = psfs.reshape(5, 5, *psfs.shape[1:]), grey(pywt.data.camera(), shrink) / 255
    blurred = ff.Blur(truth.shape, ff.psf.Grid(psfs), "reflect") @ truth.ravel()
    return Case(
        "camera", truth, np.random.default_rng(0).normal(blurred, 0.005).reshape(truth.shape), psfs
    )


@pytest.mark.parametrize("shrink", [1, 2])
def test_a_grid_of_gaussians(benchmark, shrink):
    case = softer_corners(shrink)
    contestants = {
        "grid": partial(ff.deblur, case.observed, ff.psf.Grid(case.psf), threads=2),
        "one PSF": partial(ff.deblur, case.observed, case.psf[2, 2], threads=2),
    }
    ours, _ = (case.gain(job()) for job in contestants.values())
    grid, one = race(benchmark, contestants, 5).values()
    name = f"a 5×5 `Grid` on {len(case.truth)}² pixels"
    figure(benchmark, f"`deblur` with {name}, over that with one PSF", grid / one, most=5)
    lead = ours - lucy.best_gain(case)
    figure(benchmark, f"Its lead over Richardson–Lucy at its best, in dB: {name}", lead, least=1)


@pytest.mark.parametrize("seed", [10, 11, 12])
def test_stars_that_widen(benchmark, seed):
    counts, places, fluxes = stars(seed)
    grid = ff.psf.from_points(counts, grid=(5, 5))
    scene = benchmark.pedantic(ff.deblur, (counts, grid))
    for where, share in zip(("centre", "corners"), light_near(scene, places, fluxes), strict=True):
        name = f"Error in stars' light within 2 pixels, in %: field {seed}, {where}"
        figure(benchmark, name, 100 * abs(share - 1), most=5)
