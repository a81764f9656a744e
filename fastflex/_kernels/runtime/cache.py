"""The cache of compiled kernels on disk."""

import ast
import functools
import hashlib
import logging
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import numba

from fastflex._kernels.runtime.private import lost, optional

_log = logging.getLogger("fastflex")
_KERNELS = Path(__file__).parents[1]
_PACKAGE = "fastflex._kernels."
_CACHE = "a cache of compiled kernels"

# A fork waits for any thread that is loading a kernel, whose lock the child could never take.
with optional("a guard against forking during a compilation"):
    from numba.core.compiler_lock import global_compiler_lock as _lock

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
        )


def cache_folders() -> list[Path]:
    """Where compiled kernels are looked for. They are saved in the first that is writable."""
    if chosen := os.environ.get("FASTFLEX_CACHE_DIR"):
        return [Path(chosen)]
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    user = os.environ.get(variable) or os.path.expanduser("~/.cache")
    folders = [_KERNELS / "__pycache__", Path(user) / "fastflex"]
    return [folder for folder in folders if folder.is_absolute()]


@functools.cache
def _source(module: str) -> tuple[bytes, list[str]]:
    """A module's source, and the names under `_kernels` that it imports. Other names have none."""
    path = _KERNELS.parents[1].joinpath(*module.split("."))
    is_package = (path / "__init__.py").is_file()
    path = path / "__init__.py" if is_package else path.with_suffix(".py")
    text, names = path.read_bytes() if path.is_file() else b"", []
    statements: list[Any] = [ast.parse(text)]
    for node in statements:  # The list grows as it is read. Leaving out expressions saves time.
        for part in ("body", "orelse", "handlers", "finalbody", "cases"):
            statements += getattr(node, part, ())
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            package = module if is_package else module.rpartition(".")[0]
            home = resolve_name("." * node.level + (node.module or ""), package)
            names += [home, *(f"{home}.{alias.name}" for alias in node.names)]
    return text, [name for name in names if name.startswith(_PACKAGE)]


@functools.cache
def _sources_digest(module: str) -> str:
    """A hash of a module's source, and of all the kernel modules that its imports lead to."""
    modules, digest = [module], hashlib.sha256()
    for each in modules:  # The list grows as it is read.
        text, imported = _source(each)
        digest.update(text)
        modules += [name for name in dict.fromkeys(imported) if name not in modules]
    return digest.hexdigest()


@functools.cache
def _announce_compilation() -> None:
    _log.warning("fastflex: compiling kernels for this CPU; this takes some seconds, once")


def keep_on_disk(dispatcher: Any) -> None:
    """Keep one checksummed file for each signature, named after all that its code depends on.

    Numba's own cache needs a writable folder at import, shares an unlocked index between
    processes, and misses a change to a callee in another file.
    """
    _sources_digest(dispatcher.py_func.__module__)  # Now, before an upgrade can replace the files.
    with optional(_CACHE):
        hooks = copy(dispatcher._cache)  # Those of a function with no cache, which do nothing.
        hooks.load_overload = _hook(_load, dispatcher.py_func, hooks.load_overload)
        hooks.save_overload = _hook(_save, dispatcher.py_func, hooks.save_overload)
        dispatcher._cache = hooks


def _hook(ours: Callable[..., Any], function: Any, idle: Callable[..., Any]) -> Callable[..., Any]:
    def hook(*arguments: Any, **named: Any) -> Any:
        with optional(_CACHE):
            if _CACHE not in lost and (found := ours(function, *arguments, **named)):
                return found
        return idle(*arguments, **named)

    return hook


def _name(function: Any, signature: Any, codegen: Any) -> str:
    tools = (numba.__version__, sys.version, getattr(numba.config, "BOUNDSCHECK", None))
    key = (_sources_digest(function.__module__), tools, codegen.magic_tuple(), str(signature))
    digest = hashlib.sha256(repr(key).encode()).hexdigest()[:24]
    return f"{function.__module__.removeprefix(_PACKAGE)}.{function.__name__}-{digest}.kernel"


def _load(function: Any, signature: Any, context: Any) -> Any:
    from numba.core.compiler import CompileResult

    context.refresh()
    name = _name(function, signature, context.codegen())
    for folder in cache_folders():
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                return CompileResult._rebuild(context, *pickle.loads(stored[32:]))
    _announce_compilation()
    return None


def _save(function: Any, signature: Any, compiled: Any) -> None:
    from numba.core.serialize import dumps

    payload = dumps(compiled._reduce())
    name = _name(function, signature, compiled.codegen)
    for folder in cache_folders():
        partial = folder / f"{uuid.uuid4().hex}.partial"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(hashlib.sha256(payload).digest() + payload)
            partial.replace(folder / name)
            return
        except OSError:
            with suppress(OSError):
                partial.unlink()
