"""Filters that vary over a periodic domain, as overlap-added FFTs of weighted windows."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from fastflex._imaging.filters import Filters
from fastflex._imaging.fourier import fast_size
from fastflex._kernels.runtime import Call, launch
from fastflex._kernels.transforms.windows import transfer
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array

#: Takes a source, a target and a count of threads.
Product = Callable[[Array, Array, int], float]

# Multiply-adds, or their equal in time, for each pixel that is moved.
_WORK = 8


def tile_weights(count: int, size: int, places: Array) -> Array:
    """A row for each of `count` tiles along an axis of `size`: its weight at these places."""
    among = np.clip((places + 0.5) * count / size - 0.5, 0, count - 1)
    return np.maximum(1 - np.abs(among - np.arange(count)[:, None]), 0)


def _span(weights: Array, rim: int) -> Array:
    """The places of a periodic axis that have weight, and a rim, in a length that suits the FFT."""
    size, held = len(weights), np.flatnonzero(weights)
    gaps = np.diff(held, prepend=held[-1] - size)
    needed = size + 1 - gaps.max()
    length = min(4 * fast_size(-(-int(needed + 2 * rim) // 4)), size)
    return (held[gaps.argmax()] - (length - needed) // 2 + np.arange(length)) % size


class Window(NamedTuple):
    """The part of the domain that one tile's filter acts on. Those of one shape share the rest."""

    tile: tuple[int, ...]
    corner: Array
    weights: Array
    filters: Filters
    pixels: Array


class OverlapAdd:
    """`weights` has `tile_weights` for each axis, and the filters reach as far as `rims`."""

    def __init__(self, weights: Sequence[Array], rims: Sequence[int], dtype: Any) -> None:
        @cache
        def shared(shape: tuple[int, ...]) -> tuple[Filters, Array]:
            return Filters(shape, 1, dtype), aligned(shape, dtype)

        axes = [
            [(k, at := _span(row, rim), row[at]) for k, row in enumerate(rows) if row.any()]
            for rows, rim in zip(weights, rims, strict=True)
        ]
        self._ones = np.ones((3, max(rows.shape[1] for rows in weights)), dtype)
        self.windows: list[Window] = []
        for parts in itertools.product(*axes):
            corner, table = np.zeros(3, np.int64), self._ones.copy()
            for axis, (_, places, row) in enumerate(parts, 3 - len(parts)):
                corner[axis], table[axis, : len(row)] = places[0], row
            tile, shape = tuple(k for k, _, _ in parts), tuple(len(row) for _, _, row in parts)
            self.windows.append(Window(tile, corner, table, *shared(shape)))

    def multipliers(self, psfs: Array) -> list[Array]:
        """For each window, that of its tile's PSF."""
        return [window.filters.of_kernel(psfs[window.tile]) for window in self.windows]

    def plan(
        self, multipliers: Sequence[Array], adjoint: bool = False, both: bool = False
    ) -> Product:
        """Plan out = Σ F_k(w_k·source), or its adjoint, or with weights on `both` sides of F_k.

        In the last case it gives the inner product of `source` and `out`. These may be one array.
        """
        steps = []
        for (_, corner, weights, filters, pixels), gains in zip(
            self.windows, multipliers, strict=True
        ):
            volume = pixels[(None,) * (3 - pixels.ndim)]
            taken = volume, corner, weights if both or not adjoint else self._ones, False
            added = volume, corner, weights if both or adjoint else self._ones, True
            task = filters.plan(pixels, gains, adjoint)
            steps.append((taken, task, added, math.prod(pixels.shape[:-1]), _WORK * pixels.size))

        def product(source: Array, out: Array, threads: int) -> float:
            three, total = (None,) * (3 - out.ndim), 0.0
            source, out = (source.copy() if source is out else source)[three], out[three]
            out.fill(0)
            for taken, task, added, rows, work in steps:
                launch(Call(transfer, source, *taken), rows, threads, work)
                total += task(threads)
                launch(Call(transfer, out, *added), rows, threads, work)
            return total

        return product
