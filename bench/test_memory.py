"""The peak memory of a solve."""

from cases import APPROX, CASES, DETAIL, EPS
from peak import linux_only, peak_bytes
from races import figure


@linux_only
def test_peak_memory(benchmark, tmp_path):
    case = next(case for case in CASES if case.shape == (4096, 4096))
    penalties = f"approx=ff.LogSum({APPROX}, {EPS}), detail=ff.LogSum({DETAIL}, {EPS})"
    job = f"ff.solve(ff.WaveletDeblurring(image, psf, {penalties}), max_iter=40)"
    images = (
        peak_bytes(benchmark, tmp_path, job, case.observed, case.psf, 128) / case.observed.nbytes
    )
    figure(benchmark, "Peak memory at 4096², in images beyond the input", images, most=6)
