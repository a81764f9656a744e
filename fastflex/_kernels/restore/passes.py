"""The passes over whole float32 arrays in a step of `deblur`. A kernel does rows `start:stop`."""

import numpy as np
from numba import uint64

from fastflex._kernels.runtime import kernel, wide_vectors
from fastflex._support.checks import Array


@kernel
def add_scaled(
    out: Array, first: Array, second: Array, factor: float, start: int, stop: int
) -> None:
    """out = first + factor·second, where `out` is `first`, or else `second`."""
    wide_vectors()
    scale = np.float32(factor)
    for i in range(start, stop):
        total, left, right = out[i], first[i], second[i]
        if total.ctypes.data == left.ctypes.data:
            for x in range(len(total)):
                total[x] += scale * right[x]
        else:
            for x in range(len(total)):
                total[x] = left[x] + scale * total[x]


@kernel
def extrapolate(
    given: Array, shrunk: Array, last: Array, low: float, high: float, inertia: float,
    memory: float, start: int, stop: int,
) -> None:  # fmt: skip
    """Clip `shrunk`, which is the prior's step from `given`, and go on from the `last` one.

    The scaled multiplier of ADMM is the share `memory` of what the step took. `shrunk` becomes the
    extrapolated scene, and `given` that less the multiplier. `last` is only read with `inertia`.
    """
    wide_vectors()
    least, most = np.float32(low), np.float32(high)
    push, keep = np.float32(inertia), np.float32(memory)
    for i in range(start, stop):
        before, after, past = given[i], shrunk[i], last[i]
        for x in range(len(past)):
            now = min(max(after[x], least), most)
            ahead = now + push * (now - past[x]) if push else now
            before[x], after[x], past[x] = ahead - keep * (before[x] - now), ahead, now


@kernel
def invert_covariance(
    transfer: Array, colour: Array, noise: Array, variance: float, condition: float,
    inverse: Array, gain: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """inverse = 1/(noise + Γ|H|²) and gain = ΓH, where Γ = variance·colour, for flat multipliers.

    `noise` may be a single row. Γ is held to `condition` times it.
    """
    wide_vectors()
    scale, most = np.float32(variance), np.float32(condition)
    for i in range(start, stop):
        own = min(i, len(noise) - 1)
        for x in range(transfer.shape[2]):
            real, imaginary, floor = transfer[i, 0, x], transfer[i, 1, x], noise[own, 0, x]
            prior = min(scale * colour[i, 0, x], most * floor)
            inverse[i, 0, x] = np.float32(1) / (floor + prior * (real**2 + imaginary**2))
            gain[i, 0, x], gain[i, 1, x] = prior * real, prior * imaginary


@kernel
def resample(
    source: Array, places: Array, weights: Array, out: Array, start: int, stop: int
) -> None:
    """Each voxel of `out` from two places along each axis of `source`, with their weights.

    `places` and `weights` have two rows, which list the three axes of `out` one after the other.
    """
    wide_vectors()
    planes, rows, size = out.shape
    line = np.empty(source.shape[2], np.float32)
    left, right = places[0, planes + rows :], places[1, planes + rows :]
    near, far = weights[0, planes + rows :], weights[1, planes + rows :]
    for row in range(start, stop):
        i, j = row // rows, planes + row % rows
        for x in range(len(line)):
            line[x] = 0
        for corner in range(4):
            weight = weights[corner // 2, i] * weights[corner % 2, j]
            if weight != 0:
                given = source[places[corner // 2, i], places[corner % 2, j]]
                for x in range(len(line)):
                    line[x] += weight * given[x]
        total = out[i, row % rows]
        for x in range(size):
            total[x] = near[x] * line[uint64(left[x])] + far[x] * line[uint64(right[x])]
