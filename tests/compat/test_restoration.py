"""The drop-ins for scikit-image, against the originals."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from samples import gaussian
from skimage import restoration

from fastflex import compat
from fastflex._imaging.separable import Scratch
from fastflex.compat._convolution import same_size

RNG = np.random.default_rng(0)


def picture(shape, dtype=float):
    rng = np.random.default_rng(1)
    steps = scipy.ndimage.uniform_filter(rng.random(shape), 7).round(1)
    return (steps + 0.1 * rng.random(shape)).astype(dtype)


def assert_same(name, image, *arguments, **options):
    kept = image.copy()
    ours, theirs = (getattr(m, name)(image, *arguments, **options) for m in (compat, restoration))
    assert (type(ours), ours.dtype, ours.shape) == (type(theirs), theirs.dtype, theirs.shape)
    tolerance = 1e-10 if ours.dtype == np.float64 else 1e-4
    np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)
    np.testing.assert_array_equal(image, kept)
    assert ours.flags.writeable


CASES = [
    ((1,), RNG.random(3), "Direct"),
    ((50,), RNG.random(6), "Direct"),
    ((70_000,), RNG.random(9), "Direct"),
    ((3000,), RNG.random(900), "Spectral"),
    ((7, 5), RNG.random((20, 21)), "Direct"),
    ((31, 40), RNG.random((4, 5)), "Direct"),
    ((130, 140), gaussian(9, 2), "Banded"),
    ((130, 140), gaussian(8, 2), "Banded"),
    ((130, 140), RNG.random((11, 9)), "Fourier"),
    ((130, 140), RNG.random((11, 10)), "Fourier"),
    ((60, 50, 3), RNG.random((31, 31, 1)), "Spectral"),
    ((12, 20, 30), RNG.random((5, 7, 5)), "Fourier"),
    ((3, 4, 5, 6), RNG.random((1, 3, 2, 3)), "Direct"),
]


@pytest.mark.parametrize(("shape", "psf", "form"), CASES)
def test_each_form_of_the_convolution(shape, psf, form):
    blur, image, out = same_size(psf, shape), picture(shape), np.empty(shape)
    assert type(blur).__name__ == form
    blur.plan(image, out, Scratch())(2)
    np.testing.assert_allclose(out, product := scipy.signal.convolve(image, psf, "same"), 1e-11)
    other = np.random.default_rng(2).random(shape)
    blur.plan(other, out, Scratch(), adjoint=True)(2)
    assert np.vdot(out, image) == pytest.approx(np.vdot(product, other), rel=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("shape", "psf"), [case[:2] for case in CASES])
def test_richardson_lucy(shape, psf, dtype):
    assert_same("richardson_lucy", picture(shape, dtype), psf / psf.sum(), 5)


@pytest.mark.parametrize(
    "options", [{}, {"clip": False}, {"filter_epsilon": 0.4, "num_iter": 3}, {"num_iter": 0}]
)
def test_richardson_lucys_options(options):
    assert_same("richardson_lucy", 2 * picture((20, 30)), gaussian(5, 1), **options)


def test_a_psf_of_zeros_gives_zeros():
    assert_same("richardson_lucy", picture((130, 140)), np.zeros((9, 9)), 2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "shape",
    [(1,), (50,), (40_000,), (1, 9), (9, 1), (200, 301), (5, 9000), (13, 50, 60), (3, 4, 5, 6)],
)
def test_denoising(shape, dtype):
    assert_same("denoise_tv_chambolle", picture(shape, dtype), eps=0, max_num_iter=9)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weight": 2},
        {"eps": 1e-2},
        {"max_num_iter": 1},
        {"channel_axis": -1},
        {"channel_axis": 1},
    ],
)
def test_denoisings_options(options):
    assert_same("denoise_tv_chambolle", picture((30, 4, 20)), **options)


@pytest.mark.parametrize("dtype", ["?", "u1", "i1", ">u2", "i8", "f2", ">f4", "g"])
def test_types_and_layouts(dtype):
    image = (100 * picture((20, 30))).astype(dtype)
    for given in (image.T, image[::-1, ::2]):
        assert_same("richardson_lucy", given, np.ones((3, 3), int), 3, clip=False)
        assert_same("denoise_tv_chambolle", given, eps=0, max_num_iter=4)


def test_the_count_of_threads_changes_nothing(monkeypatch):
    image, results = picture((300, 400)), []
    for threads in "12":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        results.append(
            [compat.denoise_tv_chambolle(image), compat.richardson_lucy(image, np.eye(3) / 3, 3)]
        )
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize(
    ("name", "arguments", "error"),
    [
        ("richardson_lucy", (np.ones((5, 5)), np.ones(3)), ValueError),
        ("richardson_lucy", (np.ones(5, complex), np.ones(3)), ValueError),
        ("richardson_lucy", (np.ones(5), np.ones(3), 2.5), TypeError),
        ("richardson_lucy", ([1.0, 2.0], np.ones(1)), AttributeError),
        ("denoise_tv_chambolle", (np.ones(5, complex),), ValueError),
        ("denoise_tv_chambolle", (np.array(["a"]),), ValueError),
        ("denoise_tv_chambolle", (np.ones(5), 0), ZeroDivisionError),
        ("denoise_tv_chambolle", (np.ones(5), None), TypeError),
        ("denoise_tv_chambolle", (np.ones(5), "1"), TypeError),
    ],
)
def test_bad_input_raises_what_the_original_does(name, arguments, error):
    for module in (restoration, compat):
        with pytest.raises(error):
            getattr(module, name)(*arguments)
