"""The real Fourier transform of any shape, in both precisions."""

import math
from functools import lru_cache

import numpy as np
import scipy.fft

from fastflex._kernels.runtime import launch
from fastflex._kernels.transforms import fft
from fastflex._support.buffers import on_heap
from fastflex._support.checks import Array

#: The time of one pass, in multiply-adds for each byte of the image.
PASS_WORK = 3


def fast_size(least: int) -> int:
    """The next length with no prime factor above 5."""
    return scipy.fft.next_fast_len(least, real=True)


def _radices(size: int) -> list[int]:
    """Factors of `size`, in the order of the passes. The last pass has no twiddle factors."""
    twos = (size & -size).bit_length() - 1
    odd, rest, factor = [], size >> twos, 3
    while rest > 1:
        factor = factor if factor * factor <= rest else rest
        if rest % factor:
            factor += 2
        else:
            odd.append(factor)
            rest //= factor
    last = [8] if twos % 2 and twos > 1 else [2] * (twos % 2)
    return odd + [4] * (twos // 2 - (last == [8])) + last


@lru_cache(maxsize=64)
def line(size: int, dtype: np.dtype, vector_bytes: int | None = None) -> fft.Line:
    """The tables for lines of this length, by default with the vectors that suit a row of it."""
    if vector_bytes is None:  # A half spectrum is padded to whole vectors.
        vector_bytes = (
            fft.WIDEST if size * dtype.itemsize >= 8 * fft.WIDEST else min(fft.WIDEST, 32)
        )
    kind, radices = np.result_type(dtype, np.complex64), _radices(size)
    awkward = max(radices, default=1) > fft.LARGEST_RADIX
    span = room = fast_size(2 * size - 2) if awkward else size
    stages, place, digits = [], np.zeros(room, np.int64), np.arange(room)
    for radix in _radices(room):
        span //= radix
        twiddles = np.outer(np.arange(span), np.arange(1, radix)).ravel() / (span * radix)
        turns = np.concatenate([np.arange(radix) / radix, twiddles])
        stages.append((radix, span, np.exp(-2j * np.pi * turns).astype(kind)))
        place, digits = place + digits % radix * span, digits // radix
    if not awkward:
        return fft.Line(dtype, stages, place, None, None, vector_bytes)
    steps = np.arange(size)
    chirp = np.exp(-1j * np.pi * (steps**2 % (2 * size)) / size)
    kernel, spectrum = np.zeros(room, complex), np.empty(room, kind)
    kernel[steps] = kernel[-steps] = chirp.conj()
    spectrum[place] = scipy.fft.fft(kernel) / room
    return fft.Line(dtype, stages, steps, chirp.astype(kind), spectrum, vector_bytes)


def forward(array: Array, threads: int) -> Array:
    """The half spectrum of a float32 or float64 array, as from `rfftn`."""
    if too_thin(array.shape):
        return scipy.fft.rfftn(array, workers=threads)
    kind = np.result_type(array.dtype, np.complex64)
    spectrum = on_heap((*array.shape[:-1], array.shape[-1] // 2 + 1), kind)
    _last_axis(np.ascontiguousarray(array), spectrum, False, threads)
    _other_axes(spectrum, "forward", threads)
    return spectrum


def backward(spectrum: Array, shape: tuple[int, ...], threads: int) -> Array:
    """The array of this shape that has this half spectrum, which may be overwritten."""
    if too_thin(shape):
        return scipy.fft.irfftn(spectrum, shape, workers=threads, overwrite_x=True)
    array, spectrum = on_heap(shape, spectrum.real.dtype), np.ascontiguousarray(spectrum)
    _other_axes(spectrum, "backward", threads)
    _last_axis(array, spectrum, True, threads)
    return array


def too_thin(shape: tuple[int, ...]) -> bool:
    """Whether most lanes of our vectors would be empty, so that SciPy is faster."""
    return min(math.prod(shape[:-1]), shape[-1]) < 4


def _last_axis(array: Array, spectrum: Array, inverse: bool, threads: int) -> None:
    rows = array.reshape(-1, array.shape[-1])
    halves = spectrum.view(array.dtype).reshape(len(rows), -1)
    scale = 1 / array.size if inverse else 1.0
    job = fft.Rows(line(rows.shape[1], array.dtype), rows, halves, inverse, scale)
    launch(job, job.items, threads, PASS_WORK * array.nbytes)


def _other_axes(spectrum: Array, operation: str, threads: int) -> None:
    pairs = spectrum.view(spectrum.real.dtype)
    for axis, size in enumerate(pairs.shape[:-1]):
        sheets = pairs.reshape(math.prod(pairs.shape[:axis]), size, -1)
        job = fft.Columns(line(size, pairs.dtype), sheets, operation)
        launch(job, job.items, threads, PASS_WORK * pairs.nbytes)
