"""`Kronecker` and `WaveletRecovery`, against dense matrices."""

import pickle
from functools import reduce

import numpy as np
import pylops
import pytest
import scipy.sparse
import twins
from numpy.testing import assert_allclose, assert_array_equal
from samples import SCHEDULES
from scipy.sparse.linalg import aslinearoperator

import fastflex as ff
from fastflex import schedules

APPROX, DETAIL = ff.L1(0.01), ff.L1(0.05)


def banded(rows, columns, seed=0, reach=2):
    """A band that wraps round, and whose entries all differ."""
    gaps = (np.arange(columns) - np.arange(rows)[:, None] * columns // rows + reach) % columns
    return np.random.default_rng(seed).random((rows, columns)) * (gaps <= 2 * reach) / 3


def dense(operator):
    return np.column_stack([operator @ unit for unit in np.eye(operator.shape[1])])


@pytest.mark.parametrize("shapes", [[(3, 5)], [(4, 3), (2, 6)], [(1, 1), (3, 2), (2, 4), (2, 2)]])
@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_matrix, lambda m: m * (1 + 2j * m)])
def test_a_kronecker_product_and_its_adjoint_are_numpys(shapes, form):
    factors = [form(banded(*shape, seed, 1)) for seed, shape in enumerate(shapes)]
    operator = pickle.loads(pickle.dumps(ff.Kronecker(*factors)))
    expected = reduce(np.kron, [scipy.sparse.coo_array(each).toarray() for each in factors])
    assert_allclose(dense(operator), expected)
    assert_allclose(dense(operator.H), expected.conj().T)
    assert (operator @ np.ones(operator.shape[1], "f4")).real.dtype == np.float32


@pytest.mark.parametrize(
    "ours",
    [
        ff.Blur((4, 4), np.tri(2)),
        ff.Wavelet((4, 4)).T,
        -2 * ff.Kronecker(np.tri(4), np.eye(4)).H @ ff.Wavelet((4, 4)) / 3,
    ],
)
def test_our_operators_compose_with_pylops_from_either_side(ours):
    theirs, ours = pylops.FirstDerivative((4, 4)), pickle.loads(pickle.dumps(ours))
    a, b = dense(ours), theirs.todense()
    made = [
        ours @ theirs,
        theirs @ ours,
        ours * theirs,
        ours + theirs,
        ours - theirs,
        theirs - ours,
    ]
    for operator, matrix in zip(made, [a @ b, b @ a, a @ b, a + b, a - b, b - a], strict=True):
        assert isinstance(operator, pylops.LinearOperator)
        assert_allclose(operator.todense(), matrix, atol=1e-14)
        assert_allclose(operator.H.todense(), matrix.T, atol=1e-14)
    assert b"fastflex._" not in pickle.dumps(ours)


FORMS = {
    "kronecker": lambda factors: ff.Kronecker(*factors),
    "dense": lambda factors: reduce(np.kron, factors),
    "sparse": lambda factors: scipy.sparse.csc_array(reduce(np.kron, factors)),
    "scipy": lambda factors: aslinearoperator(reduce(np.kron, factors)),
    "pylops": lambda factors: pylops.MatrixMult(reduce(np.kron, factors)),
    "blur": lambda factors: ff.Blur(
        [f.shape[1] for f in factors], np.ones([3] * len(factors)), "zero"
    ),
}


def recovery(form, shape=(12, 8), wavelet="db2", dtype=float, turn=1):
    """A problem, the matrix of its smooth term, and its data."""
    operator = FORMS[form]([banded(n * 2 // 3 + k, n, k) for k, n in enumerate(shape)])
    data = (turn * np.random.default_rng(0).random(operator.shape[0])).astype(dtype)
    problem = ff.WaveletRecovery(
        operator, data, shape, approx=APPROX, detail=DETAIL, wavelet=wavelet, levels=2
    )
    return problem, dense(operator) @ dense(ff.Wavelet(shape, wavelet, 2).T), data


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("shape", "wavelet"),
    [((37,), "db3"), ((12, 8), "haar"), ((9, 22), "db2"), ((4, 5, 6), "db2")],
    ids=str,
)
def test_the_iterates_are_those_of_the_dense_matrix(form, shape, wavelet):
    problem, matrix, data = recovery(form, shape, wavelet)
    penalties = [APPROX, *[DETAIL] * (len(problem.blocks) - 1)]
    step, start = 0.98 / np.linalg.norm(matrix, 2) ** 2, np.zeros(matrix.shape[1])
    for schedule in (schedules.VCycle(), schedules.Flex(2, 3, levels=2), schedules.Cyclic(seed=0)):
        sets = twins.first_sets(schedule, problem, 17)
        *_, x = twins.iterate(matrix, data, start, problem.blocks, penalties, sets, step)
        result = ff.solve(problem, schedule, step=step, accelerate=False, max_iter=17, tol=0)
        assert_allclose(result.x, x, atol=1e-12)
        assert result.objective == pytest.approx(problem.objective(x), rel=1e-12)
    transform = ff.Wavelet(shape, wavelet, 2)
    assert (transform.blocks, transform.hierarchy) == (problem.blocks, problem.hierarchy)
    assert_allclose(problem.gradient(x), matrix.T @ (matrix @ x - data), atol=1e-12)
    with pytest.raises(ValueError, match="too long"):
        ff.solve(problem, schedules.Full(), step=2.01 / 0.98 * step)


@pytest.mark.slow
@pytest.mark.parametrize("schedule", SCHEDULES, ids=repr)
@pytest.mark.parametrize(
    ("form", "dtype"), [("kronecker", "f8"), ("sparse", "f4"), ("dense", "c16")]
)
def test_every_schedule_resumes_and_reaches_the_minimum(tmp_path, schedule, form, dtype):
    problem, matrix, data = recovery(form, dtype=dtype, turn=1j if dtype == "c16" else 1)
    weights = np.where(np.arange(96) < 6, 0.01, 0.05)
    real = data.imag if dtype == "c16" else data
    least = ff.solve(ff.Problem(ff.LeastSquares(matrix, real), ff.L1(weights)), tol=1e-10).objective
    ff.solve(problem, schedule, max_iter=9, checkpoint=tmp_path / "run")
    resumed = ff.solve(pickle.loads(pickle.dumps(problem)), schedule, checkpoint=tmp_path / "run")
    assert (resumed.status, resumed.x.dtype) == ("converged", dtype)
    assert resumed.objective == pytest.approx(least, rel=1e-5)
    assert_array_equal(resumed.x, ff.solve(problem, schedule).x)


@pytest.mark.parametrize(
    ("form", "dtype"), [("kronecker", "f8"), ("sparse", "f8"), ("scipy", "c16")]
)
def test_a_coarse_model_is_the_problem_with_the_rest_held(form, dtype):
    problem, rng = recovery(form, dtype=dtype)[0], np.random.default_rng(0)
    x = problem.coefficients(rng.random((12, 8)) * (1 - 2j if dtype == "c16" else 1))
    model = pickle.loads(pickle.dumps(problem.coarse_model(x, 2)))
    x[:24] = (result := ff.solve(model, max_iter=5)).x
    assert result.objective == pytest.approx(problem.objective(x))
    assert_allclose(problem.coefficients(problem.image(x)), x, atol=1e-14)


@pytest.mark.parametrize(("form", "most"), [("kronecker", 0.1), ("sparse", 0.2)])
def test_coarse_steps_count_as_little_work(form, most):
    problem = recovery(form, (32, 32))[0]
    work = np.diff(ff.solve(problem, schedules.Flex(1, 2), max_iter=3, tol=0).history.work)
    assert work[0] - work[1] == pytest.approx(1)
    assert 0 < work[1] < most


def test_an_undersampled_fourier_transform_gives_a_complex_image_back():
    rng, shape = np.random.default_rng(0), (32, 32)
    truth = np.zeros(shape, complex)
    truth[8:24, 4:16], truth[16:20, 20:28] = 1 + 1j, -1j
    kept = np.flatnonzero(rng.random(1024) < 0.4)
    fourier = pylops.signalprocessing.FFT2D(shape, dtype=complex)
    operator = pylops.Restriction(1024, kept, dtype=complex) @ fourier
    penalties = {"approx": ff.L1(1e-3), "detail": ff.L1(1e-3)}
    problem = ff.WaveletRecovery(operator, operator @ truth.ravel(), shape, levels=3, **penalties)
    result = ff.solve(problem)
    assert (result.status, result.guaranteed) == ("converged", True)
    assert_allclose(problem.image(result.x), truth, atol=0.01)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shape": (3, 3)}, "operator has 16 columns.*shape"),
        ({"observed": np.ones(5)}, "observed has 5 entries, but operator 4 rows"),
        ({"observed": [1, 2, np.nan, 4]}, "observed holds NaN"),
        ({"operator": np.full((4, 16), np.inf)}, "operator holds infinity"),
        ({"operator": "blur"}, "operator must be"),
        ({"observed": np.ones(4) * 1j, "approx": ff.Box(1, 2)}, "modulus"),
    ],
)
def test_bad_input(changes, message):
    good = {"operator": np.ones((4, 16)), "observed": np.ones(4), "shape": (4, 4), "approx": APPROX}
    with pytest.raises((ValueError, TypeError), match=message):
        ff.WaveletRecovery(**{**good, **changes}, detail=DETAIL)


@pytest.mark.parametrize("factors", [[], [np.ones(3)], [np.eye(2), [[np.nan]]], [np.ones((0, 2))]])
def test_bad_factors(factors):
    with pytest.raises((ValueError, TypeError), match="factors"):
        ff.Kronecker(*factors)
