"""How wide a picture's brightest points are, beside its PSF.

A few bright stars have no smooth spectrum, so that cannot tell.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.fft

from fastflex._restore.edges import shrunk
from fastflex._restore.spectrum import transfer_function
from fastflex._restore.stencils import filtered, laplacian
from fastflex._support.checks import Array

# So many objects of a tile are measured, out to where the PSF has this share of its peak.
_BRIGHTEST, _CORE = 8, 0.1
# The shares of the PSF's width that are tried. Below the last number, points are far narrower.
_SCALES, _FAR_NARROWER = np.geomspace(0.3, 1.1, 34).tolist(), 0.9
# A copy of the PSF leaves at most this share of a point's energy. So many points must agree.
_CLEAN, _FEWEST = 0.01, 4


def point_width(
    parts: Sequence[Array], clipped: Sequence[Array | None], psf: Array, side: int
) -> float | None:
    """The variance of the brightest objects' own blur, in squared pixels, if there are any.

    A small blur of variance c adds c/2 times the PSF's Laplacian to the picture of a point.
    Objects with `clipped` pixels do not count.
    """
    radii = _radii(psf)
    solver = np.linalg.pinv(_terms(psf, radii).T)[:2]
    fits = [solver @ patch for patch in _brightest(parts, clipped, psf, radii, side)]
    if not (found := [(flux, spread / flux) for flux, spread in fits if flux > 0]):
        return None
    # The median, where each object counts by its light.
    fluxes, widths = np.transpose(sorted(found, key=lambda pair: pair[1]))
    return float(widths[np.searchsorted(fluxes.cumsum(), fluxes.sum() / 2)])


def point_scale(parts: Sequence[Array], psf: Array, side: int) -> float:
    """The share of the PSF's width that the brightest objects have, or 1 unless it is far less.

    Such stars would pass for strays. But most must have the PSF's shape, as no cosmic ray has.
    """
    radii = _radii(psf)
    patches = np.array(list(_brightest(parts, [None] * len(parts), psf, radii, side)), np.float64)
    if len(patches) < _FEWEST:
        return 1.0
    patches -= patches.mean(axis=1, keepdims=True)
    energies, left = np.square(patches).sum(axis=1) + 1e-30, []
    for scale in _SCALES:
        terms = np.delete(_terms(shrunk(psf, scale), radii), 1, axis=0)
        left.append(1 - np.square(patches @ np.linalg.qr(terms.T)[0]).sum(axis=1) / energies)
    best = np.argmin(left, axis=0)
    scales = np.take(_SCALES, best[(np.min(left, axis=0) < _CLEAN) & (best > 0)])
    if len(scales) < max(_FEWEST, len(patches) / 2):
        return 1.0
    return scale if (scale := float(np.median(scales))) < _FAR_NARROWER else 1.0


def narrowed(psf: Array, variance: float) -> Array:
    """The PSF without a small blur of this variance."""
    sharper = np.maximum(psf - min(variance, 1) / 2 * laplacian(psf), np.minimum(psf, 0))
    return sharper / sharper.sum()


def _radii(psf: Array) -> Array:
    core = np.argwhere(psf >= _CORE * psf.max()) - np.array(psf.shape) // 2
    return np.abs(core).max(axis=0) + 2


def _terms(psf: Array, radii: Array) -> Array:
    """Flat patches of the PSF, half its Laplacian, its slopes, and a constant."""
    model = np.pad(psf, [(r + 1, r + 1) for r in radii])
    middles = np.array(model.shape) // 2
    model = model[tuple(map(slice, middles - radii - 1, middles + radii + 2))]
    inner = (slice(1, -1),) * psf.ndim
    slopes = [np.gradient(model, axis=axis) for axis in range(psf.ndim)]
    terms = model, laplacian(model) / 2, *slopes, 1 + 0 * model
    return np.array([term[inner].ravel() for term in terms])


def _brightest(
    parts: Sequence[Array], clipped: Sequence[Array | None], psf: Array, radii: Array, side: int
) -> Iterator[Array]:
    """Flat patches around the best matches to the PSF, with the objects turned upwards."""
    for part, hidden in zip(parts, clipped, strict=True):
        if any(n <= 2 * r for n, r in zip(part.shape, radii, strict=True)):
            return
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
            yield side * part[tuple(map(slice, corner, corner + 2 * radii + 1))].ravel()
            matches[tuple(map(slice, np.maximum(corner - radii, 0), corner + radii + 1))] = -np.inf
