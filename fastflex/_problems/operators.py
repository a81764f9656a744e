"""A linear map that is known only by its products."""

from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np

from fastflex._checkpoint.identity import Sample
from fastflex._problems.linear import Linear
from fastflex._support.checks import Array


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
