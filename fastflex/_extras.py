"""Optional packages, and how to get them."""

import importlib
from types import ModuleType

EXTRAS = {
    "matplotlib": "plot",
    "astropy": "fits",
    "dask": "cluster",
    "distributed": "cluster",
    "zarr": "cluster",
}


def install_command(package: str) -> str:
    """The command, run in fastflex's source folder, that installs an optional package."""
    return f'pip install ".[{EXTRAS[package]}]"'


def optional(module: str, purpose: str) -> ModuleType:
    """Import `module`, or raise an `ImportError` that says how to install it for `purpose`."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"{purpose} needs the package {error.name or package}; install it by running "
            f"{install_command(package)} in fastflex's source folder",
            name=package,
        ) from None
