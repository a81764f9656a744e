"""The blur of an ordinary picture: candidates from its edges and from formulas, and the choice."""

import logging
import math
import warnings
from typing import Any

import numpy as np

from fastflex._restore.encoding import Encoding
from fastflex._restore.psf.evidence import Evidence, scatters
from fastflex._restore.psf.families import Candidate, best_formula, restretched
from fastflex._restore.psf.grids import (
    centroid,
    checked_psf,
    fitted,
    placed,
    recentred,
    sides,
    trimmed,
)
from fastflex._restore.psf.patches import Patch, cut, telling
from fastflex._restore.psf.regions import checked_picture
from fastflex._restore.psf.sampling import Sample, read_sample
from fastflex._restore.psf.scales import free_psf
from fastflex._support.checks import Array, thread_count

_log = logging.getLogger("fastflex")

# The sides of the regions that are read from a large picture, for one to three axes.
_REGION = {1: (1 << 16,), 2: (768, 768), 3: (64, 160, 160)}
# Unless a size is given, a blur is taken to fit this many times into a square of a region's area.
_FITS = 5
# A picture with a shorter side holds too few edges.
_SHORTEST = 24
# The least side of the spectrum's segments, and their side in extents of the PSF.
_SEGMENT, _EXTENTS = {1: 64, 2: 64, 3: 32}, 3.2
# Costs are of `Evidence`. A formula must beat no blur by this much, and a stretch the given PSF.
_FORMULA_MARGIN, _STRETCH_MARGIN = 0.03, 0.0005
# A PSF of free pixels must beat a formula, or a given PSF, by this much.
_FREE_MARGIN = 0.015
# A dwelling point with a faint trail leaves no dips in the spectrum. So against no blur, what the
# edges show is believed unless it costs this much more.
_DOUBT_MARGIN = 0.012
# That does not go for one with this share of its light in 7×7 pixels, as a sharp picture gives.
_POINT_LIKE = 0.7


def _extents(psf: Array) -> tuple[int, ...]:
    """The sides of the box that holds the PSF's bright part."""
    return tuple(int(np.ptp(each)) + 1 for each in np.nonzero(psf > 0.02 * psf.max()))


def _evidence(regions: list[Patch], psf: Array) -> tuple[Evidence, list[Patch]]:
    """The spectrum, finely enough to show the dips of a PSF as large as this; and its patches."""
    extents = _extents(psf) if psf.ndim == 3 else (max(_extents(psf)),) * psf.ndim
    segment = tuple(max(_SEGMENT[psf.ndim], math.ceil(_EXTENTS * each)) for each in extents)
    patches = cut(regions, telling(regions, 4 * segment[0])) if psf.ndim == 2 else regions
    return Evidence(patches, segment), patches


def _is_point_like(psf: Array) -> bool:
    from scipy.ndimage import uniform_filter

    return bool(49 * uniform_filter(psf, 7, mode="constant").max() > _POINT_LIKE)


def _fills(psf: Array, limits: tuple[int, ...]) -> bool:
    """Whether the PSF goes from end to end of the room that it was given."""
    return any(extent > limit - 2 for extent, limit in zip(_extents(psf), limits, strict=True))


def _unit(evidence: Evidence, *candidates: Candidate) -> float:
    """The unit of the margins: the share of the spectrum in which the scene shows above noise."""
    evidence.cost(min(candidates, key=lambda each: each.cost).psf)
    return evidence.signal


def _log_costs(first: Candidate, *others: Candidate) -> None:
    costs = ", ".join(f"{each.kind} {each.cost - first.cost:.3f}" for each in others)
    _log.debug("estimate: costs against %s: %s", first.kind, costs)


def _found(sample: Sample, limits: tuple[int, ...], threads: int) -> Candidate:
    """The simplest PSF that explains the picture."""
    psf = placed(free_psf(sample, limits, None, threads), np.zeros(2), limits)
    evidence, patches = _evidence(sample.toned, psf)
    point = Candidate(np.ones((1, 1)), evidence.cost(np.ones((1, 1))), "no blur")
    free = Candidate(psf, evidence.cost(psf), "shake")
    reach = min(*limits, *evidence.shape, 1.3 * max(_extents(psf)) + 6) / 2
    formula = best_formula(evidence, reach)
    _log_costs(point, formula, free)
    unit = _unit(evidence, formula, free)
    if formula.cost < point.cost - unit * _FORMULA_MARGIN and not scatters(patches, formula.psf):
        best, margin = formula, _FREE_MARGIN
    else:
        credible = not (_is_point_like(psf) or _fills(psf, limits))
        best, margin = point, -_DOUBT_MARGIN if credible else _FORMULA_MARGIN
    return free if free.cost < best.cost - unit * margin and not scatters(patches, psf) else best


def _mended(sample: Sample, start: Array, limits: tuple[int, ...], threads: int) -> Candidate:
    """`start`, changed no more than the picture asks."""
    evidence, patches = _evidence(sample.linear or sample.toned, start)
    given = Candidate(start, evidence.cost(start), "kept as it was")
    stretched = restretched(evidence, start)
    best = stretched if stretched.cost < given.cost - _STRETCH_MARGIN else given
    if start.ndim != 2:
        return best
    psf = placed(free_psf(sample, limits, best.psf, threads), centroid(start), limits)
    psf = recentred(psf, centroid(start))
    free = Candidate(psf, evidence.cost(psf), "reshaped")
    _log_costs(given, stretched, free)
    better = free.cost < best.cost - _unit(evidence, best, free) * _FREE_MARGIN
    return free if better and not scatters(patches, psf) else best


def _check_axes(shape: tuple[int, ...], rgb: bool, start: Array | None) -> None:
    ndim = len(shape) - rgb
    if start is not None and start.ndim == ndim:
        return
    if ndim == 3 and shape[-1] <= 4 and not rgb:
        raise ValueError(f"image has shape {shape}; if its last axis holds colours, pass rgb=True")
    if start is not None:
        raise ValueError(
            f"start has shape {start.shape} and image has shape {shape}; start needs one axis for "
            "each of the image's, leaving out the colours"
        )
    if ndim == 3:
        raise ValueError(
            f"a volume needs a PSF, and image has shape {shape}. Give a measured one, take it from "
            "beads with psf.from_points, or compute it from the optics with psf.widefield or "
            "psf.confocal"
        )
    if ndim != 2:
        besides = " besides its colours" * rgb
        raise ValueError(f"image must have 2 axes{besides} for its blur to be found, not {shape}")


def estimated(
    image: Any, size: Any, start: Any, mask: Any, rgb: Any, gamma: Any, threads: int | None
) -> Candidate:
    """The PSF of `estimate`, and what kind it is."""
    if not isinstance(rgb, bool | np.bool_ | int):
        raise TypeError(f"rgb must be True or False, not {rgb!r}")
    image, mask = checked_picture(image, mask, rgb := bool(rgb))
    start = None if start is None else checked_psf("start", start)
    _check_axes(tuple(image.shape), rgb, start)
    ndim, encoding = image.ndim - rgb, Encoding.checked(gamma, np.dtype(image.dtype))
    bounds = None if size is None else tuple((n - 1) | 1 for n in sides("size", size, ndim))
    largest = bounds or (start.shape if start is not None else (1,))
    region = _REGION[ndim] if ndim != 2 else (max(_REGION[2][0], _FITS * max(largest)),) * 2
    sample = read_sample(image, mask, rgb, encoding, region)
    shape, found = sample.toned[0].light.shape, None
    if min(shape[-2:]) < _SHORTEST or shape[0] < _SHORTEST // 3:
        reason = f"a picture of shape {shape} is too small to tell its blur"
    elif not _evidence(sample.toned, np.ones((1,) * ndim))[0].has_edges():
        reason = "the picture has no edges that tell its blur"
    else:
        wanted = bounds or (max(math.isqrt(math.prod(shape[-2:])) // _FITS, *largest),) * ndim
        limits = tuple((min(side, n // 2) - 1) | 1 for side, n in zip(wanted, shape, strict=True))
        if start is None:
            found = _found(sample, limits, thread_count(threads))
            if size is None and _fills(found.psf, limits):
                warnings.warn(
                    f"the PSF that was found fills its {max(limits)} pixels, so it may be cut short "
                    "or wrong; psf.estimate takes a larger size",
                    stacklevel=4,
                )
        else:
            found = _mended(sample, start, limits, thread_count(threads))
    if found is None:
        outcome = "the PSF is a point" if start is None else "the PSF is kept as it was"
        warnings.warn(f"{reason}, so {outcome}", stacklevel=4)
        found = Candidate(np.ones((1, 1)) if start is None else start, math.nan, "unknown")
    psf = trimmed(fitted(found.psf, tuple(map(min, found.psf.shape, bounds or found.psf.shape))))
    _log.info("estimate: %s, %s", found.kind, " × ".join(map(str, psf.shape)))
    return Candidate(psf / psf.sum(), found.cost, found.kind)


def estimate_psf(
    image: Any,
    size: Any = None,
    *,
    start: Any = None,
    mask: Any = None,
    rgb: bool = False,
    gamma: Any = 1.0,
    threads: int | None = None,
) -> Array:
    """`estimate`, on a given count of threads."""
    return estimated(image, size, start, mask, rgb, gamma, threads).psf


def estimate(
    image: Any,
    size: Any = None,
    *,
    start: Any = None,
    mask: Any = None,
    rgb: bool = False,
    gamma: float | str = 1.0,
) -> Array:
    """The blur of an ordinary picture: camera shake, straight motion or defocus.

    A PSF of any shape is found from the picture's edges, from coarse to fine. A disk, a Gaussian, a
    line or a point takes its place if it explains the picture's spectrum about as well. The kind is
    logged at level INFO on the logger "fastflex".

    Parameters
    ----------
    image
        A picture with two axes, or with `start` one to three. NaN and clipped pixels are ignored.
        Of a large one, only the regions with most edges are used.
    size
        An upper bound on the PSF's side, or one for each axis. By default it is a fifth of the
        picture's mean side, or 153 if the picture has more than 2.4 megapixels.
    start
        A rough or measured PSF to mend. Its width is fitted, and in 2-D also its shape. Its centre
        of mass stays where it is, so the picture does not move.
    mask
        True on pixels to ignore.
    rgb
        The last axis holds the picture's colours, which share one PSF.
    gamma
        The picture's encoding, as for `deblur`. The PSF is that of linear light.

    Warns
    -----
    UserWarning
        If the picture is too small or has no edges. The result is then a point, or `start`.

    Examples
    --------
    >>> import numpy as np, scipy.ndimage, fastflex as ff
    >>> rng = np.random.default_rng(0)
    >>> scene = scipy.ndimage.gaussian_filter(rng.normal(size=(160, 160)), 5) > 0
    >>> blurred = scipy.ndimage.convolve(1.0 * scene, ff.psf.disk(4))
    >>> ff.psf.estimate(blurred + rng.normal(0, 0.01, scene.shape)).shape
    (9, 9)
    """
    return estimate_psf(image, size, start=start, mask=mask, rgb=rgb, gamma=gamma)
