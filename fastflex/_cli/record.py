"""The record in an output: what it was made from. A rerun goes by it, and needs no other state."""

import hashlib
import os
from pathlib import Path
from typing import Any

import numpy as np

from fastflex import __version__
from fastflex.io._files import load
from fastflex.io._image import Image
from fastflex.io._source import Source

RECORD_FORMAT = 1


def describe_file(path: Path) -> dict[str, str]:
    """A file's name and digest. A Zarr store's is of its listing, as it may hold terabytes."""
    if not path.is_dir():
        with path.open("rb") as file:
            return {"name": path.name, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
    digest = hashlib.sha256()
    for folder, folders, names in os.walk(path):
        folders.sort()
        for file_path in (Path(folder, name) for name in sorted(names)):
            status = file_path.stat()
            digest.update(os.fsencode(file_path.relative_to(path).as_posix()))
            digest.update(f"\0{status.st_size}\0{status.st_mtime_ns}\0".encode())
    return {"name": path.name, "sha256": digest.hexdigest()}


def describe_psf(text: str, psf: Image) -> dict[str, str]:
    """A PSF's name and digest, without the last bits, in which formulas differ between CPUs."""
    values = np.ascontiguousarray(psf.data / np.abs(psf.data).max(), "<f4")
    digest = hashlib.sha256(f"{psf.axes}{values.shape}".encode() + values.tobytes())
    return {"name": Path(text).name, "sha256": digest.hexdigest()}


def make_record(path: Path, shared: dict[str, Any]) -> dict[str, Any]:
    """The record for the input at `path`, given the keys "psf", "mask" and "settings"."""
    return {"format": RECORD_FORMAT, "version": __version__, "input": describe_file(path), **shared}


def difference(output: Path, record: dict[str, Any]) -> str | None:
    """Why an existing file is not the finished result that `record` describes, or None if it is."""
    try:
        found = load(Source(output), lazy=True).metadata.get("fastflex")
    except (ValueError, OSError):
        return "it cannot be read as an image"
    if found and found.get("format", RECORD_FORMAT) != RECORD_FORMAT:
        return f"it was made by fastflex {found.get('version')}"
    if not found or not isinstance(found.get("settings"), dict):
        return "it was not made by fastflex deblur"
    for key, value in record["settings"].items():
        if found["settings"].get(key) != value:
            return f"it was made with another --{key.replace('_', '-')}"
    for key, word in (("input", "input"), ("psf", "PSF"), ("mask", "mask")):
        if (found.get(key) or {}).get("sha256") != (record[key] or {}).get("sha256"):
            return f"it was made with another {word}"
    return None
