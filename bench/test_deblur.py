"""`deblur`: its time beside scikit-image's Richardson-Lucy, and its peak memory."""

import math
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import skimage.data
import skimage.restoration
from races import figure, race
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


def test_against_richardson_lucy(benchmark):
    image, psf = photograph(1024), PSF.astype(np.float32)
    contestants = {
        "fastflex": partial(ff.deblur, image, psf, threads=2),
        "scikit-image": partial(skimage.restoration.richardson_lucy, image, psf, 30, clip=False),
    }
    contestants["fastflex"]()
    ours, theirs = race(benchmark, contestants, 10).values()
    name = "30 iterations of Richardson–Lucy over `deblur`: 1024² float32, 27×27 PSF"
    figure(benchmark, name, theirs / ours, least=2)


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
    name = f"Peak memory of `deblur`, in float32 extended images: {side}², {noise_model}"
    figure(benchmark, name, copies, most=16)
