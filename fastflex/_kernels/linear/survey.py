"""Ranking the units of a problem by their need of a step, and describing its penalties to Newton.

A unit is what moves at once: one coordinate of a separable penalty, or a whole group. `segments`
and `params` are as in `step`.
"""

import math

import numpy as np

from fastflex._kernels.runtime import exact_helper, helper, kernel
from fastflex._kernels.solver import prox
from fastflex._kernels.solver.step import (
    KIND,
    START,
    STOP,
    _group_norm,
    _group_residual,
    _parameters,
    _plain_value,
)
from fastflex._support.checks import Array


@helper
def _surely_rests(kind: int, slope: float, tau: float, a: float, b: float) -> bool:
    """A quick test that the prox leaves zero where it is, which most coordinates pass."""
    if kind == prox.LOGSUM:
        return slope * b <= a and tau * a <= b * b
    return slope <= a and (kind == prox.L1 or (kind == prox.MCP and tau < b))


@kernel
def survey(
    x: Array, gradient: Array, taus: Array, segments: Array, params: Array, violations: Array
) -> tuple[float, float, float]:
    """Rank the units by how far they violate optimality. Each has its entry at its first column.

    It is infinite for a unit that is off its penalty's kink, such as zero. At a kink it is ‖Δ‖²/τ
    for the plain step Δ; if there is no such step it is negative, and nearer to zero the nearer the
    unit is to moving. Return the squared norm of a subgradient, the greatest ‖Δ‖²/τ of any unit,
    and the first column of that unit, which the Gauss-Southwell rule would choose.
    """
    squares, best, southwell = 0.0, 0.0, 0
    for s in range(len(segments)):
        start, stop, kind = segments[s, START], segments[s, STOP], segments[s, KIND]
        if kind == prox.GROUP:
            continue
        for j in range(start, stop):
            a, b = _parameters(segments, s, params, j - start)
            entry, slope, tau = x[j], gradient[j], taus[j]
            move = 0.0
            if entry != 0 or not _surely_rests(kind, abs(slope), tau, a, b):
                move = prox.prox(kind, entry - tau * slope, tau, a, b) - entry
            if entry == 0 and move == 0 and kind not in (prox.ZERO, prox.BOX):
                violations[j] = -a / (abs(slope) + 1e-300)
                continue
            size, resting = move * move / tau, entry == 0 and kind != prox.ZERO
            if kind == prox.BOX:
                resting = entry in (a, b)
            if size > best:
                best, southwell = size, j
            if resting and move == 0:
                violations[j] = -abs(slope)
            else:
                violations[j] = size if resting else math.inf
                squares += prox.residual(kind, entry, slope, tau, a, b) ** 2
    return squares, best, southwell


@kernel
def survey_groups(
    x: Array, gradient: Array, taus: Array, segments: Array, params: Array, violations: Array
) -> tuple[float, float, float]:
    """`survey`, for the groups that it leaves out."""
    squares, best, southwell, v = 0.0, 0.0, 0, np.empty(x.size)
    for s in range(len(segments)):
        start, stop, tau = segments[s, START], segments[s, STOP], taus[segments[s, START]]
        if segments[s, KIND] != prox.GROUP:
            continue
        squares += _group_residual(x, gradient, segments, s, params)
        for j in range(start, stop):
            v[j] = x[j] - tau * gradient[j]
        shrink_group(v, segments, s, params, tau)
        size, weights, slopes, resting = 0.0, 0.0, 1e-300, True
        for j in range(start, stop):
            size, resting = size + (v[j] - x[j]) ** 2 / tau, resting and x[j] == 0
            weights += _parameters(segments, s, params, j - start)[0] ** 2 / (stop - start)
            slopes, violations[j] = slopes + gradient[j] ** 2, -math.inf
        violations[start] = (
            math.inf if not resting else size if size else -math.sqrt(weights / slopes)
        )
        if size > best:
            best, southwell = size, start
    return squares, best, southwell


@helper
def shrink_group(v: Array, segments: Array, s: int, params: Array, tau: float) -> None:
    """Replace a group of `v` by its prox."""
    norm = _group_norm(v, segments, s, params, tau)
    for j in range(segments[s, START], segments[s, STOP]):
        a = _parameters(segments, s, params, j - segments[s, START])[0]
        v[j] *= norm / (norm + tau * a * a) if a > 0 else 1.0


@exact_helper
def derivatives(kind: int, x: float, a: float, b: float) -> tuple[float, float]:
    """A separable penalty's first two derivatives, away from its kinks."""
    if kind in (prox.ZERO, prox.BOX) or x == 0:
        return 0.0, b if kind == prox.ELASTIC else 0.0
    bend = b if kind == prox.ELASTIC else -prox.concavity(kind, x, a, b)
    return prox.residual(kind, x, 0.0, 1.0, a, b), bend


@kernel
def linearise(z: Array, segments: Array, params: Array, out: Array) -> None:
    """Fill a column of `out` for each coordinate of `z`, whose units are the rows of `segments`.

    It gets the penalty's slope; the diagonal of its Hessian; the ends of the interval about `z` in
    which it has no kink; and, in a group, its entry of the v for which the Hessian lacks v·vᵀ.
    """
    for s in range(len(segments)):
        start, kind = segments[s, START], segments[s, KIND]
        norm = _plain_value(z, segments, s, params) if kind == prox.GROUP else 0.0
        for j in range(start, segments[s, STOP]):
            a, b = _parameters(segments, s, params, j - start)
            if norm > 0:
                out[0, j], out[1, j] = a * a * z[j] / norm, a * a / norm
                out[2, j], out[3, j], out[4, j] = -math.inf, math.inf, out[0, j] / math.sqrt(norm)
            elif kind != prox.GROUP:
                out[0, j], out[1, j] = derivatives(kind, z[j], a, b)
                out[2, j] = a if kind == prox.BOX else 0.0 if a and z[j] >= 0 else -math.inf
                out[3, j] = b if kind == prox.BOX else 0.0 if a and z[j] <= 0 else math.inf
