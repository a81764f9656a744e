"""Running the command in an empty folder, and files to give it."""

import json
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import scipy.ndimage
import tifffile
import zarr
from astropy.io import fits

from fastflex._cli import main


class Run(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def deblur(capsys):
    """Run `fastflex deblur` with these words, in this process. The PSF has a default."""

    def run(line, *more, status=0):
        words = [*line.split(), *more]
        words += [] if "--psf" in words else ["--psf", "gaussian:1"]
        try:
            code = main(["deblur", *words])
        except SystemExit as stop:
            code = stop.code
        result = Run(code, *capsys.readouterr())
        assert code == status, result
        return result

    return run


@pytest.fixture
def start():
    """Start `python -m` with these words. What still runs at the end of the test is killed."""
    processes = []

    def run(line, **options):
        streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | options
        processes.append(subprocess.Popen([sys.executable, "-m", *line.split()], **streams))
        return processes[-1]

    yield run
    for process in processes:
        process.kill()
        process.communicate()


@pytest.fixture
def until():
    def wait(condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline, "this never came about"
            time.sleep(0.005)

    return wait


@pytest.fixture
def scene():
    """A blurred and noisy float32 picture of blobs, between about 50 and 200."""

    def make(*shape, seed=0):
        rng = np.random.default_rng(seed)
        blobs = scipy.ndimage.gaussian_filter(rng.normal(size=shape), 2) > 0
        blurred = scipy.ndimage.gaussian_filter(60 + 130.0 * blobs, 1)
        return (blurred + rng.normal(0, 2, shape)).astype("float32")

    return make


@pytest.fixture
def batch(scene):
    """Fill the folder "in" with this many files."""

    def make(count, side=24):
        Path("in").mkdir()
        for n in range(count):
            tifffile.imwrite(f"in/{n:02}.tif", scene(side, side, seed=n))

    return make


@pytest.fixture
def datasets(scene):
    """Fill the folder "sets" with inputs that hold several images each."""
    Path("sets").mkdir()
    with tifffile.TiffWriter("sets/positions.ome.tif") as tiff:
        for n in range(2):
            tiff.write(scene(2, 16, 16, seed=n), metadata={"axes": "TYX"})
    layers = {"SCI": scene(16, 16), "ERR": np.full((16, 16), 2.0), "DQ": np.eye(16, dtype="i2")}
    hdus = [fits.ImageHDU(data, name=name, ver=n) for n in (1, 2) for name, data in layers.items()]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto("sets/exposure.fits")
    # Two images with pyramids, in Zarr's shards, which span several pieces.
    store = zarr.create_group("sets/fields.ome.zarr")
    axes = [{"name": "t", "type": "time"}, *({"name": name, "type": "space"} for name in "yx")]
    for n in range(2):
        group, levels = store.create_group(str(n)), []
        for step in (1, 2):
            data = scene(2, 16, 16, seed=n)[:, ::step, ::step]
            layout = {"chunks": (1, 8, 8), "shards": (2, 8, 8), "dimension_names": [*"tyx"]}
            group.create_array(str(step), data=data, **layout)
            scale = {"type": "scale", "scale": [1, step, step]}
            levels.append({"path": str(step), "coordinateTransformations": [scale]})
        group.attrs["ome"] = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": levels}]}


@pytest.fixture
def contents():
    """The bytes of every file below a folder, hidden ones too."""

    def read(folder):
        files = (path for path in Path(folder).rglob("*") if path.is_file())
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}

    return read


@pytest.fixture
def report():
    return lambda: [json.loads(line) for line in Path("r.jsonl").read_text().splitlines()]
