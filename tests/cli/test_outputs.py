"""An output holds the result: its range, and where there is no data."""

import os
from pathlib import Path

import h5py
import imagecodecs
import numpy as np
import PIL.Image
import pytest
import scipy.ndimage
import tifffile
from astropy.io import fits

import fastflex as ff

PSF = ff.psf.gaussian(1)
HOLE = np.pad(np.ones((5, 6), bool), ((3, 16), (20, 34)))


def write_png(name, data):
    Path(name).write_bytes(imagecodecs.png_encode(data))


@pytest.mark.parametrize("flags", ["", "--chunk 16"])
def test_nan_stays_nan(deblur, scene, flags):
    fits.writeto("a.fits", np.where(HOLE, np.nan, scene(24, 60)))
    deblur(f"a.fits -o b.fits {flags}")
    np.testing.assert_array_equal(np.isnan(fits.getdata("b.fits")), HOLE)


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint16"])
def test_integers_declare_where_there_is_no_data(deblur, scene, dtype):
    fits.writeto("a.fits", np.where(HOLE, np.nan, 2 * scene(24, 60)))
    deblur(f"a.fits -o b.fits --dtype {dtype}")
    np.testing.assert_array_equal(np.isnan(ff.io.read("b.fits").data), HOLE)
    deblur(f"a.fits -o b.tif --dtype {dtype}")
    with tifffile.TiffFile("b.tif") as tiff:
        np.testing.assert_array_equal(tiff.asarray() == tiff.pages[0].nodata, HOLE)


@pytest.mark.parametrize(
    ("dtype", "text", "value"),
    [("i2", "-9999", -9999), ("u1", "0", 0), ("f4", "-3.40282e+38", np.finfo("f4").min)],
)
def test_declared_no_data_is_ignored_and_stays(deblur, scene, dtype, text, value):
    image = scene(24, 60).astype(dtype)
    image[HOLE] = value
    tifffile.imwrite("a.tif", image, extratags=[(42113, "s", 0, text)])
    expected = ff.deblur(image, PSF, mask=HOLE)
    deblur("a.tif -o b.tif")
    with tifffile.TiffFile("b.tif") as tiff:
        assert float(tiff.pages[0].tags[42113].value) == value
        np.testing.assert_array_equal(tiff.asarray(), np.where(HOLE, value, expected))
    deblur("a.tif -o b.npy")
    np.testing.assert_array_equal(np.load("b.npy"), np.where(HOLE, np.nan, expected))


def test_no_data_in_pictures(deblur, scene):
    image = scene(24, 60, 4).astype("u1")
    image[HOLE] = 0
    tifffile.imwrite("a.tif", image, extratags=[(42113, "s", 0, "0")])
    deblur("a.tif -o b.tif")
    np.testing.assert_array_equal(tifffile.imread("b.tif") == 0, image == 0)
    heights = np.where(HOLE, -9999, scene(24, 60))
    with pytest.warns(UserWarning, match="no data|0 to 255"):
        ff.io.write("c.png", ff.io.Image(heights, "YX", {"nodata": -9999}))
    np.testing.assert_array_equal(ff.io.read("c.png").data, np.rint(heights).clip(0))


def test_a_fill_value_in_hdf5_becomes_nan(deblur, scene):
    with h5py.File("a.h5", "w") as file:
        file["x"] = np.where(HOLE, np.float32(9.96921e36), scene(24, 60))
        file["x"].attrs["_FillValue"] = np.float32(9.96921e36)
    deblur("a.h5 -o b.tif")
    np.testing.assert_array_equal(np.isnan(tifffile.imread("b.tif")), HOLE)


def test_colours_under_an_alpha_of_zero_are_not_scene(deblur, scene):
    image = scene(24, 60, 4).astype("u1")
    image[HOLE] = 255, 0, 255, 0
    write_png("a.png", image)
    deblur("a.png -o b.npy")
    expected = ff.deblur(image[..., :3], PSF, rgb=True, mask=HOLE)
    np.testing.assert_array_equal(np.load("b.npy"), np.dstack([expected, image[..., 3]]))


@pytest.mark.parametrize("output", ["b.jpg", "b.png"])
@pytest.mark.parametrize(
    ("dtype", "low", "high"),
    [("f4", 1000, 4000), ("u2", 1000, 4000), ("f4", 0, 0.001), ("f4", -50, 20), ("i4", 9000, 9200)],
)
def test_values_with_no_white_make_a_good_picture(deblur, scene, output, dtype, low, high):
    unit = (scene(32, 32) - 50) / 150
    fits.writeto("a.fits", image := (low + (high - low) * unit).astype(dtype))
    assert "black to white" in deblur(f"a.fits -o {output} --preview p.png").err
    result = ff.io.read(output)
    shades, scale = (
        result.data / np.iinfo(result.data.dtype).max,
        result.metadata["fastflex"]["scale"],
    )
    assert np.ptp(shades) > 0.6
    values = scale["black"] + (scale["white"] - scale["black"]) * shades
    assert np.std(values - ff.deblur(image, PSF)) < (high - low) * (
        0.02 if "jpg" in output else 1e-4
    )


@pytest.mark.parametrize("name", ["b.jpg", "b.png"])
def test_one_bright_pixel_does_not_darken_the_rest(scene, name):
    image = (scene(64, 64) - 45) / 160
    image[5, 5] = 2
    with pytest.warns(UserWarning, match="0 to 1 was taken"):
        ff.io.write(name, image)
    assert np.abs(ff.io.read(name).data / 255 - image).mean() < 0.01


def test_stars_that_outgrow_a_png_are_refused(deblur):
    rng = np.random.default_rng(0)
    points = np.zeros((48, 48))
    points[8::16, 8::16] = 9e5
    write_png("a.png", rng.poisson(500 + scipy.ndimage.gaussian_filter(points, 2)).astype("u2"))
    assert ".tif" in deblur("a.png -o b.png --psf gaussian:2", status=1).err
    assert os.listdir() == ["a.png"]
    assert "saturated" in deblur("a.png -o b.png --psf gaussian:2 --dtype uint16").err


def test_ringing_is_no_reason_to_refuse(deblur):
    write_png("a.png", np.uint8(5 + 245 * (np.indices((32, 32)).sum(axis=0) % 5 == 0)))
    deblur("a.png -o b.png")


def test_a_few_samples_beyond_white_draw_no_warning(deblur, scene, report):
    image = scipy.ndimage.gaussian_filter(scene(48, 48), 0.7)
    lamp = scipy.ndimage.gaussian_filter(np.pad(np.ones((10, 10)), 19), 1.2)
    write_png("a.png", (image + lamp * (300 - image)).clip(0, 255).astype("u1"))
    assert "saturated" not in deblur("a.png -o b.png --psf gaussian:1.2 --report r.jsonl").err
    assert report()[0]["saturated"] > 0


@pytest.mark.parametrize(
    ("dtype", "pedestal", "written"), [("f8", 1e8, "f8"), ("i4", 2e9, "f8"), ("f8", 100, "f4")]
)
def test_the_type_holds_the_result(deblur, scene, dtype, pedestal, written):
    np.save("a.npy", image := (pedestal + scene(24, 24).astype(float)).astype(dtype))
    deblur("a.npy -o b.npy")
    np.testing.assert_array_equal(
        np.load("b.npy"), ff.deblur(image, PSF).astype(written), strict=True
    )


@pytest.mark.parametrize("flags", ["", "--chunk 16"])
def test_a_colour_photograph_keeps_its_depth_in_a_tiff(deblur, scene, flags):
    PIL.Image.fromarray(scene(20, 60, 3).astype("u1")).save("a.tif")
    assert "uint8" in deblur(f"a.tif -o b.tif {flags}").out
    deblur(f"a.tif -o c.tif --dtype float32 {flags}")
    with PIL.Image.open("b.tif") as picture:
        np.testing.assert_array_equal(picture, np.rint(tifffile.imread("c.tif")).clip(0, 255))


def test_an_x_trans_mosaic_is_refused_by_name(deblur, scene):
    pattern = "GGRGGBGGBGGRBRGRBGGGBGGRGGRGGBRBGBRG"
    fits.writeto("a.fits", scene(24, 24), fits.Header({"BAYERPAT": pattern}))
    assert "X-Trans" in deblur("a.fits -o b.fits", status=1).err
