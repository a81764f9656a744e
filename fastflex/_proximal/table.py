"""A problem's penalties, laid out as the segments and parameters that the kernels read."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import Any, ClassVar

import numpy as np

from fastflex._checkpoint.identity import Sample
from fastflex._kernels.runtime import Call, launch
from fastflex._kernels.solver import prox, step
from fastflex._proximal.user import user_prox, user_value
from fastflex._support.checks import Array
from fastflex._support.norms import dot

# A block is cut into segments of this many coordinates, which threads share.
SEGMENT = 16384
# The time of stepping one coordinate, in multiply-adds.
COORDINATE_WORK = 50


class Compiled:
    """A penalty that the kernels know. Its dataclass fields are its parameters."""

    _kind: ClassVar[int]
    _convex: ClassVar[bool] = False

    def _plain(self) -> "Compiled":
        """This penalty without what a user's subclass has redefined."""
        ours = next(kind for kind in type(self).__mro__ if "_kind" in vars(kind))
        return self if type(self) is ours else ours(*(vars(self)[f.name] for f in fields(ours)))


def index_ranges(starts: Array, stops: Array) -> Array:
    """The ranges from each start to its stop, joined."""
    lengths = stops - starts
    return np.repeat(stops - lengths.cumsum(), lengths) + np.arange(lengths.sum())


def _segments(*layout: bytes) -> tuple[Array, Array]:
    """A table's `segments` and `first`, from the bytes of its `edges`, `kinds` and `offsets`."""
    edges, kinds, offsets = (np.frombuffer(part, np.int64) for part in layout)
    counts = np.where(kinds >= prox.GROUP, 1, -(-np.diff(edges) // SEGMENT))
    first = np.concatenate([[0], counts.cumsum()])
    blocks = np.repeat(np.arange(len(kinds)), counts)
    skipped = (np.arange(first[-1]) - first[blocks]) * SEGMENT
    starts = edges[blocks] + skipped
    stops = np.append(starts[1:], edges[-1])
    segments = np.column_stack(
        [blocks, starts, stops, kinds[blocks], offsets.reshape(-1, 4)[blocks]]
    )
    segments[:, step.A] += skipped * segments[:, step.A_STRIDE]
    segments[:, step.B] += skipped * segments[:, step.B_STRIDE]
    return segments, first


# Cutting costs a small image as much as two iterations.
_FEW, _recent_segments = 64, lru_cache(maxsize=16)(_segments)


@dataclass(frozen=True, eq=False)
class PenaltyTable:
    """The penalties of blocks that lie one after another.

    Block ℓ has the coordinates `edges[ℓ]:edges[ℓ + 1]` and the segments `first[ℓ]:first[ℓ + 1]`.
    """

    edges: Array
    kinds: Array
    convex: Array
    known: Array  # Whether the prox is known to be exact, and `convex` to be the whole truth.
    offsets: Array  # Each block's columns A to B_STRIDE of `segments`.
    params: Array
    user_defined: dict[int, Any]
    segments: Array
    first: Array

    @classmethod
    def of(
        cls, groups: Sequence[tuple[Any, int]], edges: Array, dtype: Any, order: Array | None = None
    ) -> "PenaltyTable":
        """Lay out `groups`, each a penalty and the number of consecutive blocks that it is for.

        A parameter that is an array spans its group, once it has been put in `order`.
        """
        count = len(edges) - 1
        kinds, convex = np.full(count, prox.USER_DEFINED), np.zeros(count, bool)
        offsets, user_defined = np.zeros((count, 4), np.int64), {}
        params, used, block = [np.zeros(1)], 1, 0
        for penalty, length in groups:
            here, block = slice(block, block + length), block + length
            if not isinstance(penalty, Compiled) or penalty._plain() is not penalty:
                user_defined.update(dict.fromkeys(range(here.start, here.stop), penalty))
                convex[here] = getattr(penalty, "convex", False) in (True,)
                continue
            kinds[here], convex[here] = penalty._kind, penalty._convex
            for place, (name, given) in enumerate(vars(penalty).items()):
                values = np.asarray(given)
                offsets[here, 2 * place] = used
                if values.ndim:
                    if values.size != (size := edges[block] - edges[here.start]):
                        raise ValueError(
                            f"{name} of {type(penalty).__name__} has {values.size} entries, "
                            f"but the penalty is given for {size} coordinates; give one number, "
                            "or one for each"
                        )
                    values = values if order is None else values[order]
                    offsets[here, 2 * place] += edges[here] - edges[here.start]
                    offsets[here, 2 * place + 1] = 1
                if penalty._kind == prox.BOX:  # x must be able to lie exactly on a bound.
                    with np.errstate(over="ignore"):
                        values = values.astype(dtype)
                params.append(values.ravel())
                used += values.size
        known = convex | (kinds != prox.USER_DEFINED)
        return cls._cut(edges, kinds, convex, known, offsets, np.concatenate(params), user_defined)

    @classmethod
    def _cut(
        cls, edges: Array, kinds: Array, convex: Array, known: Array, offsets: Array,
        params: Array, user_defined: dict[int, Any],
    ) -> "PenaltyTable":  # fmt: skip
        layout = (np.asarray(part, np.int64).tobytes() for part in (edges, kinds, offsets))
        segments, first = (_recent_segments if len(kinds) <= _FEW else _segments)(*layout)
        return cls(edges, kinds, convex, known, offsets, params, user_defined, segments, first)

    def _per_block(self, chosen: Any) -> tuple[Array, Array, Array]:
        return self.kinds[chosen], self.convex[chosen], self.known[chosen]

    def only(self, first: int, stop: int | None = None) -> "PenaltyTable":
        """The table of one block, or of a range of them."""
        here, users = slice(first, stop or first + 1), self.user_defined
        chosen = {
            block - first: users[block] for block in range(first, here.stop) if block in users
        }
        edges = self.edges[first : here.stop + 1] - self.edges[first]
        return self._cut(edges, *self._per_block(here), self.offsets[here], self.params, chosen)

    def refined(self) -> "PenaltyTable":
        """The same objective, with each coordinate of a separable penalty as its own block."""
        counts = np.where(self.kinds >= prox.GROUP, 1, np.diff(self.edges))
        parents = np.repeat(np.arange(len(counts)), counts)
        starts = index_ranges(self.edges[:-1], self.edges[:-1] + counts)
        offsets = self.offsets[parents]
        offsets[:, ::2] += (starts - self.edges[parents])[:, None] * offsets[:, 1::2]
        ends = counts.cumsum()
        user_defined = {
            int(ends[block]) - 1: penalty for block, penalty in self.user_defined.items()
        }
        per_block = (*self._per_block(parents), offsets)
        return self._cut(np.append(starts, self.edges[-1]), *per_block, self.params, user_defined)

    def identity(self) -> Iterator[Any]:
        yield from (self.segments, self.params)
        yield from (type(penalty).__qualname__ for penalty in self.user_defined.values())
        if self.user_defined:  # These can only be known by what they do.
            probe = np.random.default_rng(0).standard_normal(self.edges[-1])
            proxes = [user_prox(p, probe[self.block(b)], 1.0) for b, p in self.user_defined.items()]
            yield Sample(np.concatenate(proxes))
            yield Sample(self.values(probe, 1).clip(max=1e30))

    @property
    def exact(self) -> bool:
        """Whether every prox is known to be. A user's is trusted if it says that it is convex."""
        return bool(self.known.all())

    @property
    def may_be_convex(self) -> bool:
        return bool((self.convex | ~self.known).all())

    def block(self, block: int) -> slice:
        return slice(int(self.edges[block]), int(self.edges[block + 1]))

    def segments_of(self, blocks: Array) -> Array:
        if len(self.segments) == len(self.kinds):
            return blocks
        return index_ranges(self.first[blocks], self.first[blocks + 1])

    def interleaved(self, chosen: Array) -> Array:
        """Segments in the order of how far into their blocks they lie.

        Each thread then gets an equal share of the busy blocks and the resting ones, and in an
        image the rows whose products it computes.
        """
        if len(self.segments) == len(self.kinds):
            return chosen
        blocks = self.segments[chosen, step.BLOCK]
        depths = (chosen - self.first[blocks] + 0.5) / np.diff(self.first)[blocks]
        return chosen[np.argsort(depths, kind="stable")]

    def run(
        self, kernel: Callable[..., None], arguments: tuple[Array, ...], chosen: Array, threads: int
    ) -> Array:
        """One number for each chosen segment, from a kernel of `step`."""
        out = np.empty(len(chosen))
        work = len(chosen) * self.edges[-1] / len(self.segments) * COORDINATE_WORK / 4
        launch(Call(kernel, *arguments, chosen, out), len(chosen), threads, work)
        return out

    def values(self, x: Array, threads: int, projected: bool = False) -> Array:
        """The penalty on each segment."""
        every = np.arange(len(self.segments))
        values = self.run(step.evaluate, (x, self.segments, self.params), every, threads)
        for block, penalty in self.user_defined.items():
            values[self.first[block]] = user_value(penalty, x[self.block(block)], projected)
        return values

    def squares(self, x: Array, threads: int) -> Array:
        """‖x‖² on each segment."""
        return self.run(step.square, (x, self.segments), np.arange(len(self.segments)), threads)

    def certificate(
        self, x: Array, gradient: Array, left: Array, taus: Array, chosen: Array, threads: int
    ) -> float:
        """‖gradient + a subgradient‖² on these segments. A user's prox has `left` its own."""
        total = 0.0
        if self.user_defined:
            users = self.segments[chosen, step.KIND] == prox.USER_DEFINED
            for start, stop in self.segments[chosen[users], step.START : step.STOP + 1]:
                total += dot(part := gradient[start:stop] + left[start:stop], part)
            chosen = chosen[~users]
        arguments = (x, gradient, self.segments, self.params, taus)
        return total + float(self.run(step.certify, arguments, chosen, threads).sum())

    def subgradient(self, x: Array, gradient: Array, steps: Array | float) -> Array:
        """The one at x that is nearest to -gradient. Each coordinate has its plain step.

        A prox that is not convex may jump from a critical point, unless its step is far shorter.
        """
        taus, out = np.full(x.size, steps), np.empty_like(x)
        step.subgradients(x, gradient, self.segments, self.params, 1e-9 * taus, out)
        for block, penalty in self.user_defined.items():
            here, found = self.block(block), []
            for tau in taus[here].min() * np.array([1, 1e-5][: 2 - self.convex[block]]):
                new = user_prox(penalty, v := x[here] - tau * gradient[here], float(tau))
                found.append(
                    np.where((new == 0) & (x[here] == 0), -gradient[here], (v - new) / tau)
                )
            out[here] = found[np.abs(found + gradient[here]).sum(axis=1).argmin()]
        return out

    def prox(self, x: Array, tau: float | Array, slope: Array | None = None) -> Array:
        """x ← the prox at x - tau·slope, with a step for all blocks or each. Return x's change."""
        slope, change = np.zeros_like(x) if slope is None else slope, np.empty_like(x)
        taus, chosen = (
            np.full(len(self.kinds), tau),
            self.segments[:, step.KIND] != prox.USER_DEFINED,
        )
        count = int(chosen.sum())
        step.step(
            x, slope, x[:0], change, self.segments, self.params, taus,
            np.zeros_like(taus), np.ones_like(taus), np.zeros(len(chosen)), np.flatnonzero(chosen),
            np.empty((count, 4)), 0, count,
        )  # fmt: skip
        for block, penalty in self.user_defined.items():
            here, tau = self.block(block), float(taus[block])
            new = user_prox(penalty, x[here] - tau * slope[here], tau)
            change[here], x[here] = new - x[here], new
        return change


class Active:
    """A set of blocks, with the segments that it consists of: compiled ones, then users'."""

    def __init__(self, blocks: Array, table: PenaltyTable) -> None:
        self.blocks, self.table = np.array(blocks, np.int64), table
        user_defined = table.kinds[blocks] == prox.USER_DEFINED
        self.user_defined = blocks[user_defined]
        self.compiled = table.interleaved(table.segments_of(blocks[~user_defined]))
        self.segments = np.concatenate([self.compiled, table.first[self.user_defined]])
        self.size = int((table.edges[blocks + 1] - table.edges[blocks]).sum())
        self.sums, self.steps = np.empty((len(self.segments), 4)), np.empty(len(blocks))
        self.call: Call | None = None  # Its step, once that has been bound to the buffers.

    @cached_property
    def coordinates(self) -> slice | Array:
        edges = self.table.edges
        start, stop = int(edges[self.blocks[0]]), int(edges[self.blocks[-1] + 1])
        if stop - start == self.size:
            return slice(start, stop)
        return index_ranges(edges[self.blocks], edges[self.blocks + 1])
