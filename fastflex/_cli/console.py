"""Talking to the person at the terminal, or to a log file."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TextIO

# The progress bars on show, which are cleared for each line that is printed.
_bars: list[Any] = []


class UsageError(Exception):
    """A wrong call: no input can succeed until the command line changes."""


def printable(text: str) -> str:
    """`text` on one line, with escapes for what a terminal would act on and not show."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def explain(error: BaseException) -> str:
    """An exception as a sentence for the user."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return str(error) or "out of memory"
    if isinstance(error, UsageError | ValueError | TypeError | OSError | ImportError):
        return str(error)
    return f"{type(error).__name__}: {error}"


def _write(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    line = printable(text).encode(encoding, "backslashreplace").decode(encoding)
    try:
        with _bars[-1].external_write_mode(stream) if _bars else nullcontext():
            print(line, file=stream, flush=True)
    except OSError:
        # A closed pipe or a full log must not stop a batch, nor fail again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def say(text: str) -> None:
    """Print one line of results."""
    _write(text, sys.stdout)


def complain(text: str) -> None:
    """Print one line of warning or error."""
    _write(text, sys.stderr)


@contextmanager
def progress_bar(total: int, unit: str, shown: bool) -> Iterator[Callable[[], object]]:
    """Yield a function that advances a bar by one."""
    if not shown:
        yield lambda: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=unit, leave=False) as bar:
        _bars.append(bar)
        try:
            yield bar.update
        finally:
            _bars.pop()
