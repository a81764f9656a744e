"""A start for saturated stars. The least change that fits a star's wings is a ring, not a point."""

import numpy as np

from fastflex._kernels.restore.holes import AT_LEAST, DATA
from fastflex._restore.likelihood.data import DataTerm
from fastflex._support.checks import Array


def start_from_points(data: DataTerm, scene: Array, sky: float, noise: float) -> None:
    """Fit `scene` again, from the brightest point that the data allow amid each saturated patch."""
    import scipy.ndimage

    covariance, inside = data.covariance, data.domain.inside
    light, kinds = data.pixels.light, data.pixels.kinds
    points, psf, clipped = np.zeros_like(data.target), covariance.psf, kinds == AT_LEAST
    points[inside] = clipped
    covariance.adjoint(points, points)
    depth = points[inside]
    middles = clipped & (depth == scipy.ndimage.maximum_filter(depth, 3)) & (depth < 0.9999)
    room = np.where(kinds == DATA, np.maximum(light - sky, 0) + 3 * noise, np.inf)
    room = np.pad(room, [(n // 2, n - 1 - n // 2) for n in psf.shape], constant_values=np.inf)
    windows, lit = np.lib.stride_tricks.sliding_window_view(room, psf.shape), psf > 0
    points.fill(0)
    for place in zip(*np.nonzero(middles), strict=True):
        if np.isfinite(flux := (windows[place][lit] / psf[lit]).min()):
            points[place] = flux
    covariance.blur(points, scene)
    np.maximum(light, scene[inside] + sky, out=data.target[inside], where=clipped)
    scene[...] = points
    data.fit(scene)
    scene += points
