"""`Problem`, against scikit-learn and dense arithmetic."""

import tracemalloc

import numpy as np
import pylops
import pyproximal
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import twins
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import SCHEDULES, lasso, regression
from sklearn.linear_model import ElasticNet, Lasso

import fastflex as ff
from fastflex import schedules

FORMS = [
    np.asarray,
    scipy.sparse.csr_array,
    scipy.sparse.linalg.aslinearoperator,
    pylops.MatrixMult,
]


def sklearn_lasso(matrix, data, weight):
    model = Lasso(weight / len(data), fit_intercept=False, tol=1e-14, max_iter=100_000)
    return model.fit(matrix, data).coef_


@pytest.mark.slow
@pytest.mark.parametrize(
    "schedule", [*SCHEDULES, schedules.Pattern([[0, 1], [2], [3, 1]])], ids=repr
)
@pytest.mark.parametrize("scale", [1, 100, 0.01])
@pytest.mark.parametrize("accelerate", [True, False])
def test_lasso_is_scikit_learns(schedule, scale, accelerate):
    matrix, data = regression()
    problem = ff.Problem(ff.LeastSquares(scale * matrix, data), ff.L1(3.0 * scale), blocks=4)
    result = ff.solve(problem, schedule, tol=1e-10, accelerate=accelerate)
    assert (result.status, result.guaranteed) == ("converged", True)
    np.testing.assert_allclose(scale * result.x, sklearn_lasso(matrix, data, 3.0), atol=1e-7)
    assert (np.diff(result.history.objective) <= 0).all()


@pytest.mark.slow
@settings(max_examples=150)
@given(
    form=st.sampled_from(FORMS),
    schedule=st.sampled_from([s for s in SCHEDULES if hasattr(s, "cycles")]),
    count=st.integers(1, 40),
    shuffled=st.booleans(),
    threads=st.integers(1, 3),
)
def test_iterates_are_the_papers(form, schedule, count, shuffled, threads):
    matrix, data = regression(seed=count)
    rng = np.random.default_rng(count)
    matrix *= rng.random(matrix.shape) < 0.4
    blocks = np.array_split(rng.permutation(40) if shuffled else np.arange(40), count)
    penalties = [
        ff.LogSum(0.5, 0.3) if b % 2 else ff.L1(rng.random(len(blocks[b]))) for b in range(count)
    ]
    problem = ff.Problem(ff.LeastSquares(form(matrix), data), penalties, blocks)
    steps = rng.uniform(0.5, 0.99, count) / np.linalg.norm(matrix, 2) ** 2
    start, sets = rng.standard_normal(40), twins.first_sets(schedule, problem, 47)
    *_, x = twins.iterate(matrix, data, start, blocks, penalties, sets, steps)
    options = {"accelerate": False, "max_iter": 47, "tol": 0, "threads": threads}
    result = ff.solve(problem, schedule, x0=start, step=steps, **options)
    np.testing.assert_allclose(result.x, x, atol=1e-11)
    assert result.objective == pytest.approx(problem.objective(x), rel=1e-11)
    np.testing.assert_allclose(problem.gradient(x), matrix.T @ (matrix @ x - data), atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("schedule", [None, schedules.Full(), schedules.Reshuffled(0)], ids=repr)
@pytest.mark.parametrize("blocks", [5, 40])
def test_sparse_logistic_regression(form, schedule, blocks):
    matrix, data = regression(120)
    labels = np.sign(data)
    problem = ff.Problem(ff.Logistic(form(matrix), labels), ff.L1(3.0), blocks)
    result = ff.solve(problem, schedule, tol=1e-8, max_iter=10**6)

    def split(v):  # x is the difference of two non-negative parts, which makes the problem smooth.
        margin = labels * (matrix @ (v[:40] - v[40:]))
        slope = -matrix.T @ (labels / (1 + np.exp(margin)))
        return np.logaddexp(0, -margin).sum() + 3 * v.sum(), np.r_[slope, -slope] + 3

    best = scipy.optimize.minimize(
        split, np.zeros(80), jac=True, bounds=[(0, None)] * 80, tol=1e-15
    )
    assert result.status == "converged"
    assert result.objective == pytest.approx(best.fun, rel=1e-10)
    np.testing.assert_allclose(result.x, best.x[:40] - best.x[40:], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("schedule", SCHEDULES, ids=repr)
@pytest.mark.parametrize("lipschitz", [True, False])
def test_a_non_convex_smooth_term_reaches_a_certified_critical_point(schedule, lipschitz):
    matrix, data = regression()

    def gradient(x):
        residual = matrix @ x - data
        return matrix.T @ (2 * residual / (1 + residual**2))

    constant = 2 * np.linalg.norm(matrix, 2) ** 2 if lipschitz else None
    cauchy = ff.Smooth(lambda x: np.log1p((matrix @ x - data) ** 2).sum(), gradient, 40, constant)
    result = ff.solve(ff.Problem(cauchy, ff.L1(3.0), 3), schedule, tol=1e-9, max_iter=30_000)
    distance = twins.distance_to_critical(ff.L1(3.0), result.x, gradient(result.x))
    assert result.status == "converged"
    assert distance <= result.stationarity + 1e-12 <= 2e-9 * np.linalg.norm(gradient(np.zeros(40)))
    assert result.guaranteed == (not type(schedule).__name__.startswith(("Random", "Stochastic")))


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_backtracking_finds_any_scale_and_survives_overflow(scale):
    centre = np.array([30.0, -2.0, 0.5])
    smooth = ff.Smooth(
        lambda x: scale * np.cosh(x - centre).sum(), lambda x: scale * np.sinh(x - centre), 3
    )
    result = ff.solve(ff.Problem(smooth, ff.Zero()), tol=0, max_iter=400)
    np.testing.assert_allclose(result.x, centre, atol=1e-6)


@pytest.mark.parametrize("max_iter", [3, 10_000])
@pytest.mark.parametrize("accelerate", [True, False])
def test_a_constant_that_is_too_small_raises(max_iter, accelerate):
    smooth = ff.Smooth(lambda x: 5 * np.sum((x - 1) ** 2), lambda x: 10 * (x - 1), 4, lipschitz=1.0)
    with pytest.raises(ff.DivergenceError, match="Lipschitz constant"):
        ff.solve(ff.Problem(smooth, ff.L1(0.1)), max_iter=max_iter, accelerate=accelerate)


def test_a_wrong_gradient_is_not_called_converged():
    smooth = ff.Smooth(lambda x: np.sum((x - 1) ** 2), lambda x: -2 * (x - 1), 4)
    with pytest.raises(ff.DivergenceError, match="gradient"):
        ff.solve(ff.Problem(smooth, ff.Zero()))


@pytest.mark.parametrize("schedule", [None, schedules.Full(), schedules.Cyclic(seed=0)], ids=repr)
def test_other_convex_penalties(schedule):
    matrix, data = regression()

    def solution(penalty, blocks=8):
        result = ff.solve(lasso(penalty, blocks), schedule, tol=1e-11, max_iter=10**5)
        assert result.status == "converged"
        return result.x

    net = ElasticNet(5 / 60, l1_ratio=0.6, fit_intercept=False, tol=1e-14, max_iter=10**5)
    np.testing.assert_allclose(
        solution(ff.ElasticNet(3, 2)), net.fit(matrix, data).coef_, atol=1e-8
    )
    boxed = scipy.optimize.lsq_linear(matrix, data, (0.01, 0.4), "bvls").x
    np.testing.assert_allclose(solution(ff.Box(0.01, 0.4)), boxed, atol=1e-8)
    np.testing.assert_allclose(solution(ff.Zero()), np.linalg.lstsq(matrix, data)[0], atol=1e-7)
    grouped = solution(ff.GroupL2(30.0))
    np.testing.assert_allclose(grouped, solution(pyproximal.Euclidean(30.0)), atol=1e-8)
    assert 0 < np.count_nonzero(grouped) < 40


@pytest.mark.parametrize("penalty", [ff.LogSum(1, 0.1), ff.L0(1), ff.MCP(3, 3), ff.SCAD(3, 3.7)])
@pytest.mark.parametrize("schedule", [None, schedules.Full(), schedules.Cyclic(seed=0)], ids=repr)
def test_non_convex_penalties_end_where_the_objective_is_flat(penalty, schedule):
    problem = lasso(penalty, 40)
    result = ff.solve(problem, schedule, tol=1e-9, max_iter=10**5)
    assert result.status == "converged"
    assert result.objective < problem.objective(np.zeros(40)) / 2
    for nudge in 1e-6 * np.eye(40)[result.x != 0]:
        slope = (problem.objective(result.x + nudge) - problem.objective(result.x - nudge)) / 2e-6
        assert abs(slope) < 1e-5


@pytest.mark.parametrize("schedule", [None, schedules.Cyclic(seed=0)], ids=repr)
def test_pyproximals_penalties(schedule):
    matrix, data = regression()
    for theirs, ours in [
        (pyproximal.L1(3.0), ff.L1(3.0)),
        (pyproximal.Box(0.1, 1), ff.Box(0.1, 1)),
    ]:
        a, b = (ff.solve(lasso(penalty), schedule, tol=1e-10) for penalty in (theirs, ours))
        np.testing.assert_allclose(a.x, b.x, atol=1e-7)
        assert a.objective == pytest.approx(b.objective)
        assert (a.status, a.guaranteed) == ("converged", False)
    assert lasso(pyproximal.Box(0.1, 1)).objective(np.zeros(40)) == np.inf
    hard = ff.solve(lasso(pyproximal.L0(3.0)), schedule, max_iter=200)
    assert np.sum((matrix @ hard.x - data) ** 2) < np.sum(data**2)


def test_one_weight_array_follows_shuffled_blocks():
    matrix, data = regression()
    rng = np.random.default_rng(0)
    weights, blocks = rng.uniform(1, 9, 40), np.array_split(rng.permutation(40), 3)
    expected = sklearn_lasso(matrix / weights, data, 1.0) / weights
    for schedule in (None, schedules.Flex()):
        x = ff.solve(lasso(ff.L1(weights), blocks), schedule, tol=1e-11).x
        np.testing.assert_allclose(x, expected, atol=1e-8)


@pytest.mark.parametrize("schedule", [None, schedules.Full(), schedules.Cyclic(seed=0)], ids=repr)
@pytest.mark.parametrize("form", FORMS[:3])
def test_float32_stays_and_stops_at_its_rounding_error(schedule, form):
    matrix, data = (part.astype(np.float32) for part in regression())
    problem = ff.Problem(ff.LeastSquares(form(matrix), data), ff.L1(3.0), 4)
    result = ff.solve(problem, schedule, tol=1e-12)
    assert (result.status, result.x.dtype) == ("converged", np.float32)
    np.testing.assert_allclose(result.x, sklearn_lasso(*regression(), 3.0), atol=1e-4)


@pytest.mark.parametrize("schedule", [None, schedules.Full(), schedules.Cyclic(seed=0)], ids=repr)
@pytest.mark.parametrize("form", FORMS[:2])
def test_empty_and_badly_scaled_columns(schedule, form):
    matrix, data = regression()
    matrix[:, 3] = 0
    matrix[:, 5] *= 30
    problem = ff.Problem(ff.LeastSquares(form(matrix), data), ff.L1(3.0), 40)
    x = ff.solve(problem, schedule, x0=np.ones(40), tol=1e-11, max_iter=10**5).x
    np.testing.assert_allclose(x, sklearn_lasso(matrix, data, 3.0), atol=1e-6)
    nothing = ff.Problem(ff.LeastSquares(form(0 * matrix), data), ff.L1(3.0), 40)
    assert not ff.solve(nothing, schedule).x.any()


@pytest.mark.parametrize("schedule", [None, schedules.Full(), schedules.Cyclic(seed=0)], ids=repr)
def test_threads_do_not_change_the_result(schedule):
    problem = ff.Problem(ff.LeastSquares(*regression(1003, 1500)), ff.L1(50.0), 2)
    one, three = (ff.solve(problem, schedule, max_iter=12, threads=n).x for n in (1, 3))
    np.testing.assert_array_equal(one, three)


@pytest.mark.parametrize("step", [None, 0.5])
def test_a_v_cycle_over_many_levels_takes_little_memory(step):
    problem = ff.Problem(ff.LeastSquares(scipy.sparse.eye(3000), np.ones(3000)), ff.Zero(), 3000)
    ff.solve(problem, schedules.Flex(), max_iter=1)
    tracemalloc.start()
    x = ff.solve(problem, schedules.VCycle(), step=step, max_iter=6).x
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.flatnonzero(x).tolist() == [0, 1, 2]
    assert peak < 10e6  # Its sets, written out, hold 72 MB.


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_extreme_units(scale):
    matrix, data = regression()
    x = ff.solve(ff.Problem(ff.LeastSquares(scale * matrix, data), ff.L1(3 * scale)), tol=1e-10).x
    np.testing.assert_allclose(scale * x, sklearn_lasso(matrix, data, 3.0), atol=1e-7)


def test_our_penalties_in_pyproximals_stack_and_with_a_step_for_each_entry():
    v, taus = np.array([3.0, -0.5, 2.0, -1.0]), np.array([1, 0.25, 3, 0.5])
    stack = pyproximal.VStack([ff.L1(1.0), ff.Box(0, 1)], nn=[2, 2])
    np.testing.assert_array_equal(stack.prox(v, 1.0), [2, 0, 1, 0])
    np.testing.assert_array_equal(ff.L1(1.0).prox(v, taus), pyproximal.L1().prox(v, taus))


def test_a_large_matrix_is_copied_whole_and_checked():
    matrix, data = regression(301, 1100)
    problem = ff.Problem(ff.LeastSquares(matrix, data), ff.Zero())
    np.testing.assert_allclose(problem.gradient(np.zeros(1100)), -matrix.T @ data, atol=1e-9)
    matrix[300, 1099] = np.nan
    with pytest.raises(ValueError, match=r"NaN at index \(300, 1099\)"):
        ff.LeastSquares(matrix, data)


def test_a_problem_keeps_its_own_copy():
    matrix, data = regression()
    problem = ff.Problem(ff.LeastSquares(matrix, data), ff.L1(1.0), 3, hierarchy=[[2], [0, 1]])
    before = problem.objective(np.ones(40))
    matrix[:], data[:] = 0, 0
    problem.hierarchy[0].append(1)
    assert (problem.objective(np.ones(40)), problem.hierarchy) == (before, [[2], [0, 1]])
    with pytest.raises(AttributeError, match="immutable"):
        problem.blocks = 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ff.LeastSquares(np.ones((3, 2)), np.ones(2)), r"data must .* \(3,\), not \(2,\)"),
        (lambda: ff.LeastSquares([[1, np.nan]], [1]), r"operator holds NaN at index \(0, 1\)"),
        (lambda: ff.LeastSquares(scipy.sparse.csr_array([[0, np.inf]]), [1]), r"index \(0, 1\)"),
        (lambda: ff.LeastSquares(np.ones(3), np.ones(3)), "must be a matrix"),
        (lambda: ff.Logistic(np.eye(2), [0, 1]), r"labels must be -1 or 1"),
        (lambda: ff.Smooth(1, abs, 2), "value must be a function"),
        (lambda: ff.Problem(np.eye(2), ff.Zero()), "smooth must be"),
        (lambda: lasso(blocks=41), "only 40 coordinates"),
        (lambda: lasso(blocks=2.5), "blocks must be an integer"),
        (lambda: lasso(blocks=[slice(0, 21), slice(20, 40)]), "index 20 appears 2 times"),
        (lambda: lasso(blocks=[slice(0, 39)]), "index 39 appears 0 times"),
        (lambda: lasso([ff.Zero()] * 3), "3 entries for 4 blocks"),
        (lambda: lasso(hierarchy=[[0], [1, 2]]), "block 3 appears 0 times"),
        (lambda: lasso(hierarchy=3), "hierarchy must be a list of sets"),
        (lambda: ff.solve(lasso(pyproximal.L1(np.ones(40)))), "fails on a block of 10"),
        (
            lambda: ff.LeastSquares(scipy.sparse.linalg.LinearOperator((2, 2), abs), [1, 1]),
            "operator needs an adjoint",
        ),
        (lambda: lasso().objective(np.ones(3)), r"x must .* \(40,\)"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
