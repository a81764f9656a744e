"""The drop-ins for scikit-learn's `Lasso` and `ElasticNet`, and for their cross-validation.

They derive from the originals, which keep their arguments, checks, tags and predictions.
"""

import warnings
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from joblib import effective_n_jobs
from sklearn import get_config, linear_model
from sklearn.model_selection import check_cv
from sklearn.utils import check_scalar, column_or_1d
from sklearn.utils.metadata_routing import UNUSED, process_routing

from fastflex._problems.path import Path
from fastflex._support.checks import Array
from fastflex._support.limits import allowed_threads
from fastflex.compat._estimators.design import grid, matrix_of, solved, validated
from fastflex.compat._estimators.folds import held_out_errors
from fastflex.compat._estimators.paths import enet_path, lasso_path


def _checked(model: Any, X: Any, y: Any) -> tuple[Any, Array]:
    model._validate_params()
    X, y = validated(model, X, y, multi_output=True, y_numeric=True)
    return X, np.asarray(y, np.float64)


def _stated(model: Any, X: Any, weights: Any, threads: int) -> tuple[Path, Array]:
    """A model's problem, and the offsets that were taken out of the columns of X."""
    matrix, offsets = matrix_of(X, model.fit_intercept, weights)
    options = model.fit_intercept, model.positive, model.tol, model.max_iter
    return Path(matrix, *options, threads), offsets


def _fit(
    model: Any, path: Path, offsets: Array, y: Array, alpha: float, l1_ratio: float, start: Any
) -> None:
    """Solve for each column of y, and set the model's fitted attributes."""
    targets, rows = y.reshape(len(y), -1).T, []
    starts: Any = [None] * len(targets) if start is None else np.atleast_2d(start)
    if start is not None and starts.shape != (len(targets), len(offsets)):
        raise ValueError(f"warm_start needs data that suit coef_, which has shape {starts.shape}")
    path.plan(len(targets))
    for target, first in zip(targets, starts, strict=True):
        path.set_data(target)
        (x,), (gap,), (passes,) = solved(path, [alpha], l1_ratio, first)
        rows.append((x, gap, passes, path.intercepts(x) - np.einsum("j,j", offsets, x)))
    xs, gaps, counts, intercepts = zip(*rows, strict=True)
    chosen, dtype = 0 if len(targets) == 1 else slice(None), path.matrix.dtype
    model.coef_, model.dual_gap_ = np.array(xs, dtype)[chosen], np.array(gaps, dtype)[chosen]
    model.n_iter_ = list(map(int, counts))[chosen]
    model.intercept_ = np.array(intercepts, dtype).reshape(y.shape[1:])[()] if path.centred else 0.0


class ElasticNet(linear_model.ElasticNet):
    """`sklearn.linear_model.ElasticNet`, on fastflex's kernels.

    It minimises ‖y - Xw - b‖²/2n + alpha·(l1_ratio·‖w‖₁ + ½(1 - l1_ratio)·‖w‖²). An iteration is
    as many steps as there are features. `selection` and `random_state` have no effect.
    """

    __metadata_request__fit = {"check_input": UNUSED}  # noqa: RUF012
    path = staticmethod(enet_path)

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        """Fit to the rows of X, with these weights. Each column of `y` is fitted by itself."""
        if not check_input or hasattr(self.precompute, "__array__"):
            return super().fit(X, y, sample_weight, check_input)  # It calls our `path`.
        X, y = _checked(self, X, y)
        path, offsets = _stated(self, X, sample_weight, allowed_threads())
        if self.alpha == 0:
            warnings.warn(
                "With alpha=0, this algorithm does not converge well. You are advised to use the "
                "LinearRegression estimator",
                stacklevel=2,
            )
        start = getattr(self, "coef_", None) if self.warm_start else None
        _fit(self, path, offsets, y, self.alpha, self.l1_ratio, start)
        return self


class Lasso(linear_model.Lasso, ElasticNet):
    """`sklearn.linear_model.Lasso`, on fastflex's kernels: `ElasticNet` with an `l1_ratio` of 1."""

    path = staticmethod(enet_path)


class _CrossValidated:
    """The fit of scikit-learn's `LinearModelCV`."""

    def fit(self: Any, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Any:
        """Choose the weight by its error on held-out rows, and then fit all the rows with it."""
        routed = get_config()["enable_metadata_routing"]
        if params and not routed:
            raise ValueError(
                f"Passing {sorted(params)} to fit is only supported if enable_metadata_routing=True"
            )
        (X, data), threads = _checked(self, X, y), allowed_threads()
        threads = threads if self.n_jobs is None else min(threads, effective_n_jobs(self.n_jobs))
        path, offsets = _stated(self, X, sample_weight, threads)
        if data.ndim > 1 and data.shape[1] > 1:
            raise ValueError(f"For multi-task outputs, use MultiTask{type(self).__name__}")
        path.set_data(data := column_or_1d(data, warn=True))
        ratios = np.atleast_1d(getattr(self, "l1_ratio", 1))
        if isinstance(self.alphas, Integral):
            grids = np.array([grid(path, ratio, self.eps, int(self.alphas)) for ratio in ratios])
            self.alphas_ = grids[0] if len(ratios) == 1 else grids
        else:
            for index, alpha in enumerate(self.alphas):
                check_scalar(alpha, f"alphas[{index}]", Real, min_val=0.0)
            self.alphas_ = np.sort(self.alphas)[::-1]
            grids = np.tile(self.alphas_, (len(ratios), 1))
        for ratio in ratios:
            check_scalar(ratio, "l1_ratio", Real, min_val=0.0, max_val=1.0)
        splitting = {}
        if routed:
            routes = process_routing(self, "fit", sample_weight=sample_weight, **params)
            splitting = routes.splitter.split
        folds = list(check_cv(self.cv).split(X, data, **splitting))
        errors = held_out_errors(path, data, folds, ratios, grids)
        best = np.unravel_index(errors.mean(axis=2).argmin(), grids.shape)
        self.mse_path_, self.alpha_ = errors.squeeze().astype(path.matrix.dtype), grids[best]
        if hasattr(self, "l1_ratio"):
            self.l1_ratio_ = ratios[best[0]]
        _fit(self, path, offsets, data, self.alpha_, ratios[best[0]], None)
        return self


class LassoCV(_CrossValidated, linear_model.LassoCV):
    """`sklearn.linear_model.LassoCV`, on fastflex's kernels. `n_jobs=None` uses all the cores."""

    path = staticmethod(lasso_path)


class ElasticNetCV(_CrossValidated, linear_model.ElasticNetCV):
    """`sklearn.linear_model.ElasticNetCV`, on fastflex's kernels. `n_jobs=None` uses all cores."""

    path = staticmethod(enet_path)
