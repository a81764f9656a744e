"""The passes of a sketch: ADMM on a robust data term and a weighted total variation.

Arrays are periodic float32 volumes, so a picture has shape (rows, 1, columns). `steps` and their
`pulls` have one more axis in front, for the picture's axes, which `axes` names among the three.
Each split variable is kept beside its multiplier, its pull. The rows of `scene` and `blurred` may
end in spare numbers. A kernel does planes `start:stop`.
"""

import numpy as np
from numba import uint64

from fastflex._kernels.runtime import helper, kernel, wide_vectors
from fastflex._support.checks import Array

#: Each split variable is moved this many times as far as plain ADMM would move it.
RELAXATION = 1.8


@kernel
def split_data(
    blurred: Array,
    data: Array,
    precision: Array,
    sides: Array,
    tolerance: Array,
    fitted: Array,
    pulls: Array,
    tie: float,
    cap: float,
    giving: float,
    start: int,
    stop: int,
) -> None:
    """Move `fitted` between the blurred scene and the data, and write the blur's next target.

    A pixel pulls by its `precision` times its miss, up to cap/(1 + giving·(miss/tolerance)⁴). One
    whose side is 1 only pulls upwards, and one whose side is -1 only downwards.
    """
    wide_vectors()
    rho, most, share = np.float32(tie), np.float32(cap), np.float32(giving)
    relax, one, zero = np.float32(RELAXATION), np.float32(1), np.float32(0)
    for i in range(start, stop):
        for j in range(data.shape[1]):
            seen, given, weight, side = blurred[i, j], data[i, j], precision[i, j], sides[i, j]
            allowed, split, pull = tolerance[i, j], fitted[i, j], pulls[i, j]
            for x in range(len(given)):
                miss = (seen[x] - given[x]) / allowed[x]
                limit = most / (one + share * (miss * miss) * (miss * miss))
                free = relax * seen[x] + (one - relax) * split[x] + pull[x] / rho
                force = (free - given[x]) * weight[x] * rho / (weight[x] + rho)
                force = min(force, zero if side[x] > 0 else limit)
                pull[x] = max(force, zero if side[x] < 0 else -limit)
                split[x] = free - pull[x] / rho
                seen[x] = split[x] - pull[x] / rho


@helper
def _shift(volume: Array, i: int, j: int, axis: int, step: int, out: Array) -> None:
    """Write the row that lies one `step` (±1) along an axis from (i, j)."""
    wide_vectors()
    (planes, rows, _), size = volume.shape, len(out)
    row = volume[(i + step * (axis == 0)) % planes, (j + step * (axis == 1)) % rows]
    shift = step * (axis == 2) % size
    for x in range(size - shift):
        out[x] = row[uint64(x + shift)]
    for x in range(shift):
        out[uint64(size - shift + x)] = row[x]


@kernel
def split_steps(
    scene: Array, axes: Array, steps: Array, pulls: Array, tie: float, start: int, stop: int
) -> None:
    """Shrink the scene's steps. Beside a pixel of light u > 1, they cost only 1/u² as much."""
    wide_vectors()
    rho, relax, one = np.float32(tie), np.float32(RELAXATION), np.float32(1)
    size = steps.shape[3]
    ahead, squares = np.empty(size, np.float32), np.empty(size, np.float32)
    brightest = np.empty(size, np.float32)
    for i in range(start, stop):
        for j in range(scene.shape[1]):
            here = scene[i, j]
            for x in range(size):
                squares[x], brightest[x] = 1e-20, max(here[x], one)
            for k in range(len(axes)):
                _shift(scene, i, j, axes[k], 1, ahead)
                step, pull = steps[k, i, j], pulls[k, i, j]
                for x in range(size):
                    free = relax * (ahead[x] - here[x]) + (one - relax) * step[x] + pull[x] / rho
                    step[x] = free
                    squares[x] += free * free
                    brightest[x] = max(brightest[x], ahead[x])
            for x in range(size):
                squares[x] = min(rho, one / (brightest[x] * brightest[x] * np.sqrt(squares[x])))
            for k in range(len(axes)):
                step, pull = steps[k, i, j], pulls[k, i, j]
                for x in range(size):
                    pull[x] = step[x] * squares[x]
                    step[x] -= pull[x] / rho


@kernel
def gather(
    scene: Array,
    axes: Array,
    steps: Array,
    pulls: Array,
    tie: float,
    lifted: Array,
    lifts: Array,
    floor: float,
    ratio: float,
    start: int,
    stop: int,
) -> None:
    """Lift the scene to its `floor`, and write its next target over it.

    That is ∇ᵀ(steps - pulls/tie) + ratio·(lifted - lifts/(ratio·tie)).
    """
    wide_vectors()
    slack, size = np.float32(1 / tie), steps.shape[3]
    weight, lowest, relax = np.float32(ratio), np.float32(floor), np.float32(RELAXATION)
    last_step, last_pull = np.empty(size, np.float32), np.empty(size, np.float32)
    for i in range(start, stop):
        for j in range(scene.shape[1]):
            total, split, lift = scene[i, j], lifted[i, j], lifts[i, j]
            for x in range(size):
                free = split[x] + relax * (total[x] - split[x]) + lift[x] * (slack / weight)
                split[x] = max(free, lowest)
                lift[x] = (free - split[x]) * (weight / slack)
                total[x] = weight * split[x] - slack * lift[x]
            for k in range(len(axes)):
                step, pull = steps[k, i, j], pulls[k, i, j]
                _shift(steps[k], i, j, axes[k], -1, last_step)
                _shift(pulls[k], i, j, axes[k], -1, last_pull)
                for x in range(size):
                    total[x] += last_step[x] - step[x] - slack * (last_pull[x] - pull[x])


@kernel
def divide(
    blurred: Array,
    scene: Array,
    transfer: Array,
    squares: Array,
    ratio: float,
    ridge: float,
    start: int,
    stop: int,
) -> None:
    """Turn the spectra of the two targets into those of the scene nearest to both, and its blur.

    The blur's target counts `ratio` times. The scene's has been through ∇ᵀ∇ + `ridge`, and
    `squares` is the symbol of ∇ᵀ∇.
    """
    wide_vectors()
    weight, least = np.float32(ratio), np.float32(ridge)
    for i in range(start, stop):
        for j in range(scene.shape[1]):
            seen, sharp, gain, square = blurred[i, j], scene[i, j], transfer[i, j], squares[i, j]
            for x in range(len(seen)):
                power = gain[x].real * gain[x].real + gain[x].imag * gain[x].imag
                share = np.float32(1) / (weight * power + square[x] + least)
                sharp[x] = (weight * gain[x].conjugate() * seen[x] + sharp[x]) * share
                seen[x] = sharp[x] * gain[x]


@kernel
def greatest_bends(light: Array, out: Array) -> None:
    """Write the greatest size of a second difference along each axis, without wrapping round."""
    wide_vectors()
    planes, rows, size = light.shape
    most = np.zeros((3, size), np.float32)
    for i in range(planes):
        for j in range(rows):
            row = light[i, j]
            if 0 < i < planes - 1:
                _raise_to_bends(light[i - 1, j], row, light[i + 1, j], most[0])
            if 0 < j < rows - 1:
                _raise_to_bends(light[i, j - 1], row, light[i, j + 1], most[1])
            _raise_to_bends(row, row[1:], row[2:], most[2])
    for axis in range(3):
        out[axis] = 0
        for x in range(size):
            out[axis] = max(out[axis], most[axis, x])


@helper
def _raise_to_bends(before: Array, middle: Array, after: Array, most: Array) -> None:
    wide_vectors()
    for x in range(len(after)):
        most[x] = max(most[x], abs(before[x] - middle[x] - middle[x] + after[x]))
