"""Zarr arrays, groups of them and OME-Zarr, in Zarr's versions 2 and 3."""

import copy
import math
from pathlib import Path
from typing import Any

from fastflex._support.extras import how_to_install, optional
from fastflex.io._image import UNIT_WORDS, Image, guess_axes, voxel_size
from fastflex.io._source import MAX_STORE_SAMPLES, Source, check_claim

zarr = optional("zarr", "Zarr")
if not hasattr(zarr, "create_array"):
    raise ImportError(f"Zarr needs version 3 of the package zarr; {how_to_install('zarr')}")

_LETTERS = {"time": "T", "channel": "C", "channels": "C", "band": "C", "depth": "Z", "rgb": "S"}
_OME_TYPES = {"T": "time", "C": "channel", "S": "channel", "Z": "space", "Y": "space", "X": "space"}


def _axes(names: Any, shape: tuple[int, ...]) -> str:
    if not isinstance(names, list | tuple | str) or len(names) != len(shape):
        return guess_axes(shape)
    words = [str(name).lower() for name in names]
    axes = "".join(word.upper() if len(word) == 1 else _LETTERS.get(word, "Q") for word in words)
    return axes if {"X", "Y"} <= set(axes) else guess_axes(shape)


def _multiscale(node: Any) -> Any:
    """A group's OME description of its image, which version 0.5 moved under the key "ome"."""
    return next(iter(node.attrs.get("ome", node.attrs).get("multiscales", [])), None)


def _images(node: Any) -> list[Any]:
    if isinstance(node, zarr.Array) or _multiscale(node):
        return [node]
    found = [image for _, member in sorted(node.members()) for image in _images(member)]
    return [image for image in found if getattr(image, "ndim", 2) > 1]


def _read_ome(group: Any) -> Image:
    multiscale = _multiscale(group)
    finest = multiscale["datasets"][0]
    array = group[finest["path"]]
    listed = [a if isinstance(a, dict) else {"name": a} for a in multiscale.get("axes", "tczyx")]
    names = [a["name"] if len(a["name"]) == 1 else a.get("type") for a in listed]
    axes = _axes(names, array.shape)
    steps = [s for part in (finest, multiscale) for s in part.get("coordinateTransformations", [])]
    scales = [step["scale"] for step in steps if "scale" in step]
    sizes = {
        letter: (math.prod(scale[i] for scale in scales), axis.get("unit"))
        for i, (letter, axis) in enumerate(zip(axes, listed, strict=False))
        if scales and letter in "TZYX"
    }
    return Image(array, axes, voxel_size(sizes))


def read_zarr(source: Source) -> Image:
    """The image, with `data` still on disk."""
    nodes = _images(zarr.open(source.path, mode="r"))
    node = nodes[source.choose([node.path for node in nodes])]
    attributes = dict(node.attrs)
    if isinstance(node, zarr.Array):
        names = getattr(node.metadata, "dimension_names", None)
        names = names or attributes.get("_ARRAY_DIMENSIONS") or attributes.get("axes")
        sizes = attributes.get("voxel_size", {})
        own = isinstance(sizes, dict) and all(isinstance(pair, list) for pair in sizes.values())
        image = Image(node, _axes(names, node.shape), voxel_size(sizes) if own else {})
    else:
        image = _read_ome(node)
    check_claim(image.data.shape, MAX_STORE_SAMPLES)
    if isinstance(record := attributes.pop("fastflex", None), dict):
        image.metadata["fastflex"] = record
    image.metadata["zarr"] = {
        "format": image.data.metadata.zarr_format,
        "ome": not isinstance(node, zarr.Array),
        "axes": image.axes,
        "names": getattr(image.data.metadata, "dimension_names", None),
        "attributes": attributes,
    }
    return image


def _ome_attributes(image: Image, attributes: dict[str, Any], version: int) -> dict[str, Any]:
    """The input's description cut down to its finest level, or else a new one."""
    ome = attributes.get("ome", attributes)
    if ome.get("multiscales"):
        multiscale = ome["multiscales"][0]
        multiscale["datasets"] = [multiscale["datasets"][0] | {"path": "0"}]
        ome["multiscales"] = [multiscale]
        return attributes
    spacing, units = image.metadata.get("spacing", {}), image.metadata.get("units", {})
    axes = [
        {"name": letter.lower()}
        | ({"type": _OME_TYPES[letter]} if letter in _OME_TYPES else {})
        | ({"unit": UNIT_WORDS.get(units[letter], units[letter])} if letter in units else {})
        for letter in image.axes
    ]
    scale = {"type": "scale", "scale": [spacing.get(letter, 1.0) for letter in image.axes]}
    multiscale = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": [scale]}]}
    if version == 2:
        return attributes | {"multiscales": [multiscale | {"version": "0.4"}]}
    return attributes | {"ome": {"version": "0.5", "multiscales": [multiscale]}}


def create_store(path: Path, image: Image, name: str, dtype: Any, chunks: Any) -> Any:
    """Make an empty array with the shape and metadata of `image`, for the caller to fill."""
    metadata, shape = image.metadata, image.data.shape
    origin = metadata.get("zarr", {})
    version = origin.get("format", 3)
    attributes = copy.deepcopy(origin.get("attributes", {}))
    if origin.get("axes") != image.axes:
        for key in ("ome", "multiscales", "axes", "_ARRAY_DIMENSIONS"):
            attributes.pop(key, None)
    if "fastflex" in metadata:
        attributes["fastflex"] = metadata["fastflex"]
    names = [
        a.lower() if image.axes.count(a) == 1 else f"dim_{i}" for i, a in enumerate(image.axes)
    ]
    names = (origin.get("axes") == image.axes and origin["names"]) or names
    options = {"shape": shape, "dtype": dtype, "chunks": chunks}
    options |= {"dimension_names": names} if version == 3 else {}
    if origin.get("ome") or name.endswith(".ome.zarr"):
        attributes = _ome_attributes(image, attributes, version)
        group = zarr.create_group(path, zarr_format=version, attributes=attributes)
        nested = {"name": "v2" if version == 2 else "default", "separator": "/"}
        return group.create_array("0", chunk_key_encoding=nested, **options)
    if version == 2:
        attributes.setdefault("_ARRAY_DIMENSIONS", names)
    if spacing := metadata.get("spacing"):
        units = metadata.get("units", {})
        attributes["voxel_size"] = {axis: [size, units.get(axis)] for axis, size in spacing.items()}
    return zarr.create_array(path, zarr_format=version, attributes=attributes, **options)


def write_zarr(path: Path, image: Image, name: str) -> None:
    create_store(path, image, name, image.data.dtype, "auto")[...] = image.data
