"""What a job costs beside another one, in a new process, and the very first time."""

import os
import subprocess
import sys
import timeit
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import pywt.data
import scipy.ndimage
import tifffile
from races import cores, figure, race

IMPORTS = "import numba, scipy.fft, pywt"
SMALL = """
import numpy as np, fastflex as ff
image, psf = np.random.default_rng(0).random((64, 64)), np.full((5, 5), 0.04)
"""
SMALL_JOBS = {
    "solve": "ff.solve(ff.WaveletDeblurring(image, psf, approx=ff.L1(0.1), "
    "detail=ff.LogSum(1e-4, 1e-3)), max_iter=50)",
    "lasso": "ff.solve(ff.Problem(ff.LeastSquares(image, image[0]), ff.L1(0.1)), max_iter=50)",
    "deblur": "ff.deblur(image, psf)",
}
COMMAND = "from fastflex._cli import main; assert main({}) == 0"
# It does its job, of about a second, once for each line that it reads.
WORKER = """
import sys, fastflex as ff
from cases import REFERENCE
for _ in sys.stdin:
    {job}
    print(flush=True)
"""
LONG_JOBS = {
    "solve": "for _ in range(8): REFERENCE.solve(threads=None)",
    "deblur": "for _ in range(2): ff.deblur(REFERENCE.observed, REFERENCE.psf)",
}


def python(code, **variables):
    """Run `code` in a new process, and return what it wrote to standard error."""
    # An installed package has its bytecode, as the yardstick's packages do.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | variables
    words = [sys.executable, "-c", code]
    return subprocess.run(words, env=environment, check=True, capture_output=True, text=True).stderr


def hold_to(benchmark, name, limit, measured, yardstick, rounds):
    ours, theirs = race(benchmark, {"measured": measured, "yardstick": yardstick}, rounds).values()
    figure(benchmark, name, ours / theirs, most=limit)


@pytest.mark.parametrize("job", LONG_JOBS)
def test_two_jobs_at_once(benchmark, job):
    """Against one job alone. Each job takes all the cores."""
    words = [sys.executable, "-c", WORKER.format(job=LONG_JOBS[job])]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}

    def together(*workers):
        for worker in workers:
            print(file=worker.stdin, flush=True)
        assert [worker.stdout.readline() for worker in workers] == ["\n"] * len(workers)

    with ExitStack() as stack:
        pair = [
            stack.enter_context(subprocess.Popen(words, cwd=Path(__file__).parent, **pipes))
            for _ in range(2)
        ]
        together(*pair)
        name = f"Two long jobs on the same cores, over one alone: {job}"
        hold_to(benchmark, name, 2.5, lambda: together(*pair), lambda: together(pair[0]), rounds=4)


@pytest.mark.parametrize("job", SMALL_JOBS)
def test_a_new_process(benchmark, job):
    """A small result from a full cache, against importing numba, scipy.fft and pywt."""
    code = SMALL + SMALL_JOBS[job]
    python(code)
    assert python(code) == ""
    name = f"A new process: {job}"
    hold_to(benchmark, name, 3, lambda: python(code), lambda: python(IMPORTS), rounds=5)


def from_an_empty_cache(benchmark, folder, name, limit, code):
    with cores(2):
        benchmark.pedantic(python, (code,), {"FASTFLEX_CACHE_DIR": str(folder)})
        imports = min(timeit.repeat(lambda: python(IMPORTS), number=1, repeat=3))
    assert any(folder.glob("*.kernel"))
    ratio = benchmark.stats["min"] / imports
    figure(benchmark, f"On an empty cache, over the imports: {name}", ratio, most=limit)


@pytest.mark.parametrize("job", ["solve", "lasso"])
def test_the_first_call(benchmark, tmp_path, job):
    from_an_empty_cache(benchmark, tmp_path, f"{job}, 64²", 25, SMALL + SMALL_JOBS[job])


def test_the_first_command(benchmark, tmp_path):
    blurred = scipy.ndimage.gaussian_filter(pywt.data.camera()[100:356, 100:356] * 100.0, 1.5)
    tifffile.imwrite(tmp_path / "in.tif", np.random.default_rng(0).poisson(blurred).astype("u2"))
    words = ["deblur", f"{tmp_path}/in.tif", "--psf", "gaussian:1.5", "-o", f"{tmp_path}/out.tif"]
    name = "`fastflex deblur` with a PSF, 256²"
    from_an_empty_cache(benchmark, tmp_path, name, 12, COMMAND.format(words))


def test_compiling_everything(benchmark, tmp_path):
    from_an_empty_cache(benchmark, tmp_path, "`fastflex compile`", 50, COMMAND.format(["compile"]))
