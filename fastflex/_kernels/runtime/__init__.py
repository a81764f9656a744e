"""The one owner of threads, JIT flags and the cache of compiled code."""

from fastflex._kernels.runtime.cache import cache_folders
from fastflex._kernels.runtime.calls import Call
from fastflex._kernels.runtime.jit import exact_helper, helper, kernel, stack, wide_vectors
from fastflex._kernels.runtime.threads import PIECE_WORK, launch

__all__ = [
    "PIECE_WORK", "Call", "cache_folders", "exact_helper", "helper", "kernel", "launch", "stack",
    "wide_vectors",
]  # fmt: skip
