"""Masks, the default boundary, denoising, and pictures in any units."""

import gc
import pickle
import shutil
import weakref
from pathlib import Path

import numpy as np
import pytest
import pywt.data
import scipy.ndimage
import skimage.restoration
import twins
from convex import Dense
from numpy.testing import assert_allclose, assert_array_equal
from samples import gaussian

import fastflex as ff
from fastflex._imaging.variation_admm import VariationADMM

CAMERA, SKEW = pywt.data.camera()[::8, ::8] / 255, np.tril(np.ones((3, 3))) / 6
KINDS = {
    "wavelets": lambda observed, psf, gain=1, **options: ff.WaveletDeblurring(
        observed, psf, approx=ff.Zero(), detail=ff.L1(3e-3 * gain), levels=2, **options
    ),
    "variation": lambda observed, psf, gain=1, **options: ff.TVDeblurring(
        observed, psf, 3e-3 * gain, **options
    ),
}


def blurred(truth, psf, boundary, noise=0.01):
    blur = scipy.ndimage.convolve(truth, psf, mode=twins.MODES[boundary])
    return blur + noise * np.random.default_rng(0).standard_normal(truth.shape)


@pytest.mark.slow
@pytest.mark.parametrize("boundary", twins.MODES)
@pytest.mark.parametrize("shape", [(8, 8), (7, 9), (4, 3, 4)], ids=str)
@pytest.mark.parametrize(
    ("kind", "schedule"),
    [("wavelets", None), ("wavelets", ff.schedules.Flex()), ("variation", None)],
)
def test_a_masked_problem_is_the_dense_one_without_those_rows(
    tmp_path, kind, schedule, shape, boundary
):
    rng = np.random.default_rng(0)
    psf, mask = rng.random((3, 2, 2)[: len(shape)]) / 3, rng.random(shape) < 0.3
    observed, units = (
        blurred(rng.random(shape), psf, boundary),
        np.eye(mask.size).reshape(-1, *shape),
    )
    matrix = np.array([blurred(unit, psf, boundary, 0)[~mask] for unit in units]).T
    problem = KINDS[kind](np.where(mask, 1e9, observed), psf, boundary=boundary, mask=mask)
    if kind == "wavelets":
        basis = np.eye(problem.blocks[-1].stop)
        matrix = matrix @ np.array([problem.image(x).ravel() for x in basis]).T
        slopes = basis[problem.blocks[0].stop :, None]
    else:
        edge = 0 if boundary == "periodic" else -1
        steps = [np.diff(units, axis=k, append=units.take([edge], k)) for k in range(1, units.ndim)]
        slopes = np.stack([each.reshape(len(units), -1).T for each in steps], axis=1)
    dense = Dense(matrix, observed[~mask], False, 3e-3 * slopes)
    ff.solve(problem, schedule, max_iter=7, checkpoint=tmp_path / "run")
    result = ff.solve(problem, schedule, max_iter=10**5, checkpoint=tmp_path / "run")
    assert result.status == "converged"
    assert result.objective == pytest.approx(dense.objective(result.x), rel=1e-9)
    assert problem.objective(result.x) == pytest.approx(dense.least(), rel=1e-4)
    assert_array_equal(result.x, ff.solve(problem, schedule, max_iter=10**5).x)


@pytest.mark.parametrize("kind", KINDS)
def test_nan_and_masked_arrays_mean_the_same_as_a_mask(kind):
    observed, mask = blurred(CAMERA, SKEW, "periodic"), CAMERA > 0.8
    first, *others = (
        KINDS[kind](observed, SKEW, mask=mask),
        KINDS[kind](np.where(mask, np.nan, observed), SKEW),
        KINDS[kind](np.ma.array(np.where(mask, np.inf, observed), mask=mask), SKEW),
        pickle.loads(pickle.dumps(KINDS[kind](observed * ~mask, SKEW, mask=mask.astype(int)))),
    )
    for problem in others:
        assert_array_equal(ff.solve(problem, max_iter=5).x, ff.solve(first, max_iter=5).x)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("mask", [np.ones((64, 64), bool), np.ones(64, bool), CAMERA, "all"])
def test_a_bad_mask_is_named(kind, mask):
    with pytest.raises((ValueError, TypeError), match="mask"):
        KINDS[kind](CAMERA, SKEW, mask=mask)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("psf", [gaussian(9, 1.5), np.eye(7) / 7, ff.psf.disk(3)])
@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
@pytest.mark.parametrize("hidden", [0, 0.5])
def test_the_boundary_is_found_and_kept(kind, psf, boundary, hidden):
    mask = np.random.default_rng(0).random((128, 128)) < hidden
    problem = KINDS[kind](
        blurred(pywt.data.camera()[::4, ::4] / 255, psf, boundary), psf, mask=mask
    )
    assert problem.boundary == pickle.loads(pickle.dumps(problem)).boundary == boundary


def test_no_periodic_simulation_is_misjudged():
    rng = np.random.default_rng(0)
    for _ in range(500):
        shape = rng.integers(8, 40, rng.integers(1, 3))
        psf, depth = rng.random(rng.integers(1, 8, len(shape))) ** 4, np.indices(shape)[0]
        scenes = [depth, depth == 0, depth > 5, np.exp(-depth / 2), rng.random(shape)]
        observed = blurred(1.0 * scenes[rng.integers(5)], psf, "periodic", rng.choice([0, 0.01]))
        assert ff.TVDeblurring(observed, psf, 0.1).boundary == "periodic"


def test_a_checkpoint_from_when_the_default_was_periodic_stays_so(tmp_path):
    # 0.1.0 wrote it, by this call with max_iter=7. The ramp is now taken for a real frame.
    stored = Path(__file__).parents[1] / "solver/checkpoints-4/ramp.npz"
    observed, psf = np.add.outer(np.arange(32.0), np.arange(32) % 3 / 8), np.ones((5, 1)) / 4
    problem, path = KINDS["wavelets"](observed, psf), shutil.copy(stored, tmp_path)
    assert problem.boundary == "reflect"
    assert ff.solve(problem, max_iter=9, checkpoint=path).iterations == 9
    least = ff.solve(KINDS["wavelets"](observed, psf, boundary="periodic")).objective
    assert ff.solve(problem, checkpoint=path).objective == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("boundary", twins.MODES)
def test_no_psf_is_one_of_a_single_pixel(boundary, nonnegative):
    noisy, options = blurred(CAMERA[:15, 20:37] - 0.5, [[1]], boundary, 0.1), {"boundary": boundary}
    none, one = (
        ff.solve(ff.TVDeblurring(noisy, psf, 0.1, nonnegative=nonnegative, **options))
        for psf in (None, [[1]])
    )
    assert (none.status, none.objective) == ("converged", pytest.approx(one.objective, rel=1e-5))


def test_denoising_is_scikit_images():
    noisy = blurred(CAMERA, [[1]], "zero", 0.1)
    problem = ff.TVDeblurring(noisy, None, 0.1, boundary="reflect")
    theirs = skimage.restoration.denoise_tv_chambolle(noisy, 0.1, eps=0, max_num_iter=2000)
    assert_allclose(problem.image(ff.solve(problem).x), theirs, atol=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize(("gain", "offset"), [(1e4, 0), (1e-6, 0), (1, 100), (1e4, 100)])
def test_the_minimum_is_reached_in_any_units(kind, boundary, dtype, gain, offset):
    psf = gaussian(7, 1.2)
    observed = (blurred(CAMERA[::2, ::2], psf, boundary) + offset).astype(dtype)
    plain = KINDS[kind](observed.astype(float) - offset, psf, boundary=boundary)
    result = ff.solve(KINDS[kind](observed, gain * psf, gain, boundary=boundary))
    assert (result.status, result.x.dtype) == ("converged", dtype)
    assert result.objective == pytest.approx(ff.solve(plain).objective, rel=1e-4)


def test_a_finished_run_is_freed_without_the_garbage_collector(monkeypatch):
    grids, prepare = [], VariationADMM.prepare

    def noting(method, keep):
        grids.extend(map(weakref.ref, (method.grid, method.image, method.blurred)))
        prepare(method, keep)

    monkeypatch.setattr(VariationADMM, "prepare", noting)
    problem = ff.TVDeblurring(CAMERA, SKEW, 0.1, boundary="reflect")
    ff.solve(problem, max_iter=2)  # Compiling leaves frames behind.
    gc.disable()
    try:
        ff.solve(problem, max_iter=2)
        assert [grid() for grid in grids[-3:]] == [None] * 3
    finally:
        gc.enable()
