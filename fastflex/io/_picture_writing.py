"""Writing PNG and JPEG. Pillow would cut a 16-bit PNG's pixels, so imagecodecs encodes those."""

import itertools
import struct
import zlib
from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import PIL.Image
from PIL import PngImagePlugin

from fastflex._support.checks import Array
from fastflex.io._dataset import Dataset
from fastflex.io._image import Image, has_alpha, record_text, spacing_in_metres
from fastflex.io._losses import JPEG_SEGMENT
from fastflex.io._sink import Sink
from fastflex.io._source import Refused

_INCH = 0.0254
_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_JPEG_SIDE = 65500


def check_picture(image: Image, name: str) -> None:
    """Refuse an image of a shape that the format called `name` cannot hold."""
    sizes = [(a, n) for a, n in zip(image.axes, image.data.shape, strict=True) if n > 1]
    if any(axis not in "YXS" or (axis == "S" and size > 4) for axis, size in sizes):
        raise Refused(
            f"{name} holds one grey or colour plane, not axes {image.axes} of shape "
            f"{image.data.shape}; use .tif"
        )
    if name == "JPEG" and (has_alpha(image) or dict(sizes).get("S", 3) != 3):
        raise Refused("JPEG holds no alpha, and only 1 or 3 colour samples; use .png or .tif")
    if name == "JPEG" and max(image.data.shape) > _JPEG_SIDE:
        raise Refused(f"JPEG holds at most {_JPEG_SIDE} pixels a side; use .png or .tif")


def _plane(image: Image, name: str) -> Array:
    check_picture(image, name)
    sizes = dict(zip(image.axes, image.data.shape, strict=True))
    order = np.argsort(["YXS".find(axis) for axis in image.axes])
    plane = image.data[...].transpose(order).reshape([sizes.get(axis, 1) for axis in "YXS"])
    return np.ascontiguousarray(plane[..., 0] if plane.shape[2] == 1 else plane)


def _pixels_per_metre(metadata: dict[str, Any]) -> list[float]:
    sizes = [spacing_in_metres(metadata, axis) for axis in "XY"]
    return [1 / size for size in sizes if size] if all(sizes) else []


def _png_chunks(metadata: dict[str, Any]) -> PngImagePlugin.PngInfo:
    info = PngImagePlugin.PngInfo()
    colour = metadata.get("png_colour", {})
    if "gamma" in colour:
        info.add(b"gAMA", struct.pack(">I", round(colour["gamma"] * 1e5)))
    if "cicp" in colour:
        info.add(b"cICP", colour["cicp"])
    if "chromaticity" in colour:
        info.add(b"cHRM", struct.pack(">8I", *(round(v * 1e5) for v in colour["chromaticity"])))
    if profile := metadata.get("icc_profile"):
        info.add(b"iCCP", b"ICC profile\0\0" + zlib.compress(profile))
    elif "srgb" in colour or (metadata.get("srgb") and "cicp" not in colour):
        info.add(b"sRGB", bytes([colour.get("srgb", 0)]))
    if (density := _pixels_per_metre(metadata)) and max(density) < 2**31:
        info.add(b"pHYs", struct.pack(">IIB", *map(round, density), 1))
    if exif := metadata.get("exif"):
        info.add(b"eXIf", exif.removeprefix(b"Exif\0\0"))
    if xmp := metadata.get("xmp"):
        info.add_itxt("XML:com.adobe.xmp", xmp)
    for key, value in metadata.get("png_text", {}).items():
        info.add_text(key, value)
    if record := record_text(metadata):
        info.add_text("fastflex", record)
    return info


def _chunks(image: Image) -> Iterator[tuple[bytes, bytes]]:
    """The kinds and contents of the chunks of an image as a plain PNG."""
    encoded, at = imagecodecs.png_encode(_plane(image, "PNG"), level=4), len(_PNG_SIGNATURE)
    while at < len(encoded):
        length, kind = struct.unpack_from(">I4s", encoded, at)
        yield kind, bytes(encoded[at + 8 : at + 8 + length])
        at += length + 12


def write_png(path: Path, dataset: Dataset, name: str) -> None:
    """Several parts are the frames of an animation."""
    images, numbers = [part.image for part in dataset.parts], itertools.count()
    timings = [image.metadata["animation"]["duration"] if images[1:] else None for image in images]
    with path.open("wb") as file:
        put = partial(PngImagePlugin.putchunk, file)
        file.write(_PNG_SIGNATURE)
        for image, duration in zip(images, timings, strict=True):
            (_, header), *chunks = _chunks(image)
            if first := image is images[0]:
                put(b"IHDR", header)
                for kind, content, *_ in _png_chunks(image.metadata).chunks:
                    put(kind, content)
                if images[1:]:
                    frames = len(timings) - timings.count(None)
                    put(b"acTL", struct.pack(">II", frames, image.metadata["animation"]["loop"]))
            if duration is not None:
                # Each frame covers the whole picture, for a fraction of seconds of 16-bit terms.
                delay = Fraction(duration / 1000).limit_denominator(
                    65535 // (1 + int(duration) // 1000)
                )
                timing = struct.pack(">8xHH2x", delay.numerator, delay.denominator)
                put(b"fcTL", struct.pack(">I", next(numbers)), header[:8], timing)
            for content in (content for kind, content in chunks if kind == b"IDAT"):
                if first:
                    put(b"IDAT", content)
                else:
                    put(b"fdAT", struct.pack(">I", next(numbers)), content)
        put(b"IEND")


def _segment(marker: bytes, content: bytes | None) -> bytes:
    fits = content and len(content) <= JPEG_SEGMENT
    return marker + struct.pack(">H", len(content) + 2) + content if content and fits else b""


def write_jpeg(path: Path, dataset: Dataset, name: str) -> None:
    image = dataset.parts[0].image
    metadata = image.metadata
    options = {key: metadata[key] for key in ("icc_profile", "exif") if metadata.get(key)}
    if (density := _pixels_per_metre(metadata)) and max(density) * _INCH < 2**16:
        options["dpi"] = [value * _INCH for value in density]
    if record := record_text(metadata):
        options["comment"] = f"fastflex {record}"
    xmp = metadata.get("xmp")
    options["extra"] = (
        _segment(b"\xff\xe1", xmp and b"http://ns.adobe.com/xap/1.0/\0" + xmp)
        + _segment(b"\xff\xed", metadata.get("iptc"))
        + _segment(b"\xff\xfe", metadata.get("jpeg_comment"))
    )
    picture = PIL.Image.fromarray(_plane(image, "JPEG"))
    file: Any
    with Sink(path) as file:
        picture.save(file, "JPEG", quality=95, subsampling=0, **options)
