"""A PSF as an `Image`: its axes are any channels, then any tiles of a grid, then Z, Y and X."""

from collections.abc import Callable

import numpy as np

from fastflex._restore.psf.grids import stacked
from fastflex._restore.psf.varying import each_tile
from fastflex._support.checks import Array
from fastflex.io._image import Image

#: The axes of one channel's PSF, by their count. W, V and U count the tiles along Z, Y and X.
AXES = {2: "YX", 3: "ZYX", 4: "VUYX", 6: "WVUZYX"}


def varies(psf: Image) -> bool:
    """Whether it is a grid."""
    return "U" in psf.axes


def channels_of(psf: Image) -> list[Array]:
    """The PSF of each channel, or one for all."""
    return list(psf.data) if psf.axes.startswith("C") else [psf.data]


def each_psf(change: Callable[[Array], Array], channel: Array) -> Array:
    """A channel's PSF changed, or those of all its tiles."""
    return each_tile(change, channel) if channel.ndim > 3 else change(channel)


def reordered(channel: Array, order: list[int]) -> Array:
    """A channel's PSF with its axes, and those of any tiles, in this order."""
    tiles = channel.ndim - len(order)
    return channel.transpose(*order[:tiles], *(tiles + axis for axis in order))


def as_image(psfs: list[Array], image: Image) -> Image:
    """One PSF, or one for each channel, with the voxel size and the order of rows of `image`."""
    grids = {psf.shape[: psf.ndim // 2] for psf in psfs if psf.ndim > 3}
    if len(grids) > 1:
        raise ValueError(f"the channels' PSFs must have one grid of tiles, not {sorted(grids)}")
    for tiles in grids:
        psfs = [np.broadcast_to(psf, tiles + psf.shape[-len(tiles) :]) for psf in psfs]
    data, axes = stacked(psfs), AXES[psfs[0].ndim]
    metadata = {
        key: {axis: value for axis, value in image.metadata[key].items() if axis in axes}
        for key in image.metadata.keys() & {"spacing", "units"}
    }
    metadata |= {key: image.metadata[key] for key in image.metadata.keys() & {"row_order"}}
    return Image(data, "C" + axes, metadata) if psfs[1:] else Image(data[0], axes, metadata)
