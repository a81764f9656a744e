"""Drop-ins for PyProximal, PyLops, scikit-image, scikit-learn and skglm, on fastflex's kernels.

They have the originals' signatures, defaults and return values. Only the estimators import their
library, scikit-learn, when they are first named. docs/switching.md says what is compiled.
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
