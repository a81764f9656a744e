"""Work on whole float32 arrays of one to three axes, shared among threads."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from fastflex._kernels.restore import passes
from fastflex._kernels.runtime import Call, launch
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array

T = TypeVar("T")
#: For each entry along an axis: two places in the source, and their weights. Both have two rows.
Taps = tuple[Array, Array]

# Multiply-adds, or their equal in time, for each pixel of a compiled pass, and of one by NumPy.
_PASS_WORK, _NUMPY_WORK = 8, 40
# NumPy works on slabs of about so many pixels, which stay in the cache.
_SLAB = 1 << 17


def each_distinct(function: Callable[[Array], T], arrays: Sequence[Array]) -> list[T]:
    """The function of each array. One that is listed twice has one result, listed twice."""
    results = {key: function(array) for key, array in {id(a): a for a in arrays}.items()}
    return [results[id(array)] for array in arrays]


def as_volume(array: Array) -> Array:
    """A view with three axes."""
    return array[(None,) * (3 - array.ndim)]


def as_rows(array: Array) -> Array:
    """A view of a C-ordered array, with two axes."""
    return array.reshape(-1, array.shape[-1])


def run(kernel: Callable[..., None], count: int, size: int, threads: int, *arguments: Any) -> None:
    """Run a kernel on `count` items, which hold `size` pixels in all."""
    launch(Call(kernel, *arguments), count, threads, _PASS_WORK * size)


def add_scaled(out: Array, first: Array, second: Array, factor: float, threads: int) -> None:
    """out = first + factor·second, where `out` is one of the two."""
    rows = [as_rows(array) for array in (out, first, second)]
    run(passes.add_scaled, len(rows[0]), out.size, threads, *rows, float(factor))


def in_slabs(function: Callable[..., T], threads: int, *arrays: Array) -> list[T]:
    """The results of a NumPy function on slabs of these arrays, along their first axis."""
    length = len(arrays[0])
    count = min(-(-arrays[0].size // _SLAB), length)
    results: list[Any] = [None] * count

    def task(start: int, stop: int) -> None:
        for k in range(start, stop):
            part = slice(length * k // count, length * (k + 1) // count)
            results[k] = function(*(array[part] for array in arrays))

    launch(task, count, threads, _NUMPY_WORK * arrays[0].size)
    return results


def picks(places: Array) -> Taps:
    """The taps that copy these places."""
    return np.array([places, places]), np.array([1 + 0 * places, 0 * places])


def halves(size: int) -> Taps:
    """The taps that average pairs. A last entry may stand alone."""
    return np.minimum(np.arange(0, size, 2) + np.c_[:2], size - 1), np.full((2, -(-size // 2)), 0.5)


def doubles(places: Array, size: int | None = None) -> Taps:
    """The taps that interpolate at these places, from a grid half as dense and of this size."""
    pairs = np.array([places // 2, places // 2 + 2 * (places % 2) - 1])
    return pairs if size is None else pairs.clip(0, size - 1), [[0.75], [0.25]] + 0.0 * places


def resample(source: Array, taps: Sequence[Taps], threads: int, out: Array | None = None) -> Array:
    """A C-ordered `source`, through the taps of each axis."""
    if out is None:
        out = aligned(tuple(places.shape[1] for places, _ in taps), np.float32)
    taps = [picks(np.zeros(1, int))] * (3 - len(taps)) + list(taps)
    places, weights = (np.concatenate(part, axis=1) for part in zip(*taps, strict=True))
    tables = places.astype(np.int64), weights.astype(np.float32)
    rows, size = math.prod(out.shape[:-1]), 2 * out.size
    run(passes.resample, rows, size, threads, as_volume(source), *tables, as_volume(out))
    return out


def fill_smoothly(values: Array, unknown: Array, threads: int) -> None:
    """Overwrite the unknown values with averages of the nearest others, at any distance."""
    np.copyto(values, 0, where=unknown)
    if unknown.all() or not unknown.any():
        return
    pairs = [halves(size) for size in values.shape]
    shares = resample(np.logical_not(unknown).astype(np.float32), pairs, threads)
    coarse = resample(values, pairs, threads)
    coarse /= np.maximum(shares, 1e-9)
    fill_smoothly(coarse, shares == 0, threads)
    taps = [doubles(np.arange(size), -(-size // 2)) for size in values.shape]
    np.copyto(values, resample(coarse, taps, threads), where=unknown)


def sample(array: Array, most: int = 1 << 15) -> Array:
    """So many entries of an array at most, evenly spread.

    The stride favours no column, nor any pattern of two, three or five.
    """
    stride = max(-(-array.size // most), 1)
    while math.gcd(stride, 30 * max(array.size, 1)) > 1:
        stride += 1
    return array.reshape(-1)[::stride] if array.flags.c_contiguous else array.flat[::stride]
