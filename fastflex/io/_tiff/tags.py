"""What a TIFF's tags say, and its descriptions in ImageJ's and tifffile's dialects."""

import json
import re
from typing import Any

import numpy as np
from tifffile import DATATYPE, EXTRASAMPLE, PHOTOMETRIC, RESUNIT, TIFF

from fastflex.io._colour import profile_encoding
from fastflex.io._image import Image, record_from, spacing_in_metres, voxel_size
from fastflex.io._values import no_data

_IMAGEJ_LAYOUT = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack", "order"}
_IMAGEJ_SIZES = {"unit", "yunit", "zunit", "tunit", "spacing", "finterval"}
_IMAGEJ_CALIBRATION = {"cf", "c0", "c1", "c2", "c3", "c4"}
_TEXT_TAGS = {"DocumentName": 269, "Make": 271, "Model": 272, "Artist": 315, "Copyright": 33432}
# GeoTIFF's scale, tie points, transformation and keys; GDAL's notes and fill; a camera's RPCs.
_GEO_TAGS = {33550: "d", 33922: "d", 34264: "d", 34735: "H", 34736: "d", 34737: "s"}
_GEO_TAGS |= {42112: "s", 42113: "s", 50844: "d"}
_STATISTICS = re.compile(r'\s*<Item name="STATISTICS_.*?</Item>')
_XMP, _EXIF, _MOSAIC_SHAPE, _MOSAIC = 700, 34665, 33421, 33422
_MOSAIC_COLOURS, _NODATA = "RGBCMY", 42113
# Tags that are not copied as they are: those above, and those that would be wrong in a new file.
_NOT_COPIED = {
    *(*_TEXT_TAGS.values(), *_GEO_TAGS, _XMP, _MOSAIC_SHAPE, _MOSAIC, *TIFF.TAG_FILTERED),
    # How the samples are stored and shown.
    *(254, 255, 263, 270, 274, *range(280, 285), *range(288, 294), 296, 297, 301, 305, 320),
    *(
        *range(326, 329),
        332,
        333,
        334,
        336,
        *range(340, 348),
        *range(512, 533),
        32995,
        32996,
        34675,
    ),
    # Layouts and offsets of LSM, STK, FluoView, NIH, MD Gel, SIS and Micro-Manager; Photoshop's
    # layers; ImageJ's own; DNG; EER; and NDPI.
    *(34412, *range(33628, 33632), 34361, 34362, 43314, 33445, 33446, 33471, 33560, 51123, 37724),
    *(*range(50706, 51126), *range(65001, 65010), *range(65420, 65460)),
}
_RESOLUTION_UNITS = {2: "in", 3: "cm", 4: "mm", 5: "µm"}


def _unescaped(text: Any) -> str | None:
    """ImageJ writes characters beyond ASCII as Java does."""
    return text and re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), str(text))


def _escaped(text: str) -> str:
    return re.sub(r"[^ -~]", lambda letter: f"\\u{ord(letter[0]):04X}", text)


def _other_tags(page: Any) -> list[tuple[int, int, int, Any]]:
    """The code, type, count and values of the tags that are copied."""
    kept = {}
    for tag in page.tags:
        if tag.code not in _NOT_COPIED and tag.dtype not in (DATATYPE.IFD, DATATYPE.IFD8):
            page.parent.filehandle.seek(tag.valueoffset)
            stored = page.parent.filehandle.read(tag.valuebytecount)
            item = np.dtype(TIFF.DATA_FORMATS[tag.dtype][1].replace("s", "B"))
            if stored and len(stored) == tag.valuebytecount:
                values = np.frombuffer(stored, item.newbyteorder(page.parent.byteorder))
                value = stored if item == np.uint8 else values.tolist()
                kept[tag.code] = tag.code, int(tag.dtype), tag.count, value
    return list(kept.values())


def _from_tags(page: Any) -> dict[str, Any]:
    value = page.tags.valueof
    metadata = record_from(page.software.split(" ", 2)[-1])
    if profile := value("InterColorProfile"):
        metadata["icc_profile"] = bytes(profile)
        metadata |= profile_encoding(bytes(profile))
    if isinstance(xmp := value(_XMP), bytes | str):
        metadata["xmp"] = xmp.encode() if isinstance(xmp, str) else xmp
    if _EXIF in page.tags:
        metadata["tiff_exif"] = True
    metadata |= no_data(value(_NODATA), page.dtype)
    geo = {code: value(code) for code in _GEO_TAGS if code in page.tags}
    if "nodata" in metadata:
        del geo[_NODATA]
    if geo:
        metadata["geotiff"] = geo
    if others := _other_tags(page):
        metadata["tiff_other_tags"] = others
    mosaic = list(value(_MOSAIC, ())) if value(_MOSAIC_SHAPE) == (2, 2) else []
    if len(mosaic) == 4 and max(mosaic) < len(_MOSAIC_COLOURS) and page.samplesperpixel == 1:
        metadata["bayer"] = "".join(_MOSAIC_COLOURS[colour] for colour in mosaic)
    elif _MOSAIC in page.tags and page.samplesperpixel == 1:
        metadata["mosaic"] = " × ".join(map(str, value(_MOSAIC_SHAPE, ("?", "?"))))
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
        step, z_unit = given.get("spacing"), _unescaped(given.get("zunit")) or unit
        # ImageJ leaves out a spacing of 1.
        implied = 1 if "Z" in axes and z_unit not in (None, "", "pixel", "pixels") else None
        sizes["Z"] = (abs(step) if isinstance(step, int | float) and step else implied, z_unit)
        sizes["T"] = (given.get("finterval"), _unescaped(given.get("tunit", "s")))
        omitted = _IMAGEJ_LAYOUT | _IMAGEJ_SIZES | _IMAGEJ_CALIBRATION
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
    declared = {_NODATA: f"{metadata['nodata']:.17g}"} if "nodata" in metadata else {}
    for code, value in (metadata.get("geotiff", {}) | declared).items():
        text = isinstance(value, str)
        kept = _STATISTICS.sub("", value).encode() if text else np.ravel(value).tolist()
        tags.append((code, _GEO_TAGS[code], kept))
    if xmp := metadata.get("xmp"):
        tags.append((_XMP, "B", xmp))
    if pattern := metadata.get("bayer"):
        tags.append((_MOSAIC_SHAPE, "H", (2, 2)))
        tags.append((_MOSAIC, "B", bytes(map(_MOSAIC_COLOURS.index, pattern))))
    counted = [(code, kind, len(value), value) for code, kind, value in tags]
    return [(*tag, True) for tag in (*counted, *metadata.get("tiff_other_tags", ()))]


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
    if unit and "Z" in image.axes and "Z" not in spacing:
        fields["zunit"] = "pixel"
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
