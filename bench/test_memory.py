"""The peak memory of a solve, as the growth of the resident set in a fresh process."""

import subprocess
import sys

import numpy as np
import pytest
from cases import CASES
from races import figure

PEAK = """
import re, sys, numpy as np, fastflex as ff
def status(key):
    return 1024 * int(re.search(key + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
def solve(image):
    penalties = {"approx": ff.LogSum(1e-10, 1e-3), "detail": ff.LogSum(1e-4, 1e-3)}
    ff.solve(ff.WaveletDeblurring(image, np.load("psf.npy"), **penalties), max_iter=40)
image = np.load("image.npy")
solve(image[:128, :128])
before = status("VmRSS")
solve(image)
print((status("VmHWM") - before) / image.nbytes)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_peak_memory(benchmark, tmp_path):
    case = next(case for case in CASES if case.shape == (4096, 4096))
    np.save(tmp_path / "image.npy", case.observed)
    np.save(tmp_path / "psf.npy", case.psf)
    command = [sys.executable, "-c", PEAK]
    images = float(benchmark.pedantic(subprocess.check_output, (command,), {"cwd": tmp_path}))
    figure(benchmark, "Peak memory at 4096², in images beyond the input", images, most=6)
