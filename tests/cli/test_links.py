"""Nothing outside the inputs is read into an output, and no input is replaced."""

import os
import sys
from pathlib import Path

import h5py
import numpy as np
import PIL.Image
import pytest
import tifffile
import zarr

import fastflex as ff
from fastflex._cli import main

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs symbolic links")


def storage(member, pixels):
    pixels.tofile(member)
    with h5py.File("in/a.h5", "w") as file:
        file.create_dataset("x", pixels.shape, "f4", external=[(member, 0, pixels.nbytes)])
    return "in/a.h5"


def link(member, pixels):
    with h5py.File(member, "w") as other, h5py.File("in/a.h5", "w") as file:
        other["x"] = pixels
        file.create_group("entry")["x"] = h5py.ExternalLink(os.path.relpath(member, "in"), "x")
    return "in/a.h5"


def virtual(member, pixels):
    layout = h5py.VirtualLayout(pixels.shape, "f4")
    layout[...] = h5py.VirtualSource(os.path.abspath(member), "x", pixels.shape)
    with h5py.File(member, "w") as other, h5py.File("in/a.h5", "w") as file:
        other["x"] = pixels
        file.create_virtual_dataset("x", layout)
    return "in/a.h5"


def link_to_storage(member, pixels):
    storage(member, pixels)
    with h5py.File("in/b.h5", "w") as file:
        file["x"] = h5py.ExternalLink("a.h5", "x")
    return "in/b.h5"


def chunk(member, pixels):
    zarr.create_array("in/a.zarr", data=pixels, overwrite=True)
    os.replace("in/a.zarr/c/0/0", member)
    os.symlink(os.path.abspath(member), "in/a.zarr/c/0/0")
    return "in/a.zarr"


def ome_set(member, pixels):
    tifffile.imwrite(member, pixels, ome=True, metadata={"UUID": "urn:uuid:1"})
    uuid = f'<UUID FileName="{os.path.relpath(member, "in")}">urn:uuid:1</UUID>'
    named = f'<TiffData IFD="0" PlaneCount="1">{uuid}</TiffData>'
    tifffile.imwrite("in/a.ome.tif", 0 * pixels, metadata={"UUID": "urn:uuid:0"})
    xml = tifffile.tiffcomment("in/a.ome.tif")
    tifffile.tiffcomment("in/a.ome.tif", xml.replace('<TiffData IFD="0" PlaneCount="1"/>', named))
    return "in/a.ome.tif"


HDF5 = [storage, link, virtual, link_to_storage]


@pytest.fixture(autouse=True)
def _folders(_in_an_empty_folder):
    os.mkdir("in")
    os.mkdir("private")


@pytest.mark.parametrize("make", [*HDF5, pytest.param(chunk, marks=posix), ome_set])
def test_a_member_outside_the_folder_needs_follow_links(deblur, scene, make):
    name = make("private/diary", pixels := scene(12, 12))
    np.save("plain.npy", pixels)
    for line, status in (
        (name, 1),
        (f"plain.npy --mask {name}", 2),
        (f"plain.npy --psf {name}", 2),
    ):
        error = deblur(f"{line} -o b.npy", status=status).err
        assert "diary" in error
        assert "--follow-links" in error
    assert not os.path.exists("b.npy")
    with pytest.raises(ValueError, match="diary"):
        ff.io.read(name)
    np.testing.assert_array_equal(ff.io.read(name, follow_links=True).data, pixels)
    deblur(f"{name} -o b.npy --follow-links")
    make("private/diary", scene(12, 12, seed=1))
    assert "another input" in deblur(f"{name} -o b.npy --follow-links", status=1).err


@pytest.mark.parametrize("make", HDF5)
def test_a_member_in_the_folder_is_read_and_never_replaced(deblur, scene, make):
    name = make("in/pixels.npy", scene(12, 12))
    deblur(f"{name} -o b.npy")
    assert "overwrite the input" in deblur(f"{name} -o in/pixels.npy --overwrite", status=2).err


@posix
def test_a_link_in_a_store_is_not_copied_through(deblur, scene):
    zarr.create_group("a.zarr").create_array("x", data=scene(12, 12))
    Path("diary").write_text("private")
    os.symlink("../diary", "a.zarr/notes")
    assert "diary" in deblur("a.zarr -o b.zarr", status=1).err
    os.remove("a.zarr/notes")
    os.symlink(".", "a.zarr/again")
    assert "circle" in deblur("a.zarr -o b.zarr --follow-links", status=1).err


@posix
def test_a_set_that_is_linked_into_a_working_folder(deblur, scene):
    link("in/pixels.h5", scene(12, 12))
    for name in ("a.h5", "pixels.h5"):
        os.symlink(f"../in/{name}", f"private/{name}")
    deblur("private/a.h5 -o b.npy")


@pytest.mark.parametrize("name", ["restored.png", "race.csv"])
def test_compare_does_not_replace_its_input(scene, contents, capsys, name):
    PIL.Image.fromarray(scene(64, 64).astype("u1")).save(name, "PNG")
    before = contents(".")
    assert main(["compare", name, "-o", "."]) == 2
    assert "would overwrite the input" in capsys.readouterr().err
    assert contents(".") == before
