"""Sequences of sets of block numbers, packed so that compiled code can sweep through them."""

import numbers
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from fastflex._support.checks import Array

_FIRST = np.zeros(1, np.int64)


@dataclass(frozen=True)
class Sets:
    """Set i is `blocks[starts[i]:stops[i]]`, so nested sets share their storage.

    `single` says that set i is just `blocks[i]`. A part of the sequence inherits it from the whole,
    so that where a run is cut does not change which code steps it.
    """

    blocks: Array
    starts: Array
    stops: Array
    single: bool

    @classmethod
    def singles(cls, blocks: Array) -> "Sets":
        return cls(blocks, np.arange(len(blocks)), np.arange(1, len(blocks) + 1), True)

    @classmethod
    def of(cls, sets: Iterable[Array]) -> "Sets":
        listed = list(sets)
        bounds = np.array([0, *map(len, listed)]).cumsum()
        return cls(np.concatenate(listed), bounds[:-1], bounds[1:], bool(bounds[-1] == len(listed)))

    @classmethod
    def prefixes(cls, blocks: Array, lengths: Array) -> "Sets":
        return cls(blocks, np.zeros_like(lengths), lengths, False)

    @classmethod
    def one(cls, blocks: Array) -> "Sets":
        return cls(blocks, _FIRST, np.array([len(blocks)]), False)

    def __len__(self) -> int:
        return len(self.starts)

    def __iter__(self) -> Iterator[Array]:
        """Each set, in ascending order."""
        for start, stop in zip(self.starts.tolist(), self.stops.tolist(), strict=True):
            blocks = self.blocks[start:stop].copy()
            blocks.sort()
            yield blocks

    def part(self, start: int, stop: int) -> "Sets":
        if start == 0 and stop >= len(self):
            return self
        if self.single:
            return Sets.singles(self.blocks[start:stop])
        return Sets(self.blocks, self.starts[start:stop], self.stops[start:stop], False)

    def missing(self, count: int) -> Array:
        """Those of `count` blocks that are in no set."""
        return np.flatnonzero(np.bincount(self.blocks, minlength=count) == 0)

    def require_within(self, name: str, count: int) -> None:
        if (largest := self.blocks.max()) >= count:
            raise ValueError(
                f"{name} names block {largest}, but the problem's blocks are 0 to {count - 1}"
            )

    def require_all(self, name: str, count: int) -> None:
        self.require_within(name, count)
        if (missing := self.missing(count)).size:
            more = f" and {missing.size - 1} more" if missing.size > 1 else ""
            raise ValueError(
                f"{name} skips block {missing[0]}{more}; each of the problem's {count} blocks "
                "must appear in it"
            )


def checked_sets(name: str, sets: Any, one: bool = False) -> Sets:
    """Pack a user's list of sets of block numbers, or the `one` set in it that the user gave."""
    try:
        listed = [sorted(set(blocks)) for blocks in sets]
    except TypeError:
        kind = (
            "set of block numbers" if one else "list of sets of block numbers, like [[0], [0, 1]]"
        )
        raise TypeError(f"{name} must be a {kind}, not {sets[0] if one else sets!r}") from None
    if not listed or not all(listed):
        raise ValueError(f"{name} is empty or holds an empty set; an iteration needs a block")
    flat = list(chain.from_iterable(listed))
    for block in flat:
        if type(block) is not int and (
            isinstance(block, bool) or not isinstance(block, numbers.Integral)
        ):
            raise TypeError(f"{name} must hold block numbers, which are integers, not {block!r}")
        if int(block) < 0:
            raise ValueError(f"{name} names block {block}, but block numbers start at 0")
    bounds = np.array([0, *map(len, listed)]).cumsum()
    return Sets(np.array(flat, np.int64), bounds[:-1], bounds[1:], len(flat) == len(listed))
