"""Outliers: pixels that differ from what the others predict by more than any scene could cause.

The dual over the inverse covariance's diagonal is the error of leaving a pixel out. It comes mostly
from the frequencies that the PSF blocks, so a hot pixel has its whole height there, and a blurred
point or edge has very little.
"""

import math

import numpy as np

from fastflex._kernels.restore.holes import DATA, MISSING, OUTLIER, mark_outliers
from fastflex._restore.arrays import as_volume, run, sample
from fastflex._restore.domain import CORE, reach
from fastflex._restore.likelihood.data import DataTerm
from fastflex._support.checks import Array

# An outlier's error is so many standard deviations beyond what the scene can cause.
_DEVIATIONS = 5.0
# A PSF is never exact, so the error may also be this share of the contrast within two pixels.
_PSF_ERROR = 0.2
# A pixel is a suspect from this share of what the scene can cause.
_SUSPECT = 0.3
# After a restoration, an outlier's residual is so many deviations, and so many times the light
# above the sky. An error in the PSF leaves less.
_UNEXPLAINED, _OF_HEIGHT = 10.0, 1.0
_MOST_PASSES = 12
# The median size of a standard normal.
_MEDIAN = 0.6745


def screen(data: DataTerm, scratch: Array, wanted: bool) -> Array:
    """Complete the data for a scene of mean zero, and if that is `wanted` mark their outliers.

    Return the suspects: pixels that are unlikely, but might be the scene's.
    """
    covariance, kinds = data.covariance, data.pixels.kinds
    suspects, counts = np.zeros(kinds.shape, bool), np.zeros(math.prod(kinds.shape[:-1]), np.int64)
    precision = np.ones(kinds.shape[-1], np.float32) if data.precision is None else data.precision
    core = np.array(reach([covariance.psf], 2, CORE))
    within = np.array([0 * core + 2, core + 2, 2 * core + 2])
    reaches = np.pad(within, [(0, 0), (3 - kinds.ndim, 0)])
    data.complete(None, scratch)
    for turn in range(_MOST_PASSES * wanted):
        covariance.prepare(scratch)
        # A wider range holds the narrower ones, so each has only what its leak adds.
        shares = -np.diff(covariance.leaks(within, scratch), append=0)
        shares[0] += _PSF_ERROR * covariance.diagonal
        if turn:
            suspects.fill(False)
        arrays = [as_volume(array) for array in (data.dual, data.target, precision)]
        rule = _DEVIATIONS * _deviation(data), reaches, shares, _SUSPECT
        run(
            mark_outliers,
            len(counts),
            kinds.size,
            data.threads,
            *arrays,
            *rule,
            as_volume(kinds),
            as_volume(suspects),
            counts,
        )
        if not counts.any():
            break
        data.predict_outliers()
        data.complete(None, scratch)
    return suspects


def screen_residual(data: DataTerm, residual: Array, sky: float) -> None:
    """Mark the outliers that a restored scene has failed to explain, and clear their `residual`.

    Those beside a bright star are hidden from `screen`, whose scene has no room for the star.
    """
    inside, kinds, limit = data.domain.inside, data.pixels.kinds, _UNEXPLAINED * data.variance**0.5
    errors = residual[inside]
    wild = errors > (limit if data.precision is None else limit / np.sqrt(data.precision[inside]))
    wild &= kinds == DATA
    if not wild.any():
        return
    import scipy.ndimage

    # A track goes on from its clearest pixels, and from those that are marked already.
    sizes, seeds = errors[wild], kinds == OUTLIER
    heights = np.abs(data.pixels.light[wild] - sizes - sky)
    seeds[wild], wild[wild.copy()] = sizes > _OF_HEIGHT * heights, sizes > _PSF_ERROR * heights
    wild &= scipy.ndimage.binary_propagation(seeds, np.ones((3,) * wild.ndim), wild | seeds)
    data.target[inside][wild] = data.pixels.light[wild] - errors[wild]
    kinds[wild], errors[wild] = OUTLIER, 0
    data.list_pixels()


def _deviation(data: DataTerm) -> float:
    """The dual's standard deviation, where the noise is as usual."""
    inside = data.domain.inside
    sizes = np.abs(sample(data.dual[inside], 2048))
    if data.precision is not None:
        sizes *= np.sqrt(sample(data.precision[inside], 2048))
    sizes = sizes[sample(data.pixels.kinds, 2048) < MISSING]
    measured = float(np.median(sizes)) / _MEDIAN if len(sizes) else 0.0
    return max(measured, math.sqrt(data.covariance.diagonal) / 2)
