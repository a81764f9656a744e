"""The linear map inside a smooth term: what it must do, and a matrix stored by columns."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np
import scipy.sparse

from fastflex._kernels.linear import columns, gram, working
from fastflex._kernels.runtime import Call, launch
from fastflex._support.checks import Array, real_array, require_finite, working_dtype
from fastflex._support.limits import allowed_threads, require_memory

# An entry of a matrix streams from memory in the time of this many multiply-adds in registers.
ENTRY_WORK = 12
# Centring a Gram matrix may be wrong by this share of its trace.
CENTRING_ERROR = 1e-13
# A matrix of fewer bytes is copied in any layout. That costs nothing, and frees the user's array.
_SMALL = 1 << 20
# A sparse column of fewer entries takes longer to find in memory than to read.
_SHORT = 64
# A matrix that is used in place is known by about this many of its entries.
_WITNESSES = 4096
# A column is far from zero if its mean is this many times its standard deviation.
_FAR = 1e3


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


def from_frame(given: Any) -> Any:
    """A DataFrame or Series with boolean or nullable numbers as floats. Anything else as it is."""
    if hasattr(given, "to_numpy") and hasattr(given, "iloc"):
        kinds = given.dtypes if given.ndim == 2 else [given.dtype]
        if all(kind.kind in "biuf" for kind in kinds) and np.asarray(given).dtype == object:
            return given.to_numpy(float, na_value=np.nan)
    return given


def _by_columns(given: Any) -> bool:
    """Whether the kernels can read this matrix where it lies."""
    if not scipy.sparse.issparse(given):
        return given.flags.f_contiguous and given.flags.aligned
    return given.format == "csc" and given.data.flags.c_contiguous and given.has_canonical_format


def _transposed(given: Array, dtype: np.dtype) -> Array:
    """A copy of the transpose, made tile by tile so that the work stays in cache."""
    height, width = given.shape
    stored, wide = np.empty((width, height), dtype), max(256, 65536 // height)
    bands = -(-height // 256)

    def task(first: int, last: int) -> None:
        for tile in range(first, last):
            i, j = 256 * (tile % bands), wide * (tile // bands)
            stored[j : j + wide, i : i + 256] = given[i : i + 256, j : j + wide].T

    launch(task, bands * -(-width // wide), allowed_threads(), 4 * ENTRY_WORK * given.size)
    return stored


class Matrix(Linear):
    """A dense or sparse matrix stored by columns, so a product costs only the columns it uses."""

    weights: Array | None = None

    def __init__(self, given: Any) -> None:
        if not (sparse := scipy.sparse.issparse(given)):
            given = real_array("operator", from_frame(given))
        if given.ndim != 2 or 0 in given.shape:
            raise ValueError(f"operator must be a matrix with entries, but has shape {given.shape}")
        if given.dtype.kind not in "biuf":
            raise TypeError(f"operator must be a matrix of real numbers, not {given.dtype}")
        self.shape, self.dtype = given.shape, working_dtype(given.dtype)
        needed = given.size * self.dtype.itemsize
        in_place = needed >= _SMALL and given.dtype == self.dtype and _by_columns(given)
        if not in_place:
            require_memory(needed, "a copy of the matrix", "store it by columns, as floats")
        if sparse:
            self._hold_sparse(given, in_place)
        else:
            data = given.ravel("F") if in_place else _transposed(given, self.dtype).ravel()
            self._hold(data, np.empty(0, np.uint32), np.arange(self.shape[1] + 1) * self.shape[0])
            if not np.isfinite(self.squares).all():
                require_finite("operator", given)
        self.stride = (self.data.size // _WITNESSES) | 1
        self.witnesses = self.data[:: self.stride].copy() if in_place else None

    def _hold_sparse(self, matrix: Any, in_place: bool) -> None:
        if not in_place:
            matrix = scipy.sparse.csc_array(matrix, dtype=self.dtype, copy=True)
            matrix.sum_duplicates()
        data, rows = matrix.data[: matrix.nnz], np.ascontiguousarray(matrix.indices[: matrix.nnz])
        rows = rows.view(np.uint32) if rows.dtype == np.int32 else rows.astype(np.uint32)
        self._hold(data, rows, matrix.indptr)
        if not np.isfinite(self.squares).all() and not (finite := np.isfinite(data)).all():
            entry = int(np.argmin(finite))
            place = (int(rows[entry]), int(matrix.indptr.searchsorted(entry, "right")) - 1)
            raise ValueError(f"operator holds NaN or infinity at index {place}; it must be finite")

    def _hold(self, data: Array, rows: Array, bounds: Array) -> None:
        self.data, self.rows = data.view(), rows.view()
        # The user's arrays may be read-only, and one compiled version should serve all.
        self.data.flags.writeable = self.rows.flags.writeable = False
        self.starts, self.stops = bounds[:-1].astype(np.int64), bounds[1:].astype(np.int64)
        # Each column's squared norm, its mean, and its squared norm about that mean.
        self.squares, self.means, self.spreads = self._moments()

    def _moments(self) -> Array:
        (height, width), moments = self.shape, np.empty((3, self.shape[1]))
        call = Call(columns.moments, self.data, self.starts, self.stops, height, moments)
        launch(call, width, allowed_threads(), self.work(width))
        return moments

    def near_zero(self) -> tuple["Matrix", Array]:
        """This matrix less an offset in each column that lies far from zero, and the offsets.

        An intercept makes up for them, and products with such columns would be mostly rounding.
        """
        far = (self.spreads > 0) & (self.squares > _FAR**2 * self.spreads)
        far &= self.stops - self.starts == self.shape[0]
        offsets = np.where(far, self.means, 0).astype(self.dtype)
        if not far.any():
            return self, offsets
        require_memory(self.data.nbytes, "a centred copy of the matrix", "centre its columns")
        other, data = copy(self), self.data.copy()
        for j in np.flatnonzero(far):
            data[self.starts[j] : self.stops[j]] -= offsets[j]
        other._hold(data, self.rows, np.append(0, self.stops))
        other.witnesses = None
        return other, offsets

    def weighted(self, weights: Array) -> "Matrix":
        """The same map, whose moments and norms count each row with its weight."""
        other, moments = copy(self), np.empty((2, self.shape[1]))
        working.weighted_moments(*self.arrays, weights, True, moments)
        other.weights, (other.means, other.spreads) = weights, moments
        other.squares = other.spreads + weights.sum() * other.means**2
        other.spreads[other.spreads <= 1e-26 * other.squares] = 0  # Constant, but for rounding.
        return other

    def require_unchanged(self, thorough: bool = False) -> None:
        """Refuse a matrix that is seen to have been written to, since it was taken in place."""
        if self.witnesses is not None and (
            (self.data[:: self.stride] != self.witnesses).any()
            or (thorough and (self._moments() != [self.squares, self.means, self.spreads]).any())
        ):
            raise ValueError(
                "the matrix has changed since its smooth term was built. A large matrix that is "
                "stored by columns is used in place: build the term again, or give it a copy"
            )

    @property
    def sparse(self) -> bool:
        return self.data.size == self.rows.size  # A dense matrix lists no rows.

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.data, self.rows, self.starts, self.stops

    def work(self, count: float) -> float:
        """The time of a product with `count` columns, in multiply-adds."""
        return ENTRY_WORK * count * (self.data.size / self.shape[1] + 10)

    def forward(self, x: Array, chosen: Array, threads: int) -> Array:
        out, height = np.zeros(self.shape[0]), self.shape[0]
        chosen = chosen[x[chosen] != 0]
        if self.sparse:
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

    def norms(self, firsts: Array, count: int, centred: bool, threads: int) -> Array:
        """‖·‖² of each run of `count` columns that starts at one of `firsts`."""
        if count == 1:
            squares, spreads = self.squares[firsts], self.spreads[firsts]
            # A constant column needs a finite step, or rounding in its gradient would move it.
            return np.where(spreads > 0, spreads, squares) if centred else squares
        grams = np.zeros((len(firsts), count, count))
        weights = np.ones(self.shape[0]) if self.weights is None else self.weights
        launch(
            lambda a, b: columns.grams(*self.arrays, firsts[a:b], weights, grams[a:b]),
            len(firsts), threads, self.work(len(firsts) * count * (count + 1) / 2),
        )  # fmt: skip
        error = 0.0
        if centred:
            means = self.means[firsts[:, None] + np.arange(count)]
            error = CENTRING_ERROR * grams.trace(axis1=1, axis2=2)
            grams -= weights.sum() * means[:, :, None] * means[:, None, :]
        return np.linalg.eigvalsh(grams)[:, -1] + error

    def gram_rows(
        self, chosen: Array, weights: Array, means: Array, known: int, threads: int
    ) -> Array:
        """The lower triangle of (A - means)ᵀ·diag(weights)·(A - means), for the `chosen` columns.

        Its first `known` rows are left out.
        """
        # Threads share the rows of a tall matrix, so that each fetches only its own.
        slabs = 1 if self.sparse else min(1 + self.shape[0] // max(16 * len(chosen), 2048), 4)
        out = np.zeros((slabs, len(chosen) - known, len(chosen)))
        bands = np.arange(known, len(chosen), 4)
        # Long rows of the triangle alternate with short ones, so that threads get equal shares.
        bands = np.column_stack([bands, bands[::-1]]).ravel()[: len(bands)].copy()
        starts, stops, rest = self.starts[chosen], self.stops[chosen], (weights, means, bands, out)
        if self.sparse:
            call = Call(gram.sparse_gram, self.data, self.rows, starts, stops, *rest)
        else:
            call = Call(gram.dense_gram, self.data, starts, *rest)
        if bands.size:
            launch(call, slabs * len(bands), threads, self.gram_work(chosen, known), grain=1)
        return out[0] if slabs == 1 else out.sum(axis=0)

    def gram_work(self, chosen: Array, known: int) -> float:
        """The time of `gram_rows`, in multiply-adds."""
        length = float((self.stops[chosen] - self.starts[chosen]).sum()) / len(chosen)
        pairs = (len(chosen) ** 2 - known**2) / 2
        return pairs * (2 * ENTRY_WORK * (length + 10) if self.sparse else 1.5 * (length + 100))

    def reordered(self, order: Array) -> "Matrix":
        other = copy(self)
        for name in ("starts", "stops", "squares", "means", "spreads"):
            setattr(other, name, getattr(self, name)[order])
        return other

    def part(self, chosen: Array) -> "Matrix":
        """`reordered`, but a few short sparse columns are copied, so that they stream."""
        other = self.reordered(chosen)
        lengths, most = other.stops - other.starts, min(self.data.size / 4, _SHORT * len(chosen))
        if self.sparse and 0 < (size := int(lengths.sum())) <= most:
            data, rows = np.empty(size, self.dtype), np.empty(size, np.uint32)
            columns.pack(*other.arrays, data, rows)
            data.flags.writeable = rows.flags.writeable = False
            other.data, other.rows, other.stops = data, rows, lengths.cumsum()
            other.starts, other.shape = other.stops - lengths, (self.shape[0], len(chosen))
        return other

    def argument(self) -> Any:
        if not self.sparse:
            return self.data.reshape(self.shape, order="F")
        return scipy.sparse.csc_array((self.data, self.rows, np.append(0, self.stops)), self.shape)

    def identity(self) -> Iterator[Any]:
        yield from self.arrays
