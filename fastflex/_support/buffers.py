"""Arrays that start on a cache line, so that no vector load straddles two."""

import math
from typing import Any

import numpy as np

from fastflex._support.checks import Array

_LINE = 64


def aligned(shape: int | tuple[int, ...], dtype: Any, zero: bool = False) -> Array:
    """A new C-ordered array, of zeros if `zero` and otherwise unset."""
    size = math.prod(shape) if isinstance(shape, tuple) else shape
    length = size * np.dtype(dtype).itemsize
    raw = (np.zeros if zero else np.empty)(length + _LINE, np.uint8)
    start = -raw.ctypes.data % _LINE
    return raw[start : start + length].view(dtype).reshape(shape)
