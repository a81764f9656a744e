"""The translation-invariant wavelet frame W, and the map u → Wᵀ shrink(Wu).

The fine level has the three cosines of three taps on each axis, and the coarser ones Haar's pair.
The squared responses of each bank sum to 1, so WᵀW is the identity.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from fastflex._kernels.restore.frame import lowpass, shrink_level
from fastflex._kernels.restore.planes import shrink_plane
from fastflex._kernels.runtime import Call, launch
from fastflex._support.checks import Array

# Multiply-adds, or their equal in time, for each coefficient.
_WORK = 15


@dataclass(frozen=True, eq=False)
class Level:
    """A bank of filters, lowpass first, whose taps are `spacing` apart."""

    bank: Array
    spacing: int
    #: How far the middle of a coefficient's support lies beyond its index.
    shift: int


_HAAR = np.array([[1, 1, 0], [1, -1, 0]]) / 2
LEVELS = (
    Level(np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[9], [6], [18]]), 1, shift=1),
    Level(_HAAR, spacing=2, shift=2),
    Level(_HAAR, spacing=4, shift=4),
)

#: Where an array's axes lie among the kernels' three. Threads divide the first.
AXES = {1: (2,), 2: (0, 2), 3: (0, 1, 2)}


def volume_shape(shape: Sequence[int], fill: int = 1) -> tuple[int, ...]:
    """A shape of one to three axes, as the kernels' three."""
    if len(shape) == 2:
        return shape[0], fill, shape[1]
    return (fill, fill, *shape)[-3:]


def shrink(
    source: Array, ndim: int, tables: Sequence[Array], shares: Array, local: Array, threads: int
) -> Array:
    """Wᵀ shrink(W source), with a table for each level. The arrays are as the kernels want them."""
    level, (table, *coarser) = LEVELS[len(LEVELS) - len(tables)], tables
    (banks, bands), planes, work = _layout(level, ndim), source.shape[1], _WORK * source.size
    approx = source[:0]
    if coarser or ndim != 2:
        approx = np.empty_like(source)
        launch(Call(lowpass, source, banks, level.spacing, approx), planes, threads, work / 2, 1)
    if coarser:
        approx = shrink(approx, ndim, coarser, shares, local, threads)
    out, rule = np.empty_like(source), (level.spacing, table, shares)
    if ndim == 2:
        given = source[:, :, 0], approx[:, :, 0], _square_bank(level)
        call = Call(shrink_plane, *given, *rule, local[:, 0], level.shift, out[:, :, 0])
    else:
        call = Call(shrink_level, source, approx, banks, bands, *rule, local, level.shift, out)
    launch(call, planes, threads, work * table.shape[1], 1)
    return out


@cache
def _square_bank(level: Level) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, level.bank[:, : len(level.bank)].astype(np.float32)))


@cache
def _layout(level: Level, ndim: int) -> tuple[Array, Array]:
    """The kernels' `banks` and `bands`. An axis that the array lacks has the identity."""
    banks, bands = np.zeros((3, 3, 3), np.float32), np.ones(3, np.int64)
    banks[:, 0, 0] = 1
    for axis in AXES[ndim]:
        banks[axis, : len(level.bank)], bands[axis] = level.bank, len(level.bank)
    return banks, bands


def band_means(values: Array, shape: tuple[int, ...]) -> list[Array]:
    """For each band of each level, the mean of a half spectrum times the squared response."""
    means = []
    for responses in _responses(shape):
        total = values
        for response in responses:
            total = np.einsum("f...,fb->...b", total, response)
        means.append(total.ravel())
    return means


@cache
def _responses(shape: tuple[int, ...]) -> list[list[Array]]:
    """Each level's squared responses along each axis, times each frequency's share of the axis."""
    passed = [np.full(size, 1 / size) for size in shape]
    last = np.arange(shape[-1] // 2 + 1)
    passed[-1] = np.where(2 * last % shape[-1], 2, 1) / shape[-1]
    levels = []
    for level in LEVELS:
        responses = []
        for axis, size in enumerate(shape):
            turns = np.outer(np.arange(len(passed[axis])) / size, np.arange(3) * level.spacing)
            gains = np.abs(np.exp(2j * np.pi * turns) @ level.bank.T) ** 2
            responses.append(gains * passed[axis][:, None])
            passed[axis] = responses[-1][:, 0]
        levels.append(responses)
    return levels
