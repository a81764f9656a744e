"""TIFF pixels, through tifffile."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from fastflex import __version__
from fastflex._support.checks import Array
from fastflex.io import _tiff_metadata
from fastflex.io._image import Image, has_alpha, record_from, record_text, upright
from fastflex.io._sink import Sink
from fastflex.io._source import MAX_FILE_SAMPLES, Refused, Source, check_claim

# Offsets in a classic TIFF have 32 bits; the rest is room for tags.
_CLASSIC_BYTES = 2**32 - 2**26
_JPEG_CODECS = (COMPRESSION.JPEG, COMPRESSION.OJPEG)


def _check_complete(tiff: Any, series: Any, source: Source) -> None:
    """Refuse what tifffile would make up for, with zeros or by leaving pages out."""
    if series.dataoffset is not None:
        source.require_length(series.dataoffset + series.nbytes)
    else:
        for page in series.pages:
            if page is None:
                raise Refused("the file is truncated: planes that its header lists are missing")
            if len(page.dataoffsets) < math.prod(page.keyframe.chunked):
                raise Refused("the file is truncated: it has fewer strips than its header claims")
            if page.parent is tiff:
                ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
                source.require_length(max(ends, default=0))
    claimed = (tiff.imagej_metadata or {}).get("images", 1)
    if not tiff.is_ome and claimed * series.keyframe.size > series.size * len(tiff.series):
        raise Refused(f"the file is truncated: it holds fewer than the {claimed} planes it claims")
    handle, layout = tiff.filehandle, tiff.tiff
    handle.seek(tiff.pages.next_page_offset)
    link = handle.read(layout.offsetsize)
    if len(link) < layout.offsetsize or any(link):
        raise Refused("the file is truncated: its list of pages breaks off")


def _from_palette(indices: Array, colormap: Array) -> Array:
    """Palettes have 16 bits, into which most programs put 8."""
    if colormap.max() < 256:
        colormap = colormap.astype(np.uint8)
    elif not (colormap % 257).any() or not (colormap % 256).any():
        colormap = (colormap >> 8).astype(np.uint8)
    return np.take(colormap.T, indices, axis=0)


def _pixels(tiff: Any, series: Any, source: Source, metadata: dict[str, Any]) -> Image:
    page = series.keyframe
    photometric = page.tags.valueof("PhotometricInterpretation")
    data, axes = series.asarray(maxworkers=1), series.axes.upper()
    if data.shape != series.shape:
        raise Refused(f"the file is truncated: it claims shape {series.shape}, not {data.shape}")
    if photometric == PHOTOMETRIC.MINISWHITE and data.dtype.kind in "bu":
        shades = data
        if "S" in axes and metadata["alpha"]:
            shades = np.moveaxis(data, axes.index("S"), 0)[:-1]
        shades ^= data.dtype.type(2**page.bitspersample - 1)
    # In a microscope's file a palette only tints the display, and the indices are the measurement.
    elif photometric == PHOTOMETRIC.PALETTE and not (tiff.is_imagej or tiff.is_ome or "S" in axes):
        data, axes = _from_palette(data, page.colormap), axes + "S"
    return upright(Image(data, axes, metadata), page.tags.valueof("Orientation", 1))


def _converted(series: Any, source: Source, metadata: dict[str, Any]) -> Image:
    from PIL import TiffImagePlugin

    from fastflex.io._pictures import rgb_pixels

    page = series.keyframe
    if len(series.shape) != 3 or page.bitspersample != 8:
        raise Refused(
            f"{page.photometric.name} colour is read only as one 8-bit plane; save as RGB"
        )
    with TiffImagePlugin.TiffImageFile(source.path) as picture:
        picture.seek(page.index)
        return Image(rgb_pixels(picture, source, metadata), "YXS", metadata | {"alpha": False})


def _are_planes(images: list[Any]) -> bool:
    """Whether these may be one stack that was saved plane by plane."""
    alike = {(series.kind, series.shape, series.dtype, len(series.pages)) for series in images}
    return len(images) > 1 and alike == {("shaped", images[0].shape, images[0].dtype, 1)}


def _read_series(tiff: Any, series: Any, source: Source) -> Image:
    check_claim(series.shape, MAX_FILE_SAMPLES)
    _check_complete(tiff, series, source)
    source.admit(series.shape, series.dtype)
    page = series.keyframe
    metadata = _tiff_metadata.gather(tiff, series)
    metadata |= record_from(page.software.split(" ", 2)[-1])
    last = page.extrasamples[-1] if page.extrasamples else EXTRASAMPLE.UNSPECIFIED
    if "S" in series.axes.upper():
        metadata["alpha"] = last != EXTRASAMPLE.UNSPECIFIED
        metadata["tiff_premultiplied"] = last == EXTRASAMPLE.ASSOCALPHA
        metadata["tiff_grey"] = page.photometric < PHOTOMETRIC.RGB
        metadata["tiff_planar"] = series.axes.upper().endswith("SYX")
    if page.photometric in (PHOTOMETRIC.SEPARATED, PHOTOMETRIC.CIELAB) or (
        page.photometric == PHOTOMETRIC.YCBCR and page.compression not in _JPEG_CODECS
    ):
        return _converted(series, source, metadata)
    image = _pixels(tiff, series, source, metadata)
    # Unless told otherwise, tifffile saves a stack of three or four planes as planar colours.
    if metadata.get("tiff_planar") and (source.axes or "").endswith("YX"):
        image.axes = image.axes.replace("S", "Q")
    return image


def read_tiff(source: Source) -> Image:
    with tifffile.TiffFile(source.path) as tiff:
        if not len(tiff.pages):
            raise Refused("the file is truncated: it has no pages")
        check_claim(tiff.pages.first.shape, MAX_FILE_SAMPLES)
        images = [s for s in tiff.series if not s.keyframe.is_reduced] or tiff.series
        if source.index is None and _are_planes(images):
            if len(source.axes or "") == images[0].ndim + 1:
                with tifffile.TiffFile(source.path, is_shaped=False) as stack:
                    return _read_series(stack, stack.series[0], source)
            if source.axes is not None:
                source.notes.append(f"--axes Z{images[0].axes} reads all its pages as one stack")
        series = images[source.choose([s.name if len(images) > 1 else "" for s in images])]
        return _read_series(tiff, series, source)


def _sample_options(image: Image) -> dict[str, Any]:
    samples = image.data.shape[-1] if image.axes.endswith("S") else 1
    colour = samples - has_alpha(image) >= 3 and not image.metadata.get("tiff_grey")
    options: dict[str, Any] = {"photometric": "rgb" if colour else "minisblack"}
    if samples > 1:
        extra = ["unspecified"] * (samples - (3 if colour else 1))
        if has_alpha(image):
            extra[-1] = "assocalpha" if image.metadata.get("tiff_premultiplied") else "unassalpha"
        options |= {"planarconfig": "contig", "extrasamples": extra or None}
    return options


def write_tiff(path: Path, image: Image, name: str) -> None:
    dialect, options = _tiff_metadata.describe(image, ome=".ome." in name)
    big = image.data.nbytes > _CLASSIC_BYTES or name.endswith((".btf", ".tf8", ".tf2"))
    # ImageJ knows no BigTIFF. It reads a large stack that has only its first page listed.
    imagej = dialect == "imagej"
    data = image.data
    options |= _sample_options(image)
    planar = image.metadata.get("tiff_planar") and image.axes.endswith("YXS")
    if planar and "planarconfig" in options and not imagej:
        data, options["planarconfig"] = np.moveaxis(data, -1, -3), "separate"
        options["metadata"]["axes"] = options["metadata"]["axes"][:-3] + "SYX"
    file: Any
    flavour: dict[str, Any] = {
        "bigtiff": big and not imagej,
        "imagej": imagej,
        "ome": dialect == "ome",
    }
    with Sink(path) as file, tifffile.TiffWriter(file, **flavour) as tiff:
        tiff.write(
            data,
            software=f"fastflex {__version__} {record_text(image.metadata)}".strip(),
            iccprofile=image.metadata.get("icc_profile"),
            truncate=big and imagej,
            **options,
        )
