"""The last check of a result against its own model, for the faults that nothing else catches."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fastflex._restore.calibration.estimate import ADVICE, Estimate
from fastflex._restore.calibration.tiles import tile_places
from fastflex._restore.minimising import Solution
from fastflex._restore.psf.grids import shrunk
from fastflex._support.checks import Array

# A residual is no noise if it has so many of its deviations, and this share of the change.
_DEVIATIONS, _OF_CHANGE = 8.0, 0.25
# A result stands with a warning from these. Under noise that is not white, they may be the noise.
_POOR_DEVIATIONS, _POOR_SHARE = 3.0, 0.03
_POOR = (
    "the result leaves a residual of several times the noise, so the PSF does not quite describe "
    "the picture, perhaps in its haze or wings"
)
# Points and edges leave the range of the blurred picture on one side, and rings on both. Rings may
# be this share of the change, or the second if the picture has power that the PSF does not explain.
# A restoration also gathers the slopes. If it has not, they may be only the third share.
_RINGING, _UNEXPLAINED, _SCATTERING = 0.37, 0.22, 0.14
# A grating leaves it on both sides too, in this share of all pixels, with a change of less than
# this share of the variance.
_GRATING = 0.2
# Fewer pixels show none of this.
_FEWEST = 2500
# A stated variance is blamed if the measured one is this many times as large.
_UNDERSTATED = 1.5
# The shares of the PSF's width that are then tried.
_SCALES = 0.8, 0.6
# A PSF is not too wide if a narrower one raises the objective by this factor.
_WORSE = 1.3
_MISFIT = "its blur did not give the picture back"
_NOISY, _RANG = "it had gained more noise than detail", "it rang"

Solve = Callable[[Estimate], Solution]


def checked(solve: Solve, estimate: Estimate) -> tuple[Solution | None, Estimate]:
    """The first solution with no fault, each more cautious than the last, or None for the input.

    The estimate is the one that it was made with, and its warnings name the likely cause.
    """
    if not (found := fault(solution := solve(estimate))):
        return solution, estimate
    if found is _POOR:
        return solution, replace(estimate, warnings=(*estimate.warnings, found))
    value = solution.value
    del solution
    if found is _MISFIT and estimate.colour:  # Lines of text may have passed for stripes.
        return checked(solve, replace(estimate, colour=None))
    opening, ratio = f"the result was made again, as {found}", estimate.measured / estimate.variance
    if ratio > _UNDERSTATED:
        camera = replace(estimate.camera, law=estimate.camera.law * ratio)
        note = f"{opening}: the noise seems {ratio**0.5:.2g} times as strong as was stated"
        louder = replace(estimate, camera=camera, variance=estimate.measured)
        return checked(solve, replace(louder, warnings=(*estimate.warnings, note)))
    cause = f"{opening}: the PSF seems too wide or wrong, and was"
    for scale in _SCALES:
        note = f"{cause} shrunk to {scale:.0%} of its width{ADVICE}"
        cautious = estimate.with_psfs(partial(shrunk, scale=scale), note)
        if (solution := solve(cautious)).value > _WORSE * value and found in (_RANG, _NOISY):
            del solution
            return solve(estimate), estimate  # The PSF was not the cause, but the scene.
        if fault(solution) in (None, _POOR):
            return solution, cautious
        del solution
    note = f"the picture is returned as it was, as {found}: the PSF seems too wide or wrong{ADVICE}"
    return None, estimate.with_psfs(lambda psf: np.ones((1,) * psf.ndim), note)


def fault(solution: Solution) -> str | None:
    """What is wrong with a solution, if anything."""
    objective, sums = solution.objective, np.full(10, 1e-30)
    frame, variance = objective.domain.frame, objective.tuning.variance
    places = list(tile_places(frame, objective.estimate.psfs[0], 2))
    tiles = [
        (data.target[at] - residual[at], residual[at], own[at], data.pixels.kinds[at] == 0)
        for data, own, residual in zip(
            objective.data, solution.scene, solution.residuals, strict=True
        )
        for at in places
    ]
    if not all(np.isfinite(own).all() for _, _, own, _ in tiles):
        return "it is not finite"
    if math.prod(frame) < _FEWEST:
        return None
    low, high = min(tile[0].min() for tile in tiles), max(tile[0].max() for tile in tiles)
    for blurred, residual, own, known in tiles:
        own = own if known.all() else np.where(known, own, blurred)
        squares = (
            np.square(each).sum(dtype=float)
            for each in (
                residual,
                own - blurred - residual,
                np.minimum(own - low, 0),
                np.maximum(own - high, 0),
            )
        )
        counts = map(np.count_nonzero, (known, (own < low) | (own > high)))
        sums += [*counts, *squares, *_slopes(own), *_slopes(blurred)]
    count, outside, misfit, change, under, over, *slopes = sums
    overshoot = 2 * min(under, over)
    scattered = math.log(slopes[0] / slopes[2]) - math.log(slopes[1] / slopes[3]) / 2
    if misfit > max(_DEVIATIONS**2 * variance * count, _OF_CHANGE**2 * change):
        return _MISFIT
    if variance < objective.estimate.variance or change < _GRATING * count < outside:
        return None  # A strength below 1 asks for more noise.
    if scattered > 0 and overshoot > _SCATTERING**2 * change:
        return _NOISY
    allowed = _RINGING if objective.estimate.colour is None else _UNEXPLAINED
    if overshoot > allowed**2 * change:
        return _RANG
    poor = misfit > max(_POOR_DEVIATIONS**2 * variance * count, _POOR_SHARE**2 * change)
    return _POOR if poor and objective.estimate.colour is None else None


def _slopes(tile: Array) -> tuple[float, float]:
    """The sum of the gradient's sizes, and of their squares."""
    inner = tuple(slice(1, -1) if n > 2 else slice(None) for n in tile.shape)
    squares = np.float32(0)
    for axis in np.flatnonzero(np.array(tile.shape) > 2):
        before, after = (
            (*inner[:axis], side, *inner[axis + 1 :]) for side in (slice(-2), slice(2, None))
        )
        squares = squares + np.square(tile[after] - tile[before])
    return float(np.sqrt(squares).sum(dtype=float)), float(np.sum(squares, dtype=float))
