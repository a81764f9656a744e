"""Files made by the libraries that people use are read as they are meant to be seen."""

import imagecodecs
import numpy as np
import PIL.Image
import PIL.ImageCms
import PIL.ImageOps
import pytest
import scipy.io
import tifffile
import zarr
from astropy.io import fits
from astropy.wcs import WCS

from fastflex import io

PROFILE = PIL.ImageCms.ImageCmsProfile(PIL.ImageCms.createProfile("sRGB")).tobytes()
AWKWARD = "µ <a&b> 'c' \"d\" $x$"


def noise(shape, dtype="uint8"):
    top = 256 if dtype == "uint8" else 30000
    return np.random.default_rng(0).integers(top, size=shape).astype(dtype)


def copied(path, name):
    io.write(path.with_name(name), io.read(path))
    return path.with_name(name)


@pytest.mark.parametrize(
    "suffix", [".tif", ".ome.tif", ".fits", ".fits.gz", ".fz", ".npy", ".npz", ".zarr", ".ome.zarr"]
)
@pytest.mark.parametrize(
    ("axes", "shape", "dtype"),
    [
        ("YX", (9, 7), ">f4"),
        ("ZYX", (3, 8, 4), "u2"),
        ("YXS", (6, 5, 4), "u1"),
        ("TZCYX", (2, 3, 2, 5, 6), "f8"),
    ],
)
def test_scientific_formats_keep_values_axes_and_record(tmp_path, suffix, axes, shape, dtype):
    data, record = noise(shape, dtype)[..., ::-1], {"name": AWKWARD * 9}
    io.write(tmp_path / f"a{suffix}", io.Image(data, axes, {"fastflex": record}))
    image = io.read(tmp_path / f"a{suffix}")
    assert (image.axes, image.metadata["fastflex"]) == (axes, record)
    assert image.data.dtype == np.dtype(dtype).newbyteorder("=")
    assert image.data.flags.writeable
    np.testing.assert_array_equal(image.data, data)


@pytest.mark.parametrize(
    "suffix", [".tif", ".ome.tif", ".fits", ".npy", ".npz", ".zarr", ".ome.zarr"]
)
def test_voxel_size_survives(tmp_path, suffix):
    spacing, units = {"Z": 2.5, "Y": 0.25, "X": 0.125}, dict.fromkeys("ZYX", "µm")
    image = io.Image(noise((3, 8, 8)), "ZYX", {"spacing": spacing, "units": units})
    io.write(tmp_path / f"a{suffix}", image)
    metadata = io.read(tmp_path / f"a{suffix}").metadata
    assert (metadata["spacing"], metadata["units"]) == (pytest.approx(spacing), units)


@pytest.mark.parametrize(
    "options",
    [
        {"bigtiff": True},
        {"byteorder": ">"},
        {"compression": "lzw", "predictor": True},
        {"compression": "zstd", "tile": (16, 16)},
    ],
)
def test_tiff_encodings(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", data := noise((40, 33), "uint16"), **options)
    np.testing.assert_array_equal(io.read(tmp_path / "a.tif").data, data, strict=True)


def test_planar_tiff_is_read_with_samples_last_and_keeps_its_planes_and_profile(tmp_path):
    data = noise((3, 9, 7))
    options = {"photometric": "rgb", "planarconfig": "separate", "iccprofile": PROFILE}
    tifffile.imwrite(tmp_path / "a.tif", data, **options)
    assert io.read(tmp_path / "a.tif").axes == "YXS"
    for name in ("b.tif", "b.ome.tif", "b.fits"):
        read = fits.getdata if name == "b.fits" else tifffile.imread
        np.testing.assert_array_equal(read(copied(tmp_path / "a.tif", name)), data)
        np.testing.assert_array_equal(io.read(tmp_path / name).data, np.moveaxis(data, 0, -1))
    for name in ("b.tif", "b.png"):
        with PIL.Image.open(copied(tmp_path / "a.tif", name)) as picture:
            np.testing.assert_array_equal(picture, np.moveaxis(data, 0, -1))
            assert picture.info["icc_profile"] == PROFILE


@pytest.mark.parametrize("dtype", ["bool", "uint8", "uint16"])
def test_tiff_in_which_zero_is_white(tmp_path, dtype):
    data = (noise((9, 16)) % 2).astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", data, photometric="miniswhite")
    np.testing.assert_array_equal(io.read(tmp_path / "a.tif").data, ~data)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_palettes_become_colours(tmp_path, name):
    picture = PIL.Image.fromarray(noise((9, 7, 3))).quantize(20)
    picture.save(tmp_path / name)
    np.testing.assert_array_equal(
        io.read(tmp_path / name).data, np.array(picture.convert("RGB")), strict=True
    )


def test_a_microscopes_palette_only_tints(tmp_path):
    green = np.outer([0, 257, 0], np.arange(256)).astype("uint16")
    tifffile.imwrite(tmp_path / "a.tif", data := noise((9, 7)), imagej=True, colormap=green)
    np.testing.assert_array_equal(io.read(tmp_path / "a.tif").data, data)


@pytest.mark.parametrize("name", ["a.jpg", "a.tif"])
def test_cmyk_becomes_rgb(tmp_path, name):
    PIL.Image.new("CMYK", (16, 16), (255, 0, 0, 0)).save(tmp_path / name)
    with pytest.warns(UserWarning, match="CMYK"):
        np.testing.assert_allclose(io.read(tmp_path / name).data[3, 3], [0, 255, 255], atol=2)


def test_imagej_stack_of_three_planes_is_a_volume(tmp_path):
    given = {
        "axes": "ZYX",
        "spacing": 2.5,
        "unit": "\\u00B5m",
        "Info": AWKWARD,
        "Labels": ["1", "b", "c"],
    }
    tifffile.imwrite(
        tmp_path / "a.tif", noise((3, 8, 8), "f4"), imagej=True, resolution=(4, 2), metadata=given
    )
    image = io.read(tmp_path / "a.tif")
    assert (image.axes, image.metadata["spacing"]) == ("ZYX", {"X": 0.25, "Y": 0.5, "Z": 2.5})
    with tifffile.TiffFile(copied(tmp_path / "a.tif", "b.tif")) as tiff:
        assert tiff.series[0].axes == given.pop("axes")
        assert given.items() <= tiff.imagej_metadata.items()
        assert tiff.pages.first.resolution == (4, 2)


def test_ome_names_stay_text(tmp_path):
    given = {
        "axes": "CYX",
        "Name": AWKWARD,
        "PhysicalSizeX": 65.0,
        "PhysicalSizeXUnit": "nm",
        "Channel": {"Name": ["007", "true"], "EmissionWavelength": [520.0, 610.0]},
        "Plane": {"ExposureTime": [0.1, 0.2]},
    }
    tifffile.imwrite(tmp_path / "a.ome.tif", noise((2, 8, 8)), metadata=given)
    metadata = io.read(copied(tmp_path / "a.ome.tif", "b.tif")).metadata
    assert metadata["ome"]["Name"] == AWKWARD
    channels = [(c["Name"], c["EmissionWavelength"]) for c in metadata["ome"]["Channel"]]
    assert channels == [("007", "520.0"), ("true", "610.0")]
    assert [plane["ExposureTime"] for plane in metadata["ome"]["Plane"]] == ["0.1", "0.2"]
    assert (metadata["spacing"]["X"], metadata["units"]["X"]) == (65, "nm")


def test_ome_text_that_looks_escaped_is_kept(tmp_path):
    name = "a &amp; <b>"
    io.write(tmp_path / "a.ome.tif", io.Image(noise((8, 8)), "YX", {"ome": {"Name": name}}))
    assert io.read(tmp_path / "a.ome.tif").metadata["ome"]["Name"] == name


@pytest.mark.parametrize("shape", [(9, 7), (9, 7, 2), (9, 7, 3), (9, 7, 4)])
@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_png_at_full_depth(tmp_path, shape, dtype):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(data := noise(shape, dtype)))
    np.testing.assert_array_equal(io.read(tmp_path / "a.png").data, data, strict=True)
    again = imagecodecs.png_decode(copied(tmp_path / "a.png", "b.png").read_bytes())
    np.testing.assert_array_equal(again, data, strict=True)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".jpg", ".png"])
def test_orientation_is_applied_once(tmp_path, orientation, suffix):
    exif = PIL.Image.Exif()
    exif.update({274: orientation, 271: "maker"})
    PIL.Image.fromarray(noise((9, 7, 3))).save(path := tmp_path / f"a{suffix}", exif=exif)
    with PIL.Image.open(path) as picture:
        seen = np.array(PIL.ImageOps.exif_transpose(picture))
    np.testing.assert_array_equal(io.read(path).data, seen)
    with PIL.Image.open(copied(path, "b.png")) as picture:
        assert picture.getexif()[271] == "maker"
        np.testing.assert_array_equal(PIL.ImageOps.exif_transpose(picture), seen)


def test_a_picture_beyond_pillows_own_limit_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(PIL.Image, "MAX_IMAGE_PIXELS", 10)
    for name in ("a.png", "a.jpg"):
        PIL.Image.new("L", (20, 20)).save(tmp_path / name)
        assert io.read(tmp_path / name).data.shape == (20, 20)


@pytest.mark.parametrize("suffix", [".png", ".jpg"])
def test_restored_mid_grey_is_saved_as_mid_grey(tmp_path, suffix):
    PIL.Image.new("L", (16, 16), 128).save(path := tmp_path / f"a{suffix}")
    image = io.read(path)
    image.data = image.data.astype("float32") - 0.2
    io.write(path, image)
    np.testing.assert_array_equal(io.read(path).data, np.full((16, 16), 128, "uint8"), strict=True)


@pytest.mark.parametrize(("value", "expected"), [(0.5, 128), (128.0, 128), (30000.0, 30000)])
def test_floats_of_unknown_origin_go_by_their_range(tmp_path, value, expected):
    with pytest.warns(UserWarning, match="no white level"):
        io.write(tmp_path / "a.png", np.full((4, 4), value))
    assert (io.read(tmp_path / "a.png").data == expected).all()


def test_overshoot_saturates_with_a_warning(tmp_path):
    image = io.Image(np.array([[-900.0, 7.6, 70000.0]]), "YX", {"dtype": "uint16"})
    with pytest.warns(UserWarning, match="2 of 3 samples"):
        io.write(tmp_path / "a.png", image)
    assert io.read(tmp_path / "a.png").data.tolist() == [[0, 8, 65535]]


def test_fits_scaling_and_blanks(tmp_path):
    hdu = fits.PrimaryHDU(np.array([[1, 2], [3, -99]], "int16"))
    hdu.header.update(BSCALE=0.5, BZERO=10, BLANK=-99)
    hdu.writeto(tmp_path / "a.fits", checksum=True)
    for data in (
        io.read(tmp_path / "a.fits").data,
        fits.getdata(copied(tmp_path / "a.fits", "b.fits")),
    ):
        np.testing.assert_array_equal(data, [[10.5, 11], [11.5, np.nan]])
    assert "CHECKSUM" not in fits.getheader(tmp_path / "b.fits")


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_fits_extensions_keep_both_headers_and_the_wcs(tmp_path, kind):
    wcs = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 83.6, "CRVAL2": 22.0})
    data = noise((8, 8), "int16")
    table = fits.BinTableHDU.from_columns([fits.Column("a", "E", array=[1.0])])
    primary = fits.PrimaryHDU(header=fits.Header({"TELESCOP": "ours"}))
    images = [kind(data + n, wcs.to_header(), name=name) for n, name in enumerate(["SCI", "ERR"])]
    fits.HDUList([primary, table, *images]).writeto(path := tmp_path / "a.fits")
    with pytest.warns(UserWarning, match=r"a\.fits.*2 images.*index"):
        np.testing.assert_array_equal(io.read(path).data, data)
    np.testing.assert_array_equal(io.read(path, "ERR").data, data + 1)
    io.write(tmp_path / "b.fits", io.read(path, 1))
    with fits.open(tmp_path / "b.fits") as hdus:
        assert hdus[0].header["TELESCOP"] == "ours"
        assert WCS(hdus["ERR"].header).wcs.compare(wcs.wcs, 1)
        np.testing.assert_array_equal(hdus["ERR"].data, data + 1)
    with pytest.raises(ValueError, match=r"no image 2.*1 \(ERR\)"):
        io.read(path, 2)


def test_numpy_reads_what_is_written_with_metadata(tmp_path):
    image = io.Image(noise((3, 8, 8)), "ZYX")
    for name in ("a.npy", "a.npz"):
        io.write(tmp_path / name, image)
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy", mmap_mode="r"), image.data)
    with np.load(tmp_path / "a.npz") as arrays:
        np.testing.assert_array_equal(list(arrays.values()), [image.data])


@pytest.mark.parametrize("version", ["4", "5"])
def test_matlab(tmp_path, version):
    scipy.io.savemat(
        tmp_path / "a.mat", {"dx": 0.1, "h": (data := noise((5, 7), "f8"))}, format=version
    )
    np.testing.assert_array_equal(io.read(tmp_path / "a.mat").data, data)


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_gives_its_finest_level(tmp_path, version):
    def level(n):
        return {
            "path": f"s{n}",
            "coordinateTransformations": [{"type": "scale", "scale": [2, n, n]}],
        }

    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    ome = {"multiscales": [{"axes": axes, "datasets": [level(1), level(2)]}], "omero": {"id": 1}}
    group = zarr.create_group(
        tmp_path / "a.zarr", zarr_format=version, attributes={"ome": ome} if version == 3 else ome
    )
    group["s1"], group["s2"] = noise((3, 8, 8)), noise((3, 4, 4))
    image = io.read(copied(tmp_path / "a.zarr", "b.zarr"))
    assert (image.axes, image.metadata["spacing"]) == ("ZYX", {"Z": 2, "Y": 1, "X": 1})
    np.testing.assert_array_equal(image.data, noise((3, 8, 8)))
    written = zarr.open_group(tmp_path / "b.zarr", mode="r", zarr_format=version)
    assert written.attrs.get("ome", written.attrs)["omero"] == {"id": 1}


def test_content_decides_the_format(tmp_path):
    PIL.Image.fromarray(data := noise((9, 7))).save(tmp_path / "a.jpg", "PNG")
    np.testing.assert_array_equal(io.read(tmp_path / "a.jpg").data, data)
