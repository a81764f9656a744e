"""The drop-in for skglm's `MCPRegression`."""

import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.linear_model._base import LinearModel
from sklearn.utils import check_X_y

from fastflex._kernels.linear import mcp
from fastflex._support.checks import Array, choice
from fastflex._support.limits import allowed_threads
from fastflex.compat._estimators.design import CHECKS, matrix_of, validated

# The sweeps on a working set go on until this share of the largest violation is left.
_SHARE = 0.3


class MCPRegression(RegressorMixin, LinearModel):
    """Least squares with the minimax concave penalty, by the steps of skglm 0.5.

    It seeks a critical point of ‖y - Xw - b‖²/2n + Σ weightsⱼ·pen(wⱼ), where pen(w) is
    alpha·|w| - w²/(2·gamma) up to |w| = alpha·gamma, and constant beyond.

    Parameters
    ----------
    alpha, gamma, weights
        The penalty's. An infinite `gamma` gives the lasso.
    max_iter, max_epochs, p0
        The most working sets, the most sweeps of each, and the size of the first.
    tol, ws_strategy
        Stop when no coordinate violates optimality by more, as the distance of zero from its
        subdifferential ("subdiff") or as the length of its step ("fixpoint").
    positive, fit_intercept, warm_start
        Keep w ≥ 0; fit b; begin at the last fit.
    verbose
        Has no effect.
    """

    coef_: Array
    intercept_: float

    def __init__(
        self, alpha: float = 1.0, gamma: float = 3, weights: Any = None, max_iter: int = 50,
        max_epochs: int = 50_000, p0: int = 10, verbose: int = 0, tol: float = 1e-4,
        positive: bool = False, fit_intercept: bool = True, warm_start: bool = False,
        ws_strategy: str = "subdiff",
    ) -> None:  # fmt: skip
        self.alpha, self.gamma, self.weights, self.positive = alpha, gamma, weights, positive
        self.max_iter, self.max_epochs, self.p0, self.tol = max_iter, max_epochs, p0, tol
        self.verbose, self.fit_intercept, self.warm_start = verbose, fit_intercept, warm_start
        self.ws_strategy = ws_strategy

    def _solutions(self, X: Any, y: Array, alphas: Any, start: Any) -> Iterator[tuple[Any, ...]]:
        """At each weight in turn: w with b after it, the largest violation, and the iterations."""
        (height, width), threads, centred = X.shape, allowed_threads(), bool(self.fit_intercept)
        by_step = choice("ws_strategy", self.ws_strategy, ("subdiff", "fixpoint")) == "fixpoint"
        weights = np.ones(width) if self.weights is None else np.array(self.weights, np.float64)
        if weights.shape != (width,):
            raise ValueError(
                f"The number of weights must match the number of features, {width}; their shape "
                f"is {weights.shape}"
            )
        x, everything, descent = np.zeros(width + 1), np.arange(width), np.empty(width)
        x[: width + centred], matrix = start, matrix_of(X, False)[0]
        taus = height / np.where(matrix.squares > 0, matrix.squares, height)
        residual = y - matrix.forward(x, everything, threads) - x[-1]
        for alpha in alphas:
            penalty = np.array(
                [alpha, self.gamma, 0 if self.positive else -math.inf, by_step], float
            )
            largest, count = math.inf, 0
            while count < self.max_iter:
                matrix.adjoint(residual / height, everything, descent, threads)
                largest = mcp.violations(x, taus, weights, penalty, descent)
                if (largest := max(largest, centred * abs(residual.mean()))) <= self.tol:
                    break
                descent[support := x[:-1].nonzero()[0]] = math.inf
                size = min(max(self.p0, 2 * len(support)), width)
                members = np.argpartition(descent, -size)[-size:]
                goal = float(self.tol if size == width else _SHARE * largest)
                z = x[with_intercept := np.append(members, -1)]
                mcp.descend(
                    *matrix.part(members).arrays, taus[members], weights[members], penalty, centred,
                    goal, int(self.max_epochs), z, residual,
                )  # fmt: skip
                x[with_intercept], count = z, count + 1
            yield x.astype(X.dtype), largest, count

    def fit(self, X: Any, y: Any) -> Self:
        """Set `coef_`, `intercept_`, `n_iter_` and `stop_crit_`, the largest violation."""
        X, y = validated(self, X, y, y_numeric=True)
        start: Any = 0
        if self.warm_start and hasattr(self, "coef_"):
            start = np.append(self.coef_, [self.intercept_][: self.fit_intercept])
        ((x, self.stop_crit_, self.n_iter_),) = self._solutions(X, y, [self.alpha], start)
        self.coef_, self.intercept_ = x[:-1], x[-1] if self.fit_intercept else 0.0
        return self

    def path(
        self, X: Any, y: Any, alphas: Any, coef_init: Any = None, return_n_iter: bool = True,
        **params: Any,
    ) -> tuple[Any, ...]:  # fmt: skip
        """Return `alphas`, a column of w and b for each, their violations, and their iterations."""
        if alphas is None:
            raise ValueError("alphas must be given")
        X, y = check_X_y(X, y, y_numeric=True, **CHECKS)
        found = self._solutions(X, y, alphas, 0 if coef_init is None else coef_init)
        xs, largest, counts = map(np.array, zip(*found, strict=True))
        return (alphas, xs.T[: X.shape[1] + self.fit_intercept], largest, counts)[
            : 3 + return_n_iter
        ]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
