"""Complex least squares, against the real problem over pairs, and penalties that say `convex`."""

import pickle

import numpy as np
import pyproximal
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from samples import lasso
from scipy.sparse.linalg import aslinearoperator

import fastflex as ff

RNG = np.random.default_rng(0)
MATRIX, DATA = RNG.standard_normal((20, 8, 2)) @ [1, 1j], RNG.standard_normal((20, 2)) @ [1, 1j]


def as_real(matrix, data):
    pairs = np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])
    return pairs, data.view(float)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("matrix", [MATRIX, MATRIX.real], ids=["complex", "real"])
@pytest.mark.parametrize("schedule", [None, ff.schedules.Cyclic(seed=0)], ids=repr)
def test_the_lasso_is_a_group_lasso_over_pairs(form, matrix, schedule):
    weights, rows = np.linspace(1, 6, 8), np.arange(20) % 3
    real = ff.LeastSquares(*as_real(matrix, DATA), sample_weight=rows.repeat(2))
    expected = ff.solve(ff.Problem(real, [ff.GroupL2(w) for w in weights], 8), tol=1e-12)
    smooth = ff.LeastSquares(form(matrix), DATA, sample_weight=rows)
    problem = ff.Problem(smooth, ff.L1(weights), [[7, 0, 3], [1, 2, 4, 5, 6]])
    result = ff.solve(pickle.loads(pickle.dumps(problem)), schedule, x0=np.ones(8), tol=1e-10)
    assert (result.status, result.guaranteed) == ("converged", True)
    assert_allclose(result.x, expected.x.view(complex), atol=1e-8)
    assert problem.objective(result.x) == pytest.approx(expected.objective)
    assert_allclose(problem.gradient(result.x), (rows * (matrix @ result.x - DATA)) @ matrix.conj())
    assert problem.blocks[0].tolist() == [7, 0, 3]


def test_the_intercept_is_complex():
    smooth = ff.LeastSquares(MATRIX, DATA + 3 - 2j, fit_intercept=True)
    x = ff.solve(ff.Problem(smooth, ff.Zero()), tol=1e-10).x
    expected = np.linalg.lstsq(np.column_stack([MATRIX, np.ones(20)]), DATA + 3 - 2j)[0]
    assert_allclose([*x, smooth.intercept(x)], expected, atol=1e-8)


@pytest.mark.parametrize(
    "penalty", [ff.Box(0, 0.7), ff.MCP(0.5, 3), ff.L0(0.3), ff.GroupL2(2), pyproximal.L1(0.5)]
)
@pytest.mark.parametrize("dtype", ["c16", "c8"])
def test_a_penalty_keeps_the_phase_and_shrinks_the_modulus(penalty, dtype):
    result = ff.solve(ff.Problem(ff.LeastSquares(np.eye(20), DATA.astype(dtype)), penalty))
    assert (result.status, result.x.dtype) == ("converged", dtype)
    assert_allclose(result.x, DATA / abs(DATA) * penalty.prox(abs(DATA), 1.0), atol=1e-5)


def test_a_penalty_that_says_it_is_convex_is_trusted():
    class Trusted(pyproximal.L1):
        convex = True

    step = 1.5 * 0.99 / np.linalg.norm(lasso()._linear.argument(), 2) ** 2
    for schedule in (ff.schedules.Full(), ff.schedules.Random(0)):
        result = ff.solve(lasso(Trusted(3.0)), schedule, step=step)
        assert (result.status, result.guaranteed) == ("converged", True)
        assert result.objective == pytest.approx(ff.solve(lasso()).objective)
    with pytest.raises(ValueError, match="bound 1/β"):
        ff.solve(lasso(pyproximal.L1(3.0)), step=step)
