"""A step of Chambolle's (2004) projection for total-variation denoising, on any count of axes.

Images are flat, and axis a has `strides[a + 1]` after the whole size in `strides[0]`. The dual
variable `p[a]` belongs to the forward differences along that axis. It is zero at the axis's far
end and in the `strides[1]` entries that precede the image, so the divergence needs no edge case.

An item is a slab of whole planes. A step reads u one plane ahead of the p that it overwrites. So it
takes two passes: for u in each slab's first plane, and then for all the rest.
"""

import numpy as np

from fastflex._kernels.runtime import helper, kernel, stack, wide_vectors
from fastflex._support.checks import Array

_CHUNK = 2048


@helper
def _primal(image: Array, p: Array, strides: Array, u: Array, lo: int, hi: int) -> float:
    """u ← image - div p, from `lo` to `hi`. Return ‖div p‖² there."""
    wide_vectors()
    given, out, d, real = image[lo:hi], u[lo:hi], stack(u, _CHUNK), u.dtype.type
    for a in range(len(p)):
        here, behind = p[a, strides[1] + lo :], p[a, strides[1] + lo - strides[a + 1] :]
        for j in range(out.size):
            d[j] = (d[j] if a else real(0)) + (behind[j] - here[j])
    squares = real(0)
    for j in range(out.size):
        out[j], squares = given[j] + d[j], squares + d[j] * d[j]
    return squares


@helper
def _dual(u: Array, p: Array, strides: Array, weight: float, lo: int, hi: int) -> float:
    """p ← (p - τ∇u) / (1 + τ‖∇u‖/weight), from `lo` to `hi`. Return Σ‖∇u‖ there."""
    wide_vectors()
    norms, real, count = stack(u, _CHUNK), u.dtype.type, hi - lo
    tau, scale, variation = real(0.5 / len(p)), real(0.5 / len(p) / weight), real(0)
    for j in range(count):
        norms[j] = 0
    for a in range(len(p)):
        period, stride = strides[a], strides[a + 1]
        for line in range(lo - lo % period, hi, period):
            start = max(line, lo)
            here, ahead = u[start : min(line + period - stride, hi)], u[start + stride :]
            dual, squares = p[a, strides[1] + start :], norms[start - lo :]
            for j in range(here.size):
                slope = ahead[j] - here[j]
                dual[j], squares[j] = dual[j] - tau * slope, squares[j] + slope * slope
    for j in range(count):
        norm = np.sqrt(norms[j])
        norms[j], variation = real(1) / (real(1) + scale * norm), variation + norm
    for a in range(len(p)):
        dual = p[a, strides[1] + lo :]
        for j in range(count):
            dual[j] *= norms[j]
    return variation


@kernel
def step(
    image: Array, p: Array, strides: Array, weight: float, slab: int, heads: bool, u: Array,
    energies: Array, first: int, last: int,
) -> None:  # fmt: skip
    """The first pass if `heads`, else the second. `energies` gets ‖div p‖² + weight·Σ‖∇u‖."""
    wide_vectors()
    for item in range(first, last):
        start, energy = item * slab, 0.0 if heads else energies[item]
        stop, lead = (start + strides[1], 0) if heads else (min(start + slab, u.size), strides[1])
        for lo in range(start, stop, _CHUNK):
            hi = min(lo + _CHUNK, stop)
            energy += _primal(image, p, strides, u, min(lo + lead, stop), min(hi + lead, stop))
            if not heads:
                energy += weight * _dual(u, p, strides, weight, lo, hi)
        energies[item] = energy
