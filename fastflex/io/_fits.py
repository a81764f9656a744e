"""FITS, through Astropy."""

import gzip
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from fastflex import __version__
from fastflex._support.extras import optional
from fastflex.io._image import METRES, Image, record_from, record_text, voxel_size
from fastflex.io._sink import Sink
from fastflex.io._source import MAX_FILE_SAMPLES, Refused, Source, check_claim

fits = optional("astropy.io.fits", "FITS")

# Extensions that are part of a WCS: distortion maps and tables of coordinates.
_WCS_EXTENSIONS = ("WCSDVARR", "D2IMARR", "WCS-TAB")
# Cards about the stored values, which no longer hold once these change.
_STALE = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")
_OWN = ("FASTFLEX", "FFAXES")
_SPECTRAL = ("FREQ", "ENER", "WAVN", "VRAD", "WAVE", "VOPT", "ZOPT", "AWAV", "VELO", "FELO")
_AXIS_TYPES = dict.fromkeys(_SPECTRAL, "E") | {"STOK": "C", "TIME": "T", "UTC": "T", "Z": "Z"}
_BLOCK = 2880


def _axes(header: Any, ndim: int) -> str:
    if len(own := str(header.get("FFAXES", ""))) == ndim:
        return own
    types = [str(header.get(f"CTYPE{n}", ""))[:4].upper() for n in range(ndim, 2, -1)]
    return "".join(_AXIS_TYPES.get(kind, "Q") for kind in types) + "YX"[-ndim:]


def _voxel_size(header: Any, axes: str) -> dict[str, Any]:
    cards = {
        axis: (header.get(f"CDELT{n}"), str(header.get(f"CUNIT{n}", "")).replace("um", "µm"))
        for n, axis in enumerate(reversed(axes), 1)
        if axis in "XYZ" and isinstance(header.get(f"CDELT{n}"), int | float)
    }
    return voxel_size({a: (abs(size), unit) for a, (size, unit) in cards.items() if unit in METRES})


def _check_complete(hdus: Any, source: Source) -> None:
    """Astropy only warns of a file that stops within a header or within its data."""
    last = hdus[-1].fileinfo()
    if last["file"].compression:
        return
    # Some programs leave out the padding of the last block.
    source.require_length(last["datLoc"] + last["datSpan"] - _BLOCK + 1)
    with source.path.open("rb") as file:
        file.seek(last["datLoc"] + last["datSpan"])
        if file.read(8) == b"XTENSION":
            raise Refused("the file is truncated or damaged within the header of an extension")


def _opened(file: Any) -> Any:
    # Astropy seeks to the end of the first image, which fails on a wild claim without saying why.
    if file.peek(6).startswith(b"SIMPLE"):
        header = fits.Header.fromfile(file)
        if all(shape := [header[f"NAXIS{n}"] for n in range(header["NAXIS"], 0, -1)]) and shape:
            check_claim(shape, MAX_FILE_SAMPLES)
        file.seek(0)
    return fits.open(file, memmap=False)


def read_fits(source: Source) -> Image:
    with source.path.open("rb") as file, _opened(file) as hdus:
        images = []
        for hdu in hdus:
            if hdu.is_image and hdu.shape and all(hdu.shape) and hdu.name not in _WCS_EXTENSIONS:
                check_claim(hdu.shape, MAX_FILE_SAMPLES)
                images.append(hdu)
        _check_complete(hdus, source)
        hdu = images[source.choose([hdu.name for hdu in images])]
        source.admit(hdu.shape, f"i{abs(hdu.header['BITPIX']) // 8}")
        data, header = hdu.data, fits.Header(hdu.header, copy=True)
        axes = _axes(header, data.ndim)
        metadata = {"fits_header": header, **record_from(header.get("FASTFLEX"))}
        if hdu is not hdus[0]:
            metadata["fits_primary_header"] = hdus[0].header.copy()
        metadata["fits_wcs_tables"] = [h.copy() for h in hdus if h.name in _WCS_EXTENSIONS]
        return Image(data, axes, metadata | _voxel_size(header, axes))


def _refreshed(header: Any) -> Any:
    header = header.copy()
    for key in (*_STALE, *_OWN, "NEXTEND"):
        header.remove(key, ignore_missing=True, remove_all=True)
    return header


def _header(image: Image) -> Any:
    metadata = image.metadata
    header = _refreshed(metadata.get("fits_header", fits.Header()))
    if "fits_header" not in metadata:
        for n, axis in enumerate(reversed(image.axes), 1):
            if (unit := metadata.get("units", {}).get(axis)) in METRES:
                header[f"CDELT{n}"] = metadata["spacing"][axis]
                header[f"CUNIT{n}"] = unit.replace("µ", "u").replace("Å", "Angstrom")
    if _axes(header, len(image.axes)) != image.axes:
        header["FFAXES"] = (image.axes, "meaning of the axes, the last one first")
    if record := record_text(metadata):
        # Where a long value is cut into cards, these characters would not survive.
        header["FASTFLEX"] = re.sub(r"[ '&\x7f]", lambda c: f"\\u{ord(c[0]):04x}", record)
        header.add_history(f"Written by fastflex {__version__}; the settings are in FASTFLEX")
    return header


def write_fits(path: Path, image: Image, name: str) -> None:
    # Viewers take the first two axes of FITS for the picture, so colours go before them.
    stored_width = image.metadata.get("fits_header", {}).get("NAXIS1")
    if image.axes.endswith("YXS") and stored_width != image.data.shape[-1]:
        image = Image(np.moveaxis(image.data, -1, -3), image.axes[:-3] + "SYX", image.metadata)
    data, header = image.data, _header(image)
    data = data.astype({"bool": "u1", "float16": "f4"}.get(data.dtype.name, data.dtype), copy=False)
    primary = image.metadata.get("fits_primary_header")
    first = fits.PrimaryHDU(header=None if primary is None else _refreshed(primary))
    if name.endswith(".fz"):
        # Without quantisation, the compression of floats loses nothing.
        lossless = {"compression_type": "GZIP_2", "quantize_level": 0.0}
        hdus = [first, fits.CompImageHDU(np.ascontiguousarray(data), header, **lossless)]
    elif primary is None:
        hdus = [fits.PrimaryHDU(data, header)]
    else:
        hdus = [first, fits.ImageHDU(data, header)]
    hdus += image.metadata.get("fits_wcs_tables", [])
    with Sink(path) as file:
        # Astropy would put the draft's name and the time in the gzip header.
        target: Any = io.BytesIO() if name.endswith(".gz") else file
        fits.HDUList(hdus).writeto(target, output_verify="silentfix+ignore")
        if target is not file:
            file.write(gzip.compress(target.getbuffer(), 6, mtime=0))
