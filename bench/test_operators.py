"""A reader's own operator, coarse steps, masks and denoising. Set-up is counted on both sides."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pylops
import pytest
import pywt
import scipy.ndimage
import scipy.sparse
import skimage.restoration
import splitting
from cases import Convex, disk, gaussian, shake
from races import figure, race

import fastflex as ff
from fastflex import schedules

CAMERA = pywt.data.camera() / 255
WEIGHT, LEVELS = 5e-4, 3


def halving(widths):
    """Half as many pixels as 512, each a Gaussian mean whose width changes along the axis."""
    sigmas = np.linspace(*widths, 256)[:, None]
    gaps = (np.arange(512) - 2 * np.arange(256)[:, None] - 0.5) / sigmas
    taps = np.exp(-(gaps**2) / 2) * (np.abs(gaps) < 4)
    return scipy.sparse.csr_array(taps / taps.sum(axis=1, keepdims=True))


DOWN, ACROSS = halving((1, 2.5)), halving((2, 1))
SMALL = DOWN @ CAMERA @ ACROSS.T + 0.005 * np.random.default_rng(0).standard_normal((256, 256))


def enlarging():
    penalties = {"approx": ff.Zero(), "detail": ff.L1(WEIGHT)}
    operator = ff.Kronecker(DOWN, ACROSS)
    return ff.WaveletRecovery(operator, SMALL, CAMERA.shape, levels=LEVELS, **penalties)


def as_any_problem():
    operator = ff.Kronecker(DOWN, ACROSS) @ ff.Wavelet(CAMERA.shape, levels=LEVELS).T
    smooth, blocks = ff.LeastSquares(operator, SMALL.ravel()), enlarging().blocks
    return ff.Problem(smooth, [ff.Zero(), *[ff.L1(WEIGHT)] * 3 * LEVELS], blocks)


@jax.jit
def jax_fista(down, across, small, step, count):
    analyse, synthesise = splitting.transforms("haar", LEVELS)

    def advance(k, state):
        x, ahead = state
        slopes = analyse(down.T @ (down @ synthesise(ahead) @ across.T - small) @ across)
        low, *details = (y - step * slope for y, slope in zip(ahead, slopes, strict=True))
        new = [low, *(v - jnp.clip(v, -step * WEIGHT, step * WEIGHT) for v in details)]
        return new, [a + k / (k + 3) * (a - b) for a, b in zip(new, x, strict=True)]

    start = analyse(jnp.zeros(CAMERA.shape))
    return synthesise(jax.lax.fori_loop(0, count, advance, (start, start))[0])


def pylops_fista(step, count):
    down, across = DOWN.toarray(), ACROSS.toarray()
    blur = pylops.FunctionOperator(
        lambda u: (down @ u.reshape(512, 512) @ across.T).ravel(),
        lambda r: (down.T @ r.reshape(256, 256) @ across).ravel(),
        256**2,
        512**2,
    )
    wavelet = pylops.signalprocessing.DWT2D(CAMERA.shape, level=LEVELS)
    # It has one threshold for all, so its time is taken for that problem, in as many iterations.
    options = {"niter": count, "eps": 2 * WEIGHT, "alpha": step, "tol": 0}
    x = pylops.optimization.sparsity.fista(blur @ wavelet.H, SMALL.ravel(), **options)[0]
    return (wavelet.H @ x).reshape(CAMERA.shape)


def fewest(run, reached, most=1024):
    """The least count of iterations, to within a twentieth, at which `run` has `reached`."""
    low = 0
    assert reached(run(most))
    while most - low > most / 20:
        middle = (low + most) // 2
        low, most = (low, middle) if reached(run(middle)) else (middle, most)
    return most


def test_super_resolution(benchmark):
    problem, general = enlarging(), lambda: ff.solve(as_any_problem(), max_iter=300, tol=0)
    target = general().objective
    step = 1 / np.prod([np.linalg.norm(each.toarray(), 2) ** 2 for each in (DOWN, ACROSS)])
    given = DOWN.toarray(), ACROSS.toarray(), SMALL, step
    peers = {"JAX": lambda count: np.asarray(jax_fista(*given, count))}
    count = fewest(peers["JAX"], lambda u: problem.objective(problem.coefficients(u)) <= target)
    contestants = {
        "fastflex": lambda: ff.solve(enlarging(), target=target),
        "Problem": general,
        "JAX": partial(peers["JAX"], count),
        "PyLops": partial(pylops_fista, step, count),
    }
    assert contestants["fastflex"]().status == "target"
    ours, any_, *theirs = race(benchmark, contestants, 5, list(contestants)[1:]).values()
    name = "Super-resolution by a `Kronecker`"
    figure(benchmark, f"{name}: a `Problem` over `WaveletRecovery`", any_ / ours, least=5)
    figure(benchmark, f"{name}: FISTA in JAX or PyLops over ours", min(theirs) / ours, least=3)


@pytest.mark.parametrize("levels", [1, 3])
def test_a_coarse_step_with_a_kronecker(benchmark, levels):
    penalties = {"approx": ff.Zero(), "detail": ff.L1(WEIGHT), "levels": levels}
    problem = ff.WaveletRecovery(ff.Kronecker(DOWN, ACROSS), SMALL, CAMERA.shape, **penalties)
    options = {"x0": ff.solve(problem, max_iter=20).x, "accelerate": False, "tol": 0}
    contestants = {
        "coarse": partial(ff.solve, problem, schedules.Flex(200, 201), max_iter=200, **options),
        "full": partial(ff.solve, problem, schedules.Full(), max_iter=200, **options),
        "none": partial(ff.solve, problem, schedules.Full(), max_iter=0, **options),
    }
    coarse, full, none = race(benchmark, contestants, 9).values()
    name = f"A coarse step with a `Kronecker` over a full one, `levels={levels}`"
    figure(benchmark, name, (coarse - none) / (full - none), most=0.3)


@pytest.mark.parametrize("sigma", [0.005, 0.01])
def test_flex_at_three_levels(benchmark, sigma):
    noise = sigma * np.random.default_rng(0).standard_normal(CAMERA.shape)
    observed = scipy.ndimage.convolve(CAMERA, disk(6), mode="wrap") + noise
    penalties = {"approx": ff.Zero(), "detail": ff.L1(5e-4), "wavelet": "db4", "levels": 3}

    def run(schedule, **options):
        problem = ff.WaveletDeblurring(observed, disk(6), **penalties)
        return ff.solve(problem, schedule, accelerate=False, tol=0, **options)

    contestants = {"Full": partial(run, schedules.Full(), max_iter=300)}
    target = contestants["Full"]().objective
    for levels in (2, 3):
        contestants[f"Flex {levels}"] = partial(run, schedules.Flex(levels=levels), target=target)
        assert contestants[f"Flex {levels}"]().status == "target"
    full, *flex = race(benchmark, contestants, 7).values()
    name = f"Plain steps under a disk and noise of {sigma}: `Full` over `Flex` at its best `levels`"
    figure(benchmark, name, full / min(flex), least=1.8)


@pytest.mark.parametrize("wavelet", ["haar", "db4", None])
@pytest.mark.parametrize(("blur", "psf"), [("Gaussian", gaussian(25, 3)), ("Shake", shake())])
def test_half_of_the_pixels_masked(benchmark, blur, psf, wavelet):
    whole = Convex(blur, psf, wavelet)
    masked = replace(whole, mask=np.random.default_rng(1).random(whole.shape) < 0.5)
    assert masked.solve().status == whole.solve().status == "target"
    seconds = race(benchmark, {"masked": masked.solve, "whole": whole.solve}, 9)
    name = f"Half of the pixels masked, over none: {blur}, {wavelet or 'total variation'}"
    figure(benchmark, name, seconds["masked"] / seconds["whole"], most=6)


def test_denoising(benchmark):
    truth = scipy.ndimage.zoom(CAMERA, 2, grid_mode=True, mode="reflect")
    noisy = truth + 0.1 * np.random.default_rng(0).standard_normal(truth.shape)
    theirs = partial(skimage.restoration.denoise_tv_chambolle, noisy, 0.1)
    problem = partial(ff.TVDeblurring, noisy, None, 0.1, boundary="reflect")
    target = problem().objective(theirs().ravel())
    contestants = {"fastflex": lambda: ff.solve(problem(), target=target), "scikit-image": theirs}
    assert contestants["fastflex"]().status == "target"
    ours, other = race(benchmark, contestants, 9, ["scikit-image"]).values()
    figure(benchmark, "Total-variation denoising: scikit-image over ours", other / ours, least=3)
