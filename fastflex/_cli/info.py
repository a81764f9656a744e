"""``fastflex info``: what to put in a bug report, or to check on a compute node."""

import argparse
import os
import platform
from pathlib import Path
from typing import Any

from fastflex import __version__
from fastflex._cli.console import say
from fastflex._support.extras import EXTRAS, how_to_install

_REQUIRED = ("numpy", "scipy", "numba", "PyWavelets", "tifffile", "imagecodecs", "Pillow")


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    summary = "show versions, vector instructions, threads and the cache"
    parser = subparsers.add_parser("info", help=summary, description=f"{summary.capitalize()}.")
    parser.set_defaults(run=run)


def _version(package: str) -> str:
    from importlib import metadata

    try:
        return metadata.version("scikit-learn" if package == "sklearn" else package)
    except metadata.PackageNotFoundError:
        return "not installed" + (f"; {how_to_install(package)}" if package in EXTRAS else "")


def _cache(folder: Path) -> str:
    from fastflex._support.atomic import is_writable, nearest_existing

    access = "writable" if is_writable(nearest_existing(folder)) else "read-only"
    kernels = len(list(folder.glob("*.kernel"))) if os.access(folder, os.R_OK) else 0
    return f"{folder} ({access}, {kernels} compiled kernels)"


def run(arguments: argparse.Namespace) -> int:
    """Print one line for each fact."""
    from fastflex._kernels.runtime import cache_folders
    from fastflex._kernels.transforms.kronecker import instruction_sets
    from fastflex._support import limits

    best, *others = instruction_sets()
    caps = [f"{key}={os.environ[key]}" for key in limits.THREAD_VARIABLES if key in os.environ]
    facts = [
        ("fastflex", __version__),
        ("python", f"{platform.python_version()} on {platform.platform()}"),
        *((package, _version(package)) for package in (*_REQUIRED, *EXTRAS)),
        ("vector instructions", best + (f" (also {', '.join(others)})" if others else "")),
        (
            "threads",
            "; ".join([f"{limits.allowed_threads()} of {os.cpu_count()} cores", *caps]),
        ),
        ("memory", f"{limits.allowed_memory() / 2**30:.1f} GiB available"),
        *(("cache", _cache(folder)) for folder in cache_folders()),
    ]
    for name, value in facts:
        say(f"{name:<21}{value}")
    return 0
