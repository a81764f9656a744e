"""The one way to share work among threads.

Every kernel is serial and releases the GIL, and `launch` runs pieces of it on one team of threads.
So there is no OpenMP or Numba threading layer to hold a busy core, abort under two callers or kill
a forked child.
"""

import functools
import os
import threading
from collections.abc import Callable

from fastflex._kernels.runtime.team import MOST_THREADS, Team

# A piece that goes through Python is worth at least this many multiply-adds.
PIECE_WORK = 3_000_000
# One that does not may be this many times smaller.
_NATIVE_GAIN = 6


class _Pool:
    """Daemon threads that are started when first needed."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.team, self.growing = Team(), threading.Lock()

    def run(
        self, task: Callable[[int, int], object], addresses: tuple[int, int] | None, count: int,
        threads: int, work: float, grain: int,
    ) -> None:  # fmt: skip
        if self.team.size < threads - 1:
            with self.growing:
                while self.team.size < threads - 1:
                    serve = functools.partial(self.team.serve, self.team.enlist())
                    threading.Thread(target=serve, name="fastflex", daemon=True).start()
        # Long work goes in rounds, to let Ctrl-C in. Not too many: each piece of a banded product
        # computes a rim of rows again.
        rounds = max(1, min(count // threads, int(work // (300 * PIECE_WORK * threads))))
        for k in range(rounds):
            start, stop = count * k // rounds, count * (k + 1) // rounds
            if threads == 1:
                task(start, stop)
            else:
                pieces = min(stop - start, threads * grain)
                self.team.run(task, addresses, start, stop, pieces, threads)


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.reset)


def launch(
    task: Callable[[int, int], object], count: int, threads: int, work: float, grain: int = 8
) -> None:
    """Call `task(start, stop)` on ranges that partition `range(count)`, on up to `threads` threads.

    `work` is the whole cost, in multiply-adds or their equal in time; small work stays on the
    calling thread. The ranges depend on `threads`, so a task sums per item, not per range.

    A task with `addresses()`, such as a `Call`, runs without Python. Far shorter work is then worth
    sharing, and a thread's share is cut into `grain` pieces, so that a slow core can be helped out.
    """
    if work * _NATIVE_GAIN < 2 * PIECE_WORK:
        task(0, count)
        return
    native = getattr(task, "addresses", None)
    threads = min(threads, count, int(work * _NATIVE_GAIN // PIECE_WORK), MOST_THREADS)
    addresses = native() if native and threads > 1 else None
    if addresses is None:
        threads, grain = max(1, min(threads, int(work // PIECE_WORK))), 1
    _pool.run(task, addresses, count, threads, work, grain)
