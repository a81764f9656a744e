"""From an input's images to the finished output: in memory if it is small, else staged."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from fastflex._cli.console import progress_bar
from fastflex._cli.executors import Executor
from fastflex._cli.pieces.diagnostics import Kept
from fastflex._cli.pieces.plan import Frame, ImagePlan
from fastflex._cli.pieces.restoring import kept_pieces, restore_pieces
from fastflex._cli.pieces.staging import Staging, discard_all
from fastflex._cli.pieces.statistics import Statistics
from fastflex._cli.report import Outcome
from fastflex._cli.task import ExecutorFactory, Job, NeedsAllResources
from fastflex._support.atomic import draft_path, remove
from fastflex._support.limits import require_memory
from fastflex.io._output import Output

# Frames that take more bytes than this keep all threads busy, and so are restored one at a time.
_SMALL_FRAME = 128 << 20
# An input with this many pieces can keep all workers busy, however many files wait beside it.
_MANY_PIECES = 64


class ChangedInput(ValueError):
    """Something that the result depends on was written to during the work."""


def require_room(needed: int) -> None:
    """Refuse a piece that this machine's memory cannot hold."""
    require_memory(needed, "restoring it", "--chunk N restores it in smaller parts")


def _checked(stats: Statistics) -> Statistics:
    if not stats.noises:
        raise ValueError("every pixel is masked or NaN; some must be left to restore")
    return stats


class Pipeline:
    """The work of a job. `publish` gives the output its name, once it is made under another.

    `check_inputs` raises `ChangedInput` if the pieces may be of other data than the record says.
    Once the output is made, the pieces' diagnostics lie where `kept` says.
    """

    def __init__(
        self,
        job: Job,
        plans: list[ImagePlan],
        output: Output,
        check_inputs: Callable[[], None],
        publish: Callable[[Path], None],
        kept: Kept,
    ) -> None:
        self.job, self.plans, self.output, self.publish = job, plans, output, publish
        self.check_inputs, self.kept = check_inputs, kept
        self.count = sum(plan.count for plan in plans)
        self.memory = max(plan.memory() for plan in plans)

    def _frames(self, arrays: list[Any], threads: int) -> Iterator[Frame]:
        for plan, array in zip(self.plans, arrays, strict=True):
            yield from plan.frames(array, threads)

    def _restore(
        self, arrays: list[Any], wanted: Any, marks: Path | None, executor: Executor
    ) -> Statistics:
        frames, shown = self._frames(arrays, executor.threads), self.job.progress
        all_stats, kept = [], self.kept._replace(folder=marks or self.kept.folder)
        with progress_bar(len(wanted), "piece", shown and self.count > 1) as advance:
            alone = shown and self.count == 1
            for stats in restore_pieces(frames, wanted, marks, kept, executor, alone):
                all_stats.append(stats)
                advance()
        return Statistics.total(all_stats)

    def _in_memory(self) -> Statistics:
        arrays = [np.empty(plan.layout.shape, plan.dtype) for plan in self.plans]
        needed = self.memory + sum(array.nbytes for array in arrays)
        if needed > self.job.memory:
            raise NeedsAllResources
        require_room(needed)
        stats = _checked(self._restore(arrays, range(self.count), None, Executor(self.job.threads)))
        self.job.output.parent.mkdir(parents=True, exist_ok=True)
        draft = draft_path(self.job.output.resolve())
        try:
            self.output.save(draft, arrays)
            self.publish(draft)
        finally:
            remove(draft)
        return stats

    def _do_share(
        self,
        staging: Staging,
        share: range,
        make_executor: ExecutorFactory | None,
        outcome: Outcome,
    ) -> None:
        """Restore the pieces of `share` that an earlier run has not."""
        if not make_executor:
            require_room(self.memory)
        at_once = self.plans[0].chunked or self.memory < _SMALL_FRAME
        with (
            make_executor(self.memory, len(share) if at_once else 1)
            if make_executor
            else nullcontext(Executor(self.job.threads)) as executor
        ):
            self.job.output.parent.mkdir(parents=True, exist_ok=True)
            staging.open(self.output)
            with staging.locked(alone=False):
                arrays, kept = self.output.arrays(staging.folder), set()
                if marked := staging.marked() & set(share):
                    kept = kept_pieces(self._frames(arrays, 1), marked, staging.marks, executor)
                if kept:
                    outcome.remarks.append(f"{len(kept)} pieces were kept from an earlier run")
                self._restore(arrays, set(share) - kept, staging.marks, executor)

    def _staged(
        self, staging: Staging, make_executor: ExecutorFactory | None, outcome: Outcome
    ) -> Statistics | None:
        # A share is a run of pieces, so that few frames are sampled by more than one shard.
        index, shares = self.job.task.share
        share = range(*(-(-self.count * n // shares) for n in (index, index + 1)))
        if share:
            try:
                self._do_share(staging, share, make_executor, outcome)
            finally:
                self.check_inputs()
        done = len(staging.marked())
        if done >= self.count or shares == 1:
            with staging.locked(alone=True):
                if (done := len(all_stats := staging.statistics(self.count))) == self.count:
                    stats = _checked(Statistics.total(all_stats))
                    staging.finish(self.output, self.publish)
                    self.kept.take(staging.spent)
                    return stats
        if shares == 1:
            raise OSError(f"a part of {staging.folder} was deleted while in use; run again")
        outcome.pieces = {"share": len(share), "done": done, "all": self.count}
        return None

    def run(
        self, record: dict[str, Any] | None, make_executor: ExecutorFactory | None, outcome: Outcome
    ) -> Statistics | None:
        """Make the output, or return None if other shards have yet to do their pieces.

        Given the `record` of a large input, the pieces are kept for another run to take up.
        Without `make_executor` the job runs beside others, or raises `NeedsAllResources`.
        """
        split = self.job.task.share[1] > 1
        if not split and (self.count == 1 or not (record or make_executor)):
            stats: Statistics | None = self._in_memory()
        else:
            many = self.count >= max(2, min(self.job.among, _MANY_PIECES))
            if not make_executor and (many or self.memory > self.job.memory):
                raise NeedsAllResources
            staging = Staging(self.job.output, record)
            try:
                stats = self._staged(staging, make_executor, outcome)
            except BaseException as error:
                # What is wrong with the input stays wrong, unless it is the disk that failed.
                hopeless = isinstance(error, ValueError) and not isinstance(
                    error.__cause__, OSError
                )
                useless = not split and (hopeless or not record or not staging.marked())
                if useless or isinstance(error, ChangedInput):
                    staging.discard()
                raise
            if stats:
                staging.discard()
        if stats:
            discard_all(self.job.output)
        return stats
