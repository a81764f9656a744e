"""Files are read as their own documents, or their makers' programs, say."""

import struct
from pathlib import Path

import h5py
import imagecodecs
import numpy as np
import PIL.Image
import PIL.PngImagePlugin
import pytest
import tifffile
import zarr
from astropy.io import fits
from instruments import write_czi, write_nd2

from fastflex import io
from fastflex.io._colour import gamma_of
from fastflex.io._planes import open_planes
from fastflex.io._source import Source


def test_a_fast_scan_has_its_own_spacing_along_y(noise):
    image = noise(8, 16)
    write_czi("a.czi", [(image[y : y + 2], {"Y": 4 * y, "scale": (4, 1)}) for y in range(0, 8, 2)])
    read = io.read("a.czi")
    np.testing.assert_array_equal(read.data, image)
    assert read.metadata["spacing"] == pytest.approx({"Y": 0.4, "X": 0.1})


def test_a_channel_on_a_finer_grid_is_an_image_of_its_own(noise, parts):
    coarse, fine = noise(6, 6), noise(24, 24)
    write_czi("a.czi", [(fine, {"C": 0, "scale": 0.25}), (coarse, {"C": 1})])
    images = [part.image for part in parts("a.czi").values()]
    for image, data, step, name in zip(
        images, (coarse, fine), (0.1, 0.025), ("EGFP", "DAPI"), strict=True
    ):
        np.testing.assert_array_equal(image.data[...], data)
        assert image.metadata["spacing"]["X"] == pytest.approx(step)
        assert [channel["name"] for channel in image.metadata["channels"]] == [name]


def test_a_colour_nd2_has_red_first(noise, halve, valid):
    write_nd2("a.nd2", stored := noise(2, 3, 6, 8), colour=True)
    image = io.read("a.nd2")
    np.testing.assert_array_equal(image.data, stored[:, ::-1].transpose(0, 2, 3, 1))
    assert [each["emission"] for each in image.metadata["channels"]] == [0.59, 0.515, 0.42]
    halve("a.nd2", "b.ome.tif")
    assert valid("b.ome.tif").images[0].pixels.channels[0].name == "camera"


@pytest.mark.parametrize("mode", ["SpinningDiskConfocal", "MultiPhotonMicroscopy", "WideField"])
def test_the_kind_of_microscope_is_kept(noise, halve, valid, mode):
    tifffile.imwrite("a.ome.tif", noise(8, 8), metadata={"Channel": {"AcquisitionMode": mode}})
    halve("a.ome.tif", "b.zarr")
    halve("b.zarr", "c.ome.tif")
    assert valid("c.ome.tif").images[0].pixels.channels[0].acquisition_mode.value == mode


@pytest.mark.parametrize(
    ("telescope", "flagged"), [("JWST", [0, 1, 0, 1, 1]), ("HST", [0, 1, 1, 1, 1])]
)
def test_only_two_of_webbs_flags_mask(noise, parts, telescope, flagged):
    arrays = {"SCI": noise(5, 5), "DQ": np.tile(np.uint32([0, 1, 4, 512, 5]), (5, 1))}
    hdus = [
        fits.ImageHDU(data, name=name) for name, data in (arrays | {"WMAP": noise(5, 5)}).items()
    ]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"TELESCOP": telescope})), *hdus]).writeto(
        "a.fits"
    )
    found = parts("a.fits")
    assert found["SCI"].quality[0].tolist() == flagged
    assert found["WMAP"].role == "map"


@pytest.mark.parametrize("rows", [6, 7])
@pytest.mark.parametrize("order", ["TOP-DOWN", "BOTTOM-UP"])
def test_a_bayer_pattern_is_that_of_the_top_rows(rows, order):
    seen = np.tile([[0, 1], [1, 2]], (4, 4))[:rows].astype("u1")
    stored = seen[::-1] if order == "BOTTOM-UP" else seen
    fits.writeto("a.fits", stored, fits.Header({"BAYERPAT": "RGGB", "ROWORDER": order}))
    assert io.read("a.fits").metadata["bayer"] == "".join("RGB"[n] for n in stored[:2, :2].flat)


def test_stated_gains_and_offsets(noise):
    fits.writeto("a.fits", noise(4, 4), fits.Header({"GAIN": 120, "EGAIN": 0.25, "BIASLEV": 0}))
    assert io.read("a.fits").metadata["detectors"] == [{"gain": 0.25, "offset": 0}]
    tifffile.imwrite("a.ome.tif", noise(2, 5, 5), metadata={"axes": "CYX"})
    xml = tifffile.tiffcomment("a.ome.tif").replace(
        "<Image ",
        '<Instrument ID="Instrument:0"><Detector ID="Detector:0" Gain="2" Offset="100"/>'
        "</Instrument><Image ",
    )
    for gain in ('Gain="3"', ""):
        xml = xml.replace("<LightPath/>", f'<DetectorSettings ID="Detector:0" {gain}/>', 1)
    tifffile.tiffcomment("a.ome.tif", xml)
    assert io.read("a.ome.tif").metadata["detectors"] == [
        {"gain": g, "offset": 100} for g in (3, 2)
    ]


def test_big_data_viewer_stores_unsigned_samples_as_signed():
    with h5py.File("a.h5", "w") as file:
        file["t00000/s00/0/cells"] = np.full((2, 5, 5), 40000, "u2").view("i2")
    image = io.read("a.h5")
    assert (image.axes, image.data.dtype, image.data.max()) == ("ZYX", np.uint16, 40000)


def test_packed_values_are_unpacked_and_other_attributes_kept(halve, valid):
    stored = np.arange(25, dtype="i2").reshape(5, 5)
    packing = {"scale_factor": 0.5, "add_offset": 100.0, "_FillValue": 7}
    with h5py.File("a.h5", "w") as file:
        file.attrs["site"] = np.bytes_(b"<lab> & co")
        file.create_dataset("x", data=stored).attrs.update(packing | {"exposure": [1.5, 2]})
    zarr.create_array("a.zarr", data=stored, attributes=packing)
    for name in ("a.h5", "a.zarr"):
        np.testing.assert_array_equal(
            io.read(name).data, np.where(stored == 7, np.nan, stored / 2 + 100)
        )
    assert not halve("a.h5", "b.tif") + halve("a.zarr", "b.zarr")
    kept = valid("b.tif").structured_annotations.map_annotations[0].value
    assert dict(kept) == {"site": "<lab> & co", "exposure": "[1.5, 2.0]"}
    assert io.read("b.zarr").data[0, 0] == 50
    assert "HDF5 attributes" in halve("a.h5", "b.npy")


def profile(curve, space=b"RGB "):
    """A matrix profile with Display P3's primaries, whose curve has ICC's parametric form."""

    def fixed(*values):
        return struct.pack(f">{len(values)}i", *(round(65536 * value) for value in values))

    trc = b"para" + struct.pack(">4xH2x", 3 * (len(curve) > 1)) + fixed(*curve)
    primaries = [(0.5151, 0.2412, -0.0011), (0.292, 0.6922, 0.0419), (0.1571, 0.0666, 0.7841)]
    white = fixed(0.9642, 1, 0.8249)
    tags = {b"wtpt": b"XYZ \0\0\0\0" + white, b"kTRC": trc}
    for letter, xyz in zip((b"r", b"g", b"b"), primaries, strict=True):
        tags |= {letter + b"XYZ": b"XYZ \0\0\0\0" + fixed(*xyz), letter + b"TRC": trc}
    table, body, start = struct.pack(">I", len(tags)), b"", 132 + 12 * len(tags)
    for name, content in tags.items():
        table += name + struct.pack(">II", start + len(body), len(content))
        body += content
    head = struct.pack(
        ">I4xI4s4s4s12x4s28x", start + len(body), 4 << 24, b"mntr", space, b"XYZ ", b"acsp"
    )
    return (head + white).ljust(128, b"\0") + table + body


def chunks(**contents):
    info = PIL.PngImagePlugin.PngInfo()
    for name, content in contents.items():
        info.add(name.encode(), content)
    return {"pnginfo": info}


P3 = profile((2.4, 1 / 1.055, 0.055 / 1.055, 1 / 12.92, 0.04045))


@pytest.mark.parametrize(
    ("name", "mode", "options", "gamma"),
    [
        ("a.png", "RGB", {}, 1),
        ("a.png", "RGB", chunks(gAMA=struct.pack(">I", 45455)), 2.2),
        ("a.png", "L", chunks(gAMA=struct.pack(">I", 100000)), 1),
        ("a.png", "RGB", chunks(cICP=bytes([12, 13, 0, 1])), "srgb"),
        ("a.png", "RGB", {"icc_profile": P3}, "srgb"),
        ("a.tif", "RGB", {"icc_profile": P3}, "srgb"),
        ("a.tif", "RGB", {"icc_profile": profile([1.0])}, 1),
        ("a.png", "L", {"icc_profile": profile([2.2], b"GRAY")}, 2.2),
        ("a.jpg", "RGB", {"icc_profile": profile([1.8])}, 1.8),
        ("a.webp", "RGB", {"quality": 90}, "srgb"),
        ("a.webp", "RGB", {"lossless": True}, 1),
    ],
)
def test_the_encoding_is_what_the_file_states(noise, name, mode, options, gamma):
    PIL.Image.fromarray(noise(8, 8, 3, dtype="u1")).convert(mode).save(name, **options)
    io.write("b.png", io.read(name))
    for each in (name, "b.png"):
        assert gamma_of(io.read(each).metadata) == pytest.approx(gamma, abs=0.011)


def test_imagej_leaves_out_a_spacing_of_one(noise):
    for name, unit in (("a.tif", "um"), ("b.tif", "pixel")):
        tifffile.imwrite(name, noise(5, 6, 7), imagej=True, metadata={"axes": "ZYX", "unit": unit})
    assert io.read("a.tif").metadata["spacing"]["Z"] == 1
    assert "Z" not in io.read("b.tif").metadata["spacing"]
    lateral = {"spacing": dict.fromkeys("YX", 0.1), "units": dict.fromkeys("YX", "µm")}
    io.write("c.tif", io.Image(noise(5, 6, 7), "ZYX", lateral))
    assert io.read("c.tif").metadata["spacing"] == pytest.approx(lateral["spacing"])


@pytest.mark.parametrize(
    ("fields", "function"),
    [
        ({"cf": 0, "c0": -32768.0, "c1": 1.0}, lambda x: x - 32768),
        ({"cf": 1, "c0": 1.0, "c1": 0.5, "c2": 0.25}, lambda x: 1 + x / 2 + x**2 / 4),
        ({"cf": 4, "c0": 2.0, "c1": 0.01}, lambda x: 2 * np.exp(x / 100)),
    ],
)
def test_imagejs_calibration_is_applied_once(noise, halve, fields, function):
    tifffile.imwrite("a.tif", stored := noise(6, 7), imagej=True, metadata=fields | {"vunit": "HU"})
    np.testing.assert_allclose(io.read("a.tif").data, function(stored.astype(float)), rtol=1e-6)
    halve("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as tiff:
        assert (tiff.imagej_metadata.get("cf"), tiff.imagej_metadata["vunit"]) == (None, "HU")


@pytest.mark.parametrize(("time", "word"), [("µs", "microsecond"), ("ns", "nanosecond")])
def test_units_come_back(noise, valid, time, word):
    sizes = {"spacing": {"T": 2.0, "Y": 1.5, "X": 1.5}, "units": {"T": time, "Y": "Å", "X": "Å"}}
    for name in ("a.fits", "a.ome.zarr"):
        io.write(name, io.Image(noise(2, 6, 6), "TYX", sizes))
    assert io.read("a.fits").metadata["units"] == {"Y": "Å", "X": "Å"}
    assert io.read("a.ome.zarr").metadata["units"] == sizes["units"]
    axes = valid("a.ome.zarr").ome_attributes.multiscales[0].axes
    assert [axis.unit for axis in axes] == [word, "angstrom", "angstrom"]


@pytest.mark.parametrize("order", "<>")
def test_a_tiffs_other_tags_are_kept(noise, halve, order):
    more = [(33723, "B", 8, b"\x1c\x02\x78\x00\x03abc"), (34682, "s", 0, "[Beam]\r\nHV=5000\r\n")]
    more += [(60000, "H", 3, (1, 2, 515)), (60001, "2I", 1, (1, 3)), (60002, "d", 1, 0.25)]
    options = {"byteorder": order, "datetime": "2020:01:02 03:04:05", "compression": "zlib"}
    tifffile.imwrite("a.tif", noise(6, 7), extratags=more, **options)
    assert not halve("a.tif", "b.tif")
    with tifffile.TiffFile("a.tif") as old, tifffile.TiffFile("b.tif") as new:
        for code in (306, *(tag[0] for tag in more)):
            assert new.pages[0].tags[code].value == old.pages[0].tags[code].value
    assert "TIFF tags" in halve("a.tif", "b.fits")


@pytest.mark.parametrize("apart", [False, True])
def test_an_animation_stays_one(noise, halve, apart):
    first, *rest = frames = [PIL.Image.fromarray(noise(6, 7, 3, dtype="u1")) for _ in range(4)]
    durations = [40, 100, 2500, 70][apart:]
    first.save("a.png", append_images=rest, duration=durations, loop=3, default_image=apart)
    halve("a.png", "b.png")
    with PIL.Image.open("b.png") as result:
        assert (result.n_frames, result.info["loop"]) == (4, 3)
        for number, frame in enumerate(frames):
            result.seek(number)
            np.testing.assert_allclose(np.array(result), np.array(frame) / 2, atol=0.5)
            assert result.info.get("duration") == ([None] * apart + durations)[number]


def test_each_frame_of_a_16_bit_animation(noise):
    Path("a.png").write_bytes(imagecodecs.apng_encode(frames := 300 * noise(3, 6, 7, 3)))
    np.testing.assert_array_equal(io.read("a.png", 2).data, frames[2])


def planes(names):
    """The volume in which each file's plane holds its place among `names`, and the warnings."""
    for number, name in enumerate(names.split()):
        np.save(f"{name}.npy", np.full((5, 5), number))
    image = open_planes(source := Source(Path())).parts[0].image
    return image.axes, image.data[..., 0, 0].tolist(), source.notes


@pytest.mark.parametrize(
    "names",
    [
        "z0.0um z0.25um z0.5um z0.75um z1.0um",
        "z-1.0 z-0.5 z0.0 z0.5",
        "a-8 a-9 a-10 a-11",
        "s1.1 s1.2 s1.3 s1.4 s1.5 s1.6 s1.7 s1.8 s1.9 s1.10",
        "img8_z0.33 img9_z0.67 img10_z1",
    ],
)
def test_planes_are_in_the_order_of_their_numbers(names):
    assert planes(names) == ("ZYX", list(range(len(names.split()))), [])


def test_planes_of_several_channels():
    assert planes("z00_ch0 z01_ch0 z02_ch0 z00_ch1 z01_ch1 z02_ch1") == (
        "CZYX",
        [[0, 1, 2], [3, 4, 5]],
        [],
    )


@pytest.mark.parametrize(
    "names", ["t0_z0 t0_z1 t1_z0 t1_z1", "z0_dapi z0_gfp z1_dapi z1_gfp", "z0_c0 z1_c0 z0_c1"]
)
def test_planes_of_several_volumes_are_refused(names):
    with pytest.raises(ValueError, match=r"several volumes|numbers of planes"):
        planes(names)
