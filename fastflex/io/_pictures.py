"""PNG and JPEG. Pillow handles them, except for the pixels of 16-bit PNG, which it would cut."""

import io
import struct
import zlib
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import PIL.Image
from PIL import ExifTags, JpegImagePlugin, PngImagePlugin

from fastflex._support.checks import Array
from fastflex.io._image import (
    Image,
    has_alpha,
    record_from,
    record_text,
    spacing_in_metres,
    upright,
    voxel_size,
)
from fastflex.io._sink import Sink
from fastflex.io._source import Refused, Source

_INCH = 0.0254
# A PNG's signature and IHDR chunk, after which the chunks of metadata go.
_PNG_START = 33
_JPEG_SIDE = 65500


def rgb_pixels(picture: PIL.Image.Image, source: Source, metadata: dict[str, Any]) -> Array:
    """A CMYK, Lab or YCbCr picture as RGB. Its profile, if it has one, is applied and dropped."""
    if picture.mode != "YCbCr":
        source.notes.append(f"{picture.mode} colours were converted to RGB")
    if picture.mode == "CMYK" and (profile := metadata.pop("icc_profile", None)):
        from PIL import ImageCms

        srgb = ImageCms.createProfile("sRGB")
        converted = ImageCms.profileToProfile(picture, io.BytesIO(profile), srgb, outputMode="RGB")
        return np.asarray(converted)
    return np.asarray(picture.convert("RGB"))


def _shared_metadata(picture: PIL.Image.Image) -> dict[str, Any]:
    metadata = {}
    if profile := picture.info.get("icc_profile"):
        metadata["icc_profile"] = profile
    x, y = picture.info.get("dpi", (0, 0))
    if x > 0 and y > 0:
        metadata |= voxel_size({"X": (1 / x, "in"), "Y": (1 / y, "in")})
    return metadata


def _as_seen(picture: PIL.Image.Image, data: Array, metadata: dict[str, Any]) -> Image:
    exif = picture.getexif()
    orientation = exif.pop(ExifTags.Base.Orientation, 1)
    if "exif" in picture.info:
        metadata["exif"] = picture.info["exif"] if orientation == 1 else exif.tobytes()
    if data.ndim == 3:
        metadata["alpha"] = data.shape[2] in (2, 4)
    return upright(Image(data, "YXS"[: data.ndim], metadata), orientation)


def read_png(source: Source) -> Image:
    # The plugin is called directly: `PIL.Image.open` has a size limit that mosaics exceed.
    with PngImagePlugin.PngImageFile(source.path) as picture:
        deep = ";16" in str(picture.tile[0][3])
        shape = (picture.height, picture.width, len(picture.getbands()))
        # Deflate packs at most 1032 to 1, and a pixel takes at least a bit.
        source.admit(shape, "u2" if deep else "u1", end=shape[0] * shape[1] // (8 * 1032))
        picture.verify()
    with PngImagePlugin.PngImageFile(source.path) as picture:
        picture.seek(source.choose([""] * picture.n_frames))
        picture.load()
        if deep and picture.mode != "I;16":
            data = imagecodecs.png_decode(source.path.read_bytes())
        elif picture.mode in ("P", "L", "RGB") and "transparency" in picture.info:
            data = np.asarray(picture.convert("LA" if picture.mode == "L" else "RGBA"))
        else:
            data = np.asarray(picture.convert("RGB") if picture.mode == "P" else picture)
        text = {key: str(value) for key, value in picture.text.items()}
        metadata = _shared_metadata(picture) | record_from(text.pop("fastflex", None))
        colour = picture.info.keys() & {"gamma", "chromaticity", "srgb"} - text.keys()
        metadata["png_colour"] = {key: picture.info[key] for key in colour}
        # These may repeat the orientation, which a viewer would then apply a second time.
        if picture.getexif().get(ExifTags.Base.Orientation, 1) != 1:
            for key in ("XML:com.adobe.xmp", "Raw profile type exif"):
                text.pop(key, None)
        return _as_seen(picture, data, metadata | {"png_text": text})


def read_jpeg(source: Source) -> Image:
    source.choose([""])
    with JpegImagePlugin.JpegImageFile(source.path) as picture:
        shape = (picture.height, picture.width, len(picture.getbands()))
        # A block of 8×8 pixels takes at least a bit. The decoder would make up the missing ones.
        source.admit(shape, "u1", end=shape[0] * shape[1] // (8 * 64))
        metadata = _shared_metadata(picture)
        comment = picture.info.get("comment", b"")
        metadata |= record_from(comment.removeprefix(b"fastflex "))
        if picture.mode == "CMYK":
            return _as_seen(picture, rgb_pixels(picture, source, metadata), metadata)
        return _as_seen(picture, np.asarray(picture), metadata)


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
    plane = image.data.transpose(order).reshape([sizes.get(axis, 1) for axis in "YXS"])
    return np.ascontiguousarray(plane[..., 0] if plane.shape[2] == 1 else plane)


def _pixels_per_metre(metadata: dict[str, Any]) -> list[float]:
    sizes = [spacing_in_metres(metadata, axis) for axis in "XY"]
    return [1 / size for size in sizes if size] if all(sizes) else []


def _png_chunks(metadata: dict[str, Any]) -> PngImagePlugin.PngInfo:
    info = PngImagePlugin.PngInfo()
    colour = metadata.get("png_colour", {})
    if "gamma" in colour:
        info.add(b"gAMA", struct.pack(">I", round(colour["gamma"] * 1e5)))
    if "chromaticity" in colour:
        info.add(b"cHRM", struct.pack(">8I", *(round(v * 1e5) for v in colour["chromaticity"])))
    if profile := metadata.get("icc_profile"):
        info.add(b"iCCP", b"ICC profile\0\0" + zlib.compress(profile))
    elif "srgb" in colour:
        info.add(b"sRGB", bytes([colour["srgb"]]))
    if (density := _pixels_per_metre(metadata)) and max(density) < 2**31:
        info.add(b"pHYs", struct.pack(">IIB", *map(round, density), 1))
    if exif := metadata.get("exif"):
        info.add(b"eXIf", exif.removeprefix(b"Exif\0\0"))
    for key, value in metadata.get("png_text", {}).items():
        info.add_text(key, value)
    if record := record_text(metadata):
        info.add_text("fastflex", record)
    return info


def write_png(path: Path, image: Image, name: str) -> None:
    encoded = memoryview(imagecodecs.png_encode(_plane(image, "PNG"), level=4))
    with path.open("wb") as file:
        file.write(encoded[:_PNG_START])
        for kind, content, *_ in _png_chunks(image.metadata).chunks:
            PngImagePlugin.putchunk(file, kind, content)
        file.write(encoded[_PNG_START:])


def write_jpeg(path: Path, image: Image, name: str) -> None:
    metadata = image.metadata
    options = {key: metadata[key] for key in ("icc_profile", "exif") if metadata.get(key)}
    if (density := _pixels_per_metre(metadata)) and max(density) * _INCH < 2**16:
        options["dpi"] = [value * _INCH for value in density]
    if record := record_text(metadata):
        options["comment"] = f"fastflex {record}"
    picture = PIL.Image.fromarray(_plane(image, "JPEG"))
    file: Any
    with Sink(path) as file:
        picture.save(file, "JPEG", quality=95, subsampling=0, **options)
