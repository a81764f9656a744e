"""Giving freed memory back to the system.

glibc keeps the pages of a freed block that lies below one still in use. After work on arrays of
many sizes, those gaps can add a quarter to the next peak.
"""

import ctypes
import sys


def trim_heap() -> None:
    """Release those pages, if the C library can. It takes time to touch them again."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))
