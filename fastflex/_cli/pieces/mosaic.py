"""A colour camera's raw mosaic, in which each square of 2 × 2 pixels has four colour filters.

The pixels at one corner of all squares are an ordinary picture, of half the size and in one colour.
So the mosaic is folded into four such channels, which are restored apart and then unfolded.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastflex._cli.pieces.planes import Plane
from fastflex._restore.tiling.chunks import Place
from fastflex._support.checks import Array
from fastflex.io._image import Image
from fastflex.io._lazy import Lazy

# Cubic interpolation, as the weights that spread every other pixel over the pixels around it.
_CUBIC = np.array([-1, 0, 9, 16, 9, 0, -1]) / 16
_REACH = len(_CUBIC) // 2


def folded_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of a mosaic's four channels, which come last."""
    return (*(-(-size // 2) for size in shape), 4)


def folded_psf(psf: Array) -> Array:
    """What a PSF on the sensor's grid does to one channel, whose gaps are interpolated.

    Adding up squares of the PSF instead would widen it, and the result would be too sharp.
    """
    from scipy.ndimage import convolve1d

    for axis, size in enumerate(psf.shape):
        # The centre must lie at an even index, with room on both sides for what spreads.
        half = 2 * -(-(size // 2 + _REACH) // 2)
        widths = [(0, 0)] * psf.ndim
        widths[axis] = (half - size // 2, half - (size - 1) // 2)
        spread = convolve1d(np.pad(psf, widths), _CUBIC, axis, mode="constant")
        psf = spread.take(range(0, 2 * half + 1, 2), axis)
    return psf / psf.sum()


@dataclass(frozen=True)
class Folded:
    """A mosaic of `shape` as four channels. An odd side is completed with the value `fill`."""

    plane: Plane
    shape: tuple[int, ...]
    fill: int = 0

    @property
    def in_memory(self) -> bool:
        return self.plane.in_memory

    def on_sensor(self, place: Place) -> Place:
        """The pixels of the mosaic that a region of the channels stands for."""
        spans = zip(place[:2], self.shape, strict=True)
        return tuple(slice(2 * span.start, min(2 * span.stop, size)) for span, size in spans)

    def __getitem__(self, place: Place) -> Array:
        values = self.plane[self.on_sensor(place)]
        values = np.pad(values, [(0, n % 2) for n in values.shape], constant_values=self.fill)
        rows, columns, _ = folded_shape(values.shape)
        return values.reshape(rows, 2, columns, 2).transpose(0, 2, 1, 3).reshape(rows, columns, 4)

    def unfold(self, place: Place, channels: Array) -> Array:
        """The mosaic that these channels of a region make, which belongs at `on_sensor(place)`."""
        rows, columns, _ = channels.shape
        squares = channels.reshape(rows, columns, 2, 2).transpose(0, 2, 1, 3)
        inside = tuple(slice(span.stop - span.start) for span in self.on_sensor(place))
        return squares.reshape(2 * rows, 2 * columns)[inside]


class _Green(Lazy):
    """The pixels whose row and column add up to `parity`, and the rest interpolated from them."""

    def __init__(self, mosaic: Any, axes: tuple[int, int], parity: int) -> None:
        super().__init__(mosaic.shape, np.result_type(mosaic.dtype, np.float32))
        self.mosaic, self.axes, self.parity = mosaic, axes, parity

    def read(self, region: Place) -> Array:
        from scipy.ndimage import convolve1d

        wider = tuple(
            slice(max(span.start - _REACH, 0), min(span.stop + _REACH, size))
            if axis in self.axes
            else span
            for axis, (span, size) in enumerate(zip(region, self.shape, strict=True))
        )
        values, places = np.asarray(self.mosaic[wider], self.dtype), np.ogrid[wider]
        gaps = (places[self.axes[0]] + places[self.axes[1]]) % 2 != self.parity
        around = np.where(np.arange(len(_CUBIC)) == _REACH, 0, _CUBIC / 2)
        between = sum(convolve1d(values, around, axis, mode="mirror") for axis in self.axes)
        inside = tuple(
            slice(span.start - wide.start, span.stop - wide.start)
            for span, wide in zip(region, wider, strict=True)
        )
        return np.where(gaps, between, values)[inside]


def green_picture(mosaic: Image) -> Image:
    """The colour that half of the pixels have, on the sensor's grid, to find a PSF in."""
    pattern, axes = mosaic.metadata["bayer"], (mosaic.axes.index("Y"), mosaic.axes.index("X"))
    data = _Green(mosaic.data, axes, parity=int(pattern[1] == pattern[2]))
    return Image(data, mosaic.axes, mosaic.metadata)
