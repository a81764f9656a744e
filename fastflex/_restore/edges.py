"""How wide a picture's sharpest edges are, beside its PSF.

The spectrum cannot tell: a Gaussian that is too wide looks like a scene rich in detail.
"""

from collections.abc import Sequence

import numpy as np

from fastflex._restore.psf.grids import rebinned
from fastflex._support.checks import Array

# The widths that are tried, as multiples of the PSF's.
_WIDTHS = np.geomspace(0.6, 1.4, 35)
_SHIFTS = np.linspace(-0.6, 0.6, 9)
# The steepest places that are tried on each axis of a tile.
_TRIED = 300
# A clean edge is this many deviations of the noise high, and departs from a step by this share.
_HIGH, _CLEAN = 40, 0.012
# So many clean edges are needed, and this share of them gives the width.
_FEWEST, _SHARPEST = 12, 0.4
# A PSF that differs from its mirror image by more than this is not tested.
_LOPSIDED = 0.3
# Nor is one whose peak times its deviation exceeds this: it passes a camera's sharpening.
_CUSP = 0.6


def edge_width(parts: Sequence[Array], psf: Array, noise: float) -> float | None:
    """The width of the tiles' sharpest clean edges over the PSF's, or None if they have too few."""
    widths: list[float] = []
    # Under a slanted PSF, an edge that all but faces an axis may be far sharper than one that does.
    if any(np.abs(psf - np.flip(psf, axis)).sum() > _LOPSIDED for axis in range(psf.ndim)):
        return None
    for axis, size in enumerate(psf.shape):
        profile = psf.swapaxes(0, axis).reshape(size, -1).sum(axis=1)
        places = np.arange(size) - profile @ np.arange(size)
        deviation = float(np.sqrt(max(profile @ places**2, 0)))
        half = round(3 * deviation) + 1
        if not 1 <= deviation <= _CUSP / profile.max() or parts[0].shape[axis] < 4 * half:
            continue
        # Steps of each width and place, without their mean, at unit norm.
        offsets = (np.arange(-half, half) + 0.5 - _SHIFTS[:, None]) / _WIDTHS[:, None, None]
        steps = np.interp(offsets, places + 0.5, profile.cumsum(), 0).reshape(-1, 2 * half)
        steps -= steps.mean(axis=1, keepdims=True)
        norms = np.linalg.norm(steps, axis=1)
        lines = np.concatenate([_steepest(part, axis, half) for part in parts])
        lines -= lines.mean(axis=1, keepdims=True)
        matches = np.abs(np.einsum("lt,st->ls", lines, steps / norms[:, None]))
        best, match = matches.argmax(axis=1), matches.max(axis=1)
        heights, left = match / norms[best], ((lines**2).sum(axis=1) - match**2) / (2 * half)
        clean = (heights > _HIGH * noise) & (left < noise**2 + (_CLEAN * heights) ** 2)
        widths.extend(_WIDTHS[best[clean] // len(_SHIFTS)])
    return float(np.quantile(widths, _SHARPEST)) if len(widths) >= _FEWEST else None


def _steepest(part: Array, axis: int, half: int) -> Array:
    """Lines of 2·half pixels along an axis, across the steepest edges that face that way."""
    lines = part.swapaxes(0, axis)
    inner = (slice(1, -1, 2),) * (part.ndim - 1)
    slopes = np.abs(np.diff(lines[(slice(None), *inner)], axis=0))
    middle = slopes[half - 1 : len(slopes) - half + 1]
    peaks = (middle > slopes[half - 2 : -half]) & (middle >= slopes[half:][: len(middle)])
    places = np.flatnonzero(peaks)
    if len(places) > 2 * _TRIED:
        places = places[np.argpartition(-middle.ravel()[places], 2 * _TRIED)[: 2 * _TRIED]]
    along, *across = np.unravel_index(places, middle.shape)
    at = np.array([along + half, *(2 * index + 1 for index in across)])
    facing = np.ones(len(places), bool)
    for step in np.eye(part.ndim, dtype=int)[1:, :, None]:
        sideways = np.abs(lines[tuple(at + step)] - lines[tuple(at - step)]) / 2
        facing &= sideways < 0.25 * middle.ravel()[places]
    first, *others = at[:, facing, None]
    return lines[(first + np.arange(-half, half), *others)].astype(np.float64)


def shrunk(psf: Array, scale: float) -> Array:
    """The PSF at this share of its width."""
    smaller = rebinned(psf, (1 / scale,) * psf.ndim, psf.shape).clip(min(psf.min(), 0))
    return (smaller / smaller.sum()).astype(psf.dtype)
