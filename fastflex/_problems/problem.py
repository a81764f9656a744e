"""Any block problem."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from fastflex._checkpoint.identity import Sample
from fastflex._problems.composite import Composite
from fastflex._problems.constants import LinearConstants
from fastflex._problems.general import FunctionWorkspace, GeneralWorkspace, LinearWorkspace
from fastflex._problems.linear import Linear, Matrix
from fastflex._problems.matrix import MatrixWorkspace, MovingSetWorkspace
from fastflex._problems.modulus import paired
from fastflex._problems.palm import BlockWorkspace, PalmStepper
from fastflex._problems.smooth import LeastSquares, Loss, Smooth
from fastflex._problems.working import WorkingSet
from fastflex._proximal.table import PenaltyTable
from fastflex._proximal.user import check_penalty
from fastflex._solver.constants import Constants, StatedConstant
from fastflex._solver.interface import Method, Options, Stepper
from fastflex._solver.sets import checked_sets
from fastflex._support.checks import Array, integer
from fastflex._support.limits import allowed_threads, require_memory


def _indices(number: int, block: Any, size: int) -> Array:
    if isinstance(block, slice):
        indices = np.arange(*block.indices(size))
    else:
        indices = np.asarray(sorted(block) if isinstance(block, set | frozenset) else block)
    if indices.size == 0:
        raise ValueError(f"blocks[{number}] is empty; a block needs at least one coordinate")
    if indices.ndim != 1 or indices.dtype.kind not in "iu":
        raise TypeError(
            f"blocks[{number}] must be a slice or a flat array of integers, not {block!r}"
        )
    if indices.min() < 0 or indices.max() >= size:
        outside = indices[(indices < 0) | (indices >= size)][0]
        raise ValueError(f"blocks[{number}] holds index {outside}, outside 0 to {size - 1}")
    return indices.astype(np.int64)


def _require_partition(name: str, members: Array, count: int, what: str) -> None:
    uses = np.bincount(members, minlength=count)
    if (wrong := np.flatnonzero(uses != 1)).size:
        raise ValueError(
            f"{name} must hold each {what} exactly once, but {what} {wrong[0]} appears "
            f"{uses[wrong[0]]} times"
        )


def _partition(blocks: Any, size: int) -> tuple[Array, Array | None]:
    """The blocks' edges when they lie one after another, and the order that makes them so."""
    if isinstance(blocks, np.ndarray) and blocks.ndim == 0:
        blocks = blocks.item()
    if not isinstance(blocks, Iterable):
        if (count := integer("blocks", blocks, 1)) > size:
            raise ValueError(f"blocks is {blocks}, but x has only {size} coordinates")
        cuts = np.arange(count + 1)
        return cuts * (size // count) + np.minimum(cuts, size % count), None
    parts = [_indices(number, block, size) for number, block in enumerate(blocks)]
    order = np.concatenate([np.empty(0, np.int64), *parts])
    _require_partition("blocks", order, size, "index")
    order.flags.writeable = False
    return np.cumsum([0, *map(len, parts)]), None if (np.diff(order) == 1).all() else order


class Problem(Composite):
    """smooth(x) + Σ penalty_ℓ(x_ℓ), over blocks x_ℓ that partition x. It starts from zero.

    Parameters
    ----------
    smooth
        `LeastSquares`, `Logistic` or `Smooth`.
    penalty
        One for all blocks, or a list with one for each. Any object will do that gives its value
        when it is called on x, and has a method ``prox(x, tau)``. It is applied block by block.
    blocks
        A count of nearly equal runs, or slices or index arrays that partition x.
    hierarchy
        The block numbers of each level, coarse first. By default each block is its own level.

    Examples
    --------
    >>> import fastflex as ff
    >>> problem = ff.Problem(ff.LeastSquares(np.eye(3), [1, 2, 3]), ff.L1(1.0), blocks=2)
    >>> problem.blocks, problem.objective([0, 1, 2])
    ([slice(0, 2, None), slice(2, 3, None)], 4.5)
    """

    _smooth: Loss | Smooth
    _linear: Linear
    _groups: list[tuple[Any, int]]
    _shared: bool  # Whether one penalty spans all blocks.
    _hierarchy: list[list[int]] | None
    _constants: Constants | None

    def __init__(self, smooth: Any, penalty: Any, blocks: Any = 1, hierarchy: Any = None) -> None:
        if not isinstance(smooth, Loss | Smooth):
            raise TypeError(
                f"smooth must be a LeastSquares, Logistic or Smooth, not {type(smooth).__name__}"
            )
        pairs = isinstance(smooth, Loss) and smooth._pairs
        size = smooth._size if isinstance(smooth, Smooth) else smooth._linear.shape[1] >> pairs
        edges, order = _partition(blocks, size)
        count = len(edges) - 1
        if not isinstance(penalty, Sequence) or isinstance(penalty, str):
            groups = [(penalty, count)]
        elif len(groups := [(each, 1) for each in penalty]) != count:
            raise ValueError(
                f"penalty has {len(groups)} entries for {count} blocks; give one penalty, or one "
                "for each block"
            )
        for each, _ in groups:
            check_penalty("penalty", each)
        if isinstance(hierarchy, Iterable):  # Generators can be read only once.
            hierarchy = [
                list(level) if isinstance(level, Iterable) else level for level in hierarchy
            ]
        if hierarchy is not None:
            levels = checked_sets("hierarchy", hierarchy)
            levels.require_within("hierarchy", count)
            _require_partition("hierarchy", levels.blocks, count, "block")
            hierarchy = [[int(block) for block in level] for level in hierarchy]
        self._set(_smooth=smooth, _order=order, _hierarchy=hierarchy, _constants=None)
        self._set(_groups=groups, _shared=not isinstance(penalty, Sequence), _pairs=pairs)
        self._lay_out(edges, smooth._linear.dtype if isinstance(smooth, Loss) else np.float64)
        if pairs:
            order = None if order is None else (2 * order[:, None] + [0, 1]).ravel()
            self._set(_table=paired(self._table), _order=order)
        if isinstance(smooth, Loss):
            linear = smooth._linear if order is None else smooth._linear.reordered(order)
            self._set(_linear=linear, _constants=LinearConstants(linear, smooth, self._table.edges))
        elif isinstance(smooth._lipschitz, float):
            self._set(_constants=StatedConstant(count, smooth._lipschitz))

    def _arguments(self) -> dict[str, Any]:
        edges, penalties = (
            self._table.edges >> self._pairs,
            [penalty for penalty, _ in self._groups],
        )
        count = len(edges) - 1
        even = self._order is None and np.array_equal(edges, _partition(count, edges[-1])[0])
        return {
            "smooth": self._smooth,
            "penalty": penalties[0] if self._shared else penalties,
            "blocks": count if even else self.blocks,
            "hierarchy": self._hierarchy,
        }

    def _lay_out(self, edges: Array, dtype: Any) -> None:
        order = self._order if self._shared else None
        self._set(_dtype=np.dtype(dtype), _table=PenaltyTable.of(self._groups, edges, dtype, order))

    @property
    def hierarchy(self) -> list[list[int]]:
        """The block numbers of each level, coarse first."""
        if self._hierarchy is None:
            return super().hierarchy
        return [list(level) for level in self._hierarchy]

    def _start(self, threads: int) -> Array:
        return np.zeros(self._table.edges[-1], self._dtype)

    def _margin(self, loss: Loss, x: Array) -> Array:
        if isinstance(loss._given, Matrix):
            loss._given.require_unchanged()
        return loss._margin(loss._linear.forward(x, np.arange(len(x)), allowed_threads()))

    def _value(self, x: Array) -> float:
        smooth = self._smooth
        return smooth._value(x if isinstance(smooth, Smooth) else self._margin(smooth, x))

    def _value_and_gradient(self, x: Array) -> tuple[float, Array]:
        smooth, gradient = self._smooth, np.empty_like(x)
        if isinstance(smooth, Smooth):
            return smooth._value(x), smooth._gradient(x)
        margin = self._margin(smooth, x)
        derivative = smooth._slopes(margin)
        smooth._linear.adjoint(derivative, np.arange(len(x)), gradient, allowed_threads())
        return smooth._value(margin), gradient

    def _stepper(self, options: Options) -> Stepper | Method:
        smooth = self._smooth
        if isinstance(smooth, Loss) and isinstance(matrix := self._linear, Matrix):
            matrix.require_unchanged()
            free_hand = options.automatic and options.step is None and options.accelerate
            if free_hand and not self._table.user_defined:
                require_memory(90 * matrix.shape[1], "this solve", "use fewer unknowns")
                start = self._first_iterate(options)
                return WorkingSet(smooth, matrix, self._table, start, self._order, options.threads)
        if isinstance(smooth, Smooth) and smooth._blockwise:
            space = self._workspace(replace(options, accelerate=False))
            assert isinstance(space, BlockWorkspace)
            return PalmStepper(space, self._default_gradient(options), options.accelerate)
        return super()._stepper(options)

    def _in_working_precision(self, options: Options) -> "Problem":
        """The user's functions have no precision but that of the start."""
        start = np.dtype(getattr(options.x0, "dtype", np.float64))
        if not isinstance(self._smooth, Smooth) or start.str[1:] != "f4":
            return self
        single = copy(self)
        single._lay_out(self._table.edges, np.float32)
        return single

    def _workspace(self, options: Options) -> GeneralWorkspace:
        smooth, table, constants = self._smooth, self._table, self._constants
        is_matrix = isinstance(smooth, Loss) and isinstance(self._linear, Matrix)
        by_working_set = is_matrix and options.automatic and options.step is None
        needed = (400 if by_working_set else 90) * int(table.edges[-1])
        require_memory(needed, "this solve", "use fewer unknowns")
        x = self._first_iterate(options)
        workspace: GeneralWorkspace
        if isinstance(smooth, Smooth):
            given = (smooth, table, x, self._order, constants, options)
            blockwise = smooth._blockwise
            workspace = (
                BlockWorkspace(self._blocks, *given) if blockwise else FunctionWorkspace(*given)
            )
        else:
            kind = MatrixWorkspace if is_matrix else LinearWorkspace
            if by_working_set:
                kind, table = MovingSetWorkspace, table.refined()
                constants = LinearConstants(self._linear, smooth, table.edges)
            workspace = kind(smooth, self._linear, table, x, self._order, constants, options)
        return workspace

    def _is_solved(self, method: Method, options: Options, share: float, effort: int) -> bool:
        smooth, x, threads = self._smooth, method.x, options.threads
        if isinstance(smooth, Smooth):
            # Its least may be zero, of which no share can be shown. Then that is met to rounding.
            starts = [abs(self._value(self._users_start(options)))]
            with suppress(Exception), np.errstate(all="ignore"):  # f need not be defined at zero.
                starts.append(abs(self._value(np.zeros_like(x))))
            if abs(method.objective) <= float(np.finfo(x.dtype).eps) * min(starts):
                return True
            gap = self._gap(x, threads, None, False, guarded=True)
        else:
            linear, curvatures = self._linear, None
            if isinstance(linear, Matrix):
                curvatures = smooth._bend * (linear.spreads if smooth._centred else linear.squares)
            known = method.smooth_term() if isinstance(method, WorkingSet) else None
            gap = self._gap(x, threads, curvatures, isinstance(smooth, LeastSquares), known=known)
        return gap.is_within(share, effort, method.stationarity())

    def _diagnose(self) -> None:
        if isinstance(self._smooth, Loss) and isinstance(self._smooth._given, Matrix):
            self._smooth._given.require_unchanged(thorough=True)

    def _identity(self, options: Options) -> Iterator[Any]:
        smooth = self._smooth
        yield from (type(smooth).__name__, self._order, repr(self._hierarchy), self._dtype.str)
        yield from self._table.identity()
        if isinstance(smooth, Loss):
            yield from (smooth._targets, *smooth._given.identity())
            yield from ["intercept"] * smooth._centred
            yield from () if smooth._weights is None else ("weights", smooth._weights)
        else:
            yield "local" if callable(smooth._lipschitz) else smooth._lipschitz
            yield from ["partial"] * (smooth._partials is not None)
            start = self._in_working_precision(options)._users_start(options)
            yield from (Sample(np.array(each)) for each in self._value_and_gradient(start))
            if callable(smooth._lipschitz):
                yield Sample(np.array([smooth._constant(start, block) for block in self.blocks]))
