"""Drop-ins for PyProximal, PyLops, scikit-image, scikit-learn and skglm, on fastflex's kernels.

They have the originals' signatures, defaults and return values. Only the estimators import their
library, scikit-learn, when they are first named. What differs:

- In PyProximal's and PyLops's solvers: the table that ``show=True`` prints, the wording of errors,
  and the result's dtype for some mixtures of float32 and float64. A recognised operator's default
  `alpha` reads only `tol` from `eigsdict`.
- In scikit-learn's: an iteration is as many coordinate steps as there are features. `selection`,
  `random_state`, `verbose`, `copy_X` and a `precompute` that is no array have no effect. Negative
  sample weights are refused. ``n_jobs=None`` shares the folds among all the cores. A path keeps its
  working set, Gram matrix and Cholesky factor from one weight to the next, and stops by
  scikit-learn's tests. One of several targets is left to scikit-learn.
- `SparseLogisticRegression` gives its own model's probabilities, where skglm doubles the log-odds
  of two classes. It keeps the intercepts of more classes, which skglm drops.
"""

import importlib.util as _util
import typing as _typing

import lazy_loader as _lazy_loader

from fastflex._support.extras import optional as _optional

_load, __dir__, _names = _lazy_loader.attach_stub(__name__, __file__)
_ESTIMATORS = (
    "ElasticNet", "ElasticNetCV", "Lasso", "LassoCV", "MCPRegression", "SparseLogisticRegression",
    "enet_path", "lasso_path",
)  # fmt: skip
# `import *` works without scikit-learn too.
__all__ = [name for name in _names if name not in _ESTIMATORS or _util.find_spec("sklearn")]


def __getattr__(name: str) -> _typing.Any:
    if name in _ESTIMATORS:
        _optional("sklearn", f"{__name__}.{name}")
    value = _load(name)
    value.__module__ = __name__  # The name under which it is pickled.
    return value
