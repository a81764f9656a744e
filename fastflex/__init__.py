"""Fast image deblurring and block proximal optimisation on a CPU, by FLEX-BC-PG."""

import importlib as _importlib
import typing as _typing

from fastflex import _released as _released

if _typing.TYPE_CHECKING:
    from fastflex import schedules
    from fastflex._imaging.deblurring import WaveletDeblurring
    from fastflex._imaging.operators import Blur, Wavelet
    from fastflex._imaging.variation import TVDeblurring
    from fastflex._problems.penalties import (
        L0,
        L1,
        MCP,
        SCAD,
        Box,
        ElasticNet,
        GroupL2,
        LogSum,
        Zero,
    )
    from fastflex._problems.problem import Problem
    from fastflex._problems.smooth import LeastSquares, Logistic, Smooth
    from fastflex._restore.deblurring import deblur
    from fastflex._solver.interface import ConvergenceWarning, DivergenceError
    from fastflex._solver.loop import solve
    from fastflex._solver.result import Result

__version__ = "0.1.0"

__all__ = [
    "L0", "L1", "MCP", "SCAD", "Blur", "Box", "ConvergenceWarning", "DivergenceError", "ElasticNet",
    "GroupL2", "LeastSquares", "LogSum", "Logistic", "Problem", "Result", "Smooth", "TVDeblurring",
    "Wavelet", "WaveletDeblurring", "Zero", "deblur", "schedules", "solve",
]  # fmt: skip

# Names are loaded at first use, so that the command's help does not wait for Numba.
_HOMES = {
    "_imaging.deblurring": ("WaveletDeblurring",),
    "_imaging.operators": ("Blur", "Wavelet"),
    "_imaging.variation": ("TVDeblurring",),
    "_restore.deblurring": ("deblur",),
    "_problems.penalties": (
        "L0",
        "L1",
        "MCP",
        "SCAD",
        "Box",
        "ElasticNet",
        "GroupL2",
        "LogSum",
        "Zero",
    ),
    "_problems.problem": ("Problem",),
    "_solver.result": ("Result",),
    "_problems.smooth": ("LeastSquares", "Logistic", "Smooth"),
    "_solver.loop": ("solve",),
    "_solver.interface": ("ConvergenceWarning", "DivergenceError"),
}  # fmt: skip


def __getattr__(name: str) -> _typing.Any:
    if name in ("compat", "io", "psf", "schedules"):
        return _importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            value = globals()[name] = getattr(_importlib.import_module(f"{__name__}.{home}"), name)
            value.__module__ = __name__  # The name under which it is pickled.
            return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
