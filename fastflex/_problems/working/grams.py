"""Gram matrices of a changing set of columns, each of which reuses the entries of the last."""

import math

import numpy as np

from fastflex._kernels.linear import gram
from fastflex._problems.linear import Matrix
from fastflex._solver.interface import Saved, State
from fastflex._support.checks import Array

# A Gram matrix may have as many entries as the data, or this many.
_SMALL = 1 << 18
# The time of putting one entry in its place, in multiply-adds.
_ENTRY_WORK = 40


class Grams(Saved):
    """`last` is the Gram matrix of `columns`. All are for the same weights of the rows."""

    def __init__(self, matrix: Matrix, threads: int) -> None:
        self.matrix, self.threads = matrix, threads
        self.columns, self.last = np.empty(0, np.int64), np.empty((0, 0))

    def _places(self, columns: Array) -> Array:
        """Each column's row in `last`, or -1."""
        if not self.columns.size:
            return np.full(len(columns), -1)
        order = self.columns.argsort()
        places = order[self.columns.searchsorted(columns, sorter=order) % len(order)]
        return np.where(self.columns[places] == columns, places, -1)

    def work(self, columns: Array) -> float:
        """The time of `of`, in multiply-adds. It is infinite if the matrix would be too large."""
        if not 0 < len(columns) ** 2 <= max(self.matrix.data.size, _SMALL):
            return math.inf
        known = int(np.count_nonzero(self._places(columns) >= 0))
        return self.matrix.gram_work(columns, known) + _ENTRY_WORK * len(columns) ** 2

    def of(self, columns: Array, weights: Array, means: Array, keep: bool = True) -> Array:
        """(A - means)ᵀ·diag(weights)·(A - means) for these columns. `keep` makes it the `last`."""
        places = self._places(columns)
        order, known = np.argsort(places < 0, kind="stable"), int(np.count_nonzero(places >= 0))
        new = self.matrix.gram_rows(columns[order], weights, means[order], known, self.threads)
        out = np.empty((len(columns), len(columns)))
        gram.assemble(self.last, new, places, order.argsort(), out)
        if keep:
            self.columns, self.last = columns, out
        return out

    def state(self) -> State:
        # How an entry was rounded depends on when it was computed, so it cannot be computed again.
        return {"columns": self.columns, "gram": self.last}

    def restore(self, state: State) -> None:
        columns, last = state["columns"].astype(np.int64), state["gram"].astype(np.float64, "C")
        if last.shape != 2 * columns.shape:
            raise ValueError(f"a Gram matrix of shape {last.shape} is for {columns.size} columns")
        self.columns, self.last = columns, last
