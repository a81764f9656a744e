"""The linear map inside a smooth term: a matrix stored by columns, or an operator."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np
import scipy.sparse

from fastflex._kernels import columns
from fastflex._kernels.runtime import launch
from fastflex._solver.interface import Sample
from fastflex._support.checks import Array, real_array, require_finite, working_dtype
from fastflex._support.limits import allowed_threads, require_memory

# An entry of a matrix streams from memory in the time of this many multiply-adds in registers.
ENTRY_WORK = 12


class Linear(ABC):
    """A map from x to rows. Vectors over the rows are float64."""

    shape: tuple[int, int]
    dtype: np.dtype

    @abstractmethod
    def forward(self, x: Array, chosen: Array, threads: int) -> Array:
        """A·x, with x taken as zero outside `chosen`."""

    @abstractmethod
    def adjoint(self, u: Array, chosen: Array, out: Array, threads: int) -> None:
        """Set `out` to Aᵀ·u, on `chosen` at least."""

    @abstractmethod
    def reordered(self, order: Array) -> "Linear":
        """The map whose column i is this one's `order[i]`."""

    @abstractmethod
    def argument(self) -> Any:
        """What builds this map again, if it has not been reordered. Its arrays are not copies."""

    @abstractmethod
    def identity(self) -> Iterator[Any]:
        """What tells this map from others."""


class Matrix(Linear):
    """A copy of a dense or sparse matrix, in which a product costs only the columns it uses."""

    def __init__(self, given: Any) -> None:
        if not scipy.sparse.issparse(given):
            given = real_array("operator", given)
        if given.ndim != 2 or 0 in given.shape:
            raise ValueError(f"operator must be a matrix with entries, but has shape {given.shape}")
        if given.dtype.kind not in "biuf":
            raise TypeError(f"operator must be a matrix of real numbers, not {given.dtype}")
        self.shape, self.dtype = given.shape, working_dtype(given.dtype)
        needed = given.size * self.dtype.itemsize
        require_memory(needed, "a copy of the matrix", "pass it as a LinearOperator")
        if scipy.sparse.issparse(given):
            self._copy_sparse(given)
        else:
            self._copy_dense(given)

    def _copy_sparse(self, given: Any) -> None:
        matrix = scipy.sparse.csc_array(given, dtype=self.dtype, copy=True)
        matrix.sum_duplicates()
        if not (finite := np.isfinite(matrix.data)).all():
            entry = int(np.argmin(finite))
            place = (
                int(matrix.indices[entry]),
                int(matrix.indptr.searchsorted(entry, "right")) - 1,
            )
            raise ValueError(f"operator holds NaN or infinity at index {place}; it must be finite")
        self._store(matrix.data, matrix.indices.astype(np.uint32), matrix.indptr)

    def _copy_dense(self, given: Array) -> None:
        height, width = self.shape
        stored = np.empty((width, height), self.dtype)
        # Tile by tile, so that the transposition stays in cache.
        wide = max(256, 65536 // height)

        def task(a: int, b: int) -> None:
            for j in range(a * wide, b * wide, wide):
                for i in range(0, height, 256):
                    stored[j : j + wide, i : i + 256] = given[i : i + 256, j : j + wide].T
                if not np.isfinite(stored[j : j + wide]).all():
                    require_finite("operator", given)

        launch(task, -(-width // wide), allowed_threads(), 4 * ENTRY_WORK * given.size)
        self._store(stored.ravel(), np.empty(0, np.uint32), np.arange(width + 1) * height)

    def _store(self, data: Array, rows: Array, bounds: Array) -> None:
        self.data, self.rows = data, rows
        self.starts, self.stops = bounds[:-1].astype(np.int64), bounds[1:].astype(np.int64)

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.data, self.rows, self.starts, self.stops

    def work(self, count: float) -> float:
        """The time of a product with `count` columns, in multiply-adds."""
        return ENTRY_WORK * count * (self.data.size / self.shape[1] + 10)

    def forward(self, x: Array, chosen: Array, threads: int) -> Array:
        out, height = np.zeros(self.shape[0]), self.shape[0]
        chosen = chosen[x[chosen] != 0]
        if self.data.size < height * self.shape[1] or self.rows.size:
            columns.combine(*self.arrays, chosen, x, out)
            return out

        def task(a: int, b: int) -> None:
            # Whole cache lines, so that no row moves between a vector loop and its remainder.
            a, b = 64 * a, min(64 * b, height)
            part = (self.starts + a, self.starts + b)
            columns.combine(self.data, self.rows, *part, chosen, x, out[a:b])

        launch(task, -(-height // 64), threads, self.work(len(chosen)))
        return out

    def adjoint(self, u: Array, chosen: Array, out: Array, threads: int) -> None:
        launch(
            lambda a, b: columns.correlate(*self.arrays, chosen[4 * a : 4 * b], u, out),
            -(-len(chosen) // 4), threads, self.work(len(chosen)),
        )  # fmt: skip

    def norms(self, firsts: Array, count: int, threads: int) -> Array:
        """‖·‖² of each run of `count` columns that starts at one of `firsts`."""
        grams = np.zeros((len(firsts), count, count))
        launch(
            lambda a, b: columns.grams(*self.arrays, firsts[a:b], self.shape[0], grams[a:b]),
            len(firsts), threads, self.work(len(firsts) * count * (count + 1) / 2),
        )  # fmt: skip
        return grams.ravel() if count == 1 else np.linalg.eigvalsh(grams)[:, -1]

    def reordered(self, order: Array) -> "Matrix":
        other = copy(self)
        other.starts, other.stops = self.starts[order], self.stops[order]
        return other

    def argument(self) -> Any:
        if self.data.size > self.rows.size:  # A dense matrix lists no rows.
            return self.data.reshape(self.shape, order="F")
        return scipy.sparse.csc_array((self.data, self.rows, np.append(0, self.stops)), self.shape)

    def identity(self) -> Iterator[Any]:
        yield from self.arrays


class Operator(Linear):
    """Anything with `shape`, `matvec` and `rmatvec`, such as a SciPy or PyLops operator."""

    def __init__(self, given: Any, dtype: np.dtype) -> None:
        if np.dtype(getattr(given, "dtype", None)).kind == "c":
            raise TypeError(f"operator must be real, not {given.dtype}")
        self.given, self.dtype = given, dtype
        self.shape = int(given.shape[0]), int(given.shape[1])
        self.order: Array | slice = slice(None)
        try:
            given.rmatvec(np.zeros(self.shape[0], dtype))
        except RuntimeError as error:  # SciPy's way to say that it has none is a kind of this.
            raise TypeError(f"operator needs an adjoint, but its rmatvec fails: {error}") from error

    def forward(self, x: Array, chosen: Array, threads: int) -> Array:
        part = np.zeros(len(x), self.dtype)
        if len(chosen) == len(x):
            part[self.order] = x
        else:
            part[chosen if isinstance(self.order, slice) else self.order[chosen]] = x[chosen]
        return np.array(self.given.matvec(part), np.float64).reshape(self.shape[0])

    def adjoint(self, u: Array, chosen: Array, out: Array, threads: int) -> None:
        out[:] = np.ravel(self.given.rmatvec(u.astype(self.dtype)))[self.order]

    def reordered(self, order: Array) -> "Operator":
        other = copy(self)
        other.order = order
        return other

    def argument(self) -> Any:
        return self.given

    def identity(self) -> Iterator[Any]:
        probe = np.random.default_rng(0).standard_normal(self.shape[1])
        yield from (self.shape, Sample(self.forward(probe, np.arange(len(probe)), 1)))
