"""Each drop-in for imaging, with its set-up and probe, beside the original.

docs/performance.md has the figures.
"""

import timeit
from functools import partial

import numpy as np
import pylops
import pyproximal
import pytest
import pywt.data
import scipy.ndimage
import scipy.signal
from pylops.optimization import sparsity
from races import figure, race, rounds_for
from skimage import restoration

from fastflex import compat, psf

ORIGINALS = {
    "ProximalGradient": pyproximal.optimization.primal.ProximalGradient,
    "ista": sparsity.ista,
    "fista": sparsity.fista,
    "PrimalDual": pyproximal.optimization.primaldual.PrimalDual,
    "richardson_lucy": restoration.richardson_lucy,
    "denoise_tv_chambolle": restoration.denoise_tv_chambolle,
}


def lead(benchmark, function, label, least, *arguments, atol=1e-6, **options):
    """The original's time over ours, once their results are seen to agree."""
    pair = getattr(compat, function), ORIGINALS[function]
    ours, theirs = (partial(each, *arguments, **options) for each in pair)
    a, b = (x if isinstance(x, np.ndarray) else x[0] for x in (ours(), theirs()))
    np.testing.assert_allclose(a, b, atol=atol)
    if a.size < 1000:  # One call would time little but the refilling of the caches.
        ours, theirs = (partial(timeit.timeit, each, number=10) for each in (ours, theirs))
    seconds = race(
        benchmark, {"fastflex": ours, "original": theirs}, min(rounds_for(ours), 9), ["original"]
    )
    ratio = seconds["original"] / seconds["fastflex"]
    figure(benchmark, f"`{function}`, {label}: the original over the drop-in", ratio, least=least)


def observed(shape, kernel):
    """The cameraman, rolled from plane to plane, or one line of it; blurred, with noise."""
    rows, columns = (1, *shape)[-2:]
    picture = scipy.ndimage.zoom(pywt.data.camera() / 255, (rows / 512, columns / 512), order=1)
    scene = np.reshape(
        [np.roll(picture, k, 1) for k in range(np.prod(shape[:-2], dtype=int))], shape
    )
    noise = 0.02 * np.random.default_rng(0).random(shape)
    return scipy.signal.convolve(scene, kernel, "same") + noise


def lopsided(*shape):
    """A PSF with no separable form, so that it goes through the FFT."""
    kernel = np.random.default_rng(0).random(shape)
    return kernel / kernel.sum()


def variation_deblurring(shape, kernel):
    """The arguments of `PrimalDual`, for ½‖blur·x - data‖² + 0.002·TV(x) within [0, 1]."""
    data, axes = observed(shape, kernel).ravel(), range(len(shape))
    blur = pylops.signalprocessing.ConvolveND(shape, kernel, np.array(kernel.shape) // 2, axes)
    stack = pylops.VStack([blur, pylops.Gradient(shape, kind="forward")])
    terms = [pyproximal.L2(b=data), pyproximal.L21(len(shape), 0.002)]
    proxg = pyproximal.VStack(terms, nn=[data.size, len(shape) * data.size])
    return pyproximal.Box(0, 1), proxg, stack, data, 0.27, 0.27


@pytest.mark.parametrize("size", [61, 501, 2001, 20_001])
def test_a_seismic_trace(benchmark, size):
    t, rng = np.linspace(-4, 4, 41), np.random.default_rng(0)
    ricker = (1 - 2 * t * t) * np.exp(-t * t)
    operator = pylops.signalprocessing.Convolve1D(size, ricker, offset=20)
    trace = operator @ (rng.standard_normal(size) * (rng.random(size) < 0.05))
    options = {"niter": 400, "eps": 0.01, "alpha": np.abs(ricker).sum() ** -2}
    # The original's own result moves by 1e-5 when the data move by a rounding error.
    lead(benchmark, "fista", f"a trace of {size:,}", 3, operator, trace, atol=1e-4, **options)


@pytest.mark.parametrize(
    ("label", "shape", "kernel"),
    [
        ("1024², a Gaussian", (1024, 1024), psf.gaussian(2)),
        ("1024², any PSF", (1024, 1024), lopsided(25, 25)),
        ("32×256², any PSF", (32, 256, 256), lopsided(15, 31, 31)),
    ],
)
def test_richardson_lucy(benchmark, label, shape, kernel):
    lead(benchmark, "richardson_lucy", label, 6, observed(shape, kernel), kernel, 30)


def test_denoising(benchmark):
    noise = 0.1 * np.random.default_rng(1).standard_normal((1024, 1024))
    lead(benchmark, "denoise_tv_chambolle", "1024²", 10, observed(noise.shape, [[1]]) + noise)


@pytest.mark.parametrize(
    ("label", "kernel"), [("a Gaussian", psf.gaussian(2)), ("any PSF", lopsided(25, 25))]
)
def test_primal_dual(benchmark, label, kernel):
    given = variation_deblurring((1024, 1024), kernel)
    lead(benchmark, "PrimalDual", f"1024², {label}", 10, *given, niter=30)


@pytest.mark.parametrize("function", ORIGINALS)
@pytest.mark.parametrize("shape", [(50,), (8, 8), (6, 6, 6), (100_000,), (4096, 4096)], ids=str)
def test_no_size_is_slower(benchmark, function, shape):
    """Ten iterations, or three of the largest."""
    kernel, count = lopsided(*[5] * len(shape)), 10 if shape[0] != 4096 else 3
    _, _, stack, data, *_ = primal_dual = variation_deblurring(shape, kernel)
    blur, options = stack.ops[0], {"niter": count}
    if function == "PrimalDual":
        given = primal_dual
    elif function == "ProximalGradient":
        given = pyproximal.L2(blur, data), pyproximal.L1(0.01), data, 1.0, 1.0
    elif function in ("ista", "fista"):
        given, options = (blur, data), options | {"alpha": 1.0}
    elif function == "richardson_lucy":
        given, options = (data.reshape(shape), kernel, count), {}
    else:
        given, options = (data.reshape(shape),), {"max_num_iter": count}
    lead(benchmark, function, str(shape), 1 / 1.1, *given, **options)
