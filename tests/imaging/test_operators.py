import pickle

import numpy as np
import pytest
import pywt
import scipy.ndimage
import twins
from hypothesis import given, settings
from hypothesis import strategies as st

import fastflex as ff

shapes = st.integers(1, 3).flatmap(lambda d: st.tuples(*[st.integers(1, (300, 40, 11)[d - 1])] * d))


@settings(max_examples=200)
@given(shapes, st.sampled_from(list(twins.MODES)), st.sampled_from([1, 2, 30]), st.integers(0, 99))
def test_blur_is_convolution_with_an_exact_adjoint(shape, boundary, rank, seed):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(1, (40, 16, 6)[len(shape) - 1], len(shape))
    psf = twins.random_psf(rng, lengths, rank)
    blur, (x, y) = ff.Blur(shape, psf, boundary), rng.standard_normal((2, np.prod(shape)))
    expected = twins.convolve(x.reshape(shape), psf, boundary).ravel()
    np.testing.assert_allclose(blur @ x, expected, atol=1e-11)
    assert (blur @ x) @ y == pytest.approx(x @ (blur.H @ y), rel=1e-12, abs=1e-11)
    single = blur @ x.astype(np.float32)
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, expected, atol=2e-5 * np.abs(psf).sum())


@pytest.mark.parametrize("boundary", twins.MODES)
def test_blur_follows_scipy_for_an_even_lopsided_psf(boundary):
    rng = np.random.default_rng(0)
    image, psf = rng.random((9, 11)), rng.random((4, 6))
    expected = scipy.ndimage.convolve(image, psf, mode=twins.MODES[boundary])
    np.testing.assert_allclose(ff.Blur((9, 11), psf, boundary) @ image.ravel(), expected.ravel())


@settings(max_examples=150)
@given(shapes, st.sampled_from(["haar", "db2", "db3", "sym8", "coif2"]), st.integers(1, 3))
def test_wavelet_is_pywavelets(shape, wavelet, levels):
    rng = np.random.default_rng(0)
    image, transform = rng.standard_normal(shape), ff.Wavelet(shape, wavelet, levels)
    x = transform @ image.ravel()
    np.testing.assert_allclose(x, twins.analyse(image, wavelet, levels), atol=1e-12)
    y = rng.standard_normal(x.size)
    assert x @ y == pytest.approx(image.ravel() @ (transform.H @ y), abs=1e-10)


def test_every_orthogonal_wavelet():
    image = np.random.default_rng(0).random((12, 8))
    names = [name for name in pywt.wavelist(kind="discrete") if pywt.Wavelet(name).orthogonal]
    for name in names:
        x = ff.Wavelet(image.shape, name, 2) @ image.ravel()
        np.testing.assert_allclose(x, twins.analyse(image, name, 2), atol=1e-12, err_msg=name)


def test_operators_compose_pickle_and_take_any_vector():
    rng = np.random.default_rng(0)
    operator = ff.Blur((6, 5), rng.random((3, 2))) @ ff.Wavelet((6, 5)).H
    x = rng.random((36, 2))
    dense = operator @ np.eye(36)
    for given_x in (x, x[::-1, 0], x[:, 0].astype(">f8"), x[:, 0] + 1j * x[:, 1], np.arange(36)):
        np.testing.assert_allclose(operator @ given_x, dense @ given_x, atol=1e-12)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(operator)) @ x, dense @ x)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ff.Wavelet((8, 8), "bior2.2"), "not orthogonal"),
        (lambda: ff.Wavelet((8, 8), "morl"), "not a discrete wavelet"),
        (lambda: ff.Wavelet((8, 8), levels=40), "levels is 40"),
        (lambda: ff.Wavelet((8, 0)), "at least 1"),
        (lambda: ff.Blur((8, 8), np.ones(3)), r"psf has shape \(3,\)"),
        (lambda: ff.Blur((8, 8), np.zeros((3, 3))), "all zeros"),
        (lambda: ff.Blur((8, 8), np.ones((3, 3)), "wrap"), "boundary must be one of"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
