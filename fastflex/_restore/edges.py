"""How wide a picture's sharpest edges and brightest points are, beside its PSF.

The spectrum tells neither well: a Gaussian that is too wide looks like a scene rich in detail, and
a few bright stars have no smooth spectrum.
"""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from fastflex._restore.psf.grids import rebinned
from fastflex._restore.spectrum import transfer_function
from fastflex._restore.stencils import filtered, laplacian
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
# So many objects of a tile are measured, out to where the PSF has this share of its peak.
_BRIGHTEST, _CORE = 8, 0.1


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


def point_width(
    parts: Sequence[Array], clipped: Sequence[Array | None], psf: Array, side: int
) -> float | None:
    """The variance of the brightest objects' own blur, in squared pixels, if there are any.

    A small blur of variance c adds c/2 times the PSF's Laplacian to the picture of a point.
    Objects with `clipped` pixels do not count.
    """
    core = np.argwhere(psf >= _CORE * psf.max()) - np.array(psf.shape) // 2
    radii = np.abs(core).max(axis=0) + 2
    model = np.pad(psf, [(r + 1, r + 1) for r in radii])
    model = model[
        tuple(
            slice(n // 2 - r - 1, n // 2 + r + 2) for n, r in zip(model.shape, radii, strict=True)
        )
    ]
    inner = (slice(1, -1),) * psf.ndim
    slopes = [np.gradient(model, axis=axis) for axis in range(psf.ndim)]
    terms = np.array(
        [t[inner].ravel() for t in (model, laplacian(model) / 2, *slopes, 1 + 0 * model)]
    )
    solver, found = np.linalg.pinv(terms.T), []
    for part, hidden in zip(parts, clipped, strict=True):
        if any(n <= 2 * r for n, r in zip(part.shape, radii, strict=True)):
            return None
        transfer = transfer_function(psf, part.shape).conj()
        matches = side * scipy.fft.irfftn(scipy.fft.rfftn(part) * transfer, part.shape)
        matches = matches[tuple(slice(r, -r) for r in radii)]
        if hidden is not None:
            for axis, radius in enumerate(radii):
                hidden = filtered(hidden, np.ones(2 * radius + 1), axis)
            matches[hidden > 0] = -np.inf
        for _ in range(_BRIGHTEST):
            corner = np.array(np.unravel_index(matches.argmax(), matches.shape))
            if matches[tuple(corner)] == -np.inf:
                break
            flux, spread = (
                side * solver[:2] @ part[tuple(map(slice, corner, corner + 2 * radii + 1))].ravel()
            )
            matches[tuple(map(slice, np.maximum(corner - radii, 0), corner + radii + 1))] = -np.inf
            if flux > 0:
                found.append((flux, spread / flux))
    if not found:
        return None
    # The median, where each object counts by its light.
    fluxes, widths = np.transpose(sorted(found, key=lambda pair: pair[1]))
    return float(widths[np.searchsorted(fluxes.cumsum(), fluxes.sum() / 2)])


def shrunk(psf: Array, scale: float) -> Array:
    """The PSF at this share of its width."""
    smaller = rebinned(psf, (1 / scale,) * psf.ndim, psf.shape).clip(min(psf.min(), 0))
    return (smaller / smaller.sum()).astype(psf.dtype)


def narrowed(psf: Array, variance: float) -> Array:
    """The PSF without a small blur of this variance."""
    sharper = np.maximum(psf - min(variance, 1) / 2 * laplacian(psf), np.minimum(psf, 0))
    return sharper / sharper.sum()
