"""How Numba compiles our loops: the flags, the decorators, and two intrinsics.

An intrinsic builds its code with llvmlite alone, and leaves Numba's private `context` be. It takes
an array's address as `array.ctypes`, for which its signature has a `CPointer`.
"""

from collections.abc import Callable
from typing import Any

import numba
import numba.extending
from llvmlite import ir

from fastflex._kernels.runtime.cache import keep_on_disk
from fastflex._kernels.runtime.private import optional
from fastflex._support.checks import Array

# Sums may be reordered and fused, which vectorises them. NaN and infinity keep their meaning.
_FLAGS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}
_ALLOCATORS = frozenset(("empty", "empty_like", "zeros", "zeros_like", "ones", "full", "copy"))

# Numba does not document these options, and refuses one that it does not know.
_unknown = {"_nrt", "no_cfunc_wrapper", "no_cpython_wrapper"}
with optional("its leanest compilation"):
    from numba.core.cpu import CPUTargetOptions

    _unknown -= set(dir(CPUTargetOptions))


def _compiled(function: Callable[..., Any], **flags: Any) -> Any:
    # Counting references to slices takes atomic operations, over which threads fight. Only code
    # that allocates needs it.
    allocates = not _ALLOCATORS.isdisjoint(function.__code__.co_names)
    flags = {**_FLAGS, "_nrt": allocates, **flags}
    return numba.njit(**{name: flags[name] for name in flags if name not in _unknown})(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile, at first use, a serial loop that Python calls, and keep it in the cache."""
    compiled = _compiled(function)
    if compiled is not function:  # They are the same under NUMBA_DISABLE_JIT.
        keep_on_disk(compiled)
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


def _prefer_wide_vectors(_: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        with optional("AVX-512"):
            # llvmlite has no way to spell an attribute with a value, so its check is gone round.
            set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return numba.void(), emit


def _typed_room(_: Any, model: Any, size: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        with builder.goto_entry_block():  # Anywhere else, a loop would take room at each turn.
            room = builder.alloca(ir.IntType(8), size.literal_value * model.dtype.bitwidth // 8)
        room.align = 64
        return room

    return numba.types.voidptr(model, size), emit


_room: Any = numba.extending.intrinsic(prefer_literal=True)(_typed_room)


def _view(address: Any, size: int, dtype: Any) -> Array:
    return numba.carray(address, size, dtype)


# Only code that counts references may call `carray`, although its array has none to count.
_array_at = _compiled(_view, no_cpython_wrapper=True, forceinline=True, _nrt=True)


@numba.njit(inline="always")
def stack(model: Array, size: int) -> Array:
    """An unset flat array of `model`'s type and a constant size, on the caller's stack."""
    return _array_at(_room(model, size), size, model.dtype)


#: Called in a compiled function, lets it use AVX-512, which LLVM otherwise holds back.
wide_vectors: Any = numba.extending.intrinsic(_prefer_wide_vectors)
