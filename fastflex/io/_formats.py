"""The table of formats, and which one a file is in."""

import importlib
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fastflex._support.extras import optional
from fastflex.io._source import Refused


@dataclass(frozen=True)
class Format:
    """A file format. `reader` and `writer` name functions of this package, as module.function."""

    name: str
    suffixes: tuple[str, ...]
    #: A pattern that the first bytes of a file match.
    signature: bytes | None
    reader: str
    writer: str | None = None
    #: The only types that a picture format holds, the smallest first.
    depths: tuple[str, ...] = ()
    #: Whether one file holds several images.
    several: bool = False
    photograph: bool = False
    #: The module of an extra that it cannot do without.
    needs: str | None = None
    #: The function that gives the other files which are read with one, if there can be any.
    members: str | None = None

    @property
    def writable(self) -> bool:
        return self.writer is not None

    def function(self, field: str) -> Any:
        """What a field names, imported now so that a format costs nothing until used."""
        if self.needs:
            optional(self.needs, self.name)
        module, name = getattr(self, field).rsplit(".", 1)
        return getattr(importlib.import_module(f"fastflex.io.{module}"), name)


def _photograph(name: str, suffixes: str, signature: bytes, reader: str, **more: Any) -> Format:
    return Format(name, tuple(suffixes.split()), signature, reader, photograph=True, **more)


def _with_gzip(*suffixes: str) -> tuple[str, ...]:
    return tuple(suffix + end for suffix in suffixes for end in ("", ".gz"))


TIFF = Format(
    "TIFF",
    (".tif", ".tiff", ".btf", ".tf8", ".tf2"),
    rb"II[*+]\0|MM\0[*+]",
    "_tiff.reading.read_tiff",
    "_tiff.writing.write_tiff",
    several=True,
    members="_tiff.reading.members",
)
PNG = _photograph(
    "PNG",
    ".png",
    rb"\x89PNG",
    "_pictures.read_png",
    writer="_picture_writing.write_png",
    depths=("uint8", "uint16"),
)
JPEG = _photograph(
    "JPEG",
    ".jpg .jpeg",
    rb"\xff\xd8\xff",
    "_pictures.read_jpeg",
    writer="_picture_writing.write_jpeg",
    depths=("uint8",),
)
FITS = Format(
    "FITS",
    (*_with_gzip(".fits", ".fit", ".fts"), ".fz"),
    rb"SIMPLE  =",
    "_fits.read_fits",
    "_fits_writing.write_fits",
    several=True,
    needs="astropy.io.fits",
)
NPY = Format("NPY", (".npy",), rb"\x93NUMPY", "_arrays.read_npy", "_arrays.write_npy")
NPZ = Format("NPZ", (".npz",), rb"PK\x03\x04", "_arrays.read_npz", "_arrays.write_npz", (), True)
ZARR = Format(
    "Zarr",
    (".zarr",),
    None,
    "_zarr.read_zarr",
    "_zarr_writing.write_zarr",
    several=True,
    members="_links.links_in_store",
)
MATLAB = Format(
    "MATLAB", (".mat",), rb"MATLAB ", "_arrays.read_matlab", members="_arrays.matlab_members"
)
TEXT = Format("text", (".csv", ".tsv", ".txt", ".dat", ".asc"), None, "_table.read_text")
ND2 = Format("ND2", (".nd2",), rb"\xda\xce\xbe\x0a", "_instruments.nd2.read_nd2", needs="nd2")
CZI = Format("CZI", (".czi",), rb"ZISRAWFILE", "_instruments.czi.read_czi", needs="czifile")
LIF = Format(
    "LIF", (".lif", ".lof"), rb"\x70\0\0\0....\x2a", "_instruments.lif.read_lif", needs="liffile"
)
MRC = Format(
    "MRC",
    (*_with_gzip(".mrc", ".map"), ".mrcs", ".rec", ".st", ".ccp4"),
    rb"(?=.{12}.\0\0\0|.{12}\0\0\0).{208}MAP",
    "_instruments.mrc.read_mrc",
    needs="mrcfile",
)
HDF5 = Format(
    "HDF5",
    (".h5", ".hdf5", ".hdf", ".nxs", ".ims"),
    rb"\x89HDF",
    "_instruments.hdf5.read_hdf5",
    needs="h5py",
    members="_instruments.hdf5.members",
)
BMP = _photograph("BMP", ".bmp", rb"BM.{12}.\0\0\0", "_pictures.read_bmp")
WEBP = _photograph("WebP", ".webp", rb"RIFF....WEBP", "_pictures.read_webp")
PGM = _photograph("PGM", ".pgm .ppm .pbm .pnm", rb"P[1-6]\s+[#\d]", "_pictures.read_pgm")
JPEG2000 = _photograph(
    "JPEG 2000",
    ".jp2 .j2k .j2c .jpx .jpf",
    rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
    "_pictures.read_jpeg2000",
)
FORMATS = (
    *(TIFF, PNG, JPEG, FITS, NPY, NPZ, ZARR, MATLAB, TEXT),
    *(ND2, CZI, LIF, HDF5, BMP, WEBP, PGM, JPEG2000, MRC),
)

WRITABLE = ".tif, .ome.tif, .png, .jpg, .fits, .npy, .npz or .zarr"


def by_name(path: Path) -> Format | None:
    """The format that a file's name stands for."""
    return next((kind for kind in FORMATS if path.name.lower().endswith(kind.suffixes)), None)


def is_store(path: Path) -> bool:
    """Whether `path` is a Zarr array or group, of version 2 or 3."""
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zarray", ".zgroup"))


def is_image_name(path: Path) -> bool:
    """Whether a file found in a folder counts as an image. Text and MATLAB files seldom are."""
    return by_name(path) not in (None, TEXT, MATLAB)


def output_name(name: str) -> str:
    """The name of the result for an input called `name`: the same, if we write that format."""
    kind = by_name(Path(name))
    if kind is None or kind.writable:
        return name
    suffix = next(suffix for suffix in kind.suffixes if name.lower().endswith(suffix))
    return name[: -len(suffix)] + (".png" if kind.photograph else ".ome.tif")


def by_content(path: Path) -> Format:
    """The format of an existing file, whatever its name."""
    if path.is_dir():
        if is_store(path):
            return ZARR
        raise Refused("this is a folder, and not a Zarr store")
    if path.exists() and not path.is_file():
        raise Refused("this is not a regular file; save what it gives to one")
    with path.open("rb") as file:
        start = file.read(256)
    if not start:
        raise Refused("the file is empty")
    named = by_name(path)
    if start.startswith(b"\x1f\x8b") and named is FITS:
        return FITS
    for kind in FORMATS:
        if kind.signature and re.match(kind.signature, start, re.DOTALL):
            # Nikon's oldest files start as JPEG 2000 does, and a table's title can be anything.
            mistaken = {JPEG2000: ND2, MATLAB: TEXT, PGM: TEXT}
            return named if named and mistaken.get(kind) is named else kind
    # Text has no signature, nor have MATLAB's version 4 and old MRC files. HDF5's may come later.
    if named in (None, TEXT, MATLAB, MRC, HDF5):
        return named or TEXT
    raise Refused(f"the file is not an image: it is named as {named.name} but does not start so")
