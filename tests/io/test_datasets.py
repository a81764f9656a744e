"""FITS files and archives of several arrays, and folders of planes."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from fastflex import io
from fastflex.io._planes import open_planes
from fastflex.io._source import Source


def write_exposure(noise, name="a.fits"):
    """Two chips with their errors and flags, and a table."""
    hdus = [fits.PrimaryHDU(header=fits.Header({"TELESCOP": "ours"}))]
    for chip in (1, 2):
        for kind, dtype in {"SCI": "u2", "ERR": "f4", "DQ": "i2"}.items():
            data = noise(8, 9, dtype=dtype)
            hdus.append(fits.ImageHDU(data % 2 * 4 if kind == "DQ" else data, name=kind, ver=chip))
    hdus.append(fits.BinTableHDU.from_columns([fits.Column("a", "E", array=[1.5])], name="STARS"))
    fits.HDUList(hdus).writeto(name, checksum=True)
    return fits.HDUList(hdus)


def test_each_image_has_its_own_errors_and_flags(noise, parts):
    hdus, found = write_exposure(noise), parts("a.fits")
    assert [part.role for part in found.values()] == ["image", "error", "quality"] * 2
    for chip in (1, 2):
        assert_array_equal(found[f"SCI,{chip}"].error, hdus["ERR", chip].data)
        assert_array_equal(found[f"SCI,{chip}"].quality, hdus["DQ", chip].data != 0)


@pytest.mark.parametrize(("name", "power"), [("VARIANCE", 2), ("IVAR", -2), ("SIGMA", 1)])
def test_other_forms_of_errors_are_standard_deviations(noise, parts, name, power):
    deviation = noise(8, 9, dtype="f4") + 1
    hdus = [fits.PrimaryHDU(noise(8, 9)), fits.ImageHDU(deviation**power, name=name)]
    fits.HDUList(hdus).writeto("a.fits")
    assert_allclose(parts("a.fits")["PRIMARY"].error, deviation, 1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", [".fits", ".fits.gz", ".fz"])
@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_all_else_in_a_fits_file_is_copied(noise, halve, name, suffix):
    before = write_exposure(noise, name)
    assert "ERR,1, ERR,2: copied, and describes the input" in halve(name, f"b{suffix}")
    with fits.open(f"b{suffix}", checksum=True) as after:
        after.verify("exception")
        assert [(hdu.name, hdu.ver) for hdu in after] == [(hdu.name, hdu.ver) for hdu in before]
        assert after[0].header["TELESCOP"] == "ours"
        assert "describes the input" in str(after["ERR", 2].header["HISTORY"])
        for old, new in zip(before[1:], after[1:], strict=True):
            assert_array_equal(new.data, old.data / 2 if old.name == "SCI" else old.data)


def test_a_tiff_holds_the_images_and_names_the_table(noise, halve):
    before = write_exposure(noise)
    assert "FITS header (WCS and other cards); what is no image (STARS)" in halve("a.fits", "b.tif")
    assert_array_equal(tifffile.imread("b.tif", series=3), before["SCI", 2].data / 2)
    assert_array_equal(io.read("b.tif", "DQ,2").data, before["DQ", 2].data)


@pytest.mark.parametrize(
    ("cards", "pattern"), [({}, "RGGB"), ({"XBAYROFF": 1}, "GRBG"), ({"YBAYROFF": 1}, "GBRG")]
)
def test_a_raw_mosaic_is_known_as_one(noise, cards, pattern):
    fits.writeto("a.fits", noise(8, 8), fits.Header({"BAYERPAT": "RGGB", **cards}))
    for name in ("b.fits", "b.tif"):
        io.write(name, io.read("a.fits"))
        assert io.read(name).metadata["bayer"] == pattern


def test_an_archive_keeps_its_other_arrays(noise, halve):
    arrays = {"a": noise(8, 8), "mask": noise(8, 8), "b": noise(6, 7), "dx": np.array(0.1)}
    np.savez_compressed("a.npz", **arrays)
    halve("a.npz", "b.npz")
    with np.load("b.npz") as result:
        assert list(result) == list(arrays)
        for name, data in arrays.items():
            assert_array_equal(result[name], data / 2 if len(name) == 1 else data)


def test_planes_are_in_the_order_of_their_numbers(noise):
    data = noise(12, 6, 7)
    for z, plane in enumerate(data):
        tifffile.imwrite(f"z{z}.tif", plane)
    (part,) = open_planes(source := Source(Path())).parts
    assert (part.image.axes, source.notes) == ("ZYX", [])
    assert_array_equal(part.image.data[3:, 2:4], data[3:, 2:4])
    Path("z4.tif").unlink()
    open_planes(source)
    assert "jumps after z3.tif" in source.notes[0]
    tifffile.imwrite("z4.tif", data[4, 1:])
    with pytest.raises(ValueError, match=r"z4\.tif holds uint16 with axes YX and shape \(5, 7\)"):
        open_planes(source)


def test_names_never_leave_a_file_without_images(noise, parts):
    hdus = [fits.ImageHDU(noise(8, 9), name=name) for name in ("EXP1", "EXP2", "MASK")]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto("a.fits")
    assert [part.role for part in parts("a.fits").values()] == ["image", "image", "mask"]
