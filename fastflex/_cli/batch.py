"""A run of ``fastflex deblur``: check the call, share out the jobs, and report on each."""

import argparse
import logging
import math
import os
import sys
import warnings
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

from fastflex._cli.console import UsageError, complain, explain, progress_bar, say
from fastflex._cli.executors import Cluster, Executor, local_executor
from fastflex._cli.job import check_dtype, run_job
from fastflex._cli.masks import Mask
from fastflex._cli.options import DEBLUR_OPTIONS, default_settings
from fastflex._cli.pieces.pipeline import require_room
from fastflex._cli.planning import plan
from fastflex._cli.preview import is_preview
from fastflex._cli.psf import Request, read_request
from fastflex._cli.psf_file import check_psf_target
from fastflex._cli.report import Outcome, Report, announce
from fastflex._cli.stopping import on_stop
from fastflex._cli.task import Job, NeedsAllResources, Task
from fastflex._restore import check_settings
from fastflex._support.atomic import sweep
from fastflex._support.limits import allowed_memory, allowed_threads
from fastflex.io import _formats


@contextmanager
def _quiet_libraries() -> Iterator[None]:
    """What they say of a damaged file does not name it, and the file's own line will."""
    loggers = [logging.getLogger(name) for name in ("tifffile", "imagecodecs")]
    silence = logging.NullHandler()
    for logger in loggers:
        logger.addHandler(silence)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for logger in loggers:
            logger.removeHandler(silence)


def _check_writing(arguments: argparse.Namespace, tasks: list[Task]) -> None:
    kinds = {_formats.by_name(task.output) for task in tasks}
    if len(kinds) == 1 and (kind := kinds.pop()):
        check_dtype(kind, arguments.dtype)
    for task in tasks:
        if task.saved_psf:
            check_psf_target(task.saved_psf)
    if preview := arguments.preview:
        if _formats.by_name(preview) is not _formats.PNG or preview.is_dir():
            raise ValueError(f"--preview must name a .png file, not {preview}")
        if preview.exists() and not (arguments.overwrite or is_preview(preview)):
            raise ValueError(f"{preview} exists and is not a preview; --overwrite replaces it")


@contextmanager
def _wrong_call() -> Iterator[None]:
    """Around what would fail for every input."""
    try:
        yield
    except (ValueError, OSError, MemoryError) as error:
        raise UsageError(explain(error)) from None


def _jobs(arguments: argparse.Namespace, tasks: list[Task], psf: Request) -> list[Job]:
    settings = {key: getattr(arguments, key) for key in default_settings()}
    # A cluster's workers have another working folder.
    folder, links = Path.cwd() if arguments.scheduler else Path(), arguments.follow_links
    with _wrong_call():
        _check_writing(arguments, tasks)
        mask = Mask.read(folder / arguments.mask, links) if arguments.mask else None
    shared = {"psf": psf.record, "mask": mask and mask.record, "settings": settings}
    threads = arguments.threads or (1 if arguments.scheduler else allowed_threads())
    common = folder, psf, mask, shared, arguments.overwrite, links, threads, len(tasks)
    return [Job(task, *common) for task in tasks]


def _size(job: Job) -> int:
    return sum(os.path.getsize(path) for path in job.files or [job.input] if os.path.isfile(path))


def _outcomes(
    jobs: list[Job], cluster: Cluster | None, progress: bool
) -> Generator[Outcome, None, None]:
    """Run the jobs side by side, and then one at a time those that need everything."""
    cores, large = jobs[0].threads, jobs

    def make_executor(memory: int, count: int) -> AbstractContextManager[Executor]:
        if cluster:
            return nullcontext(cluster)
        require_room(memory)
        return local_executor(cores, min(count, allowed_memory() // memory))

    if cluster or min(len(jobs), cores) > 1:
        # Large files go first, so that the cores finish together. One that outweighs the rest
        # would still be left to finish on a single core.
        small = sorted(jobs, key=lambda job: -_size(job).bit_length())
        alone = not cluster and _size(small[0]) > 2 * sum(map(_size, small[1:]))
        large = [small.pop(0)] if alone else []
        with nullcontext(cluster) if cluster else local_executor(cores, len(small)) as executor:
            memory = math.inf if cluster else allowed_memory() / executor.workers
            beside = (replace(job, threads=executor.threads, memory=memory) for job in small)
            for job, result in executor.run(run_job, beside):
                if isinstance(result, NeedsAllResources):
                    large.append(replace(job, threads=cores, memory=math.inf))
                elif isinstance(result, BaseException):
                    yield Outcome(str(job.task.input), str(job.task.output), error=explain(result))
                else:
                    yield result
    for job in large:
        yield run_job(
            replace(job, progress=progress and (len(jobs) == 1 or large is not jobs)), make_executor
        )


def _run(arguments: argparse.Namespace, tasks: list[Task], psf: Request) -> int:
    jobs, notes = _jobs(arguments, tasks, psf), psf.notes
    if not jobs:
        say("this shard has no inputs")
        return 0
    for note in notes:
        complain(f"{', '.join(arguments.psf)}: warning: {note}")
    progress = sys.stderr.isatty() if arguments.progress is None else arguments.progress
    counts: Counter[str] = Counter()
    try:
        report = Report(arguments.report, jobs[0].shared, notes) if arguments.report else None
    except OSError as error:
        raise UsageError(f"the report cannot be written: {explain(error)}") from None
    with (
        Cluster(arguments.scheduler, jobs[0].threads)
        if arguments.scheduler
        else nullcontext() as cluster,
        closing(_outcomes(jobs, cluster, progress)) as outcomes,
        progress_bar(len(jobs), "file", progress and len(jobs) > 1) as advance,
    ):
        for outcome in outcomes:
            counts[outcome.status] += 1
            try:
                if report:
                    report.append(outcome)
            except OSError as error:
                counts["unreported"] += 1
                outcome.warnings.append(f"not added to {arguments.report}: {explain(error)}")
            announce(outcome)
            advance()
    if len(jobs) > 1:
        summary = ", ".join(
            f"{counts[status]} {status}" for status in ("done", "skipped", "failed")
        )
        summary += f", {counts['partial']} left to other shards" * bool(counts["partial"])
        complain(f"{len(jobs)} inputs: {summary}")
    return 1 if counts["failed"] or counts["unreported"] else 0


def run_batch(arguments: argparse.Namespace) -> int:
    """Do what the command line asks, and return the exit status."""
    with _quiet_libraries():
        with _wrong_call():
            options = {key: getattr(arguments, key) for key in DEBLUR_OPTIONS}
            check_settings((1,), "f4", [1], gamma=arguments.gamma or 1, **options)
            psf = read_request(arguments)
        tasks = plan(arguments, psf.per_input)
        written = (path for task in tasks for path in (task.output, *task.extras))
        folders = {Path(os.path.realpath(path)).parent for path in written}

        def tidy() -> None:
            for folder in folders:
                sweep(folder)

        # Before, to free the space that a killed run took; after, for workers that died.
        tidy()
        try:
            with on_stop(tidy):
                return _run(arguments, tasks, psf)
        finally:
            tidy()
