"""Sums of long vectors, which one thread would leave the others waiting for."""

from fastflex._kernels.runtime import Call, kernel, launch
from fastflex._support.checks import Array

_WORK = 25  # The time of one entry, in multiply-adds.


@kernel
def _combine(out: Array, keep: int, other: Array, sign: int, start: int, stop: int) -> None:
    mine, theirs, real = out[start:stop], other[start:stop], out.dtype.type
    for i in range(mine.size):
        mine[i] = real(sign) * theirs[i] + (real(keep) * mine[i] if keep else real(0))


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
