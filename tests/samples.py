"""Small problems that several tests share."""

import numpy as np
import pywt
import scipy.ndimage

import fastflex as ff
from fastflex import schedules

LOGSUM = ff.LogSum(1e-4, eps=1e-3)
SCHEDULES = [
    None,
    schedules.Full(),
    schedules.Cyclic(seed=0),
    schedules.Reshuffled(seed=0),
    schedules.Random(seed=0),
    schedules.Flex(),
    schedules.AlternatingFlex(),
    schedules.StochasticFlex(seed=0),
    schedules.VCycle(),
    schedules.StochasticVCycle(seed=0),
    schedules.GaussSouthwell(),
    schedules.GaussSouthwell(lipschitz=True),
]


def gaussian(taps, sigma):
    line = np.exp(-((np.arange(taps) - (taps - 1) / 2) ** 2) / (2 * sigma**2))
    return np.outer(line, line) / line.sum() ** 2


def photograph(size=32, dtype=float, psf=None, detail=LOGSUM, **options):
    psf = gaussian(6, 1.2) if psf is None else psf
    truth = pywt.data.camera()[:: 512 // size, :: 512 // size] / 255
    noise = 0.01 * np.random.default_rng(0).standard_normal(truth.shape)
    observed = (scipy.ndimage.convolve(truth, psf, mode="wrap") + noise).astype(dtype)
    return ff.WaveletDeblurring(observed, psf, approx=ff.L1(1e-6), detail=detail, **options)


def regression(rows=60, columns=40, seed=0):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((rows, columns)) + 0.5 * rng.standard_normal((rows, 1))
    truth = rng.standard_normal(columns) * (rng.random(columns) < 0.2)
    return matrix, matrix @ truth + 0.1 * rng.standard_normal(rows)


def lasso(penalty=None, blocks=4, **options):
    return ff.Problem(ff.LeastSquares(*regression()), penalty or ff.L1(3.0), blocks, **options)
