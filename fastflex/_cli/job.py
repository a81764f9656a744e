"""All that is done for one input, wherever it runs."""

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastflex._cli.console import explain
from fastflex._cli.engines import Engine
from fastflex._cli.layout import Layout, named_axes, sampling_notes
from fastflex._cli.pieces import Pieces
from fastflex._cli.planning import Task
from fastflex._cli.preview import save_preview
from fastflex._cli.record import difference, make_record
from fastflex._cli.report import Outcome
from fastflex._support.atomic import whole_or_nothing
from fastflex._support.limits import require_memory
from fastflex.io import _formats
from fastflex.io._depth import picture_depth, saturation_note
from fastflex.io._files import check_replaceable, load, save
from fastflex.io._image import Image, has_alpha
from fastflex.io._source import Source

DEBLUR_OPTIONS = ("strength", "noise", "noise_model", "boundary", "nonnegative")
# A Zarr store of more samples than this is shared out among the workers, chunk by chunk.
_ONE_WORKER_SAMPLES = 1 << 22

# Given the bytes that a piece needs and the count of pieces, an engine to run them on.
Hire = Callable[[int, int], AbstractContextManager[Engine]]


class NeedsAll(Exception):
    """A job that should have all the workers, or all the memory, to itself."""


@dataclass(frozen=True)
class Job:
    """A task with all that it depends on. Its paths are relative to `folder`."""

    task: Task
    folder: Path
    psf: Image
    mask: Path | None
    #: The keys of the record that all inputs share: "psf", "mask" and "settings".
    shared: dict[str, Any]
    overwrite: bool
    threads: int
    #: The bytes that it may use beside other jobs.
    memory: float = math.inf
    progress: bool = False

    @property
    def input(self) -> Path:
        return self.folder / self.task.input

    @property
    def output(self) -> Path:
        return self.folder / self.task.output

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.shared["settings"])


def load_mask(path: Path) -> Image:
    """The mask at `path`. One that was painted in colour counts wherever it is not black."""
    mask = load(Source(path, option="a file of its own", expected=("mask",)), lazy=True)
    if mask.axes != "YXS":
        return mask
    return Image(np.asarray(mask.data)[..., : -1 if has_alpha(mask) else None].any(axis=-1), "YX")


def check_dtype(kind: _formats.Format, dtype: str | None) -> None:
    """Refuse a type that the format does not hold."""
    if dtype and kind.depths and dtype not in kind.depths:
        depths = " or ".join(kind.depths)
        raise ValueError(f"{kind.name} holds {depths}, not --dtype {dtype}; write a .tif instead")


def _output_format(job: Job) -> _formats.Format:
    kind = _formats.by_name(job.output) or _formats.by_content(job.input)
    if not kind.writable:
        # A file in no known format counts as text until it is read.
        load(Source(job.input))
        raise ValueError(f"{kind.name} files are only read; name an output in {_formats.WRITABLE}")
    check_dtype(kind, job.settings["dtype"])
    return kind


def _read(job: Job, kind: _formats.Format, notes: list[str]) -> tuple[Image, Layout]:
    axes = job.settings["axes"]
    source = Source(job.input, job.settings["index"], "--index", axes=axes or "", notes=notes)
    image = load(source, lazy=kind is _formats.ZARR is _formats.by_name(job.input))
    image.axes = named_axes(image, axes, job.settings["channel_axis"])
    layout = Layout.of(image, job.psf)
    image.axes = layout.axes
    notes += sampling_notes(image, job.psf)
    if layout.alpha and image.metadata.get("tiff_planar") and not axes:
        stack = layout.axes[:-3] + "ZYX"
        notes.append(f"its last plane is marked as alpha and is copied; --axes {stack} restores it")
    if kind.depths:
        from fastflex.io._picture_writing import check_picture

        check_picture(image, kind.name)
    return image, layout


def _depth(job: Job, image: Image, kind: _formats.Format, notes: list[str]) -> tuple[str, float]:
    """The output's type, and the gain from the input's values to its values."""
    dtype = job.settings["dtype"]
    if not kind.depths:
        return dtype or "float32", 1.0
    return picture_depth(
        image.data, image.metadata["dtype"], (dtype,) if dtype else kind.depths, notes
    )


@contextmanager
def _stream(job: Job, result: Image, dtype: str, chunks: Any, replace: bool) -> Iterator[Any]:
    """A Zarr array to fill, which gets the output's name when it is full."""
    from fastflex.io._dataset import Dataset, Part
    from fastflex.io._output import Output, Target

    dataset = Dataset(job.input, _formats.ZARR, [Part("", result)])
    targets = [Target(result.axes, dtype, chunks)]
    out = Output(dataset, _formats.ZARR, job.output.name, targets, result.metadata["fastflex"])
    with whole_or_nothing(job.output, replace=replace) as draft:
        out.store.create(draft)
        yield out.store.array(draft, 0)
        if not draft.exists():
            raise OSError(f"the draft {draft.name} was deleted while it was being written")
        out.store.finish(draft, {})


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _restore(job: Job, outcome: Outcome, hire: Hire | None, replace: bool) -> None:
    notes, settings, before = outcome.warnings, job.settings, _stamp(job.input)
    kind = _output_format(job)
    image, layout = _read(job, kind, notes)
    dtype, gain = _depth(job, image, kind, notes)
    size, streamed = math.prod(layout.shape), not isinstance(image.data, np.ndarray)
    pieces = Pieces(
        job.input,
        image,
        layout,
        load_mask(job.folder / job.mask) if job.mask else None,
        {key: settings[key] for key in DEBLUR_OPTIONS},
        chunked=streamed or settings["chunk"] is not None,
        side=settings["chunk"],
    )
    needed = pieces.memory() + (0 if streamed else size * np.dtype(dtype).itemsize)
    divisible = streamed and pieces.count > 1 and (settings["chunk"] or size > _ONE_WORKER_SAMPLES)
    if not hire and (divisible or needed + (0 if streamed else image.data.nbytes) > job.memory):
        raise NeedsAll
    if not (hire and streamed):
        require_memory(needed, "restoring it", "--chunk N restores it in smaller parts")
    result = Image(
        image.data, image.axes, image.metadata | {"fastflex": make_record(job.input, job.shared)}
    )
    if _stamp(job.input) != before:
        raise ValueError("the file changed while it was being read; run again when it is complete")
    job.output.parent.mkdir(parents=True, exist_ok=True)
    if streamed:
        with (
            _stream(job, result, dtype, pieces.store_chunks, replace) as store,
            hire(needed, pieces.count) if hire else Engine(job.threads) as engine,
        ):
            noise, saturated = pieces.restore(store, gain, engine, job.progress, notes)
    else:
        result.data = np.empty(layout.shape, dtype)
        noise, saturated = pieces.restore(
            result.data, gain, Engine(job.threads), job.progress, notes
        )
        save(job.output, result, kind, replace=replace)
    notes += [saturation_note(saturated, size, dtype)] if saturated else []
    outcome.axes, outcome.shape, outcome.dtype = layout.axes, list(layout.shape), dtype
    outcome.noise, outcome.saturated = noise, saturated


def _finish(job: Job, outcome: Outcome, hire: Hire | None) -> str:
    """Bring the output into being, unless it is there. Returns the status."""
    if not hire and 4 * _stamp(job.input)[0] > job.memory:
        raise NeedsAll
    if exists := os.path.exists(job.output):
        reason = difference(job.output, make_record(job.input, job.shared))
        if reason is None:
            return "skipped"
        check_replaceable(job.output)
        if not job.overwrite:
            raise ValueError(f"{job.task.output} exists, and {reason}; --overwrite replaces it")
    try:
        _restore(job, outcome, hire, replace=exists)
    except OSError as error:
        if not exists and os.path.exists(job.output):
            # Another job got there first, perhaps with this very result.
            return _finish(job, outcome, hire)
        if error.filename is None or ".partial" in str(error.filename):
            raise OSError(f"{job.task.output} was not written: {error.strerror or error}") from None
        raise
    return "done"


def _preview(job: Job, path: Path) -> None:
    """From the files, so that it shows what was saved, also if that was by an earlier run."""
    kind = _output_format(job)
    before, _ = _read(job, kind, [])
    after = load(Source(job.output), lazy=True)
    save_preview(path, before, after, _depth(job, before, kind, [])[1])


def run_job(job: Job, hire: Hire | None = None) -> Outcome:
    """Do a job. Without `hire` it is one among others, and raises `NeedsAll` if too large."""
    start = time.perf_counter()
    outcome = Outcome(str(job.task.input), str(job.task.output))
    try:
        status = _finish(job, outcome, hire)
        if job.task.preview:
            _preview(job, job.folder / job.task.preview)
        outcome.status = status
    except NeedsAll:
        raise
    except Exception as error:
        if isinstance(error, MemoryError) and not hire and job.memory < math.inf:
            raise NeedsAll from None
        outcome.error = explain(error).removeprefix(f"{job.input}: ")
    outcome.seconds = round(time.perf_counter() - start, 4)
    return outcome
