"""How Numba compiles our loops: the flags, the decorators, and two intrinsics."""

from collections.abc import Callable
from typing import Any

import numba
import numba.extending
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from fastflex._kernels.runtime.cache import Cache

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
    compiled._cache = Cache(function)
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
