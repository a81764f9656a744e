"""Holding Ctrl-C and SIGTERM back until a run is between two iterations, and can be saved."""

import signal
import threading
from typing import Any, Self


class HeldSignals:
    """Within the block, a first signal only sets `pending`. A second is let through at once."""

    def __init__(self) -> None:
        self.pending: int | None = None
        self.handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                # None is a handler that was not set from Python, and so could not be put back.
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    self.handlers[number] = signal.signal(number, self._hold)
        return self

    def _hold(self, number: int, frame: object) -> None:
        impatient, self.pending = self.pending is not None, number
        if impatient:
            self.release()

    def release(self) -> None:
        """Give the pending signal to its own handler, and go on holding if that returns."""
        self.__exit__()
        self.__enter__()

    def __exit__(self, *error: object) -> None:
        while self.handlers:
            signal.signal(*self.handlers.popitem())
        pending, self.pending = self.pending, None
        if pending is not None:
            signal.raise_signal(pending)
