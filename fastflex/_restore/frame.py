"""The translation-invariant wavelet frame W, and the map u → Wᵀ prox(Wu).

The fine level has the three cosines of three taps on each axis, and the coarse level Haar's pair.
The squared responses of each bank sum to 1, so WᵀW is the identity.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fastflex._kernels.frame import lowpass, shrink_level, tabulate
from fastflex._kernels.runtime import launch
from fastflex._support.checks import Array

# Multiply-adds, or their equal in time, for each coefficient.
_WORK = 30


@dataclass(frozen=True, eq=False)
class Level:
    """A bank of filters, lowpass first, whose taps are `spacing` apart."""

    bank: Array
    spacing: int

    def layout(self, ndim: int) -> tuple[Array, Array]:
        """The kernels' `banks` and `bands`. An axis that the array lacks has the identity."""
        banks, bands = np.zeros((3, 3, 3), np.float32), np.ones(3, np.int64)
        banks[:, 0, 0] = 1
        for axis in _AXES[ndim]:
            banks[axis, : len(self.bank)], bands[axis] = self.bank, len(self.bank)
        return banks, bands


LEVELS = (
    Level(np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[9], [6], [18]]), spacing=1),
    Level(np.array([[1, 1, 0], [1, -1, 0]]) / 2, spacing=2),
)

# Where an array's axes lie among the kernels' three. Threads divide the first.
_AXES = {1: (2,), 2: (0, 2), 3: (0, 1, 2)}


def shrink(
    scene: Array, lams: Sequence[Array], eps: Sequence[Sequence[float]], threads: int
) -> Array:
    """Wᵀ prox(W scene), with lam·log(1 + |x|/eps) on each detail band of each level."""
    shape = [1, 1, 1]
    for axis, size in zip(_AXES[scene.ndim], scene.shape, strict=True):
        shape[axis] = size

    tables = [np.empty((len(level), 3), np.float32) for level in lams]
    for table, level_lams, level_eps in zip(tables, lams, eps, strict=True):
        tabulate(level_lams, np.array(level_eps), table)
    levels = list(zip(LEVELS, tables, strict=True))
    return _shrink_levels(scene.reshape(shape), scene.ndim, levels, threads).reshape(scene.shape)


def _shrink_levels(
    source: Array, ndim: int, levels: list[tuple[Level, Array]], threads: int
) -> Array:
    (level, table), *coarser = levels
    (banks, bands), spacing, work = level.layout(ndim), level.spacing, _WORK * source.size
    approx = np.empty_like(source)
    launch(partial(lowpass, source, banks, spacing, approx), len(source), threads, work)
    if coarser:
        approx = _shrink_levels(approx, ndim, coarser, threads)
    out = np.empty_like(source)
    task = partial(shrink_level, source, approx, banks, bands, spacing, table, out)
    launch(task, len(source), threads, work * len(table))
    return out


def band_means(values: Array, shape: tuple[int, ...]) -> list[Array]:
    """For each band of each level, the mean of a half spectrum times the squared response."""
    means = []
    passed = [np.ones(size) for size in values.shape]
    for level in LEVELS:
        total = values
        for axis, size in enumerate(shape):
            turns = np.outer(np.arange(values.shape[axis]) / size, np.arange(3) * level.spacing)
            responses = np.einsum("ft,bt->fb", np.exp(2j * np.pi * turns), level.bank)
            responses = np.abs(responses) ** 2 * passed[axis][:, None]
            total, passed[axis] = np.einsum("f...,fb->...b", total, responses), responses[:, 0]
        means.append(total.ravel() / values.size)
    return means
