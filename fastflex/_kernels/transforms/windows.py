"""Between a periodic volume and a window on it. A kernel does the window's rows `start:stop`.

The window begins at `corner`, may wrap round, and is no larger than the volume. `weights` has a row
for each axis, and a voxel's weight is the product of the three.
"""

from fastflex._kernels.runtime import kernel, wide_vectors
from fastflex._support.checks import Array


@kernel
def transfer(
    volume: Array, window: Array, corner: Array, weights: Array, back: bool, start: int, stop: int
) -> None:
    """window = weights·volume, or if `back`, volume += weights·window."""
    wide_vectors()
    _, rows, size = window.shape
    wrap = min(volume.shape[2] - corner[2], size)
    for row in range(start, stop):
        i, j = divmod(row, rows)
        line = volume[(corner[0] + i) % volume.shape[0], (corner[1] + j) % volume.shape[1]]
        scale = weights[0, i] * weights[1, j]
        for first, last, at in ((0, wrap, corner[2]), (wrap, size, 0)):
            there, here, shares = line[at:], window[i, j, first:last], weights[2, first:last]
            if back:
                for x in range(len(here)):
                    there[x] += scale * shares[x] * here[x]
            else:
                for x in range(len(here)):
                    here[x] = scale * shares[x] * there[x]
