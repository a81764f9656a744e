"""The one owner of threads, JIT flags and the cache of compiled code.

Every kernel is serial and releases the GIL, and `spread` runs pieces of it on sleeping Python
threads. So there is no OpenMP or Numba threading layer to spin on a busy core, abort under two
callers or kill a forked child.
"""

import functools
import hashlib
import logging
import os
import pickle
import queue
import re
import sys
import threading
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numba.extending
from numba.core import caching, compiler, serialize

_log = logging.getLogger("fastflex")

# Waking a thread takes tens of microseconds, so a piece is worth at least this many multiply-adds.
PIECE_WORK = 3_000_000


class _Pool:
    """Daemon threads that are started when first needed and sleep on a queue."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.jobs: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self.size = 0
        self.growing = threading.Lock()

    def submit(self, job: Callable[[], None], copies: int) -> None:
        with self.growing:
            while self.size < copies:
                threading.Thread(target=self._serve, name="fastflex", daemon=True).start()
                self.size += 1
        for _ in range(copies):
            self.jobs.put(job)

    def _serve(self) -> None:
        while True:
            self.jobs.get()()


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.reset)


def spread(task: Callable[[int, int], object], count: int, threads: int, work: float) -> None:
    """Call `task(start, stop)` on ranges that partition `range(count)`, on up to `threads` threads.

    `work` is the whole cost, in multiply-adds or their equal in time; small work stays on the
    calling thread. The ranges depend on `threads`, so a task sums per item, not per range.
    """
    threads = max(1, min(threads, count, int(work // PIECE_WORK)))
    # Long work is cut finer, to even out slow cores and to let Ctrl-C in between pieces. Not too
    # fine: each piece of a banded product computes a rim of rows again.
    pieces = min(count, threads * max(1, int(work // (300 * PIECE_WORK * threads))))
    if pieces <= 1:
        task(0, count)
        return
    waiting = iter(range(pieces))
    finished: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()

    def run(piece: int) -> None:
        task(count * piece // pieces, count * (piece + 1) // pieces)

    def assist() -> None:
        for piece in waiting:
            try:
                run(piece)
            except BaseException as error:
                finished.put(error)
            else:
                finished.put(None)

    _pool.submit(assist, threads - 1)
    others = pieces
    try:
        # The caller takes pieces too, so it never waits for a thread that has not begun.
        for piece in waiting:
            others -= 1
            run(piece)
    finally:
        others -= len(list(waiting))
    for error in [finished.get() for _ in range(others)]:
        if error is not None:
            raise error


def cache_folders() -> list[Path]:
    """Where compiled kernels are looked for. They are saved in the first that is writable."""
    if chosen := os.environ.get("FASTFLEX_CACHE_DIR"):
        return [Path(chosen)]
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folders = [Path(__file__).parent / "__pycache__", Path(user) / "fastflex"]
    return [folder for folder in folders if folder.is_absolute()]


@functools.cache
def _sources_digest(module: str) -> str:
    """A hash of a kernel module's source, and of the kernel modules that it imports."""
    source = Path(__file__).with_name(f"{module}.py")
    text = source.read_bytes() if source.exists() else b""
    imports = re.findall(rb"^from fastflex\._kernels(?:\.(\w+)| import (.*))", text, re.MULTILINE)
    names = re.findall(r"\w+", b" ".join(b" ".join(groups) for groups in imports).decode())
    return hashlib.sha256(text + "".join(map(_sources_digest, names)).encode()).hexdigest()


@functools.cache
def _announce_compilation() -> None:
    _log.warning("fastflex: compiling kernels for this CPU; this takes some seconds, once")


class _Cache(caching.NullCache):
    """One checksummed file per kernel and signature, named after all that its code depends on.

    Numba's own cache needs a writable folder at import, shares an unlocked index between
    processes, and misses a change to a callee in another file.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.module, self.kernel = function.__module__.rpartition(".")[2], function.__name__

    def _name(self, signature: Any, codegen: Any) -> str:
        tools = (numba.__version__, sys.version, getattr(numba.config, "BOUNDSCHECK", None))
        key = (_sources_digest(self.module), tools, codegen.magic_tuple(), str(signature))
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:24]
        return f"{self.module}.{self.kernel}-{digest}.kernel"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        name = self._name(sig, target_context.codegen())
        for folder in cache_folders():
            with suppress(OSError):
                stored = (folder / name).read_bytes()
                if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                    parts = pickle.loads(stored[32:])
                    return compiler.CompileResult._rebuild(target_context, *parts)
        _announce_compilation()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        payload = serialize.dumps(cres._reduce())
        for folder in cache_folders():
            partial = folder / f"{uuid.uuid4().hex}.partial"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(hashlib.sha256(payload).digest() + payload)
                partial.replace(folder / self._name(sig, cres.codegen))
                return
            except OSError:
                with suppress(OSError):
                    partial.unlink()


# Sums may be reordered and fused, which vectorises them. NaN and infinity keep their meaning.
_FLAGS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}
_ALLOCATORS = frozenset(("empty", "empty_like", "zeros", "zeros_like", "ones", "full", "copy"))


def _compiled(function: Callable[..., Any], **flags: Any) -> Any:
    # Counting references to slices takes atomic operations, over which threads fight. Only code
    # that allocates needs it.
    allocates = not _ALLOCATORS.isdisjoint(function.__code__.co_names)
    return numba.njit(**{**_FLAGS, "_nrt": allocates, **flags})(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile, at first use, a serial loop that Python calls, and keep it in the cache."""
    compiled = _compiled(function)
    compiled._cache = _Cache(function)
    return compiled


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call. It is cached as part of them."""
    return _compiled(function, no_cpython_wrapper=True)


def exact_helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `helper` for formulas that are arranged against cancellation, and may not be reordered."""
    return _compiled(function, no_cpython_wrapper=True, fastmath=False)


def _prefer_wide_vectors(context: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # llvmlite has no way to spell an attribute with a value, so its check is gone round.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return numba.void(), emit


#: Called in a compiled function, lets it use AVX-512, which LLVM otherwise holds back.
wide_vectors: Any = numba.extending.intrinsic(_prefer_wide_vectors)
