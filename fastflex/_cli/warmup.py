"""Small jobs that between them call every kernel, with every type of argument that it can get."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse

import fastflex as ff
from fastflex._kernels.linear import mcp
from fastflex._problems.linear import Matrix
from fastflex._problems.path import Path
from fastflex.compat import _iterates, _spikes, _stacks
from fastflex.compat._convolution import same_size


def _deblurring(dtype: Any) -> None:
    # A smaller picture would stay on one thread, and its kernels would not be bound in a `Call`.
    observed, psf = np.random.default_rng(0).random((1024, 1024)).astype(dtype), np.ones((3, 3))
    problem = ff.WaveletDeblurring(
        observed, psf, approx=ff.Zero(), detail=ff.L1(0.1), boundary="reflect"
    )
    for schedule in (None, ff.schedules.Flex(2, 4)):
        problem.image(ff.solve(problem, schedule, max_iter=6, threads=2).x)
    flat = ff.TVDeblurring(observed, psf, 0.1, nonnegative=True, mask=observed > 0.9)
    ff.solve(flat, max_iter=1, threads=2)
    varying = ff.TVDeblurring(observed, ff.psf.Grid([[psf]]), 0.1, boundary="zero")
    ff.solve(varying, max_iter=1, threads=2)


def _regression(dtype: Any) -> None:
    # Large enough for threads, and correlated enough for Gram matrices and Newton steps.
    rng = np.random.default_rng(0)
    dense = (rng.random((3000, 200)) + 9 * rng.random((3000, 1))).astype(dtype)
    contrast = dense[:, :99].sum(axis=1) - dense[:, 99:198].sum(axis=1)
    labels = np.sign(contrast + rng.normal(0, 4, 3000))
    short = scipy.sparse.csc_array(dense * (rng.random(dense.shape) < 1e-3))
    for matrix in (dense, scipy.sparse.csc_array(dense), scipy.sparse.hstack([short] * 45)):
        smooth = ff.Logistic(matrix, labels, fit_intercept=True)
        problem = ff.Problem(smooth, [ff.L1(0.1)] * 49 + [ff.GroupL2(0.1)], blocks=50)
        for schedule in (None, ff.schedules.Cyclic(seed=0), ff.schedules.Full()):
            ff.solve(problem, schedule, max_iter=4, threads=2)
    ff.solve(ff.Problem(ff.LeastSquares(dense[:, :9], labels), ff.Zero()))


def _drop_ins(dtype: Any) -> None:
    """Those for PyLops and PyProximal are entered past the recognition of their objects."""
    image, taps = np.ones((512, 512), dtype), np.ones(3, dtype)
    ff.compat.richardson_lucy(image, np.eye(3), 1)
    ff.compat.denoise_tv_chambolle(image, max_num_iter=1)
    signal, terms = image.ravel(), [_stacks.Term(image.size, {})] * 2
    stack = _stacks.Stack([_stacks.Blur(taps, signal.shape)], terms, image.size, None, image.dtype)
    stack.dual(1.0)
    stack.primal(1.0, 1.0)
    blur = same_size(taps, signal.shape)
    _spikes.SpikeIterates(blur, signal, signal, 0.1, taps, _iterates.Inertia(None)).step()


def _paths(dtype: Any) -> None:
    """The estimators' kernels, which need no scikit-learn."""
    matrix, one = Matrix(np.eye(2, dtype=dtype)), np.ones(2)
    path = Path(matrix, False, False, 0.1, 1, 1)
    path.set_data(one)
    path.solve(one, one)
    mcp.descend(*matrix.arrays, one, one, np.ones(4), False, 0.1, 1, np.ones(3), np.ones(2))


def _restoration() -> None:
    """Shaken patches of light, with a hot pixel, and enough holes to be shared among threads."""
    rng, psf = np.random.default_rng(0), np.eye(7) / 7
    scene = 50.0 + 900 * (scipy.ndimage.gaussian_filter(rng.normal(size=(600, 600)), 8) > 0)
    counts = rng.poisson(scipy.ndimage.convolve(scene, psf))
    counts[100, 100] = 9000
    ff.deblur(counts, psf, mask=rng.random(counts.shape) < 0.4, threads=2)
    ff.deblur(counts[:400, :400], threads=2)


# Neighbours run side by side, so they share no kernel. The shortest come last, to end together.
JOBS: list[Callable[[], None]] = [
    *(partial(job, dtype) for dtype in ("f8", "f4") for job in (_paths, _deblurring, _regression)),
    _restoration,
    *(partial(_drop_ins, dtype) for dtype in ("f8", "f4")),
]
