"""Writing FITS. Astropy makes the headers, and the samples follow them block by block."""

import gzip
import io
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from fastflex import __version__
from fastflex.io._dataset import IMAGE, Dataset, Part
from fastflex.io._fits import BLOCK_BYTES, axes_of, open_fits
from fastflex.io._formats import FITS
from fastflex.io._handles import opened
from fastflex.io._image import METRES, Image, axes_order, record_text, reordered
from fastflex.io._lazy import BLOCK, blocks
from fastflex.io._sink import Sink
from fastflex.io._values import holds

# Cards about the stored values, which no longer hold once these change.
_STALE = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")
_OWN = ("FASTFLEX", "FFAXES")
_VERIFY = "silentfix+ignore"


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
        if "bayer" in metadata:
            header["BAYERPAT"] = metadata["bayer"]
        elif "row_order" in metadata:
            header["ROWORDER"] = metadata["row_order"]
    if axes_of(header, len(image.axes)) != image.axes:
        header["FFAXES"] = (image.axes, "meaning of the axes, the last one first")
    if record := record_text(metadata):
        # Where a long value is cut into cards, these characters would not survive.
        header["FASTFLEX"] = re.sub(r"[ '&\x7f]", lambda c: f"\\u{ord(c[0]):04x}", record)
        header.add_history(f"Written by fastflex {__version__}; the settings are in FASTFLEX")
    return header


def _write_header(file: Any, hdu: Any, extended: bool) -> None:
    if extended and isinstance(hdu, fits.PrimaryHDU):
        last = f"NAXIS{hdu.header['NAXIS'] or ''}"
        hdu.header.set("EXTEND", True, after=last)
    hdu.verify(_VERIFY)
    file.write(hdu.header.tostring().encode("ascii", "replace"))


def _write_extension(file: Any, hdu: Any) -> None:
    """Have Astropy write all of an extension, which it does only behind a primary HDU."""
    whole = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(whole, output_verify=_VERIFY)
    file.write(whole.getbuffer()[BLOCK_BYTES:])


def _write_image(file: Any, part: Part, *, primary: bool, extended: bool, packed: bool) -> None:
    image = part.image
    # Viewers take the first two axes of FITS for the picture, so colours go before them.
    stored_width = image.metadata.get("fits_header", {}).get("NAXIS1")
    if image.axes.endswith("YXS") and stored_width != image.data.shape[-1]:
        image = reordered(image, axes_order(image.axes, "SYX"))
    data, header = image.data, _header(image)
    if extended and part.name and "fits_header" not in image.metadata:
        header["EXTNAME"] = re.sub("[^ -~]", "_", part.name)[-68:]
    dtype = np.dtype({"bool": "u1", "float16": "f4"}.get(data.dtype.name, data.dtype))
    if dtype.kind in "iu" and holds(dtype, nodata := image.metadata.get("nodata", np.nan)):
        # BLANK is the value as it is stored, in FITS's own signedness.
        stored = np.iinfo("u1" if dtype.itemsize == 1 else f"i{dtype.itemsize}")
        header["BLANK"] = int(nodata) - np.iinfo(dtype).min + stored.min
    if packed:
        # Without quantisation, the compression of floats loses nothing.
        lossless = {"compression_type": "GZIP_2", "quantize_level": 0.0}
        values = np.ascontiguousarray(data[...], dtype)
        _write_extension(file, fits.CompImageHDU(values, header, **lossless))
        return
    stand_in = np.broadcast_to(np.zeros((), dtype), data.shape)
    hdu = (fits.PrimaryHDU if primary else fits.ImageHDU)(stand_in, header)
    _write_header(file, hdu, extended)
    for region in blocks(data.shape):
        values = np.array(data[region], dtype.newbyteorder(">"), order="C")
        if hdu.header.get("BZERO"):
            # FITS has one signedness for each size, and the other has its top bit flipped.
            values.view(np.uint8)[..., :: dtype.itemsize] ^= 0x80
        file.write(values.data)
    file.write(bytes(-data.size * dtype.itemsize % BLOCK_BYTES))


def _copy(file: Any, hdu: Any, remark: str | None) -> None:
    """Copy an HDU byte for byte, but for a remark in its header."""
    place = hdu.fileinfo()
    origin, left = place["file"], place["datSpan"]
    origin.seek(place["hdrLoc"])
    cards = origin.read(place["datLoc"] - place["hdrLoc"])
    if remark and remark.encode() not in cards:
        header = fits.Header.fromstring(cards)
        header.remove("CHECKSUM", ignore_missing=True)
        header.add_history(remark)
        cards = header.tostring().encode("ascii", "replace")
    file.write(cards)
    while left and (block := origin.read(min(left, BLOCK))):
        left -= file.write(block)
    # Some programs leave out the padding of the last block.
    file.write(bytes(left))


def _write_like_input(file: Any, dataset: Dataset, packed: bool) -> None:
    parts = {part.place: part for part in dataset.parts}
    with opened(dataset.path, open_fits) as hdus:
        for number, hdu in enumerate(hdus):
            part = parts.get(number)
            if part and part.role == IMAGE:
                if packed and not number:
                    _write_header(file, fits.PrimaryHDU(), True)
                _write_image(file, part, primary=not number, extended=len(hdus) > 1, packed=packed)
            else:
                remark = "fastflex: this describes the input, not the deblurred image"
                _copy(file, hdu, remark if part and part.role == "error" else None)


def _write_new(file: Any, dataset: Dataset, packed: bool) -> None:
    metadata = dataset.parts[0].image.metadata
    primary, tables = metadata.get("fits_primary_header"), metadata.get("fits_wcs_tables", [])
    if bare := packed or primary is not None:
        header = None if primary is None else _refreshed(primary)
        _write_header(file, fits.PrimaryHDU(header=header), True)
    extended = len(dataset.parts) > 1 or bool(tables)
    for number, part in enumerate(dataset.parts):
        _write_image(file, part, primary=not (bare or number), extended=extended, packed=packed)
    for table in tables:
        _write_extension(file, table)


def write_fits(path: Path, dataset: Dataset, name: str) -> None:
    write = _write_like_input if dataset.whole and dataset.kind is FITS else _write_new
    with ExitStack() as stack:
        file: Any = stack.enter_context(Sink(path))
        if name.endswith(".gz"):
            # The draft's name and the time must stay out of the gzip header.
            file = stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))
        write(file, dataset, name.endswith(".fz"))
