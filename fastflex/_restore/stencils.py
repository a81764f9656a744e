"""Small filters in NumPy, which spare a new process the import of `scipy.ndimage`."""

import numpy as np

from fastflex._support.checks import Array


def mean_of_three(array: Array, axis: int, spacing: int = 1) -> Array:
    """The means of three entries that are `spacing` apart. The axis shrinks by 2·spacing."""
    lines = array.swapaxes(0, axis)
    total = lines[: -2 * spacing] + lines[spacing:-spacing]
    total += lines[2 * spacing :]
    total /= 3
    return total.swapaxes(0, axis)


def laplacian(array: Array) -> Array:
    """The sum of each entry's differences from those of its nearest neighbours that exist."""
    total = np.zeros_like(array)
    for axis in range(array.ndim):
        lines, steps = total.swapaxes(0, axis), np.diff(array.swapaxes(0, axis), axis=0)
        lines[:-1] += steps
        lines[1:] -= steps
    return total
