"""Reading photographs. Pillow does it, except for the 16-bit colours that it would cut."""

import io
import math
import re
from collections.abc import Callable
from typing import Any

import imagecodecs
import numpy as np
import PIL.Image
from PIL import ExifTags, JpegImagePlugin, PngImagePlugin

from fastflex._support.checks import Array
from fastflex.io import _formats
from fastflex.io._colour import power_law, profile_encoding
from fastflex.io._dataset import Dataset, Part
from fastflex.io._image import Image, record_from, upright, voxel_size
from fastflex.io._source import Refused, Source, require_length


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


def _shared_metadata(picture: PIL.Image.Image, encoding: dict[str, Any]) -> dict[str, Any]:
    """`encoding` holds unless there is a colour profile."""
    profile = picture.info.get("icc_profile")
    metadata = ({"icc_profile": profile} if profile else {}) | (
        profile_encoding(profile) or encoding
    )
    if xmp := picture.info.get("xmp"):
        metadata["xmp"] = xmp if isinstance(xmp, bytes) else xmp.encode()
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


def _colours(picture: PIL.Image.Image) -> Array:
    """The pixels, with a palette or a transparent colour resolved."""
    if picture.mode in ("P", "L", "RGB") and "transparency" in picture.info:
        return np.asarray(picture.convert("LA" if picture.mode == "L" else "RGBA"))
    return np.asarray(picture.convert("RGB") if picture.mode == "P" else picture)


def _shape(picture: PIL.Image.Image) -> tuple[int, int, int]:
    return picture.height, picture.width, len(picture.getbands())


def _frames(source: Source, picture: Any, read: Callable[[], Image]) -> list[Part]:
    """The wanted frames of what may be an animation."""
    parts = []
    for frame in source.wanted([""] * getattr(picture, "n_frames", 1)):
        picture.seek(frame)
        parts.append(Part("", image := read()))
        if getattr(picture, "is_animated", False):
            # A PNG's first picture may stand outside its animation, and then has no duration.
            timing = {key: picture.info.get(key) for key in ("duration", "loop")}
            image.metadata["animation"] = timing
    return parts


def _png_encoding(colour: dict[str, Any]) -> dict[str, Any]:
    # Curves 8 and 13 of ITU-T H.273 are linear and sRGB. Its curves for video are near the latter.
    curve = colour.get("cicp", bytes(2))[1]
    if "srgb" in colour or curve in (1, 6, 13, 14, 15):
        return {"srgb": True}
    return power_law(1 / colour["gamma"]) if colour.get("gamma") and curve != 8 else {}


def _png_frame(source: Source, picture: Any, deep: bool) -> Image:
    picture.load()
    if not deep or picture.mode == "I;16":
        data = _colours(picture)
    elif picture.is_animated:
        data = imagecodecs.apng_decode(source.path.read_bytes(), index=picture.tell())
    else:
        data = imagecodecs.png_decode(source.path.read_bytes())
    text = {key: str(value) for key, value in picture.text.items()}
    keys = picture.info.keys() & {"gamma", "chromaticity", "srgb"} - text.keys()
    colour = {key: picture.info[key] for key in keys}
    with source.path.open("rb") as file:
        # Pillow passes over this chunk, which comes before the pixels.
        cicp = re.search(rb"(?s)\0\0\0\x04cICP(....)|IDAT", file.read(1 << 16))
    colour |= {"cicp": cicp[1]} if cicp and cicp[1] else {}
    metadata = _shared_metadata(picture, _png_encoding(colour)) | {"png_colour": colour}
    metadata |= record_from(text.pop("fastflex", None))
    if xmp := text.pop("XML:com.adobe.xmp", None):
        metadata["xmp"] = xmp.encode()
    # This may repeat the orientation, which a viewer would then apply a second time.
    if picture.getexif().get(ExifTags.Base.Orientation, 1) != 1:
        text.pop("Raw profile type exif", None)
    return _as_seen(picture, data, metadata | {"png_text": text})


def read_png(source: Source) -> Dataset:
    # The plugins are called directly: `PIL.Image.open` has a size limit that mosaics exceed.
    with PngImagePlugin.PngImageFile(source.path) as picture:
        deep, shape = ";16" in str(picture.tile[0][3]), _shape(picture)
        # Deflate packs at most 1032 to 1, and a pixel takes at least a bit.
        source.admit(shape, "u2" if deep else "u1", end=shape[0] * shape[1] // (8 * 1032))
        picture.verify()
    with PngImagePlugin.PngImageFile(source.path) as picture:
        parts = _frames(source, picture, lambda: _png_frame(source, picture, deep))
    return Dataset(source.path, _formats.PNG, parts)


def read_jpeg(source: Source) -> Dataset:
    source.choose([""])
    with JpegImagePlugin.JpegImageFile(source.path) as picture:
        shape = _shape(picture)
        # A block of 8×8 pixels takes at least a bit. The decoder would make up the missing ones.
        source.admit(shape, "u1", end=shape[0] * shape[1] // (8 * 64))
        metadata = _shared_metadata(picture, {"srgb": True})
        for marker, content in picture.applist:
            if marker == "COM":
                record = record_from(content.removeprefix(b"fastflex "))
                metadata |= record or {"jpeg_comment": content}
            elif marker == "APP13":
                metadata["iptc"] = content
        cmyk = picture.mode == "CMYK"
        data = rgb_pixels(picture, source, metadata) if cmyk else np.asarray(picture)
        return Dataset(source.path, _formats.JPEG, [Part("", _as_seen(picture, data, metadata))])


def _read_with(
    source: Source,
    kind: _formats.Format,
    plugin: Any,
    pixels: Callable[[Any], Array] = _colours,
    **encoding: Any,
) -> Dataset:
    with plugin(source.path) as picture:
        source.admit(_shape(picture), "u2")

        def frame() -> Image:
            return _as_seen(picture, pixels(picture), _shared_metadata(picture, encoding))

        return Dataset(source.path, kind, _frames(source, picture, frame))


def read_bmp(source: Source) -> Dataset:
    from PIL.BmpImagePlugin import BmpImageFile

    return _read_with(source, _formats.BMP, BmpImageFile)


def read_webp(source: Source) -> Dataset:
    from PIL.WebPImagePlugin import WebPImageFile

    # The lossy codec's YUV is made from encoded colours, as JPEG's is.
    codec = re.search(rb"VP8[ L]", source.path.read_bytes())
    encoding: dict[str, Any] = {"srgb": True} if codec and codec[0] == b"VP8 " else {}
    return _read_with(source, _formats.WEBP, WebPImageFile, **encoding)


def read_pgm(source: Source) -> Dataset:
    from PIL.PpmImagePlugin import PpmImageFile

    def pixels(picture: Any) -> Array:
        decoder, _, offset, arguments = picture.tile[0]
        white = arguments[-1] if decoder.startswith("ppm") and picture.mode == "RGB" else 255
        if white <= 255:
            return np.asarray(picture, np.uint16 if picture.mode == "I" else None)
        if decoder != "ppm":
            raise Refused("16-bit colours are not read from a PPM of text; save it as binary")
        shape = _shape(picture)
        require_length(source.path, offset + 2 * math.prod(shape))
        stored = np.fromfile(source.path, ">u2", math.prod(shape), offset=offset).reshape(shape)
        return np.rint(np.minimum(stored, white) * np.float32(65535 / white)).astype(np.uint16)

    return _read_with(source, _formats.PGM, PpmImageFile, pixels)


def read_jpeg2000(source: Source) -> Dataset:
    from PIL.Jpeg2KImagePlugin import Jpeg2KImageFile

    def pixels(picture: Any) -> Array:
        encoded = source.path.read_bytes()
        # A codestream can be decoded from any first part of it, to a picture with less detail.
        if encoded.rfind(b"\xff\xd9") < encoded.rfind(b"\xff\x90\0\x0a"):
            raise Refused("the file is truncated: its codestream has no end")
        if picture.mode == "CMYK":
            return rgb_pixels(picture, source, {})
        return imagecodecs.jpeg2k_decode(encoded)

    return _read_with(source, _formats.JPEG2000, Jpeg2KImageFile, pixels)
