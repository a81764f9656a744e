"""Checks of arguments at the public functions. Code further in trusts its input."""

import math
import numbers
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fastflex._support.buffers import aligned
from fastflex._support.limits import allowed_threads

Array = NDArray[Any]


def real_array(name: str, value: Any) -> Array:
    """`value` as a non-empty array of real numbers, not copied."""
    if type(value) is not np.ndarray and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them in first")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        kind = array.dtype if isinstance(value, np.ndarray) else type(value).__name__
        raise TypeError(f"{name} must be an array of real numbers, not {kind}")
    if array.size == 0:
        raise ValueError(f"{name} is empty, with shape {array.shape}; it needs at least one entry")
    return array


def working_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    """float32 for float32 and float16, and float64 for the rest."""
    given = np.dtype(dtype)
    return np.dtype(np.float32 if given.kind == "f" and given.itemsize <= 4 else np.float64)


def require_finite(name: str, array: Array) -> None:
    """Refuse NaN and infinity, naming the place of the first."""
    if not (finite := np.isfinite(array)).all():
        place = tuple(int(i) for i in np.unravel_index(np.argmin(finite), array.shape))
        what = "NaN" if np.isnan(array[place]) else "infinity"
        where = f" at index {place[0] if len(place) == 1 else place}" if place else ""
        raise ValueError(f"{name} holds {what}{where}; every value must be finite")


def frozen_copy(name: str, value: Any, dtype: DTypeLike | None = None) -> Array:
    """A finite, read-only, C-ordered copy in `dtype`, by default the working dtype of `value`."""
    array = real_array(name, value)
    copy = aligned(array.shape, working_dtype(array.dtype) if dtype is None else dtype)
    with nullcontext() if array.dtype == copy.dtype else np.errstate(over="ignore"):
        copy[...] = array
    require_finite(name, copy)
    copy.flags.writeable = False
    return copy


def vector(name: str, value: Any, size: int, dtype: DTypeLike | None = None) -> Array:
    """A `frozen_copy` that must be flat, with `size` entries."""
    array = frozen_copy(name, value, dtype)
    if array.shape != (size,):
        raise ValueError(f"{name} must be a flat array of shape ({size},), not {array.shape}")
    return array


def integer(name: str, value: Any, least: int) -> int:
    """`value` as an int that is at least `least`."""
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)):
        raise TypeError(f"{name} must be an integer of at least {least}, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def number(name: str, value: Any, *, least: float = -math.inf, above: float = -math.inf) -> float:
    """`value` as a finite float that is at least `least` and greater than `above`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, (float, int, numbers.Real)):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    if float(value) < least:
        raise ValueError(f"{name} must be at least {least:g}, not {value}")
    if float(value) <= above:
        raise ValueError(f"{name} must be greater than {above:g}, not {value}")
    return float(value)


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    """`value`, which must be one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def thread_count(threads: Any) -> int:
    """The caller's count of threads, or all that are allowed for None."""
    return allowed_threads() if threads is None else integer("threads", threads, 1)
