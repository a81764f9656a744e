"""What we take from Numba's private interface only saves time, so each use of it may fail."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

#: What this process has had to do without.
lost: set[str] = set()


@contextmanager
def optional(benefit: str) -> Iterator[None]:
    """Leave the block if it fails, as it may in any way with a newer Numba, and say so once."""
    try:
        yield
    except Exception as error:
        if benefit not in lost:
            lost.add(benefit)
            cause = repr(error).partition("\\n")[0][:200]
            message = "fastflex: with this version of Numba it runs without %s (%s)"
            logging.getLogger("fastflex").warning(message, benefit, cause)
