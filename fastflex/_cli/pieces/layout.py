"""How an image falls into planes or volumes that are restored one by one, and their PSFs."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fastflex._cli.psf_axes import reordered
from fastflex._support.checks import Array
from fastflex.io._image import UNNAMED, Image, has_alpha

# A position on each axis of the image, with None on those that are restored together.
Index = tuple[int | None, ...]
# A PSF of up to this many planes is as likely to hold channels as depths.
_FEW_PLANES = 4


class NoDepth(ValueError):
    """A flat image was given a PSF that is a volume."""


def _described(image: Image) -> str:
    return f"axes {image.axes} and shape {tuple(image.data.shape)}"


def named_axes(image: Image, axes: str | None, channel_axis: int | None) -> str:
    """The file's axes, corrected by ``--axes`` or ``--channel-axis``."""
    ndim = len(image.axes)
    if axes is not None and len(axes) != ndim:
        raise ValueError(f"--axes {axes} does not fit an image read with {_described(image)}")
    axes = axes or image.axes
    if channel_axis is not None:
        if not -ndim <= channel_axis < ndim or ndim < 3:
            raise ValueError(f"--channel-axis {channel_axis} does not fit {_described(image)}")
        if axes[channel_axis] not in "CS":
            letters = list(
                "YX".rjust(ndim - 1, "Q")
                if axes[channel_axis] in "YX" or "X" not in axes
                else np.delete([*axes], channel_axis)
            )
            letters.insert(channel_axis % ndim, "C")
            axes = "".join(letters)
    if image.axes.endswith("S") and axes[-1] in "YX":
        raise ValueError(
            f"the last axis of an image read with {_described(image)} is too short for rows or "
            f"columns; name the axes in that order, such as --axes {image.axes[:-1]}C"
        )
    if ndim < 2:
        raise ValueError(f"the file holds a row of {image.data.shape[0]} numbers, not an image")
    if not axes.count("X") == axes.count("Y") == 1:
        raise ValueError(
            f"the file does not say which axes of shape {tuple(image.data.shape)} are rows, "
            f"columns and channels; name them with --axes, such as {'YXC'.rjust(ndim, 'Z')} or "
            f"{'ZYX'.rjust(ndim, 'T')}"
        )
    return axes


def colour_axis(image: Image) -> int | None:
    """The axis that could hold one picture's colours: of samples, or else of channels."""
    for letter in "SC":
        at = image.axes.find(letter)
        if at >= 0 and image.data.shape[at] - (letter == "S" and has_alpha(image)) > 1:
            return at
    return None


def resolved_axes(image: Image, psf: Image) -> tuple[str, str]:
    """The axes of the image and of the PSF, once each has explained the other's unnamed axis."""
    axes, shape = image.axes, image.data.shape
    unnamed = [i for i, axis in enumerate(axes) if axis in UNNAMED and shape[i] > 1]
    channels = [size for axis, size in zip(axes, shape, strict=True) if axis in "CSE"]
    psf_axes = psf.axes
    if psf_axes == "QQYX":
        psf_axes = "CZYX" if "Z" in axes or unnamed else "VUYX"
    if psf_axes == "QYX":
        per_channel = "Z" not in axes and not unnamed and len(psf.data) in channels
        psf_axes = "CYX" if per_channel else "ZYX"
        # A volume's PSF fades towards both ends.
        peaks = psf.data.max(axis=(1, 2))
        level = len(peaks) <= _FEW_PLANES or max(peaks[[0, -1]]) > peaks.max() / 2
        if "Z" not in axes and [shape[i] for i in unnamed] == [len(peaks)] and level:
            as_z, as_c = (axes[: unnamed[0]] + letter + axes[unnamed[0] + 1 :] for letter in "ZC")
            raise ValueError(
                f"the image and the PSF both have {len(peaks)} planes, which may be channels or "
                f"depths; say which with --axes {as_c} or --axes {as_z}"
            )
    if "Z" in psf_axes and "Z" not in axes:
        if len(unnamed) != 1:
            doubt = "does not say which axis is Z" if unnamed else "has no Z axis"
            raise (ValueError if unnamed else NoDepth)(
                f"the PSF is a volume of shape {psf.data.shape}, and the image, with "
                f"{_described(image)}, {doubt}; name its axes with --axes, or give a 2-D PSF"
            )
        axes = f"{axes[: unnamed[0]]}Z{axes[unnamed[0] + 1 :]}"
    return axes, psf_axes


@dataclass(frozen=True)
class Layout:
    """The axes `spatial` are restored together, and with them `colour` if there is one.

    `psfs` has one PSF or grid, or one for each entry of the axis `channel`.
    """

    axes: str
    shape: tuple[int, ...]
    spatial: tuple[int, ...]
    psfs: Array
    channel: int | None
    alpha: bool
    colour: int | None

    @classmethod
    def of(cls, image: Image, psf: Image, rgb: bool) -> "Layout":
        """Match an image with a PSF, or say why they do not fit."""
        axes, psf_axes = resolved_axes(image, psf)
        shape, alpha = tuple(image.data.shape), has_alpha(image)
        psfs, channel = psf.data[None], None
        if psf_axes.startswith("C"):
            counts = [
                size - (alpha and axis == "S") for axis, size in zip(axes, shape, strict=True)
            ]
            fitting = [i for i, a in enumerate(axes) if a in "CSE" and counts[i] == len(psf.data)]
            if len(fitting) != 1:
                raise ValueError(
                    f"the PSF has {len(psf.data)} channels, which do not match an image with "
                    f"{_described(image)}; name its axes with --axes, or give a PSF of one channel"
                )
            psfs, channel, psf_axes = psf.data, fitting[0], psf_axes[1:]
        psf_axes = psf_axes.lstrip("WVU")
        spatial = tuple(i for i, axis in enumerate(axes) if axis in psf_axes)
        order = [psf_axes.index(axes[i]) for i in spatial]
        psfs = np.array([reordered(each, order) for each in psfs])
        return cls(axes, shape, spatial, psfs, channel, alpha, colour_axis(image) if rgb else None)

    @property
    def together(self) -> tuple[int, ...]:
        """The axes of what is restored at once."""
        return tuple(i for i in range(len(self.axes)) if i in self.spatial or i == self.colour)

    def size(self, axis: int) -> int:
        """How many entries of an axis are restored, which leaves out alpha."""
        return self.shape[axis] - (self.alpha and self.axes[axis] == "S")

    def indices(self) -> Iterator[Index]:
        """Every plane or volume. Those of alpha are among them, each on its own."""
        spans = [
            [None, *range(self.size(axis), size)] if axis in self.together else range(size)
            for axis, size in enumerate(self.shape)
        ]
        for index in itertools.product(*spans):
            yield tuple(index)

    def is_alpha(self, index: Index) -> bool:
        """Whether this plane is opacity, which is copied."""
        return self.alpha and index[at := self.axes.index("S")] == self.shape[at] - 1

    def psf_number(self, index: Index) -> int:
        """Which of `psfs` blurred this plane."""
        return 0 if self.channel is None else index[self.channel] or 0
