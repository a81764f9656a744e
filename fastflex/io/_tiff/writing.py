"""Writing TIFF block by block, in the dialect that keeps the most: OME, ImageJ or tifffile's."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from fastflex import __version__
from fastflex._support.checks import Array
from fastflex.io._dataset import IMAGE, LABELS, Dataset, Part
from fastflex.io._image import has_alpha, record_text
from fastflex.io._lazy import blocks, cells
from fastflex.io._sink import Sink
from fastflex.io._source import Refused
from fastflex.io._tiff import ome, tags
from fastflex.io._tiff.ome_layout import ome_layout
from fastflex.io._tiff.ome_writing import ome_xml
from fastflex.io._views import Mapped, Reduced

# Offsets in a classic TIFF have 32 bits. The rest is room for descriptions.
_CLASSIC_BYTES = 2**32 - 2**26
_PAGE_BYTES = 512
_TILE = 256
# The types that OME lacks, and those in which a mask or labels of that type are copied.
_NOT_OME = {"int64": "int32", "uint64": "uint32", "float16": "float32"}
_FILE_TYPES = {"thumbnail": tifffile.FILETYPE.REDUCEDIMAGE}


def _check_ome(dataset: Dataset) -> None:
    for part in dataset.parts:
        ome_layout(part.image)
        if part.role == IMAGE and part.image.data.dtype.name in _NOT_OME:
            raise Refused(f"OME-TIFF cannot hold {part.image.data.dtype}; use a plain .tif")


def _is_stack(part: Part) -> bool:
    """Whether it has axes that a microscopist's viewer should know of."""
    metadata, named = part.image.metadata, set(part.image.axes) & set("TZC")
    return "imagej" in metadata or ("tiff_json" not in metadata and bool(named))


def _is_beyond_imagej(dataset: Dataset) -> bool:
    """Whether it has stacks, and more images or levels than ImageJ's one."""
    return bool(dataset.parts[1:] or dataset.parts[0].levels) and any(map(_is_stack, dataset.parts))


def _suits_imagej(dataset: Dataset) -> bool:
    part = dataset.parts[0]
    axes, data = part.image.axes, part.image.data
    if not _is_stack(part) or _is_beyond_imagej(dataset) or not re.fullmatch("T?Z?C?YXS?", axes):
        return False
    if axes.endswith("S"):
        return bool(data.dtype == np.uint8 and data.shape[-1] == 3)
    return data.dtype.name in ("uint8", "uint16", "int16", "float32")


def dialect(dataset: Dataset, name: str) -> str:
    """The dialect for a file called `name`: "ome", "imagej" or "shaped"."""
    keys = {key for part in dataset.parts for key in part.image.metadata}
    asked, microscope = ".ome." in name, keys & {"ome", "optics", "channels", "attributes"}
    if not (asked or microscope) and _suits_imagej(dataset):
        return "imagej"
    if asked or microscope or "imagej" in keys or _is_beyond_imagej(dataset):
        try:
            _check_ome(dataset)
        except Refused:
            if asked:
                raise
        else:
            return "ome"
    return "shaped"


def _narrowed(name: str, dtype: str, values: Array) -> Array:
    narrow = values.astype(dtype)
    if not np.array_equal(narrow, values, equal_nan=True):
        raise Refused(f"OME-TIFF cannot hold the {values.dtype} values of {name}; use a plain .tif")
    return narrow


def _for_ome(part: Part) -> Part:
    """The part with a type that OME has, and its axes in the order of the pages."""
    image = part.image
    if dtype := _NOT_OME.get(image.data.dtype.name):
        data = Mapped(image.data, partial(_narrowed, part.name, dtype), dtype)
        part = replace(part, image=replace(image, data=data))
    if image.metadata.get("ome_image", (0, None))[1] == ome.layout_of(image):
        return part
    return part.reordered(ome_layout(image).order)


def _samples(part: Part, planar: bool) -> dict[str, Any]:
    image = part.image
    samples = image.data.shape[-1] if image.axes.endswith("S") else 1
    colour = samples - has_alpha(image) >= 3 and not image.metadata.get("tiff_grey")
    options: dict[str, Any] = {"photometric": "rgb" if colour else "minisblack"}
    if samples > 1:
        extra = ["unspecified"] * (samples - (3 if colour else 1))
        if has_alpha(image):
            extra[-1] = "assocalpha" if image.metadata.get("tiff_premultiplied") else "unassalpha"
        options |= {"planarconfig": "separate" if planar else "contig"}
        options |= {"extrasamples": extra or None}
    return options


def _tiles(data: Any, axes: str, tile: tuple[int, int]) -> Iterator[Array]:
    row = axes.index("Y")
    sides = (*[1] * row, *tile, *data.shape[row + 2 :])
    for region in blocks(data.shape, sides):
        block = np.asarray(data[region])
        for cell in cells(block.shape, sides):
            yield np.ascontiguousarray(block[cell][(0,) * row])


def _pieces(data: Any, axes: str, tile: tuple[int, int] | None) -> Iterator[Array]:
    """The samples in the order of the file."""
    if tile:
        return _tiles(data, axes, tile)
    if data.dtype == bool:
        # Bits are packed a page at a time.
        page = 3 if "S" in axes[-3:] else 2
        regions = cells(data.shape, (*[1] * (data.ndim - page), *data.shape[-page:]))
    else:
        regions = blocks(data.shape)
    return (np.ascontiguousarray(data[region]) for region in regions)


def _levels(part: Part) -> list[tuple[int, ...]]:
    """The shapes of the coarser levels. In TIFF each has as many pages as the finest."""
    axes, finest = part.image.axes, tuple(part.image.data.shape)
    shapes = [
        tuple(
            n if axis in "YX" else full for axis, n, full in zip(axes, shape, finest, strict=True)
        )
        for shape in (finest, *part.levels)
    ]
    return list(dict.fromkeys(shapes))[1:] if re.search("YXS?$", axes) else []


def _write_part(tiff: Any, part: Part, kind: str, several: bool, **options: Any) -> None:
    metadata, ndim = part.image.metadata, len(part.image.axes)
    planar = kind != "imagej" and part.image.axes.endswith("YXS") and metadata.get("tiff_planar")
    samples = _samples(part, bool(planar))
    if samples.get("planarconfig") == "separate":
        part = part.reordered([*range(ndim - 3), ndim - 1, ndim - 3, ndim - 2])
    data, axes = part.image.data, part.image.axes
    fields = None
    if kind == "imagej":
        fields = tags.imagej_fields(part.image)
    elif kind == "shaped":
        fields = tags.json_fields(part.image, part.name if several else "")
        options["subfiletype"] = _FILE_TYPES.get(part.role)
    levels = _levels(part)
    options |= tags.resolution(metadata, imagej=kind == "imagej") | {
        "software": f"fastflex {__version__} {record_text(metadata)}".strip(),
        "iccprofile": metadata.get("icc_profile"),
        "extratags": tags.extra_tags(metadata),
        "subifds": len(levels) or None,
    }
    for shape in (data.shape, *levels):
        level = data if shape == data.shape else Reduced(data, shape, mean=part.role not in LABELS)
        tile = None
        if levels:
            rows, columns = (min(_TILE, -(-shape[axes.index(a)] // 16) * 16) for a in "YX")
            tile = rows, columns
        layout = {"shape": shape, "dtype": data.dtype, "tile": tile, "maxworkers": 1}
        tiff.write(_pieces(level, axes, tile), metadata=fields, **layout, **samples, **options)
        options = {"subfiletype": tifffile.FILETYPE.REDUCEDIMAGE, "software": False}


def _most_bytes(part: Part) -> int:
    """A bound on the room that a part takes, with its pages' tags and its tiles' margins."""
    total, axes = 0, part.image.axes
    for shape in (part.image.data.shape, *_levels(part)):
        sizes = list(zip(axes, shape, strict=True))
        padded = math.prod(n + _TILE * bool(part.levels and a in "YX") for a, n in sizes)
        pages = math.prod(n for a, n in sizes if a not in "YXS")
        total += padded * part.image.data.dtype.itemsize + pages * _PAGE_BYTES
    return total


def write_tiff(path: Path, dataset: Dataset, name: str) -> None:
    kind, parts = dialect(dataset, name), dataset.parts
    options: dict[str, Any] = {}
    if kind == "ome":
        parts = [_for_ome(part) for part in parts]
        options["description"] = ome_xml(parts)
    big = sum(map(_most_bytes, parts)) > _CLASSIC_BYTES or name.endswith((".btf", ".tf8", ".tf2"))
    # ImageJ knows no BigTIFF. It reads a large stack that has only its first page listed.
    imagej = kind == "imagej"
    options["truncate"] = big and imagej
    file: Any
    with (
        Sink(path) as file,
        tifffile.TiffWriter(file, bigtiff=big and not imagej, imagej=imagej, ome=False) as tiff,
    ):
        for part in parts:
            _write_part(tiff, part, kind, len(parts) > 1, **options)
            options = {}
