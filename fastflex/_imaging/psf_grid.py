"""A PSF that varies over the frame."""

from typing import Any

import numpy as np

from fastflex._support.checks import Array, frozen_copy
from fastflex._support.pickling import Rebuilt


class Grid(Rebuilt):
    """A PSF that varies over the frame. It goes wherever a PSF goes.

    The frame is cut into equal tiles. The blur is Σ psf_k ∗ (w_k·u), whose weights w_k are linear
    between the tiles' centres along each axis, and constant beyond the outer ones (Hirsch, Sra,
    Schölkopf and Harmeling, 2010). So each point of the scene spreads as the PSF at its own place.

    Parameters
    ----------
    psfs
        One leading axis for each axis of the picture, and then the PSF's own: ``psfs[i, j]`` is the
        PSF at the centre of that tile. A leading axis has length 1 where the PSF does not vary.

    Attributes
    ----------
    psfs
        A read-only copy, in float64.

    Examples
    --------
    >>> import fastflex as ff
    >>> ff.psf.Grid([[[[1.0]], [[3.0]]]]).psfs.shape
    (1, 2, 1, 1)
    """

    psfs: Array

    def __init__(self, psfs: Any) -> None:
        self.psfs = psfs = frozen_copy("the Grid's psfs", psfs, np.float64)
        if psfs.ndim not in (2, 4, 6):
            raise ValueError(
                f"the Grid's psfs have shape {psfs.shape}; they need one axis of tiles for each of "
                "the picture's 1 to 3 axes, and then as many for the PSF, as in (3, 3, 15, 15)"
            )
        if not (lit := psfs.any(axis=tuple(range(psfs.ndim // 2, psfs.ndim)))).all():
            raise ValueError(f"the Grid's psfs{np.argwhere(~lit)[0].tolist()} is all zeros")

    def _arguments(self) -> dict[str, Any]:
        return {"psfs": self.psfs}

    def __repr__(self) -> str:
        return f"Grid(<psfs of shape {self.psfs.shape}>)"


def listed(psfs: Array) -> list[Array]:
    """The PSF of each tile."""
    return list(psfs.reshape(-1, *psfs.shape[psfs.ndim // 2 :]))


def kept(psf: Any) -> Array | Grid:
    """A PSF as it was given, which no later change to the caller's can reach."""
    return psf if isinstance(psf, Grid) else np.array(psf)


def values_of(psf: Array | Grid) -> Array:
    """Its numbers, in float64. A grid has twice the axes of a PSF for the same picture."""
    return psf.psfs if isinstance(psf, Grid) else psf.astype(np.float64)


def checked_grid(grid: Grid, shape: tuple[int, ...]) -> Array:
    """Its `psfs`, once they are known to suit a picture of this shape."""
    tiles = grid.psfs.shape[: grid.psfs.ndim // 2]
    if len(tiles) != len(shape):
        raise ValueError(
            f"the Grid has {len(tiles)} axes of tiles, but the picture has shape {shape}; they "
            "need as many axes, leaving out any channel_axis"
        )
    if any(count > size for count, size in zip(tiles, shape, strict=True)):
        raise ValueError(f"the Grid has {tiles} tiles, and the picture only {shape} pixels")
    return grid.psfs
