"""The smooth terms."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from fastflex._kernels.linear import columns
from fastflex._problems.composite import Immutable
from fastflex._problems.linear import Linear, Matrix, from_frame
from fastflex._problems.operators import Operator, as_pairs, is_complex, is_operator
from fastflex._support.checks import Array, integer, number, real_array, vector, working_dtype
from fastflex._support.limits import allowed_threads
from fastflex._support.norms import dot

BlockFunction = Callable[[Array, Any], Any]


class Loss(Immutable, ABC):
    """A convex function of the margin, A·x plus an offset, that is a sum over rows.

    With an intercept, the margin includes the best one. The gradient then has its usual formula,
    and the Lipschitz constants are those of A with its columns centred.
    """

    _given: Linear
    _linear: Linear  # That, less `_offsets` in its columns.
    _offsets: Array
    _targets: Array
    _weights: Array | None
    _centred: bool  # Whether there is an intercept.
    #: The largest second derivative in one row, before its weight.
    _bend: float
    #: A part of the intercept that is known in advance, and left out of the margin.
    _level: Any = 0.0
    #: Whether the rows and x are complex, and held as pairs of real numbers.
    _pairs = False

    def _bind(
        self, operator: Any, name: str, targets: Any, dtype: Any, centred: Any, weights: Any
    ) -> None:
        if not isinstance(centred, bool | np.bool_):
            raise TypeError(f"fit_intercept must be True or False, not {centred!r}")
        pairs = self._pairs
        linear: Linear
        given: Linear
        if pairs or is_operator(operator):
            given = linear = Operator(operator, working_dtype(dtype), pairs)
        else:
            given = linear = Matrix(operator)
        rows, offsets = given.shape[0] >> pairs, np.zeros(given.shape[1])
        if pairs and np.shape(targets) != (rows,):
            raise ValueError(
                f"{name} must be a flat array of shape ({rows},), not {np.shape(targets)}"
            )
        targets = as_pairs(targets) if pairs else from_frame(targets)
        checked = vector(name, targets, given.shape[0], np.float64)
        if weights is not None:
            weights = vector("sample_weight", from_frame(weights), rows, np.float64).repeat(
                1 + pairs
            )
            if weights.min() < 0 or not weights.any():
                raise ValueError("sample_weight must not be negative, nor zero on every row")
        if isinstance(linear, Matrix):
            linear, offsets = linear.near_zero() if centred else (linear, offsets)
            linear = linear if weights is None else linear.weighted(weights)
        self._set(_given=given, _linear=linear, _offsets=offsets, _targets=checked.copy())
        self._set(_weights=weights, _centred=bool(centred))

    def _arguments(self) -> dict[str, Any]:
        weights = None if self._weights is None else self._weights[:: 1 + self._pairs]
        options = {"fit_intercept": self._centred, "sample_weight": weights}
        return {"operator": self._given.argument(), **options}

    def intercept(self, x: Any) -> Any:
        """The intercept that goes with the coefficients `x`. It is 0 without `fit_intercept`."""
        linear = self._linear
        checked = vector(
            "x", as_pairs(x) if self._pairs else x, linear.shape[1], linear.dtype
        ).copy()
        if not self._centred:
            return 0.0
        product = linear.forward(checked, np.arange(len(checked)), allowed_threads())
        found = self._shift(self._bare_margin(product)) + self._level - dot(self._offsets, checked)
        return complex(*found[:2]) if self._pairs else found

    def _weighted(self, terms: Array) -> Array:
        return terms if self._weights is None else self._weights * terms

    def _mean(self, terms: Array) -> Any:
        """The weighted mean. That of pairs is a pair, repeated for each row."""
        weights = self._weights
        if self._pairs:
            mean = np.average(terms.reshape(-1, 2), 0, None if weights is None else weights[::2])
            return np.tile(mean, len(terms) // 2)
        return float(terms.mean() if weights is None else dot(weights, terms) / weights.sum())

    def _margin(self, product: Array) -> Array:
        """The margin for A·x = `product`."""
        margin = self._bare_margin(product)
        if self._centred:
            margin = margin + self._shift(margin)
        return margin

    @abstractmethod
    def _bare_margin(self, product: Array) -> Array:
        """The margin with no intercept."""

    @abstractmethod
    def _shift(self, margin: Array) -> float:
        """The number that, added to every row's margin, makes the loss least."""

    @abstractmethod
    def _value(self, margin: Array) -> float: ...

    @abstractmethod
    def _derivative(self, margin: Array) -> Array: ...

    def _slopes(self, margin: Array) -> Array:
        """`_derivative`, for a product with Aᵀ.

        At the best intercept it sums to zero. Columns far from zero would magnify what rounding
        leaves of that sum, so it is taken out.
        """
        derivative = self._derivative(margin)
        if self._pairs or not self._centred:
            return derivative
        weights = self._weights
        share = 1 / len(margin) if weights is None else weights / weights.sum()
        return derivative - derivative.sum() * share

    @abstractmethod
    def _curvature(self, margin: Array, change: Array) -> float:
        """value(margin + change) - value(margin) - ⟨derivative, change⟩, without cancellation."""


class LeastSquares(Loss):
    """½‖operator·x - data‖².

    Parameters
    ----------
    operator
        An array, a sparse matrix, or a SciPy or PyLops operator. A matrix sets the precision; for
        an operator, `data` does. A large matrix of floats that is stored by columns, in Fortran
        order or as CSC, is used in place and must not be changed afterwards. Any other is copied.
    data
        One number for each row. If these or the operator are complex, then so is x, the penalties
        act on its modulus, and `data` sets the precision.
    fit_intercept
        Add to operator·x the constant that fits best. It is not penalised and is no part of x;
        `intercept(x)` gives it.
    sample_weight
        A factor on each row's term. They are not negative, and are used as given.

    Notes
    -----
    A matrix is used in place if it has 1 MiB or more of float64 or float32, in Fortran order or as
    CSC with sorted indices and no duplicates. Only 64-bit indices are copied. `solve` compares
    about 4,000 of its entries with what they were, and raises `ValueError` if one differs. After a
    smaller edit it solves the edited problem, or raises the same.

    A run adds a few vectors, a copy of some short, sparse columns, and Gram matrices, each with no
    more entries than the data or 512². A step on some blocks of a matrix costs their columns, and
    one on an operator a whole product each way.

    With an intercept a sparse matrix stays sparse. It is copied only to centre a column that lies
    1,000 standard deviations from zero, as dates do.

    Examples
    --------
    >>> import fastflex as ff
    >>> line = ff.LeastSquares([[0], [1], [2]], [5, 7, 9], fit_intercept=True)
    >>> x = ff.solve(ff.Problem(line, ff.Zero())).x
    >>> x.round(6), round(line.intercept(x), 6)
    (array([2.]), 5.0)
    """

    _bend = 1.0
    _deviations: Array  # The data, less `_level`.

    def __init__(
        self, operator: Any, data: Any, *, fit_intercept: bool = False, sample_weight: Any = None
    ) -> None:
        data = from_frame(data)
        self._set(_pairs=is_complex(operator) or is_complex(data))
        dtype = real_array("data", as_pairs(data) if self._pairs else data).dtype
        self._bind(operator, "data", data, dtype, fit_intercept, sample_weight)
        level = self._mean(self._targets) if fit_intercept else 0.0
        self._set(_level=level, _deviations=self._targets - level)

    def _arguments(self) -> dict[str, Any]:
        precision = self._linear.dtype if isinstance(self._linear, Operator) else np.float64
        data = self._targets.astype(precision)
        data = data.view(np.result_type(data, 1j)) if self._pairs else data
        return {**super()._arguments(), "data": data}

    def _bare_margin(self, product: Array) -> Array:
        return product - self._deviations

    def _shift(self, margin: Array) -> float:
        return -self._mean(margin)

    def _value(self, margin: Array) -> float:
        return 0.5 * dot(self._weighted(margin), margin)

    def _derivative(self, margin: Array) -> Array:
        return self._weighted(margin)

    def _curvature(self, margin: Array, change: Array) -> float:
        return self._value(change)


class Logistic(Loss):
    """Σ log(1 + exp(-labelᵢ·(operator·x)ᵢ)), for labels of ±1.

    `operator`, `fit_intercept` and `sample_weight` are as in `LeastSquares`. An intercept needs
    labels of both signs.
    """

    _bend = 0.25

    def __init__(
        self, operator: Any, labels: Any, *, fit_intercept: bool = False, sample_weight: Any = None
    ) -> None:
        if is_complex(operator):
            raise TypeError("operator must hold real numbers, not complex ones")
        dtype = getattr(operator, "dtype", None)
        self._bind(operator, "labels", labels, dtype, fit_intercept, sample_weight)
        if (wrong := np.abs(self._targets) != 1).any():
            raise ValueError(
                f"labels must be -1 or 1, but labels[{np.argmax(wrong)}] is "
                f"{self._targets[wrong][0]:g}; for labels of 0 and 1, pass 2 * labels - 1"
            )
        counted = self._targets[self._weighted(self._targets) != 0]
        if fit_intercept and np.ptp(counted) == 0:
            raise ValueError(
                f"every label is {counted[0]:g}, so the best intercept is infinite; "
                "fit_intercept needs labels of both signs"
            )

    def _arguments(self) -> dict[str, Any]:
        return {**super()._arguments(), "labels": self._targets}

    def _bare_margin(self, product: Array) -> Array:
        return product

    def _shift(self, margin: Array) -> float:
        weights = np.ones(len(margin)) if self._weights is None else self._weights
        return columns.logistic_shift(self._targets, weights, margin)

    def _value(self, margin: Array) -> float:
        # NumPy's logaddexp is not vectorised, and takes four times as long.
        wrong = np.maximum(-self._targets * margin, 0)
        return float(self._weighted(wrong + np.log1p(np.exp(-np.abs(margin)))).sum())

    def _derivative(self, margin: Array) -> Array:
        with np.errstate(over="ignore"):
            return self._weighted(-self._targets / (1 + np.exp(self._targets * margin)))

    def _curvature(self, margin: Array, change: Array) -> float:
        if np.abs(change).max() > 1e-3:
            rise = self._value(margin + change) - self._value(margin)
            return rise - dot(self._derivative(margin), change)
        odds = np.exp(-np.abs(margin + change / 3))
        return 0.5 * dot(self._weighted(odds / (1 + odds) ** 2), change * change)


def _require_block_function(name: str, function: Any) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function (x, block), not {type(function).__name__}")
    try:
        inspect.signature(function).bind("x", "block")
    except TypeError as error:
        raise TypeError(f"{name} must take the two arguments (x, block): {error}") from None
    except ValueError:  # A compiled function need not have a signature to inspect.
        pass


class Smooth(Immutable):
    """Your own smooth function, convex or not.

    Parameters
    ----------
    value, gradient
        Functions of a flat array.
    size
        The length of that array.
    lipschitz
        A Lipschitz constant of the gradient. Or a function ``(x, block)`` that gives the constant
        along one block while the others stay as they are in x. With none, steps come from
        backtracking.
    partial
        A function ``(x, block)`` that gives ``gradient(x)[block]`` for less than the whole costs.

    Notes
    -----
    `block` is an entry of the problem's `blocks`: a slice or an index array.

    With `partial`, an iteration of the default schedule steps every block once, and a cycle is four
    of those. With only a function `lipschitz`, each step costs a whole gradient, so more than four
    blocks move together, and scale their steps by backtracking. A step spends about 0.1 ms in
    Python, so turns pay only if your functions cost more. With ``accelerate=False`` the iterates
    are PALM's own.

    `solve` raises `ValueError` for a result of the wrong shape, a constant that is negative or not
    finite, or a `step` that is too long for it. So it does if `partial` differs from `gradient`,
    which is checked at the start, in the second cycle, at convergence and when a step fails. A
    constant that is too small to descend raises `DivergenceError`, with its block. One that is too
    large only slows the run.
    """

    _functions: tuple[Callable[[Array], Any], Callable[[Array], Any]]
    _partials: BlockFunction | None
    _size: int
    _lipschitz: float | BlockFunction | None

    def __init__(
        self, value: Callable[[Array], Any], gradient: Callable[[Array], Any], size: int,
        lipschitz: float | BlockFunction | None = None, *, partial: BlockFunction | None = None,
    ) -> None:  # fmt: skip
        for name, function in (("value", value), ("gradient", gradient)):
            if not callable(function):
                raise TypeError(f"{name} must be a function of x, not {type(function).__name__}")
        if partial is not None:
            _require_block_function("partial", partial)
        if callable(lipschitz):
            _require_block_function("lipschitz", lipschitz)
        elif lipschitz is not None:
            lipschitz = number("lipschitz", lipschitz, above=0)
        self._set(_functions=(value, gradient), _size=integer("size", size, 1))
        self._set(_lipschitz=lipschitz, _partials=partial)

    def _arguments(self) -> dict[str, Any]:
        functions = dict(zip(("value", "gradient"), self._functions, strict=True))
        blockwise = {"lipschitz": self._lipschitz, "partial": self._partials}
        return {**functions, "size": self._size, **blockwise}

    @property
    def _blockwise(self) -> bool:
        """Whether it has gradients, or constants, for single blocks."""
        return self._partials is not None or callable(self._lipschitz)

    def _partial(self, x: Array, block: slice | Array, size: int) -> Array:
        assert self._partials is not None
        part = real_array("the result of partial(x, block)", self._partials(x.copy(), block))
        if part.shape != (size,):
            raise ValueError(
                f"partial(x, block) must have the shape of x[block], {(size,)}, not {part.shape}"
            )
        return part.astype(x.dtype)

    def _constant(self, x: Array, block: slice | Array) -> float:
        assert callable(self._lipschitz)
        name = "the result of lipschitz(x, block)"
        constant = real_array(name, self._lipschitz(x.copy(), block))
        if constant.size != 1:
            raise ValueError(f"{name} must be one number, not an array of shape {constant.shape}")
        return number(name, float(constant.item()), least=0)

    def _value(self, x: Array) -> float:
        value = real_array("the result of value(x)", self._functions[0](x.copy()))
        if value.size != 1:
            raise ValueError(f"value(x) must give one number, not an array of shape {value.shape}")
        return float(value.item())

    def _gradient(self, x: Array) -> Array:
        gradient = real_array("the result of gradient(x)", self._functions[1](x.copy()))
        if gradient.shape != x.shape:
            raise ValueError(f"gradient(x) must have x's shape {x.shape}, not {gradient.shape}")
        return gradient.astype(x.dtype)
