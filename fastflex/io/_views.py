"""Other arrangements of an array that may be on disk. None of them reads it until it is read."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastflex._support.checks import Array
from fastflex.io._lazy import BLOCK, Lazy, Region, by_frames, extent


class _Transposed(Lazy):
    def __init__(self, base: Any, order: Sequence[int], flips: Sequence[int]) -> None:
        super().__init__([base.shape[axis] for axis in order], base.dtype)
        self.base, self.order, self.flips = base, tuple(order), tuple(flips)
        self.back = tuple(np.argsort(order).tolist())

    def _in_base(self, region: Region) -> Region:
        spans = [
            slice(size - span.stop, size - span.start) if axis in self.flips else span
            for axis, (span, size) in enumerate(zip(region, self.shape, strict=True))
        ]
        return tuple(spans[axis] for axis in self.back)

    def read(self, region: Region) -> Array:
        return np.flip(self.base[self._in_base(region)].transpose(self.order), self.flips)

    def write(self, region: Region, values: Array) -> None:
        self.base[self._in_base(region)] = np.flip(values, self.flips).transpose(self.back)


def transposed(array: Any, order: Sequence[int], flips: Sequence[int] = ()) -> Any:
    """The array with its axes in `order`, and then mirrored along the axes `flips`."""
    if list(order) == sorted(order) and not flips:
        return array
    if isinstance(array, np.ndarray):
        return np.flip(array.transpose(order), tuple(flips))
    return _Transposed(array, order, flips)


class _Reshaped(Lazy):
    """Axes of size 1 aside, the two shapes end alike, in frames that are read one at a time."""

    def __init__(self, base: Any, shape: Sequence[int]) -> None:
        super().__init__(shape, base.dtype)
        self.base = base
        self.own, self.its = ([i for i, n in enumerate(s) if n > 1] for s in (shape, base.shape))
        self.shared = 0
        for own, its in zip(reversed(self.own), reversed(self.its), strict=False):
            if self.shape[own] != base.shape[its]:
                break
            self.shared += 1

    def read(self, region: Region) -> Array:
        own, its = (axes[: len(axes) - self.shared] for axes in (self.own, self.its))
        if own and self.shared < 2:
            return np.asarray(self.base[...]).reshape(self.shape)[region]

        def frame(index: tuple[int, ...], rest: Region) -> Array:
            place: Any = ()
            if own:
                number = np.ravel_multi_index(index, [self.shape[axis] for axis in own])
                place = np.unravel_index(number, [self.base.shape[axis] for axis in its])
            key = dict(zip(self.its, (*place, *rest), strict=True))
            return np.asarray(self.base[tuple(key.get(i, 0) for i in range(self.base.ndim))])

        values = by_frames(tuple(region[axis] for axis in self.own), len(own), frame)
        return values.reshape(extent(region))


def reshaped(array: Any, shape: Sequence[int]) -> Any:
    """The array in another shape, in C order."""
    if tuple(shape) == array.shape:
        return array
    return array.reshape(shape) if isinstance(array, np.ndarray) else _Reshaped(array, shape)


class _Picked(Lazy):
    def __init__(self, base: Any, axis: int, index: int) -> None:
        super().__init__(base.shape[:axis] + base.shape[axis + 1 :], base.dtype)
        self.base, self.axis, self.index = base, axis, index

    def read(self, region: Region) -> Array:
        return self.base[*region[: self.axis], self.index, *region[self.axis :]]


def picked(array: Any, axis: int, index: int) -> Any:
    """One entry along an axis."""
    if isinstance(array, np.ndarray):
        return np.moveaxis(array, axis, 0)[index]
    return _Picked(array, axis, index)


class _Broadcast(Lazy):
    def __init__(self, base: Any, shape: Sequence[int]) -> None:
        super().__init__(shape, base.dtype)
        self.base = base

    def read(self, region: Region) -> Array:
        spans = zip(region, self.base.shape, strict=True)
        values = self.base[tuple(span if size > 1 else slice(1) for span, size in spans)]
        return np.broadcast_to(values, extent(region))


def broadcast(array: Any, axes: Sequence[int], shape: Sequence[int]) -> Any:
    """An array that has these `axes` of `shape`, repeated along the others."""
    array = reshaped(array, [size if axis in axes else 1 for axis, size in enumerate(shape)])
    return (np.broadcast_to if isinstance(array, np.ndarray) else _Broadcast)(array, shape)


class Stacked(Lazy):
    """Arrays of one shape, along a new axis."""

    def __init__(self, arrays: Sequence[Any], axis: int = 0) -> None:
        shape = arrays[0].shape
        dtype = np.result_type(*{array.dtype for array in arrays})
        super().__init__((*shape[:axis], len(arrays), *shape[axis:]), dtype)
        self.arrays, self.axis = list(arrays), axis

    def read(self, region: Region) -> Array:
        rest = region[: self.axis] + region[self.axis + 1 :]
        values = np.empty(extent(region), self.dtype)
        layers = np.moveaxis(values, self.axis, 0)
        for number, array in enumerate(self.arrays[region[self.axis]]):
            layers[number] = array[rest]
        return values


class Mapped(Lazy):
    """A function of each sample, as `dtype`."""

    def __init__(self, base: Any, function: Callable[[Any], Any], dtype: Any) -> None:
        super().__init__(base.shape, dtype)
        self.base, self.function = base, function

    def read(self, region: Region) -> Array:
        return self.function(self.base[region])


def mapped(array: Any, function: Callable[[Any], Any], dtype: Any) -> Any:
    """A function of each sample, as `dtype`. An array in memory gives another."""
    lazy = Mapped(array, function, dtype)
    return lazy[...] if isinstance(array, np.ndarray) else lazy


def bin_width(size: int, count: int) -> float:
    """The width of each of `count` bins on an axis of `size` samples."""
    ratio = size / count
    # Programs round a level's size either way, which leaves a short bin or a few samples over.
    for factor in (2 ** round(math.log2(ratio)), round(ratio), math.ceil(ratio)):
        if factor >= 1 and count in (size // factor, -(-size // factor)):
            return float(factor)
    return ratio


def _edges(size: int, count: int) -> Array:
    """Where those bins start and end."""
    return np.minimum(np.rint(np.arange(count + 1) * bin_width(size, count)), size).astype(int)


class Reduced(Lazy):
    """A level of a pyramid: the means of bins or, for labels, the first sample of each."""

    def __init__(self, base: Any, shape: Sequence[int], *, mean: bool = True) -> None:
        super().__init__(shape, base.dtype)
        self.base, self.mean = base, mean
        self.edges = [_edges(size, count) for size, count in zip(base.shape, shape, strict=True)]

    def read(self, region: Region) -> Array:
        edges = [e[span.start : span.stop + 1] for e, span in zip(self.edges, region, strict=True)]
        fine = tuple(slice(int(e[0]), int(e[-1])) for e in edges)
        if math.prod(extent(fine)) > 4 * BLOCK and max(sizes := extent(region)) > 1:
            axis = int(np.argmax(sizes))
            span = region[axis]
            middle = (span.start + span.stop) // 2
            halves = slice(span.start, middle), slice(middle, span.stop)
            parts = [self.read((*region[:axis], half, *region[axis + 1 :])) for half in halves]
            return np.concatenate(parts, axis)
        values = self.base[fine]
        if not self.mean:
            return values[np.ix_(*(e[:-1] - e[0] for e in edges))]
        for axis, e in enumerate(edges):
            if len(e) - 1 != values.shape[axis]:
                values = np.add.reduceat(values, e[:-1] - e[0], axis, np.float64)
                values /= np.diff(e).reshape(-1, *[1] * (self.ndim - axis - 1))
        return (values if self.dtype.kind == "f" else np.rint(values)).astype(self.dtype)
