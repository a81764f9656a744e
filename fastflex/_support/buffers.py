"""Arrays that start on a cache line, so that no vector load straddles two.

Large ones lie on huge pages where Linux offers them. A short solve otherwise spends half its time
on page faults: NumPy asks for huge pages too, but does not start its arrays on one.
"""

import math
import mmap
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

_LINE = 64
_SETTINGS = Path("/sys/kernel/mm/transparent_hugepage")
# A huge page is cheaper than small ones once this share of it is used.
_WORTHWHILE = 0.2


@cache
def _huge_page() -> int:
    """Its size, or 0 if there are none, or they are too large to waste."""
    with suppress(OSError, ValueError):
        size = int((_SETTINGS / "hpage_pmd_size").read_text())
        if "[never]" not in (_SETTINGS / "enabled").read_text() and size <= 2 << 20:
            return size
    return 0


def _on_huge_pages(length: int, page: int) -> NDArray[np.uint8]:
    pages = int(length / page + 1 - _WORTHWHILE) * page
    memory = mmap.mmap(-1, max(length, pages) + page, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    raw = np.frombuffer(memory, np.uint8)
    start = -raw.ctypes.data % page
    memory.madvise(mmap.MADV_HUGEPAGE, start, pages)
    return raw[start : start + length]


def aligned(shape: int | tuple[int, ...], dtype: Any, zero: bool = False) -> NDArray[Any]:
    """A new C-ordered array, of zeros if `zero` and otherwise unset."""
    size = math.prod(shape) if isinstance(shape, tuple) else shape
    length = int(size) * np.dtype(dtype).itemsize
    if length > _WORTHWHILE * (page := _huge_page()) > 0:
        with suppress(OSError):  # NumPy then says, in its usual way, that memory has run out.
            return _on_huge_pages(length, page).view(dtype).reshape(shape)
    raw = (np.zeros if zero else np.empty)(length + _LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.ctypes.data % _LINE)
