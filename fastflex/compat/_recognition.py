"""How another library's objects are identified without importing it, and then confirmed."""

import logging
from typing import Any

import numpy as np
import scipy.fft

from fastflex._support.checks import Array
from fastflex._support.limits import allowed_threads

log = logging.getLogger("fastflex")
# The Python in one of the originals' steps takes as long as their arithmetic on so many pixels.
_STEP_PIXELS = 4000
# On a small problem, our set-up takes as long as so many of their steps.
_SET_UP_STEPS = 9
# A probe repeats after so many entries. It is a prime, so no shift by rows leaves it as it was.
_PATTERN = np.random.default_rng(0).random(65521) - 0.5


def pays(size: int, niter: int, times: int = 1) -> bool:
    """Whether a run is long enough to repay a probe and our set-up, or so many `times` that."""
    return (niter - 1) * (size + _STEP_PIXELS) >= times * _SET_UP_STEPS * _STEP_PIXELS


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


def probe(operator: Any, dtype: Any) -> tuple[Array, Array]:
    """A random vector, and an operator's product with it."""
    vector = np.resize(_PATTERN[: operator.shape[1]].astype(dtype), operator.shape[1])
    with scipy.fft.set_workers(allowed_threads()):  # Their product is much of a short run.
        return vector, operator.matvec(vector)


def agree(ours: Array, theirs: Array, *inputs: Any) -> bool:
    """Whether two answers to a probe are equal, up to the rounding of the least precise input."""
    eps = max(float(np.finfo(np.result_type(each, 1.0)).eps) for each in inputs)
    gap, largest = ours - theirs, max(theirs.max(), -theirs.min())
    return bool(np.abs(gap, out=gap).max() <= max(1e-10, 100 * eps) * largest)
