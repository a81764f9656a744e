"""Files that stay open between reads, and the arrays that a library reads from them."""

import atexit
import operator
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from fastflex._support.checks import Array
from fastflex.io._lazy import Lazy, Region
from fastflex.io._source import errors_naming

_OPEN_FILES = 4
# Opening can cost as much as the file has planes, so a process keeps its latest files open.
_handles: dict[tuple[Any, ...], Any] = {}
_lock = threading.RLock()
# What a forked process has of its parent's. Some libraries warn if a file is dropped while open.
_inherited: list[Any] = []


def _forget_handles() -> None:
    """A forked process would share each file's position with its parent."""
    global _lock
    _lock = threading.RLock()
    _inherited.extend(_handles.values())
    _handles.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_handles)


def _close(key: tuple[Any, ...]) -> None:
    with suppress(Exception):
        _handles.pop(key).close()


@atexit.register
def _close_all() -> None:
    for key in list(_handles):
        _close(key)


@contextmanager
def opened(path: Path, opener: Callable[..., Any], *arguments: Any) -> Iterator[Any]:
    """What `opener(path, *arguments)` gives, now or earlier, for one thread at a time."""
    status = path.stat()
    key = (path, status.st_ino, status.st_size, status.st_mtime_ns, opener, arguments)
    with _lock:
        _handles[key] = _handles.pop(key) if key in _handles else opener(path, *arguments)
        while len(_handles) > _OPEN_FILES:
            _close(next(iter(_handles)))
        yield _handles[key]


def release(path: Path) -> None:
    """Close what is kept open of a file. Its arrays open it again if they are read."""
    with _lock:
        for key in [key for key in _handles if key[0] == path]:
            _close(key)


class FileArray(Lazy):
    """The array whose regions are `reader(handle, region)`, where `handle` is `opened(*how)`.

    It can be pickled if the functions can. By default the handle is the whole array.
    """

    def __init__(
        self,
        shape: Sequence[int],
        dtype: Any,
        how: tuple[Any, ...],
        reader: Callable[[Any, Region], Any] = operator.getitem,
    ) -> None:
        super().__init__(shape, dtype)
        self.how, self.reader = how, reader

    def read(self, region: Region) -> Array:
        with errors_naming(self.how[0]), opened(*self.how) as handle:
            return np.asarray(self.reader(handle, region))
