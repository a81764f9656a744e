"""Any region of any Dask array, as a task that computes the blocks under it by itself.

If chunks took their rims from blocks that Dask computes, Dask would keep each block until all its
neighbours were restored, and idle threads would read ahead while the noise is estimated. Memory
would grow with the image. So a region's task runs a private copy of the steps that make its
blocks, and a block is made once for each region that touches it.

Only steps that serve a large part of the array, such as its mean, are left to Dask and run once.
"""

import bisect
import graphlib
import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
from dask.core import get_dependencies
from dask.task_spec import DataNode, GraphNode, List, Task, TaskRef
from dask.typing import Key

from fastflex._restore.tiling.chunks import Place
from fastflex._support.checks import Array

# A step that serves more blocks than this, or more than half of them, is not repeated.
_MOST_REPEATS = 64


@dataclass(frozen=True, eq=False)
class _Region:
    """A call that gives a region's pixels, from the values of the steps `borrowed` from Dask."""

    steps: dict[Any, Any]
    borrowed: list[Any]
    #: For each block: its key, the place wanted in it, and where that goes in the region.
    parts: list[tuple[Any, Place, Place]]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __call__(self, values: list[Any]) -> Array:
        given = zip(self.borrowed, values, strict=True)
        graph = self.steps | {key: DataNode(key, value) for key, value in given}
        cuts = [("cut-for-deblur", n) for n in range(len(self.parts))]
        for cut, (block, inside, _) in zip(cuts, self.parts, strict=True):
            graph[cut] = Task(cut, _cut, TaskRef(block), inside)
        pieces = dask.get(graph, cuts)
        masked = any(map(np.ma.isMaskedArray, pieces))
        region = (np.ma.zeros if masked else np.empty)(self.shape, self.dtype)
        for piece, (_, _, place) in zip(pieces, self.parts, strict=True):
            region[place] = piece
        return region


def _cut(block: Any, place: Place) -> Array:
    """A copy, so that the rest of the block is freed."""
    return np.array(block[place], subok=True)


def _named_inputs(step: Any) -> Iterable[Any]:
    """These include futures, whose keys need not be in the graph."""
    return step.dependencies if isinstance(step, GraphNode) else ()


class Regions:
    """Tasks that read `array`. They need the steps `shared` in their graph."""

    def __init__(self, array: Any) -> None:
        (self._array,) = dask.optimize(array)
        self._graph = dict(self._array.__dask_graph__())
        self._edges = [[0, *itertools.accumulate(sizes)] for sizes in array.chunks]
        # A future that is in the graph names itself as its input.
        self._inputs = {
            key: {*get_dependencies(self._graph, key), *_named_inputs(step)} - {key}
            for key, step in self._graph.items()
        }
        self._repeated = self._repeatable_steps()
        left = self._upstream(self._graph.keys() - self._repeated, self._graph.keys())
        self.shared = {key: self._graph[key] for key in left if key in self._graph}

    def _repeatable_steps(self) -> set[Key]:
        blocks = [(self._array.name, *index) for index in np.ndindex(self._array.numblocks)]
        most = min(_MOST_REPEATS, len(blocks) // 2)
        served: dict[Key, set[Key]] = {block: {block} for block in blocks}
        repeatable = set()
        for key in reversed(list(graphlib.TopologicalSorter(self._inputs).static_order())):
            own = served.pop(key, set())
            if key in self._graph and 0 < len(own) <= most and self._is_ordinary(key):
                repeatable.add(key)
                for source in self._inputs[key]:
                    served.setdefault(source, set()).update(own)
        return repeatable

    def _is_ordinary(self, key: Key) -> bool:
        """Whether this is a step that can run anywhere, and not data or a future.

        A cluster's shuffles are built around special kinds of task, and must stay in its hands.
        """
        near = [self._graph.get(each) for each in (key, *self._inputs[key])]
        special = any(isinstance(node, Task) and type(node) is not Task for node in near)
        return bool(dask.istask(near[0]) or self._inputs[key]) and not special

    def _upstream(self, keys: Iterable[Key], through: Any) -> list[Key]:
        """`keys`, and all that they depend on by way of the steps `through`."""
        found = dict.fromkeys(keys)
        waiting = list(found)
        while waiting:
            if (key := waiting.pop()) in through:
                new = [source for source in self._inputs[key] if source not in found]
                found.update(dict.fromkeys(new))
                waiting += new
        return list(found)

    def _crossings(self, axis: int, spans: list[slice]) -> list[tuple[int, slice, slice]]:
        """The blocks along an axis under `spans`, with the part of each and its place in a row."""
        edges, crossings, filled = self._edges[axis], [], 0
        for span in spans:
            first = bisect.bisect_right(edges, span.start) - 1
            for n in range(first, bisect.bisect_left(edges, span.stop)):
                low, high = max(span.start, edges[n]), min(span.stop, edges[n + 1])
                inside = slice(low - edges[n], high - edges[n])
                crossings.append((n, inside, slice(filled, filled := filled + high - low)))
        return crossings

    def read(self, spans: list[list[slice]]) -> Any:
        """A task, to be nested in another, for the region that is `spans` in a row on each axis."""
        parts: list[tuple[Any, Place, Place]] = []
        for crossing in itertools.product(*itertools.starmap(self._crossings, enumerate(spans))):
            index, inside, place = zip(*crossing, strict=True)
            parts.append(((self._array.name, *index), inside, place))
        keys = self._upstream([block for block, _, _ in parts], self._repeated)
        steps = {key: self._graph[key] for key in keys if key in self._repeated}
        borrowed = [key for key in keys if key not in steps]
        shape = tuple(sum(span.stop - span.start for span in row) for row in spans)
        region = _Region(steps, borrowed, parts, shape, self._array.dtype)
        return Task(None, region, List(*map(TaskRef, borrowed)))
