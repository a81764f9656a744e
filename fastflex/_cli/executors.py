"""Where the work runs: in this process, in a pool of local ones, or on a Dask cluster."""

import itertools
import json
import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from fastflex._cli.console import UsageError, complain
from fastflex._support.extras import optional

Results = Iterator[tuple[Any, Any]]

# The seconds that a scheduler has to answer.
_TIMEOUT = 15
_LOST = "the connection to the scheduler was lost; run again to go on"


class Executor:
    """Runs calls one after another in this process. Subclasses run them elsewhere.

    `workers` calls run at once, if that is known, and each may use `threads` threads.
    """

    workers = 1

    def __init__(self, threads: int) -> None:
        self.threads = threads

    def run(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Results:
        """Yield each item with its result, or with the exception it ended in, in any order."""
        for item in items:
            try:
                result = function(item)
            except Exception as error:
                result = error
            yield item, result

    def close(self) -> None:
        """Stop whatever still runs."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _windowed(
    submit: Callable[[Any], Any], items: Iterator[Any], room: Callable[[], int]
) -> Results:
    """`Executor.run` on futures, of which at most `room()` exist, however long the batch is."""
    pending: dict[futures.Future[Any], Any] = {}
    while True:
        for item in itertools.islice(items, max(0, room() - len(pending))):
            pending[submit(item)] = item
        if not pending:
            return
        for future in futures.wait(pending, 2, futures.FIRST_COMPLETED).done:
            lost = future.cancelled() and OSError("the scheduler gave it up")
            yield pending.pop(future), lost or future.exception() or future.result()


def _start_worker(pipe: Any, parents_end: Any) -> None:
    """Make a worker end when its parent closes the pipe, or is killed."""

    def watch() -> None:
        with suppress(OSError, EOFError):
            pipe.recv()
        os._exit(1)

    parents_end.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()


class LocalPool(Executor):
    """Processes on this machine. Threads would queue for the interpreter on small files."""

    def __init__(self, workers: int, threads: int) -> None:
        self.workers, self.threads = workers, threads
        self._pool: futures.ProcessPoolExecutor | None = None

    def _submit(self, function: Callable[[Any], Any], item: Any) -> futures.Future[Any]:
        if self._pool is None:
            # A fork starts with everything imported, but is safe only on Linux.
            context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
            self._pipe = context.Pipe(duplex=False)
            self._pool = futures.ProcessPoolExecutor(
                self.workers, context, _start_worker, self._pipe
            )
        try:
            return self._pool.submit(function, item)
        except BrokenProcessPool:
            self.close()
            return self._submit(function, item)

    def run(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Results:
        def submit(item: Any) -> futures.Future[Any]:
            return self._submit(function, item)

        # A worker that dies takes all calls under way with it. They are then tried one at a time.
        suspects = []
        for item, result in _windowed(submit, iter(items), lambda: 2 * self.workers):
            if isinstance(result, BrokenProcessPool):
                suspects.append(item)
            else:
                yield item, result
        for item, result in _windowed(submit, iter(suspects), lambda: 1):
            if isinstance(result, BrokenProcessPool):
                result = OSError("its process was killed twice, perhaps for lack of memory")
            yield item, result

    def close(self) -> None:
        if self._pool is not None:
            for end in self._pipe:
                end.close()
            self._pool.shutdown()
            self._pool = None


def local_executor(cores: int, most: int) -> Executor:
    """An executor that shares `cores` among at most `most` calls at a time."""
    # Windows can wait for no more processes than this at once.
    workers = min(cores, most, 61 if sys.platform == "win32" else most)
    return LocalPool(workers, cores // workers) if workers > 1 else Executor(cores)


def _address(scheduler: str) -> str:
    if not os.path.isfile(scheduler):
        if ":" not in scheduler:
            raise UsageError(f"the scheduler {scheduler!r} is neither a file nor tcp://HOST:PORT")
        return scheduler
    try:
        return str(json.loads(Path(scheduler).read_bytes())["address"])
    except (ValueError, TypeError, KeyError):
        raise UsageError(f"{scheduler} is not a scheduler file: it holds no address") from None


class Cluster(Executor):
    """The workers of a dask.distributed scheduler, which repeats the calls of one that is lost."""

    def __init__(self, scheduler: str, threads: int) -> None:
        self.threads = threads
        distributed = optional("distributed", "--scheduler")
        try:
            address = _address(scheduler)
            # A client that is given a malformed address hangs when it is discarded.
            distributed.comm.get_address_host_port(address)
            self._client = distributed.Client(address, set_as_default=False, timeout=_TIMEOUT)
        except (OSError, ValueError) as error:
            raise UsageError(f"the scheduler {scheduler} cannot be reached: {error}") from None
        # Dask and its event loop would log tracebacks for losses that are reported here in a line.
        self._silenced = logging.root.manager.disable
        logging.disable(logging.ERROR)
        self._killed = distributed.KilledWorker
        if not self._client.nthreads():
            complain(f"waiting for workers to join the scheduler {scheduler}")

    def _room(self) -> int:
        """Enough to keep busy the workers that there are now."""
        # A client that tries to connect again is not waited for: its calls are forgotten by then.
        if self._client.status == "running":
            with suppress(Exception):
                return 2 + 2 * sum(self._client.nthreads().values())
        raise OSError(_LOST)

    def run(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Results:
        executor = self._client.get_executor(pure=False)

        def submit(item: Any) -> futures.Future[Any]:
            try:
                return executor.submit(function, item)
            except Exception:
                if self._client.status == "running":
                    raise
                raise OSError(_LOST) from None

        for item, result in _windowed(submit, iter(items), self._room):
            if isinstance(result, self._killed):
                result = OSError("every worker that tried it died, perhaps for lack of memory")
            yield item, result

    def close(self) -> None:
        self._client.close()
        logging.disable(self._silenced)
