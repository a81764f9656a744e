"""`deblur`: its time beside scikit-image's Richardson-Lucy, and its peak memory."""

import math
from functools import partial

import numpy as np
import pytest
import skimage.data
import skimage.restoration
from peak import linux_only, peak_bytes
from races import figure, race
from restoration_cases import grey, noisy, shake

import fastflex as ff
from fastflex._restore.domain import Domain

PSF = shake(31, 60)[2:-2, 2:-2]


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


@linux_only
@pytest.mark.parametrize(
    ("side", "noise_model"), [(1024, "gaussian"), (2048, "gaussian"), (1024, "poisson")]
)
def test_peak_memory(benchmark, tmp_path, side, noise_model):
    job = f"ff.deblur(image, psf, noise_model={noise_model!r})"
    peak = peak_bytes(benchmark, tmp_path, job, photograph(side), PSF, 340)
    copies = peak / (4 * math.prod(Domain.around((side, side), PSF, "unknown").shape))
    name = f"Peak memory of `deblur`, in float32 extended images: {side}², {noise_model}"
    figure(benchmark, name, copies, most=16)
