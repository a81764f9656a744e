"""The datasets that the command line names: files, stores, sets of files and folders of planes."""

import argparse
import os
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import NamedTuple

from fastflex._cli.console import UsageError, complain
from fastflex.io import _formats
from fastflex.io._files import files_of


class Input(NamedTuple):
    """A dataset, its place below the folder that was named, and its files if it has several."""

    path: Path
    place: Path
    files: tuple[Path, ...] = ()


def identity(path: Path) -> Hashable:
    """The same for all the names of one file: links, and other cases where case does not count."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)


def is_folder(path: Path) -> bool:
    """Whether this is a folder of files. A Zarr store is one image."""
    return os.path.isdir(path) and not _formats.is_store(path)


def own_name(path: Path) -> str:
    """The last part of a path, also of one such as "."."""
    return os.path.basename(os.path.abspath(path))


def _walk(
    folder: Path, others: set[Hashable], recursive: bool, left: list[Path]
) -> Iterator[tuple[Path, list[Path]]]:
    """Each folder that has images, with them. What is passed over is added to `left`."""
    # A link to a folder further up would lead round for ever.
    others = others | {identity(folder)}
    images: list[Path] = []
    below: list[Path] = []
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or identity(path) in others:
            continue
        if is_folder(path):
            (below if recursive else left).append(path)
        else:
            (images if path.is_dir() or _formats.is_image_name(path) else left).append(path)
    if images:
        yield folder, images
    for path in below:
        if os.access(path, os.R_OK | os.X_OK):
            yield from _walk(path, others, recursive, left)
        else:
            complain(f"{path}: left out, as this folder may not be read")


def _in_folder(top: Path, others: set[Hashable], arguments: argparse.Namespace) -> list[Input]:
    found: list[Input] = []
    left: list[Path] = []
    for folder, images in _walk(top, others, arguments.recursive, left):
        if arguments.planes:
            place = Path(own_name(top)) if folder == top else folder.relative_to(top)
            found.append(Input(folder, place, tuple(images)))
        else:
            found += [Input(path, path.relative_to(top)) for path in images]
    folders = [path for path in left if path.is_dir()]
    files = [path for path in left if not path.is_dir()]
    for paths, why in ((files, "not named as images"), (folders, "that only --recursive reads")):
        if paths:
            names = [str(path.relative_to(top)) for path in paths[:3]] + ["…"] * (len(paths) > 3)
            complain(f"{top}: left out {len(paths)} {why}: {', '.join(names)}")
    return found


def _joined(inputs: list[Input]) -> list[Input]:
    """One input for the files that together are one dataset, named after the first of them."""
    sets: dict[Hashable, tuple[Path, ...]] = {}
    joined: dict[Hashable, Input] = {}
    # In the order of their names, so that the choice does not depend on that of the arguments.
    for each in sorted(inputs, key=lambda each: each.place):
        own = identity(each.path)
        files = sets.get(own) or tuple(files_of(each.path))
        if len(files) < 2:
            joined[own, each.place] = each
            continue
        if own not in sets:
            sets |= dict.fromkeys(map(identity, files), files)
        if (first := identity(files[0])) == own or first not in joined:
            joined[first] = each._replace(files=files)
    order = {each.path: number for number, each in enumerate(inputs)}
    return sorted(joined.values(), key=lambda each: order[each.path])


def find_inputs(arguments: argparse.Namespace, others: set[Hashable]) -> list[Input]:
    """Each dataset once, in the order given. Files that are `others` are not taken from folders."""
    found: list[Input] = []
    planes: list[Path] = []
    for path in arguments.inputs:
        if is_folder(path):
            found += _in_folder(path, others, arguments)
        elif arguments.planes:
            planes.append(path)
        else:
            found.append(Input(path, Path(own_name(path))))
    if planes:
        folder = planes[0].parent
        found.append(Input(folder, Path(own_name(folder)), tuple(dict.fromkeys(planes))))
    if not found:
        folders = ", ".join(map(str, arguments.inputs))
        raise UsageError(f"{folders} holds no file that is named as an image, such as .tif or .png")
    return list(dict.fromkeys(found)) if arguments.planes else _joined(found)
