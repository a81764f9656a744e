"""Whole datasets: several images in a file, several files in a dataset, and trees of folders."""

import os
import uuid
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import tifffile
import zarr
from astropy.io import fits

import fastflex as ff

PSF, VOLUME = ff.psf.gaussian(1), ff.psf.gaussian((0.6, 1, 1))


def test_every_position_is_restored(deblur, scene, report):
    images = [scene(2, 16, 18, seed=n) for n in range(3)]
    with tifffile.TiffWriter("a.ome.tif") as tiff:
        for image in images:
            tiff.write(image, metadata={"axes": "CYX"})
    assert "3 images" in deblur("a.ome.tif -o b.ome.tif --report r.jsonl").out
    assert report()[0]["images"] == 3
    for number, image in enumerate(images):
        expected = ff.deblur(image, PSF, channel_axis=0)
        np.testing.assert_array_equal(tifffile.imread("b.ome.tif", series=number), expected)
    assert "--index" in deblur("a.ome.tif -o b.npy").err
    assert not deblur("a.ome.tif -o c.npy --index 2").err
    np.testing.assert_array_equal(np.load("c.npy"), expected)


def test_masks_and_images_that_do_not_fit_are_copied(deblur, scene):
    arrays = {
        "overview": scene(12, 14),
        "stack": scene(6, 12, 14),
        "labels": np.eye(12, dtype="u1"),
    }
    np.savez("a.npz", **arrays)
    assert "overview is not restored" in deblur("a.npz -o b.npz --psf gaussian:0.6,1,1").err
    with np.load("b.npz") as result:
        np.testing.assert_array_equal(result["stack"], ff.deblur(arrays["stack"], VOLUME))
        for name in ("overview", "labels"):
            np.testing.assert_array_equal(result[name], arrays[name], strict=True)


def exposure(name, sets):
    hdus = [fits.PrimaryHDU()]
    for version, arrays in enumerate(sets, 1):
        layers = zip(("SCI", "ERR", "DQ"), arrays, strict=True)
        hdus += [fits.ImageHDU(data, name=layer, ver=version) for layer, data in layers]
    hdus.append(fits.BinTableHDU.from_columns([fits.Column("t", "E", array=[1, 2])], name="TIMES"))
    fits.HDUList(hdus).writeto(name)


def test_fits_errors_and_flags_are_used_and_copied(deblur, scene):
    sets = []
    for n in range(2):
        error = np.tile(np.linspace(2, 9 + n, 26, dtype="f4"), (24, 1))
        flags = np.zeros((24, 26), "i2")
        flags[5 + n, 7:9] = 16
        sets.append((scene(24, 26, seed=n) + 20 * flags, error, flags))
    exposure("a.fits", sets)
    run = deblur("a.fits -o b.fits")
    assert "describes the input" in run.err
    assert "errors from the file" in run.out
    with fits.open("b.fits") as hdus:
        for version, (image, error, flags) in enumerate(sets, 1):
            expected = ff.deblur(image, PSF, noise=error, mask=flags)
            np.testing.assert_array_equal(hdus["SCI", version].data, expected)
            np.testing.assert_array_equal(hdus["ERR", version].data, error)
            np.testing.assert_array_equal(hdus["DQ", version].data, flags)
        assert hdus["TIMES"].data["t"].tolist() == [1, 2]
    deblur("a.fits -o c.fits --noise 3")
    expected = ff.deblur(image, PSF, noise=3, mask=flags)
    np.testing.assert_array_equal(fits.getdata("c.fits", "SCI", 2), expected)


def test_errors_that_say_nothing(deblur, scene):
    image, flags, error = scene(20, 20), np.zeros((20, 20), "i2"), np.full((20, 20), 2, "f4")
    holed = error.copy()
    holed[3, 4:7] = 0, np.nan, np.inf
    exposure("a.fits", [(image, 0 * error, flags), (image, holed, flags)])
    assert "were not used" in deblur("a.fits -o b.fits").err
    np.testing.assert_array_equal(fits.getdata("b.fits", "SCI", 1), ff.deblur(image, PSF))
    expected = ff.deblur(image, PSF, noise=error, mask=~np.isfinite(holed))
    np.testing.assert_array_equal(fits.getdata("b.fits", "SCI", 2), expected)


def planes(folder, volume):
    Path(folder).mkdir(parents=True)
    for z, plane in enumerate(volume):
        tifffile.imwrite(f"{folder}/z{z}.tif", plane)


def test_a_folder_of_planes_is_one_volume(deblur, scene):
    planes("stack", volume := scene(11, 12, 14))
    expected, psf = ff.deblur(volume, VOLUME), "--psf gaussian:0.6,1,1"
    assert "--planes" in deblur(f"stack -o out {psf}", status=1).err
    assert "from 11 files" in deblur(f"stack -o out --planes {psf}").out
    assert os.listdir("out") == ["stack.ome.tif"]
    np.testing.assert_array_equal(tifffile.imread("out/stack.ome.tif"), expected)

    listed = " ".join(map(str, Path("stack").iterdir()))
    deblur(f"{listed} -o stack/all.tif --planes {psf}")
    np.testing.assert_array_equal(tifffile.imread("stack/all.tif"), expected)
    assert "skipped" in deblur(f"stack -o stack/all.tif --planes {psf}").out
    tifffile.imwrite("stack/z7.tif", volume[0])
    assert "another input" in deblur(f"stack -o stack/all.tif --planes {psf}", status=1).err
    assert "overwrite the input" in deblur(f"{listed} -o stack/z1.tif --planes", status=2).err


def test_recursive_mirrors_the_tree(deblur, scene, contents):
    for folder in ("in", "in/a", "in/b/deep", "in/.hidden"):
        planes(folder, scene(2, 8, 8))
    ff.io.write("in/a/s.zarr", scene(8, 8))
    if os.name == "posix":
        Path("in/a/up").symlink_to("..")
    assert "--recursive" in deblur("in -o flat").err
    assert sorted(os.listdir("flat")) == ["z0.tif", "z1.tif"]
    for _ in range(2):
        assert deblur("in -o in/out --recursive").out.count("\n") == 7
    made = {path.relative_to("in/out").as_posix() for path in Path("in/out").rglob("*.tif")}
    assert made == {f"{folder}z{n}.tif" for folder in ("", "a/", "b/deep/") for n in (0, 1)}
    for shard in range(3):
        deblur(f"in/b -o shards --recursive --shard {shard}/3")
    assert contents("shards") == contents("in/out/b")
    deblur("in/b -o volumes --recursive --planes")
    assert os.listdir("volumes") == ["deep.ome.tif"]


def test_a_subfolder_that_may_not_be_read_is_named(deblur, scene, monkeypatch):
    for folder in ("in/open", "in/shut"):
        planes(folder, scene(1, 8, 8))
    # Modes do not keep out root, who may be running the tests.
    monkeypatch.setattr(os, "access", lambda path, mode: Path(path).name != "shut")
    assert "shut: left out" in deblur("in -o out --recursive").err
    assert os.listdir("out") == ["open"]


def test_a_format_that_is_only_read_takes_a_free_name(deblur, scene):
    os.mkdir("in")
    for name in ("a.bmp", "a.png", "b.bmp"):
        PIL.Image.fromarray(scene(8, 8).astype("u1")).save(f"in/{name}")
    deblur("in -o out")
    assert sorted(os.listdir("out")) == ["a.bmp.png", "a.png", "b.png"]


def spread_over_files(folder, channels):
    names = [f"c{n}.ome.tif" for n in range(len(channels))]
    ids = [uuid.UUID(int=n).urn for n in range(len(channels))]
    places = "".join(
        f'<TiffData FirstC="{n}" IFD="0" PlaneCount="1"><UUID FileName="{name}">{ids[n]}</UUID>'
        "</TiffData>"
        for n, name in enumerate(names)
    )
    count, rows, columns = channels.shape
    for name, own, channel in zip(names, ids, channels, strict=True):
        xml = (
            f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{own}">'
            '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="float" '
            f'SizeX="{columns}" SizeY="{rows}" SizeC="{count}" SizeZ="1" SizeT="1">'
            + "".join(f'<Channel ID="Channel:0:{n}" SamplesPerPixel="1"/>' for n in range(count))
            + f"{places}</Pixels></Image></OME>"
        )
        tifffile.imwrite(f"{folder}/{name}", channel, description=xml, metadata=None)


def test_a_dataset_in_several_files_is_restored_once(deblur, scene):
    os.mkdir("in")
    spread_over_files("in", channels := scene(3, 12, 14))
    assert deblur("in -o out").out.count("\n") == 1
    assert os.listdir("out") == ["c0.ome.tif"]
    expected = ff.deblur(channels, PSF, channel_axis=0)
    np.testing.assert_array_equal(tifffile.imread("out/c0.ome.tif"), expected)
    assert "skipped" in deblur("in/c2.ome.tif in/c0.ome.tif -o out").out
    assert "overwrite the input" in deblur("in/c0.ome.tif -o in/c1.ome.tif", status=2).err
    channels[2] += 1
    spread_over_files("in", channels)
    assert "another input" in deblur("in -o out", status=1).err


@pytest.mark.parametrize("output", ["b.zarr", "b.npz"])
def test_the_arrays_of_a_group(deblur, scene, output):
    group = zarr.create_group("a.zarr")
    for name, side in (("left", 12), ("right", 16)):
        group.create_array(name, data=scene(side, side))
    deblur(f"a.zarr -o {output} --preview p.png")
    for name in ("left", "right"):
        expected = ff.deblur(group[name][...], PSF)
        np.testing.assert_array_equal(ff.io.read(output, name).data, expected)
