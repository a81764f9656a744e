"""A Numba kernel bound to its arguments, in a form that threads can call without the GIL.

The arguments are stored in a frame, after the kernel's address, as Numba itself would pass them.
A small compiled function, one for each signature, is the `Loop` of team.h that unpacks the frame.
"""

from typing import Any

import numba
import numba.extending
import numpy as np
from llvmlite import ir

from fastflex._kernels.runtime.jit import kernel
from fastflex._kernels.runtime.private import lost, optional
from fastflex._support.checks import Array

_FRAME_BYTES = 1024
_DIRECT = "direct calls from its threads"


def _typed_store(_: Any, frame: Any, arguments: Any) -> Any:
    """Store the arguments in the frame. Return the addresses of their `Loop` and of the frame."""
    kinds = (*arguments, numba.intp, numba.intp)
    addresses = numba.types.UniTuple(numba.intp, 2)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        index, convention = context.get_value_type(numba.intp), context.call_conv
        callee = convention.get_function_type(numba.void, kinds).as_pointer()
        layout = ir.LiteralStructType([callee, values[1].type])
        assert context.get_abi_sizeof(layout) <= _FRAME_BYTES

        prototype = ir.FunctionType(ir.IntType(32), [layout.as_pointer(), index, index])
        loop = ir.Function(builder.module, prototype, builder.module.get_unique_name("loop"))
        loop.linkage = "internal"
        inner = ir.IRBuilder(loop.append_basic_block())
        stored = inner.load(loop.args[0], align=8)
        given = [inner.extract_value(stored, [1, k]) for k in range(len(arguments))]
        status, _ = convention.call_function(
            inner, inner.extract_value(stored, 0), numba.void, kinds, [*given, *loop.args[1:]]
        )
        inner.ret(inner.zext(status.is_error, prototype.return_type))

        data = context.make_array(frame)(context, builder, values[0]).data
        filled = builder.insert_value(layout(None), values[1], 1)
        builder.store(filled, builder.bitcast(data, layout.as_pointer()), align=8)
        pair = [builder.ptrtoint(pointer, index) for pointer in (loop, data)]
        return context.make_tuple(builder, addresses, pair)

    return addresses(frame, arguments), emit


_store: Any = numba.extending.intrinsic(_typed_store)


@kernel
def _fill(frame: Array, arguments: tuple[Any, ...]) -> tuple[int, int]:
    return _store(frame, arguments)


# The address of each kernel's version for the signature that a `Loop` unpacks.
_entries: dict[tuple[Any, int], int] = {}


class Call:
    """`function(*arguments, start, stop)`, for `runtime.launch`. It returns nothing."""

    def __init__(self, function: Any, *arguments: Any) -> None:
        self.function, self.arguments = function, arguments
        self._addresses: tuple[int, int] | None = None

    def __call__(self, start: int, stop: int) -> None:
        self.function(*self.arguments, start, stop)

    def addresses(self) -> tuple[int, int] | None:
        """Those of the `Loop` and its frame, which are valid while this object lives.

        With None, the kernel has to be called through Python.
        """
        if self._addresses is None and _DIRECT not in lost:
            with optional(_DIRECT):
                self._bind()
        return self._addresses

    def _bind(self) -> None:
        frame = np.empty(_FRAME_BYTES // 8, np.intp)
        loop, start = _fill(frame, self.arguments)
        if (self.function, loop) not in _entries:
            kinds = (*map(numba.typeof, self.arguments), numba.intp, numba.intp)
            self.function.compile(kinds)
            compiled = self.function.overloads[kinds]
            name = compiled.fndesc.llvm_func_name
            if not (entry := compiled.library.get_pointer_to_function(name)):
                raise LookupError(f"{name} has no address")
            _entries[self.function, loop] = entry
        frame[0] = _entries[self.function, loop]
        self._frame, self._addresses = frame, (loop, start)
