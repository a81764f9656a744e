"""The opening on a wide blur, against SciPy's convolution and against plain steps."""

import warnings
from functools import partial, reduce

import numpy as np
import pytest
import scipy.ndimage
import twins
from numpy.testing import assert_array_equal

import fastflex as ff
from fastflex._imaging import grid
from fastflex._imaging.fourier import line
from fastflex._kernels.transforms import fft

WEIGHT = 1e-3


class Wide:
    """Blobs under a wide, lopsided blur, which is separable if its `rank` is 1."""

    def __init__(self, shape, wavelet="haar", levels=2, rank=1, dtype=float):
        rng, taps = np.random.default_rng(0), np.arange(-15, 16)
        terms = [[np.exp(-(((taps - rng.normal()) / 5) ** 2)) for _ in shape] for _ in range(rank)]
        self.psf = sum(reduce(np.multiply.outer, term) for term in terms)
        self.psf /= self.psf.sum()
        truth = scipy.ndimage.gaussian_filter(rng.standard_normal(shape), 2, mode="wrap") > 0
        self.observed = (self.blur(truth) + 0.01 * rng.standard_normal(shape)).astype(dtype)
        self.problem = ff.WaveletDeblurring(
            self.observed, self.psf, approx=ff.L1(WEIGHT), detail=ff.L1(WEIGHT), wavelet=wavelet,
            levels=levels,
        )  # fmt: skip
        self.analyse = partial(twins.analyse, wavelet=wavelet, levels=levels, mode="edge")
        self.finest = slice(self.observed.size >> len(shape), None)

    def blur(self, image, adjoint=False):
        wrapped, places = np.zeros(image.shape), np.indices(self.psf.shape) - 15
        np.add.at(wrapped, tuple(map(np.mod, places, image.shape)), self.psf)
        gain = np.fft.fftn(wrapped)
        return np.fft.ifftn(np.fft.fftn(image) * (gain.conj() if adjoint else gain)).real

    def objective_and_gradient(self, x):
        residual = self.blur(self.problem.image(x).astype(float)) - self.observed
        objective = (residual**2).sum() / 2 + WEIGHT * np.abs(x).sum(dtype=float)
        return objective, self.analyse(self.blur(residual, adjoint=True))


@pytest.mark.parametrize("vector_bytes", [n for n in (16, 32, 64) if n <= fft.WIDEST])
@pytest.mark.parametrize(("dtype", "rounding"), [(np.float64, 1e-11), (np.float32, 1e-4)])
@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.parametrize(
    ("shape", "wavelet", "levels"),
    [((32, 64), "haar", 1), ((40, 68), "db2", 2), ((134, 70), "db3", 1), ((2, 134), "haar", 1),
     ((12, 20, 64), "db2", 2), ((10, 6, 66), "haar", 1)],
)  # fmt: skip
def test_the_objective_is_true_and_the_certificate_a_bound(
    monkeypatch, shape, wavelet, levels, rank, dtype, rounding, vector_bytes
):
    monkeypatch.setattr(grid, "line", lambda size, dtype, _: line(size, dtype, vector_bytes))
    wide = Wide(shape, wavelet, levels, rank, dtype)
    result = ff.solve(wide.problem, max_iter=3)
    objective, gradient = wide.objective_and_gradient(result.x)
    start = wide.objective_and_gradient(wide.problem.coefficients(wide.observed))[0]
    assert result.history.objective[[0, -1]] == pytest.approx([start, objective], rel=rounding)
    assert not result.x[wide.finest].any()
    coarse = slice(wide.finest.start)
    distance = twins.distance_to_critical(ff.L1(WEIGHT), result.x[coarse], gradient[coarse])
    assert np.hypot(distance, np.linalg.norm(gradient[wide.finest])) <= result.stationarity
    assert result.stationarity < 30 * np.linalg.norm(gradient)


def test_the_details_join_in_where_the_minimum_needs_them():
    wide = Wide((32, 32))
    penalties = {"approx": ff.ElasticNet(WEIGHT, 1e-3), "detail": ff.ElasticNet(1e-6, 1e-3)}
    problem = ff.WaveletDeblurring(wide.observed, wide.psf, **penalties)
    least = ff.solve(problem, ff.schedules.Full(), tol=1e-9)
    result = ff.solve(problem, tol=1e-9)
    assert not ff.solve(problem, max_iter=2).x[wide.finest].any()
    assert least.x[wide.finest].any()
    assert result.status == "converged"
    assert result.objective == pytest.approx(least.objective, rel=1e-8)
    assert (np.diff(result.history.objective) <= 0).all()


def test_details_that_their_penalty_cannot_hold_join_in_early():
    observed, box = np.random.default_rng(0).random((64, 64)), np.full((21, 21), 1 / 441)
    problem = ff.WaveletDeblurring(observed, box, approx=ff.Zero(), detail=ff.L1(1e-7))
    with warnings.catch_warnings(action="ignore"):  # It is all noise.
        assert [ff.solve(problem, max_iter=n).x[1024:].any() for n in (1, 8)] == [False, True]


def test_no_iteration_leaves_the_start_alone():
    wide = Wide((32, 32))
    start = wide.problem.coefficients(wide.observed)
    assert_array_equal(ff.solve(wide.problem, max_iter=0).x, start)


def test_neither_threads_nor_a_checkpoint_change_the_run(tmp_path):
    problem, options = Wide((384, 512), rank=2).problem, {"tol": 0}
    for max_iter in (0, 2, 9, 30, 31):
        resumed = ff.solve(problem, max_iter=max_iter, checkpoint=tmp_path / "run", **options)
        with np.load(tmp_path / "run") as stored:
            assert stored["workspace/opening"] == (max_iter < 30)
    whole = ff.solve(problem, max_iter=31, threads=1, **options)
    assert_array_equal(resumed.x, whole.x)
    assert resumed.objective == whole.objective
