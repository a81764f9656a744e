"""The smooth terms."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from fastflex._problems.composite import Immutable
from fastflex._problems.linear import Linear, Matrix, Operator
from fastflex._support.checks import Array, integer, number, real_array, vector, working_dtype
from fastflex._support.norms import dot


class Loss(Immutable, ABC):
    """A convex function of the margin, A·x plus an offset, that is a sum over rows."""

    _linear: Linear
    _targets: Array
    #: The largest second derivative in one row.
    _bend: float

    def _bind(self, operator: Any, name: str, targets: Any, dtype: Any) -> None:
        is_operator = hasattr(operator, "matvec") and hasattr(operator, "rmatvec")
        linear = Operator(operator, working_dtype(dtype)) if is_operator else Matrix(operator)
        checked = vector(name, targets, linear.shape[0], np.float64)
        self._set(_linear=linear, _targets=checked.copy())

    @abstractmethod
    def _margin(self, product: Array) -> Array:
        """The margin for A·x = `product`."""

    @abstractmethod
    def _value(self, margin: Array) -> float: ...

    @abstractmethod
    def _derivative(self, margin: Array) -> Array: ...

    @abstractmethod
    def _curvature(self, margin: Array, change: Array) -> float:
        """value(margin + change) - value(margin) - ⟨derivative, change⟩, without cancellation."""


class LeastSquares(Loss):
    """½‖operator·x - data‖².

    `operator` is an array, a sparse matrix, or a SciPy or PyLops operator. A matrix is copied, and
    sets the precision; for an operator, `data` does.
    """

    _bend = 1.0

    def __init__(self, operator: Any, data: Any) -> None:
        self._bind(operator, "data", data, real_array("data", data).dtype)

    def _arguments(self) -> dict[str, Any]:
        precision = self._linear.dtype if isinstance(self._linear, Operator) else np.float64
        return {"operator": self._linear.argument(), "data": self._targets.astype(precision)}

    def _margin(self, product: Array) -> Array:
        return product - self._targets

    def _value(self, margin: Array) -> float:
        return 0.5 * dot(margin, margin)

    def _derivative(self, margin: Array) -> Array:
        return margin

    def _curvature(self, margin: Array, change: Array) -> float:
        return self._value(change)


class Logistic(Loss):
    """Σ log(1 + exp(-labelᵢ·(operator·x)ᵢ)), for labels of ±1.

    `operator` is as in `LeastSquares`.
    """

    _bend = 0.25

    def __init__(self, operator: Any, labels: Any) -> None:
        self._bind(operator, "labels", labels, getattr(operator, "dtype", None))
        if (wrong := np.abs(self._targets) != 1).any():
            raise ValueError(
                f"labels must be -1 or 1, but labels[{np.argmax(wrong)}] is "
                f"{self._targets[wrong][0]:g}; for labels of 0 and 1, pass 2 * labels - 1"
            )

    def _arguments(self) -> dict[str, Any]:
        return {"operator": self._linear.argument(), "labels": self._targets}

    def _margin(self, product: Array) -> Array:
        return product

    def _value(self, margin: Array) -> float:
        return float(np.logaddexp(0, -self._targets * margin).sum())

    def _derivative(self, margin: Array) -> Array:
        with np.errstate(over="ignore"):
            return -self._targets / (1 + np.exp(self._targets * margin))

    def _curvature(self, margin: Array, change: Array) -> float:
        if np.abs(change).max() > 1e-3:
            rise = self._value(margin + change) - self._value(margin)
            return rise - dot(self._derivative(margin), change)
        wrong = np.abs(self._derivative(margin + change / 3))
        return 0.5 * dot(wrong * (1 - wrong), change * change)


class Smooth(Immutable):
    """Your own smooth function, convex or not.

    Parameters
    ----------
    value, gradient
        Functions of a flat array.
    size
        The length of that array.
    lipschitz
        A Lipschitz constant of the gradient. With none, steps come from backtracking.
    """

    _functions: tuple[Callable[[Array], Any], Callable[[Array], Any]]
    _size: int
    _lipschitz: float | None

    def __init__(
        self, value: Callable[[Array], Any], gradient: Callable[[Array], Any], size: int,
        lipschitz: float | None = None,
    ) -> None:  # fmt: skip
        for name, function in (("value", value), ("gradient", gradient)):
            if not callable(function):
                raise TypeError(f"{name} must be a function of x, not {type(function).__name__}")
        constant = None if lipschitz is None else number("lipschitz", lipschitz, above=0)
        self._set(_functions=(value, gradient), _size=integer("size", size, 1), _lipschitz=constant)

    def _arguments(self) -> dict[str, Any]:
        (value, gradient), size = self._functions, self._size
        return {"value": value, "gradient": gradient, "size": size, "lipschitz": self._lipschitz}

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
