"""What the command is told of the camera, and what it shows of its work."""

from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import scipy.ndimage
import tifffile
from astropy.io import fits
from psf_cases import blurred, distance, grey

import fastflex as ff
from fastflex._cli.pieces import restoring
from fastflex.io import read

PSF = ff.psf.gaussian(1)


@pytest.fixture
def hot(scene):
    image = scene(2, 80, 72)
    image[:, 20, 30] = image[1, 60, 9] = 2000
    tifffile.imwrite("a.tif", image, metadata={"axes": "TYX"})
    return image


def layers(name="a.tif"):
    return (read(f"d/{name}.{kind}.tif").data for kind in ("residual", "set-aside"))


def counts(gain, offset):
    rng = np.random.default_rng(0)
    light = 20 + 900 * scipy.ndimage.gaussian_filter(grey("camera")[:160, 60:220] ** 2, 1)
    return (rng.normal(rng.poisson(light), 3) / gain + offset).astype("f4")


def test_the_diagnostics_are_those_of_the_function(deblur, hot):
    deblur("a.tif -o b.npy --diagnostics d --preview p.png")
    residual, aside = layers()
    for n, frame in enumerate(hot):
        expected = ff.deblur(frame, PSF, full_output=True)
        np.testing.assert_array_equal(residual[n], expected.residual)
        np.testing.assert_array_equal(aside[n], expected.set_aside)
    red = (np.asarray(PIL.Image.open("p.png")) == (255, 0, 0)).all(axis=-1)
    assert red.sum() == 25 * aside[0].sum() > 0
    assert {path.name for path in Path().iterdir()} == {"a.tif", "b.npy", "d", "p.png"}


def test_chunks_shards_and_later_runs_give_the_same_diagnostics(deblur, hot, contents):
    line = "a.tif -o {0}/b.tif --chunk 24 --threads 1"
    extras = " --diagnostics {0} --preview {0}/p.png --save-psf {0}/psf.npy"
    deblur((line + extras).format("d"))
    residual, aside = layers()
    assert aside[hot == 2000].all()
    assert 0.5 < residual[aside == 0].std() < 1.1
    deblur(line.format("shards") + " --shard 0/2")
    deblur((line + extras).format("shards") + " --shard 1/2")
    deblur(line.format("later"))
    assert "skipped" in deblur((line + extras).format("later")).out
    assert contents("d") == contents("shards") == contents("later")


def test_a_rerun_restores_nothing(deblur, batch, contents, monkeypatch):
    batch(2)
    line = "in --recursive -o out --diagnostics in/d --preview p.png --save-psf psfs --threads 1"
    deblur(line)
    made = contents(".")
    assert len(contents("in/d")) == 4
    monkeypatch.setattr(restoring._Piece, "run", None)
    assert "2 skipped" in deblur(line).err
    assert contents(".") == made
    assert "among the inputs" in deblur("in -o out --diagnostics in", status=2).err


def test_diagnostics_spare_other_files(deblur, hot):
    Path("d").mkdir()
    Path("d/a.tif.residual.tif").write_text("mine")
    assert "--overwrite" in deblur("a.tif -o b.npy --diagnostics d", status=1).err
    assert Path("d/a.tif.residual.tif").read_text() == "mine"


def test_diagnostics_of_colours_a_mosaic_and_several_images(deblur, scene, datasets):
    PIL.Image.fromarray(scene(21, 30, 4).astype("u1")).save("sets/a.png")
    fits.writeto("sets/raw.fits", scene(21, 30), fits.Header({"BAYERPAT": "RGGB"}))
    deblur("sets -o out --diagnostics d --preview p.png --threads 1")
    assert next(layers("a.png")).shape == (21, 30, 4)
    assert next(layers("raw.fits")).shape == (21, 30)
    assert read("d/positions.ome.tif.residual.tif", 1).data.shape == (2, 16, 16)


@pytest.mark.filterwarnings("ignore:the PSF is too wide")
def test_no_outliers(deblur, hot):
    assert "set aside" not in deblur("a.tif -o b.npy --no-outliers").out
    np.testing.assert_array_equal(np.load("b.npy")[0], ff.deblur(hot[0], PSF, outliers=False))
    assert "another --no-outliers" in deblur("a.tif -o b.npy", status=1).err


def test_the_psf_is_saved_as_it_was_used(deblur):
    scene = grey("camera")[:128, 80:208]
    channels = [blurred(scene, ff.psf.gaussian(sigma))[0][:100, :100] for sigma in (3, 1.5)]
    tifffile.imwrite("a.tif", np.float32(channels), metadata={"axes": "CYX"})
    line = "a.tif -o b.npy --psf gaussian:3 --save-psf used.npy"
    assert "shrunk" in deblur(line).err
    used = np.load("used.npy")
    assert distance(used[0], ff.psf.gaussian(3)) < 1e-5
    with pytest.warns(UserWarning, match="shrunk"):
        expected = ff.deblur(np.float32(channels[1]), ff.psf.gaussian(3), full_output=True).psf
    assert distance(used[1], expected) < 1e-5
    assert "skipped" in deblur(line).out
    deblur(line.replace("used", "later"))
    np.testing.assert_array_equal(np.load("later.npy"), used)


def test_gain_and_offset(deblur):
    np.save("a.npy", image := counts(0.25, 100))
    deblur("a.npy -o b.npy --gain 0.25 --offset 100")
    np.testing.assert_array_equal(np.load("b.npy"), ff.deblur(image, PSF, gain=0.25, offset=100))
    assert "gain" in deblur("a.npy -o c.npy --gain 0", status=2).err


@pytest.mark.parametrize(
    ("cards", "words", "believed"),
    [
        ({"EGAIN": 0.25, "BIAS": 500}, "", True),
        ({"EGAIN": 0.25, "BIAS": 500}, "--noise-model poisson", True),
        ({"EGAIN": 0.25, "BIAS": 500}, "--noise 9", False),
        ({"GAIN": 120, "OFFSET": 30}, "", False),
        ({"EGAIN": 0.5, "BIAS": 500}, "", False),
        ({"EGAIN": 0.25, "BIAS": 2000}, "", False),
        ({"EGAIN": 0.25}, "", False),
    ],
)
def test_a_files_gain_is_used_only_where_the_noise_agrees(deblur, cards, words, believed):
    fits.writeto("a.fits", counts(0.25, 500), fits.Header(cards))
    run = deblur(f"a.fits -o b.fits {words}")
    assert ("gain 0.25 and offset 500 from the file" in run.out) == believed
    assert ("from the file" in run.out) == believed
    assert not (believed and run.err)
