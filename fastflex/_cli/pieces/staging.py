"""The hidden folder in which an output is made piece by piece, by one job or by several.

    .NAME.*.unfinished/KEY/     KEY is a digest of the record, so only like work meets here
        result, scratch         the output in the making, which `Output` looks after
        done/N                  the statistics of piece N, written after its result
        done/N.*.npy            its diagnostics
        lock

Jobs share the lock while they write pieces. Whichever then finds all pieces done takes it alone,
finishes the output and gives it its name. The system lets go of a killed job's lock.
"""

import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from fastflex._cli.pieces.statistics import Statistics
from fastflex._cli.record import digest
from fastflex._cli.stopping import on_stop
from fastflex._support.atomic import draft_path, move, remove
from fastflex._support.locks import locked
from fastflex.io._output import Output


def _home(output: Path) -> Path:
    path = Path(os.path.realpath(output))
    return path.with_name(f".{path.name[:48]}.{zlib.crc32(os.fsencode(path.name)):08x}.unfinished")


class Staging:
    """The work on the output at `path`. It outlasts the process if it has a `record` to go by."""

    def __init__(self, path: Path, record: dict[str, Any] | None) -> None:
        self.path = Path(os.path.realpath(path))
        if record:
            self.folder = _home(path) / digest(record)[:16]
        else:
            self.folder = draft_path(self.path)
        self.marks, self.spent = self.folder / "done", self.folder / "spent"

    def open(self, output: Output) -> None:
        """Make the folder, unless an earlier run or another shard has."""
        needed = [self.marks, self.folder / "lock"] + [self.folder / "result"] * bool(output.store)
        if all(map(os.path.exists, needed)):
            return
        if self.folder.exists() and not all(map(os.path.exists, needed)):
            # A run was killed after it had named its output, or a part was deleted.
            self.discard()
        draft = draft_path(self.path)
        try:
            (draft / "done").mkdir(parents=True)
            (draft / "lock").touch()
            output.start(draft)
            self.folder.parent.mkdir(exist_ok=True)
            move(draft, self.folder)
        except OSError:
            if not self.marks.exists():
                raise
        finally:
            remove(draft)

    def marked(self) -> set[int]:
        """The numbers of the pieces that have a mark."""
        with suppress(FileNotFoundError):
            return {int(name) for name in os.listdir(self.marks) if name.isdecimal()}
        return set()

    def statistics(self, count: int) -> list[Statistics]:
        """The statistics of those of the `count` pieces that are done."""
        found = (Statistics.load(self.marks / str(n)) for n in sorted(self.marked()) if n < count)
        return [stats for stats in found if stats]

    @contextmanager
    def locked(self, *, alone: bool) -> Iterator[None]:
        """Hold the lock. `FileNotFoundError` means that another job has finished the output."""
        with (self.folder / "lock").open("r+b") as file, locked(file, alone=alone) as held:
            if held:
                self.marks.stat()
                yield
                return
        if not alone:
            yield
            return
        try:
            (claim := self.folder / "finishing").mkdir()
        except FileExistsError:
            raise OSError(f"another job is finishing it; if none runs, delete {claim}") from None
        try:
            with on_stop(claim.rmdir):
                yield
        finally:
            remove(claim)

    def finish(self, output: Output, publish: Callable[[Path], None]) -> None:
        """Make the output from all its pieces, and have `publish` give it its name."""
        made = output.finish(self.folder)
        publish(made)
        remove(made)
        move(self.marks, self.spent)

    def discard(self) -> None:
        """Delete the folder. It is renamed first, so that no part of it can pass for the whole."""
        if not self.folder.exists():
            return
        with suppress(OSError):
            remove(move(self.folder, draft_path(self.path)))
        with suppress(OSError):
            _home(self.path).rmdir()


def discard_all(path: Path) -> None:
    """Delete all unfinished work on an output that is now made, also that with other settings."""
    if (home := _home(path)).exists():
        with suppress(OSError):
            remove(move(home, draft_path(Path(os.path.realpath(path)))))
