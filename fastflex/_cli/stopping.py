"""Ending the program at once on Ctrl-C, or on SIGTERM, with which batch systems end a job.

`KeyboardInterrupt` will not do. It waits for compiled code to return, which takes seconds in LLVM.
Raised in one of LLVM's callbacks or in an import, it is dropped or becomes another error. So
nothing is raised: a thread that the signal wakes kills the workers, deletes the drafts and exits.
That is safe because all that is kept, compiled kernels too, gets its name only when it is whole.
"""

import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_SIGNALS = [signal.SIGINT, signal.SIGTERM]
if sys.platform == "win32":
    _SIGNALS.append(signal.SIGBREAK)  # Ctrl-Break, or the closing of the console.
_cleanups: list[Callable[[], object]] = []
_stopping = threading.RLock()


@contextmanager
def on_stop(cleanup: Callable[[], object]) -> Iterator[None]:
    """Have `cleanup` done if a signal ends the program within the block. It must import nothing."""
    _cleanups.append(cleanup)
    try:
        yield
    finally:
        _cleanups.remove(cleanup)


def _end_workers() -> None:
    workers = sys.modules["multiprocessing"].active_children()
    for worker in workers:
        worker.kill()
    for worker in workers:
        worker.join(1)


def _abandon_drafts() -> None:
    sys.modules["fastflex._support.atomic"].abandon_drafts()


def _stop(number: int, frame: object = None) -> None:
    """Run by the watcher, and by the main thread when it next can, which holds that still."""
    with _stopping:
        for each in _SIGNALS:
            with suppress(ValueError):  # Only the main thread may do this.
                signal.signal(each, lambda *_: None)
        # A module that is not loaded yet has left nothing to clear up.
        for cleanup in (_end_workers, _abandon_drafts, *_cleanups):
            with suppress(Exception):
                cleanup()
        with suppress(OSError):
            os.write(2, b"\n" * os.isatty(2) + b"fastflex: interrupted\n")
        os._exit(128 + number)


def stop_on_signals() -> None:
    """From now on, end with status 128 plus the signal's number. An ignored signal stays so."""
    if threading.current_thread() is not threading.main_thread():
        return
    numbers = [number for number in _SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    receiver, sender = socket.socketpair()

    def watch() -> None:
        with receiver, sender:
            while (number := receiver.recv(1)[0]) not in numbers:
                pass
            _stop(number)

    def forget() -> None:
        signal.set_wakeup_fd(-1)
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)

    sender.setblocking(False)
    signal.set_wakeup_fd(sender.fileno())
    for number in numbers:
        signal.signal(number, _stop)
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=forget)
    threading.Thread(target=watch, name="fastflex-signals", daemon=True).start()
