"""Calling a user's own penalty, in PyProximal's protocol."""

from typing import Any

import numpy as np

from fastflex._support.checks import Array


def check_penalty(name: str, penalty: Any) -> None:
    """Refuse what does not follow PyProximal's protocol."""
    if isinstance(penalty, type) or not (callable(penalty) and hasattr(penalty, "prox")):
        raise TypeError(
            f"{name} must be a penalty such as L1(0.1), or any object with the methods "
            f"__call__(x), for its value, and prox(x, tau), not {penalty!r}"
        )


def user_value(penalty: Any, x: Array, projected: bool = False) -> float:
    """A user's penalty at `x`, which is `projected` if the penalty's own prox gave it."""
    try:
        value = penalty(x.copy())
    except ValueError as error:
        raise ValueError(
            f"penalty {type(penalty).__name__} fails on a block of {x.size} coordinates ({error}); "
            "it is applied block by block, so one that holds arrays must be given for each block"
        ) from error
    if isinstance(value, bool | np.bool_):
        # A constraint says whether x is feasible. After its projection only rounding can say no.
        return 0.0 if value or projected else np.inf
    return float(value)


def user_prox(penalty: Any, v: Array, tau: float) -> Array:
    """A user's prox at `v`."""
    result = np.asarray(penalty.prox(v.copy(), tau))
    if result.size != v.size:
        raise ValueError(
            f"the prox of {type(penalty).__name__} gave shape {result.shape} for a block of "
            f"{v.size} coordinates; give one penalty for each block"
        )
    return result.ravel()
