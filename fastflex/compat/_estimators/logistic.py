"""The drop-in for skglm's `SparseLogisticRegression`."""

from typing import Any, Self

import numpy as np
import scipy.special
from sklearn.base import BaseEstimator
from sklearn.linear_model._base import LinearClassifierMixin, SparseCoefMixin
from sklearn.utils.multiclass import check_classification_targets

from fastflex._problems.penalties import ElasticNet
from fastflex._problems.problem import Problem
from fastflex._problems.smooth import Logistic
from fastflex._solver.loop import solve
from fastflex._support.checks import Array
from fastflex.compat._estimators.design import naming_nan, validated


class SparseLogisticRegression(LinearClassifierMixin, SparseCoefMixin, BaseEstimator):
    """Logistic regression with an elastic net, as in skglm 0.5, by `fastflex.solve`.

    It minimises the mean of log(1 + exp(-y·(Xw + b))), plus alpha·(l1_ratio·‖w‖₁ + ½(1 - l1_ratio)
    ·‖w‖²). With more than two classes, each is fitted against the rest.

    Parameters
    ----------
    alpha, l1_ratio
        The penalty's.
    tol
        Stop when a subgradient has no greater norm.
    max_iter, max_epochs
        Their product is the most Newton steps.
    fit_intercept, warm_start
        Fit b; begin at the last fit.
    verbose
        Has no effect.
    """

    def __init__(
        self, alpha: float = 1.0, l1_ratio: float = 1.0, tol: float = 1e-4, max_iter: int = 20,
        max_epochs: int = 1000, verbose: int = 0, fit_intercept: bool = True,
        warm_start: bool = False,
    ) -> None:  # fmt: skip
        self.alpha, self.l1_ratio, self.tol, self.max_iter = alpha, l1_ratio, tol, max_iter
        self.max_epochs, self.verbose = max_epochs, verbose
        self.fit_intercept, self.warm_start = fit_intercept, warm_start

    def _solved(self, X: Any, chosen: Array, start: Array | None) -> tuple[Any, ...]:
        """w, b, the stationarity and the count of iterations, for one class against the rest."""
        with naming_nan(X):
            loss = Logistic(X, 2.0 * chosen - 1, fit_intercept=self.fit_intercept)
        weight, goal = len(chosen) * self.alpha, len(chosen) * self.tol
        penalty = ElasticNet(weight * self.l1_ratio, weight * (1 - self.l1_ratio))
        result = solve(
            Problem(loss, penalty), x0=start, max_iter=self.max_iter * self.max_epochs,
            tol=1e-15, callback=lambda result: result.stationarity <= goal,
        )  # fmt: skip
        return (
            result.x,
            loss.intercept(result.x),
            result.stationarity / len(chosen),
            result.iterations,
        )

    def fit(self, X: Any, y: Any) -> Self:
        """Set `classes_`, `coef_`, `intercept_`, `n_iter_` and `stop_crit_`, the stationarity."""
        X, y = validated(self, X, y)
        X = X.astype(np.float64, copy=False)
        if y.dtype.kind not in "biu":
            check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if (count := len(self.classes_)) < 2:
            raise ValueError(f"y has only one class, {self.classes_[0]!r}; it needs two or more")
        classes = range(count) if count > 2 else [1]
        starts: Any = [None] * len(classes)
        starts = getattr(self, "coef_", starts) if self.warm_start else starts
        found = [self._solved(X, labels == k, x) for k, x in zip(classes, starts, strict=True)]
        self.coef_, intercepts, stationarities, counts = map(np.array, zip(*found, strict=True))
        self.intercept_ = intercepts if count > 2 else intercepts[0]
        self.stop_crit_, self.n_iter_ = stationarities.max(), int(counts.max())
        return self

    def predict_proba(self, X: Any) -> Array:
        """Each class's probability, in a column of its own."""
        scores = self.decision_function(X)
        logs = scipy.special.log_expit(scores if scores.ndim > 1 else np.c_[-scores, scores])
        return scipy.special.softmax(logs, axis=1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
