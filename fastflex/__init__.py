"""Fast image deblurring and block proximal optimisation on a CPU, by FLEX-BC-PG."""

import typing as _typing

import lazy_loader as _lazy_loader

from fastflex import _released as _released

__version__ = "0.2.0"

# The names in __init__.pyi are loaded at first use, so that the command's help does not wait.
_load, __dir__, _names = _lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("compat", "io", "psf")]


def __getattr__(name: str) -> _typing.Any:
    if callable(value := _load(name)):
        value.__module__ = __name__  # The name under which it is pickled.
    return value
