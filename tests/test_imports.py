"""Imports point down the layers, form no circle, and leave the process as it was."""

import ast
import functools
import graphlib
import importlib.util

import pytest
from processes import PACKAGE, run

# From the bottom up. Any other module of the package is an edge, above them all.
LAYERS = [
    "_support",
    "_kernels",
    "_checkpoint",
    "_proximal",
    "_solver",
    "_problems",
    "_imaging",
    "_restore",
]
# Every layer may stamp its files with the version.
SHARED = {"fastflex.__version__"}


def layer(module):
    """The layer of a dotted name. The package's own namespace holds everything, so is an edge."""
    part = [*module.split("."), "__init__"][1]
    return LAYERS.index(part) if part in LAYERS else len(LAYERS)


def imported_names(path, package):
    """Every dotted name that a file imports, inside functions and for types too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            home = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{home}.{alias.name}" for alias in node.names)


@functools.cache
def import_graph(folder):
    """For each module of the package in `folder`, the package's modules that it imports."""
    names = {}
    for path in [*folder.rglob("*.py"), *folder.rglob("*.pyi")]:
        parts = path.relative_to(folder.parent).with_suffix("").parts
        module = ".".join(parts).removesuffix(".__init__")
        names[module] = set(imported_names(path, ".".join(parts[:-1]))) - SHARED
    return {
        module: {name if name in names else name.rpartition(".")[0] for name in found} & set(names)
        for module, found in names.items()
    }


def circle(graph):
    """Modules of which each imports the next, back to the first; empty if there are none."""
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1][::-1]
    return []


def test_imports_point_down_the_layers():
    arrows = [(module, name) for module, names in import_graph(PACKAGE).items() for name in names]
    assert {layer(name) for _, name in arrows} == set(range(len(LAYERS) + 1))
    assert [(module, name) for module, name in arrows if layer(name) > layer(module)] == []


def test_no_module_imports_itself_by_way_of_others():
    assert " -> ".join(circle(import_graph(PACKAGE))) == ""


@pytest.mark.parametrize(
    ("closing", "members"),
    [
        ("import numpy", []),
        ("def late():\n    import shop.a", ["shop.a", "shop.sub.b"]),
        ("if TYPE_CHECKING:\n    from shop.a import Thing", ["shop.a", "shop.sub.b"]),
        ("class C:\n    def late(self):\n        from .. import a", ["shop.a", "shop.sub.b"]),
        ("from shop import Thing", ["shop", "shop.a", "shop.sub.b"]),
    ],
)
def test_a_hidden_circle_is_found(tmp_path, closing, members):
    (tmp_path / "shop/sub").mkdir(parents=True)
    files = {"__init__": "from .a import Thing", "a": "from shop.sub import b", "sub/b": closing}
    for name, text in {**files, "sub/__init__": ""}.items():
        (tmp_path / f"shop/{name}.py").write_text(text)
    assert sorted(set(circle(import_graph(tmp_path / "shop")))) == members


@pytest.mark.slow
def test_importing_changes_no_global_state():
    # The dependencies come first: what their own imports do is not ours to mend.
    out, err = run("""
        import gc, locale, logging, multiprocessing, os, random, signal, sys, threading
        import warnings
        import numba, numpy as np, PIL.Image, pywt
        import scipy.fft, scipy.ndimage, scipy.sparse.linalg, scipy.special, sklearn

        def state():
            return {
                "environment": dict(os.environ),
                "folder": os.getcwd(),
                "path": list(sys.path),
                "hooks": (sys.excepthook, sys.stdout, sys.stderr, warnings.showwarning),
                "interpreter": (sys.getrecursionlimit(), sys.getswitchinterval(), gc.isenabled()),
                "warnings": list(warnings.filters),
                "logging": (logging.root.level, list(logging.root.handlers)),
                "signals": [signal.getsignal(number) for number in signal.valid_signals()],
                "threads": threading.active_count(),
                "start method": multiprocessing.get_start_method(allow_none=True),
                "locale": locale.setlocale(locale.LC_ALL),
                "random": (random.getstate(), repr(np.random.get_state())),
                "numpy": (np.geterr(), np.get_printoptions()),
                "denormals": (np.float64(1e-320) * np.ones(1)).tobytes(),
                "numba": {k: repr(v) for k, v in vars(numba.config).items() if k.isupper()},
                "pillow": PIL.Image.MAX_IMAGE_PIXELS,
            }

        before = state()
        from fastflex import *
        from fastflex.compat import *
        from fastflex.io import *
        from fastflex.schedules import *
        print([name for name, value in state().items() if value != before[name]])
        optional = {"astropy", "dask", "matplotlib", "pylops", "pyproximal", "zarr"}
        print(sorted(optional & set(sys.modules)))
    """)
    assert (out.splitlines(), err) == (["[]", "[]"], "")
