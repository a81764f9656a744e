"""What problems of the form f(x) + Σ g_ℓ(x_ℓ) share."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from fastflex._problems.gap import Gap
from fastflex._problems.operators import as_pairs
from fastflex._proximal.table import PenaltyTable
from fastflex._solver.flex_bc_pg import FlexBCPG
from fastflex._solver.interface import BlockProblem, Method, Options, Stepper
from fastflex._solver.workspace import Workspace
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array, vector
from fastflex._support.limits import allowed_threads
from fastflex._support.pickling import Rebuilt


def in_users_order(point: Array, order: Array | None) -> Array:
    """The x whose coordinate `order[i]` is `point[i]`."""
    if order is None:
        return point
    outside = np.empty_like(point)
    outside[order] = point
    return outside


class Immutable(Rebuilt):
    """Attributes are set once, by `_set`."""

    def _set(self, **attributes: Any) -> None:
        vars(self).update(attributes)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; build another")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; build another")


class Composite(Immutable, BlockProblem):
    """Inside, the blocks lie one after another: coordinate i is the user's `_order[i]`."""

    _table: PenaltyTable
    _dtype: np.dtype
    _order: Array | None = None
    #: Whether x is complex. Inside, each coordinate is then two: its real and its imaginary part.
    _pairs = False

    @abstractmethod
    def _start(self, threads: int) -> Array:
        """The default start, as a new array."""

    @abstractmethod
    def _value_and_gradient(self, x: Array) -> tuple[float, Array]:
        """f and ∇f at `x`, in the user's order."""

    def _value(self, x: Array) -> float:
        return self._value_and_gradient(x)[0]

    @cached_property
    def _blocks(self) -> tuple[slice | Array, ...]:
        slices: Any = map(self._table.block, range(len(self._table.kinds)))
        order = self._order
        if self._pairs:
            slices = (slice(here.start // 2, here.stop // 2) for here in slices)
            order = None if order is None else order[::2] // 2
        return tuple(slices if order is None else (order[here] for here in slices))

    @property
    def blocks(self) -> list[slice | Array]:
        """Where each block lies in `x`: a slice or an index array."""
        return list(self._blocks)

    def objective(self, x: Any) -> float:
        """The smooth term plus the penalties, at `x`."""
        checked = self._checked(x)
        penalty = self._table.values(self._inside(checked), allowed_threads()).sum()
        return self._value(checked) + float(penalty)

    def gradient(self, x: Any) -> Array:
        """The gradient of the smooth term at `x`."""
        return self._outside(self._value_and_gradient(self._checked(x))[1])

    def _checked(self, x: Any, name: str = "x") -> Array:
        """A writable copy of a user's vector."""
        size = int(self._table.edges[-1])
        if self._pairs and np.shape(x) != (size // 2,):
            raise ValueError(
                f"{name} must be a flat array of shape ({size // 2},), not {np.shape(x)}"
            )
        given = vector(name, as_pairs(x) if self._pairs else x, size, self._dtype)
        copy = aligned(given.size, given.dtype)
        copy[:] = given
        return copy

    def _outside(self, x: Array) -> Array:
        return x.view(np.result_type(x, 1j)) if self._pairs else x

    def _inside(self, x: Array) -> Array:
        return x if self._order is None else x[self._order]

    def _users_start(self, options: Options) -> Array:
        x0 = options.x0
        return self._start(options.threads) if x0 is None else self._checked(x0, "x0")

    def _first_iterate(self, options: Options) -> Array:
        return self._inside(self._users_start(options))

    @abstractmethod
    def _workspace(self, options: Options) -> Workspace:
        """Check `options`, and lay out a run's buffers."""

    def _stepper(self, options: Options) -> Stepper | Method:
        return FlexBCPG(self._workspace(options), self._default_gradient(options))

    def _default_gradient(self, options: Options) -> Callable[[], Array] | None:
        if options.x0 is None:
            return None
        return lambda: self._value_and_gradient(self._start(options.threads))[1]

    def _gap(
        self, x: Array, threads: int, curvatures: Array | float | None, quadratic: bool = True,
        guarded: bool = False, known: tuple[float, Array] | None = None,
    ) -> Gap:  # fmt: skip
        """The gap at the user's `x`. The other arguments are those of `Gap`."""

        def evaluate(point: Array) -> tuple[float, Array]:
            value, gradient = self._value_and_gradient(in_users_order(point, self._order))
            return value, self._inside(gradient)

        point = self._inside(x)
        kind = curvatures, quadratic, guarded
        return Gap(evaluate, self._table, point, known or evaluate(point), *kind, threads)

    def _user_objects(self) -> list[Any]:
        return list({id(each): each for each in self._table.user_defined.values()}.values())
