"""Arrays that stay on disk until a region of them is asked for."""

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastflex._support.checks import Array
from fastflex._support.locks import locked
from fastflex.io._source import Refused, errors_naming

# A slice for each axis, with a start and a stop inside the array and no step.
Region = tuple[slice, ...]

# How many samples are handled at a time when an array is copied.
BLOCK = 2**20
# Reading this many bytes too many costs less than another call to the system.
_PAGE = 4096


def extent(region: Region) -> tuple[int, ...]:
    """The shape of a region."""
    return tuple(span.stop - span.start for span in region)


def points(region: Region) -> Iterator[tuple[int, ...]]:
    """Every index in a region, in C order."""
    return itertools.product(*(range(span.start, span.stop) for span in region))


def overlap(region: Region, corner: Sequence[int], shape: Sequence[int]) -> tuple[Region, Region]:
    """What a region shares with a box at `corner`, as a part of the region and of the box."""
    there, here = [], []
    for span, start, size in zip(region, corner, shape, strict=True):
        low = max(span.start, start)
        high = max(low, min(span.stop, start + size))
        there.append(slice(low - span.start, high - span.start))
        here.append(slice(low - start, high - start))
    return tuple(there), tuple(here)


def cells(shape: Sequence[int], sides: Sequence[int]) -> Iterator[Region]:
    """The regions of a grid, in C order. Those at the far edges are cut short."""
    spans = [
        [slice(start, min(start + side, size)) for start in range(0, size, side)]
        for size, side in zip(shape, sides, strict=True)
    ]
    return itertools.product(*spans)


def blocks(shape: Sequence[int], unit: Sequence[int] | None = None) -> Iterator[Region]:
    """Regions of about `BLOCK` samples that cover an array, each made of whole cells of `unit`.

    Without a unit, their samples one after another are the array's in C order.
    """
    sides = list(unit or [1] * len(shape))
    for axis in reversed(range(len(shape))):
        sides[axis] = min(shape[axis], sides[axis] * max(1, BLOCK // math.prod(sides)))
        if sides[axis] < shape[axis]:
            break
    return cells(shape, sides)


class Lazy:
    """An array that is indexed with integers and slices. Subclasses supply `read`."""

    def __init__(self, shape: Sequence[int], dtype: Any) -> None:
        self.shape = tuple(int(size) for size in shape)
        self.dtype = np.dtype(dtype).newbyteorder("=")
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        self.nbytes = self.size * self.dtype.itemsize

    def read(self, region: Region) -> Array:
        """The values in a region that is not empty, with all their axes."""
        raise NotImplementedError

    def write(self, region: Region, values: Array) -> None:
        """Store values of the region's shape."""
        raise TypeError("this array can only be read")

    def _split(self, key: Any) -> tuple[Region, tuple[Any, ...]]:
        """The smallest region around `key`, and the key within that region."""
        key = list(key) if isinstance(key, tuple) else [key]
        at = key.index(...) if ... in key else len(key)
        key[at : at + 1] = [slice(None)] * (self.ndim - len(key) + (... in key))
        region, within = [], []
        for part, size in zip(key, self.shape, strict=True):
            taken = range(size)[part if isinstance(part, slice) else operator.index(part)]
            if isinstance(taken, range):
                ends = (taken[0], taken[-1]) if taken else (0, -1)
                region.append(slice(min(ends), max(ends) + 1) if taken else slice(0, 0))
            else:
                region.append(slice(taken, taken + 1))
            within.append(slice(None, None, taken.step) if isinstance(taken, range) else 0)
        return tuple(region), tuple(within)

    def __getitem__(self, key: Any) -> Array:
        region, within = self._split(key)
        values = self.read(region) if all(extent(region)) else np.empty(extent(region))
        return np.asarray(values, self.dtype)[within]

    def __setitem__(self, key: Any, values: Any) -> None:
        region, within = self._split(key)
        if any(part not in (0, slice(None, None, 1)) for part in within):
            raise IndexError("an array on disk is written in whole regions, with no step")
        kept = [size for size, part in zip(extent(region), within, strict=True) if part != 0]
        values = np.broadcast_to(np.asarray(values, self.dtype), kept)
        self.write(region, values.reshape(extent(region)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[...], dtype)

    def __len__(self) -> int:
        return self.shape[0]


def by_frames(region: Region, leading: int, read: Callable[[Any, Region], Array]) -> Array:
    """A region put together from `read(index on the leading axes, region on the others)`."""
    frames = (read(index, region[leading:]) for index in points(region[:leading]))
    first, count = np.asarray(next(frames)), math.prod(extent(region[:leading]))
    if count == 1:
        return first.reshape(extent(region))
    values = np.empty((count, *first.shape), first.dtype)
    for number, frame in enumerate(itertools.chain([first], frames)):
        values[number] = frame
    return values.reshape(extent(region))


class RawArray(Lazy):
    """Samples that lie in C order in a file. They are not mapped, as that counts as memory used."""

    def __init__(self, path: Path, offset: int, shape: Sequence[int], dtype: Any) -> None:
        super().__init__(shape, dtype)
        self.path, self.offset, self.stored = path, int(offset), np.dtype(dtype)
        self.strides = [
            self.stored.itemsize * math.prod(self.shape[axis + 1 :]) for axis in range(self.ndim)
        ]

    def _run_axis(self, region: Region, slack: int) -> int:
        """The first axis along which the region is one run of bytes, but for gaps under `slack`."""
        sizes = extent(region)
        return next(
            axis
            for axis, stride in enumerate(self.strides)
            if sizes[axis + 1 :] == self.shape[axis + 1 :] or stride <= slack
        )

    def _position(self, index: Sequence[int]) -> int:
        return self.offset + sum(map(operator.mul, index, self.strides))

    def read(self, region: Region) -> Array:
        axis = self._run_axis(region, _PAGE)

        def run(index: tuple[int, ...], rest: Region) -> Array:
            values = np.empty((extent(rest)[0], *self.shape[axis + 1 :]), self.stored)
            file.seek(self._position((*index, rest[0].start)))
            if file.readinto(values.reshape(-1).view(np.uint8).data) < values.nbytes:
                raise Refused("the file is truncated")
            return values[:, *rest[1:]]

        with errors_naming(self.path), self.path.open("rb") as file:
            values = by_frames(region, axis, run)
        return values if self.stored.isnative else values.byteswap(True).view(self.dtype)

    def write(self, region: Region, values: Array) -> None:
        # Only the region's own bytes are touched, so that other processes can write beside it.
        axis = self._run_axis(region, 0)
        values = np.ascontiguousarray(values, self.stored)
        runs = values.reshape(math.prod(values.shape[:axis]), -1).view(np.uint8)
        # Without a lock, a client of NFS may write back whole pages that it has cached.
        with self.path.open("r+b") as file, locked(file):
            for index, run in zip(points(region[:axis]), runs, strict=True):
                file.seek(self._position((*index, region[axis].start)))
                file.write(run.data)
