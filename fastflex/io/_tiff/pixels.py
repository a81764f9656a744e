"""The samples of one series of a TIFF file, decoded only where they are asked for."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from fastflex._support.checks import Array
from fastflex.io._handles import FileArray
from fastflex.io._lazy import RawArray, Region, by_frames, extent, overlap, points
from fastflex.io._source import Refused, require_length
from fastflex.io._tiff.ome import metadata_file
from fastflex.io._views import reshaped


def open_tiff(path: Path, shaped: bool | None = None) -> Any:
    """The open file. If its OME-XML is kept in another file of its set, that one is used."""
    tiff = tifffile.TiffFile(path, is_shaped=shaped)
    try:
        if not len(tiff.pages):
            raise Refused("the file is truncated: it has no pages")
        other = metadata_file(path, tiff.ome_metadata)
    except BaseException:
        tiff.close()
        raise
    if other is None:
        return tiff
    tiff.close()
    if other.suffix.lower() in (".ome", ".xml"):
        return tifffile.TiffFile(path, omexml=other.read_text("utf-8"))
    return tifffile.TiffFile(other)


def check_pages(tiff: Any, series: Any, path: Path) -> None:
    """Refuse what tifffile would make up for, with zeros or by leaving pages out."""
    if series.dataoffset is not None and not series.is_multifile:
        _require(series.keyframe, series.dataoffset + series.nbytes, path)
    else:
        for page in series.pages:
            if page is None:
                raise Refused("the file is truncated: planes that its header lists are missing")
            if len(page.dataoffsets) < math.prod(page.keyframe.chunked):
                raise Refused("the file is truncated: it has fewer strips than its header claims")
            ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
            _require(page, max(ends, default=0), path)
        if len(series.pages) * series.keyframe.size != series.size:
            raise Refused(f"the file is truncated: its pages do not make up shape {series.shape}")
    claimed = (tiff.imagej_metadata or {}).get("images", 1)
    if not tiff.is_ome and claimed * series.keyframe.size > series.size * len(tiff.series):
        raise Refused(f"the file is truncated: it holds fewer than the {claimed} planes it claims")
    handle, layout = tiff.filehandle, tiff.tiff
    handle.seek(tiff.pages.next_page_offset)
    link = handle.read(layout.offsetsize)
    if len(link) < layout.offsetsize or any(link):
        raise Refused("the file is truncated: its list of pages breaks off")


def _file_of(page: Any) -> Path:
    return Path(page.parent.filehandle.path)


def _require(page: Any, end: int, path: Path) -> None:
    if end > page.parent.filehandle.size:
        own = _file_of(page)
        require_length(own, end, "the file" if own.samefile(path) else own.name)


def _stored_type(page: Any) -> str:
    return str(page.parent.byteorder + page.keyframe.dtype.char)


def _read_page(page: Any, region: Region) -> Array:
    """A region of a page, whose axes are: planar samples, depth, rows, columns, other samples."""
    key = page.keyframe
    if key.is_final:
        return RawArray(_file_of(page), page.dataoffsets[0], key.shaped, _stored_type(page))[region]
    rows, columns = (key.tilelength, key.tilewidth) if key.is_tiled else (key.rowsperstrip, 0)
    sides = (1, key.tiledepth, rows, columns or key.imagewidth, key.shaped[-1])
    grid = [-(-size // side) for size, side in zip(key.shaped, sides, strict=True)]
    needed = [slice(s.start // n, -(-s.stop // n)) for s, n in zip(region, sides, strict=True)]
    values = np.full(extent(region), key.nodata, key.dtype)
    with _file_of(page).open("rb") as file:
        for cell in points(tuple(needed)):
            number = int(np.ravel_multi_index(cell, grid))
            # A strip or tile with no bytes stands for the value of "no data".
            if page.dataoffsets[number] and page.databytecounts[number]:
                file.seek(page.dataoffsets[number])
                encoded = file.read(page.databytecounts[number])
                tables = {"jpegtables": page.jpegtables, "jpegheader": key.jpegheader}
                decoded = key.decode(encoded, number, **tables)[0][None]
                corner = [at * side for at, side in zip(cell, sides, strict=True)]
                there, here = overlap(region, corner, sides)
                values[there] = decoded[here]
    return values


def _read_pages(number: int, tiff: Any, region: Region) -> Array:
    series = tiff.series[number]
    return by_frames(region, 1, lambda at, rest: _read_page(series[at[0]], rest))


def series_array(tiff: Any, number: int, how: tuple[Any, ...]) -> Any:
    """The samples of a series, with tifffile's axes. `how` opens the file again."""
    series = tiff.series[number]
    page = series.keyframe
    if series.transform is not None:
        return series.asarray(maxworkers=1)
    if series.dataoffset is not None and not series.is_multifile:
        return RawArray(_file_of(page), series.dataoffset, series.shape, _stored_type(page))
    shape = (len(series.pages), *page.shaped)
    return reshaped(FileArray(shape, series.dtype, how, partial(_read_pages, number)), series.shape)
