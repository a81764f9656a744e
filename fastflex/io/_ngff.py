"""OME-NGFF: the attributes that make a Zarr group an image, in versions 0.4 and 0.5.

It allows time, then one axis of channels or of anything else, then space. An image with other axes
is stored so, and the attribute `LAYOUT` says what it was, for our own reader.
"""

import copy
import math
import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fastflex.io._dataset import Part
from fastflex.io._image import UNIT_WORDS, Image, axes_from_names, unit_symbol, voxel_size
from fastflex.io._source import Refused
from fastflex.io._views import bin_width, reshaped

LAYOUT, MICROSCOPE = "fastflex_layout", "fastflex_microscope"
_TYPES = {"T": "time", "C": "channel", "S": "channel", "Z": "space", "Y": "space", "X": "space"}
_TINTS = ("00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF")
_PRIMARIES = ("FF0000", "00FF00", "0000FF")
# The range for display is taken from a square of this side.
_SAMPLE = 1024


def ome_part(attributes: Any) -> Any:
    """OME's attributes, which version 0.5 moved under the key "ome"."""
    return attributes["ome"] if isinstance(attributes.get("ome"), dict) else attributes


def wrapped(ome: dict[str, Any], version: int) -> dict[str, Any]:
    """OME's attributes as they stand in this version of Zarr."""
    return ome if version == 2 else {"ome": {"version": "0.5", **ome}}


def multiscales(attributes: Any) -> list[Any]:
    """A group's descriptions of pyramids."""
    return list(ome_part(attributes).get("multiscales", []))


def described(data: Any, attributes: dict[str, Any], multiscale: dict[str, Any]) -> Image:
    """The image whose finest level is `data`."""
    listed = [a if isinstance(a, dict) else {"name": a} for a in multiscale.get("axes", "tczyx")]
    names = [a["name"] if len(a["name"]) == 1 else a.get("type") for a in listed]
    axes, finest = axes_from_names(names, data.shape), multiscale["datasets"][0]
    steps = [s for part in (finest, multiscale) for s in part.get("coordinateTransformations", [])]
    scales = [step["scale"] for step in steps if "scale" in step]
    sizes = {
        letter: (math.prod(scale[i] for scale in scales), axis.get("unit"))
        for i, (letter, axis) in enumerate(zip(axes, listed, strict=False))
        if scales and letter in "TZYX"
    }
    labels = [c.get("label") for c in ome_part(attributes).get("omero", {}).get("channels", [])]
    channels = [{"name": label} if label else {} for label in labels]
    return Image(data, axes, voxel_size(sizes) | ({"channels": channels} if any(labels) else {}))


def microscope_in(facts: dict[str, Any]) -> dict[str, Any]:
    """The optics and channels among some metadata, which NGFF has no place for."""
    return {key: facts[key] for key in ("optics", "channels", "detectors") if facts.get(key)}


class Folding(NamedTuple):
    """The stored axes, and for each the axes of the image that it is made of."""

    axes: str
    groups: list[list[int]]

    @property
    def order(self) -> list[int]:
        return [axis for group in self.groups for axis in group]

    def shape(self, sizes: Any) -> tuple[int, ...]:
        return tuple(math.prod(sizes[axis] for axis in group) for group in self.groups)


def is_allowed(axes: str) -> bool:
    """Whether OME-NGFF allows these axes in this order."""
    return bool(re.fullmatch("T?[^TZYX]?[ZYX]{2,3}", axes))


def folding(axes: str) -> Folding:
    """The way to store these axes."""
    if is_allowed(axes):
        return Folding(axes, [[axis] for axis in range(len(axes))])
    if len(axes) < 2:
        raise Refused("OME-Zarr needs two or more axes; use a plain .zarr")
    if not {"Y", "X"} <= set(axes):
        axes = "YX".rjust(len(axes), "Q")
    groups = {letter: [axes.index(letter)] for letter in "TZYX" if letter in axes}
    if rest := [i for i in range(len(axes)) if [i] not in groups.values()]:
        letters = {axes[i] for i in rest}
        groups["C" if letters & set("CS") else "Q" if rest[1:] else letters.pop()] = rest
    order = sorted(groups, key=lambda letter: "T?ZYX".find(letter if letter in "TZYX" else "?"))
    return Folding("".join(order), [groups[letter] for letter in order])


def unfolded(part: Part, attributes: dict[str, Any]) -> Part:
    """A part with the axes that it had before it was stored."""
    if not (layout := attributes.get(LAYOUT)):
        return part
    fold, data = folding(layout["axes"]), part.image.data
    if fold.shape(layout["shape"]) != data.shape:
        return part

    def opened(shape: tuple[int, ...]) -> tuple[int, ...]:
        sizes = zip(fold.groups, shape, strict=True)
        return tuple(layout["shape"][a] if g[1:] else n for g, n in sizes for a in g)

    axes = "".join(layout["axes"][axis] for axis in fold.order)
    image = Image(reshaped(data, opened(data.shape)), axes, part.image.metadata)
    part = replace(part, image=image, levels=[opened(shape) for shape in part.levels])
    return part.reordered(np.argsort(fold.order).tolist())


def _new_multiscale(part: Part, fold: Folding) -> dict[str, Any]:
    metadata = part.image.metadata
    spacing = metadata.get("spacing", {})
    units = {axis: unit_symbol(unit) for axis, unit in metadata.get("units", {}).items()}
    axes = [
        {"name": letter.lower()}
        | ({"type": _TYPES[letter]} if letter in _TYPES else {})
        | ({"unit": UNIT_WORDS[units[letter]]} if units.get(letter) in UNIT_WORDS else {})
        for letter in fold.axes
    ]
    finest, datasets = fold.shape(part.image.data.shape), []
    sizes = np.array([spacing.get(letter, 1.0) for letter in fold.axes], float)
    for number, shape in enumerate((finest, *map(fold.shape, part.levels))):
        widths = np.array(list(map(bin_width, finest, shape)))
        steps = [{"type": "scale", "scale": (sizes * widths).tolist()}]
        if number:
            # The centre of a bin lies beyond that of its first sample.
            centre = sizes * (widths - 1) / 2
            steps.append({"type": "translation", "translation": centre.tolist()})
        datasets.append({"path": str(number), "coordinateTransformations": steps})
    return {"axes": axes, "datasets": datasets} | ({"name": part.name} if part.name else {})


def image_attributes(
    part: Part, origin: dict[str, Any], fold: Folding, version: int
) -> dict[str, Any]:
    """The attributes of an image's group, whose levels are called 0, 1 and so on."""
    image = part.image
    attributes = copy.deepcopy(origin.get("attributes", {}))
    multiscale = copy.deepcopy(origin.get("multiscale"))
    if (
        multiscale
        and origin["axes"] == fold.axes
        and len(multiscale["datasets"]) > len(part.levels)
    ):
        levels = multiscale["datasets"][: len(part.levels) + 1]
        multiscale["datasets"] = [level | {"path": str(n)} for n, level in enumerate(levels)]
        ome_part(attributes)["multiscales"] = [multiscale]
    else:
        for key in ("ome", "multiscales", "omero", "axes", "_ARRAY_DIMENSIONS", "voxel_size"):
            attributes.pop(key, None)
        multiscale = _new_multiscale(part, fold) | ({"version": "0.4"} if version == 2 else {})
        attributes |= wrapped({"multiscales": [multiscale]}, version)
    attributes.pop(LAYOUT, None)
    if fold.axes != image.axes:
        attributes[LAYOUT] = {"axes": image.axes, "shape": list(image.data.shape)}
    return attributes


def display(image: Image, stored: Any, axes: str) -> dict[str, Any] | None:
    """The channels' names, colours and ranges for viewers, if they have names or are colours."""
    count = stored.shape[axes.index("C")] if "C" in axes else 1
    names = [channel.get("name") for channel in image.metadata.get("channels", [])]
    colours = "S" in image.axes and image.data.shape[-1] == count == len(_PRIMARIES)
    if not colours and (len(names) != count or not any(names)):
        return None
    middle = [
        slice(max(0, size - _SAMPLE) // 2, (size + _SAMPLE) // 2) if axis in "YX" else size // 2
        for axis, size in zip(axes, stored.shape, strict=True)
    ]
    channels = []
    for number in range(count):
        values = stored[tuple(number if a == "C" else m for a, m in zip(axes, middle, strict=True))]
        finite = values[np.isfinite(values)]
        low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
        tint = _PRIMARIES[number] if colours else _TINTS[number % len(_TINTS)]
        channel = {"color": tint if count > 1 else "FFFFFF", "active": True}
        channel["window"] = {"min": low, "max": high, "start": low, "end": high}
        channels.append(
            channel | ({} if colours or not names[number] else {"label": names[number]})
        )
    return {"channels": channels}
