"""Files that appear whole or not at all."""

import os
import re
import shutil
import socket
import sys
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

# Where this process has named drafts.
_folders: set[Path] = set()


def _machine() -> str:
    """A tag that processes share if they can see each other's ids."""
    name = socket.gethostname()
    with suppress(OSError):
        name += os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32(name.encode()):08x}"


def draft_path(path: Path) -> Path:
    """A hidden name beside `path` that no other writer uses."""
    _folders.add(path.parent)
    # The name is cut so that the draft's stays within the usual limit of 255 bytes.
    owner = f"{_machine()}-{os.getpid()}-{uuid.uuid4().hex[:8]}"
    return path.with_name(f".{path.name[:48]}.{owner}.partial")


def nearest_existing(path: Path) -> Path:
    """`path` if it exists, and else the folder in which making it would begin."""
    return next((above for above in (path, *path.parents) if os.path.exists(above)), path)


def is_writable(folder: Path) -> bool:
    """Whether files can be made in this folder."""
    if sys.platform != "win32":
        return os.access(folder, os.W_OK | os.X_OK)
    # There, `os.access` allows every folder, and so `tempfile` tries names without end.
    try:
        (trial := draft_path(folder / "trial")).touch()
    except OSError:
        return False
    remove(trial)
    return True


def remove(path: Path) -> None:
    """Delete a file or a folder, as far as that is possible."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()


def _running(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)


def sweep(folder: Path, *, own: bool = False) -> None:
    """Delete the drafts in `folder` of this machine's dead processes, and ours if `own`."""
    pattern = re.compile(rf"\..*\.{_machine()}-(\d+)-[0-9a-f]{{8}}\.partial", re.DOTALL)
    with suppress(OSError):
        for name in os.listdir(folder):
            draft = pattern.fullmatch(name)
            if draft and (own if int(draft[1]) == os.getpid() else not _running(int(draft[1]))):
                remove(folder / name)


def abandon_drafts() -> None:
    """Delete the drafts of this process, which is about to end without unwinding."""
    for folder in list(_folders):
        sweep(folder, own=True)


def _flush(draft: Path) -> None:
    """Make the data reach the disk before the name does, and a full disk show itself."""
    for file in draft.rglob("*") if draft.is_dir() else [draft]:
        if file.is_file():
            with file.open("r+b") as opened:
                os.fsync(opened.fileno())


def move(source: Path, target: Path) -> Path:
    """`source.replace(target)`. Windows refuses while either is open, so it is asked for 5 s: a
    virus scanner or an indexer opens each new file for a moment."""
    for pause in range(9 if sys.platform == "win32" and not target.is_dir() else 0):
        with suppress(PermissionError):
            return source.replace(target)
        time.sleep(0.01 * 2**pause)
    return source.replace(target)


def _rename(draft: Path, path: Path, replace: bool) -> None:
    if not replace:
        try:
            # Unlike a rename, a hard link fails if another writer came first.
            os.link(draft, path)
        except OSError:
            if os.path.lexists(path):
                raise FileExistsError(f"{path} exists") from None
            move(draft, path)  # a folder, or a file system without hard links
    elif draft.is_dir() and path.exists():
        old = move(path, draft_path(path))
        try:
            move(draft, path)
        except BaseException:
            move(old, path)
            raise
        remove(old)
    else:
        # A mode on Windows is only a flag, with which the draft could not be deleted.
        if sys.platform != "win32":
            with suppress(OSError):
                shutil.copymode(path, draft)
        move(draft, path)


def give_name(draft: Path, path: Path, *, replace: bool) -> None:
    """Give a finished file or folder the name `path`. A file may keep its old name as well."""
    _flush(draft)
    _rename(draft, Path(os.path.realpath(path)), replace)


@contextmanager
def whole_or_nothing(path: str | os.PathLike[str], *, replace: bool = True) -> Iterator[Path]:
    """Yield a path at which to make a file or folder, and give it the name `path` on success.

    After an exception `path` is as it was. With `replace` false, a `path` that exists by the end
    is kept and `FileExistsError` is raised.
    """
    target = Path(os.path.realpath(path))
    draft = draft_path(target)
    try:
        yield draft
        give_name(draft, target, replace=replace)
    finally:
        remove(draft)
