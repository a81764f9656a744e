"""From an input's images to the finished output: in memory if it is small, else in a workshop."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from fastflex._cli.console import progress_bar
from fastflex._cli.engines import Engine
from fastflex._cli.pieces.restoring import kept_pieces, restore_pieces
from fastflex._cli.pieces.subject import Frame, Subject
from fastflex._cli.pieces.tally import Tally
from fastflex._cli.pieces.workshop import Workshop, discard_all
from fastflex._cli.report import Outcome
from fastflex._cli.task import Hire, Job, NeedsAll
from fastflex._support.atomic import draft_path, remove
from fastflex._support.limits import require_memory
from fastflex.io._output import Output

# Frames that take more bytes than this keep all threads busy, and so are restored one at a time.
_SMALL_FRAME = 128 << 20
# An input with this many pieces can keep all workers busy, however many files wait beside it.
_MANY_PIECES = 64


def require_room(needed: int) -> None:
    """Refuse a piece that this machine's memory cannot hold."""
    require_memory(needed, "restoring it", "--chunk N restores it in smaller parts")


def _checked(tally: Tally) -> Tally:
    if not tally.noises:
        raise ValueError("every pixel is masked or NaN; some must be left to restore")
    return tally


class Making:
    """The work of a job. `publish` gives the output its name, once it is made under another."""

    def __init__(
        self, job: Job, subjects: list[Subject], output: Output, publish: Callable[[Path], None]
    ) -> None:
        self.job, self.subjects, self.output, self.publish = job, subjects, output, publish
        self.count = sum(subject.count for subject in subjects)
        self.memory = max(subject.memory() for subject in subjects)

    def _frames(self, arrays: list[Any], threads: int) -> Iterator[Frame]:
        for subject, array in zip(self.subjects, arrays, strict=True):
            yield from subject.frames(array, threads)

    def _restore(self, arrays: list[Any], wanted: Any, marks: Path | None, engine: Engine) -> Tally:
        frames, shown = self._frames(arrays, engine.threads), self.job.progress
        tallies = []
        with progress_bar(len(wanted), "piece", shown and self.count > 1) as advance:
            for tally in restore_pieces(frames, wanted, marks, engine, shown and self.count == 1):
                tallies.append(tally)
                advance()
        return Tally.total(tallies)

    def _in_memory(self) -> Tally:
        arrays = [np.empty(subject.layout.shape, subject.dtype) for subject in self.subjects]
        needed = self.memory + sum(array.nbytes for array in arrays)
        if needed > self.job.memory:
            raise NeedsAll
        require_room(needed)
        tally = _checked(self._restore(arrays, range(self.count), None, Engine(self.job.threads)))
        self.job.output.parent.mkdir(parents=True, exist_ok=True)
        draft = draft_path(self.job.output.resolve())
        try:
            self.output.save(draft, arrays)
            self.publish(draft)
        finally:
            remove(draft)
        return tally

    def _do_share(self, shop: Workshop, share: range, hire: Hire | None, outcome: Outcome) -> None:
        """Restore the pieces of `share` that an earlier run has not."""
        if not hire:
            require_room(self.memory)
        at_once = self.subjects[0].chunked or self.memory < _SMALL_FRAME
        with (
            hire(self.memory, len(share) if at_once else 1)
            if hire
            else nullcontext(Engine(self.job.threads)) as engine
        ):
            self.job.output.parent.mkdir(parents=True, exist_ok=True)
            shop.open(self.output)
            with shop.locked(alone=False):
                arrays, kept = self.output.arrays(shop.folder), set()
                if marked := shop.marked() & set(share):
                    kept = kept_pieces(self._frames(arrays, 1), marked, shop.marks, engine)
                if kept:
                    outcome.remarks.append(f"{len(kept)} pieces were kept from an earlier run")
                self._restore(arrays, set(share) - kept, shop.marks, engine)

    def _in_workshop(self, shop: Workshop, hire: Hire | None, outcome: Outcome) -> Tally | None:
        # A share is a run of pieces, so that few frames are surveyed by more than one shard.
        index, shares = self.job.task.share
        share = range(*(-(-self.count * n // shares) for n in (index, index + 1)))
        if share:
            self._do_share(shop, share, hire, outcome)
        done = len(shop.marked())
        if done >= self.count or shares == 1:
            with shop.locked(alone=True):
                if (done := len(tallies := shop.tallies(self.count))) == self.count:
                    tally = _checked(Tally.total(tallies))
                    shop.finish(self.output, self.publish)
                    return tally
        if shares == 1:
            raise OSError(f"a part of {shop.folder} was deleted while in use; run again")
        outcome.pieces = {"share": len(share), "done": done, "all": self.count}
        return None

    def run(
        self, record: dict[str, Any] | None, hire: Hire | None, outcome: Outcome
    ) -> Tally | None:
        """Make the output, or return None if other shards have yet to do their pieces.

        Given the `record` of a large input, the pieces are kept for another run to take up.
        Without `hire` the job is one among others, and raises `NeedsAll` if it should not be.
        """
        split = self.job.task.share[1] > 1
        if not split and (self.count == 1 or not (record or hire)):
            tally: Tally | None = self._in_memory()
        else:
            many = self.count >= max(2, min(self.job.among, _MANY_PIECES))
            if not hire and (many or self.memory > self.job.memory):
                raise NeedsAll
            shop = Workshop(self.job.output, record)
            try:
                tally = self._in_workshop(shop, hire, outcome)
            except BaseException as error:
                # What is wrong with the input stays wrong, unless it is the disk that failed.
                hopeless = isinstance(error, ValueError) and not isinstance(
                    error.__cause__, OSError
                )
                if not split and (hopeless or not record or not shop.marked()):
                    shop.discard()
                raise
            if tally:
                shop.discard()
        if tally:
            discard_all(self.job.output)
        return tally
