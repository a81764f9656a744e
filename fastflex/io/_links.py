"""The other files that an input draws on. A stranger's file could name any that we may read."""

import os
from collections.abc import Iterator
from pathlib import Path

from fastflex.io._formats import by_content
from fastflex.io._source import Refused, Source


def links_in_store(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """The symbolic links under a folder. Each is given before it is followed."""
    if (real := folder.resolve()) in above:
        raise Refused(f"the link {folder} leads round in a circle")
    for entry in list(os.scandir(folder)):
        if entry.is_symlink():
            yield Path(entry)
        if entry.is_dir():
            yield from links_in_store(Path(entry), (*above, real))


def checked_members(source: Source) -> list[Path]:
    """An input's members that exist. They must lie in its folder, or in it if it is a store."""
    path, kind = source.path, by_content(source.path)
    # An input that is itself a link has two folders, and workflow managers link all of a set.
    homes = [path.resolve()] if path.is_dir() else [path.parent.resolve(), path.resolve().parent]
    members = {}
    for member in filter(os.path.exists, kind.function("members")(path) if kind.members else ()):
        real = member.resolve()
        if not (source.follow_links or any(map(real.is_relative_to, homes))):
            raise Refused(
                f"it draws on {real}, which lies outside {homes[0]}; if that is meant, give "
                "--follow-links, or in Python follow_links=True"
            )
        members[real] = member
    members.pop(path.resolve(), None)
    return list(members.values())
