"""PyProximal's penalties, as ours."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fastflex._problems.penalties import L0, L1, LogSum
from fastflex._support.checks import Array
from fastflex.compat._recognition import agree, is_real, kind_of

# The penalties that are a weight times something, and so can be rescaled between steps.
Weighted = L0 | L1 | LogSum


def _guess(penalty: Any) -> Weighted | None:
    kind = kind_of(penalty, "pyproximal")
    if kind not in ("L1", "Log") or not is_real(penalty.sigma) or np.min(penalty.sigma) < 0:
        return None
    if kind == "L1":
        return L1(penalty.sigma) if penalty.g is None else None
    if not (is_real(penalty.gamma) and np.ndim(penalty.gamma) == 0 and penalty.gamma > 0):
        return None
    return LogSum(penalty.sigma / math.log1p(penalty.gamma), 1 / float(penalty.gamma))


def _confirmed(penalty: Any, shape: tuple[int, ...]) -> Weighted | None:
    if type(penalty) in (L0, L1, LogSum):
        return penalty if np.size(penalty.weight) in (1, math.prod(shape)) else None
    ours = _guess(penalty)
    if ours is None or np.shape(penalty.sigma) not in ((), shape):
        return None
    # A probe on both sides of the threshold, which is near the weight or its root.
    weight, rng = float(np.max(ours.weight)) or 1.0, np.random.default_rng(0)
    probe = 2 * max(weight, weight**0.5) * rng.standard_normal(np.shape(penalty.sigma) or 256)
    return ours if agree(ours.prox(probe, 1.0), penalty.prox(probe, 1.0), penalty.sigma) else None


def _stacked(stack: Any, size: int) -> Weighted | None:
    """A stack of penalties that differ only in their weights, as one."""
    places: list[Array]
    if hasattr(stack, "nn"):
        places = list(map(np.arange, stack.xin, stack.xend))
    elif all(kind_of(part, "pylops") == "Restriction" for part in stack.restr):
        places = [part.iava for part in stack.restr]
    else:
        return None
    if stack.nx != size or len(places) != len(stack.ops):
        return None
    weights, models = np.full(size, np.nan), {}
    for theirs, place in zip(stack.ops, places, strict=True):
        if (ours := _confirmed(theirs, place.shape)) is None:
            return None
        weights[place], models[type(ours), getattr(ours, "eps", None)] = ours.weight, ours
    if len(models) > 1 or np.isnan(weights).any():
        return None
    return replace(models.popitem()[1], weight=weights)


def recognise_penalty(penalty: Any, shape: tuple[int, ...]) -> Weighted | None:
    """Ours for a penalty on real arrays of `shape`, if a probe confirms it."""
    if kind_of(penalty, "pyproximal") == "VStack":
        return _stacked(penalty, shape[0]) if len(shape) == 1 else None
    return _confirmed(penalty, shape)
