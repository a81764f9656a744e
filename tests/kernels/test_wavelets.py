"""One level of the wavelet transform, against PyWavelets."""

import itertools
from functools import partial

import numpy as np
import pytest
import pywt
from numpy.testing import assert_allclose

from fastflex._imaging import pyramid
from fastflex._imaging.separable import Scratch
from fastflex._kernels.transforms.wavelets import Pass


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("narrow", [False, True])
@pytest.mark.parametrize("wavelet", ["haar", "db2", "db3", "db4", "coif3"])
def test_a_level_with_all_bands_or_some(monkeypatch, dtype, narrow, wavelet):
    monkeypatch.setattr(pyramid, "Pass", partial(Pass, narrow=narrow))
    rng, rounding = np.random.default_rng(0), 100 * np.finfo(dtype).eps
    shapes = [(2,), (6,), (150,), (2, 2), (6, 140), (22, 4), (2, 4, 2), (6, 10, 74)]
    for shape, every in itertools.product(shapes, (1, 3)):
        transform, image = pyramid.Pyramid(shape, wavelet, 1), rng.standard_normal(shape)
        named = pywt.dwtn(image, wavelet, "periodization")
        named = dict(sorted(named.items())[::-every])
        expected = {tuple(map("ad".index, name)): band for name, band in named.items()}
        bands = {key: np.ones(band.shape, dtype) for key, band in expected.items()}
        for add in (False, True):
            transform.split(image.astype(dtype), bands, Scratch(), add)(1)
            for key, band in bands.items():
                assert_allclose(band, (1 + add) * expected[key], rtol=0, atol=rounding)
        merged = np.full(shape, np.nan, dtype)
        transform.merge(bands, merged, Scratch())(1)
        whole = 2 * pywt.idwtn(named, wavelet, "periodization")
        assert_allclose(merged, whole, rtol=0, atol=rounding)
