"""What the command adds to the `deblur` calls, for 200 small files."""

import subprocess
import sys
import timeit

import numpy as np
import pytest
import pywt
import scipy.ndimage
import tifffile

import fastflex as ff

PSF = np.tril(np.ones((7, 7))) / 28


@pytest.mark.parametrize("threads", [None, 1], ids=["all_cores", "one_core"])
@pytest.mark.parametrize("side", [64, 256])
def test_200_small_files(benchmark, tmp_path, side, threads):
    """The command is timed from its start, with imports. The calls are timed warm, in memory.

    On one core the command cannot win back its overhead by restoring files side by side.
    """
    rng = np.random.default_rng(0)
    blurred = scipy.ndimage.convolve(100.0 * pywt.data.camera(), PSF) + 1000
    corners = rng.integers(512 - side, size=(200, 2))
    images = [rng.normal(blurred[y : y + side, x : x + side], 200).astype("u2") for y, x in corners]
    (tmp_path / "in").mkdir()
    for n, image in enumerate(images):
        tifffile.imwrite(tmp_path / f"in/{n}.tif", image)
    np.save(tmp_path / "psf.npy", PSF)
    line = "-m fastflex deblur in --psf psf.npy -o out" + (" --threads 1" if threads else "")

    ff.deblur(images[0], PSF)
    calls = timeit.timeit(lambda: [ff.deblur(i, PSF, threads=threads) for i in images], number=1)
    benchmark.pedantic(
        subprocess.run,
        ([sys.executable, *line.split()],),
        {"cwd": tmp_path, "check": True, "capture_output": True},
    )
    ratio = benchmark.stats["min"] / calls
    benchmark.extra_info.update(calls_seconds=calls, ratio=ratio)
    print(f"\n{side}²: the command takes {ratio:.2f} times the {calls:.1f} s of the calls")
    assert len(list((tmp_path / "out").iterdir())) == 200
    assert ratio <= 1.3
