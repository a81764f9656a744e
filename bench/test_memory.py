"""The peak memory of a solve."""

import numpy as np
import pytest
from cases import APPROX, DETAIL, EPS, PSF, shake
from peak import linux_only, peak_bytes
from races import figure

LOGSUM = f"approx=ff.LogSum({APPROX}, {EPS}), detail=ff.LogSum({DETAIL}, {EPS})"
CONVEX = "approx=ff.Zero(), detail=ff.L1(3e-4), levels=3"
PROBLEMS = {
    "the paper's problem": (PSF, f"WaveletDeblurring(image, psf, {LOGSUM})"),
    "a shake, three levels": (shake(), f"WaveletDeblurring(image, psf, {CONVEX})"),
    "the same, reflecting": (
        shake(),
        f"WaveletDeblurring(image, psf, {CONVEX}, boundary='reflect')",
    ),
    "a shake, total variation": (shake(), "TVDeblurring(image, psf, 3e-4)"),
}


@linux_only
@pytest.mark.parametrize("name", PROBLEMS)
def test_peak_memory(benchmark, tmp_path, name):
    (psf, problem), image = PROBLEMS[name], np.random.default_rng(0).random((4096, 4096))
    job = f"ff.solve(ff.{problem}, max_iter=12)"
    images = peak_bytes(benchmark, tmp_path, job, image, psf, 128) / image.nbytes
    figure(benchmark, f"Memory for {name}", images, most=8)
