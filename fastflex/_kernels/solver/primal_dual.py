"""The two halves of a step of Chambolle and Pock (2011), for a stack of square operators.

Vectors are flat, and an item is `RUN` entries of each. Operator c owns the row `y[c]`. It is a
stencil along one axis, or, if `axes[c]` has no stride, its product waits in `products[c]`.

A stencil's `taps[c, i, t]` is at row i and column i + t - REACH of its matrix on a short axis. The
middle row stands for all those left out. `axes[c]` has the stride, the length and the short length.

Each row of `terms` is a function of v - `centres[c]`. It is a·‖·‖₁ + ½b·‖·‖² within bounds, or a
times the sum of the norms of each pixel's vector over some operators, from this one on.
"""

import numpy as np

from fastflex._kernels.runtime import helper, kernel, stack, wide_vectors
from fastflex._support.checks import Array

RUN, REACH = 2048, 2
L1, L2, LOWER, UPPER, CENTRED, GROUP = range(6)


@helper
def _add_product(
    taps: Array, axis: Array, source: Array, product: Array, factor: float, out: Array, lo: int
) -> None:
    """out += factor · an operator's product with `source`, from entry `lo` on."""
    wide_vectors()
    (stride, length, short), done = axis, 0
    if not stride:
        known = product[lo:]
        for j in range(out.size):
            out[j] += factor * known[j]
    while stride and done < out.size:
        line, within = divmod(lo + done, stride)
        place, middle = line % length, short // 2
        row = min(place, max(middle, place - (length - short)))
        lines = length - short + middle + 1 - place if row == middle else 1
        part = out[done : done + lines * stride - within]
        for t in range(2 * REACH + 1):
            if taps[row, t]:
                tap, shifted = factor * taps[row, t], source[lo + done + (t - REACH) * stride :]
                for j in range(part.size):
                    part[j] += tap * shifted[j]
        done += part.size


@helper
def _prox(term: Array, centre: Array, tau: float, v: Array) -> None:
    """Replace v by the prox of a separable term."""
    wide_vectors()
    real, centred, lower, upper = v.dtype.type, term[CENTRED] != 0, term[LOWER], term[UPPER]
    level, shrink = tau * term[L1], real(1) / (real(1) + tau * term[L2])
    for j in range(v.size if centred else 0):
        v[j] -= centre[j]
    for j in range(v.size):
        new = shrink * (v[j] - (level if v[j] > level else -level if v[j] < -level else v[j]))
        v[j] = lower if new < lower else upper if new > upper else new
    for j in range(v.size if centred else 0):
        v[j] += centre[j]


@kernel
def dual(
    taps: Array, axes: Array, products: Array, terms: Array, centres: Array, numbers: Array,
    ahead: Array, y: Array, first: int, last: int,
) -> None:  # fmt: skip
    """y ← the prox of μ·g* at y + μ·A·ahead. `numbers` holds τ, μ and θ."""
    wide_vectors()
    mu, room, one = numbers[1], stack(y, RUN), y.dtype.type(1)
    for lo in range(first * RUN, last * RUN, RUN):
        work = room[: min(RUN, ahead.size - lo)]
        for c in range(len(y) - 1, -1, -1):
            v, weight, group = y[c, lo : lo + work.size], terms[c, L1], int(terms[c, GROUP])
            _add_product(taps[c], axes[c], ahead, products[c], mu, v, lo)
            if group == 0:  # Moreau's identity.
                for j in range(v.size):
                    work[j] = v[j] * (one / mu)
                _prox(terms[c], centres[c, lo:], one / mu, work)
                for j in range(v.size):
                    v[j] -= mu * work[j]
            for member in range(c, c + group):
                v = y[member, lo:]
                for j in range(work.size):
                    work[j] = v[j] * v[j] + work[j] if member > c else v[j] * v[j]
            for j in range(work.size if group > 0 else 0):
                norm = np.sqrt(work[j])
                work[j] = weight / (weight if norm < weight else norm)
            for member in range(c, c + group):
                v = y[member, lo:]
                for j in range(work.size):
                    v[j] *= work[j]


@kernel
def primal(
    taps: Array, axes: Array, products: Array, terms: Array, centres: Array, numbers: Array,
    y: Array, z: Array, x: Array, ahead: Array, first: int, last: int,
) -> None:  # fmt: skip
    """x ← the prox of τ·f at x - τ(Aᵀy + z), and `ahead` goes θ times the move beyond it.

    `taps` and `products` are those of Aᵀ, and f is the last of `terms`. `z` may be empty.
    """
    wide_vectors()
    tau, theta, room = numbers[0], numbers[2], stack(y, RUN)
    for lo in range(first * RUN, last * RUN, RUN):
        here, beyond, slope = x[lo : lo + RUN], ahead[lo:], z[lo : lo + RUN]
        v = room[: here.size]
        for j in range(v.size):
            v[j] = here[j] - tau * slope[j] if slope.size else here[j]
        for c in range(len(y)):
            _add_product(taps[c], axes[c], y[c], products[c], -tau, v, lo)
        _prox(terms[-1], centres[-1, lo:], tau, v)
        for j in range(v.size):
            here[j], beyond[j] = v[j], v[j] + theta * (v[j] - here[j])
