"""PyProximal's `ProximalGradient` and PyLops's `ista` and `fista`, on fastflex's kernels.

They have the originals' signatures, defaults, return values and iterates. Neither library is
imported. docs/switching.md says which operators and penalties are compiled.
"""

from fastflex._support.pickling import publish as _publish
from fastflex.compat._proximal_gradient import ProximalGradient
from fastflex.compat._thresholding import fista, ista

__all__ = ["ProximalGradient", "fista", "ista"]

_publish(__name__)
