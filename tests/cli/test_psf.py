"""PSFs from formulas and files."""

import re
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import scipy.io
import scipy.ndimage
import tifffile

from fastflex._cli.formulas import evaluate
from fastflex._cli.psf_file import read_psf
from fastflex._restore.psf.grids import fitted
from fastflex.io._source import Source


@pytest.fixture
def loaded(deblur, scene):
    """The PSF that the command makes of an array, and its warnings about the PSF's file."""

    def run(data, *words):
        np.save("psf.npy", data)
        np.save("a.npy", scene(*[12] * data.ndim))
        line = "a.npy -o b.npy --psf psf.npy --save-psf used.npy --overwrite"
        return deblur(line, *words).err, np.load("used.npy")

    return run


def moments(psf):
    offsets = np.indices(psf.shape).reshape(psf.ndim, -1).T - np.array(psf.shape) // 2
    return psf.ravel() @ offsets, offsets.T * psf.ravel() @ offsets


def test_gaussian_is_scipys():
    psf = evaluate("gaussian:3,1.2,0.7")
    point = np.pad([[[1.0]]], [(n // 2, n // 2) for n in psf.shape])
    np.testing.assert_allclose(
        psf, scipy.ndimage.gaussian_filter(point, (3, 1.2, 0.7), mode="constant")
    )


def test_disk_has_the_area_of_its_radius():
    assert 1 / evaluate("disk:4.3").max() == pytest.approx(np.pi * 4.3**2, rel=1e-3)


def test_motion_runs_anticlockwise_from_horizontal():
    np.testing.assert_allclose(evaluate("motion:5,0"), np.full((1, 5), 0.2))
    mean, covariance = moments(evaluate("motion:15,30"))
    variances, directions = np.linalg.eigh(covariance)
    np.testing.assert_allclose(mean, 0, atol=1e-12)
    assert np.sqrt(12 * variances[1]) == pytest.approx(15, rel=0.02)
    assert np.degrees(np.arctan(-directions[0, 1] / directions[1, 1])) == pytest.approx(30, abs=0.5)


def test_moffat_is_half_as_high_at_half_its_width():
    psf = evaluate("moffat:6,2.5")
    assert psf[len(psf) // 2, len(psf) // 2 + 3] == pytest.approx(psf.max() / 2)


def test_every_kind_of_file_gives_the_same_result(deblur, scene):
    psf = np.array([[1, 20, 3], [40, 250, 60], [7, 80, 9]], "uint8")
    np.save("a.npy", scene(16, 16))
    np.save("psf.npy", psf)
    Path("psf.csv").write_text("Mesure n° 2\r\n1,0;20;3\r\n40;250,0;60\r\n7;80;9\r\n", "utf-8-sig")
    scipy.io.savemat("psf.mat", {"other": np.eye(3), "PSF": psf})
    PIL.Image.fromarray(psf).convert("RGBA").save("psf.png")
    results = []
    for suffix in ("npy", "csv", "mat", "png"):
        deblur(f"a.npy --psf psf.{suffix} -o {suffix}.npy")
        results.append(np.load(f"{suffix}.npy"))
    np.testing.assert_array_equal(results, [results[0]] * 4)


def test_matlab_has_its_planes_last():
    volume = evaluate("gaussian:0.5,1,2")
    scipy.io.savemat("psf.mat", {"a": volume.transpose(1, 2, 0), "b": np.eye(2)})
    with pytest.raises(ValueError, match=r"--psf-index.*0 \(a\), 1 \(b\)"):
        read_psf(Source(Path("psf.mat"), None, "--psf-index"))
    np.testing.assert_array_equal(read_psf(Source(Path("psf.mat"), "a")).data, volume)


@pytest.mark.parametrize("formula", ["gaussian:2", "gaussian:2,1.2,1.2"])
def test_a_measured_psf_is_prepared_unless_that_is_turned_off(loaded, formula):
    true = np.pad(evaluate(formula), 8)
    rng = np.random.default_rng(0)
    measured = rng.poisson(100 + 8000 * np.roll(true, (3, -2), (-2, -1)) / true.max())
    notes, used = loaded(measured)
    assert re.search(r"background of 1.2% .* removed\n.*3, -2\) pixels", notes)
    assert np.abs(fitted(used, true.shape) - true).sum() < 0.06
    for off in (["--no-prepare-psf"], ["--boundary", "reflect"]):
        notes, given = loaded(measured, *off)
        assert "background" not in notes
        np.testing.assert_allclose(given, measured / measured.sum(), rtol=1e-6)
    notes, forced = loaded(measured, *off, "--subtract-psf-background", "--centre-psf")
    assert not notes
    np.testing.assert_array_equal(forced, used)


def test_a_psf_laid_out_for_an_fft(loaded):
    true = evaluate("gaussian:1")
    assert "--centre-psf" in loaded(np.fft.ifftshift(true), "--no-prepare-psf")[0]
    np.testing.assert_allclose(loaded(np.fft.ifftshift(true))[1], true, rtol=1e-6)


def test_a_shake_is_centred_only_on_request(loaded):
    trail = np.pad(np.diag([30.0, 3, 2, 2, 2, 2, 3, 4, 4]), 2)
    notes, used = loaded(trail)
    assert (notes, used.shape) == ("", trail.shape)
    used = loaded(trail, "--centre-psf")[1]
    assert used.argmax() == used.size // 2


@pytest.mark.parametrize(("value", "cause"), [(0, "positive sum"), (np.nan, "NaN")])
def test_unusable_psfs(deblur, value, cause):
    np.save("psf.npy", np.full((3, 3), value))
    assert cause in deblur("a.npy -o b.npy --psf psf.npy", status=2).err


def test_a_psf_of_another_voxel_size(deblur, scene):
    for name, data, pixels in (("a", scene(16, 16), 10), ("psf", evaluate("gaussian:1"), 20)):
        options = {"imagej": True, "resolution": (pixels, pixels), "metadata": {"unit": "um"}}
        tifffile.imwrite(f"{name}.tif", data.astype("float32"), **options)
    assert "resampled from 0.05 to 0.1 µm" in deblur("a.tif -o b.tif --psf psf.tif").out
