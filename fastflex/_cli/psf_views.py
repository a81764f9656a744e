"""The plane or volume of each channel from which a PSF is found. Nothing is read until sliced."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastflex._restore.psf.regions import View
from fastflex._support.checks import Array
from fastflex.io._image import UNNAMED, Image, has_alpha
from fastflex.io._lazy import Lazy, Region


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


class _Union(Lazy):
    def __init__(self, masks: list[Any]) -> None:
        super().__init__(masks[0].shape, bool)
        self.masks = masks

    def read(self, region: Region) -> Array:
        return np.logical_or.reduce([mask[region] != 0 for mask in self.masks])


@dataclass(frozen=True)
class Picture:
    """An image whose axes are named, and all else that finding its PSF depends on."""

    image: Image
    #: Arrays in its shape that are non-zero on pixels to ignore.
    masks: list[Any]
    rgb: bool = False
    gamma: float | str = 1.0
    threads: int | None = None
    #: The frame to look at, by default the first.
    at: tuple[int, ...] = ()

    def frame_of(self, index: Sequence[int | None]) -> tuple[int, ...]:
        """The same for all planes that were taken at one time and place."""
        channel = channel_axis(self.image)[0]
        apart = [a not in "YXS" and axis != channel for axis, a in enumerate(self.image.axes)]
        return tuple((n or 0) * own for n, own in zip(index, apart, strict=True))

    def views(self, volume: bool, rgb: bool) -> list[tuple[View, View | None]]:
        """A view and its mask for each channel, or with `rgb` one that has the colours last.

        Without `volume`, it is the middle plane of a stack.
        """
        image, data = self.image, self.image.data
        depth, (channel, count) = depth_axis(image), channel_axis(image)
        kept = [image.axes.index("Y"), image.axes.index("X")]
        at = list(self.at or [0] * data.ndim)
        if depth is not None:
            at[depth] = data.shape[depth] // 2
            kept = [depth, *kept] if volume else kept
        shape = tuple(data.shape[axis] for axis in kept)
        if channel is None:
            found = [View(data, tuple(kept), tuple(at), shape)]
        elif rgb:
            found = [View(data, (*kept, channel), tuple(at), (*shape, count))]
        else:
            places = [(*at[:channel], n, *at[channel + 1 :]) for n in range(count)]
            found = [View(data, tuple(kept), place, shape) for place in places]
        return [(v, replace(v, array=_Union(self.masks)) if self.masks else None) for v in found]
