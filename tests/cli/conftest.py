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
def contents():
    """The bytes of every file below a folder, hidden ones too."""

    def read(folder):
        files = (path for path in Path(folder).rglob("*") if path.is_file())
        return {str(path.relative_to(folder)): path.read_bytes() for path in files}

    return read


@pytest.fixture
def report():
    return lambda: [json.loads(line) for line in Path("r.jsonl").read_text().splitlines()]
