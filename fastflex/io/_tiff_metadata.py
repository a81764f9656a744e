"""Axes, voxel size and descriptions in the three dialects of TIFF: OME, ImageJ and tifffile's."""

import hashlib
import re
import uuid
from typing import Any
from xml.etree import ElementTree

from tifffile import RESUNIT

from fastflex.io._image import UNNAMED, Image, record_text, spacing_in_metres, voxel_size
from fastflex.io._source import Refused

_OME_SIZES = {
    "X": "PhysicalSizeX",
    "Y": "PhysicalSizeY",
    "Z": "PhysicalSizeZ",
    "T": "TimeIncrement",
}
_OME_LAYOUT = {"ID", "SamplesPerPixel", "TheC", "TheT", "TheZ"}
_IMAGEJ_LAYOUT = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack"}
_IMAGEJ_SIZES = {"unit", "yunit", "zunit", "tunit", "spacing", "finterval"}
_TEXT_TAGS = {"DocumentName": 269, "Make": 271, "Model": 272, "Artist": 315, "Copyright": 33432}
_RESOLUTION_UNITS = {2: "in", 3: "cm", 4: "mm", 5: "µm"}


def _unescaped(text: Any) -> str | None:
    """ImageJ writes characters beyond ASCII as Java does."""
    return text and re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), str(text))


def _escaped(text: str) -> str:
    return re.sub(r"[^ -~]", lambda letter: f"\\u{ord(letter[0]):04X}", text)


def _from_ome(xml: str, position: int) -> tuple[dict[str, Any], dict[str, Any]]:
    # tifffile's own reader of this XML would turn a channel named "007" into a number.
    stored = [
        image
        for image in ElementTree.fromstring(xml).iterfind("{*}Image")
        if image.find("{*}Pixels/{*}TiffData") is not None
    ]
    image = stored[position]
    pixels = image.findall("{*}Pixels")[0]
    sizes = {
        axis: (pixels.get(key), pixels.get(f"{key}Unit", "s" if axis == "T" else "µm"))
        for axis, key in _OME_SIZES.items()
        if key in pixels.attrib
    }
    kept: dict[str, Any] = {
        key: image.findtext(f"{{*}}{key}") for key in ("Description", "AcquisitionDate")
    }
    kept["Name"] = image.get("Name")
    kept["Channel"] = [
        {key: value for key, value in channel.items() if key not in _OME_LAYOUT}
        for channel in pixels.iterfind("{*}Channel")
    ]
    kept["Plane"] = [dict(plane.attrib) for plane in pixels.iterfind("{*}Plane")]
    return sizes, {key: value for key, value in kept.items() if value}


def gather(tiff: Any, series: Any) -> dict[str, Any]:
    """The metadata of one series of an open file."""
    page = series.keyframe
    metadata: dict[str, Any] = {}
    sizes: dict[str, tuple[Any, str | None]] = {}
    for axis in "XY":
        pixels, length = page.tags.valueof(f"{axis}Resolution", (0, 0))
        unit = _RESOLUTION_UNITS.get(page.resolutionunit)
        if pixels and length and (unit or pixels != length or tiff.is_imagej):
            sizes[axis] = (length / pixels, unit)
    if series.kind == "ome":
        stated, metadata["ome"] = _from_ome(tiff.ome_metadata, tiff.series.index(series))
        sizes |= stated
    elif tiff.is_imagej:
        given = tiff.imagej_metadata
        unit = _unescaped(given.get("unit"))
        sizes = {axis: (size, unit or own) for axis, (size, own) in sizes.items()}
        if "Y" in sizes and "yunit" in given:
            sizes["Y"] = (sizes["Y"][0], _unescaped(given["yunit"]))
        sizes["Z"] = (given.get("spacing"), _unescaped(given.get("zunit")) or unit)
        sizes["T"] = (given.get("finterval"), _unescaped(given.get("tunit", "s")))
        omitted = _IMAGEJ_LAYOUT | _IMAGEJ_SIZES
        metadata["imagej"] = {key: value for key, value in given.items() if key not in omitted}
    elif series.kind == "shaped":
        given = tiff.shaped_metadata[tiff.series.index(series)]
        omitted = {"shape", "axes", "truncated", "voxel_size"}
        metadata["tiff_json"] = {key: value for key, value in given.items() if key not in omitted}
        if isinstance(given.get("spacing"), int | float):
            sizes["Z"] = (given["spacing"], given.get("unit"))
        sizes |= given.get("voxel_size", {})
    elif page.description:
        metadata["tiff_json"] = {"description": page.description}
    if profile := page.tags.valueof("InterColorProfile"):
        metadata["icc_profile"] = bytes(profile)
    texts = {name: page.tags.valueof(code) for name, code in _TEXT_TAGS.items()}
    metadata["tiff_tags"] = {name: text for name, text in texts.items() if isinstance(text, str)}
    return metadata | voxel_size(sizes)


def _resolution(metadata: dict[str, Any]) -> dict[str, Any]:
    x, y = (spacing_in_metres(metadata, axis) for axis in "XY")
    inches = metadata.get("units", {}).get("X") == "in"
    unit, metres = (RESUNIT.INCH, 0.0254) if inches else (RESUNIT.CENTIMETER, 0.01)
    if x and y and metres / min(x, y) < 2**32:
        return {"resolution": (metres / x, metres / y), "resolutionunit": unit}
    return _bare_resolution(metadata)


def _bare_resolution(metadata: dict[str, Any]) -> dict[str, Any]:
    x, y = (metadata.get("spacing", {}).get(axis) or 1 for axis in "XY")
    if min(x, y) * 2**32 <= 1:
        return {}
    return {"resolution": (1 / x, 1 / y), "resolutionunit": RESUNIT.NONE}


def _to_imagej(image: Image) -> dict[str, Any]:
    spacing, units = image.metadata.get("spacing", {}), image.metadata.get("units", {})
    unit = units.get("X") or units.get("Z")
    fields = dict(image.metadata.get("imagej", {}), axes=image.axes, unit=unit)
    fields |= {"spacing": spacing.get("Z"), "finterval": spacing.get("T")}
    for axis, usual in {"Y": unit, "Z": unit, "T": "s"}.items():
        if units.get(axis, usual) != usual:
            fields[f"{axis.lower()}unit"] = units[axis]
    # Capitalised keys go in a binary tag. The rest are lines of ASCII.
    return {
        key: _escaped(value) if isinstance(value, str) and key.islower() else value
        for key, value in fields.items()
        if value is not None
    }


def _to_ome(image: Image) -> dict[str, Any]:
    metadata, sizes = image.metadata, dict(zip(image.axes, image.data.shape, strict=True))
    fields: dict[str, Any] = dict(metadata.get("ome", {}), axes=image.axes.replace("I", "Q"))
    if len(fields.get("Channel", [])) != sizes.get("C", 1):
        fields.pop("Channel", None)
    # Planes are listed in the order of the pages.
    order = [axis for axis in image.axes if axis in "TZC"]
    planes = sorted(fields.pop("Plane", []), key=lambda p: [int(p[f"The{a}"]) for a in order])
    if len(planes) * sizes.get("Y", 1) * sizes.get("X", 1) * sizes.get("S", 1) == image.data.size:
        fields["Plane"] = [{k: v for k, v in p.items() if k not in _OME_LAYOUT} for p in planes]
    for axis, size in metadata.get("spacing", {}).items():
        if axis in _OME_SIZES:
            fields[_OME_SIZES[axis]] = size
            unit = metadata.get("units", {}).get(axis, "s" if axis == "T" else "pixel")
            fields[f"{_OME_SIZES[axis]}Unit"] = unit
    if record := record_text(metadata):
        # The default, made from the clock and the network address, would differ from run to run.
        fields["UUID"] = str(
            uuid.UUID(bytes=hashlib.sha256(record.encode()).digest()[:16], version=5)
        )
    return fields


def describe(image: Image, *, ome: bool) -> tuple[str, dict[str, Any]]:
    """The dialect that keeps the most of this image, and tifffile's options for its metadata."""
    metadata, dtype, axes = image.metadata, image.data.dtype.name, image.axes
    tags = metadata.get("tiff_tags", {})
    options = _resolution(metadata)
    options["extratags"] = [(_TEXT_TAGS[k], "s", 0, v.encode(), True) for k, v in tags.items()]
    fits_ome = re.fullmatch(f"[TZCAPRHE{UNNAMED}]*YXS?", axes) and dtype not in (
        "int64",
        "uint64",
        "float16",
    )
    if axes.endswith("S"):
        fits_imagej = dtype == "uint8" and image.data.shape[-1] == 3
    else:
        fits_imagej = dtype in ("uint8", "uint16", "int16", "float32")
    scientific = "imagej" in metadata or ("tiff_json" not in metadata and set(axes) & set("TZC"))
    if ome and not fits_ome:
        raise Refused(f"OME-TIFF cannot hold {dtype} with axes {axes}; use a plain .tif")
    if (
        not ome
        and "ome" not in metadata
        and scientific
        and fits_imagej
        and re.fullmatch("T?Z?C?YXS?", axes)
    ):
        if metadata.get("units", {}).get("X") != "in":
            options |= _bare_resolution(metadata)
        return "imagej", options | {"metadata": _to_imagej(image)}
    if fits_ome and (ome or "ome" in metadata or "imagej" in metadata):
        return "ome", options | {"metadata": _to_ome(image)}
    fields = dict(metadata.get("tiff_json", {}), axes=axes)
    if spacing := metadata.get("spacing"):
        units = metadata.get("units", {})
        fields["voxel_size"] = {axis: (size, units.get(axis)) for axis, size in spacing.items()}
    return "shaped", options | {"metadata": fields}
