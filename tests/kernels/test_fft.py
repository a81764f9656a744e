"""Our Fourier transform, against SciPy's."""

from functools import partial

import numpy as np
import pytest
import scipy.fft
from numpy.testing import assert_allclose, assert_array_equal

from fastflex._imaging import fourier
from fastflex._kernels.transforms import fft

# Every radix, a factor that needs Bluestein's method, and lines too long for one pass in the cache.
SIZES = [*range(1, 34), 49, 61, 64, 67, 134, 509, 540, 1024, 2048]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("vector_bytes", [n for n in (16, 32, 64) if n <= fft.WIDEST])
def test_every_length_along_each_axis(monkeypatch, dtype, vector_bytes):
    monkeypatch.setattr(fourier, "line", partial(fourier.line, vector_bytes=vector_bytes))
    monkeypatch.setattr(fourier, "too_thin", lambda shape: False)
    rng, rounding = np.random.default_rng(0), 30 * np.finfo(dtype).eps
    for size in SIZES:
        for shape in [(size, 19), (17, size), (3, size, 5), (size,)]:
            array = rng.standard_normal(shape).astype(dtype)
            spectrum, expected = fourier.forward(array, 1), scipy.fft.rfftn(array)
            assert spectrum.dtype == expected.dtype
            assert_allclose(spectrum, expected, rtol=0, atol=rounding * array.size**0.5)
            assert_allclose(fourier.backward(expected, shape, 1), array, rtol=0, atol=rounding)


def test_the_count_of_threads_changes_nothing():
    array = np.random.default_rng(0).standard_normal((270, 500))
    spectrum = fourier.forward(array, 1)
    assert_array_equal(fourier.forward(array, 3), spectrum)
    serial = fourier.backward(spectrum.copy(), array.shape, 1)
    assert_array_equal(fourier.backward(spectrum, array.shape, 3), serial)


def test_jobs_refuse_arrays_that_they_would_overrun():
    line = fourier.line(8, np.dtype(float))
    with pytest.raises(ValueError, match="line's length"):
        fft.Rows(line, np.empty((4, 8)), np.empty((4, 8)), False, 1.0)
    with pytest.raises(ValueError, match="line's length"):
        fft.Columns(line, np.empty((1, 9, 8)), "forward")
    with pytest.raises(ValueError, match="stored spectrum"):
        fft.Columns(line, np.empty((1, 8, 8)), "multiply", transfer=np.empty(63))
