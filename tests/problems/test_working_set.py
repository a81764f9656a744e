"""The default for matrices, against scikit-learn, optimality conditions and plain steps."""

import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.signal
import scipy.sparse
import twins
from sklearn.linear_model import Lasso

import fastflex as ff
from fastflex import schedules
from fastflex._problems.linear import Matrix
from fastflex._problems.working.grams import Grams

PENALTIES = {
    "L1": ff.L1,
    "net": lambda w: ff.ElasticNet(w, w),
    "ridge": lambda w: ff.ElasticNet(0, w),
    "group": lambda w: ff.GroupL2(2 * w),
    "box": lambda w: ff.Box(-0.01, 0.02),
    "log-sum": lambda w: ff.LogSum(w / 2, 0.5),
    "L0": lambda w: ff.L0(w / 2),
    "MCP": lambda w: ff.MCP(w, 3),
    "SCAD": lambda w: ff.SCAD(w, 3.7),
}


def design(rows, columns, density=1.0, r=0.8, seed=0):
    rng = np.random.default_rng(seed)
    matrix = scipy.signal.lfilter([1], [1, -r], rng.standard_normal((rows, columns))) + 1
    matrix *= rng.random(matrix.shape) < density
    signal = matrix[:, :: max(columns // 8, 1)] @ rng.standard_normal(
        len(matrix.T[:: max(columns // 8, 1)])
    )
    data = signal - np.median(signal) + signal.std() * (0.3 + rng.standard_normal(rows) / 2)
    return scipy.sparse.csc_array(matrix) if density < 1 else matrix, data


def largest_slope(smooth, size):
    return np.abs(ff.Problem(smooth, ff.Zero()).gradient(np.zeros(size))).max()


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("shape", [(40, 600, 1), (700, 90, 1), (300, 900, 0.02)], ids=str)
def test_the_lasso_is_scikit_learns_in_few_rounds(shape, intercept):
    matrix, data = design(*shape)
    smooth = ff.LeastSquares(matrix, data, fit_intercept=intercept)
    weight = 0.03 * largest_slope(smooth, shape[1])
    result = ff.solve(ff.Problem(smooth, ff.L1(weight)), tol=1e-11)
    model = Lasso(weight / len(data), fit_intercept=intercept, tol=1e-13, max_iter=10**5)
    model.fit(matrix, data)
    assert (result.status, result.guaranteed) == ("converged", True)
    assert result.iterations <= 10
    np.testing.assert_allclose(result.x, model.coef_, atol=1e-7)
    assert smooth.intercept(result.x) == pytest.approx(model.intercept_, abs=1e-7)


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("logistic", [False, True])
@pytest.mark.parametrize("density", [1, 0.2])
def test_every_penalty_ends_where_plain_steps_stay(name, intercept, logistic, density):
    matrix, data = design(240, 120, density)
    loss, targets = (ff.Logistic, np.sign(data)) if logistic else (ff.LeastSquares, data)
    smooth = loss(matrix, targets, fit_intercept=intercept)
    problem = ff.Problem(smooth, PENALTIES[name](0.15 * largest_slope(smooth, 120)), 30)
    result = ff.solve(problem, tol=1e-10, max_iter=40)
    assert (result.status, result.guaranteed) == ("converged", True)
    assert result.objective == pytest.approx(problem.objective(result.x), rel=1e-12)
    assert (np.diff(result.history.objective) <= 0).all()
    plain = ff.solve(problem, schedules.Cyclic(), x0=result.x, accelerate=False, max_iter=30)
    np.testing.assert_allclose(plain.x, result.x, atol=1e-8)


def test_a_logistic_run_follows_a_bounded_penalty_out_to_where_the_classes_separate():
    matrix, data = design(100, 300)
    problem = ff.Problem(ff.Logistic(matrix, np.sign(data)), ff.MCP(3, 0.2))
    result = ff.solve(problem, max_iter=60)
    assert result.status == "converged"
    assert (np.sign(matrix @ result.x) == np.sign(data)).all()


@pytest.mark.parametrize("penalty", [ff.MCP(1, 3), ff.LogSum(4, 2), ff.SCAD(1, 3.7)], ids=repr)
@pytest.mark.slow
def test_easing_a_non_convex_penalty_in_ends_lower_than_coordinate_descent(penalty):
    ratios = []
    for seed in range(3):
        matrix, data = design(100, 400, seed=seed)
        problem = ff.Problem(ff.LeastSquares(matrix / 20, data), penalty, 400)
        plain = ff.solve(problem, schedules.Cyclic(range(400)), max_iter=10**6)
        ratios.append(ff.solve(problem).objective / plain.objective)
        # A start other than zero keeps to its own valley.
        assert ff.solve(problem, x0=plain.x).objective == pytest.approx(plain.objective, rel=0.01)
    assert min(ratios) < 0.99
    assert max(ratios) < 1 + 1e-9


def test_penalties_of_several_kinds_with_arrays_and_shuffled_blocks():
    matrix, data = design(80, 60)
    rng = np.random.default_rng(0)
    weights = rng.uniform(5, 40, 12) * (np.arange(12) > 1)
    penalties = [ff.Zero(), ff.L1(weights), ff.GroupL2(weights), ff.Box(weights / 99, 1)]
    penalties.append(ff.ElasticNet(weights, weights[::-1]))
    problem = ff.Problem(
        ff.LeastSquares(matrix, data), penalties, rng.permutation(60).reshape(5, 12)
    )
    ours, theirs = (ff.solve(problem, s, tol=1e-11) for s in (None, schedules.Full()))
    assert ours.iterations <= 5
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-7)


def test_non_negative_least_squares_is_scipys():
    matrix, data = design(150, 100, r=0.99)
    result = ff.solve(ff.Problem(ff.LeastSquares(matrix, data), ff.Box(0, np.inf)), tol=1e-12)
    np.testing.assert_allclose(result.x, scipy.optimize.nnls(matrix, data)[0], atol=1e-8)


def test_dependent_columns_and_a_tiny_weight():
    matrix, data = design(30, 200, r=0.98)
    matrix[:, 100:] = matrix[:, :100]
    problem = ff.Problem(ff.LeastSquares(matrix, data), ff.L1(1e-3))
    result = ff.solve(problem, tol=1e-12, max_iter=30)
    assert result.status == "converged"
    assert twins.distance_to_critical(ff.L1(1e-3), result.x, problem.gradient(result.x)) < 1e-8


def test_a_logistic_run_comes_back_from_a_far_start():
    matrix, data = design(200, 30)
    problem = ff.Problem(ff.Logistic(matrix, np.sign(data), fit_intercept=True), ff.L1(2))
    near, far = (ff.solve(problem, x0=np.full(30, x), tol=1e-10, max_iter=200) for x in (0, 30))
    assert (np.diff(far.history.objective) <= 0).all()
    np.testing.assert_allclose(far.x, near.x, atol=1e-7)


@pytest.mark.parametrize("start", [None, np.full(900, 3.0)])
@pytest.mark.slow
def test_it_stops_at_the_first_certificate_within_tol_of_the_gradient_at_zero(start):
    matrix, data = design(300, 900, 0.1)
    problem, seen = ff.Problem(ff.Logistic(matrix, np.sign(data)), ff.L1(2.0)), []

    def note(result):
        distance = twins.distance_to_critical(ff.L1(2.0), result.x, problem.gradient(result.x))
        assert result.stationarity == pytest.approx(distance, abs=1e-11)
        seen.append(distance)

    ff.solve(problem, x0=start, tol=1e-4, callback=note)
    assert seen[-1] <= 1e-4 * np.linalg.norm(problem.gradient(np.zeros(900))) < min(seen[:-1])


@pytest.mark.parametrize("logistic", [False, True])
@pytest.mark.parametrize("shape", [(1501, 403, 1), (100, 3000, 1), (900, 2000, 0.05)], ids=str)
@pytest.mark.slow
def test_neither_threads_nor_a_checkpoint_change_the_iterates(tmp_path, shape, logistic):
    matrix, data = design(*shape)
    loss, targets = (ff.Logistic, np.sign(data)) if logistic else (ff.LeastSquares, data)
    smooth = loss(matrix, targets, fit_intercept=True)
    problem = ff.Problem(smooth, ff.L1(0.02 * largest_slope(smooth, shape[1])))
    whole = ff.solve(problem, max_iter=5, tol=0, threads=1)
    for max_iter in (2, 3, 5):
        resumed = ff.solve(problem, max_iter=max_iter, tol=0, threads=3, checkpoint=tmp_path / "a")
    np.testing.assert_array_equal(resumed.x, whole.x)
    np.testing.assert_array_equal(resumed.history.objective, whole.history.objective)


@pytest.mark.parametrize("density", [1, 0.3])
@pytest.mark.parametrize("rows", [1, 5, 1100])
def test_gram_matrices_of_overlapping_sets(rows, density):
    matrix, rng = design(rows + 1, 14, density)[0][1:], np.random.default_rng(0)
    dense, weights = matrix if density == 1 else matrix.toarray(), rng.random(rows)
    means, grams = weights @ dense / weights.sum(), Grams(Matrix(matrix), 1)
    for size in (1, 2, 7, 3, 3, 14, 9):
        columns = rng.permutation(14)[:size]
        centred = (dense - means)[:, columns]
        found = grams.of(columns, weights, means[columns])
        np.testing.assert_allclose(found, centred.T * weights @ centred, atol=1e-10)


def peak(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("penalty", [ff.L1(30), ff.ElasticNet(0, 3000)], ids=repr)
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.slow
def test_a_matrix_stored_by_columns_is_not_copied_nor_squared(penalty, sparse):
    rng = np.random.default_rng(0)
    matrix, data = np.asfortranarray(rng.standard_normal((400, 4000))), rng.standard_normal(400)
    matrix.flags.writeable = False
    matrix = scipy.sparse.csc_array(matrix) if sparse else matrix

    def solve():
        ff.solve(ff.Problem(ff.LeastSquares(matrix, data, fit_intercept=True), penalty), tol=1e-2)

    solve()
    assert peak(solve) < 400 * 4000 * 8 / 3


def test_a_matrix_that_was_changed_under_its_problem_is_refused():
    matrix = np.ones((400, 400), order="F")
    problem = ff.Problem(ff.LeastSquares(matrix, np.ones(400)), ff.L1(1))
    matrix /= 2
    for use in (ff.solve, lambda problem: problem.objective(np.ones(400))):
        with pytest.raises(ValueError, match="matrix has changed"):
            use(problem)
