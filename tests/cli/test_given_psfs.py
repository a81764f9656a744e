"""A PSF is laid on the picture's grid and channels, however it is brought."""

from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import scipy.ndimage
import tifffile
from astropy.io import fits

import fastflex as ff
from fastflex._cli import main, psf
from fastflex._cli.pieces import restoring
from fastflex._restore.calibration.estimate import ADVICE
from fastflex._restore.psf.grids import fitted

WIDE, NARROW = ff.psf.gaussian(1.5), fitted(ff.psf.gaussian(0.8), (13, 13))


@pytest.fixture
def used(deblur):
    """The PSF that a call uses."""

    def run(line):
        deblur(f"{line} -o b.tif --save-psf used.tif --overwrite")
        return ff.io.read("used.tif").data

    return run


def distance(one, other):
    return np.abs(fitted(one, other.shape) - other / other.sum()).sum()


def sky(scale, angle=0.0):
    cos, sin = scale / 3600 * np.cos(angle), scale / 3600 * np.sin(angle)
    return {"CTYPE1": "RA---TAN", "CD1_1": -cos, "CD1_2": sin, "CD2_1": sin, "CD2_2": cos}


@pytest.mark.parametrize("factor", [2, 3, 4])
@pytest.mark.parametrize("by", ["OVERSAMP", "CD", "CDELT", "PIXELSCL"])
def test_an_oversampled_psf_is_binned(used, scene, factor, by):
    y, x = (np.indices((13 * factor,) * 2) + 0.5) / factor - 6.5
    fine = np.exp(-(y**2) / 4 - x**2 / 2)
    cards = {
        "OVERSAMP": {"OVERSAMP": factor},
        "CD": sky(0.4 / factor),
        "PIXELSCL": {"PIXELSCL": 0.4 / factor},
    }
    cards["CDELT"] = {"CDELT1": -0.4 / factor / 3600, "CDELT2": 0.4 / factor / 3600}
    fits.writeto("psf.fits", fine, fits.Header(cards[by]))
    fits.writeto("a.fits", scene(20, 20), fits.Header(sky(0.4, 0.5)))
    binned = fine.reshape(13, factor, 13, factor).sum(axis=(1, 3))
    assert distance(used("a.fits --psf psf.fits"), binned) < 0.005


@pytest.mark.parametrize("orders", [("TOP-DOWN", "BOTTOM-UP"), ("BOTTOM-UP",) * 2])
def test_rows_are_in_the_pictures_order(deblur, scene, orders):
    kernel = np.tril(np.ones((3, 3))) + 4 * np.pad([[1]], 1)
    fits.writeto("a.fits", image := scene(20, 20), fits.Header({"ROWORDER": orders[0]}))
    fits.writeto(
        "psf.fits",
        kernel[:: 1 if orders[0] == orders[1] else -1],
        fits.Header({"ROWORDER": orders[1]}),
    )
    deblur("a.fits -o b.npy --psf psf.fits --save-psf used.fits")
    np.testing.assert_array_equal(np.load("b.npy"), ff.deblur(image, kernel))
    assert fits.getval("used.fits", "ROWORDER") == orders[0]


def test_a_psf_that_is_tagged_as_srgb_is_decoded(used, scene):
    light = WIDE / WIDE.max()
    encoded = np.where(light > 0.0031308, 1.055 * light ** (1 / 2.4) - 0.055, 12.92 * light)
    ff.io.write("psf.png", ff.io.Image(np.rint(255 * encoded).astype("u1"), "YX", {"srgb": True}))
    np.save("a.npy", scene(20, 20))
    assert distance(used("a.npy --psf psf.png"), WIDE) < 0.01


def write_channels(name, data, names):
    ff.io.write(
        name, ff.io.Image(np.array(data), "CYX", {"channels": [{"name": n} for n in names]})
    )


def test_a_psf_given_once_for_each_channel(deblur, used, scene):
    write_channels("a.tif", scene(2, 20, 20), ["DAPI", "GFP"])
    np.save("wide.npy", WIDE)
    found = used("a.tif --psf wide.npy --psf gaussian:0.8")
    np.testing.assert_allclose(found, [WIDE, NARROW], atol=1e-7)
    assert "3 channels" in deblur("a.tif -o c.tif" + " --psf wide.npy" * 3, status=1).err
    assert (
        "all planes" in deblur("a.tif -o c.tif --psf wide.npy --psf gaussian:1,1,1", status=2).err
    )


def test_channels_are_matched_by_name(deblur, used, scene):
    write_channels("a.tif", scene(2, 20, 20), ["DAPI", "GFP"])
    write_channels("psf.tif", [WIDE, WIDE**2, NARROW], ["GFP", "Cy5", "dapi"])
    np.testing.assert_allclose(used("a.tif --psf psf.tif"), [NARROW, WIDE], atol=1e-7)
    write_channels("psf.tif", [WIDE, NARROW], ["GFP", "Cy5"])
    assert "cy5" in deblur("a.tif -o c.tif --psf psf.tif", status=1).err


def test_planes_that_may_be_channels_or_depths(deblur, scene):
    np.save("a.npy", image := scene(3, 20, 20))
    np.save("psf.npy", psfs := np.array([WIDE, NARROW, WIDE]))
    assert "--axes CYX or --axes ZYX" in deblur("a.npy -o b.npy --psf psf.npy", status=1).err
    deblur("a.npy -o b.npy --psf psf.npy --axes CYX")
    np.testing.assert_array_equal(np.load("b.npy"), ff.deblur(image, psfs, channel_axis=0))
    np.save("a.npy", scene(9, 12, 12))
    np.save("psf.npy", ff.psf.gaussian((1, 1, 1)))
    assert "ZYX" in deblur("a.npy -o c.npy --psf psf.npy").out


@pytest.mark.slow
def test_each_frame_of_a_burst_is_restored_as_it_is_alone():
    rng = np.random.default_rng(0)
    sharp = 1.0 * (scipy.ndimage.gaussian_filter(rng.normal(size=(96, 96)), 3) > 0)
    frames = [scipy.ndimage.convolve(sharp, ff.psf.motion(9, angle)) for angle in (10, 80)]
    frames = rng.normal(frames, 0.01).astype("f4")
    tifffile.imwrite("a.tif", frames, metadata={"axes": "TYX"})
    assert main(["deblur", "a.tif", "-o", "b.npy", "--save-psf", "psf.npy"]) == 0
    assert not np.array_equal(np.load("psf.npy"), np.load("psf-1.npy"))
    for number, frame in enumerate(frames):
        np.save(f"{number}.npy", frame)
        assert main(["deblur", f"{number}.npy", "-o", "alone/"]) == 0
        np.testing.assert_array_equal(np.load("b.npy")[number], np.load(f"alone/{number}.npy"))


def test_the_shape_of_an_optical_psf(deblur, used, scene):
    tifffile.imwrite("a.tif", scene(6, 16, 16), metadata={"axes": "ZYX"})
    optics = "a.tif --psf widefield:1.4,0.52,spacing=0.3x0.1x0.1"
    assert used(f"{optics},shape=5x9x11").shape == (5, 9, 11)
    tifffile.imwrite("deep.tif", scene(20, 8, 8), metadata={"axes": "ZYX"})
    assert len(used(optics.replace("a.tif", "deep.tif"))) == 2 * 20 - 1
    assert "three sides" in deblur(f"{optics},shape=9 -o c.tif", status=1).err
    assert "does not fit" in deblur(f"{optics},shape=2.5 -o c.tif", status=2).err


def test_a_multiphoton_file_gets_the_squared_spot(deblur, used, scene):
    optics = {"na": 1.0, "immersion": 1.333, "modality": "multiphoton"}
    facts = {
        "spacing": dict.fromkeys("YX", 0.15),
        "units": dict.fromkeys("YX", "µm"),
        "optics": optics,
    }
    expected = ff.psf.confocal(1.0, 0.5, (0.15, 0.15), excitation=0.92, immersion=1.333)
    for channel, words in (
        ({"excitation": 0.92, "pinhole": 0.5}, ""),
        ({"emission": 0.52}, ":excitation=0.92"),
    ):
        ff.io.write("a.tif", ff.io.Image(scene(24, 24), "YX", facts | {"channels": [channel]}))
        assert distance(used(f"a.tif --psf confocal{words}"), expected) < 1e-5
    assert "excitation=" in deblur("a.tif -o c.tif --psf confocal", status=1).err


def test_a_psf_far_wider_than_the_picture(deblur, scene):
    np.save("a.npy", scene(16, 16))
    assert "far wider" in deblur("a.npy -o b.npy --psf gaussian:50", status=1).err


@pytest.mark.parametrize("line", ["-o b.jpg", "-o b.tif --mask m.npy", "-o b.tif --strength -1"])
def test_a_mistake_is_found_before_the_search(monkeypatch, scene, capsys, line):
    searches = []
    monkeypatch.setattr(psf, "estimated", lambda *arguments: searches.append(arguments))
    Path("a.png").write_bytes(imagecodecs.png_encode(scene(32, 32, 4).astype("u1")))
    np.save("m.npy", np.eye(5))
    assert main(["deblur", "a.png", *line.split()]) > 0
    assert not searches


def test_no_advice_to_refine_a_psf_that_was_not_given(monkeypatch, scene, capsys, deblur):
    def run(piece, original=restoring._Piece.run):
        return replace(original(piece), warnings=[f"it is too wide{ADVICE}"])

    monkeypatch.setattr(restoring._Piece, "run", run)
    np.save("a.npy", scene(12, 12))
    assert "--refine-psf" in deblur("a.npy -o b.npy").err
    assert main(["deblur", "a.npy", "-o", "c.npy"]) == 0
    assert "warning: it is too wide\n" in capsys.readouterr().err
