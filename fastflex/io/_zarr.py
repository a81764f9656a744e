"""Reading Zarr arrays, groups of them and OME-Zarr, in Zarr's versions 2 and 3."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastflex._support.checks import Array
from fastflex._support.extras import how_to_install, optional
from fastflex.io import _ngff
from fastflex.io._dataset import IMAGE, TABLE, Dataset, Part, role_by_name
from fastflex.io._formats import ZARR, is_store
from fastflex.io._image import Image, axes_from_names, voxel_size
from fastflex.io._lazy import Lazy, Region
from fastflex.io._source import Source, errors_naming
from fastflex.io._tiff import ome
from fastflex.io._values import PACKING, unpacked

zarr = optional("zarr", "Zarr")
if not hasattr(zarr, "create_array"):
    raise ImportError(f"Zarr needs version 3 of the package zarr; {how_to_install('zarr')}")

DESCRIPTION = Path("OME", "METADATA.ome.xml")
_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs")


class StoreArray(Lazy):
    """An array of the store at `path`, whose errors in reading name that store."""

    def __init__(self, path: Path, array: Any) -> None:
        super().__init__(array.shape, array.dtype if array.dtype.kind in "biufc" else object)
        self.path, self.array = path, array

    def read(self, region: Region) -> Array:
        with errors_naming(self.path):
            return np.asarray(self.array[region])

    def write(self, region: Region, values: Array) -> None:
        self.array[region] = values


def open_node(path: Path) -> Any:
    """An array or a group, by its own metadata and not by a summary, which may be out of date."""
    own = path / "zarr.json"
    group = json.loads(own.read_bytes())["node_type"] == "group" if own.is_file() else None
    if group or (group is None and (path / ".zgroup").is_file()):
        return zarr.open_group(path, mode="r", use_consolidated=False)
    return zarr.open_array(path, mode="r")


def count_chunks(root: Path) -> dict[str, int]:
    """How many files a store has, and the bytes of those that are not its metadata."""
    sizes = [
        0 if name in _METADATA else os.path.getsize(os.path.join(folder, name))
        for folder, _, names in os.walk(root, followlinks=True)
        for name in names
        if name in _METADATA or not name.startswith(".")
    ]
    return {"files": len(sizes), "bytes": sum(sizes)}


def has_lost_chunks(root: Path) -> bool:
    """Whether an output has less than it was made with. Zarr would read a lost chunk as zeros."""
    made, found = open_node(root).attrs.get("fastflex", {}).get("chunks", {}), count_chunks(root)
    return any(found[key] < made.get(key, 0) for key in found)


def _members(root: Path, node: Any) -> list[Any]:
    # Listing through zarr would warn of every file that is not Zarr's.
    folders = sorted(filter(is_store, (root / node.path).iterdir()))
    return [node[folder.name] for folder in folders]


def _leaves(root: Path, node: Any) -> Iterator[Any]:
    """The arrays, OME images and tables at or under a node."""
    if isinstance(node, zarr.Array) or _ngff.multiscales(node.attrs) or _is_table(node):
        yield node
    else:
        for member in _members(root, node):
            yield from _leaves(root, member)


def _is_table(node: Any) -> bool:
    return node.attrs.get("encoding-type") == "anndata"


def _is_image(node: Any) -> bool:
    if isinstance(node, zarr.Array):
        return bool(node.ndim > 1 or not node.path)
    return bool(_ngff.multiscales(node.attrs))


def _layout(array: Any) -> dict[str, Any]:
    """How an array is stored, for an output that is stored in the same way."""
    stored = array.metadata.to_dict()
    codecs = [stored["compressor"]] if "compressor" in stored else []
    return {
        "path": array.path,
        "chunks": array.chunks,
        "shards": array.shards,
        "keys": stored.get("chunk_key_encoding")
        or {"name": "v2", "separator": stored.get("dimension_separator", ".")},
        "compressors": codecs or [codec.to_dict() for codec in array.compressors],
        "names": stored.get("dimension_names"),
        "attributes": dict(array.attrs),
    }


def _plain_image(root: Path, array: Any) -> Image:
    attributes = array.attrs
    names = getattr(array.metadata, "dimension_names", None)
    names = names or attributes.get("_ARRAY_DIMENSIONS") or attributes.get("axes")
    sizes = attributes.get("voxel_size", {})
    own = isinstance(sizes, dict) and all(isinstance(pair, list) for pair in sizes.values())
    metadata = voxel_size(sizes) if own else {}
    image = Image(StoreArray(root, array), axes_from_names(names, array.shape), metadata)
    # In version 2, xarray declares no data by the array's fill value.
    filled = "_ARRAY_DIMENSIONS" in attributes and array.fill_value
    return unpacked(image, {"_FillValue": filled or None, **attributes})


def _part(root: Path, node: Any, multiscales: list[Any]) -> Part:
    """An array, or the image that these descriptions of pyramids have as their finest level."""
    attributes, role = dict(node.attrs), IMAGE
    paths = dict.fromkeys(level["path"] for each in multiscales for level in each["datasets"])
    # A pyramid that lacks a level still has its image.
    arrays = [node[p] for i, p in enumerate(paths) if not i or p in node] if paths else [node]
    if multiscales:
        image = _ngff.described(StoreArray(root, arrays[0]), attributes, multiscales[0])
        if "image-label" in _ngff.ome_part(attributes):
            role = "labels"
        elif node.path:
            role = role_by_name(str(multiscales[0].get("name") or ""))
    else:
        image = _plain_image(root, node)
        attributes = {key: value for key, value in attributes.items() if key not in PACKING}
    if isinstance(record := attributes.pop("fastflex", None), dict):
        image.metadata["fastflex"] = {k: v for k, v in record.items() if k != "chunks"}
    image.metadata |= _ngff.microscope_in(attributes.get(_ngff.MICROSCOPE, {}))
    origin = {
        "format": arrays[0].metadata.zarr_format,
        "axes": image.axes,
        "attributes": attributes,
        "multiscale": next(iter(multiscales), None),
        "arrays": [_layout(array) for array in arrays],
    }
    part = Part(node.path, image, role, levels=[a.shape for a in arrays[1:]], place=node.path)
    image.metadata["zarr"] = origin
    return _ngff.unfolded(part, attributes)


def _parts(root: Path, node: Any) -> list[Part]:
    """One part, unless an OME group describes several images."""
    by_finest: dict[str, list[Any]] = {}
    for multiscale in [] if isinstance(node, zarr.Array) else _ngff.multiscales(node.attrs):
        by_finest.setdefault(multiscale["datasets"][0]["path"], []).append(multiscale)
    return [_part(root, node, each) for each in by_finest.values() or [[]]]


def _companions(root: Path, group: Any) -> Iterator[Any]:
    """What an OME image's group holds besides its levels: labels, tables and the like."""
    described = [d["path"] for each in _ngff.multiscales(group.attrs) for d in each["datasets"]]
    for member in _members(root, group):
        if member.basename not in {path.partition("/")[0] for path in described}:
            yield from _leaves(root, member)


def _add_optics(root: Path, parts: list[Part]) -> None:
    """Take the optics from the OME-XML that bioformats2raw keeps beside its images."""
    if not (root / DESCRIPTION).is_file():
        return
    document = ome.parse((root / DESCRIPTION).read_text("utf-8", "replace"))
    images, folder = document.findall("{*}Image"), root / DESCRIPTION.parent
    listed = _ngff.ome_part(open_node(folder).attrs) if is_store(folder) else {}
    paths = listed.get("series") or map(str, range(len(images)))
    described = dict(zip(paths, images, strict=False))
    for part in (part for part in parts if part.place in described):
        part.image.metadata |= ome.optics_of(document, described[part.place], part.image)


def read_zarr(source: Source) -> Dataset:
    root = source.path
    leaves = list(_leaves(root, open_node(root)))
    nodes = list(filter(_is_image, leaves))
    nodes = [nodes[i] for i in source.wanted([node.path for node in nodes])]
    parts = [part for node in nodes for part in _parts(root, node)]
    _add_optics(root, parts)
    if not source.whole:
        return Dataset(root, ZARR, parts[:1])
    for group in (node for node in nodes if not isinstance(node, zarr.Array)):
        for node in _companions(root, group):
            leaves.append(node)
            for part in _parts(root, node) if _is_image(node) else ():
                if "labels" in node.path.split("/"):
                    part.role = "labels"
                elif isinstance(node, zarr.Array):
                    part.role = TABLE
                parts.append(part)
    return Dataset(root, ZARR, parts, [node.path for node in leaves if not _is_image(node)])
