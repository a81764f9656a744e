"""Nothing is public by accident."""

import importlib
import inspect
from pathlib import Path

import pytest

import fastflex

PACKAGE = Path(fastflex.__file__).parent
PUBLIC = {
    "fastflex": """
        solve Result DivergenceError Problem LeastSquares Logistic Smooth WaveletDeblurring Blur
        Wavelet LogSum L1 L0 MCP SCAD ElasticNet GroupL2 Box Zero deblur Restoration schedules
        TVDeblurring ConvergenceWarning Kronecker WaveletRecovery
    """,
    "fastflex.schedules": """
        Full Cyclic Reshuffled Random Pattern Flex AlternatingFlex StochasticFlex VCycle
        StochasticVCycle GaussSouthwell Adaptive
    """,
    "fastflex.compat": """
        ProximalGradient PrimalDual ista fista richardson_lucy denoise_tv_chambolle Lasso ElasticNet
        LassoCV ElasticNetCV lasso_path enet_path MCPRegression SparseLogisticRegression
    """,
    "fastflex.io": "Image read write",
    "fastflex.psf": """
        gaussian disk motion moffat widefield confocal from_points estimate resample Grid
    """,
}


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
