"""Reading and writing, whatever the format."""

import numbers
import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fastflex._support.atomic import whole_or_nothing
from fastflex._support.checks import real_array
from fastflex.io import _formats
from fastflex.io._dataset import IMAGE, TABLE, Dataset, Part, assign_roles, distinct
from fastflex.io._depth import as_picture
from fastflex.io._handles import release
from fastflex.io._image import Image, axes_order, guess_axes, samples_last
from fastflex.io._links import checked_members
from fastflex.io._losses import losses
from fastflex.io._optics import well_formed
from fastflex.io._source import (
    MAX_FILE_SAMPLES,
    MAX_STORE_SAMPLES,
    Refused,
    Source,
    check_claim,
    errors_naming,
)


def _settled(part: Part, limit: int) -> Part:
    """Check an image, and give it the form that callers count on whatever its format."""
    dtype = np.dtype(part.image.data.dtype).newbyteorder("=")
    if dtype.kind not in "biuf":
        raise Refused(f"the file holds {dtype} values, and an image needs real numbers")
    check_claim(part.image.data.shape, limit)
    if isinstance(part.image.data, np.ndarray):
        part.image.data = part.image.data.astype(dtype, copy=False)
    part.image.metadata["dtype"] = dtype.name
    return part.reordered(axes_order(part.image.axes, "S"))


def _open(source: Source) -> Dataset:
    try:
        with errors_naming(source.path):
            kind = _formats.by_content(source.path)
            if kind.members and not source.follow_links:
                checked_members(source)
            dataset: Dataset = kind.function("reader")(source)
            dataset.files, dataset.whole = dataset.files or [source.path], source.whole
            parts = dataset.parts
            for part in parts:
                if part.image.data.dtype.kind not in "biuf" or not part.image.data.size:
                    part.role = TABLE
            if len(parts) == 1:
                parts[0].role = IMAGE
            else:
                # A microscope's own software saves nothing but images, whatever users call them.
                if kind not in (_formats.ND2, _formats.CZI, _formats.LIF):
                    assign_roles(parts)
                for part, name in zip(
                    parts,
                    distinct([p.name or f"{p.role}_{n}" for n, p in enumerate(parts)]),
                    strict=True,
                ):
                    part.name = name
            dataset.others += [part.name for part in parts if part.role == TABLE]
            limit = MAX_STORE_SAMPLES if kind is _formats.ZARR else MAX_FILE_SAMPLES
            dataset.parts = [_settled(part, limit) for part in parts if part.role != TABLE]
            return dataset
    except BaseException:
        release(source.path)
        raise


def open_dataset(source: Source) -> Dataset:
    """All that a file holds, or the one image that `source.index` names, with pixels on disk."""
    return _open(replace(source, every=True))


def load(source: Source, *, lazy: bool = False) -> Image:
    """Read one image, with remarks in `source.notes`. If `lazy`, its pixels may stay on disk."""
    with _open(source) as dataset, errors_naming(source.path):
        image = dataset.parts[0].image
        if not lazy:
            if not isinstance(image.data, np.ndarray):
                source.admit(image.data.shape, image.data.dtype)
            image.data = np.require(image.data[...], requirements=["C", "W", "E"])
        return image


def read_record(path: Path) -> dict[str, Any] | None:
    """The record in an output of the command, if there is one."""
    with open_dataset(Source(path, follow_links=True)) as dataset:
        # An image that was copied may have none.
        return next(filter(None, (p.image.metadata.get("fastflex") for p in dataset.images)), None)


def members_of(source: Source) -> list[Path]:
    """The other files that are read with a file, or the links in a store."""
    try:
        with errors_naming(source.path):
            return checked_members(source)
    finally:
        release(source.path)


def files_of(path: Path) -> list[Path]:
    """All the files of the dataset that `path` is part of, which for most is `path` alone."""
    try:
        if _formats.by_content(path) is not _formats.TIFF:
            return [path]
        from fastflex.io._tiff.reading import file_set

        return file_set(path)
    except Exception:
        # What is wrong with the file is reported when it is read.
        return [path]


def check_replaceable(path: Path) -> None:
    """Refuse to put an image in the place of a folder that is not one."""
    if path.is_dir() and not _formats.is_store(path) and any(path.iterdir()):
        raise IsADirectoryError(f"{path} is a folder and not a Zarr store, so it is not replaced")


def save(path: Path, image: Image, kind: _formats.Format, *, replace: bool = True) -> list[str]:
    """Write an image whose type the format holds, whole or not at all, and return warnings."""
    check_replaceable(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path}: the folder {path.parent} does not exist")
    dataset, name = Dataset(path, kind, [Part("", samples_last(image))]), path.name.lower()
    try:
        with whole_or_nothing(path, replace=replace) as draft:
            kind.function("writer")(draft, dataset, name)
    except Refused as error:
        raise ValueError(f"{path}: {error}") from None
    return losses(dataset, kind, name)


def read(
    path: str | os.PathLike[str], index: int | str | None = None, *, follow_links: bool = False
) -> Image:
    """Read an image from a picture, an instrument's file, a file of arrays or a text table.

    Parameters
    ----------
    path : path
        The file. Its content decides the format.
    index : int or str, optional
        Which image to read where the file holds several: its position among the images, from 0,
        or its name. By default the first is read, with a warning.
    follow_links : bool
        Allow the file to draw on others that lie outside its folder, as HDF5 and OME-TIFF can, and
        a store to hold links that lead out of it.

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
    source = Source(Path(path), index, follow_links=follow_links)
    image = load(source)
    for note in source.notes:
        warnings.warn(f"{source.path}: {note}", stacklevel=2)
    return image


def write(path: str | os.PathLike[str], image: Image) -> None:
    """Save an image in the format that the suffix of `path` names, whole or not at all.

    Scientific formats keep the type of ``image.data``. For PNG and JPEG, other types are rounded
    to the depth in ``image.metadata["dtype"]``, or scaled if that has no white. Warnings give the
    scale, say if much is saturated, and name the metadata that the format cannot hold.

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
    image = Image(data, image.axes.upper(), well_formed(image.metadata))
    if kind.depths and data.dtype.name not in kind.depths:
        own = data.dtype.name in (*_formats.PNG.depths, "bool")
        origin = data.dtype.name if own else image.metadata.get("dtype", data.dtype.name)
        metadata = dict(image.metadata)
        if "nodata" in metadata:
            data = np.where(data == metadata.pop("nodata"), np.nan, data)
        image.data = as_picture(Image(data, image.axes, metadata), origin, kind.depths, notes)[
            0
        ].data
    notes += save(target, image, kind)
    for note in notes:
        warnings.warn(f"{target}: {note}", stacklevel=2)
