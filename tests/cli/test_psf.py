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
from fastflex.io._source import Source


def loaded(data, **mend):
    np.save("psf.npy", data)
    source = Source(Path("psf.npy"))
    psf = read_psf(source, **({"subtract": False, "centre": False} | mend))
    return psf.data, " ".join(source.notes)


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
        read_psf(Source(Path("psf.mat"), None, "--psf-index"), subtract=False, centre=False)
    np.testing.assert_array_equal(
        read_psf(Source(Path("psf.mat"), "a"), subtract=False, centre=False).data, volume
    )


@pytest.mark.parametrize("formula", ["gaussian:2", "gaussian:2,1.2,1.2"])
def test_a_measured_psf_is_warned_of_and_mended(formula):
    true = np.pad(evaluate(formula), 8)
    rng = np.random.default_rng(0)
    measured = rng.poisson(100 + 8000 * np.roll(true, (3, -2), (-2, -1)) / true.max())
    notes = loaded(measured)[1]
    assert re.search(r"a background of (99|100)\b", notes)
    assert "--subtract-psf-background" in notes
    assert "3, -2) pixels" in notes
    assert "--centre-psf" in notes
    mended, notes = loaded(measured, subtract=True, centre=True)
    assert not notes
    assert np.abs(mended / mended.sum() - true).sum() < 0.06


def test_a_psf_laid_out_for_an_fft():
    true = evaluate("gaussian:2")
    assert "--centre-psf" in loaded(np.fft.ifftshift(true))[1]
    np.testing.assert_array_equal(loaded(np.fft.ifftshift(true), centre=True)[0], true)


def test_sound_psfs_draw_no_warning():
    y, x = np.ogrid[-7:8, -7:8]
    trail = np.pad(np.diag([9.0, 3, 2, 2, 2, 2, 3, 4, 4]), 2)
    even = np.exp(-((y[1:] - 0.5) ** 2 + (x[:, 1:] - 0.5) ** 2) / 8)
    formulas = [evaluate(formula) for formula in ("disk:4", "motion:15,30", "moffat:3,1.5")]
    for psf in (1 / (1 + x**2 + y**2), np.ones((9, 9)), np.ones((4, 4)), trail, even, *formulas):
        assert not loaded(psf)[1]


@pytest.mark.parametrize(("value", "cause"), [(0, "positive sum"), (np.nan, "NaN")])
def test_unusable_psfs(deblur, value, cause):
    np.save("psf.npy", np.full((3, 3), value))
    assert cause in deblur("a.npy -o b.npy --psf psf.npy", status=2).err


def test_a_psf_of_another_voxel_size(deblur, scene):
    for name, data, pixels in (("a", scene(16, 16), 10), ("psf", evaluate("gaussian:1"), 20)):
        options = {"imagej": True, "resolution": (pixels, pixels), "metadata": {"unit": "um"}}
        tifffile.imwrite(f"{name}.tif", data.astype("float32"), **options)
    assert "resampled from 0.05 to 0.1 µm" in deblur("a.tif -o b.tif --psf psf.tif").out
