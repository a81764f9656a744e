"""Twenty iterations of each drop-in at 1024², with its set-up and probe, beside the original."""

from functools import partial

import numpy as np
import peers
import pyproximal
import pytest
from cases import DETAIL, ZERO_BOUNDARY
from pylops.optimization import sparsity
from races import figure, race

from fastflex import compat

ORIGINALS = {
    "ProximalGradient": pyproximal.optimization.primal.ProximalGradient,
    "ista": sparsity.ista,
    "fista": sparsity.fista,
}


def arguments(function, form):
    blur, wavelet = peers.pylops_operators(ZERO_BOUNDARY)
    data = ZERO_BOUNDARY.observed.ravel()
    if function == "ProximalGradient":
        penalty = peers.log_penalty(DETAIL) if form == "Log" else pyproximal.L1(1e-3)
        squares = pyproximal.L2(blur * wavelet.H, data)
        return {"proxf": squares, "proxg": penalty, "x0": wavelet @ data, "tau": peers.STEP}
    operators = {"Op": blur, "SOp": wavelet.H} if form == "SOp" else {"Op": blur * wavelet.H}
    return {**operators, "y": data, "eps": 2e-3, "alpha": peers.STEP}


@pytest.mark.parametrize(
    ("function", "form"),
    [
        ("ProximalGradient", "L1"),
        ("ProximalGradient", "Log"),
        ("ista", "composed"),
        ("ista", "SOp"),
        ("fista", "composed"),
        ("fista", "SOp"),
    ],
)
def test_drop_in(benchmark, function, form):
    given = {**arguments(function, form), "niter": 20}
    ours, theirs = (partial(f, **given) for f in (getattr(compat, function), ORIGINALS[function]))
    a, b = (x if isinstance(x, np.ndarray) else x[0] for x in (ours(), theirs()))
    np.testing.assert_allclose(a, b, atol=1e-6)
    seconds = race(benchmark, {"fastflex": ours, "original": theirs}, 9, ["original"])
    ratio = seconds["original"] / seconds["fastflex"]
    figure(benchmark, f"`{function}`, {form}: the original over the drop-in", ratio, least=10)
