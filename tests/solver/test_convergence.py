"""What "converged" means: near the minimum, whatever the scale, offset or start."""

import warnings

import convex
import numpy as np
import pyproximal
import pytest
import scipy.optimize
from samples import regression
from scipy.sparse.linalg import aslinearoperator

import fastflex as ff


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 300, 50))
def test_a_converged_run_is_within_a_hundredth_of_a_percent(first):
    converged = 0
    for seed in range(first, first + 50):
        with warnings.catch_warnings(action="ignore"):
            case = convex.draw(seed)
            result = ff.solve(case.problem, max_iter=1000, **case.options)
        if result.status == "converged":
            assert case.excess(result.x) <= 1e-4, (seed, case.name)
            converged += 1
    assert converged >= 28  # The rest are too ill-conditioned for so few steps.


def test_a_lasso_with_a_tiny_weight_finds_the_sparse_solution():
    rng = np.random.default_rng(0)
    matrix, truth = rng.standard_normal((128, 300)), np.append(rng.standard_normal(14), [0] * 286)
    data = matrix @ truth
    problem = ff.Problem(ff.LeastSquares(matrix, data), ff.L1(1e-7 * np.abs(data @ matrix).max()))
    result = ff.solve(problem)
    assert result.status == "converged"
    assert result.objective <= problem.objective(truth)


def test_a_huge_gradient_at_zero_is_no_yardstick():
    rng = np.random.default_rng(0)
    matrix = rng.random((60, 10))
    counts = rng.poisson(matrix @ (5 * rng.random(10)))

    def value(x):
        return np.sum(matrix @ x - counts * np.log(matrix @ x + 1e-6))

    def gradient(x):
        return (1 - counts / (matrix @ x + 1e-6)) @ matrix

    result = ff.solve(ff.Problem(ff.Smooth(value, gradient, 10), ff.Box(0, np.inf)), x0=np.ones(10))
    least = scipy.optimize.minimize(value, np.ones(10), jac=gradient, bounds=[(0, None)] * 10).fun
    assert result.status == "converged"
    assert result.objective <= least + 1e-4 * abs(least)


@pytest.mark.parametrize(("factor", "status"), [(30, "converged"), (1e12, "stalled")])
def test_an_operator_with_one_large_column_is_solved_or_said_not_to_be(factor, status):
    matrix, data = regression(60, 10)
    matrix[:, 0] *= factor
    problem = ff.Problem(ff.LeastSquares(aslinearoperator(matrix), data), ff.Zero())
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = ff.solve(problem)
    least = problem.objective(np.linalg.lstsq(matrix, data, 1e-16)[0])
    assert (result.status, result.objective <= 1.0001 * least) == (status, status == "converged")
    assert [each.category for each in caught] == [ff.ConvergenceWarning] * (status == "stalled")


@pytest.mark.slow
@pytest.mark.parametrize("schedule", [None, ff.schedules.Cyclic(seed=0)], ids=repr)
@pytest.mark.parametrize("factor", [0.01, 3, 1000])
def test_a_small_edit_of_a_matrix_that_is_used_in_place_is_solved_or_named(schedule, factor):
    matrix, data = regression(500, 300)
    matrix = np.asfortranarray(matrix)
    problem = ff.Problem(ff.LeastSquares(matrix, data), ff.L1(20), 300)
    matrix[1:30, 0] *= factor  # None of these entries is among those that are always compared.
    least = ff.solve(ff.Problem(ff.LeastSquares(matrix.copy(), data), ff.L1(20))).objective
    try:
        outcome = ff.solve(problem, schedule, max_iter=10**5).objective == pytest.approx(least)
    except ValueError as error:
        outcome = "the matrix has changed" in str(error)
    assert outcome


@pytest.mark.parametrize("penalty", [ff.L0(3), ff.LogSum(1, 0.01), pyproximal.Log(5, 100)])
@pytest.mark.parametrize("schedule", [None, ff.schedules.Full()], ids=repr)
def test_a_critical_point_is_enough_though_a_longer_step_would_leave_it(penalty, schedule):
    problem = ff.Problem(ff.LeastSquares(*regression()), penalty, 4)
    assert ff.solve(problem, schedule).status == "converged"


@pytest.mark.parametrize(
    "penalty", [pyproximal.Simplex(80, 1.0), pyproximal.Nuclear((8, 10), 30.0), pyproximal.L2()]
)
def test_a_users_penalty_that_curves_where_the_loss_is_flat_converges(penalty):
    problem = ff.Problem(ff.LeastSquares(*regression(20, 80)), penalty)
    result = ff.solve(problem, max_iter=2000)
    assert result.status == "converged"
    assert result.objective <= 1.0001 * ff.solve(problem, tol=0, max_iter=2000).objective
