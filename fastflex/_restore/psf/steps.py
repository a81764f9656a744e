"""How wide a picture's sharpest edges are, which tells a soft focus from a soft scene.

Across a step under a Gaussian blur of deviation σ, the slope is a Gaussian too. Smoothed by s, its
variance is σ² + s². That of a line grows half as fast with s², and that of a wave not at all, so
two scales tell which edges are steps (after Elder and Zucker, 1998).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastflex._restore.psf.noise import Noise
from fastflex._restore.psf.patches import Patch
from fastflex._support.checks import Array

# An edge's slope is this many times the noise's. A step's variance and place are those of the model
# to within this share.
_CLEAR, _STEP = 8, 0.3
# The width is that of this quantile of the steps, weighted by their squared slopes.
_SHARPEST = 0.2
# Steps tell if they hold this share of the edges' squared slopes. In smooth noise it is 2% to 7%.
_SHARE = 0.08
# Edges are long if their directions agree this well over a few widths. For blobs it is about 0.35.
_LONG = 0.55
# The effective count of strong contours above which there is more than one.
_SEVERAL = 1.25


class Edges(NamedTuple):
    """What the edges of a picture show of its focus."""

    #: The deviation of the blur on the sharpest steps, or None if they are too few.
    width: float | None
    #: Whether they lie on more than one contour. One object's rim may be soft by nature.
    several: bool
    #: Whether they are long, as the sides of strokes are and those of blobs are not.
    long: bool


def _profile(slopes: Array, places: Array, across: Array, width: float) -> tuple[Array, Array]:
    """The variance and the offset of the Gaussian through three slopes across each edge."""
    from scipy.ndimage import map_coordinates

    gap = 0.7 * width
    points = places[:, None] + gap * across[:, None] * np.arange(-1, 2)[:, None]
    values = sum(map_coordinates(slopes[k], points, order=1) * across[k] for k in range(2))
    with np.errstate(all="ignore"):
        before, middle, after = np.log(values)
        bend = 2 * middle - before - after
        return gap**2 / bend, gap * (after - before) / (2 * bend)


def _crests(patch: Patch, guess: float, noise: float) -> Array:
    """Rows of each edge pixel's squared slope, blur's variance, contour and coherence, and of
    whether it is a step."""
    from scipy.ndimage import gaussian_filter, label, maximum_filter

    fine = max(1, 0.7 * guess)
    width = math.hypot(fine, guess)
    scales = fine, math.hypot(fine, 1.2 * width)
    sharp, smooth = (
        np.array([gaussian_filter(patch.light, s, order) for order in ((1, 0), (0, 1))])
        for s in scales
    )
    size = np.hypot(*sharp)
    clear = (size > _CLEAR * noise / (math.sqrt(8 * math.pi) * fine**2)) & ~patch.ignored
    places = np.array(np.nonzero(clear & (size > 0.8 * maximum_filter(size, 3))))
    places = places[:, size[*places] > 0.05 * size.max()]
    across = sharp[:, *places] / size[*places]
    variance, offset = _profile(sharp, places, across, width)
    crest = (np.abs(offset) < 0.5) & (variance > 0)
    places, across, variance = places[:, crest], across[:, crest], variance[crest]
    wider, offset = _profile(smooth, places, across, math.hypot(scales[1], guess))
    growth = (wider - variance) / (scales[1] ** 2 - fine**2)
    step = (np.abs(growth - 1) < _STEP) & (np.abs(offset) < _STEP * width)
    drawn = np.zeros(size.shape, bool)
    drawn[*places] = True
    contours = label(maximum_filter(drawn, 2), np.ones((3, 3)))[0][*places]
    # The structure tensor, on a coarser grid.
    doubled = (sharp[0, ::2, ::2] + 1j * sharp[1, ::2, ::2]) ** 2
    aligned, whole = (
        gaussian_filter(each, width)[*places // 2] for each in (doubled, abs(doubled))
    )
    return np.array([size[*places] ** 2, variance - fine**2, contours, abs(aligned) / whole, step])


def edges_of(patches: Sequence[Patch], guess: float) -> Edges:
    """The edges, at the scale of a blur whose deviation is about `guess`."""
    noise = float(np.median(Noise.of(patches).deviations))
    found = [_crests(patch, guess, noise) for patch in patches]
    contours = np.concatenate([np.bincount(each[2].astype(int), each[0] ** 2) for each in found])
    energies, variances, _, coherences, steps = np.concatenate(found, axis=1)
    total, order, width = energies.sum(), np.argsort(variances), None
    if energies @ steps > _SHARE * total:
        running = np.cumsum((energies * steps)[order])
        sharpest = order[np.searchsorted(running, _SHARPEST * running[-1])]
        width = math.sqrt(max(variances[sharpest], 0))
    several = contours.sum() ** 2 > _SEVERAL * contours @ contours
    return Edges(width, bool(several), bool(energies @ coherences > _LONG * total))
