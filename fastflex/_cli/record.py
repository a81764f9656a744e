"""The record in an output: what it was made from. A rerun goes by it, and needs no other state."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from fastflex import __version__
from fastflex._cli.options import default_settings
from fastflex.io._files import read_record
from fastflex.io._formats import is_store

RECORD_FORMAT = 1
# A setting, what the first release stored for it, and a value that asks for the same today. Its
# default noise model was "gaussian", and it took every channel apart and in linear light.
_ALIKE_AT_FIRST = (("noise_model", "gaussian", "auto"), ("rgb", None, False), ("gamma", None, 1))
# Every shard would have to read all of a store, which may hold terabytes.
_MOST_STORE_BYTES = 4 << 30


def digest(value: Any) -> str:
    """The SHA-256 of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _files(path: Path) -> Iterator[Path]:
    """A file, or those of a store."""
    if not path.is_dir():
        yield path
    for folder, folders, names in os.walk(path, followlinks=True):
        folders.sort()
        yield from filter(Path.is_file, (Path(folder, name) for name in sorted(names)))


def stamp(paths: Iterable[Path]) -> str:
    """What changes whenever one of these files or stores is written to."""
    found = (file.stat() for path in paths for file in _files(path))
    return digest([(each.st_size, each.st_mtime_ns, each.st_ctime_ns) for each in found])


def _file_digest(path: Path) -> str:
    if not path.is_file() and path.exists():
        raise ValueError(f"{path} is not a regular file; save what it gives to one")
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _store_digests(path: Path) -> dict[str, str]:
    listing, files, size = hashlib.sha256(), list(_files(path)), 0
    for file in files:
        status = file.stat()
        listing.update(os.fsencode(file.relative_to(path).as_posix()))
        listing.update(f"\0{status.st_size}\0{status.st_mtime_ns}\0".encode())
        size += status.st_size
    small = size <= _MOST_STORE_BYTES
    contents = {"contents": digest(list(map(_file_digest, files)))} if small else {}
    return {"sha256": listing.hexdigest()} | contents


def _joint_digest(files: Iterable[Path]) -> str:
    return digest(sorted((file.name, describe(file)["sha256"]) for file in files))


def describe(
    path: Path, files: Iterable[Path] = (), members: Iterable[Path] = ()
) -> dict[str, str]:
    """The name and digests of an input, the `files` of its set or its planes, and its `members`."""
    found = {"name": os.path.basename(os.path.abspath(path))}
    if is_store(path):
        return found | _store_digests(path)
    others = [file for file in files if not file.samefile(path)]
    found["sha256"] = _joint_digest(others) if path.is_dir() else _file_digest(path)
    if others and not path.is_dir():
        found["others"] = _joint_digest(others)
    known = {file.resolve() for file in others}
    if linked := [member for member in members if member.resolve() not in known]:
        found["linked"] = digest(list(map(_file_digest, linked)))
    return found


def make_record(source: dict[str, str], shared: dict[str, Any]) -> dict[str, Any]:
    """The record for a described input, given the keys "psf", "mask" and "settings"."""
    return {"format": RECORD_FORMAT, "version": __version__, "input": source, **shared}


def stored_record(output: Path) -> dict[str, Any] | str:
    """The record in an existing file, or why it has none to go by."""
    try:
        found = read_record(output) or {}
        if is_store(output):
            from fastflex.io._zarr import has_lost_chunks

            if has_lost_chunks(output):
                return "it has lost some of its chunks"
    except (ValueError, OSError):
        return "it cannot be read as an image"
    if found.get("format", RECORD_FORMAT) != RECORD_FORMAT:
        return f"it was made by fastflex {found.get('version')}"
    made = isinstance(found.get("settings"), dict)
    return found if made else "it was not made by fastflex deblur"


def is_from_first_release(found: dict[str, Any]) -> bool:
    """Whether a record lacks the settings that came after the first release."""
    return "rgb" not in found["settings"]


def difference(found: dict[str, Any], record: dict[str, Any]) -> str | None:
    """Why a file with the record `found` is not what `record` describes, or None if it is.

    Another release's record is judged by the digests that it holds. A setting that it lacks had
    its default.
    """
    first, stored = is_from_first_release(found), default_settings() | found["settings"]
    for key, value in record["settings"].items():
        if stored[key] != value and not (first and (key, stored[key], value) in _ALIKE_AT_FIRST):
            flag = "no-" * (default_settings()[key] is True) + key.replace("_", "-")
            return f"it was made with another --{flag}"
    for key, word in (("input", "input"), ("psf", "PSF"), ("mask", "mask")):
        old, new = found.get(key) or {}, record[key] or {}
        held = {*old, "sha256"} | (set() if first else {"others"})
        held |= set(new) if found.get("version") == __version__ else set()
        if any(old.get(name) != new.get(name) for name in held - {"name"}):
            return f"it was made with another {word}"
    return None
