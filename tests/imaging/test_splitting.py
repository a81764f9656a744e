"""The default schedule's splitting rounds, against dense matrices and against plain steps."""

import itertools
import warnings

import numpy as np
import pyproximal
import pytest
import pywt
import scipy.ndimage
import twins
from dense import Dense
from numpy.testing import assert_allclose, assert_array_equal
from samples import LOGSUM, gaussian, lasso

import fastflex as ff
from fastflex._imaging import grid
from fastflex._imaging.fourier import line
from fastflex._imaging.splitting import WaveletSplitting

SHAKE = (
    np.array([[0, 0, 1, 2, 0], [0, 1, 0, 0, 2], [3, 0, 0, 0, 1], [1, 0, 0, 0, 0], [0, 2, 3, 0, 0]])
    / 16
)


@pytest.mark.parametrize("boundary", twins.MODES)
@pytest.mark.parametrize("rank", [1, 9])
@pytest.mark.parametrize(
    ("shape", "wavelet"),
    [((1,), "haar"), ((37,), "db2"), ((2, 3), "haar"), ((8, 12), "db3"), ((9, 7), "sym4"),
     ((4, 8, 4), "haar"), ((3, 5, 6), "db2")],
)  # fmt: skip
def test_the_objective_and_the_certificate_are_true_at_every_cycle(shape, wavelet, rank, boundary):
    dense = Dense(shape, (5, 4, 2)[: len(shape)], rank, boundary, wavelet, 2)

    def check(result):
        x = result.x
        gradient = dense.matrix.T @ (dense.matrix @ x - dense.observed.ravel())
        parts = zip(dense.penalties, dense.problem.blocks, strict=True)
        distance = np.linalg.norm(
            [twins.distance_to_critical(p, x[h], gradient[h]) for p, h in parts]
        )
        assert distance <= result.stationarity * (1 + 1e-9) + 1e-10
        assert result.objective == pytest.approx(dense.objective(x), rel=1e-10, abs=1e-13)

    result = ff.solve(dense.problem, max_iter=24, callback=check)
    assert result.guaranteed
    assert (np.diff(result.history.objective) <= 0).all()
    assert result.history.objective[0] == pytest.approx(dense.objective(dense.start))


def shaken(shape=(48, 48), boundary="periodic", detail=None, **options):
    truth = pywt.data.camera()[20 : 20 + 4 * shape[0] : 4, 150 : 150 + 4 * shape[1] : 4] / 255
    noise = 0.005 * np.random.default_rng(0).standard_normal(shape)
    observed = scipy.ndimage.convolve(truth, SHAKE, mode=twins.MODES[boundary]) + noise
    penalties = {"approx": ff.Zero(), "detail": detail or ff.L1(3e-4)}
    return ff.WaveletDeblurring(
        observed, SHAKE, levels=3, boundary=boundary, **penalties, **options
    )


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({}, 12),
        ({"wavelet": "db4"}, 12),
        ({"shape": (119, 87)}, 20),
        ({"boundary": "zero"}, 30),
        ({"boundary": "reflect"}, 45),
        ({"detail": ff.ElasticNet(3e-4, 1e-3)}, 12),
        ({"detail": ff.GroupL2(1e-2)}, 12),
        ({"detail": ff.L1(np.linspace(1e-4, 1e-3, 48 * 48 - 36))}, 12),
        ({"detail": pyproximal.L1(3e-4)}, 12),
    ],
    ids=lambda value: str(value)[:30],
)
def test_few_rounds_reach_the_minimum_of_plain_steps(options, most):
    problem = shaken(**options)
    least = ff.solve(problem, ff.schedules.Full(), tol=1e-8).objective
    assert ff.solve(problem, target=1.001 * least).iterations <= most
    assert ff.solve(problem, tol=1e-8).objective == pytest.approx(least, rel=1e-8)


@pytest.mark.parametrize(
    "detail", [ff.LogSum(1e-5, 1e-3), ff.L0(2e-5), ff.MCP(3e-4, 300), ff.SCAD(3e-3, 3.7)], ids=repr
)
def test_a_concave_penalty_ends_at_a_fixed_point_of_the_plain_step(detail):
    problem = shaken(detail=detail)
    result = ff.solve(problem, tol=1e-9)
    stepped = ff.solve(problem, ff.schedules.Full(), x0=result.x, accelerate=False, max_iter=1)
    assert result.status == "converged"
    assert_allclose(stepped.x, result.x, atol=1e-7)
    assert result.objective <= 1.001 * ff.solve(problem, ff.schedules.Full()).objective


@pytest.mark.parametrize("boundary", twins.MODES)
def test_a_spell_from_a_given_start_opens_with_the_papers_step(boundary):
    problem = shaken(boundary=boundary)
    x0 = ff.solve(problem, ff.schedules.Full(), max_iter=3).x
    step = 0.99 / (4 if boundary == "reflect" else 1)  # A corner's pixel is counted four times.
    plain = ff.solve(problem, ff.schedules.Full(), x0=x0, step=step, accelerate=False, max_iter=1)
    assert_allclose(ff.solve(problem, x0=x0, max_iter=1).x, plain.x, atol=1e-12)


@pytest.mark.parametrize("shape", [(48, 48), (21, 27)])
def test_asking_for_the_certificate_changes_no_iterate(shape):
    problem, seen = shaken(shape, "reflect"), []
    watched = ff.solve(
        problem, max_iter=20, callback=lambda result: seen.append(result.stationarity)
    )
    assert_array_equal(watched.x, ff.solve(problem, max_iter=20).x)
    assert seen[-1] == watched.stationarity


@pytest.mark.parametrize("boundary", ["reflect", "zero"])
def test_the_certificate_is_true_of_a_penalty_that_is_not_ours(boundary):
    problem = shaken(boundary=boundary, detail=pyproximal.L1(3e-4))
    result = ff.solve(problem, max_iter=15)
    x, gradient = result.x, problem.gradient(result.x)
    distances = [*gradient[:36], twins.distance_to_critical(ff.L1(3e-4), x[36:], gradient[36:])]
    assert np.linalg.norm(distances) <= result.stationarity < 3 * np.linalg.norm(distances)


def test_rounds_that_creep_make_way_for_inertia():
    # Nearly all of x describes padding, which only the penalty moves.
    observed = 100 + np.random.default_rng(0).random((1, 5, 2))
    penalties = {"approx": ff.ElasticNet(0, 1e-3), "detail": ff.L1(1e-3)}
    problem = ff.WaveletDeblurring(observed, np.ones((1, 1, 1)), levels=3, **penalties)
    plain = ff.solve(problem, ff.schedules.Full(), max_iter=400)
    assert ff.solve(problem, target=plain.objective, max_iter=2000).status == "target"


def test_a_round_that_would_raise_the_objective_leaves_x_exactly_as_it_was(monkeypatch):
    before, make, drop, dropped = [], WaveletSplitting.make, WaveletSplitting.drop, []

    def making(rounds, active):
        before.append(rounds.x.copy())
        return make(rounds, active)

    def dropping(rounds, active):
        drop(rounds, active)
        dropped.append(np.array_equal(rounds.x, before[-1]))

    monkeypatch.setattr(WaveletSplitting, "make", making)
    monkeypatch.setattr(WaveletSplitting, "drop", dropping)
    ff.solve(shaken(detail=ff.L0(2e-5)), max_iter=60)
    assert dropped
    assert all(dropped)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "boundary"), list(itertools.product([(48, 48), (21, 27)], twins.MODES))
)
def test_a_resumed_run_is_an_unbroken_one_across_spells(tmp_path, shape, boundary):
    problem, options = shaken(shape, boundary, ff.L0(2e-5)), {"tol": 0}
    for max_iter in range(0, 141, 7):
        resumed = ff.solve(problem, max_iter=max_iter, checkpoint=tmp_path / "run", **options)
    whole = ff.solve(problem, max_iter=140, **options)
    assert_array_equal(resumed.x, whole.x)
    assert resumed.objective == whole.objective


@pytest.mark.parametrize("boundary", twins.MODES)
def test_a_padded_volume_resumes_exactly(tmp_path, boundary):
    rng, penalties = np.random.default_rng(0), {"approx": ff.Zero(), "detail": ff.L1(1e-3)}
    given = rng.random((5, 9, 12)), rng.random((2, 2, 3))
    problem = ff.WaveletDeblurring(*given, levels=3, boundary=boundary, **penalties)
    ff.solve(problem, max_iter=3, checkpoint=tmp_path / "run")
    resumed = ff.solve(problem, max_iter=7, checkpoint=tmp_path / "run")
    assert_array_equal(resumed.x, ff.solve(problem, max_iter=7).x)


@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
@pytest.mark.parametrize("shape", [(40,), (24, 72), (6, 10, 72)])
def test_a_checkpoint_goes_on_with_vectors_of_another_width(tmp_path, monkeypatch, shape, boundary):
    rng, penalties = np.random.default_rng(0), {"approx": ff.Zero(), "detail": ff.L1(1e-3)}
    psf = rng.random((3,) * len(shape))
    problem = ff.WaveletDeblurring(rng.random(shape), psf, boundary=boundary, **penalties)
    ff.solve(problem, max_iter=3, checkpoint=tmp_path / "run")
    with monkeypatch.context() as patch:
        patch.setattr(grid, "line", lambda size, dtype, _: line(size, dtype, 16))
        ff.solve(problem, max_iter=5, checkpoint=tmp_path / "run")
    resumed = ff.solve(problem, max_iter=7, checkpoint=tmp_path / "run")
    assert_allclose(resumed.x, ff.solve(problem, max_iter=7).x, atol=1e-10)


@pytest.mark.parametrize("scale", [1e-25, 1e18])
def test_float32_beyond_the_range_of_its_squares_is_left_to_plain_steps(scale):
    def solved(scale):
        observed = (scale * np.random.default_rng(0).random((16, 16))).astype(np.float32)
        problem = ff.WaveletDeblurring(observed, SHAKE, approx=ff.Zero(), detail=ff.L1(0.1 * scale))
        return ff.solve(problem, max_iter=500).objective / scale**2

    assert solved(scale) == pytest.approx(solved(1.0), rel=1e-3)


@pytest.mark.parametrize("gain", [1e-15, 1e-8, 1e8, 1e15])
def test_a_psf_of_any_scale_gives_the_same_minimum_in_float32(gain):
    def solved(gain):
        observed = np.random.default_rng(0).random((32, 32)).astype(np.float32)
        penalties = {"approx": ff.L1(1e-2 * gain), "detail": ff.L1(1e-2 * gain)}
        problem = ff.WaveletDeblurring(observed, gain * gaussian(17, 3), **penalties)
        return ff.solve(
            problem, x0=np.zeros(1024) if gain > 1 else None, tol=0, max_iter=500
        ).objective

    assert solved(gain) == pytest.approx(solved(1.0), rel=1e-3)


def test_only_the_default_max_iter_warns():
    problem = lasso(blocks=40)
    with pytest.warns(ff.ConvergenceWarning, match="default max_iter of 10000") as caught:
        ff.solve(problem, ff.schedules.Cyclic(), tol=0)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        assert ff.solve(problem, ff.schedules.Cyclic(), tol=0, max_iter=10_000).status == "max_iter"
        assert ff.solve(problem).status == "converged"


@pytest.mark.parametrize(
    ("options", "max_iter", "noisy"),
    [
        ({"detail": LOGSUM}, 400, True),
        ({"detail": ff.Zero(), "levels": 2}, 30, True),
        ({"detail": LOGSUM}, 1, False),
        ({"detail": ff.L1(1e-3), "levels": 4}, 400, False),
    ],
)
def test_a_run_warns_if_and_only_if_noise_has_spoilt_it(options, max_iter, noisy):
    truth, psf = pywt.data.camera()[::4, ::4] / 255, gaussian(25, 3)
    noise = 0.01 * np.random.default_rng(0).standard_normal(truth.shape)
    observed = scipy.ndimage.convolve(truth, psf, mode="wrap") + noise
    problem = ff.WaveletDeblurring(observed, psf, approx=ff.LogSum(1e-10, 1e-3), **options)
    with warnings.catch_warnings(record=True, action="always") as caught:
        image = problem.image(ff.solve(problem, max_iter=max_iter).x)
    assert (np.std(image - truth) > np.std(observed - truth)) == noisy
    assert ["fitted noise" in str(each.message) for each in caught] == [True] * noisy


@pytest.mark.slow
def test_the_papers_problem_warns_at_its_minimum_though_some_coefficients_stick_at_zero():
    truth, psf = pywt.data.camera()[::4, ::4] / 255, gaussian(40, 7)
    noise = 0.01 * np.random.default_rng(0).standard_normal(truth.shape)
    observed = scipy.ndimage.convolve(truth, psf, mode="wrap") + noise
    problem = ff.WaveletDeblurring(observed, psf, approx=ff.LogSum(1e-10, 1e-3), detail=LOGSUM)
    with pytest.warns(UserWarning, match="fitted noise"):
        x = ff.solve(problem, max_iter=10_000).x
    assert not x[problem.blocks[0]].all()
