"""Which inputs go to which outputs, decided before any work so that nothing is overwritten."""

import argparse
import os
import sys
from collections.abc import Hashable
from pathlib import Path
from typing import NamedTuple

from fastflex._cli.console import UsageError, complain
from fastflex._cli.preview import is_preview
from fastflex._support.atomic import nearest_existing
from fastflex.io import _formats


class Task(NamedTuple):
    """One input and its output, as the user spelled them."""

    input: Path
    output: Path
    preview: Path | None = None


def _identity(path: Path) -> Hashable:
    """The same for all the names of one file: links, and other cases where case does not count."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)


def _is_folder(path: Path) -> bool:
    return os.path.isdir(path) and not _formats.is_store(path)


def _images_in(folder: Path, others: set[Hashable]) -> list[Path]:
    entries = [path for path in sorted(folder.iterdir()) if not path.name.startswith(".")]
    entries = [path for path in entries if _identity(path) not in others]
    images: list[Path] = []
    left: list[Path] = []
    for path in entries:
        kind = _formats.by_name(path)
        image = _formats.is_store(path) or (kind and kind.writable and not _is_folder(path))
        (images if image else left).append(path)
    if left:
        names = ", ".join(path.name for path in left[:3]) + (", …" if len(left) > 3 else "")
        complain(f"{folder}: left out {len(left)} not named as images, or in folders: {names}")
    return images


def _inputs(arguments: argparse.Namespace, others: set[Hashable]) -> list[Path]:
    listed = [
        image
        for path in arguments.inputs
        for image in (_images_in(path, others) if _is_folder(path) else [path])
    ]
    if not listed:
        folders = ", ".join(map(str, arguments.inputs))
        raise UsageError(f"{folders} holds no file that ends in {_formats.WRITABLE}")
    return list({(_identity(path), _name(path)): path for path in reversed(listed)}.values())[::-1]


def _name(path: Path) -> str:
    return os.path.basename(os.path.abspath(path))


def _output_is_folder(arguments: argparse.Namespace) -> bool:
    output = Path(arguments.output)
    kind = _formats.by_name(output)
    several = len(arguments.inputs) > 1 or _is_folder(arguments.inputs[0])
    if not arguments.output:
        raise UsageError("the output's name is empty")
    if kind is _formats.ZARR and not several:
        return False
    if _formats.is_store(output):
        raise UsageError(f"the output must be a folder for the results, and {output} is a store")
    if os.path.isdir(output) or arguments.output.endswith(("/", os.sep)):
        return True
    if several and (kind or output.exists()):
        raise UsageError(f"with several inputs or a folder, the output is a folder, not {output}")
    if not several and (output.suffix or output.exists()) and not (kind and kind.writable):
        raise UsageError(
            f"the output {output} must end in {_formats.WRITABLE}, or in / for a folder"
        )
    return kind is None


def _refuse_clashes(read: list[Path], written: list[tuple[Path, str]]) -> None:
    """Nothing that is written may be something else that is read or written, or hold it."""
    sources = {_identity(path): path for path in read}
    folders = {Path(os.path.realpath(path)).parent: path for path in read}
    holders = {
        above: path for folder, path in folders.items() for above in (folder, *folder.parents)
    }
    stores = {Path(os.path.realpath(path)): path for path in read if os.path.isdir(path)}
    claimed: dict[str, str] = {}
    for path, role in written:
        real = Path(os.path.realpath(path))
        inside = next((stores[above] for above in real.parents if above in stores), None)
        if source := sources.get(_identity(path)) or holders.get(real) or inside:
            raise UsageError(f"{role} would overwrite the input {source}; write it elsewhere")
        # The usual file systems of macOS and Windows do not tell a.tif from A.tif.
        name = str(real).casefold() if sys.platform in ("darwin", "win32") else str(real)
        if (first := claimed.setdefault(name, role)) != role:
            raise UsageError(f"{first} and {role} would both be {path}; give them different places")


def _check_folder(folder: Path) -> None:
    """Refuse, before the work, a folder that cannot be made or written to."""
    nearest = nearest_existing(folder)
    if not nearest.is_dir():
        raise UsageError(f"nothing can be written in {folder}: {nearest} is a file")
    if not os.access(nearest, os.W_OK):
        raise UsageError(f"nothing can be written in {folder}: {nearest} is read-only")


def plan(arguments: argparse.Namespace) -> list[Task]:
    """The tasks of this shard. Every shard checks them all, and so finds the same clashes."""
    output = Path(arguments.output)
    aids = [path for path in (Path(arguments.psf), arguments.mask) if path and os.path.exists(path)]
    aids = [path for path in aids if not _is_folder(path)]
    extras = [(arguments.preview, "the preview"), (arguments.report, "the report")]
    extras = [(path, role) for path, role in extras if path]
    folder = _output_is_folder(arguments)
    # These may lie among the images of a folder, and are not to be restored.
    others = [*aids, output]
    others += [path for path, _ in extras if is_preview(path) or not _formats.by_name(path)]
    inputs = _inputs(arguments, set(map(_identity, others)))
    tasks = [Task(path, output / _name(path) if folder else output) for path in inputs]
    outputs = [(task.output, f"the result for {task.input}") for task in tasks]
    _refuse_clashes(inputs + aids, outputs + extras)
    _check_folder(tasks[0].output.parent)
    if arguments.preview:
        _check_folder(arguments.preview.parent)
    # Sorted, so that the shards do not depend on the order in which a shell lists files.
    tasks.sort(key=lambda task: task.output.name)
    first = next(i for i, task in enumerate(tasks) if task.input == inputs[0])
    tasks[first] = tasks[first]._replace(preview=arguments.preview)
    index, count = arguments.shard or (0, 1)
    return tasks[index::count]
