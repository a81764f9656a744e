"""The plane or volume of each channel from which a PSF is found. Nothing is read until sliced."""

from typing import Any

import numpy as np

from fastflex._restore.psf.regions import View
from fastflex.io._image import UNNAMED, Image, has_alpha


def depth_axis(image: Image) -> int | None:
    """The axis that makes the image a volume: Z, or else the only one that has no name."""
    long = [i for i, size in enumerate(image.data.shape) if size > 1]
    named = [i for i in long if image.axes[i] == "Z"]
    found = named if "Z" in image.axes else [i for i in long if image.axes[i] in UNNAMED]
    if len(found) > 1:
        raise ValueError(
            f"the file does not say which axis of shape {tuple(image.data.shape)} is Z; name its "
            "axes with --axes"
        )
    return found[0] if found else None


def channel_axis(image: Image) -> tuple[int | None, int]:
    """The axis of channels or colours, if there are several, and their count without alpha."""
    for axis, (letter, size) in enumerate(zip(image.axes, image.data.shape, strict=True)):
        count = size - (letter == "S" and has_alpha(image))
        if letter in "CSE" and count > 1:
            return axis, count
    return None, 1


def _mask_view(mask: Image, image: Image, view: View) -> Any:
    """The part of a mask that goes with `view`. A mask is shared along the axes that it lacks."""
    for letters in (image.axes, set(image.axes) - set("CS"), "ZYX", "YX"):
        own = [axis for axis, letter in enumerate(image.axes) if letter in letters]
        if tuple(image.data.shape[axis] for axis in own) == tuple(mask.data.shape):
            break
    else:
        raise ValueError(
            f"the mask has shape {tuple(mask.data.shape)}, which is not that of the image, "
            f"{tuple(image.data.shape)}, nor that of one of its planes or volumes"
        )
    sizes = {a: size for a, size in zip(view.kept, view.shape, strict=True) if a in own}
    at = tuple(view.at[axis] for axis in own)
    part = View(mask.data, tuple(map(own.index, sizes)), at, tuple(sizes.values()))
    return part if view.kept[0] in own else np.broadcast_to(part[()], view.shape[:3])


def views(image: Image, mask: Image | None, volume: bool, rgb: bool) -> list[tuple[View, Any]]:
    """A view and its mask for each channel, or with `rgb` one that has the colours last.

    It is at the first time point. Without `volume`, it is the middle plane of a stack.
    """
    depth, (channel, count) = depth_axis(image), channel_axis(image)
    kept = [image.axes.index("Y"), image.axes.index("X")]
    at = [0] * len(image.axes)
    if depth is not None:
        at[depth] = image.data.shape[depth] // 2
        kept = [depth, *kept] if volume else kept
    shape = tuple(image.data.shape[axis] for axis in kept)
    if channel is None:
        found = [View(image.data, tuple(kept), tuple(at), shape)]
    elif rgb:
        found = [View(image.data, (*kept, channel), tuple(at), (*shape, count))]
    else:
        places = [(*at[:channel], n, *at[channel + 1 :]) for n in range(count)]
        found = [View(image.data, tuple(kept), place, shape) for place in places]
    return [(view, mask and _mask_view(mask, image, view)) for view in found]
