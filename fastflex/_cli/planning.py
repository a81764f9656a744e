"""Which inputs go to which outputs, decided before any work so that nothing is overwritten."""

import argparse
import os
import sys
from collections import Counter
from pathlib import Path

from fastflex._cli.console import UsageError
from fastflex._cli.inputs import Input, find_inputs, identity, is_folder
from fastflex._cli.pieces.diagnostics import LAYERS
from fastflex._cli.preview import is_preview
from fastflex._cli.psf import psf_file
from fastflex._cli.task import Task, is_large, open_input
from fastflex._support.atomic import is_writable, nearest_existing
from fastflex.io import _formats
from fastflex.io._files import members_of
from fastflex.io._source import Source


def _several(arguments: argparse.Namespace) -> bool:
    """Whether the call could name several inputs, whatever its folders hold today."""
    folders = sum(map(is_folder, arguments.inputs))
    if arguments.planes:
        return folders > 0 and (arguments.recursive or len(arguments.inputs) > 1)
    return folders > 0 or len(arguments.inputs) > 1


def _names_a_folder(text: str) -> bool:
    return is_folder(Path(text)) or text.endswith(("/", os.sep))


def _output_is_folder(arguments: argparse.Namespace) -> bool:
    output = Path(arguments.output)
    kind = _formats.by_name(output)
    several = _several(arguments)
    if not arguments.output:
        raise UsageError("the output's name is empty")
    if kind is _formats.ZARR and not several:
        return False
    if _formats.is_store(output):
        raise UsageError(f"the output must be a folder for the results, and {output} is a store")
    if _names_a_folder(arguments.output):
        return True
    if several and (kind or output.exists()):
        raise UsageError(f"with several inputs or a folder, the output is a folder, not {output}")
    if not several and (output.suffix or output.exists()) and not (kind and kind.writable):
        raise UsageError(
            f"the output {output} must end in {_formats.WRITABLE}, or in / for a folder"
        )
    return kind is None


def _places(inputs: list[Input], planes: bool) -> list[Path]:
    """Where the results go within a folder. A format that is only read gives way to another."""
    if planes:
        return [Path(f"{each.place}.ome.tif") for each in inputs]
    places = [each.place.with_name(_formats.output_name(each.place.name)) for each in inputs]
    counts = Counter(str(place).casefold() for place in places)
    # Beside a.ome.tif, the result for a.nd2 is a.nd2.ome.tif.
    return [
        Path(f"{each.place}{'.png' if place.suffix == '.png' else '.ome.tif'}")
        if place != each.place and counts[str(place).casefold()] > 1
        else place
        for each, place in zip(inputs, places, strict=True)
    ]


def _with_saved_psfs(
    tasks: list[Task], places: list[Path], arguments: argparse.Namespace, per_input: bool
) -> list[Task]:
    """The tasks, of which all save their PSFs in a folder, or the first saves its own."""
    if not (text := arguments.save_psf):
        return tasks
    named = _formats.by_name(Path(text))
    if _names_a_folder(text) or not (named or Path(text).suffix):
        pairs = zip(tasks, places, strict=True)
        return [task._replace(saved_psf=Path(text, f"{place}.psf.tif")) for task, place in pairs]
    if per_input and len(tasks) > 1:
        raise UsageError(f"each input has its own PSF, so --save-psf must be a folder, not {text}")
    return [tasks[0]._replace(saved_psf=Path(text)), *tasks[1:]]


def _with_diagnostics(
    tasks: list[Task], places: list[Path], arguments: argparse.Namespace
) -> list[Task]:
    if not (folder := arguments.diagnostics):
        return tasks
    if identity(folder) in map(identity, arguments.inputs):
        raise UsageError(f"--diagnostics {folder} is among the inputs; name another folder")
    return [
        task._replace(diagnostics=tuple(folder / f"{place}.{name}.tif" for name in LAYERS))
        for task, place in zip(tasks, places, strict=True)
    ]


def refuse_clashes(read: list[Path], written: list[tuple[Path, str]]) -> None:
    """Nothing that is written may be something else that is read or written, or hold it."""
    sources = {identity(path): path for path in read}
    folders = {Path(os.path.realpath(path)).parent: path for path in read}
    holders = {
        above: path for folder, path in folders.items() for above in (folder, *folder.parents)
    }
    stores = {Path(os.path.realpath(path)): path for path in read if os.path.isdir(path)}
    claimed: dict[str, str] = {}
    for path, role in written:
        real = Path(os.path.realpath(path))
        inside = next((stores[above] for above in real.parents if above in stores), None)
        if source := sources.get(identity(path)) or holders.get(real) or inside:
            raise UsageError(f"{role} would overwrite the input {source}; write it elsewhere")
        # The usual file systems of macOS and Windows do not tell a.tif from A.tif.
        name = str(real).casefold() if sys.platform in ("darwin", "win32") else str(real)
        if (first := claimed.setdefault(name, role)) != role:
            raise UsageError(f"{first} and {role} would both be {path}; give them different places")


def _members(path: Path) -> list[Path]:
    try:
        return members_of(Source(path, follow_links=True))
    except (ValueError, ImportError, OSError):
        # What is wrong with the file is reported when it is read.
        return []


def _check_folder(folder: Path) -> None:
    """Refuse, before the work, a folder that cannot be made or written to."""
    nearest = nearest_existing(folder)
    if not nearest.is_dir():
        raise UsageError(f"nothing can be written in {folder}: {nearest} is a file")
    if not is_writable(nearest):
        raise UsageError(f"nothing can be written in {folder}: {nearest} is read-only")


def _can_be_split(task: Task, arguments: argparse.Namespace) -> bool:
    try:
        with open_input(
            task.input, list(task.files), vars(arguments), [], arguments.follow_links
        ) as dataset:
            return is_large(dataset, arguments.chunk)
    except (ValueError, ImportError, MemoryError, FileNotFoundError, PermissionError):
        # The shard that it falls to says what is wrong.
        return False


def _shard(tasks: list[Task], arguments: argparse.Namespace) -> list[Task]:
    """Every Nth task. Large inputs that are too few to go round are split among all shards."""
    index, count = arguments.shard or (0, 1)
    if count == 1:
        return tasks
    stores = [task for task in tasks if _formats.is_store(task.input)]
    few = tasks if len(tasks) < count else stores if len(stores) < count else []
    split = {task for task in few if _can_be_split(task, arguments)}
    return [
        task._replace(share=((index - number) % count, count)) if task in split else task
        for number, task in enumerate(tasks)
        if task in split or number % count == index
    ]


def plan(arguments: argparse.Namespace, psf_per_input: bool) -> list[Task]:
    """The tasks of this shard. Every shard checks them all, and so finds the same clashes."""
    output, folder = Path(arguments.output), _output_is_folder(arguments)
    aids = [*filter(None, map(psf_file, arguments.psf or ())), arguments.mask]
    aids += [arguments.scheduler and Path(arguments.scheduler)]
    aids = [path for path in aids if path and os.path.exists(path) and not is_folder(path)]
    written = [(arguments.preview, "the preview"), (arguments.report, "the report")]
    written = [(path, role) for path, role in written if path]
    # These may lie among the images of a folder, and are not to be restored.
    others = [*aids, output, *map(Path, filter(None, (arguments.save_psf, arguments.diagnostics)))]
    others += [path for path, _ in written if is_preview(path) or not _formats.by_name(path)]
    inputs = find_inputs(arguments, set(map(identity, others)))
    places = _places(inputs, arguments.planes)
    tasks = [
        Task(each.path, output / place if folder else output, each.files)
        for each, place in zip(inputs, places, strict=True)
    ]
    tasks[0] = tasks[0]._replace(preview=arguments.preview)
    tasks = _with_saved_psfs(tasks, places, arguments, psf_per_input)
    tasks = _with_diagnostics(tasks, places, arguments)
    made = [(task.output, f"the result for {task.input}") for task in tasks]
    made += [(task.saved_psf, f"the PSF of {task.input}") for task in tasks if task.saved_psf]
    made += [(p, f"the diagnostics of {task.input}") for task in tasks for p in task.diagnostics]
    read = [path for task in tasks for path in task.files or [task.input]]
    read += aids
    if arguments.overwrite:
        read += [member for path in read for member in _members(path)]
    refuse_clashes(read, made + written)
    for parent in {path.parent for path, _ in made} | {(arguments.preview or made[0][0]).parent}:
        _check_folder(parent)
    # Sorted, so that the shards do not depend on the order in which a shell lists files.
    return _shard(sorted(tasks, key=lambda task: task.output.parts), arguments)
