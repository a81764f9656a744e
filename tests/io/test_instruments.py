"""The makers' files are read with their axes, voxel size, channels and optics."""

import json
import sys
from pathlib import Path

import h5py
import mrcfile
import nd2
import numpy as np
import pytest
from instruments import write_czi, write_imaris, write_lif, write_matlab_73, write_nd2
from numpy.testing import assert_array_equal

from fastflex import io


@pytest.mark.parametrize("packed", [False, True])
def test_each_nd2_position_is_an_image(noise, parts, packed):
    write_nd2("a.nd2", data := noise(2, 3, 4, 2, 9, 7), "TPZ", packed=packed)
    assert_array_equal(nd2.imread("a.nd2"), data)
    found = parts("a.nd2")
    assert [(name, part.role) for name, part in found.items()] == [
        (f"ROI {n}", "image") for n in range(3)
    ]
    assert_array_equal(found["ROI 2"].image.data[1, 1:3, :, 2:5], data[1, 2, 1:3, :, 2:5])
    image = io.read("a.nd2", "ROI 1")
    assert_array_equal(image.data, data[:, 1], strict=True)
    assert (image.axes, image.metadata["spacing"]) == (
        "TZCYX",
        {"T": 1.5, "Z": 0.5, "Y": 0.25, "X": 0.25},
    )
    assert image.metadata["channels"] == [{"name": f"dye {n}", "emission": 0.52} for n in range(2)]
    assert image.metadata["optics"].items() >= {"na": 1.4, "immersion": 1.515}.items()


def test_an_nd2_whose_description_defeats_the_library_keeps_its_pixels(noise, monkeypatch):
    write_nd2("a.nd2", data := noise(3, 2, 9, 7))
    monkeypatch.setattr(nd2.ND2File, "metadata", property(lambda file: {}["new key"]))
    with pytest.warns(UserWarning, match="optics could not be read"):
        assert_array_equal(io.read("a.nd2").data, data)


def test_an_nd2_of_one_frame(noise):
    write_nd2("a.nd2", data := noise(1, 9, 7), "")
    assert_array_equal(io.read("a.nd2").data, data[0], strict=True)


@pytest.mark.parametrize(("acquired", "kept"), [(9, np.s_[:2, :, 0]), (3, np.s_[0, :3, 0])])
def test_a_stopped_experiment_is_not_filled_with_zeros(noise, acquired, kept):
    write_nd2("a.nd2", data := noise(5, 4, 1, 9, 7), "TZ", acquired=acquired)
    with pytest.warns(UserWarning, match=f"stopped after {acquired} of 20 frames"):
        assert_array_equal(io.read("a.nd2").data, data[kept])


@pytest.mark.parametrize("codec", [0, 2, 4, 5, 6])
def test_each_czi_scene_is_an_image(noise, codec):
    data = noise(2, 2, 3, 18, 20) * 300
    starts = [{"S": s, "C": c, "Z": z, "X": 900 * s - 40} for s, c, z in np.ndindex(2, 2, 3)]
    write_czi("a.czi", [(data[at["S"], at["C"], at["Z"]], at) for at in starts], codec)
    image = io.read("a.czi", "right")
    assert_array_equal(image.data, data[1], strict=True)
    assert (image.axes, image.metadata["spacing"]) == ("CZYX", {"Z": 0.4, "Y": 0.1, "X": 0.1})
    assert image.metadata["optics"] == {"na": 1.2, "immersion": 1.333, "modality": "confocal"}
    assert image.metadata["channels"] == [
        {"name": "DAPI", "emission": 0.465, "excitation": 0.353, "pinhole": 0.8},
        {"name": "EGFP", "emission": 0.509},
    ]


def test_czi_tiles_are_laid_out_and_their_pyramid_is_not_mixed_in(noise, parts):
    under, over = noise(2, 8, 10, 3, dtype="u1")
    blocks = [(over, {"M": 1, "X": 6, "Y": 4}), (under, {"M": 0}), (over[:6, :8], {"scale": 2})]
    write_czi("a.czi", blocks)
    expected = np.zeros((12, 16, 3), "u1")
    expected[:8, :10], expected[4:, 6:] = under, over
    (part,) = parts("a.czi").values()
    assert (part.image.axes, part.levels) == ("YXS", [(6, 8, 3)])
    assert_array_equal(part.image.data, expected)
    assert_array_equal(part.image.data[3:9, 5:7, 1], expected[3:9, 5:7, 1])


def test_lif(noise, tmp_path):
    stack, colours = noise(3, 2, 9, 7), noise(9, 8, 3, dtype="u1")
    write_lif(tmp_path / "a.lif", {"stack": (stack, "ZCYX"), "slide": (colours, "YXS")})
    assert_array_equal(io.read("a.lif", "slide").data, colours, strict=True)
    image = io.read("a.lif", 0)
    assert_array_equal(image.data, stack, strict=True)
    assert (image.axes, image.metadata["spacing"]) == ("ZCYX", dict.fromkeys("ZYX", 0.2))
    assert image.metadata["optics"] == {"na": 1.3, "immersion": 1.46, "modality": "confocal"}
    assert image.metadata["channels"] == [
        {"name": "DAPI", "emission": 0.43, "excitation": 0.405, "pinhole": pytest.approx(58 / 43)},
        {"emission": 0.58, "excitation": 0.552, "pinhole": 1},
    ]


@pytest.mark.parametrize("name", ["a.mrc", "a.map.gz"])
@pytest.mark.parametrize("dtype", ["i1", ">i2", "u2", "f2", "f4"])
def test_mrc(noise, name, dtype):
    data = noise(4, 9, 7, dtype=dtype)
    with mrcfile.new(name, data, compression="gzip" if "gz" in name else None) as file:
        file.voxel_size = 1.1, 2.2, 11.4
        file.set_extended_header(np.zeros(100, "V1"))
    image = io.read(name)
    assert_array_equal(image.data, data)
    assert (image.axes, image.metadata["spacing"]) == ("ZYX", {"Z": 11.4, "Y": 2.2, "X": 1.1})
    assert image.metadata["units"]["X"] == "Å"


def test_what_an_mrc_header_says_of_axes_and_signs(noise):
    data = noise(4, 9, 7, dtype="u1")
    with mrcfile.new("stack.mrcs", data.view("i1")) as file:
        file.set_image_stack()
        file.header.extra2 = bytes(40) + b"IMOD" + bytes(40)
    with mrcfile.new("turned.map", data) as file:
        file.header.mapc, file.header.mapr, file.header.maps = 3, 1, 2
    assert (io.read("stack.mrcs").axes, io.read("turned.map").axes) == ("QYX", "YXZ")
    assert_array_equal(io.read("stack.mrcs").data, data, strict=True)


def test_hdf5_axes_by_each_convention(noise, parts):
    with h5py.File("a.h5", "w") as file:
        for name in ("labelled", "ilastik", "fiji", "bare"):
            file.create_dataset(f"run/{name}", data=noise(5, 6, 7), compression="gzip")
        for dimension, label in zip(file["run/labelled"].dims, ("time", "y", "x"), strict=True):
            dimension.label = label
        file["run/ilastik"].attrs["axistags"] = json.dumps({"axes": [{"key": k} for k in "yxc"]})
        file["run/fiji"].attrs["element_size_um"] = np.float32([2, 0.1, 0.1])
        expected = file["run/fiji"][...]
    axes = {name: part.image.axes for name, part in parts("a.h5").items()}
    assert axes == {
        "run/bare": "QYX",
        "run/fiji": "ZYX",
        "run/ilastik": "YXC",
        "run/labelled": "TYX",
    }
    image = io.read("a.h5", "/run/fiji")
    assert_array_equal(image.data, expected, strict=True)
    assert image.metadata["spacing"] == {"Z": 2, "Y": 0.1, "X": 0.1}


def test_hdf5_that_cannot_be_read_says_why(noise):
    with h5py.File("codec.h5", "w") as file:
        file.create_dataset("a", (8, 8), "u2", compression=311, allow_unknown_filter=True)
    layout = h5py.VirtualLayout((8, 8), "u2")
    layout[...] = h5py.VirtualSource("gone.h5", "a", (8, 8))
    with h5py.File("virtual.h5", "w") as file:
        file.create_virtual_dataset("a", layout)
    for name, cause in {"codec.h5": "pip install hdf5plugin", "virtual.h5": "gone.h5"}.items():
        with pytest.raises(ValueError, match=f"{name}.*{cause}"):
            io.read(name)


def test_imaris_is_one_image_without_its_padding(noise, parts):
    write_imaris("a.ims", data := noise(11, 2, 3, 10, 8))
    (part,) = parts("a.ims").values()
    assert_array_equal(part.image.data, data)
    assert (part.image.axes, part.levels) == ("TCZYX", [(11, 2, 3, 5, 4)])
    assert part.image.metadata["spacing"] == {"Z": 2, "Y": 0.5, "X": 0.5}
    assert part.image.metadata["channels"][1] == {"name": "dye 1", "emission": 0.52}


def test_matlab_73_is_read_as_earlier_versions_are(noise):
    write_matlab_73("a.mat", dx=0.1, title=noise(1, 5), h=(data := noise(5, 7, 6, dtype="f8")))
    assert io.read("a.mat").axes == "YXQ"
    assert_array_equal(io.read("a.mat").data, data, strict=True)


@pytest.mark.parametrize(
    ("package", "start"),
    [
        ("nd2", b"\xda\xce\xbe\x0a"),
        ("czifile", b"ZISRAWFILE"),
        ("liffile", b"p\0\0\0....*"),
        ("mrcfile", bytes(208) + b"MAP "),
        ("h5py", b"\x89HDF"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_missing_package_is_named_with_its_command(monkeypatch, package, start):
    Path("a").write_bytes(start)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf'fastflex\[instruments\]: pip install "{package}>='):
        io.read("a")
