"""The images of a TIFF file, or of a set of them, as they are meant to be seen."""

import glob
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC, read_ndtiff_index

from fastflex._support.checks import Array
from fastflex.io._dataset import IMAGE, Dataset, Part, listing
from fastflex.io._formats import TIFF
from fastflex.io._handles import opened
from fastflex.io._image import Image, upright
from fastflex.io._source import MAX_FILE_SAMPLES, Refused, Source, check_claim
from fastflex.io._tiff import ome
from fastflex.io._tiff.pixels import check_pages, open_tiff, series_array
from fastflex.io._tiff.tags import gather
from fastflex.io._values import calibrated
from fastflex.io._views import Mapped, Stacked, picked

_JPEG_CODECS = (COMPRESSION.JPEG, COMPRESSION.OJPEG)


def _from_palette(indices: Any, colormap: Array) -> Any:
    """Palettes have 16 bits, into which most programs put 8."""
    if colormap.max() < 256:
        colormap = colormap.astype(np.uint8)
    elif not (colormap % 257).any() or not (colormap % 256).any():
        colormap = (colormap >> 8).astype(np.uint8)
    colours = [Mapped(indices, partial(np.take, colour), colormap.dtype) for colour in colormap]
    return Stacked(colours, indices.ndim)


def _inverted(data: Any, bits: int, alpha_axis: int | None) -> Any:
    inverted = Mapped(data, partial(np.bitwise_xor, data.dtype.type(2**bits - 1)), data.dtype)
    if alpha_axis is None:
        return inverted
    last = data.shape[alpha_axis] - 1
    shades = [picked(inverted, alpha_axis, sample) for sample in range(last)]
    return Stacked([*shades, picked(data, alpha_axis, last)], alpha_axis)


def _converted(series: Any, source: Source, metadata: dict[str, Any]) -> Image:
    from PIL import TiffImagePlugin

    from fastflex.io._pictures import rgb_pixels

    page = series.keyframe
    if len(series.shape) != 3 or page.bitspersample != 8:
        name = page.photometric.name
        raise Refused(f"{name} colour is read only as one 8-bit plane; save as RGB")
    source.admit(series.shape, series.dtype)
    with TiffImagePlugin.TiffImageFile(source.path) as picture:
        picture.seek(page.index)
        return Image(rgb_pixels(picture, source, metadata), "YXS", metadata | {"alpha": False})


def _image(tiff: Any, series: Any, data: Any, source: Source, metadata: dict[str, Any]) -> Image:
    page, axes = series.keyframe, series.axes.upper()
    photometric = page.tags.valueof("PhotometricInterpretation")
    if photometric in (PHOTOMETRIC.SEPARATED, PHOTOMETRIC.CIELAB) or (
        photometric == PHOTOMETRIC.YCBCR and page.compression not in _JPEG_CODECS
    ):
        return _converted(series, source, metadata)
    if photometric == PHOTOMETRIC.MINISWHITE and data.dtype.kind in "bu":
        alpha_axis = axes.index("S") if metadata.get("alpha") else None
        data = _inverted(data, page.bitspersample, alpha_axis)
    # In a microscope's file a palette only tints the display, and the indices are the measurement.
    elif photometric == PHOTOMETRIC.PALETTE and not (
        tiff.is_imagej or tiff.is_ome or tiff.is_lsm or "S" in axes
    ):
        data, axes = _from_palette(data, page.colormap), axes + "S"
    elif tiff.is_imagej and "S" not in axes:
        data = calibrated(data, tiff.imagej_metadata)
    # Unless told otherwise, tifffile saves a stack of three or four planes as planar colours.
    if metadata.get("tiff_planar") and (source.axes or "").endswith("YX"):
        axes = axes.replace("S", "Q")
    return upright(Image(data, axes, metadata), page.tags.valueof("Orientation", 1))


def _levels(series: Any, image: Image) -> list[tuple[int, ...]]:
    """The shapes of the image at the coarser levels of the series."""
    turned = series.keyframe.tags.valueof("Orientation", 1) in range(5, 9)
    shapes = []
    for page in (level.keyframe for level in series.levels[1:]):
        sides = dict(zip("XY" if turned else "YX", page.shaped[2:4], strict=True))
        shapes.append(
            tuple(sides.get(a, n) for a, n in zip(image.axes, image.data.shape, strict=True))
        )
    return shapes


def _are_planes(images: list[Any]) -> bool:
    """Whether these may be one stack that was saved plane by plane."""
    alike = {(series.kind, series.shape, series.dtype, len(series.pages)) for series in images}
    return len(images) > 1 and alike == {("shaped", images[0].shape, images[0].dtype, 1)}


def _named_files(tiff: Any, root: Element, path: Path) -> list[Path]:
    """The files that an open file says it belongs with, whether they exist or not."""
    own = path.parent / tiff.filename
    files = ome.files_named(root, root, own)
    if tiff.is_mmstack and "_MMStack" in own.name:
        # Micro-Manager's files find each other by their names.
        files += own.parent.glob(glob.escape(own.name.partition("_MMStack")[0]) + "_MMStack*.tif")
    return sorted({*files, own}) if set(files) - {own} else [path]


def file_set(path: Path) -> list[Path]:
    """The files of the dataset that a TIFF file is part of."""
    with open_tiff(path) as tiff:
        files = _named_files(tiff, ome.parse(tiff.ome_metadata), path)
    return list(filter(Path.is_file, files))


def members(path: Path) -> list[Path]:
    """The files that are read with a TIFF file: its set, and what describes that."""
    with opened(path, open_tiff) as tiff:
        files = _named_files(tiff, ome.parse(tiff.ome_metadata), path)
        files += filter(None, [ome.metadata_file(path, tiff.pages.first.description)])
        if tiff.is_ndtiff and (index := path.parent / "NDTiff.index").is_file():
            files += [index, *{path.parent / entry[1] for entry in read_ndtiff_index(index)}]
    return files


def _descriptions(tiff: Any, root: Element, path: Path) -> dict[int, tuple[int, Element]]:
    """The OME image, and its position, for the number of each series that has one."""
    images, found = ome.stored_images(root, path.parent / tiff.filename), {}
    for number, series in enumerate(tiff.series):
        if series.kind in ("ome", "mmstack"):
            # tifffile leaves out images that it cannot read.
            for position, image in images:
                if ome.child(image, "Pixels").get("SizeX") == str(series.keyframe.imagewidth):
                    found[number] = position, image
                    break
    return found


def _describe(
    image: Image, xml: str, root: Element, position: int, element: Element, *, exact: bool
) -> None:
    """Add what the XML says. If `exact`, its list of planes holds while the layout is the same."""
    image.metadata |= ome.optics_of(root, element, image) | {"ome": ome.summary(element)}
    layout = ome.layout_of(image) if exact else None
    image.metadata |= {"ome_xml": xml, "ome_image": (position, layout)}


def _positions(image: Image, xml: str, root: Element) -> list[Part]:
    """The images of Micro-Manager's positions, which tifffile stacks along one axis."""
    axis, elements, parts = image.axes.index("R"), root.findall("{*}Image"), []
    for number in range(count := image.data.shape[axis]):
        data = picked(image.data, axis, number)
        own = Image(data, image.axes.replace("R", ""), dict(image.metadata))
        if len(elements) == count:
            _describe(own, xml, root, number, elements[number], exact=False)
        parts.append(Part(own.metadata.get("ome", {}).get("Name", ""), own))
    return parts


def _read(source: Source, tiff: Any, how: tuple[Any, ...]) -> Dataset:
    root, every = ome.parse(xml := tiff.ome_metadata), tiff.series
    files, described = _named_files(tiff, root, source.path), _descriptions(tiff, root, source.path)
    missing = listing([file.name for file in files if not file.is_file()])
    numbers = [n for n, series in enumerate(every) if not series.keyframe.is_reduced]
    numbers = numbers or list(range(len(every)))
    names = [every[n].name if len(numbers) > 1 else "" for n in numbers]
    wanted = [numbers[i] for i in source.wanted(names)]
    thumbnails = sorted(set(range(len(every))) - set(numbers)) if source.whole else []
    parts = []
    for number in wanted + thumbnails:
        series = every[number]
        check_claim(series.shape, MAX_FILE_SAMPLES)
        if missing and any(page is None for page in series.pages):
            raise Refused(f"its planes are in several files, of which these are missing: {missing}")
        check_pages(tiff, series, source.path)
        position, element = described.get(number, (0, None))
        metadata = gather(tiff, number, None if element is None else ome.sizes_of(element))
        image = _image(tiff, series, series_array(tiff, number, how), source, metadata)
        if source.whole and series.kind == "mmstack" and "R" in image.axes:
            parts += _positions(image, xml, root)
            continue
        if element is not None:
            _describe(image, xml, root, position, element, exact=series.kind == "ome")
        role = "mask" if series.keyframe.is_mask else "thumbnail" if number in thumbnails else IMAGE
        parts.append(Part(series.name, image, role, levels=_levels(series, image)))
    if missing and source.whole:
        source.notes.append(f"files of its set are missing, and their images with them: {missing}")
    return Dataset(source.path, TIFF, parts, files=list(filter(Path.is_file, files)))


def read_tiff(source: Source) -> Dataset:
    how: tuple[Any, ...] = (source.path, open_tiff)
    with opened(*how) as tiff:
        check_claim(tiff.pages.first.shape, MAX_FILE_SAMPLES)
        images = [series for series in tiff.series if not series.keyframe.is_reduced]
        if source.index is None and _are_planes(images):
            if len(source.axes or "") == images[0].ndim + 1:
                how = (*how, False)
            elif source.axes is not None:
                source.notes.append(f"--axes Z{images[0].axes} reads all its pages as one stack")
    with opened(*how) as tiff:
        return _read(source, tiff, how)
