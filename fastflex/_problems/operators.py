"""A linear map that is known only by its products, and complex vectors as pairs of real numbers."""

from collections.abc import Callable, Iterator
from copy import copy
from typing import Any

import numpy as np
import scipy.sparse

from fastflex._checkpoint.identity import Sample
from fastflex._problems.linear import Linear, from_frame
from fastflex._support.checks import Array, frozen_copy, require_finite


def is_operator(given: Any) -> bool:
    return hasattr(given, "matvec") and hasattr(given, "rmatvec")


def is_complex(given: Any) -> bool:
    if is_operator(given):
        return np.dtype(getattr(given, "dtype", None)).kind == "c"
    try:
        return bool(np.iscomplexobj(given))
    except ValueError:  # It is ragged, which its own check will say.
        return False


def as_pairs(given: Any) -> Any:
    """Numbers, with the real and the imaginary part of each side by side along the last axis."""
    array = np.asarray(given)
    if array.dtype.kind not in "biufc" or np.ma.is_masked(given):
        return given  # Its own check will refuse it.
    single = array.dtype.itemsize <= {"f": 4, "c": 8}.get(array.dtype.kind, 0)
    pairs = np.ascontiguousarray(array, np.complex64 if single else np.complex128)
    return pairs.view(pairs.real.dtype)


def checked_matrix(name: str, given: Any, dtype: Any) -> Any:
    """A finite copy of a dense or sparse matrix, real or complex, with the precision of `dtype`."""
    given = from_frame(given)
    kind = np.result_type(dtype, 1j) if is_complex(given) else np.dtype(dtype)
    if scipy.sparse.issparse(given):
        matrix = scipy.sparse.csr_array(given, dtype=kind, copy=True)
        require_finite(name, matrix.data)
    else:
        matrix = frozen_copy(name, as_pairs(given) if kind.kind == "c" else given, dtype).view(kind)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"{name} must be a matrix with entries, but has shape {matrix.shape}")
    return matrix


class Operator(Linear):
    """A matrix, or anything with `shape`, `matvec` and `rmatvec`, such as a PyLops operator.

    With `pairs` it acts on complex vectors, which are held as by `as_pairs`.
    """

    def __init__(self, given: Any, dtype: np.dtype, pairs: bool = False) -> None:
        self.given = given if is_operator(given) else checked_matrix("operator", given, dtype)
        self.dtype, self.pairs = dtype, pairs
        self.shape = int(self.given.shape[0]) * (1 + pairs), int(self.given.shape[1]) * (1 + pairs)
        self.order: Array | slice = slice(None)
        try:
            self.transposed(np.zeros(self.shape[0], dtype))
        except RuntimeError as error:  # SciPy's way to say that it has none is a kind of this.
            raise TypeError(f"operator needs an adjoint, but its rmatvec fails: {error}") from error

    def _apply(self, function: Callable[[Array], Any], v: Array) -> Array:
        if not self.pairs:
            if np.iscomplexobj(result := np.ravel(function(v))):
                raise TypeError("operator gives complex numbers, so its dtype must be complex")
            return result
        if is_complex(self.given):
            return as_pairs(np.ravel(function(v.view(np.result_type(v, 1j)))))
        return np.column_stack([np.array(function(v[k::2].copy())).ravel() for k in (0, 1)]).ravel()

    def product(self, v: Array) -> Array:
        """A·v, in the order of the user's columns."""
        given = self.given
        return self._apply(given.matvec if is_operator(given) else given.__matmul__, v)

    def transposed(self, u: Array) -> Array:
        """Aᴴ·u, in the same order."""
        if is_operator(given := self.given):
            return self._apply(given.rmatvec, u)
        return self._apply(lambda v: (given.T @ v.conj()).conj(), u)

    def forward(self, x: Array, chosen: Array, threads: int) -> Array:
        part = np.zeros(len(x), self.dtype)
        if len(chosen) == len(x):
            part[self.order] = x
        else:
            part[chosen if isinstance(self.order, slice) else self.order[chosen]] = x[chosen]
        return np.array(self.product(part), np.float64).reshape(self.shape[0])

    def adjoint(self, u: Array, chosen: Array, out: Array, threads: int) -> None:
        out[:] = self.transposed(u.astype(self.dtype))[self.order]

    def reordered(self, order: Array) -> "Operator":
        other = copy(self)
        other.order = order
        return other

    def argument(self) -> Any:
        return self.given

    def identity(self) -> Iterator[Any]:
        probe = np.random.default_rng(0).standard_normal(self.shape[1])
        yield from (self.shape, Sample(self.forward(probe, np.arange(len(probe)), 1)))
