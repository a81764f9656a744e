"""Kronecker products of bands in one to three dimensions, planned once and run many times."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from fastflex._imaging.bands import Bands
from fastflex._imaging.grid import Grid
from fastflex._kernels.runtime import launch
from fastflex._kernels.transforms.kronecker import Product
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array

# Sub-bands of one shape, by their choice of 0 (low) or 1 (high) along each axis.
Parts = Mapping[tuple[int, ...], Array]
# A planned computation on fixed buffers. It takes a count of threads, and returns an inner product.
Task = Callable[[int], float]

# What the kernel spends on each element besides the taps, in multiply-adds.
OVERHEAD = 12


def chain(tasks: Sequence[Task]) -> Task:
    """The tasks in turn, with their results added."""
    if len(tasks) == 1:
        return tasks[0]
    return lambda threads: sum([task(threads) for task in tasks])


def _sheets(
    down: Bands, across: Bands, sources: Parts, targets: Parts, against: Parts, add: bool
) -> Task:
    product = Product(sources, targets, against, down, across, add)
    halves = len({key[0] for key in sources})
    passes = len(sources) * len({key[1] for key in targets}) * (across.width + OVERHEAD)
    passes += halves * len(targets) * (down.width + OVERHEAD)
    work = passes * next(iter(sources.values())).nbytes / 8

    def task(threads: int) -> float:
        launch(product, product.items, threads, work, grain=1)
        return float(product.sums.sum())

    return task


class Scratch:
    """Buffers that planned products share, since only one runs at a time."""

    def __init__(self) -> None:
        self.buffers: dict[object, Array] = {}
        self.grids: dict[object, Grid] = {}

    def grid(self, shape: tuple[int, ...], dtype: np.dtype, room: tuple[int, ...]) -> Grid:
        if (key := (shape, room)) not in self.grids:
            self.grids[key] = Grid(shape, dtype, room)
        return self.grids[key]

    def array(self, name: object, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        if (key := (name, shape)) not in self.buffers:
            self.buffers[key] = aligned(shape, dtype)
        return self.buffers[key]

    def like(self, name: object, model: Array) -> Array:
        return self.array(name, model.shape, model.dtype)


def separable(
    axes: Sequence[Bands], sources: Parts, targets: Parts, scratch: Scratch, *,
    add: bool = False, against: Parts | None = None,
) -> Task:  # fmt: skip
    """Plan targets (+)= (axes[0] ⊗ axes[1] ⊗ …)·sources, which gives ⟨against, that product⟩.

    A source that is left out counts as zero, and a target that is left out is not computed.
    """
    everything = (sources, targets, against or {})
    if len(axes) < 3:
        down = Bands.identity(1) if len(axes) == 1 else axes[0]
        stacks = [
            {(0, *key)[-2:]: part[(None,) * (3 - part.ndim)] for key, part in parts.items()}
            for parts in everything
        ]
        return _sheets(down, axes[-1], stacks[0], stacks[1], stacks[2], add)

    # A volume: each plane goes through the last two axes, and then each column through the first.
    model, tasks = next(iter(sources.values())), []
    depths, planes = sorted({key[0] for key in sources}), sorted({key[1:] for key in targets})
    middle = {(r, *plane): scratch.like((r, *plane), model) for r in depths for plane in planes}
    given: Parts
    made: Parts
    dotted: Parts
    for r in depths:
        given, made = (
            {k[1:]: v for k, v in parts.items() if k[0] == r} for parts in (sources, middle)
        )
        tasks.append(_sheets(axes[1], axes[2], given, made, {}, False))
    across = Bands.identity(model.shape[2])
    for plane in planes:
        given, made, dotted = (
            {(*k[:1], 0): np.swapaxes(v, 0, 1) for k, v in parts.items() if k[1:] == plane}
            for parts in (middle, *everything[1:])
        )
        tasks.append(_sheets(axes[0], across, given, made, dotted, add))
    return chain(tasks)
