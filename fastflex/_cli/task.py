"""One input with its outputs, and the job that a process is given to make them."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from fastflex._cli.executors import Executor
from fastflex._cli.masks import Mask
from fastflex._cli.psf import Request
from fastflex.io import _formats
from fastflex.io._dataset import Dataset
from fastflex.io._files import open_dataset
from fastflex.io._planes import open_planes
from fastflex.io._source import Source

# The result for a file of up to this many samples is held in memory, and made again after a kill.
_SMALL_SAMPLES = 1 << 21

# Given the bytes that a piece needs and how many may run at once, an executor to run them on.
ExecutorFactory = Callable[[int, int], AbstractContextManager[Executor]]


class NeedsAllResources(Exception):
    """A job that should have all the workers, or all the memory, to itself."""


class Task(NamedTuple):
    """One input and what is made from it, as the user spelled them."""

    input: Path
    output: Path
    #: All the files of a dataset that has several, or the planes of a folder.
    files: tuple[Path, ...] = ()
    preview: Path | None = None
    saved_psf: Path | None = None
    #: The files of the residual and of the pixels set aside, or none.
    diagnostics: tuple[Path, ...] = ()
    #: Which share of the input's pieces is to be done, counted from 0, and of how many shares.
    share: tuple[int, int] = (0, 1)

    @property
    def extras(self) -> list[Path]:
        """What is written besides the output."""
        return [path for path in (*self.diagnostics, self.preview, self.saved_psf) if path]


@dataclass(frozen=True)
class Job:
    """A task with all that it depends on. Its paths are relative to `folder`."""

    task: Task
    folder: Path
    psf: Request
    mask: Mask | None
    #: The keys of the record that all inputs share: "psf", "mask" and "settings".
    shared: dict[str, Any]
    overwrite: bool
    follow_links: bool
    threads: int
    #: How many jobs the batch has.
    among: int = 1
    #: The bytes that it may use beside other jobs.
    memory: float = math.inf
    progress: bool = False

    @property
    def input(self) -> Path:
        return self.folder / self.task.input

    @property
    def files(self) -> list[Path]:
        return [self.folder / path for path in self.task.files]

    @property
    def output(self) -> Path:
        return self.folder / self.task.output

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.shared["settings"])


def open_input(
    path: Path, files: list[Path], settings: dict[str, Any], notes: list[str], follow_links: bool
) -> Dataset:
    """The dataset at `path`, or the volume whose planes are `files`, with its pixels on disk."""
    source = Source(path, settings["index"], "--index", axes=settings["axes"] or "", notes=notes)
    source.follow_links = follow_links
    return open_planes(source, files) if settings["planes"] else open_dataset(source)


def count_samples(dataset: Dataset) -> int:
    """How many samples there are to restore."""
    return sum(math.prod(part.image.data.shape) for part in dataset.images)


def is_large(dataset: Dataset, chunk: int | None) -> bool:
    """Whether the work on a dataset is kept piece by piece, to be shared or taken up again."""
    first, store = dataset.images[0].image, dataset.kind is _formats.ZARR
    sizes = [size for axis, size in zip(first.axes, first.data.shape, strict=True) if axis != "S"]
    stacked = len(dataset.images) > 1 or sum(size > 1 for size in sizes) > 2
    many = count_samples(dataset) > _SMALL_SAMPLES
    if chunk:
        return stacked or max(sizes, default=0) > chunk
    return (stacked or many) if store else (stacked and many)
