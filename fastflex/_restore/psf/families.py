"""PSFs that have one or two numbers, fitted to a picture's spectrum. They are safer than pixels."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastflex._restore.psf.evidence import Evidence
from fastflex._restore.psf.formulas import disk, gaussian, motion
from fastflex._restore.psf.grids import centroid, rebinned, recentred
from fastflex._support.checks import Array

# A PSF that is too wide rings, and one that is too narrow only leaves some blur. So the narrowest
# is taken whose cost is within this of the least, times the scene's share of the spectrum.
_TOLERANCE = 0.0001
# A disk or line rings more than a Gaussian if it is wrong, and must beat it by this much.
_HARD_MARGIN = 0.003
# This many lines are tried, and the best is improved.
_TROUGHS = 4
# A given PSF is stretched by no more than this factor, either way. Where the spectrum says
# little, a charge on the stretch's squared log holds it near its own width.
_STRETCH, _PULL = 1.7, 0.008
SOFT_FOCUS = "soft focus"


@dataclass(frozen=True)
class Candidate:
    """A PSF, its `Evidence.cost`, and what to call it."""

    psf: Array
    cost: float
    kind: str


def _best_width(
    evidence: Evidence, make: Callable[[float], Array], widths: Array, pull: float = 0.0
) -> float:
    """The width of least cost, with a charge of `pull`·log²(width).

    `widths` are in geometric steps, and one of them is in the right trough.
    """

    def cost(place: float) -> float:
        return evidence.cost(make(math.exp(place))) + pull * place**2

    costs = {place: cost(place) for place in np.log(widths).tolist()}
    step, ends = math.log(widths[1] / widths[0]), (min(costs), max(costs))
    while step > 0.012:
        best, step = min(costs, key=costs.__getitem__), step / 2
        for place in (best - step, best + step):
            if ends[0] < place < ends[1]:
                costs[place] = cost(place)
    best = min(costs, key=costs.__getitem__)
    allowed = costs[best] + _TOLERANCE * evidence.signal
    for place in sorted((place for place in costs if place < best), reverse=True):
        if costs[place] > allowed:
            share = (allowed - costs[best]) / (costs[place] - costs[best])
            return math.exp(best + share * (place - best))
        best = place
    return math.exp(best)


def _steps(least: float, most: float, ratio: float) -> Array:
    return np.geomspace(least, most, max(math.ceil(math.log(most / least, ratio)), 1) + 1)


def _line(evidence: Evidence, reach: float) -> Candidate:
    """Straight motion, whose far end is sought about the cepstrum's deepest troughs."""
    from scipy.ndimage import minimum_filter

    def make(end: tuple[float, float]) -> Array:
        return motion(max(math.hypot(*end), 1), math.degrees(math.atan2(-end[0], end[1])))

    evidence.cost(np.ones((1, 1)))
    lags = np.array(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in evidence.shape), indexing="ij"))
    lengths = np.hypot(*lags)
    cepstrum = evidence.cepstrum()
    allowed = (lengths > 2) & (lengths <= 2 * reach) & (lags[1] >= 0)
    allowed &= cepstrum == minimum_filter(cepstrum, 3, mode="wrap")
    deepest = np.argsort(np.where(allowed, cepstrum, np.inf), axis=None, kind="stable")[:_TROUGHS]
    costs = {tuple(end): evidence.cost(make(end)) for end in lags.reshape(2, -1).T[deepest]}
    best = min(costs, key=costs.__getitem__)
    for step in (0.6, 0.3, 0.15):
        for down, across in ((step, 0), (0, step)):
            for end in ((best[0] + down, best[1] + across), (best[0] - down, best[1] - across)):
                costs[end] = evidence.cost(make(end))
            best = min(costs, key=costs.__getitem__)
    return Candidate(make(best), costs[best], "straight motion")


def best_formula(evidence: Evidence, reach: float) -> Candidate:
    """The best Gaussian, disk or line that goes no farther from its centre than about `reach`."""

    def fit(kind: str, make: Callable[[float], Array], widths: Array) -> Candidate:
        psf = make(_best_width(evidence, make, widths))
        return Candidate(psf, evidence.cost(psf), kind)

    soft = fit(SOFT_FOCUS, gaussian, _steps(0.4, max(reach / 3, 0.5), 1.4))
    round_ = fit("defocus", disk, _steps(1.5, max(reach, 1.6), 1.12))
    hard = min(round_, _line(evidence, reach), key=lambda each: each.cost)
    return hard if hard.cost < soft.cost - _HARD_MARGIN else soft


def _stretched(psf: Array, factors: Array) -> Array:
    """The PSF widened by these factors."""
    shape = tuple(math.ceil(n * f) | 1 for n, f in zip(psf.shape, factors, strict=True))
    result = np.maximum(rebinned(psf, tuple(1 / factors), shape), min(psf.min(), 0))
    return result / result.sum()


def restretched(evidence: Evidence, start: Array) -> Candidate:
    """`start` at its best width. In a volume, the width along the first axis is found apart."""
    factors, every = np.ones(start.ndim), np.arange(start.ndim)

    def stretch(axes: Array, most: float, ratio: float) -> None:
        def make(factor: float) -> Array:
            return _stretched(start, factors * factor**axes)

        factors[axes] *= _best_width(evidence, make, _steps(1 / most, most, ratio), _PULL)

    if start.ndim == 3:
        for axes in (every > 0, every == 0):
            stretch(axes, _STRETCH, 1.2)
        stretch(every > 0, 1.1, 1.1)
    else:
        stretch(every >= 0, _STRETCH, 1.1)
    psf = _stretched(start, factors)
    psf = recentred(
        np.pad(psf, math.ceil(np.abs(centroid(start) - centroid(psf)).max())), centroid(start)
    )
    listed = " × ".join(f"{factor:.2f}" for factor in factors[: 1 + (start.ndim == 3)])
    return Candidate(psf, evidence.cost(psf), f"stretched by {listed}")
