"""The last check of a result against its own model, for the faults that nothing else catches.

Its diagnostics give the risk that it is worse than its input, through a logistic model with one
hidden layer. `bench/restoration_risk.py` fits that, and writes `risk.json`. The greater the risk,
the less of the change is kept, and the less so where the PSF is weak.
"""

import json
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from importlib.resources import files

import numpy as np

from fastflex._restore.calibration.estimate import ADVICE, Estimate
from fastflex._restore.diagnostics import Diagnostics, diagnose
from fastflex._restore.minimising import Solution
from fastflex._support.checks import Array

# A result is damped from the first risk on, with a warning from the second, and then given up.
_TOLERATED, _LIKELY, _CERTAIN = 0.2, 0.5, 0.99
# Where harm is likely, this share of the PSF's width is tried. The model doubts any PSF that was
# shrunk, so more is tolerated if calibration had shrunk it already, down to the second share.
_NARROWER, _SHRUNK = 0.78, 0.6
# A result that fits the data, and is amplified by less than this logarithm, can do little harm.
_MILD = 0.5
# The damping of the change, as a share of the power that the PSF passes, rises to this.
_DAMPING = 0.1
# A residual is no noise if it has so many of its deviations, and this share of the change.
_DEVIATIONS, _OF_CHANGE = 3.0, 0.03
_POOR = (
    "the result leaves a residual of several times the noise, so the PSF does not quite describe "
    "the picture, perhaps in its haze or wings"
)
# A stated variance is blamed if the measured one is this many times as large.
_UNDERSTATED = 1.5
# A change that has this share of its energy in the quiet parts too may be noise.
_EVERYWHERE = 0.4
# Damping costs points and fibres far more than other scenes. They overshoot on one side, by this
# logarithm more than on the other, and their log-odds are lowered by the second number.
_ONE_SIDED, _DISCOUNT = 3.0, 1.0
# A PSF is hazy if this share of its light lies below that share of its peak. Damping would bring
# the haze back, which is worse than any fault but amplified noise.
_HAZE, _FAINT = 0.3, 0.02

Solve = Callable[[Estimate], Solution]


def checked(solve: Solve, estimate: Estimate) -> tuple[Solution | None, Estimate]:
    """A solution that is as cautious as it needs to be, or None for the input.

    The estimate is the one that it was made with, and its warnings name the likely cause.
    """
    solution = solve(estimate)
    if not math.isfinite(solution.value):
        return _given_up(estimate, "the result was not finite")
    if (found := diagnose(solution)) is None:
        return solution, estimate
    chance, ratio = risk(found, estimate), estimate.measured / estimate.variance
    misfit = found.misfit > 2 * math.log(_DEVIATIONS)
    if ratio > _UNDERSTATED and (chance > _TOLERATED or misfit):
        del solution
        camera = replace(estimate.camera, law=estimate.camera.law * ratio)
        note = f"the result was made again: the noise seems {ratio**0.5:.2g} times what was stated"
        louder = replace(estimate, camera=camera, variance=estimate.measured)
        return checked(solve, louder.warning(note))
    # A strength below 1 asks for more noise, and a greater noise for smoothing.
    variance = solution.objective.tuning.variance
    smoothed = variance > _UNDERSTATED * estimate.measured and found.misfit_to_change > 0
    if variance < 0.99 * estimate.variance or smoothed:
        return solution, estimate
    if chance <= _TOLERATED:
        poor = misfit and found.misfit_to_change > 2 * math.log(_OF_CHANGE) and not estimate.colour
        return solution, estimate.warning(_POOR) if poor else estimate
    noisy = bool(found.floor > _EVERYWHERE)
    if retried := chance > _LIKELY and not noisy:
        del solution  # Only one is held at a time.
        again = diagnose(solution := solve(narrower := estimate.narrowed(_NARROWER)))
        if again and risk(again, narrower) < _TOLERATED / max(estimate.width, _SHRUNK) ** 2:
            return solution, narrower
        del solution
    cause = "the noise may have been smoothed, or " * noisy
    cause += f"the PSF seems too wide or wrong{ADVICE}"
    if chance > _CERTAIN:
        return _given_up(estimate, cause)
    if retried:
        solution = solve(estimate)
    if chance > _LIKELY:
        estimate = estimate.warning(f"the result was damped, lest it do harm: {cause}")
    _damp(solution, math.sqrt((chance - _TOLERATED) / (1 - _TOLERATED)))
    return solution, estimate


def risk(found: Diagnostics, estimate: Estimate) -> float:
    """The chance that a result has gained next to nothing, or 0 where damping could not help."""
    psf = estimate.psfs[0]
    hazy = psf[psf < _FAINT * psf.max()].sum() > _HAZE and found.floor < _EVERYWHERE
    if hazy or (found.amplified < _MILD and found.misfit_to_change < 2 * math.log(_OF_CHANGE)):
        return 0.0
    least, most, inner, bias, outer, offset = _model()
    odds = np.tanh(np.clip(found, least, most) @ inner + bias) @ outer + offset
    odds -= _DISCOUNT * (found.peaks - found.rings > _ONE_SIDED and found.width == 1)
    return 1 / (1 + math.exp(-odds))


@cache
def _model() -> list[Array]:
    text = files("fastflex._restore").joinpath("risk.json").read_bytes()
    return [np.array(each) for each in json.loads(text).values()]


def _given_up(estimate: Estimate, cause: str) -> tuple[None, Estimate]:
    note = f"the picture is returned as it was: {cause}"
    return None, estimate.with_psfs(lambda psf: np.ones((1,) * psf.ndim), note)


def _damp(solution: Solution, caution: float) -> None:
    """Move the scene towards the data, which it reaches at a caution of 1."""
    objective = solution.objective
    for data, scene, residual in zip(
        objective.data, solution.scene, solution.residuals, strict=True
    ):
        passed = np.square(data.covariance.transfer).sum(axis=1, keepdims=True)
        kept = passed / (passed + np.float32(_DAMPING * caution**3 + 1e-12))
        kept *= math.sqrt(1 - caution)
        base = data.target - (1 - caution) * residual
        scene -= base
        objective.filters.apply(scene, kept, scene)
        scene += base
