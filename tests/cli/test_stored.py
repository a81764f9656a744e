"""Records and reports of format 1, as users keep them. Add samples here, and never change one."""

import json
import os
import zipfile
from pathlib import Path

import numpy as np
import PIL.Image
import PIL.PngImagePlugin
import pytest
import tifffile
import zarr
from astropy.io import fits

import fastflex as ff

SETTINGS = (
    '{"strength":2.0,"noise":null,"noise_model":"gaussian","boundary":"unknown",'
    '"nonnegative":false,"dtype":null,"index":null,"axes":null,"channel_axis":null,"chunk":null,'
    '"psf_index":null,"subtract_psf_background":false,"centre_psf":false}'
)
PSF = (
    '{"name":"psf.csv","sha256":"ff4b0a616395956898954b95a0b6094ff825c13ec25aa749386c242e10449f2c"}'
)
INPUT = (
    '{"name":"a.csv","sha256":"103e35e8065ac6436f5b2057869cbfb38a2d12e20aaa9c354bfe439c23093686"}'
)
SHARED = f'"psf":{PSF},"mask":null,"settings":{SETTINGS}'
RECORD = f'{{"format":1,"version":"0.1.0","input":{INPUT},{SHARED}}}'
LINE = (
    '{"format":1,"version":"0.1.0","time":"2026-12-21T15:34:25+00:00","input":"a.csv",'
    '"output":"b.npy","status":"done","error":null,"warnings":[],"axes":"YX","shape":[3,3],'
    f'"dtype":"float32","noise":1.9966,"saturated":0,"seconds":0.3694,{SHARED}}}\n'
)
NOTES = (
    '{"format": 1, "axes": "YX", "spacing": {"X": 0.5}, "units": {"X": "nm"}, '
    f'"fastflex": {RECORD}}}'
).encode()
PIXELS = np.eye(3, dtype="uint8")
CALL = "a.csv --psf psf.csv --strength 2"


@pytest.fixture(autouse=True)
def _inputs(_in_an_empty_folder):
    Path("a.csv").write_bytes(b"1,2,3\n4,9,6\n7,8,9\n")
    Path("psf.csv").write_bytes(b"0,1,0\n1,4,1\n0,1,0\n")


def png(name):
    chunks = PIL.PngImagePlugin.PngInfo()
    chunks.add_text("fastflex", RECORD)
    PIL.Image.fromarray(PIXELS).save(name, pnginfo=chunks)


def npy(name):
    with open(name, "wb") as file:
        np.save(file, PIXELS)
        np.save(file, np.array(NOTES))


def npz(name):
    np.savez(name, image=PIXELS)
    with zipfile.ZipFile(name, "a") as archive:
        archive.comment = NOTES


MAKERS = {
    "b.tif": lambda name: tifffile.imwrite(name, PIXELS, software=f"fastflex 0.1.0 {RECORD}"),
    "b.png": png,
    "b.jpg": lambda name: PIL.Image.fromarray(PIXELS).save(name, comment=f"fastflex {RECORD}"),
    "b.fits": lambda name: fits.writeto(name, PIXELS, fits.Header({"FASTFLEX": RECORD})),
    "b.npy": npy,
    "b.npz": npz,
    "b.zarr": lambda name: zarr.create_array(
        name, data=PIXELS, attributes={"fastflex": json.loads(RECORD)}
    ),
}


@pytest.mark.parametrize("name", MAKERS)
def test_an_old_output_is_read_and_counts_as_finished(deblur, name):
    MAKERS[name](name)
    assert ff.io.read(name).metadata["fastflex"] == json.loads(RECORD)
    assert "skipped" in deblur(f"{CALL} -o {name}").out


def test_what_the_release_made_with_its_defaults_counts_as_finished(deblur, contents, report):
    """The archive has "in", and what `in --psf gaussian:1 -o out --report r.jsonl` made of it."""
    with zipfile.ZipFile(Path(__file__).with_name("release-0.1.0.zip")) as archive:
        archive.extractall()
    before, lines = contents("out"), report()
    run = deblur("in -o out --report r.jsonl")
    assert run.out.count("skipped") == len(lines) == len(os.listdir("in")) == 9
    assert "only the first of its 2 images" in run.err
    assert "mosaic" in run.err
    assert report()[:9] == lines
    deblur("in -o out --noise-model gaussian --no-rgb --gamma 1")
    for flag in ("--rgb", "--gamma 2.2", "--noise-model poisson", "--refine-psf"):
        assert f"another {flag.split()[0]}" in deblur(f"in -o out {flag}", status=1).err
    assert contents("out") == before


def test_gaussian_is_no_longer_the_default(deblur):
    deblur(f"{CALL} -o b.tif --noise-model gaussian")
    assert "another --noise-model" in deblur(f"{CALL} -o b.tif", status=1).err


def test_old_axes_and_voxel_sizes_are_read():
    sizes = {"voxel_size": {"X": [0.5, "nm"]}}
    npy("b.npy")
    npz("b.npz")
    tifffile.imwrite("b.tif", PIXELS, metadata=sizes)
    zarr.create_array("b.zarr", data=PIXELS, attributes=sizes)
    for name in ("b.npy", "b.npz", "b.tif", "b.zarr"):
        metadata = ff.io.read(name).metadata
        assert (metadata["spacing"], metadata["units"]) == ({"X": 0.5}, {"X": "nm"})
    fits.writeto("b.fits", PIXELS[None], fits.Header({"FFAXES": "TYX"}))
    assert ff.io.read("b.fits").axes == "TYX"


def holds(new, old):
    """Whether `new` has every key of `old`, with a value of the same type."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    return type(new) is type(old)


def test_new_lines_and_records_have_every_old_field(deblur, report):
    Path("r.jsonl").write_text(LINE)
    deblur(f"{CALL} -o b.npy --report r.jsonl")
    old, new = report()
    assert old == json.loads(LINE)
    assert holds(new, old)
    assert holds(ff.io.read("b.npy").metadata["fastflex"], json.loads(RECORD))


def test_a_record_of_a_later_format_is_read_and_its_file_is_kept(deblur):
    later = {"format": 2, "version": "9.0"}
    ff.io.write("b.tif", ff.io.Image(PIXELS, "YX", {"fastflex": later}))
    assert ff.io.read("b.tif").metadata["fastflex"] == later
    assert "made by fastflex 9.0" in deblur(f"{CALL} -o b.tif", status=1).err


def test_only_these_names_are_public():
    assert [name for name in dir(ff.io) if name[0] != "_"] == ["Image", "read", "write"]


def test_an_old_output_whose_psf_was_mended_counts_as_finished(deblur):
    Path("psf.csv").write_text("2,2,2,2,2\n2,9,3,2,2\n2,3,2,2,2\n2,2,2,2,2\n2,2,2,2,2\n")
    record = json.loads(RECORD)
    record["settings"] |= {"subtract_psf_background": True, "centre_psf": True}
    record["psf"]["sha256"] = "78711ec5f22f28eb04134d7fa5877a7918010b8e07159982c813e371c8c052b1"
    ff.io.write("b.tif", ff.io.Image(PIXELS, "YX", {"fastflex": record}))
    assert "skipped" in deblur(f"{CALL} -o b.tif --subtract-psf-background --centre-psf").out
