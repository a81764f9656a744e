"""Spectral norms, from above: a step that rests on an underestimate is not safe."""

import math
from collections.abc import Callable

import numpy as np

from fastflex._support.checks import Array

_STEPS = 50
# After `_STEPS` on a continuous spectrum, the hardest case, Lanczos falls short by under 0.1%.
_MARGIN = 0.004


def dot(a: Array, b: Array) -> float:
    """⟨a, b⟩ in float64, without BLAS, whose threads would spin beside ours."""
    return float(np.einsum("i,i", a, b, dtype=np.float64))


def largest_eigenvalue(apply: Callable[[Array], Array], size: int, dtype: np.dtype) -> float:
    """The norm of a positive semi-definite map, by Lanczos from one start; up to 0.4% over."""
    from scipy.linalg.lapack import dstev  # Unlike `eigh`, it wakes no threads of the BLAS.

    v = np.random.default_rng(0).standard_normal(size).astype(dtype)
    v /= math.sqrt(dot(v, v))
    previous, beta = np.zeros_like(v), 0.0
    diagonal, beside = np.zeros((2, _STEPS))
    for k in range(_STEPS):
        w = np.asarray(apply(v), dtype) - beta * previous
        diagonal[k] = alpha = dot(w, v)
        w -= alpha * v
        beside[k] = beta = math.sqrt(dot(w, w))
        if not math.isfinite(beta):
            raise ValueError("the operator gives NaN or infinity on a finite vector")
        values, vectors, _ = dstev(diagonal[: k + 1], beside[: max(k, 1)])
        estimate, residual = float(values[-1]), beta * abs(float(vectors[-1, -1]))
        # An eigenvalue lies within the residual. Only a tiny one shows that it is the largest.
        if residual <= max(1e-10, 4 * float(np.finfo(dtype).eps)) * abs(estimate):
            break
        previous, v = v, w / beta
    return max(estimate + min(residual, _MARGIN * estimate), 0.0)
