"""`deblur`: its time beside scikit-image's Richardson-Lucy, and its peak memory."""

import math
import subprocess
import sys
import timeit

import numpy as np
import pytest
import skimage.data
import skimage.restoration
from restoration_cases import grey, noisy, shake

import fastflex as ff
from fastflex._imaging.restore.domain import Domain

PSF = shake(31, 60)[2:-2, 2:-2]

# The growth of resident memory during one call, which counts what compiled code allocates too.
PEAK = """
import re, sys, numpy as np, fastflex as ff
def status(key):
    return 1024 * int(re.search(key + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
image, psf = np.load("image.npy"), np.load("psf.npy")
ff.deblur(image[:340, :340], psf, noise_model=sys.argv[1])
before = status("VmRSS")
ff.deblur(image, psf, noise_model=sys.argv[1])
print(status("VmHWM") - before)
"""


def photograph(side):
    scene = np.pad(grey(skimage.data.camera()), (0, side), "symmetric")
    case = noisy("camera", scene, PSF / PSF.sum(), 1.5, side, np.random.default_rng(0))
    return case.observed.clip(0).astype(np.float32)


@pytest.mark.parametrize("threads", [1, None])
def test_faster_than_richardson_lucy(benchmark, threads):
    """Twice as fast with the default threads. The rival has no use for a second thread."""
    image, psf = photograph(1024), PSF.astype(np.float32)

    def theirs():
        skimage.restoration.richardson_lucy(image, psf, 30, clip=False)

    rival = min(timeit.repeat(theirs, number=1, repeat=4))
    benchmark.pedantic(ff.deblur, (image, psf), {"threads": threads}, rounds=4, warmup_rounds=1)
    ratio = rival / benchmark.stats["min"]
    benchmark.extra_info.update(richardson_lucy_seconds=rival, ratio=ratio)
    print(f"\nthreads={threads}: {rival / ratio:.2f} s against {rival:.2f} s, {ratio:.2f} times")
    assert ratio >= (1.5 if threads else 2)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    ("side", "noise_model"), [(1024, "gaussian"), (2048, "gaussian"), (1024, "poisson")]
)
def test_peak_memory(benchmark, tmp_path, side, noise_model):
    np.save(tmp_path / "image.npy", photograph(side))
    np.save(tmp_path / "psf.npy", PSF)
    command = [sys.executable, "-c", PEAK, noise_model]
    compiling = PEAK.partition("before =")[0]
    subprocess.run([sys.executable, "-c", compiling, noise_model], cwd=tmp_path, check=True)
    peak = int(benchmark.pedantic(subprocess.check_output, (command,), {"cwd": tmp_path}))
    copies = peak / (4 * math.prod(Domain.around((side, side), PSF, "unknown").shape))
    benchmark.extra_info.update(copies=copies)
    print(f"\n{side}², {noise_model}: {copies:.1f} float32 copies of the extended image")
    assert copies <= 16
