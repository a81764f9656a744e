"""Reading and writing, whatever the format."""

import numbers
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from fastflex._support.atomic import whole_or_nothing
from fastflex._support.checks import real_array
from fastflex.io import _formats
from fastflex.io._depth import convert, picture_depth, saturation_note
from fastflex.io._image import Image, guess_axes
from fastflex.io._source import Refused, Source


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Turn the many exceptions that decoders raise into a `ValueError` that names the file."""
    try:
        yield
    except Refused as error:
        raise ValueError(f"{path}: {error}") from None
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.filename is not None:
            raise
        reason = str(error) or type(error).__name__
        raise ValueError(f"{path}: the file is truncated or damaged ({reason})") from error


def load(source: Source, *, lazy: bool = False) -> Image:
    """Read an image, with remarks in `source.notes`. If `lazy`, a Zarr array stays on disk."""
    with blaming(source.path):
        kind = _formats.by_content(source.path)
        image: Image = kind.function("read")(source)
        dtype = np.dtype(image.data.dtype).newbyteorder("=")
        if dtype.kind not in "biuf":
            raise Refused(f"the file holds {dtype} values, and an image needs real numbers")
        image.metadata["dtype"] = dtype.name
        if kind is _formats.ZARR:
            if lazy:
                return image
            source.admit(image.data.shape, dtype)
            image.data = image.data[...]
        image = samples_last(image)
        image.data = np.require(image.data, dtype, ["C", "W", "E"])
        return image


def samples_last(image: Image) -> Image:
    """The same image, with its axis of colour samples at the end."""
    if "S" not in image.axes[:-1]:
        return image
    data = np.moveaxis(image.data, image.axes.index("S"), -1)
    return Image(data, image.axes.replace("S", "", 1) + "S", image.metadata)


def check_replaceable(path: Path) -> None:
    """Refuse to put an image in the place of a folder that is not one."""
    if path.is_dir() and not _formats.is_store(path) and any(path.iterdir()):
        raise IsADirectoryError(f"{path} is a folder and not a Zarr store, so it is not replaced")


def save(path: Path, image: Image, kind: _formats.Format, *, replace: bool = True) -> None:
    """Write an image whose type the format holds, whole or not at all."""
    check_replaceable(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path}: the folder {path.parent} does not exist")
    try:
        with whole_or_nothing(path, replace=replace) as draft:
            kind.function("write")(draft, samples_last(image), path.name.lower())
    except Refused as error:
        raise ValueError(f"{path}: {error}") from None


def read(path: str | os.PathLike[str], index: int | str | None = None) -> Image:
    """Read an image from a TIFF, PNG, JPEG, FITS, NumPy, Zarr, MATLAB or text file.

    Parameters
    ----------
    path : path
        The file. Its content decides the format.
    index : int or str, optional
        Which image to read where the file holds several: its position among the images, from 0,
        or its name. By default the first is read, with a warning.

    Returns
    -------
    Image
        The picture as it is meant to be seen, at full depth and in native byte order.

    Raises
    ------
    ValueError
        If the file is not an image, is damaged, or claims more than 2⁴⁰ samples.
    MemoryError
        If the image is larger than the memory that the process may use.
    """
    if isinstance(index, numbers.Integral) and not isinstance(index, bool):
        index = int(index)
    elif index is not None and not isinstance(index, str):
        raise TypeError(f"index must be an integer, a name or None, not {index!r}")
    source = Source(Path(path), index)
    image = load(source)
    for note in source.notes:
        warnings.warn(f"{source.path}: {note}", stacklevel=2)
    return image


def write(path: str | os.PathLike[str], image: Image) -> None:
    """Save an image in the format that the suffix of `path` names, whole or not at all.

    Scientific formats keep the type of ``image.data``. For PNG and JPEG, other types are rounded
    to the depth in ``image.metadata["dtype"]``; what is beyond it saturates, with a warning.

    Parameters
    ----------
    path : path
        Ends in .tif, .ome.tif, .png, .jpg, .fits, .npy, .npz or .zarr. It is replaced if it exists.
    image : Image
        What to save. A bare array is taken as an image with no metadata.
    """
    target = Path(path)
    kind = _formats.by_name(target)
    if kind is None or not kind.writable:
        raise ValueError(f"path must end in {_formats.WRITABLE}, not {target.name!r}")
    data = real_array("image", image.data if isinstance(image, Image) else image)
    if not isinstance(image, Image):
        image = Image(data, guess_axes(data.shape))
    if not isinstance(image.axes, str) or len(image.axes) != data.ndim:
        raise ValueError(
            f"image.axes must have a letter for each axis of shape {data.shape}, not {image.axes!r}"
        )
    data = data.astype(data.dtype.newbyteorder("="), copy=False)
    notes: list[str] = []
    if kind.depths:
        own = data.dtype.name in (*_formats.PNG.depths, "bool")
        origin = data.dtype.name if own else image.metadata.get("dtype", data.dtype.name)
        depth, gain = picture_depth(data, origin, kind.depths, notes)
        data, saturated = convert(data, depth, gain)
        notes += [saturation_note(saturated, data.size, depth)] if saturated else []
    save(target, Image(data, image.axes.upper(), image.metadata), kind)
    for note in notes:
        warnings.warn(f"{target}: {note}", stacklevel=2)
