"""Drop-ins for solvers of PyProximal, PyLops and scikit-image, on fastflex's kernels.

They have the originals' signatures, defaults, return values and iterates. None of those libraries
is imported. docs/switching.md says which operators and penalties are compiled.
"""

from fastflex._support.pickling import publish as _publish
from fastflex.compat._primal_dual import PrimalDual
from fastflex.compat._proximal_gradient import ProximalGradient
from fastflex.compat._restoration import denoise_tv_chambolle, richardson_lucy
from fastflex.compat._thresholding import fista, ista

__all__ = [
    "PrimalDual", "ProximalGradient", "denoise_tv_chambolle", "fista", "ista", "richardson_lucy",
]  # fmt: skip

_publish(__name__)
