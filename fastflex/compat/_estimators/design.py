"""What the estimators share: their checks of X, and their warning of a run that was cut short.

Messages that programs filter or match begin in scikit-learn's words.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Number
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import assert_all_finite
from sklearn.utils.validation import _check_sample_weight, validate_data

from fastflex._problems.linear import Matrix
from fastflex._problems.path import Path, Solutions
from fastflex._support.checks import Array

#: scikit-learn's checks of X. It is not copied, and `matrix_of` finds NaN in a pass of its own.
CHECKS: dict[str, Any] = {
    "accept_sparse": "csc",
    "dtype": [np.float64, np.float32],
    "ensure_all_finite": False,
}
# A gap of this share of the data's squared norm is rounding.
_ROUNDING = 1e-13


def validated(model: Any, X: Any, y: Any, **options: Any) -> tuple[Any, Array]:
    """`validate_data`. It takes longer than a small fit, so plainly good arrays are spared."""
    plain = (
        type(X) is type(y) is np.ndarray and X.ndim == 2 and X.size and y.shape == X.shape[:1]
        and X.dtype in CHECKS["dtype"] and y.dtype.kind in "biuf" and np.isfinite(y).all()
    )  # fmt: skip
    return validate_data(model, X, y, skip_check_array=plain, **CHECKS, **options)


@contextmanager
def naming_nan(X: Any) -> Iterator[None]:
    """If our own pass over X finds NaN or infinity, let scikit-learn say so."""
    try:
        yield
    except ValueError:
        assert_all_finite(X, input_name="X")
        raise


def matrix_of(X: Any, centred: bool, weights: Any = None) -> tuple[Matrix, Array]:
    """X with these weights on its rows, and the offsets that were taken out of its columns."""
    with naming_nan(X):
        matrix = Matrix(X)
    if not np.isfinite(matrix.squares).all():
        raise ValueError(
            "Coordinate descent iterations resulted in non-finite parameter values, since the "
            "squares of X overflow; rescale it"
        )
    matrix, offsets = matrix.near_zero() if centred else (matrix, np.zeros(X.shape[1]))
    if not (weights is None or isinstance(weights, Number)):
        checked = _check_sample_weight(weights, X, dtype=np.float64, ensure_non_negative=True)
        matrix = matrix.weighted(checked.copy())
    return matrix, offsets


def solved(path: Path, alphas: Any, l1_ratio: float, start: Any = None) -> Solutions:
    """The path in scikit-learn's scaling, where the loss is a mean."""
    weights = path.total * np.asarray(alphas, np.float64)
    found = path.solve(weights * l1_ratio, weights * (1 - l1_ratio), start)
    gap, goal = found.gaps.max(initial=0) / path.total, path.squares / path.total
    if not gap <= max(path.tol, _ROUNDING) * goal:
        warnings.warn(
            "Objective did not converge. You might want to increase the number of iterations. The "
            f"duality gap is {gap:.3e}, and tol asks for {path.tol * goal:.3e}.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return Solutions(found.x, found.gaps / path.total, np.ceil(found.passes - 1e-9).astype(int))


def grid(path: Path, l1_ratio: float, eps: float, count: int) -> Array:
    """Weights that fall geometrically from the least at which zero is the solution."""
    if l1_ratio == 0:
        raise ValueError(
            "Automatic alpha grid generation is not supported for l1_ratio=0. Please supply a grid "
            "by providing your estimator with the appropriate `alphas=` argument."
        )
    top, tiny = path.sizes(path.slopes).max() / (path.total * l1_ratio), np.finfo(float).resolution
    return np.geomspace(top, top * eps, count) if top > tiny else np.full(count, tiny)
