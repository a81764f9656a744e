"""Colours restored together, gamma, raw mosaics, and the count of pixels set aside."""

import imagecodecs
import numpy as np
import PIL.Image
import PIL.PngImagePlugin
import pytest
import pywt.data
import scipy.ndimage
import tifffile
from astropy.io import fits

import fastflex as ff
from fastflex._cli.pieces.mosaic import folded_psf, green_picture

PSF = ff.psf.gaussian(1)
APART = {"channel_axis": -1}


@pytest.mark.parametrize(
    ("name", "flags", "options"),
    [
        ("a.jpg", "", {"rgb": True, "gamma": "srgb"}),
        ("a.jpg", "--no-rgb --gamma 1", APART),
        ("a.jpg", "--noise-model poisson", {"rgb": True, "noise_model": "poisson"}),
        ("a.png", "", {"rgb": True}),
        ("a.png", "--gamma 2.2", {"rgb": True, "gamma": 2.2}),
        ("tagged.png", "", {"rgb": True, "gamma": "srgb"}),
        ("a.tif", "", APART),
        ("a.tif", "--rgb --gamma sRGB", {"rgb": True, "gamma": "srgb"}),
    ],
)
def test_the_defaults_follow_the_file(deblur, scene, report, name, flags, options):
    tag = PIL.PngImagePlugin.PngInfo()
    tag.add(b"sRGB", b"\0")
    picture = PIL.Image.fromarray(scene(20, 22, 3).astype("uint8"))
    picture.save(name, **{"pnginfo": tag} if "tagged" in name else {})
    line = deblur(f"{name} -o b.npy --report r.jsonl {flags}").out
    expected = ff.deblur(ff.io.read(name).data, PSF, **options)
    np.testing.assert_array_equal(np.load("b.npy"), expected)
    rgb, gamma = options.get("rgb", False), options.get("gamma", 1)
    assert (", rgb," in line, f"gamma {gamma}," in line) == (rgb, gamma != 1)
    assert (report()[0]["rgb"], report()[0]["gamma"]) == (rgb, gamma)


def test_rgb_takes_channels_with_their_own_psfs_and_passes_over_grey(deblur, scene):
    psfs = np.stack([PSF, PSF**2, PSF**3])
    tifffile.imwrite("psf.tif", psfs, photometric="minisblack", metadata={"axes": "CYX"})
    image = scene(2, 3, 16, 16)
    tifffile.imwrite("a.tif", image, photometric="minisblack", metadata={"axes": "TCYX"})
    deblur("a.tif -o b.npy --psf psf.tif --rgb")
    expected = ff.deblur(image[1], psfs, rgb=True, channel_axis=0)
    np.testing.assert_array_equal(np.load("b.npy")[1], expected)
    np.save("grey.npy", image[0, 0])
    assert "rgb" not in deblur("grey.npy -o c.npy --rgb").out


@pytest.mark.slow
@pytest.mark.parametrize("output", ["b.npy", "b.zarr", "b.ome.zarr"])
def test_colours_gamma_and_alpha_in_chunks(deblur, scene, output):
    light = np.stack([scene(40, 150, seed=n) for n in range(4)], -1) / 255
    image = (255 * light ** (1 / 2.2)).astype("uint8")
    with open("a.png", "wb") as file:
        file.write(imagecodecs.png_encode(image))
    deblur(f"a.png -o {output} --gamma 2.2 --chunk 64")
    saved = ff.io.read(output).data
    result = np.moveaxis(saved, saved.shape.index(4), -1)
    np.testing.assert_array_equal(result[..., 3], image[..., 3])
    assert np.std(result[..., :3] - ff.deblur(image[..., :3], PSF, rgb=True, gamma=2.2)) < 1


@pytest.mark.parametrize("flags", ["", "--chunk 64"])
def test_pixels_set_aside_are_counted_once(deblur, scene, report, flags):
    image = scene(40, 150)
    image[[8, 20, 31, 12], [20, 62, 66, 130]] = 5000
    np.save("a.npy", image)
    assert "4 pixels set aside" in deblur(f"a.npy -o b.npy --report r.jsonl {flags}").out
    assert report()[0]["set_aside"] == 4


def mosaic(colours):
    """The pixels of an RGGB sensor."""
    rows, columns = np.indices(colours.shape[1:])
    return np.choose(rows % 2 + columns % 2, colours)


@pytest.mark.parametrize(
    ("shape", "flags"),
    [((96, 96), ""), pytest.param((61, 255), "--chunk 100", marks=pytest.mark.slow)],
)
def test_a_mosaic_gets_sharper_and_keeps_its_colours(deblur, shape, flags):
    grey = pywt.data.camera()[100:, 150:][: shape[0], : shape[1]] + 20.0
    truth = np.multiply.outer([40, 20, 7], scipy.ndimage.gaussian_filter(grey, 0.7))
    blurred = mosaic(scipy.ndimage.gaussian_filter(truth, (0, 2, 2)))
    raw = np.random.default_rng(0).normal(blurred, 5).astype("uint16")
    fits.writeto("a.fits", raw, fits.Header({"BAYERPAT": "RGGB"}))
    assert "RGGB mosaic" in deblur(f"a.fits -o b.fits --psf gaussian:2 {flags}").out
    result, header = fits.getdata("b.fits", header=True)
    assert header["BAYERPAT"] == "RGGB"
    for row, column in np.ndindex(2, 2):
        after, before, true = (a[row::2, column::2] for a in (result, raw, mosaic(truth)))
        assert after.mean() == pytest.approx(true.mean(), rel=0.005)
        assert np.std(after - true) < 0.7 * np.std(before - true)


@pytest.mark.parametrize("size", [15, 16])
def test_a_folded_psf_blurs_one_colour_as_the_psf_blurs_the_sensor(size):
    rng = np.random.default_rng(0)
    smooth = scipy.ndimage.gaussian_filter(rng.normal(size=(64, 64)), 3, mode="wrap")
    psf = np.tril(rng.random((size, size)))
    on_sensor = scipy.ndimage.convolve(smooth, psf / psf.sum(), mode="wrap")[::2, ::2]
    folded = scipy.ndimage.convolve(smooth[::2, ::2], folded_psf(psf), mode="wrap")
    assert np.std(folded - on_sensor) < 0.005 * on_sensor.std()


@pytest.mark.parametrize("pattern", ["RGGB", "GRBG"])
def test_a_psf_is_sought_in_the_green_pixels(pattern):
    rows, columns = np.indices((20, 21))
    green = 100 + rows**2 + 3.0 * columns
    raw = np.where(np.reshape([*pattern], (2, 2))[rows % 2, columns % 2] == "G", green, 9999)
    picture = green_picture(ff.io.Image(raw, "YX", {"bayer": pattern})).data
    np.testing.assert_allclose(picture[3:17, 4:18], green[3:17, 4:18])
    assert picture[...].max() < 600
