"""PSFs that the command finds: from the picture, from points and from the optics."""

from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import skimage.data
import tifffile
import zarr
from astropy.io import fits
from psf_cases import blurred, distance, grey, likeness, moffat, moffat_psf, photographed, shake

import fastflex as ff
from fastflex._cli import main
from fastflex.io import read

SIZES = {"PhysicalSizeX": 0.12, "PhysicalSizeY": 0.12, "PhysicalSizeZ": 0.3}
slow = pytest.mark.slow


def write_stack(name, data, axes="ZYX", **sizes):
    tifffile.imwrite(
        name, data, metadata={"axes": axes, **SIZES, **sizes}, photometric="minisblack"
    )


def defocused(radius, side=110):
    return blurred(grey("camera")[:side, 60:][:, :side], ff.psf.disk(radius))[0].astype("float32")


@slow
def test_a_photograph_needs_no_option(capsys):
    psf = shake(1, 15)
    photo, _ = photographed(skimage.data.astronaut()[:280, :330] / 255, psf)
    PIL.Image.fromarray(photo).save("a.jpg", quality=95)
    words = ["deblur", "a.jpg", "-o", "b.jpg", "--save-psf", "psf.tif", "--preview", "p.png"]
    assert main(words) == 0
    assert "PSF estimated: shake of" in capsys.readouterr().out
    saved = read("psf.tif").data
    assert likeness(saved, psf) > 0.9
    # The preview's last panel is the PSF, enlarged.
    sheet = np.asarray(PIL.Image.open("p.png").convert("L"))
    zoom = 176 // max(saved.shape)
    panel = sheet[28::zoom, -184::zoom][: len(saved), : saved.shape[1]]
    np.testing.assert_allclose(panel, 255 * np.sqrt(saved / saved.max()), atol=1)


@slow
def test_each_input_gets_its_own_psf_through_shards_and_reruns(deblur, contents):
    Path("in").mkdir()
    for radius in (3, 5):
        tifffile.imwrite(f"in/{radius}.tif", defocused(radius))
    deblur("in -o whole --psf estimate --save-psf psfs --threads 1")
    for radius in (3, 5):
        assert distance(read(f"psfs/{radius}.tif.psf.tif").data, ff.psf.disk(radius)) < 0.15
    for shard in ("0/2", "1/2"):
        deblur(f"in -o parts --psf estimate --shard {shard}")
    assert contents("parts") == contents("whole")
    assert "2 skipped" in deblur("in -o parts --psf estimate --save-psf psfs --threads 1").err
    assert "another PSF" in deblur("in -o parts --psf points --threads 1", status=1).err


@slow
def test_chunks_share_one_psf_which_can_be_given_again(deblur):
    zarr.save_array("a.zarr", defocused(3, 140))
    deblur("a.zarr -o found.zarr --psf estimate --chunk 70 --save-psf psf.npy --threads 1")
    deblur("a.zarr -o given.zarr --psf psf.npy --chunk 70 --threads 1")
    assert distance(np.load("psf.npy"), ff.psf.disk(3)) < 0.15
    np.testing.assert_allclose(read("found.zarr").data, read("given.zarr").data, atol=2e-3)


@slow
def test_refining(deblur):
    np.save("a.npy", defocused(4))
    assert (
        "PSF refined" in deblur("a.npy -o b.npy --psf disk:4.8 --refine-psf --save-psf p.npy").out
    )
    assert distance(np.load("p.npy"), ff.psf.disk(4)) < 0.15
    assert "--refine-psf" in deblur("a.npy -o b.npy --psf disk:4.8", status=1).err


@slow
def test_a_sharp_picture_is_copied(deblur):
    np.save("a.npy", sharp := grey("camera")[:120, :120].astype("f4"))
    assert "no blur" in deblur("a.npy -o b.npy --psf estimate --chunk 50 --threads 1").out
    np.testing.assert_array_equal(np.load("b.npy"), sharp)


def test_a_volume_with_no_psf_is_refused_with_three_ways_to_one(deblur, scene):
    write_stack("a.ome.tif", scene(6, 16, 16))
    error = deblur("a.ome.tif -o b.tif --psf estimate", status=1).err
    assert all(way in error for way in ("--psf FILE", "--psf points", "--psf widefield"))


def test_a_picture_with_no_edges_or_points(deblur):
    np.save("a.npy", np.random.default_rng(0).normal(9, 1, (64, 64)))
    assert "no edges" in deblur("a.npy -o b.npy --psf estimate").err
    assert "no usable stars" in deblur("a.npy -o c.npy --psf points", status=1).err


@slow
def test_stars_of_the_input_or_of_another_file(deblur):
    y, x = np.mgrid[:100, :100]
    stars = sum(4000 * moffat(y - a, x - b) for a in (25.3, 74.6) for b in (25.5, 75.1))
    fits.writeto("a.fits", np.random.default_rng(0).poisson(stars + 50).astype("f4"))
    assert "PSF from 4 of 4" in deblur("a.fits -o b.fits --psf points --save-psf p.fits").out
    assert distance(fits.getdata("p.fits").astype(float), moffat_psf()) < 0.06
    deblur("a.fits -o c.fits --psf points:a.fits")
    np.testing.assert_array_equal(fits.getdata("c.fits"), fits.getdata("b.fits"))


@slow
def test_the_optics_come_from_the_file_with_a_wavelength_for_each_channel(deblur, scene):
    metadata = {
        "spacing": {"Z": 0.4, "Y": 0.2, "X": 0.2},
        "units": dict.fromkeys("ZYX", "µm"),
        "optics": {"na": 0.8, "immersion": 1.333},
        "channels": [{"emission": 0.45}, {"emission": 0.65}],
    }
    ff.io.write("a.ome.tif", ff.io.Image(scene(2, 6, 16, 16), "CZYX", metadata))
    line = deblur("a.ome.tif -o b.ome.tif --psf confocal --save-psf p.ome.tif").out
    assert "NA 0.8, immersion 1.333, wavelength 0.45, 0.65 µm" in line
    saved = read("p.ome.tif")
    assert saved.metadata["spacing"] == pytest.approx(metadata["spacing"])
    for psf, wavelength in zip(saved.data, (0.45, 0.65), strict=True):
        assert (
            distance(psf, ff.psf.confocal(0.8, wavelength, (0.4, 0.2, 0.2), immersion=1.333)) < 1e-5
        )


def test_what_the_file_lacks_is_named_and_can_be_given(deblur, scene):
    tifffile.imwrite("a.tif", scene(16, 16))
    error = deblur("a.tif -o b.tif --psf widefield", status=1).err
    assert all(what in error for what in ("aperture", "wavelength", "voxel size along Y, X"))
    deblur("a.tif -o b.tif --psf widefield:1.1,0.52,immersion=water,spacing=0.1 --save-psf p.npy")
    expected = ff.psf.widefield(1.1, 0.52, (0.1, 0.1), immersion=1.333)
    assert distance(np.load("p.npy"), expected) < 1e-5
    assert "'colour=red'" in deblur("a.tif -o c.tif --psf widefield:1.1,colour=red", status=2).err


def test_a_psf_with_closer_planes_is_resampled(deblur, scene):
    write_stack("a.ome.tif", scene(8, 16, 16))
    write_stack("psf.ome.tif", ff.psf.gaussian((4.5, 1, 1)).astype("f4"), PhysicalSizeZ=0.1)
    line = deblur("a.ome.tif -o b.tif --psf psf.ome.tif --save-psf used.npy").out
    assert "resampled from 0.1 to 0.3 µm along Z" in line
    assert distance(np.load("used.npy"), ff.psf.gaussian((1.5, 1, 1))) < 0.03


def test_saving_a_psf_spares_other_files(deblur, scene):
    np.save("a.npy", scene(16, 16))
    np.save("mine.npy", np.eye(3))
    assert "--overwrite" in deblur("a.npy -o b.npy --save-psf mine.npy", status=1).err
    np.testing.assert_array_equal(np.load("mine.npy"), np.eye(3))
    assert "must end in" in deblur("a.npy -o b.npy --save-psf psf.jpg", status=2).err
    deblur("a.npy -o b.npy --save-psf psf.png")
    assert distance(read("psf.png").data, ff.psf.gaussian(1)) < 1e-3
