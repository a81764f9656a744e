"""`rfftn` and `irfftn` in float32: on our kernels where they pay, and otherwise on SciPy's."""

import math
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
import scipy.fft

from fastflex._kernels import fft
from fastflex._kernels.runtime import launch
from fastflex._support.checks import Array

# A smaller array would not repay the kernels' compilation.
_LEAST_SIZE = 1 << 17
# Multiply-adds, or their equal in time, for each entry on each axis.
_WORK = 15


def forward(array: Array, threads: int) -> Array:
    """The half spectrum of a float32 array."""
    if not _suits(array.shape):
        return scipy.fft.rfftn(array, workers=threads)
    spectrum = np.empty((*array.shape[:-1], array.shape[-1] // 2 + 1), np.complex64)
    _last_axis(np.ascontiguousarray(array), spectrum, False, threads)
    _other_axes(spectrum, False, threads)
    return spectrum


def backward(spectrum: Array, shape: tuple[int, ...], threads: int) -> Array:
    """The array of this shape that has this complex64 half spectrum, which may be overwritten."""
    if not _suits(shape):
        return scipy.fft.irfftn(spectrum, shape, workers=threads, overwrite_x=True)
    array = np.empty(shape, np.float32)
    _other_axes(spectrum, True, threads)
    _last_axis(array, spectrum, True, threads)
    return array


def fast_size(least: int) -> int:
    """The next length that the kernels can transform."""
    return scipy.fft.next_fast_len(least, real=True)


def _suits(shape: tuple[int, ...]) -> bool:
    wide = min(math.prod(shape[:-1]), shape[-1]) >= fft.WIDTH
    return wide and math.prod(shape) >= _LEAST_SIZE and all(fast_size(n) == n for n in shape)


def _last_axis(array: Array, spectrum: Array, inverse: bool, threads: int) -> None:
    size, scale = array.shape[-1], 1 / array.size if inverse else 1.0
    task = partial(fft.real_lines, array.ravel(), _floats(spectrum), _roots(size), inverse, scale)
    groups = array.size // size // fft.WIDTH
    launch(partial(_with_scratch, task, size), groups, threads, _WORK * array.size)


def _other_axes(spectrum: Array, inverse: bool, threads: int) -> None:
    for axis, size in enumerate(spectrum.shape[:-1]):
        width = 2 * math.prod(spectrum.shape[axis + 1 :])
        task = partial(fft.columns, _floats(spectrum), width, _roots(size), inverse)
        strips = math.prod(spectrum.shape[:axis]) * -(-width // fft.WIDTH)
        launch(partial(_with_scratch, task, size), strips, threads, 2 * _WORK * spectrum.size)


def _with_scratch(task: Callable[..., None], size: int, start: int, stop: int) -> None:
    """Run a kernel with scratch of its own, whose rows do not straddle cache lines."""
    floats = 2 * (size + 2) * fft.WIDTH
    room = np.empty(floats + 16, np.float32)
    task(room[-room.ctypes.data % 64 // 4 :][:floats], start, stop)


def _floats(spectrum: Array) -> Array:
    return spectrum.ravel().view(np.float32)


@lru_cache(maxsize=16)
def _roots(size: int) -> Array:
    return np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)
