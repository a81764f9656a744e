"""The choice among PSFs from the edges, from formulas and from the caller."""

import logging
import math

import numpy as np

from fastflex._restore.psf.evidence import Evidence, scatters
from fastflex._restore.psf.families import SOFT_FOCUS, Candidate, best_formula, restretched
from fastflex._restore.psf.formulas import gaussian
from fastflex._restore.psf.grids import centroid, placed, recentred
from fastflex._restore.psf.patches import Patch, cut, telling
from fastflex._restore.psf.preparation import background, without_background
from fastflex._restore.psf.sampling import Sample
from fastflex._restore.psf.scales import free_psf
from fastflex._restore.psf.steps import edges_of
from fastflex._support.checks import Array

_log = logging.getLogger("fastflex")

# The least side of the spectrum's segments, and their side in extents of the PSF.
_SEGMENT, _EXTENTS = {1: 64, 2: 64, 3: 32}, 3.2
# Costs are of `Evidence`. Margins are in the unit of `_unit`. A formula must beat no blur by this.
_FORMULA_MARGIN = 0.018
# A stretch must remove this share of the given PSF's cost. A scene that the model does not suit,
# such as a few rods, has a high cost, and says little. Volumes are often such, and have two widths.
_STRETCH_SHARE = {1: 0.008, 2: 0.008, 3: 0.025}
# A PSF of free pixels must beat a formula, or a given PSF, by this much.
_FREE_MARGIN = 0.015
# A dwelling point with a faint trail leaves no dips in the spectrum. So against no blur, what the
# edges show is believed unless it costs this much more.
_DOUBT_MARGIN = 0.005
# That does not go for one with this share of its light in 7×7 pixels, as a sharp picture gives.
_POINT_LIKE = 0.6
# If what the edges show gains less than this, they are read again under another camera curve.
_CLEAR_GAIN = 0.04
# The steps of a sharp picture have a deviation of less than this, in pixels. A slight blur is
# sought at about the second.
_SHARP, _SLIGHT = 0.85, 1.2
# Steps may widen the spectrum's Gaussian by this factor.
_WIDER = 1.25


def _extents(psf: Array) -> tuple[int, ...]:
    """The sides of the box that holds the PSF's bright part."""
    return tuple(int(np.ptp(each)) + 1 for each in np.nonzero(psf > 0.02 * psf.max()))


def _evidence(regions: list[Patch], psf: Array) -> tuple[Evidence, list[Patch]]:
    """The spectrum, finely enough to show the dips of a PSF as large as this; and its patches."""
    extents = _extents(psf) if psf.ndim == 3 else (max(_extents(psf)),) * psf.ndim
    segment = tuple(max(_SEGMENT[psf.ndim], math.ceil(_EXTENTS * each)) for each in extents)
    patches = cut(regions, telling(regions, 4 * segment[0])) if psf.ndim == 2 else regions
    return Evidence(patches, segment), patches


def has_edges(sample: Sample) -> bool:
    """Whether the picture is more than noise on an even slope."""
    return _evidence(sample.toned, np.ones((1,) * sample.toned[0].light.ndim))[0].has_edges()


def _is_point_like(psf: Array) -> bool:
    from scipy.ndimage import uniform_filter

    return bool(49 * uniform_filter(psf, 7, mode="constant").max() > _POINT_LIKE)


def fills(psf: Array, limits: tuple[int, ...]) -> bool:
    """Whether the PSF goes from end to end of the room that it was given."""
    return any(extent > limit - 2 for extent, limit in zip(_extents(psf), limits, strict=True))


def _unit(evidence: Evidence, *candidates: Candidate) -> float:
    """The unit of the margins: the share of the spectrum in which the scene shows above noise."""
    evidence.cost(min(candidates, key=lambda each: each.cost).psf)
    return evidence.signal


def _log_costs(first: Candidate, *others: Candidate) -> None:
    costs = ", ".join(f"{each.kind} {each.cost - first.cost:.3f}" for each in others)
    _log.debug("estimate: costs against %s: %s", first.kind, costs)


def found_psf(sample: Sample, limits: tuple[int, ...], threads: int) -> Candidate:
    """The simplest PSF that explains the picture."""
    psf = placed(free_psf(sample, limits, None, threads), np.zeros(2), limits)
    evidence, patches = _evidence(sample.toned, psf)
    point = Candidate(np.ones((1, 1)), evidence.cost(np.ones((1, 1))), "no blur")
    free = Candidate(psf, evidence.cost(psf), "shake")
    unclear = free.cost > point.cost - evidence.signal * _CLEAR_GAIN and not _is_point_like(psf)
    if unclear and (other := sample.as_encoded()):
        second = placed(free_psf(other, limits, None, threads), np.zeros(2), limits)
        if (cost := evidence.cost(second)) < free.cost:
            psf, free = second, Candidate(second, cost, "shake")
    reach = min(*limits, *evidence.shape, 1.3 * max(_extents(psf)) + 6) / 2
    formula = best_formula(evidence, reach)
    _log_costs(point, formula, free)
    unit = _unit(evidence, formula, free)
    if formula.cost < point.cost - unit * _FORMULA_MARGIN:
        rival, margin = formula, _FREE_MARGIN
    else:
        credible = not (_is_point_like(psf) or fills(psf, limits))
        rival, margin = point, -_DOUBT_MARGIN if credible else _FORMULA_MARGIN
    if free.cost < rival.cost - unit * margin and not scatters(patches, psf):
        return free
    if rival is not point and rival.kind != SOFT_FOCUS:
        return point if scatters(patches, rival.psf) else rival
    sigma = _soft_focus(patches, None if rival is point else rival.psf)
    return Candidate(gaussian(sigma), rival.cost, SOFT_FOCUS) if sigma else point


def _soft_focus(patches: list[Patch], fitted: Array | None) -> float:
    """The deviation of the Gaussian that the edges show, or 0. The spectrum may have `fitted` one.

    The spectrum alone cannot tell a soft scene from a soft focus, nor a slight one from none.
    """
    if fitted is None:
        width, several, _ = edges_of(patches, _SLIGHT)
        return width if several and width and _SHARP < width < 1.5 * _SLIGHT else 0
    sigma = math.sqrt(fitted.sum(axis=0) @ (np.arange(len(fitted)) - len(fitted) // 2) ** 2)
    width, several, long = edges_of(patches, sigma)
    if width is None:
        return sigma * (several and long and sigma > _SLIGHT)
    # The spectrum leaves a part of the blur to the scene.
    return min(max(sigma, width), _WIDER * sigma) * (several and width > max(sigma / 2, _SHARP))


def mended_psf(sample: Sample, start: Array, limits: tuple[int, ...], threads: int) -> Candidate:
    """`start`, changed no more than the picture asks."""
    kind = "kept as it was"
    if any(floor := background(start)):
        start, kind = without_background(start, *floor), "background removed"
        start /= start.sum()
    evidence, patches = _evidence(sample.linear or sample.toned, start)
    given = Candidate(start, evidence.cost(start), kind)
    stretched = restretched(evidence, start)
    best = stretched if stretched.cost < given.cost * (1 - _STRETCH_SHARE[start.ndim]) else given
    if start.ndim != 2:
        return best
    psf = placed(free_psf(sample, limits, best.psf, threads), centroid(start), limits)
    psf = recentred(psf, centroid(start))
    free = Candidate(psf, evidence.cost(psf), "reshaped")
    _log_costs(given, stretched, free)
    better = free.cost < best.cost - _unit(evidence, best, free) * _FREE_MARGIN
    return free if better and not scatters(patches, psf) else best
