"""Each separable penalty at one coordinate: its value, its exact prox and its subgradient.

A penalty is a kind and two parameters `a` and `b`, in the order of its constructor's arguments.
"""

import math

from fastflex._kernels.runtime import exact_helper

# Checkpoints know a problem by these numbers, so none may change.
ZERO, L1, LOGSUM, L0, MCP, SCAD, ELASTIC, BOX = range(8)
GROUP, USER_DEFINED = 100, 101  # The norm of a whole block, and what is left to Python.


@exact_helper
def logsum_root(size: float, lam: float, eps: float) -> float:
    """The larger root of p - size + lam / (eps + p), where there is one."""
    root = math.sqrt(max((size + eps) ** 2 - 4 * lam, 0.0))
    if size >= eps:
        return 0.5 * (size - eps + root)
    return 2 * (size * eps - lam) / (root + eps - size)


@exact_helper
def _logsum_beats_zero(size: float, lam: float, eps: float) -> bool:
    p = logsum_root(size, lam, eps)
    return p * (0.5 * p - size) + lam * math.log1p(p / eps) < 0


@exact_helper
def logsum_threshold(lam: float, eps: float) -> float:
    """The largest |v| that the prox of lam·log(1 + |x|/eps) sends to zero."""
    if lam <= eps * eps:
        return lam / eps
    # At the threshold the prox jumps to a point p that is as good as zero, and stationary:
    # log(1 + p/eps) - p/(eps + p) = p²/(2 lam). Newton's method descends to that p from above.
    p = math.sqrt(2 * lam * math.log1p(lam / (eps * eps)))
    for _ in range(100):
        gap = math.log1p(p / eps) - p / (eps + p) - p * p / (2 * lam)
        slope = p / (eps + p) ** 2 - p / lam
        if not (gap < 0 and slope < 0 and 1e-16 * p < gap / slope < p):
            break
        p -= gap / slope
    return min(p + lam / (eps + p), lam / eps)


@exact_helper
def _logsum_prox(size: float, lam: float, eps: float) -> float:
    if size * eps <= lam and (
        lam <= eps * eps or (size + eps) ** 2 < 4 * lam or not _logsum_beats_zero(size, lam, eps)
    ):
        return 0.0
    return logsum_root(size, lam, eps)


@exact_helper
def value(kind: int, x: float, a: float, b: float) -> float:
    """The penalty at `x`."""
    size = abs(x)
    if kind == BOX:
        return 0.0 if a <= x <= b else math.inf
    if kind == ZERO or size == 0:
        return 0.0
    if kind == LOGSUM:
        return a * math.log1p(size / b)
    if kind == L0:
        return a
    if kind == MCP:
        size = min(size, a * b)
        return size * (a - size / (2 * b))
    if kind == SCAD:
        size = min(size, a * b)
        return a * size - max(size - a, 0.0) ** 2 / (2 * (b - 1))
    return size * (a + 0.5 * b * size)  # L1 is an elastic net with b = 0.


@exact_helper
def concavity(kind: int, x: float, a: float, b: float) -> float:
    """Minus the penalty's second derivative at `x`, where that is positive, and otherwise 0."""
    size = abs(x)
    if kind == LOGSUM and size > 0:
        return a / (b + size) / (b + size)
    if kind == MCP and 0 < size < a * b:
        return 1 / b
    return 1 / (b - 1) if kind == SCAD and a < size < a * b else 0.0


@exact_helper
def _shrink(kind: int, size: float, tau: float, a: float, b: float) -> float:
    """The prox of an even penalty, at `size` ≥ 0."""
    if kind == LOGSUM:
        return _logsum_prox(size, tau * a, b)
    if kind == L0:
        return 0.0 if size * size <= 2 * tau * a else size
    soft = 0.0 if size <= tau * a else size - tau * a
    if kind == MCP:
        if tau >= b:
            return 0.0 if size * size <= tau * b * a * a else size
        return size if size >= a * b else soft / (1 - tau / b)
    if kind == SCAD:
        if tau >= b - 1:
            # The middle piece is concave, so the minimum is on one of the outer two.
            near, far = min(soft, a), max(size, a * b)
            near_cost = 0.5 * (near - size) ** 2 + tau * a * near
            return near if near_cost <= 0.5 * ((far - size) ** 2 + tau * a * a * (b + 1)) else far
        if soft <= a:
            return soft
        return size if size >= a * b else ((b - 1) * size - tau * a * b) / (b - 1 - tau)
    return soft / (1 + tau * b)


@exact_helper
def prox(kind: int, v: float, tau: float, a: float, b: float) -> float:
    """The minimiser of ½(p - v)² + tau·penalty(p); zero, if that is one of several."""
    if kind == ZERO:
        return v
    if kind == BOX:
        return a if v < a else b if v > b else v
    size = _shrink(kind, abs(v), tau, a, b)
    return 0.0 if size == 0 else math.copysign(size, v)


@exact_helper
def residual(kind: int, x: float, gradient: float, tau: float, a: float, b: float) -> float:
    """`gradient` plus a subgradient of the penalty at `x`: the one that leaves least.

    At zero a non-convex penalty has subgradients beyond the threshold of its prox. They are not
    used, or a coordinate that the next step would move could pass for converged.
    """
    if kind == ZERO:
        return gradient
    if kind == BOX:
        held = (x <= a and gradient > 0) or (x >= b and gradient < 0)
        return 0.0 if held else gradient
    if x == 0:
        if kind in (L1, ELASTIC):
            return math.copysign(max(abs(gradient) - a, 0.0), gradient)
        return 0.0 if _shrink(kind, tau * abs(gradient), tau, a, b) == 0 else gradient
    size = abs(x)
    if kind == LOGSUM:
        slope = a / (b + size)
    elif kind == L0:
        slope = 0.0
    elif kind == MCP:
        slope = max(a - size / b, 0.0)
    elif kind == SCAD:
        slope = min(a, max(a * b - size, 0.0) / (b - 1))
    else:
        slope = a + b * size
    return gradient + math.copysign(slope, x)
