"""Imports point one way, and nothing is public by accident."""

import ast
import importlib.util
import inspect
from pathlib import Path

import pytest

import fastflex

PACKAGE = Path(fastflex.__file__).parent
# From the bottom up. Any other module of the package is an edge, above them all.
LAYERS = ["_support", "_kernels", "_solver", "_problems", "_imaging", "_restore"]
PUBLIC = {
    "fastflex": """
        solve Result DivergenceError Problem LeastSquares Logistic Smooth WaveletDeblurring Blur
        Wavelet LogSum L1 L0 MCP SCAD ElasticNet GroupL2 Box Zero deblur schedules
    """,
    "fastflex.schedules": """
        Full Cyclic Reshuffled Random Pattern Flex AlternatingFlex StochasticFlex VCycle
        StochasticVCycle GaussSouthwell
    """,
    "fastflex.compat": "ProximalGradient ista fista",
    "fastflex.io": "Image read write",
    "fastflex.psf": "gaussian disk motion moffat widefield confocal from_points estimate resample",
}
# Every layer may name arrays by this type, and stamp files with the version.
SHARED = {"fastflex.__version__"}


def layer(name):
    """The layer of a dotted name. The package's own namespace holds everything, so is an edge."""
    part = [*name.split("."), "__init__"][1]
    return LAYERS.index(part) if part in LAYERS else len(LAYERS)


def imports(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            home = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{home}.{alias.name}" for alias in node.names)


def test_imports_point_down_the_layers():
    arrows = [
        (".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts), name)
        for path in PACKAGE.rglob("*.py")
        for name in imports(path)
        if name.partition(".")[0] == "fastflex" and name not in SHARED
    ]
    assert {layer(name) for _, name in arrows} == set(range(len(LAYERS) + 1))
    assert [(module, name) for module, name in arrows if layer(name) > layer(module)] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_the_public_names(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == sorted(PUBLIC[name].split())
    assert [each for each in module.__all__ if not inspect.getdoc(getattr(module, each))] == []
    visible = {each for each in dir(module) if not each.startswith("_")}
    assert {each for each in visible if f"{name}.{each}" not in PUBLIC} <= set(module.__all__)


def test_every_other_module_is_private():
    names = (path.relative_to(PACKAGE.parent).with_suffix("") for path in PACKAGE.rglob("*.py"))
    dotted = (".".join(name.parts).removesuffix(".__init__") for name in names)
    assert {name for name in dotted if "._" not in name} == set(PUBLIC)
