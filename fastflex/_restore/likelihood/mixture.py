"""Overlays and the rims of lamps: what no sparse scene explains without ringing.

Such flaws are too wide to be predicted pixel by pixel. So the tiles that may hold them are fitted
under a mixture of inliers and outliers (Cho, Wang and Lee, 2011): a pixel's weight falls as the
residuals around it grow. The prior is strong, and the fit's gain low, so the scene cannot bend to
them. What then stays unexplained is set aside.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastflex._imaging.filters import Filters
from fastflex._kernels.restore.holes import AT_LEAST, AT_MOST, DATA, FILL, MISSING, OUTLIER
from fastflex._kernels.runtime import launch
from fastflex._restore.domain import CORE, Domain, reach
from fastflex._restore.likelihood.data import DataTerm
from fastflex._restore.priors.wavelets import WaveletPrior
from fastflex._support.checks import Array

Place = tuple[slice, ...]

_SIDE, _STEPS, _INERTIA = 400, 16, 0.87
# The scale of the residuals falls from this share of the largest one to this share of the picture's
# contrast, or so many deviations of the noise. An outlier's is the last number times that.
_FIRST, _LAST, _DEVIATIONS, _OUTLIER = 0.08, 0.25, 4, 0.77
# The prior's threshold, over that scale.
_THRESHOLD = 2.3
# The fit is damped by this stencil, which limits its gain to about 3.
_DAMPING = np.array([[0, -1, 0], [-1, 5, -1], [0, -1, 0]]) / 100
# The scene may go this share of the contrast below the darkest pixel.
_SLACK = 0.17
# Under a PSF that covers fewer pixels, a wire or a glint in the scene looks like an overlay.
_LEAST_AREA = 10
# A lamp that stays takes in the clipped pixels so far around it.
_SPREAD = 6
# A lamp is clipped light that is predicted to lie this share of the contrast beyond its bound.
_LAMP = 0.2
# A flaw has this many seeds for each pixel where it is wider than a line. A texture has fewer.
_SEEDS = 0.025
# Multiply-adds, or their equal in time, for each pixel of a tile.
_WORK = 5000


class _Fit(NamedTuple):
    scene: Array
    blurred: Array
    outliers: Array


def fit_robustly(data: DataTerm, suspects: Array, scene: Array, low: float) -> None:
    """Mark the outliers near suspects and lamps, and there replace the scene and the targets."""
    light, kinds, psf = data.pixels.light, data.pixels.kinds, data.covariance.psf
    if np.square(psf).sum() > 1 / _LEAST_AREA:
        return
    widths, completed = reach([psf], 2, CORE / 10), data.target[data.domain.inside]
    tiles = [
        (window, own)
        for window, own in _tiles(kinds.shape, 2 * np.array(widths) + 4)
        if suspects[window].any() or _has_lamp(kinds[window], completed[window], light[window])
    ]
    last, fits = max(_LAST, _DEVIATIONS * math.sqrt(data.variance)), {}

    def task(start: int, stop: int) -> None:
        for k in range(start, stop):
            window, own = tiles[k]
            domain = Domain.around(light[window].shape, widths, "unknown")
            fit = _fit(
                light[window], kinds[window], Filters(domain.shape, 1), psf, domain, last, low
            )
            seeds = suspects[window] | (kinds[window] == AT_LEAST) | (kinds[window] == OUTLIER)
            fits[k] = _marked(kinds[window], _touching(fit.outliers, seeds))[own]
            scene[window][own], holes = fit.scene[own], fits[k] != DATA
            np.copyto(data.target[window][own], fit.blurred[own], where=holes)

    launch(task, len(tiles), data.threads, _WORK * _SIDE**2 * len(tiles))
    for k, marked in fits.items():
        kinds[tiles[k][0]][tiles[k][1]] = marked
    if fits:
        data.list_pixels()


def _has_lamp(kinds: Array, completed: Array, light: Array) -> bool:
    return bool(kinds.any() and ((kinds == AT_LEAST) & (completed > light + _LAMP)).any())


def _marked(kinds: Array, outliers: Array) -> Array:
    """The new kinds. Clipped light that is wider than a track may be a lamp, and stays as it is."""
    import scipy.ndimage

    if not outliers.any():
        return kinds
    lamps = outliers & scipy.ndimage.binary_opening(kinds == AT_LEAST, np.ones((2, 2)))
    lamps = scipy.ndimage.binary_dilation(lamps, np.ones((3, 3)), _SPREAD, mask=kinds == AT_LEAST)
    return np.select([lamps, outliers], [FILL, OUTLIER], kinds).astype(np.int8)


def _touching(marked: Array, seeds: Array) -> Array:
    """The clusters of marked pixels that hold enough seeds. Any other may be part of the scene."""
    import scipy.ndimage

    if not marked.any():
        return marked
    labels, count = scipy.ndimage.label(scipy.ndimage.maximum_filter(marked, 5))
    wide = scipy.ndimage.binary_opening(marked, np.ones((3, 3)))
    held, areas = (np.bincount(labels[each], minlength=count + 1) for each in (seeds, wide))
    return marked & (held > _SEEDS * areas)[labels]


def _tiles(shape: tuple[int, ...], rims: Array) -> Iterator[tuple[Place, Place]]:
    """Each tile with its rim, and its own place in that."""
    counts = np.ceil(shape / np.maximum(_SIDE, 8 * rims)).astype(int)
    cuts = [np.linspace(0, n, k + 1).astype(int) for n, k in zip(shape, counts, strict=True)]
    for tile in itertools.product(*map(itertools.pairwise, cuts)):
        first, last = np.transpose(tile)
        corner = np.maximum(first - rims, 0)
        yield (
            tuple(map(slice, corner, last + rims)),
            tuple(map(slice, first - corner, last - corner)),
        )


def _fit(
    light: Array,
    kinds: Array,
    filters: Filters,
    psf: Array,
    domain: Domain,
    last: float,
    low: float,
) -> _Fit:
    transfer, inside = filters.of_kernel(psf), domain.inside
    passed = np.square(transfer).sum(axis=1, keepdims=True)
    gain = transfer / (passed + filters.of_symmetric(_DAMPING) + np.float32(1e-9))
    prior = WaveletPrior.hard()
    # A residual of the other sign meets its bound, and one of a missing pixel is nothing.
    least, most = (
        np.where((kinds == bound) | (kinds >= MISSING), np.float32(0), np.float32(limit))
        for bound, limit in ((AT_LEAST, -np.inf), (AT_MOST, np.inf))
    )
    light = np.where(kinds == OUTLIER, np.float32(0), light)
    ahead, low = domain.mirrored(light, 1), max(low, float(light.min()) - _SLACK)
    filters.apply(ahead, passed, ahead)
    scene, work, weighed = ahead.copy(), np.empty_like(ahead), np.zeros_like(ahead)

    def residuals(scene: Array) -> Array:
        filters.apply(scene, transfer, work)
        return np.minimum(np.maximum(light - work[inside], least), most)

    first = max(_FIRST * float(np.abs(residuals(scene)).max()), last)
    for scale in np.geomspace(first, last, _STEPS).tolist():
        errors = residuals(ahead)
        squares = np.square(errors)
        near = squares.copy()
        near[1:-1, 1:-1] += (
            squares[2:, 1:-1] + squares[:-2, 1:-1] + squares[1:-1, 2:] + squares[1:-1, :-2]
        )
        np.divide(errors, 1 + np.maximum(squares, near / 5) / scale**2, out=weighed[inside])
        filters.apply(weighed, gain, work, adjoint=True)
        work += ahead
        prior.step(work[None], (_THRESHOLD * scale) ** 2, ahead[None])
        moved = np.maximum(ahead, low)
        ahead, scene = moved + _INERTIA * (moved - scene), moved
    outliers = np.abs(residuals(scene)) > _OUTLIER * last
    return _Fit(scene[inside], work[inside], outliers)
