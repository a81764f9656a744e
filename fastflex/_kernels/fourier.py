"""The passes over spectra and pixels that fit a scene to its observation.

Arrays come as rows, and a kernel does rows `start:stop`. Spectra are the halves that `rfftn` gives.
Sums are kept by row, so they do not depend on how the rows are divided.
"""

import numpy as np

from fastflex._kernels.runtime import kernel
from fastflex._support.checks import Array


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
            residual[i, x] = k * (data[i, x] - h * prior[i, x])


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
            p = direction[i, x] + scale * previous[i, x]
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
            move = scale * direction[i, x]
            data[i, x] -= move
            residual[i, x] -= gain[i, x] * move


@kernel
def correct(
    prior: Array,
    transfer: Array,
    residual: Array,
    stiffness: Array,
    factor: float,
    gain: Array,
    counts: Array,
    sums: Array,
    start: int,
    stop: int,
) -> None:
    """prior += conj(transfer)·residual/D, and each row's Σ counts·|residual|²/gain."""
    scale = np.float32(factor)
    for i in range(start, stop):
        total = 0.0
        for x in range(prior.shape[1]):
            r = residual[i, x]
            prior[i, x] += (
                transfer[i, x].conjugate() * r * (np.float32(1) / (scale * stiffness[i, x]))
            )
            total += counts[x] * (r.real * r.real + r.imag * r.imag) / gain[i, x]
        sums[i] = total


@kernel
def poisson_step(
    blurred: Array,
    counts: Array,
    multiplier: Array,
    offset: float,
    scale: float,
    tau: float,
    start: int,
    stop: int,
) -> None:
    """One ADMM step on y = blurred, for the penalty y - counts·log y.

    A stored value v means offset + scale·v counts. `blurred` becomes y less the new multiplier,
    which is what the scene is fitted to next. It is left as it is where `counts` is NaN.
    """
    for i in range(start, stop):
        for x in range(blurred.shape[1]):
            point = offset + scale * (np.float64(blurred[i, x]) + multiplier[i, x])
            shifted = point - tau
            y = 0.5 * (shifted + np.sqrt(shifted * shifted + 4 * tau * counts[i, x]))
            gap = 0.0 if np.isnan(y) else (point - y) / scale
            blurred[i, x] += multiplier[i, x] - 2 * gap
            multiplier[i, x] = gap
