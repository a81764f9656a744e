"""The two faults that a measured PSF often has: a background, and a peak off its centre."""

import numpy as np

from fastflex._restore.psf.detection import MAD
from fastflex._restore.psf.grids import is_wrapped
from fastflex._support.checks import Array


def _rim(psf: Array) -> Array:
    """The samples on the outer rows and columns of every plane."""
    return np.concatenate([psf[..., [0, -1], :].ravel(), psf[..., 1:-1, [0, -1]].ravel()])


def without_background(psf: Array) -> Array:
    """`psf` less the level of its rim, and without what is then within the noise."""
    from scipy.ndimage import gaussian_filter

    psf = psf - np.median(_rim(psf))
    # Clipping alone would leave the positive half of the noise as a new floor.
    smooth = gaussian_filter(psf, 1.0)
    noise = MAD * np.median(np.abs(_rim(smooth)))
    return np.where(smooth > 3 * noise, np.maximum(psf, 0), 0)


def _centroid(psf: Array, share: float) -> Array:
    """The offset from the centre of the centroid of what is above `share` of the peak."""
    floor = min(float(np.median(psf)), float(np.median(_rim(psf))))
    weights = np.maximum(psf - floor - share * (psf.max() - floor), 0)
    if not weights.any():
        return np.zeros(psf.ndim)
    places = np.nonzero(weights)
    return np.average(places, axis=1, weights=weights[places]) - np.array(psf.shape) // 2


def peak_offset(psf: Array) -> Array:
    """Whole pixels from the centre to the peak. A tie between two pixels goes to the centre."""
    if is_wrapped(psf):
        return -(np.array(psf.shape) // 2)
    offset = _centroid(psf, 0.5)
    return (np.sign(offset) * np.floor(np.abs(offset) + 0.45)).astype(int)
