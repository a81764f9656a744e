"""A `Grid` in `Blur` and the problems, against dense matrices."""

import pickle

import numpy as np
import pytest
import twins
import varying
from numpy.testing import assert_allclose, assert_array_equal

import fastflex as ff

PROBLEMS = {
    "wavelets": lambda *given, **options: ff.WaveletDeblurring(
        *given, approx=ff.Zero(), detail=ff.L1(0.01), levels=2, **options
    ),
    "variation": lambda *given, **options: ff.TVDeblurring(*given, 0.01, **options),
}


def random_grid(*shape):
    psfs = np.random.default_rng(1).random(shape) ** 3
    return psfs / psfs.sum(axis=tuple(range(len(shape) // 2, len(shape))), keepdims=True)


@pytest.mark.parametrize("boundary", varying.PADDING)
@pytest.mark.parametrize(
    ("shape", "psfs"),
    [((1,), (1, 3)), ((5,), (5, 12)), ((70,), (6, 4)), ((7, 9), (2, 3, 4, 3)),
     ((3, 4), (3, 2, 9, 2)), ((4, 3, 5), (2, 1, 2, 3, 2, 3))],
)  # fmt: skip
def test_the_blur_and_its_adjoint_are_the_dense_matrix(shape, psfs, boundary):
    psfs = random_grid(*psfs) - 0.01
    dense, blur = varying.matrix(shape, psfs, boundary), ff.Blur(shape, ff.psf.Grid(psfs), boundary)
    assert_allclose(blur @ np.eye(len(dense)), dense, atol=1e-13)
    assert_allclose(blur.T @ np.eye(len(dense)), dense.T, atol=1e-13)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("boundary", varying.PADDING)
@pytest.mark.parametrize(
    ("shape", "psfs"), [((90, 131), (5, 4, 6, 7)), ((40, 33, 37), (4, 1, 3, 4, 5, 3))]
)
def test_windows_that_are_smaller_than_the_frame(shape, psfs, boundary, dtype):
    psfs, (u, v) = random_grid(*psfs), np.random.default_rng(0).random((2, *shape), dtype)
    blur, close = ff.Blur(shape, ff.psf.Grid(psfs), boundary), 50 * float(np.finfo(dtype).eps)
    there, back = blur @ u.ravel(), blur.T @ v.ravel()
    assert there.dtype == back.dtype == dtype
    assert_allclose(there, varying.blurred(u.astype(float), psfs, boundary).ravel(), atol=close)
    assert (there * v.ravel()).sum(dtype=float) == pytest.approx(
        (back * u.ravel()).sum(dtype=float), close
    )


@pytest.mark.slow
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("boundary", varying.PADDING)
def test_wavelet_deblurring_solves_the_dense_problem(boundary, masked):
    psfs, observed = random_grid(2, 3, 3, 4), np.random.default_rng(0).random((8, 12))
    seen = (observed < 0.8).ravel() | (not masked)
    dense = varying.matrix((8, 12), psfs, boundary) @ twins.wavelet_matrix((8, 12), "haar", 2).T
    options = {"boundary": boundary, "mask": ~seen.reshape(8, 12)}
    problem = PROBLEMS["wavelets"](observed, ff.psf.Grid(psfs), **options)
    for schedule in (None, ff.schedules.Flex()):
        x = ff.solve(problem, schedule, tol=1e-6).x
        slope = dense[seen].T @ (dense @ x - observed.ravel())[seen]
        weights = 0.01 * (np.arange(x.size) >= problem.blocks[0].stop)
        assert_allclose(
            slope, np.where(x, -weights * np.sign(x), slope.clip(-0.01, 0.01)), atol=1e-4
        )


@pytest.mark.slow
@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("boundary", varying.PADDING)
def test_total_variation_solves_the_dense_problem(boundary, nonnegative):
    psfs, observed = random_grid(2, 3, 3, 4), np.random.default_rng(0).random((7, 10)) - 0.2
    seen = (observed < 0.7) | nonnegative
    dense, data = varying.matrix((7, 10), psfs, boundary)[seen.ravel()], observed[seen]
    steps = [np.roll(np.eye(n), 1, 1) - np.eye(n) for n in (7, 10)]
    for step in steps:
        step[-1] *= boundary == "periodic"
    slopes = np.array([np.kron(steps[0], np.eye(10)), np.kron(np.eye(7), steps[1])])
    u, dual, rate = np.zeros(70), np.zeros((2, 70)), 0.9 / np.linalg.norm(dense, 2) ** 2
    for _ in range(10000):  # Condat and Vũ's primal-dual method.
        last, u = u, u - rate * (dense.T @ (dense @ u - data) + np.tensordot(dual, slopes))
        u = u.clip(0 if nonnegative else None, np.inf)
        dual += 0.06 / rate * slopes @ (2 * u - last)
        dual /= np.maximum(np.hypot(*dual) / 0.01, 1)
    least = np.sum((dense @ u - data) ** 2) / 2 + 0.01 * np.hypot(*slopes @ u).sum()
    options = {"boundary": boundary, "nonnegative": nonnegative, "mask": ~seen}
    problem = PROBLEMS["variation"](observed, ff.psf.Grid(psfs), **options)
    result = ff.solve(problem)
    assert problem.objective(u) == pytest.approx(least)
    assert (result.status, result.objective) == ("converged", pytest.approx(least, 1e-4))


def test_recovery_takes_the_blur_of_a_grid():
    grid, observed = ff.psf.Grid(random_grid(2, 2, 3, 3)), np.random.default_rng(0).random((8, 8))
    penalties = {"approx": ff.Zero(), "detail": ff.L1(0.01), "levels": 2}
    recovery = ff.WaveletRecovery(ff.Blur((8, 8), grid, "zero"), observed, (8, 8), **penalties)
    least = ff.solve(PROBLEMS["wavelets"](observed, grid, boundary="zero")).objective
    assert ff.solve(recovery).objective == pytest.approx(least, 1e-4)


@pytest.mark.parametrize("kind", PROBLEMS)
def test_pickles_and_checkpoints_keep_the_grid(kind, tmp_path):
    psfs, observed = random_grid(2, 2, 3, 3), np.random.default_rng(0).random((16, 16))
    problem, path = PROBLEMS[kind](observed, ff.psf.Grid(psfs)), tmp_path / "run"
    ff.solve(problem, max_iter=5, checkpoint=path)
    with pytest.raises(ValueError, match="checkpoint"):
        ff.solve(PROBLEMS[kind](observed, ff.psf.Grid(psfs[::-1])), max_iter=9, checkpoint=path)
    resumed = ff.solve(pickle.loads(pickle.dumps(problem)), max_iter=9, checkpoint=path)
    assert_array_equal(resumed.x, ff.solve(problem, max_iter=9).x)


def test_a_pickle_names_only_what_is_public():
    blur = ff.Blur((9,), ff.psf.Grid(random_grid(3, 3)), "reflect")
    stored = pickle.dumps(blur)
    assert b"fastflex._" not in stored
    assert_array_equal(pickle.loads(stored) @ np.arange(9), blur @ np.arange(9))


@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
@pytest.mark.parametrize("slope", [0.05, 1])
def test_the_boundary_is_found(boundary, slope):
    psfs = varying.grid_of(lambda y, x: ff.psf.gaussian(2 + x), (1, 3))
    scene = 1 + slope * np.add.outer(np.linspace(0, 1, 64), np.zeros(64))
    problem = PROBLEMS["variation"](varying.blurred(scene, psfs, boundary), ff.psf.Grid(psfs))
    assert problem.boundary == boundary


@pytest.mark.parametrize(
    "psfs",
    [np.ones((3, 5, 5)), np.ones((2, 0, 3, 3)), np.full((2, 2, 3, 3), np.nan), [[1, 2], [3]],
     np.eye(4).reshape(2, 2, 2, 2) * [1, 0], "wide", np.ones((2, 3)), np.ones((9, 2, 3, 3))],
)  # fmt: skip
@pytest.mark.parametrize("use", [ff.deblur, *PROBLEMS.values(), lambda u, g: ff.Blur(u.shape, g)])
def test_a_bad_grid_is_named(psfs, use):
    with pytest.raises((ValueError, TypeError), match="Grid"):
        use(np.ones((8, 8)), ff.psf.Grid(psfs))
