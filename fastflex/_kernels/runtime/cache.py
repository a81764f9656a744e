"""The cache of compiled kernels on disk."""

import functools
import hashlib
import logging
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, serialize
from numba.core.compiler_lock import global_compiler_lock

_log = logging.getLogger("fastflex")
_KERNELS = Path(__file__).parents[1]

# A fork waits for any thread that is loading a kernel, whose lock the child could never take.
os.register_at_fork(
    before=global_compiler_lock.acquire,
    after_in_parent=global_compiler_lock.release,
    after_in_child=global_compiler_lock.release,
)


def cache_folders() -> list[Path]:
    """Where compiled kernels are looked for. They are saved in the first that is writable."""
    if chosen := os.environ.get("FASTFLEX_CACHE_DIR"):
        return [Path(chosen)]
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folders = [_KERNELS / "__pycache__", Path(user) / "fastflex"]
    return [folder for folder in folders if folder.is_absolute()]


@functools.cache
def _sources_digest(module: str) -> str:
    """A hash of a kernel module's source, and of the kernel modules that it imports."""
    sources = [*_KERNELS.glob(f"{module}.py"), *sorted(_KERNELS.glob(f"{module}/*.py"))]
    text = b"".join(source.read_bytes() for source in sources)
    imports = re.findall(rb"^from fastflex\._kernels(?:\.(\w+)| import (.*))", text, re.MULTILINE)
    names = re.findall(r"\w+", b" ".join(b" ".join(groups) for groups in imports).decode())
    callees = "".join(_sources_digest(name) for name in names if name != module)
    return hashlib.sha256(text + callees.encode()).hexdigest()


@functools.cache
def _announce_compilation() -> None:
    _log.warning("fastflex: compiling kernels for this CPU; this takes some seconds, once")


class Cache(caching.NullCache):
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
