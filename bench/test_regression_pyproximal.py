"""Time to accuracy on sparse regression, 2,000 × 10,000, with correlated columns.

The target is 1e-6 of the way from the least objective up to the start's. For the log-sum, whose
critical points differ, "least" is the worst of the three solvers' limits, so all can reach it.
"""

import warnings
from contextlib import suppress
from functools import partial

import numpy as np
import peers
import pylops
import pyproximal
import pytest
import scipy.signal
import scipy.sparse.linalg
import skglm
from races import figure, race

import fastflex as ff

ROWS, COLUMNS, EPS = 2000, 10_000, 0.5


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    matrix = scipy.signal.lfilter([0.8], [1, -0.6], rng.standard_normal((ROWS, COLUMNS)))
    matrix /= np.sqrt(ROWS)
    truth = rng.standard_normal(COLUMNS) * (rng.random(COLUMNS) < 0.02)
    return matrix, matrix @ truth + 0.05 * rng.standard_normal(ROWS)


def with_pyproximal(matrix, y, penalty, step, iterations, callback=None):
    operator = pylops.MatrixMult(matrix)
    operator.explicit = False  # Or L2 would form XᵀX, which the gradient does not use.
    return pyproximal.optimization.primal.ProximalGradient(
        pyproximal.L2(operator, y), penalty, np.zeros(COLUMNS), tau=step, niter=iterations,
        acceleration="fista", callback=callback,
    )  # fmt: skip


def with_skglm(matrix, y, penalty, strategy, tol):
    solver = skglm.solvers.AndersonCD(tol=tol, fit_intercept=False, ws_strategy=strategy)
    with warnings.catch_warnings(action="ignore"):
        estimator = skglm.GeneralizedLinearEstimator(skglm.datafits.Quadratic(), penalty, solver)
        return estimator.fit(matrix, y).coef_


@pytest.mark.parametrize("share", [0.1, 0.02])
@pytest.mark.parametrize("name", ["lasso", "log-sum"])
def test_regression(benchmark, data, name, share):
    """The penalty's slope at zero is `share` of the least that makes zero a solution."""
    matrix, y = data
    slope = share * np.abs(matrix.T @ y).max()
    if name == "lasso":
        penalty, theirs = ff.L1(slope), pyproximal.L1(slope)
        third = partial(with_skglm, matrix, y, skglm.penalties.L1(slope / ROWS), "subdiff")
    else:
        penalty, theirs = ff.LogSum(slope * EPS, EPS), peers.log_penalty(slope * EPS, EPS)
        logsum = skglm.penalties.LogSumPenalty(slope * EPS / ROWS, EPS)
        third = partial(with_skglm, matrix, y, logsum, "fixpoint")
    # PyProximal is given its step for nothing.
    step = scipy.sparse.linalg.svds(matrix, 1, tol=1e-4, return_singular_vectors=False)[0] ** -2
    second = partial(with_pyproximal, matrix, y, theirs, step)

    problem, trail = ff.Problem(ff.LeastSquares(matrix, y), penalty), []

    def note(x):
        trail.append(problem.objective(x))
        if len(trail) > 50 and np.ptp(trail[-50:]) < 1e-8 * trail[0]:
            raise StopIteration

    with suppress(StopIteration):
        second(3000, note)
    least = max(ff.solve(problem, tol=1e-8).objective, min(trail), problem.objective(third(1e-9)))
    target = least + 1e-6 * (problem.objective(np.zeros(COLUMNS)) - least)
    count = 1 + int(np.argmax(np.array(trail) <= target))
    tol = next(tol for tol in np.logspace(-4, -9, 11) if problem.objective(third(tol)) <= target)

    def ours():
        return ff.solve(ff.Problem(ff.LeastSquares(matrix, y), penalty), target=target, tol=0).x

    contestants = {
        "fastflex": ours,
        "skglm": partial(third, tol),
        "PyProximal": partial(second, count),
    }
    objectives = {solver: problem.objective(run()) for solver, run in contestants.items()}
    assert max(objectives.values()) <= target
    seconds = race(benchmark, contestants, 9, ["skglm", "PyProximal"])
    benchmark.extra_info.update(regression=f"{name}, {share:g}", objectives=objectives)
    ratio = seconds["PyProximal"] / seconds["fastflex"]
    figure(benchmark, f"{name.capitalize()} at {share:g}: PyProximal over ours", ratio, least=5)
