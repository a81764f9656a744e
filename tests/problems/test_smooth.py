"""The user's own functions: inexact ones, partial ones and wrong ones."""

import math

import numpy as np
import pytest

import fastflex as ff
from fastflex import schedules

RNG = np.random.default_rng(0)
X, Y = RNG.standard_normal((40, 20)), RNG.standard_normal(40)
BETA = np.linalg.norm(X, 2) ** 2


def value(x):
    return 0.5 * np.sum((X @ x - Y) ** 2)


def gradient(x):
    return X.T @ (X @ x - Y)


def single(x):
    return X.astype("f4") @ x.astype("f4") - Y.astype("f4")


LEAST = value(np.linalg.lstsq(X, Y)[0])


@pytest.mark.parametrize("lipschitz", [None, BETA])
@pytest.mark.parametrize(
    ("functions", "penalty", "tol"),
    [
        ((lambda x: np.float32(value(x) + 100), gradient), ff.L1(1), 1e-9),
        ((lambda x: float(np.float32(value(x))) / 3 * 3 + 1e-9, gradient), ff.L1(1), 1e-9),
        (
            (lambda x: single(x) @ single(x) / 2, lambda x: X.astype("f4").T @ single(x)),
            ff.L1(1),
            1e-6,
        ),
        ((lambda x: value(x) - LEAST, gradient), ff.Zero(), 1e-12),
        ((lambda x: value(x) + 1e12, gradient), ff.Zero(), 1e-9),
    ],
)
def test_rounding_in_the_value_is_not_taken_for_curvature(functions, penalty, tol, lipschitz):
    result = ff.solve(ff.Problem(ff.Smooth(*functions, 20, lipschitz), penalty), tol=tol)
    assert result.status == "converged"
    assert result.stationarity <= tol * np.linalg.norm(gradient(np.zeros(20)))


def test_an_exact_fit_in_float32_does_not_pass_for_divergence():
    matrix, data = X.astype("f4"), (X @ np.arange(20)).astype("f4")

    def residual(x):
        return matrix @ x.astype("f4") - data

    smooth = ff.Smooth(
        lambda x: np.sum(residual(x) ** 2) / 2, lambda x: X.T @ residual(x), 20, BETA
    )
    result = ff.solve(ff.Problem(smooth, ff.L1(0.01)), tol=0, max_iter=500)
    np.testing.assert_allclose(result.x, np.arange(20), atol=0.01)


def test_a_far_start_does_not_loosen_the_tolerance():
    problem = ff.Problem(ff.LeastSquares(np.diag([1, 1.3]).astype("f4"), [1, 1]), ff.Zero())
    result = ff.solve(problem, schedules.Full(), x0=[1e6, 1e6])
    np.testing.assert_allclose(result.x, [1, 1 / 1.3], atol=1e-5)


def test_a_function_need_only_be_defined_where_the_run_goes(tmp_path):
    smooth = ff.Smooth(lambda x: x[0] - math.log(x[0] - 1), lambda x: 1 - 1 / (x - 1), 1)
    for max_iter in (2, 1000):
        options = {"x0": [5.0], "max_iter": max_iter, "checkpoint": tmp_path / "run"}
        result = ff.solve(ff.Problem(smooth, ff.Box(1.5, 9)), **options)
    assert (result.status, result.x[0]) == ("converged", pytest.approx(2))


def test_a_checkpoint_keeps_its_precision(tmp_path):
    problem = ff.Problem(ff.Smooth(value, gradient, 20), ff.L1(1))
    ff.solve(problem, x0=np.ones(20, "f4"), max_iter=3, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="another precision of x0"):
        ff.solve(problem, checkpoint=tmp_path / "run")


@pytest.mark.parametrize(
    ("smooth", "penalty", "options"),
    [
        (ff.Smooth(lambda x: value(x) / 40, gradient, 20), ff.L1(1), {"x0": np.ones(20)}),
        (ff.Smooth(value, lambda x: 3 * gradient(x), 20), ff.L1(1), {}),
        (ff.Smooth(lambda x: value(x) + 1e8, gradient, 20, BETA / 10), ff.Box(-1, 1), {}),
        (ff.Smooth(lambda x: (x[0] - 1) ** 2 / 2, lambda x: x - 1, 1), ff.L0(0.6), {"step": 1.9}),
        (ff.Smooth(lambda x: (x[0] - 1) ** 2 / 2, lambda x: x - 1, 1, 0.52), ff.L0(0.6), {}),
    ],
)
def test_a_wrong_gradient_constant_or_step_raises(smooth, penalty, options):
    with pytest.raises(ff.DivergenceError):
        ff.solve(ff.Problem(smooth, penalty), **options)


def test_a_step_that_cannot_be_checked_is_not_guaranteed():
    known, unknown = (ff.Problem(ff.Smooth(value, gradient, 20, b), ff.L1(1)) for b in (BETA, None))
    assert ff.solve(known, step=0.5 / BETA).guaranteed
    assert not ff.solve(unknown, step=0.5 / BETA).guaranteed
