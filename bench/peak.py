"""Peak memory, as the growth of a fresh process's resident set, which sees compiled code's too."""

import subprocess
import sys

import numpy as np
import pytest

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

SCRIPT = """
import re, numpy as np, fastflex as ff
def status(key):
    return 1024 * int(re.search(key + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
def job(image, psf):
    {job}
image, psf = np.load("image.npy"), np.load("psf.npy")
job(image[:{corner}, :{corner}], psf)
before = status("VmRSS")
job(image, psf)
print(status("VmHWM") - before)
"""


def peak_bytes(benchmark, folder, job, image, psf, corner):
    """`job` is code that uses `image` and `psf`. A run on a corner loads the kernels first."""
    np.save(folder / "image.npy", image)
    np.save(folder / "psf.npy", psf)
    command = [sys.executable, "-c", SCRIPT.format(job=job, corner=corner)]
    subprocess.check_output(command, cwd=folder)  # Any compilation happens here.
    return int(benchmark.pedantic(subprocess.check_output, (command,), {"cwd": folder}))
