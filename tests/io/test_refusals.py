"""Files that cannot be read or written are refused by name, and nothing is lost."""

import struct
import sys
import tomllib
import warnings
import zlib
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import PIL.Image
import pytest
import tifffile
import zarr
from astropy.io import fits
from instruments import write_czi, write_lif, write_matlab_73, write_nd2
from packaging.requirements import Requirement

from fastflex import io
from fastflex._support.atomic import whole_or_nothing
from fastflex._support.extras import EXTRAS

STACK = np.random.default_rng(0).integers(256, size=(5, 40, 40)).astype("uint8")


def pages(path):
    with tifffile.TiffWriter(path) as tiff:
        for plane in STACK:
            tiff.write(plane, metadata=None)


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("stack", data=STACK, compression="gzip")


def extensions(path):
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(np.tile(STACK, 2)[:, :36])]).writeto(path)


SUFFIXES = [".tif", ".png", ".jpg", ".fits", ".fits.gz", ".npy", ".npz", ".zarr"]
MAKERS = {
    **dict.fromkeys(["a.png", "a.jpg"], lambda path: io.write(path, STACK[0])),
    **dict.fromkeys(
        ["a.tif", "a.ome.tif", "a.npy", "a.npz", "a.fits.gz"], lambda path: io.write(path, STACK)
    ),
    "imagej.tif": lambda path: tifffile.imwrite(path, STACK, imagej=True),
    "deflate.tif": lambda path: tifffile.imwrite(path, STACK, compression="zlib"),
    "pages.tif": pages,
    "a.fits": extensions,
    "a.nd2": lambda path: write_nd2(path, STACK[:, None]),
    "a.czi": lambda path: write_czi(path, [(plane, {"Z": z}) for z, plane in enumerate(STACK)]),
    "a.lif": lambda path: write_lif(path, {"stack": (STACK, "ZYX")}),
    "a.mrc": lambda path: mrcfile.write(path, STACK),
    "a.map.gz": lambda path: mrcfile.write(path, STACK),
    "a.h5": hdf5,
    "a.mat": lambda path: write_matlab_73(path, image=STACK),
    **dict.fromkeys(
        ["a.bmp", "a.webp", "a.pgm", "a.jp2", "a.j2k"],
        lambda path: PIL.Image.fromarray(STACK[0]).save(path),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MAKERS)
def test_a_file_cut_anywhere_is_refused_or_loses_no_pixel(tmp_path, name):
    MAKERS[name](path := tmp_path / name)
    whole, expected = path.read_bytes(), io.read(path).data
    messages = []
    for length in [*range(0, len(whole), len(whole) // 61), len(whole) - 30]:
        path.write_bytes(whole[:length])
        try:
            with warnings.catch_warnings(action="ignore"):
                data = io.read(path).data
        except ValueError as error:
            messages.append(str(error))
        else:
            np.testing.assert_array_equal(data, expected, f"cut at {length} of {len(whole)}")
    assert len(messages) > 50
    assert all(name in message for message in messages)


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif", "a.fits", "a.npy", "a.csv", "a.doc"])
@pytest.mark.parametrize("content", [b"Dear reader,\nthis is a letter.\n", bytes(range(256))])
def test_what_is_not_an_image(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=f"{name}.*not an image"):
        io.read(tmp_path / name)


def claim_png(path, side):
    io.write(path, STACK[0])
    whole = path.read_bytes()
    header = b"IHDR" + struct.pack(">II", side, side) + whole[24:29]
    path.write_bytes(whole[:12] + header + struct.pack(">I", zlib.crc32(header)) + whole[33:])


def claim_tiff(path, side):
    tifffile.imwrite(path, STACK[0], metadata=None)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            tiff.pages.first.tags[name].overwrite(side)


def claim_fits(path, side):
    cards = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 2, "NAXIS1": side, "NAXIS2": side}
    path.write_bytes(fits.Header(cards).tostring().encode() + bytes(2880))


def claim_npy(path, side):
    with path.open("wb") as file:
        header = {"descr": "|u1", "fortran_order": False, "shape": (side, side)}
        np.lib.format.write_array_header_1_0(file, header)


@pytest.mark.filterwarnings("ignore:File may have been truncated")
@pytest.mark.parametrize("claim", [claim_png, claim_tiff, claim_fits, claim_npy])
@pytest.mark.parametrize(
    ("side", "cause"), [(2**31 - 1, "size limit"), (2**21, "size limit"), (30_000, "truncated")]
)
def test_a_header_that_claims_too_much(tmp_path, claim, side, cause):
    claim(path := tmp_path / f"big.{claim.__name__.removeprefix('claim_')}", side)
    with pytest.raises(ValueError, match=f"{path.name}.*{cause}"):
        io.read(path)


def test_a_jpeg_is_not_filled_out_to_its_claim(tmp_path):
    io.write(path := tmp_path / "a.jpg", STACK[0])
    path.write_bytes(path.read_bytes().replace(b"\x08\0\x28\0\x28", b"\x08\xf0\0\xf0\0"))
    with pytest.raises(ValueError, match=r"a\.jpg.*truncated"):
        io.read(path)


@pytest.mark.parametrize(("side", "error"), [(2**25, ValueError), (2**20, MemoryError)])
def test_a_store_beyond_the_limit_or_the_memory(tmp_path, side, error):
    zarr.create_array(tmp_path / "a.zarr", shape=(side, side), chunks=(512, 512), dtype="f8")
    with pytest.raises(error, match=r"a\.zarr"):
        io.read(tmp_path / "a.zarr")


@pytest.mark.parametrize(
    ("data", "cause"), [(np.array([{}]), "pickled"), (np.ones((2, 2), complex), "real numbers")]
)
def test_arrays_that_are_not_images(tmp_path, data, cause):
    np.save(tmp_path / "a.npy", data)
    with pytest.raises(ValueError, match=cause):
        io.read(tmp_path / "a.npy")


def test_a_missing_extra_names_its_command(tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "fastflex.io._fits", raising=False)
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)
    with pytest.raises(ImportError, match=r'fastflex\[fits\]: pip install "astropy>='):
        io.write(tmp_path / "a.fits", STACK)


def test_an_old_zarr_is_not_taken_for_a_damaged_store(tmp_path, monkeypatch):
    io.write(tmp_path / "a.zarr", STACK)
    monkeypatch.delitem(sys.modules, "fastflex.io._zarr")
    monkeypatch.delattr(zarr, "create_array")
    with pytest.raises(ImportError, match='pip install "zarr>=3'):
        io.read(tmp_path / "a.zarr")


def test_the_commands_install_what_the_extras_do():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    declared = {
        (need.name, frozenset(need.extras), need.specifier, extra)
        for extra in set(project["optional-dependencies"])
        - {"all", "test", "slurm", "bench", "docs"}
        for need in map(Requirement, project["optional-dependencies"][extra])
    }
    advised = [(Requirement(line), extra) for extra, line in EXTRAS.values()]
    assert {(n.name, frozenset(n.extras), n.specifier, extra) for n, extra in advised} == declared


@pytest.mark.parametrize(
    ("name", "image", "cause"),
    [
        ("a.png", io.Image(STACK, "ZYX"), "one grey or colour plane"),
        ("a.jpg", io.Image(STACK[..., :4], "YXS"), "no alpha"),
        ("a.tif", io.Image(STACK, "YX"), "a letter for each axis"),
        ("a.bmp", STACK, "must end in"),
    ],
)
def test_a_refused_write_leaves_the_old_file(tmp_path, name, image, cause):
    (tmp_path / name).write_text("old")
    with pytest.raises(ValueError, match=cause):
        io.write(tmp_path / name, image)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_only_a_store_is_replaced_by_a_store(tmp_path):
    for data in (STACK, STACK[0]):
        io.write(tmp_path / "a.zarr", data)
        np.testing.assert_array_equal(io.read(tmp_path / "a.zarr").data, data)
    (tmp_path / "b.zarr/notes").mkdir(parents=True)
    with pytest.raises(IsADirectoryError):
        io.write(tmp_path / "b.zarr", STACK)


def test_the_second_of_two_writers_leaves_the_first_ones_file(tmp_path):
    def race():
        with whole_or_nothing(tmp_path / "a", replace=False) as draft:
            draft.write_text("second")
            (tmp_path / "a").write_text("first")

    with pytest.raises(FileExistsError):
        race()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["first"]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_running_out_of_space_at_any_point_leaves_nothing(tmp_path, suffix):
    resource = pytest.importorskip("resource")
    image = STACK[0] if suffix in (".png", ".jpg") else STACK
    io.write(tmp_path / f"whole{suffix}", image)
    size = max(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in [*range(0, size, size // 7), size - 1]:
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            with pytest.raises(OSError):  # noqa: PT011
                io.write(tmp_path / f"cut{suffix}", image)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert [path.name for path in tmp_path.iterdir()] == [f"whole{suffix}"]
