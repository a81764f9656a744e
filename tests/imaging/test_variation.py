"""Total variation, against a dense model that SciPy and PyProximal solve."""

import itertools
import pickle

import numpy as np
import pylops
import pyproximal
import pytest
import scipy.ndimage
import twins
from numpy.testing import assert_allclose, assert_array_equal

import fastflex as ff

WEIGHT = 0.02


class Dense:
    def __init__(self, shape, boundary, nonnegative=False, taps=(3, 4, 2)):
        rng, self.nonnegative = np.random.default_rng(0), nonnegative
        self.psf = rng.random(taps[: len(shape)]) ** 4
        self.psf /= self.psf.sum()
        units = np.eye(np.prod(shape)).reshape(-1, *shape)
        mode = twins.MODES[boundary]
        self.blur = np.array(
            [scipy.ndimage.convolve(u, self.psf, mode=mode).ravel() for u in units]
        ).T
        edge = 0 if boundary == "periodic" else -1
        slopes = [
            np.diff(units, axis=k, append=units.take([edge], k)) for k in range(1, units.ndim)
        ]
        self.slopes = np.vstack([each.reshape(len(units), -1).T for each in slopes])
        self.data = self.blur @ (rng.random(len(units)) > 0.6) + 0.1 * rng.standard_normal(
            len(units)
        )
        options = {"boundary": boundary, "nonnegative": nonnegative}
        self.problem = ff.TVDeblurring(self.data.reshape(shape), self.psf, WEIGHT, **options)

    def objective(self, x):
        norms = np.linalg.norm((self.slopes @ x).reshape(-1, x.size), axis=0)
        return 0.5 * np.sum((self.blur @ x - self.data) ** 2) + WEIGHT * norms.sum()

    def minimiser(self):
        """By Chambolle and Pock's method, with both terms on the dual side."""
        size, matrix = len(self.data), np.vstack([self.blur, self.slopes])
        terms = [pyproximal.L2(b=self.data), pyproximal.L21(len(self.slopes) // size, WEIGHT)]
        step = 0.99 / np.linalg.norm(matrix, 2)
        return pyproximal.optimization.primaldual.PrimalDual(
            pyproximal.Box(0 if self.nonnegative else -np.inf),
            pyproximal.VStack(terms, nn=[size, len(self.slopes)]),
            pylops.MatrixMult(matrix), np.zeros(size), 5 * step, step / 5, niter=2500,
        )  # fmt: skip


@pytest.mark.parametrize(
    ("shape", "boundary", "nonnegative"),
    [
        pytest.param(*case, marks=[pytest.mark.slow] * (len(case[0]) != 2))
        for case in itertools.product([(13,), (7, 6), (3, 5, 4)], twins.MODES, [False, True])
    ],
)
def test_the_minimiser_is_pyproximals(shape, boundary, nonnegative):
    dense = Dense(shape, boundary, nonnegative)
    result, theirs = ff.solve(dense.problem, tol=1e-9), dense.minimiser()
    assert (result.status, result.guaranteed) == ("converged", True)
    assert result.objective == pytest.approx(dense.objective(result.x), rel=1e-11)
    assert result.objective <= dense.objective(theirs) * (1 + 1e-8)
    assert_allclose(result.x, theirs, atol=2e-3)
    assert result.x.min() >= 0 or not nonnegative


@pytest.mark.parametrize("boundary", twins.MODES)
@pytest.mark.parametrize("shape", [(1,), (1, 1), (2, 1), (1, 5), (2, 1, 3), (2, 520)])
def test_each_reported_objective_is_true_and_none_rises(shape, boundary):
    dense, seen = Dense(shape, boundary), []

    def check(result):
        seen.append(result.objective)
        assert result.objective == pytest.approx(dense.objective(result.x), rel=1e-11, abs=1e-20)
        assert dense.problem.objective(result.x) == pytest.approx(result.objective, abs=1e-12)

    result = ff.solve(dense.problem, max_iter=12, callback=check)
    assert seen == sorted(seen, reverse=True)
    assert result.history.objective[0] == pytest.approx(dense.objective(dense.data))
    assert dense.problem.image(result.x).shape == shape


def picture(boundary="periodic", dtype=float, side=24, scale=1.0, **options):
    rng, psf = np.random.default_rng(0), np.tril(np.ones((4, 4))) / 10
    truth = scipy.ndimage.gaussian_filter(rng.standard_normal((side, side + 3)), 3) > 0
    blurred = scipy.ndimage.convolve(1.0 * truth, psf, mode=twins.MODES[boundary])
    observed = scale * (blurred + 0.02 * rng.standard_normal(truth.shape))
    return ff.TVDeblurring(observed.astype(dtype), psf, 4e-3 * scale, boundary=boundary, **options)


@pytest.mark.parametrize("boundary", twins.MODES)
@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_resumed_run_is_an_unbroken_one(tmp_path, boundary, nonnegative):
    problem, path = picture(boundary, nonnegative=nonnegative), tmp_path / "run.npz"
    for max_iter in (0, 7, 30):
        resumed = ff.solve(pickle.loads(pickle.dumps(problem)), max_iter=max_iter, checkpoint=path)
    whole = ff.solve(problem, max_iter=30)
    assert_array_equal(resumed.x, whole.x)
    assert (resumed.objective, resumed.stationarity) == (whole.objective, whole.stationarity)
    with pytest.raises(ValueError, match="another problem"):
        ff.solve(picture(boundary, nonnegative=not nonnegative), checkpoint=path)


@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
def test_threads_change_nothing(boundary):
    one, three = (ff.solve(picture(boundary, side=300), max_iter=4, threads=n) for n in (1, 3))
    assert_array_equal(one.x, three.x)
    assert one.objective == three.objective


@pytest.mark.slow
@pytest.mark.parametrize("boundary", twins.MODES)
@pytest.mark.parametrize("scale", [1e-6, 1.0, 6e4])
def test_float32_converges_to_the_same_image_in_any_units(boundary, scale):
    single = ff.solve(picture(boundary, np.float32, scale=scale), tol=1e-12)
    assert (single.status, single.x.dtype) == ("converged", np.float32)
    assert_allclose(single.x / scale, ff.solve(picture(boundary)).x, atol=5e-3)


def test_it_takes_few_rounds_and_a_warm_start_is_kept():
    problem = picture(side=64)
    best = ff.solve(problem)
    assert ff.solve(problem, target=1.001 * best.objective).iterations <= 45
    again = ff.solve(problem, x0=best.x, max_iter=2)
    assert again.objective <= best.objective * (1 + 1e-12)


@pytest.mark.parametrize("boundary", twins.MODES)
def test_with_no_blur_the_start_is_not_taken_for_the_solution(boundary):
    result = ff.solve(ff.TVDeblurring([0.0, 0.0, 1.0, 1.0], [1.0], 0.2, boundary=boundary))
    lift = 0.2 if boundary == "periodic" else 0.1  # Each jump pulls two pixels by the weight.
    assert_allclose(result.x, [lift, lift, 1 - lift, 1 - lift], atol=1e-5)


@pytest.mark.parametrize(
    ("psf", "weight"), [([1.0, -1.0], 0.1), ([0.7, 0.3], 0.0), ([7.0, 3.0], 100.0)]
)
def test_odd_blurs_and_weights(psf, weight):
    data = np.random.default_rng(0).random(12)
    problem = ff.TVDeblurring(data, psf, weight)
    result = ff.solve(problem)
    flat = problem.objective(np.full(12, data.mean() / (sum(psf) or 1)))
    assert result.status == "converged"
    assert result.objective <= (flat * (1 + 1e-4) if weight else 1e-9)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"schedule": ff.schedules.Flex()}, "a schedule"),
        ({"step": 0.5}, "step"),
        ({"accelerate": False}, "accelerate=False"),
    ],
)
def test_what_does_not_apply_is_refused_by_name(options, name):
    with pytest.raises(ValueError, match=f"{name} does not apply to TVDeblurring"):
        ff.solve(picture(), **options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"weight": -1}, "weight must be at least 0"),
        ({"weight": ff.L1(1)}, "weight must be a real number"),
        ({"nonnegative": "yes"}, "nonnegative must be True or False"),
        ({"boundary": "unknown"}, "boundary must be one of"),
        ({"psf": np.ones(3)}, "as many axes"),
        ({"observed": np.full((4, 4), np.nan)}, "observed holds NaN"),
    ],
)
def test_bad_input(changes, message):
    good = {"observed": np.ones((4, 4)), "psf": np.ones((2, 2)), "weight": 0.1}
    with pytest.raises((ValueError, TypeError), match=message):
        ff.TVDeblurring(**{**good, **changes})
