"""Arrays that start on a cache line, so that no vector load straddles two.

Large ones lie on huge pages where Linux offers them. A short solve otherwise spends half its time
on page faults: NumPy asks for huge pages too, but does not start its arrays on one. As with
malloc, some freed memory is kept for the next array of its size, since clearing it costs as much.
"""

import ctypes
import math
import mmap
import sys
import weakref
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
# A larger array is rounded up to whole huge pages if that adds at most this share.
_WASTE = 0.1
# This is also the most that glibc's malloc keeps.
_KEPT_BYTES = 64 << 20
#: Memory that no array uses any more.
spare: list[mmap.mmap] = []


@cache
def _huge_page() -> int:
    """Its size, or 0 if there are none, or they are too large to waste."""
    if sys.platform == "win32":
        return 2 << 20  # It has none for us, but its heap keeps no large block, so we do.
    with suppress(OSError, ValueError):
        size = int((_SETTINGS / "hpage_pmd_size").read_text())
        if "[never]" not in (_SETTINGS / "enabled").read_text() and size <= 2 << 20:
            return size
    return 0


def _address(raw: NDArray[np.uint8]) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(raw.data))  # `raw.ctypes` is far slower.


def _release(memory: mmap.mmap) -> None:
    if len(memory) + sum(map(len, tuple(spare))) <= _KEPT_BYTES:
        spare.append(memory)


def _take(size: int) -> mmap.mmap | None:
    """Kept memory of this size. If there is none, the rest is let go, lest it add to a peak."""
    for memory in reversed(tuple(spare)):
        if len(memory) == size:
            with suppress(ValueError):  # Another thread was quicker.
                spare.remove(memory)
                return memory
    spare.clear()
    return None


def _on_huge_pages(length: int, page: int, zero: bool) -> NDArray[np.uint8]:
    covered = -(-length // page) * page
    covered -= page if length > page and covered > (1 + _WASTE) * length else 0
    used = _take(size := max(length, covered) + page)
    if sys.platform == "win32":
        memory = used or mmap.mmap(-1, size)
    else:
        memory = used or mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    raw = np.frombuffer(memory, np.uint8)
    array = raw[(start := -_address(raw) % page) : start + length]
    if sys.platform == "linux" and not used:
        memory.madvise(mmap.MADV_HUGEPAGE, start, covered)
    if used and zero:
        array.fill(0)
    weakref.finalize(raw, _release, memory).atexit = False  # Every view keeps `raw` alive.
    return array


def aligned(shape: int | tuple[int, ...], dtype: Any, zero: bool = False) -> NDArray[Any]:
    """A new C-ordered array, of zeros if `zero` and otherwise unset."""
    size = math.prod(shape) if isinstance(shape, tuple) else shape
    length = int(size) * np.dtype(dtype).itemsize
    if length > _WORTHWHILE * (page := _huge_page()) > 0:
        with suppress(OSError):  # NumPy then says, in its usual way, that memory has run out.
            return _on_huge_pages(length, page, zero).view(dtype).reshape(shape)
    return on_heap(shape, dtype, zero)


def on_heap(shape: int | tuple[int, ...], dtype: Any, zero: bool = False) -> NDArray[Any]:
    """The same from NumPy's own memory, for work that mixes it with many of NumPy's arrays."""
    length = int(math.prod(shape) if isinstance(shape, tuple) else shape) * np.dtype(dtype).itemsize
    raw = (np.zeros if zero else np.empty)(length + _LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, -_address(raw) % _LINE)
