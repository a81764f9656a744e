"""The forward-backward step, the penalty's value and the certificate, over segments of `x`.

A segment is a run of one block's coordinates, and a row of the integer table `segments`. The
penalty's parameters at its coordinate i are `params[A + i * A_STRIDE]` and likewise for b; a stride
is 0 or 1. A kernel does `chosen[first:last]`. Each segment has its own sums, in float64, so that
the results do not depend on how the rows are shared among threads.

Long segments of the commonest penalties go through vectorised loops, a chunk at a time, so that
each array is fetched once. One loop for it all would run out of registers, and its float64 sums
would halve the vectors of float32. All else goes coordinate by coordinate through `prox`.
"""

import math
from typing import Any

import numpy as np

from fastflex._kernels.runtime import exact_helper, helper, kernel, stack, wide_vectors
from fastflex._kernels.solver import prox
from fastflex._support.checks import Array

BLOCK, START, STOP, KIND, A, A_STRIDE, B, B_STRIDE = range(8)  # The columns of `segments`.

# The columns of a step's `sums`: the new penalty, its change, ⟨∇f, Δ⟩ and ‖Δ‖²/τ.
VALUE, CHANGE, SLOPE, MOVE = range(4)

CHUNK = 512
_MANTISSA = (1 << 52) - 1
_BIAS, _EXPONENT = 1023, 2047


@helper
def _parameters(segments: Array, s: int, params: Array, i: int) -> tuple[float, float]:
    a = params[segments[s, A] + i * segments[s, A_STRIDE]]
    return a, params[segments[s, B] + i * segments[s, B_STRIDE]]


@helper
def _vector_threshold(segments: Array, s: int, params: Array, tau: float) -> float:
    """The threshold of a segment's prox if the vectorised loops can take it, or else -1."""
    kind = segments[s, KIND]
    if segments[s, STOP] - segments[s, START] < 32 or segments[s, A_STRIDE] + segments[s, B_STRIDE]:
        return -1.0
    a, b = _parameters(segments, s, params, 0)
    if kind in (prox.ZERO, prox.L1):
        return tau * a
    if kind == prox.LOGSUM and 1e-15 < b < 1e6:  # Beyond this range, squares and products fail.
        return prox.logsum_threshold(tau * a, b)
    return -1.0


@exact_helper
def _difference(a: float, b: float) -> float:
    """a - b, kept as it is written: the gradient must follow the move that x really made."""
    return a - b


@exact_helper
def _reciprocal(a: float) -> float:
    """1/a, kept as it is written, or a product with it would be turned back into a division."""
    return 1 / a


@helper
def _split(factor: float) -> tuple[float, Any]:
    """Mantissa and exponent. Multiply the former and add the latter, and one logarithm will do."""
    bits = np.float64(factor).view(np.int64)
    mantissa = np.int64(bits & _MANTISSA | _BIAS << 52).view(np.float64)
    return mantissa, (bits >> 52 & _EXPONENT) - _BIAS


@helper
def _chunk_value(x: Array, kind: int, a: float, b: float) -> float:
    wide_vectors()
    if kind != prox.LOGSUM:
        total = 0.0
        for i in range(x.size):
            total += abs(np.float64(x[i]))
        return a * total
    product, exponent, inverse = 1.0, 0, _reciprocal(b)
    for i in range(x.size):
        mantissa, power = _split(1 + abs(np.float64(x[i])) * inverse)
        product, exponent = product * mantissa, exponent + power
    return a * (math.log(product) + exponent * math.log(2))


@helper
def _chunk_inputs(
    x: Array, gradient: Array, past: Array, delta: Array, inputs: Array, tau: float, inertia: float
) -> None:
    """The points that the prox is taken at. `delta` is not set before the first step."""
    wide_vectors()
    step, extrapolation = x.dtype.type(tau), x.dtype.type(inertia)
    if past.size:
        for i in range(x.size):
            forward = x[i] - step * gradient[i]
            inputs[i], past[i] = forward + extrapolation * (forward - past[i]), forward
    elif inertia:
        for i in range(x.size):
            inputs[i] = x[i] - step * gradient[i] + extrapolation * delta[i]
    else:
        for i in range(x.size):
            inputs[i] = x[i] - step * gradient[i]


@helper
def _chunk_rests(x: Array, delta: Array, inputs: Array, limit: float) -> bool:
    """Whether x is zero and stays so, as most details do."""
    wide_vectors()
    live = False
    for i in range(x.size):
        live |= (not abs(inputs[i]) <= limit) | (x[i] != 0) | (delta[i] != 0)
    return not live


@helper
def _chunk_l1(x: Array, delta: Array, inputs: Array, limit: float) -> None:
    wide_vectors()
    for i in range(x.size):
        size = abs(inputs[i])
        new = x.dtype.type(0) if size <= limit else np.copysign(size - limit, inputs[i])
        delta[i], x[i] = _difference(new, x[i]), new


@helper
def _chunk_logsum(
    x: Array, delta: Array, inputs: Array, limit: float, lam: float, eps: float
) -> None:
    wide_vectors()
    real, cancelling = x.dtype.type, False
    zero, half, shift, lam4 = real(0), real(0.5), real(eps), real(4 * lam)
    for i in range(x.size):
        size = abs(inputs[i])
        square = (size + shift) * (size + shift) - lam4
        shrunk = half * (size - shift + np.sqrt(max(square, zero)))
        cancelling |= (size > limit) & (size < shift)
        new = zero if size <= limit else np.copysign(shrunk, inputs[i])
        delta[i], x[i] = _difference(new, x[i]), new
    # Below eps the root cancels. These few are redone with a division.
    for i in range(x.size if cancelling else 0):
        if limit < abs(inputs[i]) < shift:
            root = prox.logsum_root(np.float64(abs(inputs[i])), lam, eps)
            new = real(math.copysign(max(root, 0.0), inputs[i]))
            delta[i], x[i] = delta[i] + _difference(new, x[i]), new


@helper
def _chunk_sums(
    x: Array, gradient: Array, delta: Array, inputs: Array
) -> tuple[float, float, float]:
    wide_vectors()
    slope = move = pull = 0.0
    for i in range(x.size):
        change = np.float64(delta[i])
        slope += change * gradient[i]
        move += change * change
        pull += change * _difference(inputs[i], x[i])
    return slope, move, pull


@helper
def _plain_value(x: Array, segments: Array, s: int, params: Array) -> float:
    start, stop, kind = segments[s, START], segments[s, STOP], segments[s, KIND]
    total = 0.0
    for i in range(start, stop):
        a, b = _parameters(segments, s, params, i - start)
        entry = np.float64(x[i])
        total += (a * entry) ** 2 if kind == prox.GROUP else prox.value(kind, entry, a, b)
    return math.sqrt(total) if kind == prox.GROUP else total


@helper
def _group_norm(v: Array, segments: Array, s: int, params: Array, tau: float) -> float:
    """t = ‖a·p‖ for the prox p of tau·‖a·p‖ at `v`. It has p = v·t/(t + tau·a²).

    t solves ‖a·v/(t + tau·a²)‖ = 1. The reciprocal of that norm is concave, so Newton's method
    climbs to the root from 0; for equal weights it is linear, and one step is exact.
    """
    t = 0.0
    for _ in range(100):
        squares = slope = 0.0
        for i in range(segments[s, STOP] - segments[s, START]):
            a = _parameters(segments, s, params, i)[0]
            if a > 0:
                term = (a * v[segments[s, START] + i] / (t + tau * a * a)) ** 2
                squares, slope = squares + term, slope + term / (t + tau * a * a)
        if not squares > 1 + 4e-16:
            break
        t += (math.sqrt(squares) - 1) * squares / slope
        if segments[s, A_STRIDE] == 0:
            break
    return t


@helper
def plain_step(
    x: Array, gradient: Array, past: Array, delta: Array, segments: Array, s: int, params: Array,
    tau: float, inertia: float,
) -> tuple[float, float, float, float]:  # fmt: skip
    """Step one segment of any kind. Return its value, ⟨∇f, Δ⟩, ‖Δ‖² and ⟨v - x⁺, Δ⟩."""
    start, stop, kind = segments[s, START], segments[s, STOP], segments[s, KIND]
    slope = move = pull = 0.0
    for i in range(start, stop):
        v = forward = x[i] - tau * gradient[i]
        if past.size:
            v += inertia * (forward - past[i])
            past[i] = forward
        elif inertia:
            v += inertia * delta[i]
        delta[i] = v
    norm = _group_norm(delta, segments, s, params, tau) if kind == prox.GROUP else 0.0
    for i in range(start, stop):
        a, b = _parameters(segments, s, params, i - start)
        v, old = np.float64(delta[i]), x[i]
        if kind == prox.GROUP:
            x[i] = v * (norm / (norm + tau * a * a)) if a > 0 else v
        else:
            x[i] = prox.prox(kind, v, tau, a, b)
        delta[i] = x[i] - old
        change = np.float64(delta[i])
        slope += change * gradient[i]
        move += change * change
        pull += change * (v - x[i])
    return _plain_value(x, segments, s, params), slope, move, pull


@helper
def _sag(x: Array, delta: Array, segments: Array, s: int, params: Array, vectorised: bool) -> float:
    """How far a concave penalty lay below its new tangent before a short move, to second order."""
    wide_vectors()
    start, stop, kind = segments[s, START], segments[s, STOP], segments[s, KIND]
    here, moved, total = x[start:stop], delta[start:stop], 0.0
    if vectorised:
        a, b = _parameters(segments, s, params, 0)
        for i in range(here.size if kind == prox.LOGSUM else 0):
            total += (moved[i] / (b + abs(np.float64(here[i])))) ** 2
        return 0.5 * a * total
    for i in range(here.size if kind in (prox.LOGSUM, prox.MCP, prox.SCAD) else 0):
        a, b = _parameters(segments, s, params, i)
        total += prox.concavity(kind, np.float64(here[i]), a, b) * np.float64(moved[i]) ** 2
    return 0.5 * total


@kernel
def step(
    x: Array, gradient: Array, past: Array, delta: Array, segments: Array, params: Array,
    taus: Array, inertias: Array, stretches: Array, values: Array, chosen: Array, sums: Array,
    first: int, last: int,
) -> None:  # fmt: skip
    """x ← prox(w + inertia·(w - past)) with w = x - τ·gradient; past ← w; delta ← the change in x.

    If `past` is empty, inertia·delta is added instead. τ is `taus` times `stretches`; these and
    `inertias` have an entry per block. `values` has each segment's penalty before the step.
    `sums` gets a row for each of `chosen`.
    """
    inputs = stack(x, CHUNK)
    for row in range(first, last):
        s = chosen[row]
        block, kind = segments[s, BLOCK], segments[s, KIND]
        tau, inertia = taus[block] * stretches[block], inertias[block]
        threshold = _vector_threshold(segments, s, params, tau)
        if threshold < 0:
            value, slope, move, pull = plain_step(
                x, gradient, past, delta, segments, s, params, tau, inertia
            )
        else:
            value = slope = move = pull = 0.0
            a, b = _parameters(segments, s, params, 0)
            limit = x.dtype.type(threshold)
            for lo in range(segments[s, START], segments[s, STOP], CHUNK):
                hi = min(lo + CHUNK, segments[s, STOP])
                here, slopes, moved = x[lo:hi], gradient[lo:hi], delta[lo:hi]
                _chunk_inputs(here, slopes, past[lo:hi], moved, inputs, tau, inertia)
                if x[lo] == 0 and _chunk_rests(here, moved, inputs, limit):
                    continue
                if kind == prox.LOGSUM:
                    _chunk_logsum(here, moved, inputs, limit, tau * a, b)
                else:
                    _chunk_l1(here, moved, inputs, limit)
                part = _chunk_sums(here, slopes, moved, inputs)
                slope, move, pull = slope + part[0], move + part[1], pull + part[2]
                value += _chunk_value(here, kind, a, b)
        # Near a solution, the difference of two values is all rounding error. The subgradient
        # (v - x⁺)/τ that the prox leaves behind then gives the change far more accurately.
        change = value - values[s]
        if abs(change - pull / tau) <= 1e-14 * value:
            change = pull / tau
            if move > 0:  # Or the safeguard would pass overshoots that keep a run from settling.
                change += _sag(x, delta, segments, s, params, threshold >= 0)
        sums[row, VALUE], sums[row, CHANGE] = value, change
        sums[row, SLOPE], sums[row, MOVE] = slope, move / taus[block]


@kernel
def evaluate(
    x: Array, segments: Array, params: Array, chosen: Array, values: Array, first: int, last: int
) -> None:
    """values[k] ← the penalty on segment chosen[k]."""
    for row in range(first, last):
        s = chosen[row]
        if _vector_threshold(segments, s, params, 0.0) < 0:
            values[row] = _plain_value(x, segments, s, params)
            continue
        a, b = _parameters(segments, s, params, 0)
        values[row] = 0
        for lo in range(segments[s, START], segments[s, STOP], CHUNK):
            hi = min(lo + CHUNK, segments[s, STOP])
            values[row] += _chunk_value(x[lo:hi], segments[s, KIND], a, b)


@helper
def _group_residual(x: Array, gradient: Array, segments: Array, s: int, params: Array) -> float:
    norm, total = _plain_value(x, segments, s, params), 0.0
    # At zero, the prox of the gradient is what the nearest subgradient leaves of it.
    left = _group_norm(gradient, segments, s, params, 1.0) if norm == 0 else 0.0
    for i in range(segments[s, START], segments[s, STOP]):
        a = _parameters(segments, s, params, i - segments[s, START])[0]
        if norm > 0:
            total += (gradient[i] + a * a * x[i] / norm) ** 2
        else:
            total += (gradient[i] * (left / (left + a * a) if a > 0 else 1.0)) ** 2
    return total


@helper
def _vector_residual(
    x: Array, gradient: Array, kind: int, a: float, b: float, limit: float
) -> float:
    """`prox.residual`, squared and summed. Zero is at rest where |gradient| ≤ `limit`."""
    wide_vectors()
    total, logarithmic = 0.0, kind == prox.LOGSUM
    for i in range(x.size):
        entry, slope = np.float64(x[i]), np.float64(gradient[i])
        moving = slope + math.copysign(a / (b + abs(entry)) if logarithmic else a, entry)
        resting = 0.0 if abs(slope) <= limit else slope if logarithmic else abs(slope) - a
        total += (resting if entry == 0 else moving) ** 2
    return total


@kernel
def certify(
    x: Array, gradient: Array, segments: Array, params: Array, taus: Array, chosen: Array,
    squares: Array, first: int, last: int,
) -> None:  # fmt: skip
    """squares[k] ← ‖gradient + a subgradient of the penalty‖² on segment chosen[k]."""
    for row in range(first, last):
        s = chosen[row]
        start, stop, kind = segments[s, START], segments[s, STOP], segments[s, KIND]
        tau, (a, b) = taus[segments[s, BLOCK]], _parameters(segments, s, params, 0)
        threshold = _vector_threshold(segments, s, params, tau)
        if kind == prox.GROUP:
            total = _group_residual(x, gradient, segments, s, params)
        elif threshold >= 0:
            limit = threshold / tau
            total = _vector_residual(x[start:stop], gradient[start:stop], kind, a, b, limit)
        else:
            total = 0.0
            for i in range(start, stop):
                a, b = _parameters(segments, s, params, i - start)
                entry, slope = np.float64(x[i]), np.float64(gradient[i])
                total += prox.residual(kind, entry, slope, tau, a, b) ** 2
        squares[row] = total


@kernel
def subgradients(
    x: Array, gradient: Array, segments: Array, params: Array, taus: Array, out: Array
) -> None:
    """out ← the subgradient that `certify` adds. Here `taus` has an entry for each coordinate."""
    for s in range(len(segments)):
        start, kind = segments[s, START], segments[s, KIND]
        norm = _plain_value(x, segments, s, params) if kind == prox.GROUP else 1.0
        left = _group_norm(gradient, segments, s, params, 1.0) if norm == 0 else 0.0
        for i in range(start, segments[s, STOP]):
            a, b = _parameters(segments, s, params, i - start)
            if kind == prox.GROUP:
                held = -gradient[i] * (a * a / (left + a * a)) if a > 0 else 0.0
                out[i] = a * a * x[i] / norm if norm > 0 else held
            elif prox.residual(kind, x[i], gradient[i], taus[i], a, b) == 0:
                out[i] = -gradient[i]
            elif x[i] == 0 and kind in (prox.L1, prox.ELASTIC):
                out[i] = -math.copysign(a, gradient[i])
            else:
                out[i] = prox.residual(kind, x[i], 0.0, taus[i], a, b)


@kernel
def square(x: Array, segments: Array, chosen: Array, squares: Array, first: int, last: int) -> None:
    """squares[k] ← ‖x‖² on segment chosen[k]."""
    for row in range(first, last):
        part, total = x[segments[chosen[row], START] : segments[chosen[row], STOP]], 0.0
        for i in range(part.size):
            total += np.float64(part[i]) * part[i]
        squares[row] = total
