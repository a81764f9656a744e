"""The penalties, each with its exact proximal map, in PyProximal's protocol."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fastflex._kernels.solver import prox
from fastflex._proximal.table import Compiled, PenaltyTable
from fastflex._support.checks import (
    Array,
    frozen_copy,
    number,
    real_array,
    require_finite,
    working_dtype,
)


def _parameter(name: str, given: Any) -> Any:
    """A float, or a flat read-only copy."""
    array = np.array(real_array(name, given), np.float64, order="C")
    if array.ndim == 0:
        return float(array)
    array.flags.writeable = False
    return array.ravel()


class Penalty(Compiled):
    """What the penalties share."""

    #: The bound that the second parameter must exceed. With None it is a weight, like the first.
    _above: ClassVar[float | None] = None
    #: PyProximal's stacks of penalties ask for this.
    hasgrad: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for place, (name, given) in enumerate(list(vars(self).items())):
            if place == 1 and self._above is not None:
                checked = number(name, given, above=self._above)
            elif type(given) is float and 0 <= given < math.inf:
                checked = given
            else:
                checked = _parameter(name, given)
                require_finite(name, np.asarray(checked))
                if np.min(checked) < 0:
                    raise ValueError(f"{name} must not be negative, but it is {np.min(checked):g}")
            object.__setattr__(self, name, checked)

    def _table(self, x: Any) -> tuple[PenaltyTable, Array]:
        given = real_array("x", x)
        flat = np.array(given, working_dtype(given.dtype), order="C").ravel()
        return PenaltyTable.of([(self._plain(), 1)], np.array([0, flat.size]), flat.dtype), flat

    def __call__(self, x: Any) -> float:
        """The penalty's value at `x`."""
        table, flat = self._table(x)
        return float(table.values(flat, 1).sum())

    def prox(self, x: Any, tau: Any) -> Array:
        """The minimiser over p of ½‖p - x‖² + tau·penalty(p). `tau` may vary by coordinate."""
        (table, flat), step = self._table(x), _step(tau)
        if np.ndim(step):
            if self._kind == prox.GROUP:
                raise ValueError("tau must be one number for GroupL2, which is not separable")
            table, step = table.refined(), np.broadcast_to(step, np.shape(x)).ravel()
        table.prox(flat, step)
        return flat.reshape(np.shape(x))

    def proxdual(self, x: Any, tau: Any) -> Array:
        """The prox of the conjugate, by Moreau's identity: x - tau·prox(x/tau, 1/tau)."""
        given, step = real_array("x", x), _step(tau)
        return given - step * self.prox(given / step, 1 / step)


def _step(tau: Any) -> Any:
    if not isinstance(tau, np.ndarray):
        return number("tau", tau, above=0)
    least = number("tau", real_array("tau", tau).min(), above=0)
    return least if tau.size == 1 else frozen_copy("tau", tau, np.float64)


@dataclass(frozen=True, eq=False)
class Zero(Penalty):
    """No penalty."""

    _kind, _convex = prox.ZERO, True


@dataclass(frozen=True, eq=False)
class L1(Penalty):
    """weight·Σ|x|. Its prox is the soft threshold.

    >>> L1(1.0).prox([-3.0, 0.5], 1.0)
    array([-2.,  0.])
    """

    _kind, _convex = prox.L1, True
    weight: Any


@dataclass(frozen=True, eq=False)
class LogSum(Penalty):
    """weight·Σ log(1 + |x|/eps). The prox is the global minimiser, not just a stationary point.

    >>> LogSum(1e-4, eps=1e-3).prox([0.025, 0.03], 1.0).round(5)
    array([0.     , 0.02634])
    """

    _kind, _above = prox.LOGSUM, 0.0
    weight: Any
    eps: float


@dataclass(frozen=True, eq=False)
class L0(Penalty):
    """weight times the number of non-zeros. Its prox is the hard threshold at √(2·tau·weight)."""

    _kind = prox.L0
    weight: Any


@dataclass(frozen=True, eq=False)
class MCP(Penalty):
    """The minimax concave penalty (Zhang, 2010), for gamma > 0.

    It is weight·|x| - x²/(2·gamma) up to |x| = gamma·weight, and constant beyond.
    """

    _kind, _above = prox.MCP, 0.0
    weight: Any
    gamma: float


@dataclass(frozen=True, eq=False)
class SCAD(Penalty):
    """The smoothly clipped absolute deviation (Fan and Li, 2001), for gamma > 1.

    Its slope is `weight` up to |x| = weight, and falls evenly to zero at |x| = gamma·weight.
    """

    _kind, _above = prox.SCAD, 1.0
    weight: Any
    gamma: float


@dataclass(frozen=True, eq=False)
class ElasticNet(Penalty):
    """l1·Σ|x| + ½·l2·Σx²."""

    _kind, _convex = prox.ELASTIC, True
    l1: Any
    l2: Any


@dataclass(frozen=True, eq=False)
class GroupL2(Penalty):
    """weight·‖x‖, the norm of a whole block. With an array of weights it is ‖weight·x‖."""

    _kind, _convex = prox.GROUP, True
    weight: Any


@dataclass(frozen=True, eq=False)
class Box(Penalty):
    """Zero where lower ≤ x ≤ upper, and infinite elsewhere. Bounds may be arrays, or infinite."""

    _kind, _convex = prox.BOX, True
    lower: Any
    upper: Any

    def __post_init__(self) -> None:
        lower, upper = _parameter("lower", self.lower), _parameter("upper", self.upper)
        if np.ndim(lower) and np.ndim(upper) and lower.size != upper.size:
            raise ValueError(f"lower has {lower.size} entries and upper {upper.size}; they differ")
        if not np.all((lower <= upper) & (lower < math.inf) & (upper > -math.inf)):
            raise ValueError(
                f"lower must not exceed upper, and neither may be NaN; got {lower} and {upper}"
            )
        object.__setattr__(self, "lower", lower)
        object.__setattr__(self, "upper", upper)
