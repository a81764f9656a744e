"""The drop-ins for scikit-learn's `lasso_path` and `enet_path`."""

import warnings
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.linear_model import enet_path as their_enet_path
from sklearn.linear_model import lasso_path as their_lasso_path
from sklearn.linear_model._base import _check_precomputed_gram_matrix
from sklearn.utils import check_array, check_consistent_length, check_random_state
from sklearn.utils._param_validation import validate_params

from fastflex._problems.path import Path
from fastflex._support.checks import Array
from fastflex._support.limits import allowed_threads
from fastflex.compat._estimators.design import CHECKS, grid, matrix_of, solved

# What may be given beside the named arguments.
_PARAMS: dict[str, Any] = {
    "X_offset": None, "X_scale": None, "sample_weight": None, "tol": 1e-4, "max_iter": 1000,
    "random_state": None, "selection": "cyclic", "do_screening": True,
}  # fmt: skip


def _checked_like(original: Any) -> Any:
    return validate_params(original._skl_parameter_constraints, prefer_skip_nested_validation=True)


def _alphas(alphas: Any, n_alphas: Any) -> Any:
    """The weights or their count, from the present argument and the former one."""
    if n_alphas != "deprecated":
        message = (
            "'n_alphas' was deprecated in 1.9 and will be removed in 1.11; give it as 'alphas'"
        )
        warnings.warn(message, FutureWarning, stacklevel=4)
    if alphas is None:
        message = "'alphas=None' is deprecated and will be removed in 1.11; give 100"
        warnings.warn(message, FutureWarning, stacklevel=4)
    if alphas is None or isinstance(alphas, str):
        return 100 if n_alphas == "deprecated" else n_alphas
    return alphas


@_checked_like(their_enet_path)
def enet_path(
    X: Any,
    y: Any,
    *,
    l1_ratio: float = 0.5,
    eps: float = 1e-3,
    n_alphas: Any = "deprecated",
    alphas: Any = "warn",
    precompute: Any = "auto",
    Xy: Any = None,
    copy_X: bool = True,
    coef_init: Any = None,
    verbose: bool | int = False,
    return_n_iter: bool = False,
    positive: bool = False,
    check_input: bool = True,
    **params: Any,
) -> tuple[Any, ...]:
    """The elastic net at many weights, with the arguments of `sklearn.linear_model.enet_path`.

    It minimises ‖y - Xw‖²/2n + alpha·(l1_ratio·‖w‖₁ + ½(1 - l1_ratio)·‖w‖²). With several columns
    in `y` the penalty joins them, and scikit-learn solves it.

    Returns
    -------
    The alphas, falling; a column of coefficients for each; their duality gaps; and, with
    `return_n_iter`, their counts of iterations.
    """
    if np.ndim(y) != 1 or scipy.sparse.issparse(y):
        given = locals().copy()
        return their_enet_path(**given.pop("params"), **given)
    alphas = _alphas(alphas, n_alphas)
    if unknown := params.keys() - _PARAMS.keys():
        raise ValueError(f"Unexpected parameters in params: {', '.join(sorted(unknown))}")
    options = _PARAMS | params
    if options["selection"] not in ("cyclic", "random"):
        raise ValueError("selection should be either random or cyclic.")
    check_random_state(options["random_state"])
    if check_input:
        X, y = check_array(X, **CHECKS), check_array(y, dtype=np.float64, ensure_2d=False)
        check_consistent_length(X, y)
    # An estimator has centred and weighted a dense X itself.
    sparse = scipy.sparse.issparse(X)
    centred = sparse and options["X_offset"] is not None and bool(np.any(options["X_offset"]))
    if precompute is False and not (check_input or sparse or X.flags.f_contiguous):
        raise ValueError("with check_input=False, X must be in Fortran order")
    matrix, _ = matrix_of(X, centred, options["sample_weight"] if sparse else None)
    path = Path(matrix, centred, positive, options["tol"], options["max_iter"], allowed_threads())
    path.set_data(y)
    if hasattr(precompute, "__array__") and not sparse:
        gram, width = np.array(precompute, np.float64, order="C"), X.shape[1]
        slopes = path.slopes if Xy is None else np.array(Xy, np.float64)
        if (gram.shape, slopes.shape) != ((width, width), (width,)):
            raise ValueError(f"precompute and Xy must suit X, which has {width} features")
        if check_input:
            _check_precomputed_gram_matrix(X, precompute, np.zeros(width), np.ones(width))
        path.set_gram(gram)
        path.slopes, path.diagonal = slopes, gram.diagonal().copy()
    if isinstance(alphas, Integral):
        alphas = grid(path, l1_ratio, eps, int(alphas))
    alphas = np.sort(alphas)[::-1]
    x, gaps, passes = solved(path, alphas, l1_ratio, coef_init)
    coefs: Array = x.T.astype(matrix.dtype, copy=False)
    return (alphas, coefs, gaps, passes.tolist())[: 3 + return_n_iter]


@_checked_like(their_lasso_path)
def lasso_path(
    X: Any,
    y: Any,
    *,
    eps: float = 1e-3,
    n_alphas: Any = "deprecated",
    alphas: Any = "warn",
    precompute: Any = "auto",
    Xy: Any = None,
    copy_X: bool = True,
    coef_init: Any = None,
    verbose: bool | int = False,
    return_n_iter: bool = False,
    positive: bool = False,
    **params: Any,
) -> tuple[Any, ...]:
    """`enet_path` with an `l1_ratio` of 1, as `sklearn.linear_model.lasso_path`."""
    given = locals().copy()
    given.update(given.pop("params"), alphas=_alphas(alphas, n_alphas), n_alphas="deprecated")
    return enet_path(**given, l1_ratio=1.0)
