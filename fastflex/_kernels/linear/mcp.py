"""Least squares with the minimax concave penalty, by the steps of skglm's coordinate descent.

The problem is not convex, so only the same steps in the same order reach the same point. The loss
is a mean, the columns are laid out as in `columns`, and the last entry of x is the intercept.
`penalty` holds alpha, gamma, the least x, and whether a violation is measured by a step's length.
"""

import math

import numpy as np

from fastflex._kernels.linear.columns import _add, column_dot
from fastflex._kernels.linear.working import extrapolate
from fastflex._kernels.runtime import exact_helper, helper, kernel, wide_vectors
from fastflex._support.checks import Array

# Anderson's method combines so many sweeps, and optimality is tested once in so many.
_BURST, _TEST = 6, 10


@exact_helper
def _firm(v: float, step: float, penalty: Array) -> float:
    """The firm threshold."""
    alpha, gamma, size = penalty[0], penalty[1], abs(max(v, penalty[2]))
    if size <= alpha * step:
        return 0.0
    return (
        v if size > alpha * gamma else math.copysign((size - alpha * step) / (1 - step / gamma), v)
    )


@kernel
def violations(x: Array, taus: Array, weights: Array, penalty: Array, descent: Array) -> float:
    """Replace minus the gradient by each coordinate's violation. Return the largest."""
    alpha, gamma, lowest, by_step = penalty
    largest = 0.0
    for j in range(descent.size):
        if by_step:
            size = abs(x[j] - _firm(x[j] + taus[j] * descent[j], taus[j] * weights[j], penalty))
        elif x[j] == 0:
            size = max(abs(max(descent[j], lowest)) - alpha * weights[j], 0.0)
        else:
            slope = weights[j] * max(alpha - abs(x[j]) / gamma, 0.0)
            size = math.inf if x[j] < lowest else abs(descent[j] - math.copysign(slope, x[j]))
        descent[j], largest = size, max(largest, size)
    return largest


@helper
def _penalty(x: Array, weights: Array, penalty: Array) -> float:
    total = 0.0
    for j in range(weights.size):
        size = min(abs(x[j]), penalty[0] * penalty[1])
        total += weights[j] * size * (penalty[0] - size / (2 * penalty[1]))
    return total


@kernel
def descend(
    data: Array, rows: Array, starts: Array, stops: Array, taus: Array, weights: Array,
    penalty: Array, centred: bool, goal: float, most: int, x: Array, residual: Array,
) -> None:  # fmt: skip
    """Sweep at most `most` times, until no violation is above `goal`."""
    wide_vectors()
    count, height, products = taus.size, residual.size, np.empty((_BURST - 1, _BURST))
    points, states = np.empty((_BURST + 1, x.size)), np.empty((_BURST + 1, height))
    for sweep in range(most):
        for j in range(count):
            descent = column_dot(data, rows, starts[j], stops[j], residual) / height
            new = _firm(x[j] + taus[j] * descent, taus[j] * weights[j], penalty)
            if new != x[j]:
                _add(data, rows, starts[j], stops[j], x[j] - new, residual)
                x[j] = new
        shift, slot = 0.0, sweep % (_BURST + 1)
        for i in range(height if centred else 0):
            shift += residual[i] / height
        x[-1] += shift
        for i in range(height):
            states[slot, i] = residual[i] = residual[i] - shift
        for j in range(x.size):
            points[slot, j] = x[j]
        if slot == _BURST:
            extrapolate(points, states, products)
            rise = _penalty(points[0], weights, penalty) - _penalty(x, weights, penalty)
            for i in range(height):
                states[0, i] += states[_BURST - 1, i]
                rise += (states[0, i] - residual[i]) * (states[0, i] + residual[i]) / (2 * height)
            for j in range(x.size if rise < 0 else 0):
                x[j] = points[0, j]
            for i in range(height if rise < 0 else 0):
                residual[i] = states[0, i]
        if sweep % _TEST == 0:
            descents = points[_BURST, :count]
            for j in range(count):
                descents[j] = column_dot(data, rows, starts[j], stops[j], residual) / height
            if not violations(x, taus, weights, penalty, descents) > goal:
                return
