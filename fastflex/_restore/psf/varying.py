"""The `psfs` of a `Grid`, tile by tile, and the single PSFs that stand for them."""

from collections.abc import Callable

import numpy as np
import scipy.fft

from fastflex._imaging.psf_grid import listed
from fastflex._restore.psf.grids import about_origin, stacked
from fastflex._support.checks import Array


def each_tile(change: Callable[[Array], Array], grid: Array) -> Array:
    """The grid with each PSF changed, and padded to one shape."""
    psfs = stacked([change(psf) for psf in listed(grid)])
    return psfs.reshape(*grid.shape[: grid.ndim // 2], *psfs.shape[1:])


def mean_psf(grid: Array) -> Array:
    """It reaches as far as any of them."""
    return grid.mean(axis=tuple(range(grid.ndim // 2)))


def rms_psf(grid: Array) -> Array:
    """The symmetric PSF that gives a picture the same power spectrum as the grid does."""
    sides = tuple(side | 1 for side in grid.shape[grid.ndim // 2 :])
    shape = [scipy.fft.next_fast_len(side + side // 2, real=True) for side in sides]
    power = sum(np.abs(scipy.fft.rfftn(psf.astype(np.float32), shape)) ** 2 for psf in listed(grid))
    psf = about_origin(scipy.fft.irfftn(np.sqrt(power), shape), sides).astype(np.float64)
    return psf / psf.sum()
