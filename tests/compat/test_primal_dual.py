"""The drop-in for `PrimalDual`, against the original."""

import math

import numpy as np
import pylops
import pyproximal
import pytest
from pylops import FirstDerivative, Gradient, Identity
from pylops.signalprocessing import Convolve1D, Convolve2D
from pyproximal import L1, L2, L21, Box
from pyproximal.optimization.primaldual import PrimalDual

from fastflex import compat

RNG = np.random.default_rng(0)
SHAPE, SIZE = (50, 61), 50 * 61
DATA = RNG.random(SIZE)
BLUR = Convolve2D(SHAPE, RNG.random((4, 5)) / 10, (1, 2))
GRADIENT = Gradient(SHAPE, kind="forward")
STACK = pylops.VStack([BLUR, GRADIENT])


def stacked(*terms, rows=(1, 2)):
    return pyproximal.VStack(list(terms), nn=[SIZE * count for count in rows])


DEBLURRING = Box(0, 0.9), stacked(L2(b=DATA, sigma=3), L21(2, 0.05)), STACK


def assert_same(proxf, proxg, operator, atol=1e-11, dtype=float, edit=False, **options):
    """The results and every iterate agree. The callback keeps what it is given."""
    x0, seen = np.random.default_rng(1).random(operator.shape[1]).astype(dtype), []
    options = {"tau": 0.2, "mu": 0.3, "returny": True, "callbacky": True, **options}
    for function in (compat.PrimalDual, PrimalDual):
        iterates = []

        def callback(x, y, iterates=iterates):
            if edit:
                x[::2], y[::3] = 0.5, 0
            iterates.append((x, y))

        result = function(proxf, proxg, operator, x0, callback=callback, **options)
        seen.append(np.array([np.hstack(pair) for pair in (*iterates, result)]))
    assert seen[0].dtype == seen[1].dtype
    np.testing.assert_allclose(*seen, atol=atol, rtol=0)


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        (DEBLURRING, True),
        ((L2(b=DATA), L21(2, 0.1), GRADIENT), True),
        ((L1(0.7, g=DATA), L1(0.1), 0.5 * GRADIENT), True),
        ((L1(0.1), L2(b=DATA), BLUR.H), True),
        ((L2(), stacked(L1(g=DATA), L1(0.1), L2(), rows=(1, 1, 1)), STACK), True),
        ((L2(b=DATA), Box(0.2, np.inf), Identity(SIZE)), True),
        ((Box(), L21(3, 0.2), pylops.VStack([Identity(SHAPE), 0.9 * GRADIENT])), True),
        ((L2(b=DATA), L1(0.1), FirstDerivative(SHAPE, 0, order=5, edge=True)), True),
        ((L2(b=DATA), L1(0.1), Convolve1D(SHAPE, np.array([1.0, -1]), axis=0)), True),
        ((L21(2), L2(b=DATA), BLUR), False),
        ((L2(b=DATA), L21(5), GRADIENT), False),
        ((L2(b=DATA, q=DATA), L21(2), GRADIENT), False),
        ((Box(0, DATA), L1(0.1), GRADIENT), False),
        ((L2(b=DATA), L1(np.linspace(0, 1, 2 * SIZE)), GRADIENT), False),
        ((L2(BLUR, DATA, niter=3, warm=False), L21(2, 0.1), GRADIENT), False),
        ((L2(b=DATA), pyproximal.Huber(0.1), GRADIENT), False),
        ((L2(b=DATA), L1(0.1), GRADIENT * BLUR), False),
        ((L2(b=DATA), L1(0.1), Identity(99, SIZE, inplace=False)), False),
    ],
)
def test_each_problem(problem, expected, fused):
    assert_same(*problem)
    assert fused() == expected


@pytest.mark.parametrize("kind", ["forward", "backward", "centered"])
@pytest.mark.parametrize("edge", [False, True])
@pytest.mark.parametrize("shape", [(2,), (8,), (9,), (10,), (5000,), (3, 700, 2), (3, 4, 5, 11)])
def test_each_gradient(kind, edge, shape, fused):
    gradient = Gradient(shape, [1 + axis for axis in range(len(shape))], edge, kind)
    data = np.random.default_rng(0).random(math.prod(shape))
    assert_same(L2(b=data), L21(len(shape), 0.05), gradient, niter=4)
    assert fused()


@pytest.mark.parametrize(
    "options",
    [
        {"gfirst": False, "theta": 0.5},
        {"y0": RNG.random(3 * SIZE), "z": RNG.random(SIZE)},
        {"tau": np.linspace(0.1, 0.3, 10), "mu": np.linspace(0.3, 0.1, 10)},
        {"niter": 99, "tol": 1e-2},
        {"niter": 99, "rtol": 0.9},
        {"edit": True},
    ],
    ids="+".join,
)
@pytest.mark.parametrize("recognised", [True, False])
def test_options(options, recognised, fused):
    proxf, proxg, operator = DEBLURRING
    assert_same(proxf if recognised else Box(0 * DATA, 0.9), proxg, operator, **options)
    assert fused() == recognised


def test_float32_is_kept(fused):
    gradient = Gradient(SHAPE, kind="forward", dtype="float32")
    assert_same(L2(b=DATA.astype(np.float32)), L21(2, 0.1), gradient, 1e-5, np.float32)
    assert fused()


def test_complex_data(fused):
    assert_same(L2(b=1j * DATA), L21(2, 0.1), Gradient(SHAPE, dtype=complex), dtype=complex)
    assert not fused()


def test_a_changed_operator_fails_the_probe(monkeypatch, fused):
    for method in ("_matvec", "_rmatvec"):
        monkeypatch.setattr(Identity, method, lambda self, x: 0.5 * x)
    assert_same(L2(b=DATA), L1(0.1), Identity(SIZE))
    assert not fused()


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"tau": 0}, ValueError),
        ({"mu": -1}, ValueError),
        ({"x0": DATA[1:]}, ValueError),
        ({"y0": DATA}, ValueError),
        ({"tau": np.ones(3)}, IndexError),
        ({"niter": None}, ValueError),
        ({"niter": 2.5}, TypeError),
    ],
)
def test_bad_input_raises_what_the_original_does(options, error):
    for function in (PrimalDual, compat.PrimalDual):
        with pytest.raises(error):
            function(*DEBLURRING, **{"x0": DATA, "tau": 0.1, "mu": 0.1, **options})
