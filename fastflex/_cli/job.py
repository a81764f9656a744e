"""All that is done for one input, wherever it runs."""

import math
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from itertools import chain, groupby
from pathlib import Path
from typing import Any

import numpy as np

from fastflex._cli.console import explain
from fastflex._cli.extras import Extras, still_to_make
from fastflex._cli.pieces.pipeline import ChangedInput, Pipeline
from fastflex._cli.pieces.plan import ImagePlan, prepare
from fastflex._cli.pieces.staging import Staging
from fastflex._cli.pieces.statistics import Statistics
from fastflex._cli.record import (
    describe,
    difference,
    is_from_first_release,
    make_record,
    stamp,
    stored_record,
)
from fastflex._cli.report import Outcome
from fastflex._cli.task import (
    ExecutorFactory,
    Job,
    NeedsAllResources,
    count_samples,
    is_large,
    open_input,
)
from fastflex._restore.calibration.estimate import ADVICE
from fastflex._support.atomic import give_name
from fastflex.io import _formats
from fastflex.io._dataset import Dataset
from fastflex.io._depth import saturation_note
from fastflex.io._files import check_replaceable, members_of
from fastflex.io._output import Output, fit
from fastflex.io._source import Source


def check_dtype(kind: _formats.Format, dtype: str | None) -> None:
    """Refuse a type that the format does not hold."""
    if dtype and kind.depths and dtype not in kind.depths:
        depths = " or ".join(kind.depths)
        raise ValueError(f"{kind.name} holds {depths}, not --dtype {dtype}; write a .tif instead")


@contextmanager
def _opened(job: Job, notes: list[str]) -> Iterator[tuple[Dataset, _formats.Format]]:
    """As much of the input as the output can hold, and the output's format."""
    with open_input(job.input, job.files, job.settings, notes, job.follow_links) as dataset:
        kind = _formats.by_name(job.output) or dataset.kind
        if not kind.writable:
            formats = _formats.WRITABLE
            raise ValueError(f"{kind.name} files are only read; name an output in {formats}")
        check_dtype(kind, job.settings["dtype"])
        yield fit(dataset, kind, notes), kind


def _wording(text: str) -> str:
    return re.sub(r"[\d.]+", "", text)


def _describe(outcome: Outcome, plans: list[ImagePlan], output: Output, stats: Statistics) -> None:
    """Say what was made, and what was found on the way."""
    first, notes = plans[0], outcome.warnings
    outcome.images, outcome.rgb, outcome.gamma = len(plans), first.rgb, first.gamma
    outcome.axes, outcome.shape = first.layout.axes, list(first.layout.shape)
    outcome.dtype, outcome.noise = output.dtype, float(np.median(stats.noises))
    outcome.saturated, outcome.set_aside = stats.saturated + output.saturated, stats.set_aside
    # Each image of a plate may have a remark of its own, and a line has room for a few.
    remarks = list(dict.fromkeys(chain(*(each.remarks for each in plans), stats.remarks)))
    outcome.remarks[:0] = remarks if len(remarks) <= 8 else [*remarks[:7], "…"]
    # Warnings that differ only in their numbers are told once.
    for _, alike in groupby(sorted(stats.warnings, key=_wording), _wording):
        warning, *more = sorted(alike)
        if not first.can_be_refined:
            warning = warning.removesuffix(ADVICE)
        notes.append(warning + f" (and likewise in {len(more)} more planes)" * bool(more))
    if stats.unweighed:
        notes.append(
            f"the errors of {stats.unweighed} planes are mostly 0 or NaN, and were not used"
        )
    if stats.empty:
        notes.append(f"{stats.empty} planes are wholly masked or NaN, and were copied")
    if stats.saturated:
        notes.append(saturation_note(stats.saturated, count_samples(output.dataset), first.dtype))


def _restore(
    job: Job,
    record: dict[str, Any],
    check_inputs: Callable[[], None],
    outcome: Outcome,
    make_executor: ExecutorFactory | None,
) -> str:
    notes, replacing = outcome.warnings, os.path.exists(job.output) and job.overwrite

    def publish(made: Path) -> None:
        check_inputs()
        give_name(made, job.output, replace=replacing)

    with _opened(job, notes) as (dataset, kind), ExitStack() as stack:
        large = job.task.share[1] > 1 or is_large(dataset, job.settings["chunk"])
        plans = prepare(job, dataset, kind, notes)
        output = Output(dataset, kind, job.output.name, [each.target for each in plans], record)
        extras = stack.enter_context(Extras(job, dataset, plans, record, notes))
        extras.start()
        pipeline = Pipeline(job, plans, output, check_inputs, publish, extras.kept)
        stats = pipeline.run(record if large else None, make_executor, outcome)
        notes += [note for plan in plans for note in plan.notes] + output.notes
        if stats is None:
            return "partial"
        if len(dataset.files) > 1:
            outcome.remarks.insert(0, f"from {len(dataset.files)} files")
        _describe(outcome, plans, output, stats)
        extras.save()
    return "done"


def _shortcomings(job: Job) -> Iterator[str]:
    """What an output of the first release lacks, which still counts as finished."""
    advice = "--overwrite makes it again"
    with suppress(ValueError), _opened(job, []) as (dataset, _):
        if (count := len(dataset.images)) > 1:
            yield f"an earlier release restored only the first of its {count} images; {advice}"
        elif "bayer" in dataset.images[0].image.metadata:
            yield f"an earlier release smoothed its mosaic away; {advice}"


def _skip(job: Job, record: dict[str, Any], found: dict[str, Any], notes: list[str]) -> str:
    """Do what is left to do beside a finished output."""
    Staging(job.output, record).discard()
    if is_from_first_release(found):
        notes += _shortcomings(job)
    if (left := still_to_make(job, record)).extras:
        with _opened(job, []) as (dataset, kind):
            plans = prepare(job, dataset, kind, [])
            with Extras(replace(job, task=left), dataset, plans, record, notes) as extras:
                extras.catch_up(found)
    return "skipped"


def _finish(job: Job, outcome: Outcome, make_executor: ExecutorFactory | None) -> str:
    """Bring the output into being, unless it is there. Returns the status."""
    paths, mask = job.files or [job.input], job.mask
    opened = job.files if job.settings["planes"] else [job.input]
    sources = (Source(path, follow_links=job.follow_links) for path in opened)
    members = list(dict.fromkeys(member for each in sources for member in members_of(each)))
    before = stamp(paths + members)
    record = make_record(describe(job.input, job.files, members), job.shared)

    def check_inputs() -> None:
        if stamp(paths + members) != before:
            raise ChangedInput("it changed while it was being read; run again when it is complete")
        if mask and stamp(mask.files) != mask.stamp:
            raise ChangedInput("the mask changed while it was being read; run again")

    def finished() -> dict[str, Any] | None:
        """The output's record if it is this job's. Any other output must be free to replace."""
        if not os.path.exists(job.output):
            return None
        found = stored_record(job.output)
        reason = found if isinstance(found, str) else difference(found, record)
        # With --overwrite, all must be as this run would write it, the release and names too.
        alike = isinstance(found, dict) and found | record == found
        if isinstance(found, dict) and not reason and (alike or not job.overwrite):
            return found
        check_replaceable(job.output)
        if not job.overwrite:
            raise ValueError(f"{job.task.output} exists, and {reason}; --overwrite replaces it")
        return None

    if found := finished():
        return _skip(job, record, found, outcome.warnings)
    try:
        status = _restore(job, record, check_inputs, outcome, make_executor)
        found = finished() if status == "partial" else None
    except (OSError, ValueError) as error:
        # Another job may have got there first, with this very result.
        if outcome.images or not (found := finished()):
            if isinstance(error, OSError) and _is_of_a_draft(error):
                reason = error.strerror or error
                raise OSError(f"{job.task.output} was not written: {reason}") from None
            raise
    if not found:
        return status
    outcome.warnings, outcome.remarks, outcome.pieces = [], [], None
    return _skip(job, record, found, outcome.warnings)


def _is_of_a_draft(error: OSError) -> bool:
    """Whether the error names no file that the user knows."""
    name = error.filename
    return name is None or any(word in str(name) for word in (".partial", ".unfinished"))


def run_job(job: Job, make_executor: ExecutorFactory | None = None) -> Outcome:
    """Do a job. Without `make_executor` it runs beside others, or raises `NeedsAllResources`."""
    start = time.perf_counter()
    outcome = Outcome(str(job.task.input), str(job.task.output))
    try:
        outcome.status = _finish(job, outcome, make_executor)
    except NeedsAllResources:
        raise
    except Exception as error:
        if isinstance(error, MemoryError) and not make_executor and job.memory < math.inf:
            raise NeedsAllResources from None
        outcome.error = explain(error).removeprefix(f"{job.input}: ")
    outcome.warnings = list(dict.fromkeys(outcome.warnings))
    outcome.seconds = round(time.perf_counter() - start, 4)
    return outcome
