"""The loops that find a blur from a picture's edges. All arrays are float32.

A picture's steps are its forward differences down and across, which wrap round. They are held in
one array of shape (2, rows, columns).
"""

from typing import Any

import numpy as np

from fastflex._kernels.runtime import helper, kernel
from fastflex._support.checks import Array

# A Python literal would turn float32 arithmetic into float64.
_ZERO: Any = np.float32(0)
_ONE: Any = np.float32(1)
_TINY: Any = np.float32(1e-20)


@helper
def _share(down: float, across: float, squared_threshold: float, softness: float) -> float:
    ratio = squared_threshold / (down * down + across * across + _TINY)
    return _ONE - softness * ratio if ratio < _ONE else _ZERO


@kernel
def keep_edges(scene: Array, variance: Array, threshold: float, shrink: bool, steps: Array) -> None:
    """The scene's steps, without those shorter than t = `threshold`·√`variance`.

    With `shrink`, a step of length s also loses t²/s, so that the rule has no jump.
    """
    rows, last = scene.shape[0], scene.shape[1] - 1
    squared, softness = np.float32(threshold * threshold), np.float32(shrink)
    for i in range(rows):
        row, below, downs, acrosses = scene[i], scene[(i + 1) % rows], steps[0, i], steps[1, i]
        right, local = row[1:], variance[i]
        for j in range(last):
            down, across = below[j] - row[j], right[j] - row[j]
            share = _share(down, across, squared * local[j], softness)
            downs[j], acrosses[j] = share * down, share * across
        down, across = below[last] - row[last], row[0] - row[last]
        share = _share(down, across, squared * local[last], softness)
        downs[last], acrosses[last] = share * down, share * across


@kernel
def gather_steps(steps: Array, inertia: float, previous: Array, out: Array) -> None:
    """`previous` becomes Dᵀ steps, and `out` goes beyond it by `inertia` times the change."""
    rows, last = out.shape[0], out.shape[1] - 1
    push = np.float32(inertia)
    for i in range(rows):
        above, downs, acrosses = steps[0, i - 1], steps[0, i], steps[1, i]
        new, old = out[i], previous[i]
        new[0] = acrosses[last]
        shifted = new[1:]
        for j in range(last):
            shifted[j] = acrosses[j]
        for j in range(last + 1):
            value = new[j] - acrosses[j] + above[j] - downs[j]
            new[j], old[j] = value + push * (value - old[j]), value


@kernel
def fit_scene(pull: Array, data: Array, transfer: Array, stiffness: Array, tie: float) -> None:
    """In place, on flat spectra: pull ← (conj(H)·data + tie·pull) / (|H|² + tie·stiffness)."""
    scale = np.float32(tie)
    for i in range(pull.size):
        h, y, p = transfer[i], data[i], pull[i]
        gain = _ONE / (h.real * h.real + h.imag * h.imag + scale * stiffness[i])
        real = h.real * y.real + h.imag * y.imag + scale * p.real
        imaginary = h.real * y.imag - h.imag * y.real + scale * p.imag
        pull[i] = complex(gain * real, gain * imaginary)


@kernel
def weigh_misses(
    steps: Array, trust: Array, count: float, down: Array, across: Array, scratch: Array
) -> tuple[float, float, float]:
    """Turn the model's steps `down` and `across` into their weighted misses from `steps`.

    A pixel's weight is trust/(1 + v/v̄), where v is the mean of trust·miss² over the 5×5 pixels
    about it, and v̄ that over the `count` that have any trust. Where a picture is mostly flat, v̄
    is instead a third of the mean over its steps, so that they keep some weight. Returns the
    weighted sums of 1, steps² and miss².
    """
    rows, columns = trust.shape
    squares, sums = scratch[0], scratch[1]
    total = strength = on_edges = 0.0
    for i in range(rows):
        row_total = row_strength = row_on_edges = _ZERO
        for j in range(columns):
            a, b = steps[0, i, j] - down[i, j], steps[1, i, j] - across[i, j]
            square = trust[i, j] * (a * a + b * b)
            down[i, j], across[i, j], squares[i, j] = a, b, square
            own = trust[i, j] * (steps[0, i, j] ** 2 + steps[1, i, j] ** 2)
            row_total += square
            row_strength += own
            row_on_edges += own * square
        total, strength = total + row_total, strength + row_strength
        on_edges += row_on_edges
    usual = max(total / (count + 1e-20), on_edges / (3 * strength + 1e-20))
    scale = np.float32(1 / (25 * usual + 1e-20))
    column, local = sums[0], sums[1]
    weights = energy = misfit = 0.0
    for i in range(rows):
        column[:] = 0
        for near in range(max(i - 2, 0), min(i + 3, rows)):
            for j in range(columns):
                column[j] += squares[near, j]
        local[:] = 0
        for offset in range(-2, 3):
            source, target = column[max(offset, 0) :], local[max(-offset, 0) :]
            for j in range(columns - abs(offset)):
                target[j] += source[j]
        row_weights = row_energy = row_misfit = _ZERO
        for j in range(columns):
            share = _ONE / (_ONE + scale * local[j])
            weight = trust[i, j] * share
            down[i, j] *= weight
            across[i, j] *= weight
            row_weights += weight
            row_energy += weight * (steps[0, i, j] ** 2 + steps[1, i, j] ** 2)
            row_misfit += share * squares[i, j]
        weights, energy, misfit = weights + row_weights, energy + row_energy, misfit + row_misfit
    return weights, energy, misfit


@kernel
def descend_psf(gram: Array, slope: Array, psf: Array, sweeps: int) -> None:
    """Minimise a quadratic over psf ≥ 0, by exact steps in one pixel at a time.

    `gram` holds the Hessian's entry for each offset between two pixels, centred, and `slope` is the
    gradient at `psf`, which is kept up to date. Pixels that stay at zero cost nothing.
    """
    rows, columns = psf.shape
    step = _ONE / gram[rows - 1, columns - 1]
    for _ in range(sweeps):
        for i in range(rows):
            for j in range(columns):
                move = max(-step * slope[i, j], -psf[i, j])
                if move != 0:
                    psf[i, j] += move
                    for other in range(rows):
                        source, target = gram[rows - 1 + other - i, columns - 1 - j :], slope[other]
                        for x in range(columns):
                            target[x] += move * source[x]
