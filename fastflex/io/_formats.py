"""The table of formats, and which one a file is in."""

import importlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fastflex.io._source import Refused


@dataclass(frozen=True)
class Format:
    """A file format, whose `module` has the functions read_<key> and, if writable, write_<key>."""

    name: str
    module: str
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...] = ()
    # The only types that a picture format holds, the smallest first.
    depths: tuple[str, ...] = ()
    writable: bool = True

    def function(self, verb: str) -> Any:
        """The reader or the writer, imported now so that a format costs nothing until used."""
        module = importlib.import_module(f"fastflex.io.{self.module}")
        return getattr(module, f"{verb}_{self.name.lower()}")


_FITS_SUFFIXES = [name + end for name in (".fits", ".fit", ".fts") for end in ("", ".gz")]
_TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8", ".tf2")

TIFF = Format("TIFF", "_tiff", _TIFF_SUFFIXES, (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))
PNG = Format("PNG", "_pictures", (".png",), (b"\x89PNG",), ("uint8", "uint16"))
JPEG = Format("JPEG", "_pictures", (".jpg", ".jpeg"), (b"\xff\xd8\xff",), ("uint8",))
FITS = Format("FITS", "_fits", (*_FITS_SUFFIXES, ".fz"), (b"SIMPLE  =",))
NPY = Format("NPY", "_arrays", (".npy",), (b"\x93NUMPY",))
NPZ = Format("NPZ", "_arrays", (".npz",), (b"PK\3\4",))
ZARR = Format("Zarr", "_zarr", (".zarr",))
MATLAB = Format("MATLAB", "_arrays", (".mat",), (b"MATLAB ",), writable=False)
TEXT = Format("text", "_table", (".csv", ".tsv", ".txt", ".dat", ".asc"), writable=False)
FORMATS = (TIFF, PNG, JPEG, FITS, NPY, NPZ, ZARR, MATLAB, TEXT)

WRITABLE = ".tif, .ome.tif, .png, .jpg, .fits, .npy, .npz or .zarr"


def by_name(path: Path) -> Format | None:
    """The format that a file's name stands for."""
    return next((kind for kind in FORMATS if path.name.lower().endswith(kind.suffixes)), None)


def is_store(path: Path) -> bool:
    """Whether `path` is a Zarr array or group, of version 2 or 3."""
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zarray", ".zgroup"))


def by_content(path: Path) -> Format:
    """The format of an existing file, whatever its name."""
    if path.is_dir():
        if is_store(path):
            return ZARR
        raise Refused("this is a folder, and not a Zarr store")
    if path.exists() and not path.is_file():
        raise Refused("this is not a regular file; save what it gives to one")
    with path.open("rb") as file:
        start = file.read(16)
    if not start:
        raise Refused("the file is empty")
    named = by_name(path)
    if start.startswith(b"\x1f\x8b") and named is FITS:
        return FITS
    for kind in FORMATS:
        if start.startswith(kind.signatures) and (kind is not MATLAB or named is not TEXT):
            return kind
    # Text has no signature, nor have MATLAB's version 4 files.
    if named in (None, TEXT, MATLAB):
        return named or TEXT
    raise Refused(f"the file is not an image: it is named as {named.name} but does not start so")
