"""The background of a field of stars or beads, its noise, and where the points are."""

from dataclasses import dataclass

import numpy as np

from fastflex._restore.calibration.encoding import Encoding
from fastflex._support.checks import Array

#: The standard deviation of a normal variable, over its median absolute deviation.
MAD = 1.4826
# A point stands this many deviations above its surroundings, after smoothing.
_SIGNIFICANT = 7
# The brightest points, which are measured for their width, and all that are kept.
_MEASURED, _MOST_POINTS = 40, 400
# The background is one level in cells of this side, or of this many widths of a point.
_CELL, _CELL_WIDTHS = 32, 6


@dataclass(frozen=True)
class Field:
    """A picture of points, scaled so that the brightest pixel is near 1."""

    #: The picture less its background; 0 where it is ignored.
    light: Array
    #: Pixels that are neither ignored nor saturated.
    valid: Array
    saturated: Array
    noise: float
    #: A typical point's width at half its height, along each axis.
    widths: Array
    #: A row of indices for each point, the brightest first.
    peaks: Array


def _background(values: Array, usable: Array, cell: int) -> Array:
    """A smooth surface through the medians of cells, each of which spans all planes."""
    from scipy.interpolate import make_interp_spline
    from scipy.ndimage import distance_transform_edt

    edges = [np.linspace(0, n, max(n // cell, 1) + 1).astype(int) for n in values.shape[-2:]]
    # A bead's haze fills much of a small volume, and would be taken for background.
    if values.ndim == 3:
        edges = [each[[0, -1]] if len(each) < 5 else each for each in edges]
    levels = np.full([len(each) - 1 for each in edges], np.nan)
    for i, j in np.ndindex(levels.shape):
        place = ..., slice(*edges[0][i : i + 2]), slice(*edges[1][j : j + 2])
        if usable[place].mean() > 0.2:
            levels[i, j] = np.median(values[place][usable[place]])
    if np.isnan(levels).all():
        return np.median(values[usable])
    levels = levels[tuple(distance_transform_edt(np.isnan(levels), None, False, True))]
    for axis, each in enumerate(edges):
        centres = (each[1:] + each[:-1] - 1) / 2
        spline = make_interp_spline(centres, levels, min(len(centres) - 1, 2), axis=axis)
        levels = spline(np.arange(each[-1]))
    return levels.astype(np.float32)


def _deviation(values: Array) -> float:
    """A robust standard deviation. Sparse counts, which are mostly 0, have no median deviation."""
    values = values[:: values.size // 200_000 | 1]
    misses = np.abs(values - np.median(values))
    return max(MAD * float(np.median(misses)), float(np.quantile(misses, 0.9)) / 2.5, 1e-5)


def _saturated(values: Array, ignored: Array, ceiling: float) -> Array:
    """Pixels at the top of their type's range, or on a plateau at the picture's greatest value."""
    from scipy.ndimage import label

    top = (values == values[~ignored].max()) & ~ignored
    # A peak that lies midway between pixels ties with 2 of them on each axis.
    plateau = np.bincount(label(top)[0][top]).max() > 2**values.ndim
    return top if plateau or values[top][0] >= ceiling else np.zeros_like(top)


def _peaks(light: Array, ignored: Array, widths: Array) -> Array:
    """Significant maxima of what is about as small as a point, the brightest first."""
    from scipy.ndimage import gaussian_filter, label, maximum_filter, uniform_filter

    smooth = gaussian_filter(light, widths / 4)
    contrast = smooth - uniform_filter(smooth, 2 * np.ceil(1.5 * widths).astype(int) + 1)
    tops = smooth == maximum_filter(smooth, 2 * np.ceil(widths / 2).astype(int) + 1)
    tops &= (contrast > _SIGNIFICANT * _deviation(contrast[~ignored])) & (contrast > smooth / 5)
    # A flat top counts once.
    first = np.unique(label(tops, np.ones((3,) * light.ndim))[0][tops], return_index=True)[1]
    return np.argwhere(tops)[first][np.argsort(-smooth[tops][first], kind="stable")]


def _widths(light: Array, peak: Array) -> Array:
    """The extent along each axis of the patch about `peak` that is above half its height."""
    from scipy.ndimage import label

    first = np.maximum(peak - _CELL, 0)
    window = light[tuple(map(slice, first, peak + _CELL + 1))]
    patches = label(window >= light[tuple(peak)] / 2)[0]
    places = np.argwhere(patches == patches[tuple(peak - first)])
    # The diameter of the ball that has these second moments.
    return 2 * np.sqrt((light.ndim + 2) * (places.var(axis=0) + 1 / 12))


def survey(pixels: Array, ignored: Array, encoding: Encoding) -> Field | None:
    """Find the points of a picture or volume. None if it has none."""
    from scipy.ndimage import maximum_filter

    if ignored.all() or pixels[~ignored].min() == pixels[~ignored].max():
        return None
    ceiling = np.iinfo(pixels.dtype).max if pixels.dtype.kind in "iu" else np.inf
    saturated = _saturated(pixels, ignored, ceiling)
    pixels = encoding.decode(pixels)
    low, high = float(pixels[~ignored].min()), float(pixels[~ignored].max())
    values = np.where(ignored, 0, (pixels - np.float64(low)) / (high - low)).astype(np.float32)
    light = (values - _background(values, ~ignored, _CELL)) * ~ignored

    peaks = _peaks(light, ignored, np.full(light.ndim, 4.0))
    peaks = peaks[light[tuple(peaks.T)] > 0]
    if not len(peaks):
        return None
    unclipped = peaks[~saturated[tuple(peaks.T)]]
    measured = (unclipped if len(unclipped) else peaks)[:_MEASURED]
    # Ripples on the skirt of a bright point are not points.
    heights = light[tuple(measured.T)]
    tallest = maximum_filter(light, 2 * _CELL // 3 + 1)[tuple(measured.T)]
    measured = measured[heights >= min(0.5, (heights / tallest).max()) * tallest]
    every = np.array([_widths(light, peak) for peak in measured])
    # A hot pixel is no point: it fills one pixel, where light spreads along every axis.
    spread = every[(every[:, -2:] > 1.5).all(axis=1)]
    widths = np.median(spread if len(spread) else every, axis=0)

    near = np.zeros(light.shape[-2:], bool)
    near[tuple(peaks.T[-2:])] = True
    near = maximum_filter(near, 2 * np.ceil(3 * widths[-2:]).astype(int) + 1)
    sky = ~ignored & ~near if (~ignored & ~near).mean() > 0.1 else ~ignored
    cell = max(int(_CELL_WIDTHS * widths[-1]), _CELL * 3 // 4)
    light = (values - _background(values, sky, cell)) * ~ignored
    peaks = _peaks(light, ignored, widths)[:_MOST_POINTS]
    if not len(peaks):
        return None
    return Field(light, ~ignored & ~saturated, saturated, _deviation(light[sky]), widths, peaks)
