"""What is saved besides an output: the PSF as it was used, the preview and the diagnostics.

They tell of the restoration itself. A piece that was restored without them, by an earlier run or
another shard, is restored again to find them.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, zip_longest
from pathlib import Path
from typing import Any, Self

import numpy as np

from fastflex import __version__
from fastflex._cli.executors import Executor
from fastflex._cli.pieces.diagnostics import LAYERS, PSF, RESIDUAL, Kept, Layer, Pieces, kept_array
from fastflex._cli.pieces.plan import Frame, ImagePlan
from fastflex._cli.pieces.restoring import restore_pieces, slots_of
from fastflex._cli.preview import made_for, save_preview, shown
from fastflex._cli.psf_file import check_psf_target, holds_psf, save_psf
from fastflex._cli.record import digest
from fastflex._cli.task import Job, Task
from fastflex._support.atomic import draft_path, remove, whole_or_nothing
from fastflex.io import _formats
from fastflex.io._dataset import Dataset, Part
from fastflex.io._depth import Scale
from fastflex.io._files import open_dataset, read_record
from fastflex.io._image import Image, has_alpha, samples_last
from fastflex.io._source import Source
from fastflex.io._views import Mapped

# The diagnostics have the digest of their output's record under this key of their own.
_OF = "diagnostics_of"


def _diagnosed(path: Path) -> str | None:
    """The digest of the record for which a file of diagnostics was made."""
    try:
        return (read_record(path) or {}).get(_OF)
    except (ValueError, OSError):
        return None


def still_to_make(job: Job, record: dict[str, Any]) -> Task:
    """The task of a finished output, without the extras that are there."""
    task, key = job.task, digest(record)
    if task.preview and made_for(job.folder / task.preview) == key:
        task = task._replace(preview=None)
    if all(_diagnosed(job.folder / path) == key for path in task.diagnostics):
        task = task._replace(diagnostics=())
    # To find every PSF again, only to compare it, would make the rerun of a batch slow.
    batch = job.among > 1 and not job.overwrite
    if batch and job.psf.per_input and task.saved_psf and (job.folder / task.saved_psf).exists():
        task = task._replace(saved_psf=None)
    return task


def _numbered(path: Path, psfs: list[Image]) -> dict[Path, Image]:
    """The first PSF at `path`, and those of other images and frames, if they differ, beside it."""
    if all(np.array_equal(psf.data, psfs[0].data) for psf in psfs):
        return {path: psfs[0]}
    ends = ".ome.tif", *check_psf_target(path).suffixes
    cut = -len(next(end for end in ends if path.name.lower().endswith(end)))
    names = [f"{path.name[:cut]}-{n}{path.name[cut:]}" for n in range(1, len(psfs))]
    return dict(zip([path, *map(path.with_name, names)], psfs, strict=True))


class Extras:
    """The extras of a job, and a folder in which its pieces leave what those are made of."""

    def __init__(
        self, job: Job, dataset: Dataset, plans: list[ImagePlan], record: dict[str, Any],
        notes: list[str],
    ) -> None:  # fmt: skip
        self.job, self.dataset, self.plans, self.notes = job, dataset, plans, notes
        self.task, self.key = job.task, digest(record)
        self.folder = draft_path((job.folder / (*job.task.extras, job.task.output)[0]).resolve())
        #: The numbers of the pieces of each image.
        ends = list(accumulate((plan.count for plan in plans), initial=0))
        self.numbers = list(map(range, ends, ends[1:]))
        self.residuals: range | set[int] = range(ends[-1] if job.task.diagnostics else 0)
        if job.task.preview and not job.task.diagnostics:
            self.residuals = {n for n, *_ in self._pieces[0].within(shown(plans[0].image))}
        self.kept = Kept(self.folder, self.residuals) if job.task.extras else Kept()

    def __enter__(self) -> Self:
        if self.task.extras:
            self.folder.mkdir(parents=True)
        return self

    def __exit__(self, *_: object) -> None:
        remove(self.folder)

    def _frames(self) -> Iterator[Frame]:
        return (frame for plan in self.plans for frame in plan.frames(None, self.job.threads))

    @cached_property
    def _pieces(self) -> list[Pieces]:
        entries = slots_of(self._frames(), range(self.numbers[-1].stop), None, Kept())
        regions = [slot.region() for _, slots in entries for slot in slots]
        return [Pieces({n: regions[n] for n in numbers}) for numbers in self.numbers]

    def _firsts(self, image: int) -> range:
        """The number of the first piece of each of an image's frames."""
        return self.numbers[image][:: self.plans[image].chunks]

    def _psfs(self) -> list[list[Image]]:
        """Those of each image, with the changes that its pieces have left."""
        return [
            plan.psfs([kept_array(self.folder, number, PSF) for number in self._firsts(image)])
            for image, plan in enumerate(self.plans)
        ]

    def _check_diagnostics(self) -> None:
        for path in (self.job.folder / path for path in self.task.diagnostics):
            if path.exists() and not (self.job.overwrite or _diagnosed(path)):
                raise ValueError(f"{path} exists and holds no diagnostics; --overwrite replaces it")

    def start(self) -> None:
        """Find a file that is in the way before the long part of the work."""
        self._check_diagnostics()
        if self.task.saved_psf and self.task.share[0] == 0:
            self._save_psfs(self.job.folder / self.task.saved_psf)

    def catch_up(self, found: dict[str, Any]) -> None:
        """Make the extras of an output that an earlier run made, with the record `found`."""
        self._check_diagnostics()
        firsts = set[int]()
        if found.get("version") != __version__:
            if self.task.diagnostics:
                self.notes.append(
                    "another release made it, so there are no diagnostics; --overwrite makes both"
                )
            self.task, self.residuals = self.task._replace(diagnostics=()), set()
        elif (path := self.task.saved_psf) and not holds_psf(
            self.job.folder / path, self.plans[0].psf
        ):
            firsts = {n for image in range(len(self.plans)) for n in self._firsts(image)}
        self.save(firsts | {0} if self.task.preview and self.residuals else firsts)

    def save(self, again: set[int] | None = None) -> None:
        """Write the extras. The pieces `again` are restored, with all that have no residual yet."""
        lacking = {n for n in self.residuals if kept_array(self.folder, n, RESIDUAL) is None}
        if wanted := lacking | (again or set()):
            executor = Executor(self.job.threads)
            list(restore_pieces(self._frames(), wanted, None, self.kept, executor, False))
        if self.task.saved_psf:
            self._save_psfs(self.job.folder / self.task.saved_psf)
        for name, path in zip(LAYERS, self.task.diagnostics, strict=False):
            self._save_layer(name, self.job.folder / path)
        if self.task.preview:
            self._save_preview(self.job.folder / self.task.preview)

    def _save_psfs(self, path: Path) -> None:
        used = _numbered(path, [psf for psfs in self._psfs() for psf in psfs])
        planned = _numbered(path, [psf for plan in self.plans for psf in plan.psfs()])
        for (own, psf), before in zip_longest(used.items(), list(planned.values())[: len(used)]):
            # Only `path` was checked against the inputs, so only that may replace another file.
            overwrite = self.job.overwrite and own == path
            overwrite = overwrite or bool(before and before is not psf and holds_psf(own, before))
            advice = "--overwrite replaces it" if own == path else "delete it, or name another"
            self.notes += save_psf(own, psf, overwrite=overwrite, advice=advice)

    def _layer(self, name: str, number: int) -> Image:
        image = self.plans[number].image
        facts = {key: image.metadata[key] for key in image.metadata.keys() & {"spacing", "units"}}
        facts |= {"alpha": has_alpha(image), "fastflex": {_OF: self.key}}
        return Image(Layer(self.folder, name, self._pieces[number]), image.axes, facts)

    def _save_layer(self, name: str, path: Path) -> None:
        parts = [
            Part(plan.part.name, samples_last(self._layer(name, number)))
            for number, plan in enumerate(self.plans)
        ]
        with whole_or_nothing(path) as draft:
            _formats.TIFF.function("writer")(draft, Dataset(path, _formats.TIFF, parts), name)

    def _save_preview(self, path: Path) -> None:
        """From the output's file, so that it shows what was saved."""
        first, parts = self.plans[0], self.dataset.parts
        layers = [self._layer(name, 0) for name in LAYERS if self.residuals]
        with open_dataset(Source(self.job.output, follow_links=True)) as saved:
            alike = len(saved.parts) == len(parts)
            after = (saved.parts[parts.index(first.part)] if alike else saved.images[0]).image
            if stated := after.metadata.get("fastflex", {}).get("scale"):
                scale = Scale(after.data.dtype.name, **stated)
                after = replace(after, data=Mapped(after.data, scale.values, float))
            psf = first.psfs([kept_array(self.folder, 0, PSF)])[0]
            save_preview(path, first.image, after, psf, layers, self.key)
