"""The passes over the pixels in a splitting round for total variation.

Arrays have three axes, with leading ones of length 1 as need be. The image u lies in a `Grid`'s
buffer, whose rows have room for one more pixel. `state[c]` belongs to the forward differences along
the c-th of the image's own axes, which wrap round the grid. Its prox, a shrinkage of each pixel's
vector, is `kept` times the state. The kernels do the rows from `first` to `last` of all planes.

Not every difference is penalised. `marks[axis, index]` is 2 inside the image, 1 on a far edge where
the difference along that axis is left out, and 0 in the margin. What is left out is kept whole.
"""

import numpy as np

from fastflex._kernels.runtime import helper, kernel, stack, wide_vectors
from fastflex._support.checks import Array

CHUNK = 512
# The columns of `sums`: the total variation, and ‖∇u - prox‖².
VARIATION, RESIDUAL = range(2)


@helper
def _counted(marks: Array, plane: int, row: int, axis: int) -> float:
    """The least mark of a column in which this row's difference along `axis` is penalised."""
    if marks[0, plane] < 1 + (axis == 0) or marks[1, row] < 1 + (axis == 1):
        return 3
    return 1 + (axis == 2)


@kernel
def advance(
    u: Array, state: Array, kept: Array, marks: Array, numbers: Array, sums: Array, first: int,
    last: int,
) -> None:  # fmt: skip
    """state ← d + carry·(state - d) + α(∇u - d), for the last prox d. Then take the prox anew.

    `numbers` holds carry, α and the threshold.
    """
    wide_vectors()
    count, planes, rows, size = state.shape
    carry, alpha, threshold = numbers[0], numbers[1], numbers[2]
    zero, one, tiny = u.dtype.type(0), u.dtype.type(1), u.dtype.type(1e-36)
    slopes, norms, gaps = stack(u, CHUNK), stack(u, CHUNK), stack(u, CHUNK)
    for index in range(first, last):
        plane, row = divmod(index, rows)
        variation = residual = 0.0
        for lo in range(0, size, CHUNK):
            hi = min(lo + CHUNK, size)
            here, shares, columns = u[plane, row, lo:hi], kept[plane, row, lo:hi], marks[2, lo:hi]
            for j in range(here.size):
                slopes[j] = norms[j] = gaps[j] = zero
            for axis in range(3 - count, 3):
                if axis == 2:
                    u[plane, row, size] = u[plane, row, 0]
                    ahead = u[plane, row, lo + 1 : hi + 1]
                else:
                    ahead = u[(plane + 1 - axis) % planes, (row + axis) % rows, lo:hi]
                s = state[axis + count - 3, plane, row, lo:hi]
                least = u.dtype.type(_counted(marks, plane, row, axis))
                for j in range(here.size):
                    counts = one if columns[j] >= least else zero
                    slope, d = ahead[j] - here[j], s[j] - counts * (one - shares[j]) * s[j]
                    s[j] = new = d + carry * (s[j] - d) + alpha * (slope - d)
                    slopes[j] += counts * slope * slope
                    norms[j] += counts * new * new
                    gaps[j] += (slope - d) * (slope - d)
            for j in range(here.size):
                shares[j] = max(one - threshold / np.sqrt(norms[j] + tiny), zero)
                variation += np.sqrt(slopes[j])
                residual += gaps[j]
        sums[index, VARIATION], sums[index, RESIDUAL] = variation, residual


@kernel
def pull(
    u: Array, state: Array, kept: Array, marks: Array, numbers: Array, x: Array, first: int,
    last: int,
) -> None:  # fmt: skip
    """u ← ρ·∇ᵀ(d - carry·(state - d)), for the prox d. `numbers` holds carry, ρ and a flag.

    If the flag is set, u is first copied to x.
    """
    wide_vectors()
    count, planes, rows, size = state.shape
    rho, both = numbers[1], numbers[1] * (u.dtype.type(1) + numbers[0])
    zero, one = u.dtype.type(0), u.dtype.type(1)
    for index in range(first, last):
        plane, row = divmod(index, rows)
        out, columns = u[plane, row, :size], marks[2, :size]
        if numbers[2]:
            copy = x[plane, row]
            for j in range(size):
                copy[j] = out[j]
        for j in range(size):
            out[j] = zero
        for term in range(2 * (3 - count), 6):  # Each axis's difference here, and the one behind.
            axis, behind = divmod(term, 2)
            p, i = (plane - behind * (axis == 0)) % planes, (row - behind * (axis == 1)) % rows
            s, shares = state[axis + count - 3, p, i], kept[p, i]
            least, sign = u.dtype.type(_counted(marks, p, i, axis)), one if behind else -one
            shift = behind * (axis == 2)
            target = out[shift:]
            for j in range(size - shift):
                lost = one - shares[j] if columns[j] >= least else zero
                target[j] += sign * (rho - both * lost) * s[j]
            if shift:
                lost = one - shares[size - 1] if columns[size - 1] >= least else zero
                out[0] += (rho - both * lost) * s[size - 1]
