"""Locks on whole files, which the system lets go of when their process ends."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

if sys.platform == "win32":
    import ctypes
    import msvcrt

    _kernel32 = ctypes.WinDLL("kernel32", use_last_error=True)

    def _call(function: str, file: IO[bytes], *flags: int) -> None:
        # Windows bars others from the bytes that are locked, so ours is far beyond the end. The
        # place is the third word of an OVERLAPPED.
        place = (ctypes.c_uint64 * 4)(0, 0, 1 << 62, 0)
        handle = ctypes.c_void_p(msvcrt.get_osfhandle(file.fileno()))
        if not getattr(_kernel32, function)(handle, *flags, 0, 1, 0, place):
            raise ctypes.WinError(ctypes.get_last_error())

    def _lock(file: IO[bytes], alone: bool) -> None:
        _call("LockFileEx", file, 2 if alone else 0)

    def _unlock(file: IO[bytes]) -> None:
        _call("UnlockFileEx", file)

else:
    import fcntl

    def _lock(file: IO[bytes], alone: bool) -> None:
        fcntl.flock(file, fcntl.LOCK_EX if alone else fcntl.LOCK_SH)

    def _unlock(file: IO[bytes]) -> None:
        fcntl.flock(file, fcntl.LOCK_UN)


@contextmanager
def locked(file: IO[bytes], *, alone: bool = True) -> Iterator[bool]:
    """Wait for the lock, to hold `alone` or to share. Yield false if the file system has none."""
    held = False
    with suppress(OSError):
        _lock(file, alone)
        held = True
    try:
        yield held
        file.flush()
    finally:
        if held:
            _unlock(file)  # Closing the file would not do, if a forked worker has it open too.
