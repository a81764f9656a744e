"""Checkpoints of each format version, as a release wrote them. They must open in every later one.

Each was written by ``solve(*RUNS[name], max_iter=7, tol=0, checkpoint=...)``. Never rewrite them.
"""

import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest

import fastflex as ff
from fastflex import schedules

# Whole numbers and powers of two, which are the same on every machine.
IMAGE = np.arange(96.0).reshape(8, 12) ** 2 % 17
PSF = np.outer([1, 4, 2, 1], [1, 2, 1]) / 32
MATRIX, DATA = IMAGE - 8, IMAGE[:, 5]


def wavelets(**options):
    return ff.WaveletDeblurring(
        IMAGE, PSF, approx=ff.Zero(), detail=ff.L1(0.125), levels=2, **options
    )


def lasso():
    return ff.Problem(ff.LeastSquares(MATRIX, DATA), ff.ElasticNet(4, 1), blocks=4)


def quartic(**options):
    smooth = ff.Smooth(
        lambda x: np.sum((x - DATA) ** 4), lambda x: 4 * (x - DATA) ** 3, 8, **options
    )
    return ff.Problem(smooth, ff.L1(1), blocks=2)


RUNS = {
    "wavelets": (wavelets(), None),
    "wavelets-flex": (wavelets(), schedules.Flex()),
    "matrix": (lasso(), None),
    "matrix-reshuffled": (lasso(), schedules.Reshuffled(seed=1)),
    "smooth-greedy": (quartic(), schedules.GaussSouthwell()),
}


# Kinds of run that came with format 3.
NEWER = {
    "wavelets-reflect": (wavelets(boundary="reflect"), None),
    "variation": (ff.TVDeblurring(IMAGE, PSF, 0.125, boundary="zero", nonnegative=True), None),
    "blockwise": (quartic(partial=lambda x, block: 4 * (x - DATA)[block] ** 3), None),
}
# Those whose state is new in format 4.
TENT = (8 - np.abs(np.arange(-7, 8))) / 64
WIDE = ff.WaveletDeblurring(
    np.kron(IMAGE[:3, :4], np.ones((8, 12))), np.outer(TENT, TENT),
    approx=ff.ElasticNet(2**-4, 2**-10), detail=ff.L1(0.125),
)  # fmt: skip
STORED = [
    *itertools.product(RUNS, (1, 2, 3)),
    *((name, 3) for name in NEWER),
    *((name, 4) for name in ("wavelets", "wavelets-reflect", "wavelets-wide", "variation")),
]
RUNS |= NEWER | {"wavelets-wide": (WIDE, None)}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "version"), STORED)
def test_it_opens_whole_and_goes_on(tmp_path, name, version):
    folder = Path(__file__).with_name(f"checkpoints-{version}")
    path = shutil.copy(folder / f"{name}.npz", tmp_path)
    with np.load(path) as archive:
        stored = dict(archive)
    opened = ff.solve(*RUNS[name], max_iter=7, tol=0, checkpoint=path)
    assert (opened.iterations, stored["header/version"]) == (7, version)
    assert opened.objective == stored["workspace/total"]
    np.testing.assert_array_equal(opened.x, stored["workspace/point"].ravel())
    times = stored["history/time"]
    np.testing.assert_array_equal(opened.history.time[: len(times)], times)

    finished = ff.solve(*RUNS[name], checkpoint=path, tol=1e-9)
    assert finished.status == "converged"
    assert (np.diff(finished.history.objective) <= 0).all()
    assert finished.objective == pytest.approx(ff.solve(*RUNS[name], tol=1e-9).objective)
