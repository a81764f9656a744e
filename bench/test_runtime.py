"""Our thread team and our FFT, each beside the library that could take its place."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from unittest import mock

import numpy as np
import pytest
import scipy.fft
import skimage.data
from cases import REFERENCE
from races import figure, race, rounds_for
from restoration_cases import grey, noisy, shake

import fastflex as ff
from fastflex import schedules
from fastflex._imaging.grid import Grid
from fastflex._kernels.runtime import threads


class Executor:
    """The team's interface on a `ThreadPoolExecutor`. The caller does one share itself."""

    pool = ThreadPoolExecutor(1)

    def run(self, task, addresses, count, threads, work, grain):
        # Its tuning: waking a thread is only worth it for work of some tenths of a millisecond.
        shares = threads if work > 5e6 else 1
        mine, *theirs = pairwise(count * k // shares for k in range(shares + 1))
        futures = [self.pool.submit(task, *share) for share in theirs]
        task(*mine)
        for future in futures:
            future.result()


def photograph(side):
    scene = np.pad(grey(skimage.data.camera()), (0, side), "symmetric")
    case = noisy("", scene, shake(21, 60), 1.5, side, np.random.default_rng(0))
    return partial(ff.deblur, case.observed, case.psf)


JOBS = {
    "the paper's experiment": lambda: REFERENCE.solve,
    "the same with `Flex`": lambda: partial(REFERENCE.solve, schedules.Flex()),
    "`deblur` at 256²": partial(photograph, 256),
    "`deblur` at 1024²": partial(photograph, 1024),
}


@pytest.mark.parametrize("name", JOBS)
def test_the_team_against_an_executor(benchmark, name):
    job = JOBS[name]()
    on_executor = mock.patch.object(threads, "_pool", Executor())(job)
    job(), on_executor()
    ours, theirs = race(benchmark, {"team": job, "executor": on_executor}, rounds_for(job)).values()
    figure(benchmark, f"A `ThreadPoolExecutor` over our team: {name}", theirs / ours, least=1)


@pytest.mark.parametrize("shape", [(256, 256), (1024, 1024), (3072, 4096), (80, 448, 448)], ids=str)
def test_the_fft_against_scipy(benchmark, shape):
    rng, grid = np.random.default_rng(0), Grid(shape, np.float32)
    psf = rng.random((9,) * len(shape), np.float32)
    psf /= psf.sum()
    grid.image[...] = image = rng.random(shape, np.float32)
    ours = partial(grid.filter, grid.columns("multiply", grid.transfer(psf, 2)), 2)
    transfer = scipy.fft.rfftn(psf, shape)

    def scipys():
        spectrum = scipy.fft.rfftn(image, workers=2)
        spectrum *= transfer
        return scipy.fft.irfftn(spectrum, shape, workers=2, overwrite_x=True)

    ours(), scipys()
    fast, slow = race(benchmark, {"fastflex": ours, "SciPy": scipys}, rounds_for(scipys)).values()
    figure(benchmark, f"A convolution by SciPy's FFT over ours: {shape}", slow / fast, least=1.5)
