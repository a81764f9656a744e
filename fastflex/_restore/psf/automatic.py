"""The PSF that `deblur` finds when it is given none, and what it does if there is no blur."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastflex._restore.calibration.estimate import Estimate
from fastflex._restore.psf.estimation import estimated
from fastflex._restore.psf.grids import registered, stacked
from fastflex._restore.psf.regions import View
from fastflex._restore.results import Restored
from fastflex._restore.settings import Settings, is_dask, missing
from fastflex._support.checks import Array


def unless_sharp(
    restore: Callable[[], Restored], image: Any, settings: Settings, estimates: Sequence[Estimate],
    mask: Any, noise: Any,
) -> Restored:  # fmt: skip
    """The result under PSFs that were found. A channel with no blur stays as it is.

    Only its missing pixels are filled in. If that leaves nothing to do, `restore` is not called.
    """
    points = np.array([psf.size == 1 for psf in settings.psfs])
    if not points.any():
        return restore()
    kept = points.reshape([-1 if a == settings.channel_axis else 1 for a in range(image.ndim)])
    if is_dask(image):
        import dask.array as da

        axes = tuple(range(image.ndim))
        layers = (x for a in (image, mask, noise) for x in (a, None if a is None else axes))
        holes = da.blockwise(missing, axes, *layers, dtype=bool) | da.ma.getmaskarray(image)
        kept = kept & ~holes
    else:
        kept = kept & ~missing(image, mask, noise)
    same = image.astype(settings.dtype)
    same = np.maximum(same, settings.offset) if settings.nonnegative else same
    if not is_dask(image) and kept.all():
        nothing = np.zeros(image.shape, bool), np.zeros(image.shape, np.float32)
        return Restored(same, *nothing, list(estimates))
    made = restore()
    found = (made.set_aside, False), (made.residual, np.float32(0))
    aside, residual = (None if a is None else np.where(kept, none, a) for a, none in found)
    return Restored(np.where(kept, same, made.image), aside, residual, made.estimates)


def psf_of(image: Any, mask: Any, settings: Settings, gamma: Any) -> Array:
    """The PSF of a picture. Channels that are not colours each get one, along their axis."""
    axis = settings.channel_axis
    plane = tuple(other for other in range(image.ndim) if other != axis)

    def psf(kept: tuple[int, ...], channel: int = 0) -> Array:
        view, hidden = (
            a if a is None else View.of(a, kept, (channel,) * a.ndim) for a in (image, mask)
        )
        return estimated(view, None, None, hidden, settings.rgb, gamma, settings.threads).psf

    if axis is None or settings.rgb:
        return psf(plane if axis is None else (*plane, axis))
    psfs = registered([psf(plane, channel) for channel in range(image.shape[axis])])
    return np.moveaxis(stacked(psfs), 0, axis)
