"""The passes over spectra that fit a scene to its observation.

Arrays come as rows, and a kernel does rows `start:stop`. Spectra are the halves that `rfftn` gives.
Sums are kept by row, so they do not depend on how the rows are divided.
"""

from typing import Any

import numpy as np

from fastflex._kernels.runtime import helper, kernel, wide_vectors
from fastflex._support.checks import Array


@helper
def _times(value: complex, factor: float) -> Any:
    """The product with a real factor, which Numba would first make complex."""
    return np.complex64(complex(value.real * factor, value.imag * factor))


@kernel
def weigh_misses(
    data: Array,
    transfer: Array,
    prior: Array,
    stiffness: Array,
    gain: Array,
    residual: Array,
    factor: float,
    start: int,
    stop: int,
) -> None:
    """data -= transfer·prior, and residual = gain·data.

    The gain is D/(D + |transfer|²), with D = factor·stiffness.
    """
    wide_vectors()
    scale = np.float32(factor)
    for i in range(start, stop):
        z, h, v, d, k, r = data[i], transfer[i], prior[i], stiffness[i], gain[i], residual[i]
        for x in range(len(z)):
            tie = scale * d[x]
            k[x] = tie / (tie + h[x].real * h[x].real + h[x].imag * h[x].imag)
        for x in range(len(z)):
            z[x] = miss = z[x] - h[x] * v[x]
            r[x] = _times(miss, k[x])


@kernel
def curvatures(
    direction: Array, gain: Array, counts: Array, sums: Array, start: int, stop: int
) -> None:
    """Each row's Σ counts·gain·|direction|²."""
    wide_vectors()
    for i in range(start, stop):
        p, k, total = direction[i], gain[i], 0.0
        for x in range(len(p)):
            total += counts[x] * k[x] * (p[x].real * p[x].real + p[x].imag * p[x].imag)
        sums[i] = total


@kernel
def descend(data: Array, gain: Array, direction: Array, step: float, start: int, stop: int) -> None:
    """data -= step·direction, and then the direction becomes the residual, gain·data."""
    wide_vectors()
    scale = np.float32(step)
    for i in range(start, stop):
        z, k, p = data[i], gain[i], direction[i]
        for x in range(len(z)):
            z[x] = miss = z[x] - _times(p[x], scale)
            p[x] = _times(miss, k[x])


@kernel
def correct(
    data: Array,
    transfer: Array,
    prior: Array,
    stiffness: Array,
    factor: float,
    start: int,
    stop: int,
) -> None:
    """Undo `weigh_misses`: data += transfer·prior. The prior moves to the best fit to that data."""
    wide_vectors()
    scale = np.float32(factor)
    for i in range(start, stop):
        z, h, v, d = data[i], transfer[i], prior[i], stiffness[i]
        for x in range(len(z)):
            miss, passed, mean = z[x], h[x], v[x]
            total = scale * d[x] + passed.real * passed.real + passed.imag * passed.imag
            z[x] = miss + passed * mean
            v[x] = mean + _times(passed.conjugate() * miss, np.float32(1) / total)
