"""The PSF that `deblur` finds when it is given none."""

from typing import Any

import numpy as np

from fastflex._restore.psf.estimation import estimate_psf
from fastflex._restore.psf.grids import registered, stacked
from fastflex._restore.psf.regions import View, checked_picture
from fastflex._support.checks import Array, integer


def psf_of(
    image: Any, *, mask: Any, channel_axis: Any, rgb: Any, gamma: Any, threads: int | None
) -> Array:
    """The PSF of a picture. Channels that are not colours each get one, along `channel_axis`."""
    options = {"rgb": rgb, "gamma": gamma, "threads": threads}
    if channel_axis is None:
        return estimate_psf(image, mask=mask, **options)
    image, _ = checked_picture(image, None, colour=False)
    if integer("channel_axis", channel_axis, -image.ndim) >= image.ndim:
        raise ValueError(
            f"channel_axis must be an axis of the image of shape {image.shape}, not {channel_axis}"
        )
    axis = int(channel_axis) % image.ndim
    plane = tuple(other for other in range(image.ndim) if other != axis)

    def psf(kept: tuple[int, ...], channel: int) -> Array:
        at = (channel,) * image.ndim
        own_mask = View.of(mask, kept, at) if np.shape(mask) == image.shape else mask
        return estimate_psf(View.of(image, kept, at), mask=own_mask, **options)

    if rgb:
        return psf((*plane, axis), 0)
    psfs = registered([psf(plane, n) for n in range(image.shape[axis])])
    return np.moveaxis(stacked(psfs), 0, axis)
