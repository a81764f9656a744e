"""The tiles that a picture is calibrated on, cleared of what would mislead the estimates."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fastflex._imaging.filters import Filters
from fastflex._kernels.restore.holes import AT_LEAST, DATA, FILL, OUTLIER
from fastflex._restore.calibration.camera import Camera, Reading, local_precision
from fastflex._restore.calibration.spectrum import GENEROUS
from fastflex._restore.domain import CORE, Domain, reach
from fastflex._restore.likelihood.covariance import covariances
from fastflex._restore.likelihood.data import DataTerm, Workspace
from fastflex._restore.likelihood.outliers import screen
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array

Place = tuple[slice, ...]

# The side of a tile by the number of axes, if the PSF does not call for more.
_SIDE = {1: 2048, 2: 256, 3: 48}
# Tiles hold this share of a large picture, within these counts of pixels.
_SAMPLED, _FEWEST, _MOST = 1 / 16, 1 << 18, 1 << 20
# Spots: this share of outliers have others beside and above them, and they hold this of the power.
_SPOTS = np.array([0.4, 0.1])
# A window closes over a flaw like a Gaussian of this width, unless less than this share is left.
_FADE, _LEAST_CLEAR = 3, 0.2


def tile_places(shape: Sequence[int], psf: Array, shares: int = 1) -> Iterator[Place]:
    """Tiles of one shape that overlap, or are evenly scattered if there would be too many.

    The array of this `shape` is one of so many `shares` of a picture.
    """
    widths = 2 * np.array(reach([psf], 2, CORE)) + 1
    sides = np.minimum(np.clip(4 * widths, _SIDE[psf.ndim], 2 * _SIDE[psf.ndim]), shape)
    wanted = np.clip(_SAMPLED * math.prod(shape), _FEWEST, _MOST) / shares
    room, most = shape - sides, max(1, wanted // sides.prod())
    counts = np.ceil(room / sides * 4 / 3 - 0.1).astype(int) + 1
    while counts.prod() > most:
        counts[counts.argmax()] -= 1
    starts = [
        np.linspace(0, spare, count)
        if count > 1 and spare < count * side
        else (np.arange(count) + 0.5) * spare / count
        for spare, count, side in zip(room, counts, sides, strict=True)
    ]
    for corner in itertools.product(*starts):
        yield tuple(
            slice(int(i), int(i) + int(side)) for i, side in zip(corner, sides, strict=True)
        )


@dataclass(frozen=True)
class Tile:
    """Channels on the first axis, with predictions where they are not data."""

    light: Array
    #: A window that closes smoothly over lamps, fills and possible overlays, or None.
    clear: Array | None
    #: The share of the pixels under that window that are data.
    seen: float
    #: The noise's variance over its mean.
    variances: Array | float


def completed(
    readings: Sequence[Reading], psfs: Sequence[Array], camera: Camera, variance: float,
    outliers: bool, overlays: bool, threads: int,
) -> list[Tile]:  # fmt: skip
    """The tiles. Their `outliers` are marked in the readings, and their `overlays` shut out."""
    domain = Domain.around(readings[0].shape, reach(psfs, 2, CORE / 10), "unknown")
    filters, workspace = Filters(domain.shape, threads), Workspace(domain.shape)
    each_channel = covariances(psfs, domain, filters, variance)
    colour, scratch, tiles = GENEROUS.multiplier(filters), aligned(domain.shape, np.float32), []
    for covariance in set(each_channel):
        covariance.set(colour, 1.0, screening=True)
    for reading in readings:
        variances = camera.variances(reading, threads)
        precision = local_precision(variances, variance, psfs[0], domain, filters)
        light = np.empty((len(psfs), *domain.frame), np.float32)
        flaws = np.zeros(domain.frame, bool)
        for pixels, covariance, out in zip(reading.channels, each_channel, light, strict=True):
            data = DataTerm(pixels, covariance, variance, precision, workspace)
            suspects = screen(data, scratch, outliers)
            if pixels.kinds.any():
                flaws |= (pixels.kinds == AT_LEAST) | (pixels.kinds == FILL)
            if overlays:
                flaws |= suspects
            out[...] = data.target[domain.inside]
        clear = _window_over(flaws)
        data_shares = (np.average(each.kinds == DATA, weights=clear) for each in reading.channels)
        tiles.append(
            Tile(
                light,
                clear,
                float(np.mean(list(data_shares))),
                1.0 if variances is None else variances / variance,
            )
        )
    return tiles


def objects_were_marked(readings: Sequence[Reading], tiles: Sequence[Tile], sky: float) -> bool:
    """Whether the outliers are spots that hold much of the light, as under too wide a PSF."""
    sums = np.zeros(4)
    for reading, tile in zip(readings, tiles, strict=True):
        for pixels, kept in zip(reading.channels, tile.light, strict=True):
            inner = marked = pixels.kinds == OUTLIER
            for axis in range(marked.ndim)[-2:]:
                inner = inner & (np.roll(marked, 1, axis) | np.roll(marked, -1, axis))
            heights = pixels.light - np.array([kept, np.full_like(kept, sky)])
            sums += [
                inner.sum(),
                np.square(heights[0]).sum(),
                marked.sum(),
                np.square(heights[1]).sum(),
            ]
    return bool((sums[:2] > _SPOTS * sums[2:]).all())


def _window_over(flaws: Array) -> Array | None:
    if not flaws.any():
        return None
    import scipy.ndimage

    open_ = ~scipy.ndimage.maximum_filter(flaws, 4 * _FADE + 3)
    clear = scipy.ndimage.gaussian_filter(open_.astype(np.float32), _FADE, truncate=2.5)
    return clear if np.mean(clear**2) > _LEAST_CLEAR else None
