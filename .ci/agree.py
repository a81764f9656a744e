"""Two systems agree to rounding, and each takes up the other's checkpoints and outputs.

`write FOLDER` on one stores inputs, results and checkpoints. `check FOLDER` on the other uses them.
"""

import contextlib
import io
import sys
from pathlib import Path

import numpy as np
import pywt.data
import scipy.ndimage

import fastflex as ff
from fastflex._cli import main

Arrays = dict[str, np.ndarray]


def inputs() -> Arrays:
    rng, psf = np.random.default_rng(0), ff.psf.motion(9, 30)
    blurred = scipy.ndimage.convolve(pywt.data.camera()[100:356, 100:400] / 255, psf)
    image = blurred + rng.normal(0, 0.01, blurred.shape)
    return {"image": image, "psf": psf, "matrix": rng.standard_normal((60, 200))}


def solves(given: Arrays, iterations: int, folder: Path | None = None) -> Arrays:
    """Where each run is after so many iterations in all, by way of its checkpoint in `folder`."""
    image, psf, matrix = given["image"], given["psf"], given["matrix"]
    wavelets = ff.WaveletDeblurring(image, psf, approx=ff.Zero(), detail=ff.L1(1e-3))
    lasso = ff.Problem(ff.LeastSquares(matrix, matrix[:, 7] + matrix[:, 9]), ff.L1(0.1), blocks=20)
    runs = {
        "wavelets": (wavelets, None),
        "wavelets by Flex": (wavelets, ff.schedules.Flex()),
        "total variation": (ff.TVDeblurring(image, psf, 1e-3, boundary="reflect"), None),
        "lasso": (lasso, ff.schedules.Reshuffled(seed=1)),
    }
    results = {}
    for name, run in runs.items():
        saved = folder and folder / f"{name}.npz"
        if saved and saved.exists():
            resumed = ff.solve(*run, max_iter=0, tol=0, checkpoint=saved)
            assert resumed.iterations > 0, f"{name} began again"
        results[name] = ff.solve(*run, max_iter=iterations, tol=0, checkpoint=saved).x
    return results


def results(given: Arrays) -> Arrays:
    return solves(given, 20) | {"deblur": ff.deblur(given["image"], given["psf"])}


def command(folder: Path) -> str:
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as said:
        assert main(["deblur", "in.tif", "--psf", "motion:9,30", "-o", "out.tif"]) == 0
    return said.getvalue()


def write(folder: Path) -> None:
    folder.mkdir()
    np.savez(folder / "inputs.npz", **(given := inputs()))
    np.savez(folder / "results.npz", **results(given))
    solves(given, 7, folder)
    ff.io.write(folder / "in.tif", given["image"])
    command(folder)


def check(folder: Path) -> None:
    given, theirs = (dict(np.load(folder / f"{name}.npz")) for name in ("inputs", "results"))
    for how, ours in (("afresh", results(given)), ("resumed", solves(given, 20, folder))):
        for name, result in ours.items():
            gap = np.abs(result - theirs[name]).max() / np.abs(theirs[name]).max()
            print(f"{name}, {how}: differs by {gap:.1e} of the largest value")
            # `deblur` works in single precision.
            assert gap < (1e-4 if name == "deblur" else 1e-10)
    assert "already finished" in command(folder)


for action, place in zip(sys.argv[1::2], sys.argv[2::2], strict=True):
    {"write": write, "check": check}[action](Path(place).resolve())
