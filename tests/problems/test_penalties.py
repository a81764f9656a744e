import numpy as np
import pyproximal
import pytest
import scipy.optimize
import twins
from hypothesis import given
from hypothesis import strategies as st

import fastflex as ff

SEPARABLE = [
    ff.Zero(),
    ff.L1(0.7),
    ff.LogSum(0.3, 0.05),
    ff.LogSum(0.3, 2.0),
    ff.L0(0.4),
    ff.MCP(0.6, 2.0),
    ff.SCAD(0.5, 3.7),
    ff.ElasticNet(0.3, 0.8),
    ff.Box(-0.5, 1.0),
]


@pytest.mark.parametrize("penalty", SEPARABLE, ids=repr)
@pytest.mark.parametrize("tau", [0.1, 1.0, 2.0, 2.7, 6.0])
def test_prox_is_the_global_minimiser(penalty, tau):
    v = np.random.default_rng(0).uniform(-4, 4, 40)
    whole = penalty.prox(v, tau)
    # A long array takes the vectorised loop, and a single entry the plain one.
    np.testing.assert_allclose([penalty.prox([e], tau)[0] for e in v], whole, rtol=1e-13)
    cost = (whole - v) ** 2 / 2 + tau * twins.pointwise(penalty, whole)
    assert (cost <= np.array([twins.brute_prox(penalty, e, tau) for e in v]) + 1e-13).all()


@pytest.mark.parametrize("penalty", SEPARABLE, ids=repr)
@pytest.mark.parametrize("size", [1, 31, 513, 40_000])
def test_value(penalty, size):
    x = np.random.default_rng(size).uniform(-3, 3, size)
    x[::3] = 0
    assert penalty(x) == pytest.approx(twins.pointwise(penalty, x).sum(), rel=1e-12)


@pytest.mark.parametrize(
    ("eps", "threshold"), [(1e-3, 0.025215981208875457), (1e-8, 0.055707039097992954), (0.1, 0.001)]
)
@pytest.mark.parametrize("copies", [1, 50])
def test_logsum_threshold(eps, threshold, copies):
    v = np.tile([threshold * (1 - 1e-12), threshold * (1 + 1e-12)], copies)
    below, above = ff.LogSum(1e-4, eps).prox(v, 1.0)[:2]
    assert below == 0 < above


@given(st.floats(-12, 3), st.floats(-9, 3), st.sampled_from([np.float32, np.float64]))
def test_logsum_agrees_with_its_plain_loop_at_every_scale(log_weight, log_eps, dtype):
    weight, eps = 10**log_weight, 10**log_eps
    v = (np.logspace(-13, 5, 300) * np.resize([1, -1], 300)).astype(dtype)
    plain = ff.LogSum(np.full(300, weight), eps).prox(v, 1.0)
    fused = ff.LogSum(weight, eps).prox(v, 1.0)
    assert fused.dtype == dtype
    assert (np.abs(fused - plain) <= 50 * np.finfo(dtype).eps * np.abs(v)).all()


@pytest.mark.parametrize("copies", [1, 50])
def test_logsum_does_not_cancel_far_below_eps(copies):
    assert ff.LogSum(1e-20, 1.0).prox([1e-12] * copies, 1.0)[0] == pytest.approx(
        1e-12 - 1e-20, rel=1e-14, abs=0
    )


def test_logsum_is_pyproximals_log():
    v = np.linspace(-0.1, 0.1, 999)
    theirs = pyproximal.Log(sigma=1e-4 * np.log1p(1e3), gamma=1e3)
    np.testing.assert_allclose(ff.LogSum(1e-4, 1e-3).prox(v, 0.9), theirs.prox(v, 0.9), atol=1e-15)


@pytest.mark.parametrize("weight", [0.8, np.array([0.0, 0.3, 2.0, 1.0]), 9.0, np.full(4, 9.0)])
def test_group_prox(weight):
    v, penalty = np.array([1.0, -2.0, 0.5, 3.0]), ff.GroupL2(weight)

    def cost(p):
        return np.sum((p - v) ** 2) / 2 + 1.5 * np.linalg.norm(weight * p)

    assert penalty(v) == pytest.approx(np.linalg.norm(weight * v))
    best = min(scipy.optimize.minimize(cost, v, tol=1e-12).fun, cost(0 * v))
    assert cost(penalty.prox(v, 1.5)) <= best + 1e-12


def test_array_weights_and_shapes():
    x = np.array([[3.0, -3.0], [3.0, 0.5]])
    penalty = ff.L1([[0.0, 1.0], [4.0, 0.25]])
    np.testing.assert_array_equal(penalty.prox(x, 1.0), [[3, -2], [0, 0.25]])
    np.testing.assert_array_equal(penalty.proxdual(x, 2.0), [[0, -1], [3, 0.25]])
    with pytest.raises(ValueError, match=r"4 entries.* 3 coordinates"):
        penalty([1, 2, 3])


@pytest.mark.parametrize("penalty", SEPARABLE, ids=repr)
@pytest.mark.parametrize("size", [1, 64])
def test_nan_is_not_hidden(penalty, size):
    assert np.isnan(penalty.prox(np.full(size, np.nan), 1.0)).all()


def test_ours_work_in_pyproximal():
    rng = np.random.default_rng(0)
    smooth = pyproximal.L2(b=rng.standard_normal(50))
    solver = pyproximal.optimization.primal.ProximalGradient
    ours, theirs = (
        solver(smooth, g, np.zeros(50), tau=0.5) for g in (ff.L1(0.3), pyproximal.L1(0.3))
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-14)


def test_a_subclass_can_build_on_the_prox():
    class Positive(ff.L1):
        def prox(self, x, tau):
            return np.maximum(super().prox(x, tau), 0)

    result = ff.solve(ff.Problem(ff.LeastSquares(np.eye(2), [3, -3]), Positive(1.0)))
    np.testing.assert_allclose(result.x, [2, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ff.L1(-1), "weight must not be negative"),
        (lambda: ff.L1([1, np.nan]), "weight holds NaN at index 1"),
        (lambda: ff.L1("1"), "weight must be an array of real numbers"),
        (lambda: ff.LogSum(1, 0), "eps must be greater than 0"),
        (lambda: ff.SCAD(1, 1), "gamma must be greater than 1"),
        (lambda: ff.ElasticNet(1, -2), "l2 must not be negative"),
        (lambda: ff.Box(1, 0), "lower must not exceed upper"),
        (lambda: ff.L1(1).prox([1.0], 0), "tau must be greater than 0"),
        (lambda: ff.L1(1).prox([1j], 1), "x must be an array of real numbers"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
