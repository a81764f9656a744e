"""Other formats of photographs, and the notes that pictures and maps carry."""

from pathlib import Path

import imagecodecs
import numpy as np
import PIL.Image
import pytest
import tifffile
from numpy.testing import assert_array_equal

from fastflex import io
from fastflex.io._formats import output_name

XMP = '<x:xmpmeta xmlns:x="adobe:ns:meta/"><title>Größe</title></x:xmpmeta>'.encode()


@pytest.mark.parametrize("shape", [(9, 7), (9, 7, 3)])
@pytest.mark.parametrize("suffix", [".bmp", ".webp", ".pnm", ".jp2", ".j2k"])
def test_eight_bits(noise, suffix, shape):
    PIL.Image.fromarray(noise(*shape, dtype="u1")).save(f"a{suffix}", lossless=True)
    with PIL.Image.open(f"a{suffix}") as picture:
        assert_array_equal(io.read(f"a{suffix}").data, np.array(picture), strict=True)


@pytest.mark.parametrize(("magic", "shape"), [(b"P5", (9, 7)), (b"P6", (9, 7, 3))])
def test_sixteen_bits_are_not_cut(noise, magic, shape):
    data = noise(*shape) * 301
    Path("a.pgm").write_bytes(magic + b"\n# ours\n7 9\n65535\n" + data.astype(">u2").tobytes())
    Path("a.jp2").write_bytes(imagecodecs.jpeg2k_encode(data, level=0))
    for name in ("a.pgm", "a.jp2"):
        assert_array_equal(io.read(name).data, data, strict=True)


def test_what_is_only_read_gets_another_suffix():
    names = ["a.ND2", "a.map.gz", "a.b.h5", "a.webp", "a.fits.gz"]
    assert " ".join(map(output_name, names)) == "a.ome.tif a.ome.tif a.b.ome.tif a.png a.fits.gz"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["b.jpg", "b.png", "b.tif"])
def test_xmp_is_kept(noise, name):
    PIL.Image.fromarray(noise(9, 7, 3, dtype="u1")).save("a.jpg", xmp=XMP)
    io.write(name, io.read("a.jpg"))
    with PIL.Image.open(name) as picture:
        assert picture.info["xmp"] == XMP
    with pytest.warns(UserWarning, match="NPY cannot hold it: the XMP"):
        io.write("b.npy", io.read(name))


def test_geotiff_stays_in_its_place(noise, halve):
    keys = (1, 1, 0, 2, 1024, 0, 1, 1, 3072, 0, 1, 32633)
    notes = '<GDALMetadata><Item name="STATISTICS_MEAN">9</Item>'
    notes += '<Item name="BY">us</Item></GDALMetadata>'
    tags = {33550: ("d", (30, 30, 0)), 33922: ("d", (0, 0, 0, 5e5, 4e6, 0)), 34735: ("H", keys)}
    tags |= {34737: ("s", "WGS 84|"), 42112: ("s", notes), 42113: ("s", "-9999")}
    extra = [(code, kind, len(value), value, True) for code, (kind, value) in tags.items()]
    tifffile.imwrite("a.tif", noise(8, 9), extratags=extra, metadata=None)
    assert halve("a.tif", "b.tif") == ""
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile("b.tif") as after:
        assert after.geotiff_metadata == before.geotiff_metadata
        assert after.pages.first.nodata == -9999
        assert after.gdal_metadata == '<GDALMetadata><Item name="BY">us</Item></GDALMetadata>'
    assert "GeoTIFF tags (georeferencing)" in halve("a.tif", "b.fits")
