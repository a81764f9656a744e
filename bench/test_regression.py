"""Time to accuracy on block problems beyond images. docs/performance.md has the figures.

Times run from the matrix to the coefficients. Each solver gets the loosest tolerance that arrives.
"""

import statistics
import time
from functools import partial

import celer
import numpy as np
import pytest
import scipy.sparse.linalg
import skglm
import sklearn.linear_model
from designs import DESIGNS, design
from races import figure, race

import fastflex as ff

pytestmark = pytest.mark.filterwarnings("ignore")
TOLERANCES = 10 ** -np.arange(1, 10, 0.5)
# A solver that takes this long, at a tolerance that is still too loose, is out of the race.
PATIENCE = 1.5
lasso_ratios = {}


def ours(loss, matrix, data, penalty, tol):
    return ff.solve(ff.Problem(loss(matrix, data), penalty), tol=tol).x


def with_skglm(solver, datafit, penalty, matrix, data, tol):
    """Its solver itself, without the estimator's checks."""
    return solver(tol=tol, fit_intercept=False).solve(matrix, data, datafit, penalty)[0]


def with_celer(alpha, matrix, data, tol):
    return celer.Lasso(alpha, tol=tol, fit_intercept=False).fit(matrix, data).coef_


def with_sklearn(alpha, matrix, data, tol):
    """With no copy and no checks, and through the Gram matrix if the matrix is tall."""
    options = {"fit_intercept": False, "copy_X": False, "max_iter": 10**5, "tol": tol}
    model = sklearn.linear_model.Lasso(alpha, precompute=len(data) > matrix.shape[1], **options)
    return model.fit(matrix, data, check_input=False).coef_


def tuned(solvers, objective, target):
    """Each solver that reaches the target, at the loosest tolerance that does."""
    arrived = {}
    for name, solver in solvers.items():
        solver(TOLERANCES[0])  # It may have to compile.
        for tol in TOLERANCES:
            began = time.process_time()
            if objective(solver(tol)) <= target:
                arrived[name] = partial(solver, tol)
            if name in arrived or time.process_time() - began > PATIENCE:
                break
    return arrived


def lead(benchmark, name, contestants, least):
    """The fastest peer's time over ours."""
    assert "fastflex" in contestants, "fastflex does not reach the target"
    seconds = race(benchmark, contestants, 5, peers=list(contestants)[1:])
    print({solver: round(1e3 * taken, 1) for solver, taken in seconds.items()}, "ms")
    mine, *theirs = seconds.values()
    figure(benchmark, name, min(theirs) / mine, least=least)
    return min(theirs) / mine


@pytest.mark.parametrize("share", [0.1, 0.01])
@pytest.mark.parametrize("name", DESIGNS)
def test_lasso(benchmark, name, share):
    """The weight is `share` of the least that makes zero the solution."""
    given = matrix, data = design(name)
    weight = share * np.abs(matrix.T @ data).max()
    problem, alpha = ff.Problem(ff.LeastSquares(*given), ff.L1(weight)), weight / len(data)
    theirs = (skglm.solvers.AndersonCD, skglm.datafits.Quadratic(), skglm.penalties.L1(alpha))
    solvers = {
        "fastflex": partial(ours, ff.LeastSquares, *given, ff.L1(weight)),
        "skglm": partial(with_skglm, *theirs, *given),
        "celer": partial(with_celer, alpha, *given),
        "scikit-learn": partial(with_sklearn, alpha, *given),
    }
    # The dual objective at a feasible point, which no solver can get below.
    residual = data - matrix @ ff.solve(problem, tol=1e-12).x
    residual *= min(1, weight / np.abs(matrix.T @ residual).max())
    least = residual @ data - residual @ residual / 2
    contestants = tuned(solvers, problem.objective, least * (1 + 1e-6))
    label = f"Lasso, {name}, at {share:g}: the fastest peer over ours"
    lasso_ratios[name, share] = lead(benchmark, label, contestants, least=1)
    if len(lasso_ratios) == 2 * len(DESIGNS):
        mean = statistics.geometric_mean(lasso_ratios.values())
        figure(benchmark, "Lasso: the geometric mean of the eight", mean, least=2)


@pytest.mark.parametrize("share", [0.1, 0.03])
@pytest.mark.parametrize("kind", ["L1 logistic", "MCP", "log-sum"])
@pytest.mark.parametrize("name", ["1000 × 5000", "10,000 × 50,000, sparse"])
def test_against_skglm(benchmark, name, kind, share):
    """To within 1e-6 of skglm's own limit, with columns of mean square 1, as MCP's γ assumes."""
    matrix, data = design(name)
    rows, loss, datafit = len(data), ff.LeastSquares, skglm.datafits.Quadratic()
    solver, eps = skglm.solvers.AndersonCD, 0.5
    if scipy.sparse.issparse(matrix):
        scales = np.sqrt(rows) / scipy.sparse.linalg.norm(matrix, axis=0).clip(min=1e-9)
        matrix, eps = matrix.multiply(scales).tocsc(), eps / 10
    if kind == "L1 logistic":
        data, loss, datafit = np.sign(data), ff.Logistic, skglm.datafits.Logistic()
    slope = share * np.abs(matrix.T @ data).max()
    if kind == "L1 logistic":
        penalty, theirs = ff.L1(slope / 2), skglm.penalties.L1(slope / 2 / rows)
        solver = skglm.solvers.ProxNewton
    elif kind == "MCP":
        penalty, theirs = ff.MCP(slope, 3 / rows), skglm.penalties.MCPenalty(slope / rows, 3.0)
    else:
        penalty = ff.LogSum(slope * eps, eps)
        theirs = skglm.penalties.LogSumPenalty(slope * eps / rows, eps)
        solver = partial(solver, ws_strategy="fixpoint")
    solvers = {
        "fastflex": partial(ours, loss, matrix, data, penalty),
        "skglm": partial(with_skglm, solver, datafit, theirs, matrix, data),
    }
    objective = ff.Problem(loss(matrix, data), penalty).objective
    limits = {each: objective(run(1e-8)) for each, run in solvers.items()}
    print("\nOur limit over skglm's:", round(limits["fastflex"] / limits["skglm"], 6))
    contestants = tuned(solvers, objective, limits["skglm"] * (1 + 1e-6))
    lead(benchmark, f"{kind}, {name}, at {share:g}: skglm over ours", contestants, least=1)


def test_factorisation(benchmark):
    """Rank 12, 900 × 700, to the objective of 1000 rounds of PALM on the same functions."""
    rng, cut = np.random.default_rng(0), 900 * 12
    data = rng.random((900, 12)) @ rng.random((12, 700)) + 0.1 * rng.random((900, 700))
    blocks, start = [slice(0, cut), slice(cut, 1600 * 12)], rng.random(1600 * 12)

    def factors(x):
        return x[:cut].reshape(900, 12), x[cut:].reshape(12, 700)

    def value(x):
        w, h = factors(x)
        return np.sum((w @ h - data) ** 2) / 2

    def part(x, block):
        w, h = factors(x)
        return (w.T @ w @ h - w.T @ data if block.start else w @ (h @ h.T) - data @ h.T).ravel()

    def lipschitz(x, block):
        w, h = factors(x)
        return np.linalg.eigvalsh(w.T @ w if block.start else h @ h.T)[-1]

    def gradient(x):
        return np.concatenate([part(x, block) for block in blocks])

    def palm():
        x = start.copy()
        for block in blocks * 1000:
            x[block] = np.maximum(x[block] - part(x, block) / lipschitz(x, block), 0)
        return x

    target = value(palm())

    def solve():
        smooth = ff.Smooth(value, gradient, start.size, lipschitz, partial=part)
        return ff.solve(ff.Problem(smooth, ff.Box(0, np.inf), blocks), x0=start, target=target)

    assert solve().status == "target"
    lead(benchmark, "Factorisation: plain PALM over ours", {"fastflex": solve, "PALM": palm}, 2)
