"""Small jobs that between them call every kernel, with every type of argument that it can get."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import fastflex as ff


def _deblurring(dtype: Any) -> None:
    # A smaller picture would stay on one thread, and its kernels would not be bound in a `Call`.
    observed = np.random.default_rng(0).random((1024, 1024)).astype(dtype)
    problem = ff.WaveletDeblurring(observed, np.ones((3, 3)), approx=ff.Zero(), detail=ff.L1(0.1))
    problem.image(ff.solve(problem, max_iter=8, threads=2).x)


def _regression(dtype: Any) -> None:
    matrix = np.random.default_rng(0).random((6, 4)).astype(dtype)
    problem = ff.Problem(ff.LeastSquares(matrix, np.ones(6)), ff.L1(0.1), blocks=4)
    for schedule in (None, ff.schedules.Cyclic(seed=0)):
        ff.solve(problem, schedule, max_iter=8)


def _restoration(noise_model: str) -> None:
    # A smaller picture would be left to SciPy's FFT.
    counts = np.random.default_rng(0).poisson(50, (400, 400))
    ff.deblur(counts, np.ones((3, 3)), noise_model=noise_model, mask=counts < 35)


JOBS: list[Callable[[], None]] = [
    *(partial(job, dtype) for job in (_deblurring, _regression) for dtype in ("f8", "f4")),
    *(partial(_restoration, noise_model) for noise_model in ("gaussian", "poisson")),
]
