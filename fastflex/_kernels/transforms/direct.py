"""A convolution by its definition, on a flat array in which each tap is an offset."""

from fastflex._kernels.runtime import kernel, wide_vectors
from fastflex._support.checks import Array

#: The count of taps is a multiple of `GROUP`, and an item is `RUN` entries: some whole vectors.
GROUP, RUN = 8, 64
_CHUNK = 16 * RUN


@kernel
def correlate(
    source: Array, taps: Array, offsets: Array, target: Array, first: int, last: int
) -> None:
    """target[i] ← Σ taps[t]·source[i + offsets[t]]."""
    wide_vectors()
    for lo in range(first * RUN, last * RUN, _CHUNK):
        out, x = target[lo : min(lo + _CHUNK, last * RUN)], source[lo:]
        for j in range(out.size):
            out[j] = 0
        for t in range(0, taps.size, GROUP):
            (a, b, c, d, e, f, g, h), at = taps[t : t + GROUP], offsets[t:]
            xa, xb, xc, xd = x[at[0] :], x[at[1] :], x[at[2] :], x[at[3] :]
            xe, xf, xg, xh = x[at[4] :], x[at[5] :], x[at[6] :], x[at[7] :]
            for j in range(out.size):
                near = out[j] + a * xa[j] + b * xb[j] + c * xc[j] + d * xd[j]
                out[j] = near + e * xe[j] + f * xf[j] + g * xg[j] + h * xh[j]
