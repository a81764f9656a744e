"""``fastflex compile``: fill the cache of compiled kernels ahead of their first use."""

import argparse
import gc
import logging
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from fastflex._cli.console import progress_bar, say

_DESCRIPTION = """\
Compile every kernel now, in both precisions, so that no later run waits. Run it
when you build a container or set up a shared install.

The kernels are kept inside the installed package if that is writable, and else
in the user's cache folder. FASTFLEX_CACHE_DIR names another place.

They serve one model of CPU. On a mixed cluster, run this on each kind of node:
the cache holds them side by side."""
# More would hardly end sooner, since the longest job is a fifth of the whole.
_MOST_PROCESSES = 4


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser(
        "compile",
        help="compile the kernels ahead, for a container or a shared install",
        description=_DESCRIPTION,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.set_defaults(run=run)


def _first_writable(folders: list[Path]) -> Path:
    from fastflex._support.atomic import is_writable

    for folder in folders:
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if is_writable(folder):
                return folder
    raise PermissionError(
        f"compiled kernels cannot be saved in {' or '.join(map(str, folders))}; "
        "set FASTFLEX_CACHE_DIR to a writable folder"
    )


def _compile(job: Callable[[], None]) -> None:
    """Numba makes millions of small objects, and searching them for cycles takes a tenth longer."""

    def is_news(record: logging.LogRecord) -> bool:
        return "compiling" not in record.msg

    log = logging.getLogger("fastflex")
    log.addFilter(is_news)
    gc.disable()
    try:
        job()
    finally:
        gc.enable()
        log.removeFilter(is_news)


def run(arguments: argparse.Namespace) -> int:
    """Compile what the cache lacks, and say where it is."""
    from fastflex._cli.executors import local_executor
    from fastflex._cli.warmup import JOBS
    from fastflex._kernels.runtime import cache_folders
    from fastflex._support.limits import allowed_threads

    folders = cache_folders()
    folder = _first_writable(folders)

    def stamps() -> set[tuple[Path, int]]:
        return {(path, path.stat().st_mtime_ns) for path in folder.glob("*.kernel")}

    before = stamps()
    with (
        local_executor(allowed_threads(), _MOST_PROCESSES) as executor,
        progress_bar(len(JOBS), "job", sys.stderr.isatty()) as advance,
    ):
        for _, error in executor.run(_compile, JOBS):
            if error:
                raise error
            advance()
    if new := stamps() - before:
        say(f"Compiled {len(new)} kernels into {folder}")
    else:
        filled = [str(each) for each in folders if any(each.glob("*.kernel"))]
        say(f"Every kernel is already compiled, in {' and '.join(filled)}")
    return 0
