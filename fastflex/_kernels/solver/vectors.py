"""Sums and copies of long vectors, which one thread would leave the others waiting for."""

import numpy as np

from fastflex._kernels.runtime import Call, kernel, launch
from fastflex._support.checks import Array

_WORK = 25  # The time of one entry, in multiply-adds.


@kernel
def _combine(out: Array, keep: int, other: Array, sign: int, start: int, stop: int) -> None:
    mine, theirs, real = out[start:stop], other[start:stop], out.dtype.type
    for i in range(mine.size):
        kept = real(keep) * mine[i] if keep else real(0)
        mine[i] = kept + real(sign) * theirs[i] if sign else kept


def combine(out: Array, keep: int, other: Array, sign: int, threads: int) -> None:
    """out ← keep·out + sign·other, for flat arrays. With factors of 0 or ±1, that rounds once."""
    fixed = other.view()
    fixed.flags.writeable = False  # One compiled version serves all.
    launch(Call(_combine, out, keep, fixed, sign), out.size, threads, _WORK * out.size)


def copy_rows(source: Array, target: Array, threads: int) -> None:
    """target ← source, for arrays of one shape and any layout."""

    def task(start: int, stop: int) -> None:
        target[start:stop] = source[start:stop]

    launch(task, len(target), threads, _WORK * target.size)


@kernel
def _copy(source: Array, target: Array, faults: Array, start: int, stop: int) -> None:
    mine, theirs, finite = target[start:stop], source[start:stop], True
    for i in range(mine.size):
        mine[i] = theirs[i]
        finite &= abs(theirs[i]) < np.inf
    if not finite:
        faults[0] = True


def copy_finite(source: Array, target: Array, threads: int) -> bool:
    """target ← source, for C-ordered arrays of one shape and type. Return whether all is finite."""
    fixed, faults = source.reshape(-1), np.zeros(1, bool)
    fixed.flags.writeable = False
    call = Call(_copy, fixed, target.reshape(-1), faults)
    launch(call, target.size, threads, _WORK * target.size)
    return not faults[0]
