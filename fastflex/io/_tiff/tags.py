"""What a TIFF's tags say, and its descriptions in ImageJ's and tifffile's dialects."""

import json
import re
from typing import Any

import numpy as np
from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from fastflex.io._image import Image, is_srgb, record_from, spacing_in_metres, voxel_size

_IMAGEJ_LAYOUT = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack", "order"}
_IMAGEJ_SIZES = {"unit", "yunit", "zunit", "tunit", "spacing", "finterval"}
_TEXT_TAGS = {"DocumentName": 269, "Make": 271, "Model": 272, "Artist": 315, "Copyright": 33432}
# GeoTIFF's scale, tie points, transformation and keys; GDAL's notes and fill; a camera's RPCs.
_GEO_TAGS = {33550: "d", 33922: "d", 34264: "d", 34735: "H", 34736: "d", 34737: "s"}
_GEO_TAGS |= {42112: "s", 42113: "s", 50844: "d"}
_STATISTICS = re.compile(r'\s*<Item name="STATISTICS_.*?</Item>')
_XMP, _EXIF, _MOSAIC_SHAPE, _MOSAIC = 700, 34665, 33421, 33422
_MOSAIC_COLOURS = "RGBCMY"
_RESOLUTION_UNITS = {2: "in", 3: "cm", 4: "mm", 5: "µm"}


def _unescaped(text: Any) -> str | None:
    """ImageJ writes characters beyond ASCII as Java does."""
    return text and re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), str(text))


def _escaped(text: str) -> str:
    return re.sub(r"[^ -~]", lambda letter: f"\\u{ord(letter[0]):04X}", text)


def _from_tags(page: Any) -> dict[str, Any]:
    value = page.tags.valueof
    metadata = record_from(page.software.split(" ", 2)[-1])
    if profile := value("InterColorProfile"):
        metadata["icc_profile"] = bytes(profile)
        metadata |= {"srgb": True} if is_srgb(bytes(profile)) else {}
    if isinstance(xmp := value(_XMP), bytes | str):
        metadata["xmp"] = xmp.encode() if isinstance(xmp, str) else xmp
    if _EXIF in page.tags:
        metadata["tiff_exif"] = True
    if geo := {code: value(code) for code in _GEO_TAGS if code in page.tags}:
        metadata["geotiff"] = geo
    mosaic = list(value(_MOSAIC, ())) if value(_MOSAIC_SHAPE) == (2, 2) else []
    if len(mosaic) == 4 and max(mosaic) < len(_MOSAIC_COLOURS) and page.samplesperpixel == 1:
        metadata["bayer"] = "".join(_MOSAIC_COLOURS[colour] for colour in mosaic)
    texts = {name: value(code) for name, code in _TEXT_TAGS.items()}
    metadata["tiff_tags"] = {name: text for name, text in texts.items() if isinstance(text, str)}
    return metadata


def _from_samples(page: Any, axes: str) -> dict[str, Any]:
    last = page.extrasamples[-1] if page.extrasamples else EXTRASAMPLE.UNSPECIFIED
    return {
        "alpha": last != EXTRASAMPLE.UNSPECIFIED,
        "tiff_premultiplied": last == EXTRASAMPLE.ASSOCALPHA,
        "tiff_grey": page.photometric < PHOTOMETRIC.RGB,
        "tiff_planar": axes.endswith("SYX"),
    }


def gather(tiff: Any, number: int, stated: dict[str, Any] | None) -> dict[str, Any]:
    """The metadata of one series of an open file. `stated` are the sizes in its OME-XML."""
    series = tiff.series[number]
    page, axes = series.keyframe, series.axes.upper()
    metadata = _from_tags(page) | (_from_samples(page, axes) if "S" in axes else {})
    sizes: dict[str, tuple[Any, str | None]] = {}
    for axis in "XY":
        pixels, length = page.tags.valueof(f"{axis}Resolution", (0, 0))
        unit = _RESOLUTION_UNITS.get(page.resolutionunit)
        if pixels and length and (unit or pixels != length or tiff.is_imagej):
            sizes[axis] = (length / pixels, unit)
    if stated is not None:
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
    elif series.kind == "lsm":
        given = tiff.lsm_metadata
        sizes |= {axis: (given[f"VoxelSize{axis}"] * 1e6 or None, "µm") for axis in "XYZ"}
    elif series.kind == "shaped" and page.shaped_description:
        given = _shaped_fields(page.shaped_description)
        omitted = {"shape", "axes", "truncated", "voxel_size"}
        metadata["tiff_json"] = {key: value for key, value in given.items() if key not in omitted}
        if isinstance(given.get("spacing"), int | float):
            sizes["Z"] = (given["spacing"], given.get("unit"))
        sizes |= given.get("voxel_size", {})
    elif page.description:
        metadata["tiff_json"] = {"description": page.description}
    return metadata | voxel_size(sizes)


def _shaped_fields(description: str) -> dict[str, Any]:
    """The JSON in a description by tifffile, whose first versions only gave a shape."""
    return json.loads(description) if description.startswith("{") else {}


def extra_tags(metadata: dict[str, Any]) -> list[tuple[Any, ...]]:
    """The tags that carry `metadata`, as tifffile takes them."""
    texts = metadata.get("tiff_tags", {})
    tags: list[tuple[int, str, Any]] = [(_TEXT_TAGS[k], "s", v.encode()) for k, v in texts.items()]
    for code, value in metadata.get("geotiff", {}).items():
        text = isinstance(value, str)
        kept = _STATISTICS.sub("", value).encode() if text else np.ravel(value).tolist()
        tags.append((code, _GEO_TAGS[code], kept))
    if xmp := metadata.get("xmp"):
        tags.append((_XMP, "B", xmp))
    if pattern := metadata.get("bayer"):
        tags.append((_MOSAIC_SHAPE, "H", (2, 2)))
        tags.append((_MOSAIC, "B", bytes(map(_MOSAIC_COLOURS.index, pattern))))
    return [(code, kind, len(value), value, True) for code, kind, value in tags]


def resolution(metadata: dict[str, Any], *, imagej: bool) -> dict[str, Any]:
    """The options that state the size of a pixel. ImageJ has its unit in the description."""
    x, y = (spacing_in_metres(metadata, axis) for axis in "XY")
    inches = metadata.get("units", {}).get("X") == "in"
    unit, metres = (RESUNIT.INCH, 0.0254) if inches else (RESUNIT.CENTIMETER, 0.01)
    if x and y and metres / min(x, y) < 2**32 and (inches or not imagej):
        return {"resolution": (metres / x, metres / y), "resolutionunit": unit}
    x, y = (metadata.get("spacing", {}).get(axis) or 1 for axis in "XY")
    if min(x, y) * 2**32 <= 1:
        return {}
    return {"resolution": (1 / x, 1 / y), "resolutionunit": RESUNIT.NONE}


def imagej_fields(image: Image) -> dict[str, Any]:
    """The description of an image for ImageJ."""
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


def json_fields(image: Image, name: str) -> dict[str, Any]:
    """The description of an image in tifffile's JSON."""
    metadata = image.metadata
    fields = dict(metadata.get("tiff_json", {}), axes=image.axes) | ({"name": name} if name else {})
    if spacing := metadata.get("spacing"):
        units = metadata.get("units", {})
        fields["voxel_size"] = {axis: (size, units.get(axis)) for axis, size in spacing.items()}
    return fields
