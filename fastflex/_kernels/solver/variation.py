"""The passes over the pixels in an iteration of ADMM for total variation.

Arrays have three axes, with leading ones of length 1 as need be. The image u lies in a `Grid`'s
buffer, whose rows have room for one more pixel. `state[c]` belongs to the forward differences along
the c-th of the image's own axes, which wrap round the grid. Its prox, a shrinkage of each pixel's
vector, is `kept` times the state. The kernels do the rows from `first` to `last` of all planes.

Not every difference is penalised. `marks[axis, index]` is 2 inside the image, 1 on a far edge where
the difference along that axis is left out, and 0 in the margin. What is left out is kept whole.
"""

import numpy as np

from fastflex._kernels.runtime import exact_helper, helper, kernel, stack, wide_vectors
from fastflex._support.checks import Array

CHUNK = 256
# The columns of `sums`: Σ‖∇u‖, Σ‖∇u‖² and ‖∇u - prox‖².
VARIATION, ENERGY, RESIDUAL = range(3)


@helper
def _counted(marks: Array, plane: int, row: int, axis: int) -> float:
    """The least mark of a column in which this row's difference along `axis` is penalised."""
    if marks[0, plane] < 1 + (axis == 0) or marks[1, row] < 1 + (axis == 1):
        return 3
    return 1 + (axis == 2)


@helper
def _advance_axis(
    here: Array, ahead: Array, s: Array, shares: Array, columns: Array, least: float,
    numbers: Array, slopes: Array, norms: Array, first: bool,
) -> float:  # fmt: skip
    """Move one component of the state, and add its squares to those of the axes before it."""
    carry, alpha, real = numbers[0], numbers[1], here.dtype.type
    zero, one, gaps = real(0), real(1), real(0)
    for j in range(here.size):
        counts = columns[j] >= real(least)
        slope, dual = ahead[j] - here[j], (one - shares[j]) * s[j] if counts else zero
        gap = slope - s[j] + dual
        s[j] = new = s[j] + (carry - one) * dual + alpha * gap
        slopes[j] = (zero if first else slopes[j]) + (slope * slope if counts else zero)
        norms[j] = (zero if first else norms[j]) + (new * new if counts else zero)
        gaps += gap * gap
    return gaps


@helper
def _shrink(shares: Array, slopes: Array, norms: Array, threshold: float) -> tuple[float, float]:
    real = shares.dtype.type
    variation = energy = real(0)
    for j in range(shares.size):
        norm = np.sqrt(norms[j])
        shares[j] = real(1) - threshold / norm if norm > threshold else real(0)
        variation, energy = variation + np.sqrt(slopes[j]), energy + slopes[j]
    return variation, energy


@kernel
def advance(
    u: Array, state: Array, kept: Array, marks: Array, numbers: Array, sums: Array, first: int,
    last: int,
) -> None:  # fmt: skip
    """state ← d + carry·(state - d) + α(∇u - d), for the last prox d. Then take the prox anew.

    `numbers` holds carry, α and the threshold. With no carry, the state is not yet set.
    """
    wide_vectors()
    count, planes, rows, size = state.shape
    slopes, norms = stack(u, CHUNK), stack(u, CHUNK)
    for index in range(first, last):
        plane, row = divmod(index, rows)
        u[plane, row, size] = u[plane, row, 0]
        if not numbers[0]:
            state[:, plane, row], kept[plane, row] = 0, 0
        variation = energy = residual = 0.0
        for lo in range(0, size, CHUNK):
            hi = min(lo + CHUNK, size)
            here, shares, columns = u[plane, row, lo:hi], kept[plane, row, lo:hi], marks[2, lo:hi]
            residual += _advance_axis(
                here, u[plane, row, lo + 1 : hi + 1], state[-1, plane, row, lo:hi], shares,
                columns, _counted(marks, plane, row, 2), numbers, slopes, norms, True,
            )  # fmt: skip
            for axis in range(3 - count, 2):
                ahead = u[(plane + 1 - axis) % planes, (row + axis) % rows, lo:hi]
                residual += _advance_axis(
                    here, ahead, state[axis - 3, plane, row, lo:hi], shares, columns,
                    _counted(marks, plane, row, axis), numbers, slopes, norms, False,
                )  # fmt: skip
            total, squares = _shrink(shares, slopes, norms, numbers[2])
            variation, energy = variation + total, energy + squares
        sums[index, VARIATION], sums[index, ENERGY] = variation, energy
        sums[index, RESIDUAL] = residual


@helper
def _reflected(s: float, share: float, counts: bool, numbers: Array) -> float:
    """ρ·(d - carry·(s - d)), for the prox d of s."""
    one = numbers.dtype.type(1)
    return numbers[1] * (s - (one + numbers[0]) * (one - share) * s if counts else s)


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
    real, weights = u.dtype.type, stack(u, 2)
    weights[0], weights[1] = numbers[0], numbers[1]  # No store can then be thought to change them.
    for index in range(first, last):
        plane, row = divmod(index, rows)
        out, columns, shares = u[plane, row, :size], marks[2, :size], kept[plane, row]
        if numbers[2]:
            copy = x[plane, row]
            for j in range(size):
                copy[j] = out[j]
        s, least = state[-1, plane, row], real(_counted(marks, plane, row, 2))
        wrapped = _reflected(s[-1], shares[-1], columns[-1] >= least, weights)
        out[0] = wrapped - _reflected(s[0], shares[0], columns[0] >= least, weights)
        for j in range(size - 1):
            behind = _reflected(s[j], shares[j], columns[j] >= least, weights)
            k = j + 1
            out[k] = behind - _reflected(s[k], shares[k], columns[k] >= least, weights)
        for axis in range(3 - count, 2):
            p, i = (plane - 1 + axis) % planes, (row - axis) % rows
            s, least = state[axis - 3, plane, row], real(_counted(marks, plane, row, axis))
            t, others, bound = state[axis - 3, p, i], kept[p, i], real(_counted(marks, p, i, axis))
            for j in range(size):
                behind = _reflected(t[j], others[j], columns[j] >= bound, weights)
                out[j] += behind - _reflected(s[j], shares[j], columns[j] >= least, weights)


@exact_helper
def _reflection(point: float, state: float) -> float:
    return point + point - state


@kernel
def relax(
    u: Array, state: Array, point: Array, observed: Array, mask: Array, numbers: Array, sums: Array,
    first: int, last: int,
) -> None:  # fmt: skip
    """state ← state + α(u - point). point ← state, moved by a share towards what is `observed`.

    `numbers` holds α and that share. u ← 2·point - state. `sums` gets ‖u - point‖² and
    ‖u - observed‖², for the old u and point. `mask` may be empty.
    """
    wide_vectors()
    alpha, share, zero = numbers[0], numbers[1], u.dtype.type(0)
    for index in range(first, last):
        plane, row = divmod(index, state.shape[1])
        here, s, p, gaps, misses = u[plane, row], state[plane, row], point[plane, row], 0.0, 0.0
        for j in range(s.size):
            gap = here[j] - p[j]
            p[j] = s[j] = s[j] + alpha * gap
            gaps += gap * gap
        if plane < observed.shape[0] and row < observed.shape[1]:
            data = observed[plane, row]
            hidden = mask[plane, row] if mask.size else mask[0, 0]
            for j in range(data.size):
                seen = not (hidden.size and hidden[j])
                misses += np.float64(here[j] - data[j] if seen else zero) ** 2
                p[j] += share * (data[j] - s[j]) if seen else zero
        for j in range(s.size):
            here[j] = _reflection(p[j], s[j])
        sums[index, 0], sums[index, 1] = gaps, misses


@kernel
def reflect(u: Array, state: Array, point: Array, numbers: Array, first: int, last: int) -> None:
    """state ← point + carry·(state - point), and u += weight·(2·point - state), for `numbers`."""
    wide_vectors()
    carry, weight = numbers[0], numbers[1]
    for index in range(first, last):
        plane, row = divmod(index, state.shape[1])
        here, s, p = u[plane, row], state[plane, row], point[plane, row]
        for j in range(s.size):
            s[j] = p[j] + carry * (s[j] - p[j])
            here[j] += weight * _reflection(p[j], s[j])


@kernel
def total(u: Array, wraps: bool, sums: Array, first: int, last: int) -> None:
    """sums ← Σ‖∇u‖ on each row, of an image on its own."""
    wide_vectors()
    planes, rows, size = u.shape
    for index in range(first, last):
        plane, row = divmod(index, rows)
        here = u[plane, row]
        below = u[plane, row + 1 if row + 1 < rows else 0 if wraps else row]
        behind = u[plane + 1 if plane + 1 < planes else 0 if wraps else plane, row]
        edge = (here[0] - here[-1]) ** 2 * wraps
        found = np.float64(
            np.sqrt(edge + (below[-1] - here[-1]) ** 2 + (behind[-1] - here[-1]) ** 2)
        )
        for j in range(size - 1):
            a, b, c = here[j + 1] - here[j], below[j] - here[j], behind[j] - here[j]
            found += np.sqrt(a * a + b * b + c * c)
        sums[index] = found
