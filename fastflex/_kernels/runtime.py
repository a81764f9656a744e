"""The one owner of threads, JIT flags and the cache of compiled code.

Every kernel is serial and releases the GIL, and `spread` or `launch` runs pieces of it on one
team of threads. So there is no OpenMP or Numba threading layer to hold a busy core, abort under two
callers or kill a forked child.
"""

import functools
import hashlib
import logging
import os
import pickle
import re
import sys
import threading
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

import numba
import numba.extending
from numba.core import caching, cgutils, compiler, serialize
from numba.core.compiler_lock import global_compiler_lock
from numba.np.arrayobj import populate_array

from fastflex._kernels.team import MOST_THREADS, Team

_log = logging.getLogger("fastflex")

# A piece that goes through Python is worth at least this many multiply-adds.
PIECE_WORK = 3_000_000
# One that does not may be this many times smaller.
_NATIVE_GAIN = 6


class Native(Protocol):
    """A task that can also be run without the GIL, through the addresses of a loop and its data."""

    def __call__(self, start: int, stop: int) -> None: ...

    def addresses(self) -> tuple[int, int]: ...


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
os.register_at_fork(after_in_child=_pool.reset)
# A fork waits for any thread that is loading a kernel, whose lock the child could never take.
os.register_at_fork(
    before=global_compiler_lock.acquire,
    after_in_parent=global_compiler_lock.release,
    after_in_child=global_compiler_lock.release,
)


def _useful(threads: int, count: int, work: float) -> int:
    return max(1, min(threads, count, int(work // PIECE_WORK), MOST_THREADS))


def spread(task: Callable[[int, int], object], count: int, threads: int, work: float) -> None:
    """Call `task(start, stop)` on ranges that partition `range(count)`, on up to `threads` threads.

    `work` is the whole cost, in multiply-adds or their equal in time; small work stays on the
    calling thread. The ranges depend on `threads`, so a task sums per item, not per range.
    """
    _pool.run(task, None, count, _useful(threads, count, work), work, 1)


def launch(task: Native, count: int, threads: int, work: float, grain: int = 8) -> None:
    """`spread`, for work so short that handing the GIL from thread to thread would show.

    A thread's share is cut into `grain` pieces, so that a slow core can be helped out.
    """
    threads = _useful(threads, count, work * _NATIVE_GAIN)
    _pool.run(task, task.addresses() if threads > 1 else None, count, threads, work, grain)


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
    """Compile a function that only kernels call. It is cached as part of them.

    It is always inlined. Each caller would otherwise hold a copy that is vectorised in its own way,
    the first to be loaded would serve all, and sums would round differently from run to run.
    """
    return _compiled(function, no_cpython_wrapper=True, forceinline=True)


def exact_helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `helper` for formulas that are arranged against cancellation, and may not be reordered."""
    return _compiled(function, no_cpython_wrapper=True, forceinline=True, fastmath=False)


def _prefer_wide_vectors(context: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # llvmlite has no way to spell an attribute with a value, so its check is gone round.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return numba.void(), emit


def _room_on_the_stack(context: Any, model: Any, size: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entry = context.get_data_type(model.dtype)
        room = cgutils.alloca_once(builder, entry, size.literal_value)
        room.align, width = 64, context.get_abi_sizeof(entry)
        array = context.make_array(model)(context, builder)
        shape, strides = ([cgutils.intp_t(n)] for n in (size.literal_value, width))
        populate_array(array, room, shape, strides, width, meminfo=None)
        return array._getvalue()

    return model(model, size), emit


#: `stack(model, size)` is an unset array of a constant size, like the flat array `model`.
stack: Any = numba.extending.intrinsic(prefer_literal=True)(_room_on_the_stack)

#: Called in a compiled function, lets it use AVX-512, which LLVM otherwise holds back.
wide_vectors: Any = numba.extending.intrinsic(_prefer_wide_vectors)
