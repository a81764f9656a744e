"""Twenty iterations of each drop-in for wavelets at 1024², with set-up, beside the original."""

import peers
import pyproximal
import pytest
from cases import DETAIL, ZERO_BOUNDARY
from test_switching import lead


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
    lead(benchmark, function, form, 10, **arguments(function, form), niter=20)
