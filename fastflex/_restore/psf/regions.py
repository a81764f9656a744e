"""Parts of a picture that may be too large to read whole."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastflex._support.checks import Array, real_array, require_finite


@dataclass(frozen=True)
class View:
    """The axes `kept` of an array, in that order, at the position `at` on its other axes."""

    array: Any
    kept: tuple[int, ...]
    at: tuple[int, ...]
    shape: tuple[int, ...]
    #: As on every array that is read when sliced.
    chunks = None

    @classmethod
    def of(cls, array: Any, kept: tuple[int, ...], at: tuple[int, ...]) -> "View":
        """The view that has the whole of each axis in `kept`."""
        array = array if _is_lazy(array) else np.asanyarray(array)
        return cls(array, kept, at, tuple(array.shape[axis] for axis in kept))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.array.dtype)

    def __getitem__(self, place: tuple[slice, ...]) -> Array:
        key: list[int | slice] = list(self.at)
        whole = (slice(None),) * (self.ndim - len(place))
        for axis, part, size in zip(self.kept, place + whole, self.shape, strict=True):
            key[axis] = slice(*part.indices(size))
        return np.asanyarray(self.array[tuple(key)]).transpose(np.argsort(np.argsort(self.kept)))


def _is_lazy(array: Any) -> bool:
    """Whether this is an array that is read when sliced, as those of Dask, Zarr and HDF5 are."""
    return not isinstance(array, np.ndarray) and hasattr(array, "chunks") and hasattr(array, "ndim")


def checked_picture(image: Any, mask: Any, colour: bool) -> tuple[Any, Any]:
    """The image and its mask, as arrays that can be sliced. Neither is copied, or read if lazy."""
    if not _is_lazy(image):
        checked = real_array("image", image.data if np.ma.isMaskedArray(image) else image)
        image = image if np.ma.isMaskedArray(image) else checked
    elif image.dtype.kind not in "biuf":
        raise TypeError(f"image must be an array of real numbers, not {image.dtype}")
    if mask is None or mask is np.ma.nomask:
        return image, None
    mask = mask if _is_lazy(mask) else real_array("mask", mask)
    if mask.shape not in (image.shape, image.shape[: image.ndim - colour]):
        raise ValueError(f"mask must have the image's shape {image.shape}, not {mask.shape}")
    return image, mask


def read_region(image: Any, mask: Any, place: tuple[slice, ...]) -> tuple[Array, Array]:
    """The pixels at `place`, and which of them are masked or NaN in any colour."""
    part = image[place]
    pixels = np.asarray(part)
    flags = [np.ma.getmask(part), np.ma.nomask if mask is None else np.asarray(mask[place]) != 0]
    flags += [np.isnan(pixels)] if pixels.dtype.kind == "f" else []
    ignored = np.zeros(pixels.shape[: len(place)], bool)
    for flag in flags:
        if flag.any():
            ignored |= flag.any(axis=-1) if flag.ndim > ignored.ndim else flag
    if pixels.dtype.kind == "f":
        if ignored.any():
            pixels = np.where(
                ignored.reshape(*ignored.shape, *[1] * (pixels.ndim - ignored.ndim)), 0, pixels
            )
        require_finite("image", pixels)
    return pixels, ignored
