"""One file through `fastflex deblur`, and the rest of the command."""

import os
import subprocess
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import PIL.Image
import pytest
import tifffile
import zarr
from astropy.io import fits

import fastflex as ff
from fastflex._cli import main
from fastflex._cli.formulas import evaluate
from fastflex._cli.preview import save_preview

PSF, VOLUME = evaluate("gaussian:1"), evaluate("gaussian:0.6,1,1")


@pytest.mark.slow
def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "fastflex", "deblur", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "examples:" in run.stdout
    assert "argparse" in run.stderr
    assert "numpy" not in run.stderr
    assert "numba" not in run.stderr


def test_info(capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    monkeypatch.setenv("FASTFLEX_CACHE_DIR", str(tmp_path / "cache"))
    assert main(["info"]) == 0
    facts = {line[:21].strip(): line[21:] for line in capsys.readouterr().out.splitlines()}
    assert (facts["fastflex"], facts["numpy"]) == (ff.__version__, np.__version__)
    assert facts["threads"].startswith("1 of")
    assert facts["cache"].startswith(f"{tmp_path / 'cache'} (writable, 0")
    assert facts["vector instructions"]
    assert [name for name, fact in facts.items() if "not installed" in fact] == []


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        (
            "--strength 2 --noise 3 --boundary reflect",
            {"strength": 2, "noise": 3, "boundary": "reflect"},
        ),
        (
            "--boundary periodic --nonnegative --threads 1",
            {"boundary": "periodic", "nonnegative": True},
        ),
        ("--noise-model poisson", {"noise_model": "poisson"}),
    ],
)
def test_the_command_gives_what_the_function_gives(deblur, scene, flags, options):
    np.save("a.npy", image := scene(24, 30))
    run = deblur(f"a.npy -o b.npy {flags}")
    np.testing.assert_array_equal(np.load("b.npy"), ff.deblur(image, PSF, **options), strict=True)
    assert run.out.startswith("a.npy -> b.npy: 24x30 YX float32, noise ")
    assert run.out.count("\n") == 1
    assert "\r" not in run.err


def test_z_is_a_volume_if_the_psf_is_one(deblur, scene):
    image = scene(3, 2, 12, 14).astype("uint16")
    given = {"axes": "ZCYX", "spacing": 2.5, "unit": "nm"}
    tifffile.imwrite("a.tif", image, imagej=True, resolution=(4, 4), metadata=given)
    deblur("a.tif -o volumes.tif --psf gaussian:0.6,1,1")
    deblur("a.tif -o planes.tif")
    np.testing.assert_array_equal(tifffile.imread("planes.tif")[2, 1], ff.deblur(image[2, 1], PSF))
    with tifffile.TiffFile("volumes.tif") as tiff:
        np.testing.assert_array_equal(tiff.asarray(), ff.deblur(image, VOLUME, channel_axis=1))
        assert (tiff.series[0].axes, tiff.pages.first.resolution) == (given.pop("axes"), (4, 4))
        assert given.items() <= tiff.imagej_metadata.items()


def test_a_psf_for_each_channel(deblur, scene):
    psfs = np.stack([PSF, PSF**2])
    tifffile.imwrite("psf.tif", psfs, metadata={"axes": "CYX"})
    tifffile.imwrite("a.tif", image := scene(2, 16, 16), metadata={"axes": "CYX"})
    deblur("a.tif -o b.tif --psf psf.tif")
    np.testing.assert_array_equal(tifffile.imread("b.tif"), ff.deblur(image, psfs, channel_axis=0))


def test_unnamed_axes_are_settled_by_an_option(deblur, scene):
    np.save("a.npy", image := scene(12, 14, 4))
    assert "--axes" in deblur("a.npy -o b.npy", status=1).err
    deblur("a.npy -o b.npy --channel-axis -1")
    np.testing.assert_array_equal(np.load("b.npy"), ff.deblur(image, PSF, channel_axis=-1))
    deblur("a.npy -o c.npy --axes yxz --psf gaussian:0.6,1,1")
    np.testing.assert_array_equal(np.load("c.npy"), ff.deblur(image, VOLUME.transpose(1, 2, 0)))
    np.save("d.npy", scene(2, 3, 8, 8))
    assert "which axis is Z" in deblur("d.npy -o e.npy --psf gaussian:1,1,1", status=1).err


@pytest.mark.parametrize("planes", [3, 4])
def test_a_stack_that_was_saved_as_planar_colours(deblur, scene, planes):
    image = scene(planes, 12, 14)
    tifffile.imwrite("a.tif", image, photometric="rgb", planarconfig="separate")
    assert ("--axes ZYX" in deblur("a.tif -o b.tif").err) == (planes == 4)
    np.testing.assert_array_equal(tifffile.imread("b.tif")[1], ff.deblur(image[1], PSF))
    deblur("a.tif -o c.tif --axes ZYX --psf gaussian:0.6,1,1")
    np.testing.assert_array_equal(tifffile.imread("c.tif"), ff.deblur(image, VOLUME))
    assert ff.io.read("c.tif").axes == "ZYX"


def test_colours_are_not_taken_for_columns(deblur, scene):
    PIL.Image.fromarray(scene(12, 14, 3).astype("uint8")).save("a.png")
    assert "--axes YXC" in deblur("a.png -o b.tif --axes CYX", status=1).err


def test_a_stack_that_was_saved_plane_by_plane(deblur, scene):
    for plane in (image := scene(5, 12, 14)):
        tifffile.imwrite("a.tif", plane, append=True)
    assert "--axes ZYX" in deblur("a.tif -o b.tif").err
    assert not deblur("a.tif -o c.tif --axes ZYX --psf gaussian:0.6,1,1").err
    np.testing.assert_array_equal(tifffile.imread("c.tif"), ff.deblur(image, VOLUME))


@pytest.mark.parametrize("output", ["out/", "b.png"])
def test_a_format_that_is_not_read(deblur, output):
    PIL.Image.new("L", (8, 8)).save("a.pcx")
    assert "not an image in TIFF, PNG" in deblur(f"a.pcx -o {output}", status=1).err


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_values_that_float32_cannot_hold_stay_float64(deblur, scene, unit):
    np.save("a.npy", image := unit * scene(8, 8).astype(float))
    assert (
        "(100%) were outside the range of float32" in deblur("a.npy -o b.npy --dtype float32").err
    )
    assert not deblur("a.npy -o c.npy").err
    np.testing.assert_array_equal(np.load("c.npy"), ff.deblur(image, PSF))


def test_colour_keeps_its_depth_and_alpha_is_left_alone(deblur, scene):
    image = (200 * scene(16, 16, 4)).astype("uint16")
    Path("a.png").write_bytes(imagecodecs.png_encode(image))
    deblur("a.png -o b.png")
    result = imagecodecs.png_decode(Path("b.png").read_bytes())
    np.testing.assert_array_equal(result[..., 3], image[..., 3], strict=True)
    expected = ff.deblur(image[..., :3], PSF, rgb=True)
    np.testing.assert_array_equal(result[..., :3], np.rint(expected).clip(0, 65535))


@pytest.mark.parametrize(
    ("output", "grey"),
    [
        ("b.png", np.uint8(128)),
        ("b.jpg", np.uint8(128)),
        ("b.png --dtype uint16", np.uint16(128 * 257)),
        ("b.tif", np.float32(128)),
        ("b.fits --dtype int16", np.int16(128)),
    ],
)
def test_mid_grey_stays_mid_grey(deblur, output, grey):
    PIL.Image.new("L", (16, 16), 128).save("a.png")
    deblur(f"a.png -o {output}")
    result = ff.io.read(output.split()[0]).data
    assert result.dtype == grey.dtype
    np.testing.assert_allclose(result, grey, rtol=1e-5)


def test_overshoot_saturates_and_is_reported(deblur, report):
    # A step with no noise at all would be a fill, which is left as it is.
    grain = np.random.default_rng(0).integers(200, size=(24, 24))
    step = (np.repeat([[0] * 12 + [65335] * 12], 24, 0) + grain).astype("uint16")
    tifffile.imwrite("a.tif", step)
    run = deblur("a.tif -o b.tif --dtype uint16 --report r.jsonl")
    exact = np.rint(ff.deblur(step, PSF))
    np.testing.assert_array_equal(tifffile.imread("b.tif"), exact.clip(0, 65535))
    assert report()[0]["saturated"] == ((exact < 0) | (exact > 65535)).sum() > 0
    assert "saturated" in run.err


def test_fits_with_a_mask_keeps_its_header_and_gains_a_record(deblur, scene):
    image, mask = scene(2, 20, 20), np.zeros((20, 20), "int32")
    mask[4, 5], image[1] = 1, np.nan
    fits.writeto("a.fits", image, fits.Header({"CTYPE1": "RA---TAN", "CRVAL1": 83.6}))
    fits.writeto("mask.fits", mask)
    assert "wholly masked" in deblur("a.fits -o b.fits --mask mask.fits --strength 1.5").err
    data, header = fits.getdata("b.fits", header=True)
    np.testing.assert_array_equal(
        data, [ff.deblur(image[0], PSF, mask=mask, strength=1.5), image[1]]
    )
    assert (header["CTYPE1"], header["CRVAL1"]) == ("RA---TAN", 83.6)
    record = ff.io.read("b.fits").metadata["fastflex"]
    assert (record["format"], record["version"]) == (1, ff.__version__)
    assert (record["psf"]["name"], record["settings"]["strength"]) == ("gaussian:1", 1.5)
    np.save("wrong.npy", mask[1:])
    assert "(19, 20)" in deblur("a.fits -o c.fits --mask wrong.npy", status=1).err


def test_one_image_of_several(deblur, scene):
    np.savez("a.npz", sharp=scene(16, 16), blurred=(image := scene(16, 18)), kernel=PSF)
    assert "--index" in deblur("a.npz -o b.npy").err
    deblur("a.npz -o c.npz --index blurred --psf a.npz")
    with np.load("c.npz") as arrays:
        np.testing.assert_array_equal(arrays["blurred"], ff.deblur(image, PSF))


@pytest.mark.slow
def test_zarr_to_zarr_in_chunks(deblur, scene):
    image = scene(2, 150, 130)
    zarr.create_array(
        "a.zarr",
        data=image,
        chunks=(2, 40, 40),
        dimension_names=["c", "y", "x"],
        attributes={"by": "us"},
    )
    deblur("a.zarr -o b.zarr --chunk 64")
    deblur("a.zarr -o b.npy --chunk 64")
    result = zarr.open_array("b.zarr", mode="r")
    assert (result.chunks, result.attrs["by"]) == ((1, 64, 64), "us")
    np.testing.assert_array_equal(result, np.load("b.npy"))
    assert np.std(result[...] - ff.deblur(image, PSF, channel_axis=0)) < 1
    assert "skipped" in deblur("a.zarr -o b.zarr --chunk 64").out
    Path("a.zarr/c/0/2/2").write_bytes(b"damaged")
    assert "a.zarr: failed" in deblur("a.zarr -o c.zarr --chunk 64", status=1).err
    assert sorted(os.listdir()) == ["a.zarr", "b.npy", "b.zarr"]


def test_preview(deblur, scene):
    np.save("a.npy", scene(48, 48))
    deblur("a.npy -o b.npy --preview p.png")
    with PIL.Image.open("p.png") as picture:
        shades = np.array(picture.convert("L"), float)[40:-20]
    before, after, psf = shades[:, 8:392], shades[:, 400:784], shades[:150, 792:-8]
    assert 0.8 < np.corrcoef(before.ravel(), after.ravel())[0, 1] < 0.999
    assert psf[:, 80:100].max() == 255 > 10 * psf[:, :10].max()
    deblur("a.npy -o c.npy --preview p.png")
    PIL.Image.new("L", (4, 4)).save("mine.png")
    assert "--overwrite" in deblur("a.npy -o b.npy --preview mine.png", status=2).err


def test_a_preview_does_not_hide_a_faint_input(scene):
    plane = scene(48, 48)
    images = (ff.io.Image(data, "YX") for data in (plane, 100 * plane, np.eye(3)))
    save_preview(Path("p.png"), *images, diagnostics=[], key="")
    with PIL.Image.open("p.png") as picture:
        before, after = np.split(np.array(picture.convert("L"), float)[40:-20, :-184], 2, axis=1)
    assert before[:, 8:-4].std() == pytest.approx(after[:, 4:-8].std(), rel=0.01)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("-o b.tif --psf gauss:2", "neither a file nor a formula"),
        ("-o b.tif --psf gaussian:-1", "gaussian:SIGMA"),
        ("-o b.tif --psf disk:1e9", "too large"),
        ("-o b.tif --strength 0", "strength must be greater than 0"),
        ("-o b.tif --gamma 0", "srgb or a positive exponent"),
        ("-o b.tif --gamma 2.2 --noise-model poisson", "needs counts"),
        ("-o b.tif --save-psf a.npy", "overwrite the input"),
        ("-o b.tif --save-psf b.tif", "would both be"),
        ("-o b.tif --save-psf b.jpg", ".tif"),
        ("-o b.tif --shard 2/2", "0 to N-1"),
        ("-o b.tif --mask none.tif", "none.tif"),
        ("-o b.tif --scheduler none.json", "none.json"),
        ("-o b.tif --scheduler a.npy", "not a scheduler file"),
        ("-o b.tif --scheduler typo://127.0.0.1:1", "unknown address scheme"),
        ("-o b.tif --psf .", "this is a folder"),
        ("-o a.npy/b.tif", "a.npy is a file"),
        ("-o b.tif --preview a.npy/b.png", "a.npy is a file"),
        ("-o b.tif --report a.npy", "overwrite the input"),
        ("-o b.png --preview b.png", "would both be"),
        ("-o b.bmp", "must end in"),
        ("-o b.png --dtype float32", "PNG holds"),
        ("-o a.npy --overwrite", "overwrite the input"),
        ("-o . --overwrite", "overwrite the input"),
        ("a.npy -o b.tif", "the output is a folder"),
    ],
)
def test_a_wrong_call(deblur, scene, contents, line, cause):
    np.save("a.npy", scene(8, 8))
    before = contents(".")
    assert cause in deblur(f"a.npy {line}", status=2).err
    assert contents(".") == before


@pytest.mark.skipif(sys.platform == "win32", reason="the name is not allowed there")
def test_names_stay_text(deblur, scene, report):
    name = "é '&<$x$>\x1b[31m\n.fits"
    fits.writeto(name, scene(8, 8))
    run = deblur("-o out --report r.jsonl", name)
    assert "\x1b" not in run.out
    assert run.out.count("\n") == 1
    assert report()[0]["input"] == name
    assert ff.io.read(f"out/{name}").metadata["fastflex"]["input"]["name"] == name


def test_a_progress_bar_on_terminals_only(deblur, batch, monkeypatch):
    batch(2)
    assert "%|" not in deblur("in -o a").err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "%|" in deblur("in -o b").err
    assert "%|" not in deblur("in -o c --no-progress").err
