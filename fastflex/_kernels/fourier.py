"""The passes over spectra that fit a scene to its observation.

Arrays come as rows, and a kernel does rows `start:stop`. Spectra are the halves that `rfftn` gives.
Sums are kept by row, so they do not depend on how the rows are divided.
"""

from typing import Any

import numpy as np

from fastflex._kernels.runtime import helper, kernel
from fastflex._support.checks import Array


@helper
def _times(value: complex, factor: float) -> Any:
    """The product with a real factor, which Numba would first make complex."""
    return np.complex64(complex(value.real * factor, value.imag * factor))


@kernel
def weigh_residual(
    data: Array,
    transfer: Array,
    prior: Array,
    stiffness: Array,
    factor: float,
    gain: Array,
    residual: Array,
    start: int,
    stop: int,
) -> None:
    """With D = factor·stiffness: gain = D/(D + |transfer|²), residual = gain·(data - A prior)."""
    scale = np.float32(factor)
    for i in range(start, stop):
        for x in range(data.shape[1]):
            h, d = transfer[i, x], scale * stiffness[i, x]
            k = d / (d + h.real * h.real + h.imag * h.imag)
            gain[i, x] = k
            residual[i, x] = _times(data[i, x] - h * prior[i, x], k)


@kernel
def turn_direction(
    direction: Array,
    previous: Array,
    share: float,
    gain: Array,
    counts: Array,
    sums: Array,
    start: int,
    stop: int,
) -> None:
    """direction += share·previous, and each row's Σ counts·gain·|direction|²."""
    scale = np.float32(share)
    for i in range(start, stop):
        total = 0.0
        for x in range(direction.shape[1]):
            p = direction[i, x] + _times(previous[i, x], scale)
            direction[i, x] = p
            total += counts[x] * gain[i, x] * (p.real * p.real + p.imag * p.imag)
        sums[i] = total


@kernel
def descend(
    data: Array, residual: Array, direction: Array, gain: Array, step: float, start: int, stop: int
) -> None:
    """data -= step·direction, and the residual follows."""
    scale = np.float32(step)
    for i in range(start, stop):
        for x in range(data.shape[1]):
            move = _times(direction[i, x], scale)
            data[i, x] -= move
            residual[i, x] -= _times(move, gain[i, x])


@kernel
def correct(
    prior: Array,
    transfer: Array,
    residual: Array,
    stiffness: Array,
    factor: float,
    start: int,
    stop: int,
) -> None:
    """prior += conj(transfer)·residual/D."""
    scale = np.float32(factor)
    for i in range(start, stop):
        p, h, r, d = prior[i], transfer[i], residual[i], stiffness[i]
        for x in range(len(p)):
            p[x] += _times(h[x].conjugate() * r[x], np.float32(1) / (scale * d[x]))
