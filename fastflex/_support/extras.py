"""Optional packages, and how to get them."""

import importlib
from types import ModuleType

# Each optional package's extra, and its requirement as in pyproject.toml.
EXTRAS = {
    "matplotlib": ("plot", "matplotlib>=3.8.4"),
    "astropy": ("fits", "astropy>=6.1"),
    "dask": ("cluster", "dask[array,distributed]>=2025.2"),
    "distributed": ("cluster", "dask[array,distributed]>=2025.2"),
    "zarr": ("cluster", "zarr>=3.1.3"),
    "nd2": ("instruments", "nd2>=0.12"),
    "czifile": ("instruments", "czifile>=2019.7.2.3"),
    "liffile": ("instruments", "liffile>=2026.2.16"),
    "mrcfile": ("instruments", "mrcfile>=1.5"),
    "sklearn": ("estimators", "scikit-learn>=1.9"),
    "h5py": ("instruments", "h5py>=3.11"),
}


def how_to_install(package: str) -> str:
    """The extra that holds an optional package, and a command that works in any folder."""
    extra, requirement = EXTRAS[package]
    return f'it is in the extra fastflex[{extra}]: pip install "{requirement}"'


def optional(module: str, purpose: str) -> ModuleType:
    """Import `module`, or raise an `ImportError` that says how to install it for `purpose`."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError:
        message = f"{purpose} needs the package {package}; {how_to_install(package)}"
        raise ImportError(message, name=package) from None
