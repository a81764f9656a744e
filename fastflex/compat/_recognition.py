"""How another library's objects are identified without importing it, and then confirmed."""

import logging
from typing import Any

import numpy as np

from fastflex._support.checks import Array

log = logging.getLogger("fastflex")


def kind_of(thing: Any, package: str) -> str:
    """The name of an object's class if `package` defines it. A user's subclass has none."""
    kind = type(thing)
    patched = any(callable(getattr(kind, name, None)) for name in getattr(thing, "__dict__", ()))
    return kind.__name__ if kind.__module__.partition(".")[0] == package and not patched else ""


def is_real(*values: Any) -> bool:
    """Whether each is a finite real number, or a NumPy array of them."""
    return all(
        (type(value) is np.ndarray or np.isscalar(value))
        and np.asarray(value).dtype.kind in "biuf"
        and np.isfinite(value).all()
        for value in values
    )


def agree(ours: Array, theirs: Array, eps: float) -> bool:
    """Whether two answers to a probe are equal, up to a rounding error of some `eps`."""
    gap, largest = ours - theirs, max(theirs.max(), -theirs.min())
    return bool(np.abs(gap, out=gap).max() <= max(1e-10, 100 * eps) * largest)
