"""The record in an output: what it was made from. A rerun goes by it, and needs no other state."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from fastflex import __version__
from fastflex.io._files import read_record
from fastflex.io._image import Image

RECORD_FORMAT = 1
# A setting, what the first release stored for it, and a value that asks for the same today. Its
# default noise model was "gaussian", and it took every channel apart and in linear light.
_ALIKE_AT_FIRST = (("noise_model", "gaussian", "auto"), ("rgb", None, False), ("gamma", None, 1))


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


def _joint_digest(files: list[Path]) -> str:
    described = sorted((each["name"], each["sha256"]) for each in map(describe_file, files))
    return hashlib.sha256(json.dumps(described).encode()).hexdigest()


def make_record(path: Path, files: list[Path], shared: dict[str, Any]) -> dict[str, Any]:
    """The record for an input and its `files`, given the keys "psf", "mask" and "settings"."""
    if shared["settings"]["planes"]:
        source = {"name": os.path.basename(os.path.abspath(path)), "sha256": _joint_digest(files)}
    else:
        source = describe_file(path)
        if others := [file for file in files if not file.samefile(path)]:
            source["others"] = _joint_digest(others)
    return {"format": RECORD_FORMAT, "version": __version__, "input": source, **shared}


def stored_record(output: Path) -> dict[str, Any] | None:
    """The record in an existing file: empty if it has none, and None if it cannot be read."""
    try:
        return read_record(output) or {}
    except (ValueError, OSError):
        return None


def is_from_first_release(found: dict[str, Any]) -> bool:
    """Whether a record lacks the settings that came after the first release."""
    return "rgb" not in found["settings"]


def difference(found: dict[str, Any] | None, record: dict[str, Any]) -> str | None:
    """Why a file with the record `found` is not what `record` describes, or None if it is."""
    if found is None:
        return "it cannot be read as an image"
    if found.get("format", RECORD_FORMAT) != RECORD_FORMAT:
        return f"it was made by fastflex {found.get('version')}"
    if not isinstance(found.get("settings"), dict):
        return "it was not made by fastflex deblur"
    first = is_from_first_release(found)
    for key, value in record["settings"].items():
        stored = found["settings"].get(key)
        if stored != value and not (first and (key, stored, value) in _ALIKE_AT_FIRST):
            return f"it was made with another --{key.replace('_', '-')}"
    for key, word in (("input", "input"), ("psf", "PSF"), ("mask", "mask")):
        for digest in ("sha256",) if first else ("sha256", "others"):
            if (found.get(key) or {}).get(digest) != (record[key] or {}).get(digest):
                return f"it was made with another {word}"
    return None
