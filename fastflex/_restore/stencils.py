"""Small filters, which spare a new process the import of `scipy.ndimage`."""

import math

import numpy as np

from fastflex._kernels.restore.stencils import correlate
from fastflex._support.checks import Array


def filtered(array: Array, taps: Array, axis: int, stride: int = 1) -> Array:
    """The correlation with `taps` along an axis, in float32, at every `stride`th place they fit."""
    array, shape = np.ascontiguousarray(array, np.float32), list(array.shape)
    shape[axis] = (shape[axis] - len(taps)) // stride + 1
    out, blocks = np.empty(shape, np.float32), math.prod(shape[:axis])
    source = array.reshape(blocks, array.shape[axis], -1)
    correlate(source, taps.astype(np.float32), stride, out.reshape(blocks, shape[axis], -1))
    return out


def mean_of_three(array: Array, axis: int) -> Array:
    """The means of three neighbours. The axis shrinks by 2."""
    return filtered(array, np.full(3, 1 / 3), axis)


def laplacian(array: Array) -> Array:
    """The sum of each entry's differences from those of its nearest neighbours that exist."""
    total = np.zeros_like(array)
    for axis in range(array.ndim):
        lines, steps = total.swapaxes(0, axis), np.diff(array.swapaxes(0, axis), axis=0)
        lines[:-1] += steps
        lines[1:] -= steps
    return total


def spread(values: Array, extreme: np.ufunc, width: int) -> Array:
    """The extreme, by `np.minimum` or `np.maximum`, of the values within so many pixels."""
    for axis in [*range(values.ndim)] * width:
        given, values = values.swapaxes(0, axis), values.copy()
        lines = values.swapaxes(0, axis)
        extreme(lines[1:], given[:-1], out=lines[1:])
        extreme(lines[:-1], given[1:], out=lines[:-1])
    return values
