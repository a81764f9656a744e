"""The manual's examples, word for word, under the Slurm that `make slurm` starts.

The name of this file keeps it out of a plain run of pytest.
"""

import ipaddress
import json
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import scipy.ndimage
import tifffile
import zarr

MANUAL = (Path(__file__).parents[2] / "docs/clusters.md").read_text("utf-8")


def example(word):
    blocks = re.findall(r"^```\w*\n(.*?)^```", MANUAL, re.MULTILINE | re.DOTALL)
    (block,) = [block for block in blocks if word in block]
    return block


def shell(line):
    return subprocess.run(line, shell=True, check=True, stdout=subprocess.PIPE, text=True).stdout


def listeners():
    """The ports that are open, all of which must be on loopback."""
    assert list(psutil.net_if_addrs()) == ["lo"]
    ports = set()
    for each in psutil.net_connections():
        if each.status == psutil.CONN_LISTEN:
            assert ipaddress.ip_address(each.laddr.ip).is_loopback, each
            ports.add(each.laddr.port)
    return ports


def until(condition, seconds=900):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "this never came about"
        listeners()
        time.sleep(0.05)
    return found


def states(job):
    """Wait for the tasks of a job array, and say how each ended."""
    until(lambda: time.sleep(1) or not shell("squeue --noheader"))
    text = shell(f"scontrol --oneliner show job {job}")
    return {int(n): state for n, state in re.findall(r"ArrayTaskId=(\d+).*?JobState=(\w+)", text)}


def submit(options):
    return shell(f"sbatch --parsable {options} job.sh").strip()


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def scene(*shape, seed=0):
    rng = np.random.default_rng(seed)
    blobs = scipy.ndimage.gaussian_filter(rng.normal(size=shape), 2) > 0
    return rng.poisson(scipy.ndimage.gaussian_filter(60 + 130.0 * blobs, 1)).astype("uint16")


@pytest.fixture(autouse=True)
def _inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert {6817, 6818} <= listeners()  # slurmctld and slurmd
    tifffile.imwrite("bead.tif", scipy.ndimage.gaussian_filter(np.pad([[1.0]], 3), 1))
    Path("stacks").mkdir()
    for n in range(20):
        with tifffile.TiffWriter(f"stacks/{n:02}.ome.tif") as tiff:
            for position in range(2):
                tiff.write(scene(2, 48, 48, seed=2 * n + position), metadata={"axes": "TYX"})
    yield
    shell("scancel --partition all")
    listeners()


def test_the_job_array():
    shell("fastflex deblur stacks/ --psf bead.tif -o plain/")
    Path("job.sh").write_text(example("#SBATCH --array=0-15"))
    assert states(submit("")) == dict.fromkeys(range(16), "COMPLETED")
    assert contents("restored") == contents("plain")
    lines = Path("restored.jsonl").read_text().splitlines()
    assert [json.loads(line)["status"] for line in lines] == ["done"] * 20


def test_a_task_that_hits_its_time_limit_is_submitted_again():
    zarr.create_array("big.zarr", data=scene(160, 128, 128), dimension_names=["t", "y", "x"])
    shell("fastflex deblur big.zarr --psf bead.tif -o plain.zarr")
    Path("job.sh").write_text(example("#SBATCH --array=0-3"))
    assert set(states(submit("--array=0,1,3")).values()) == {"COMPLETED"}

    def pieces():
        return {path: path.stat().st_mtime_ns for path in Path().glob(".sharp.zarr*/*/done/*")}

    # Slurm's least limit is a minute. The task is held still until then, as on a slow node.
    before, job = len(pieces()), submit("--array=2 --time=1")
    until(lambda: len(pieces()) > before + 3)
    for process in psutil.process_iter(["cmdline"]):
        if "2/4" in process.info["cmdline"]:
            process.suspend()
    assert states(job) == {2: "TIMEOUT"}
    assert "fastflex: interrupted" in Path(f"slurm-{job}_2.out").read_text()
    assert not Path("sharp.zarr").exists()
    assert before < (kept := len(pieces())) < 160

    assert states(job := submit("--array=2")) == {2: "COMPLETED"}
    assert f"{kept - before} pieces were kept" in Path(f"slurm-{job}_2.out").read_text()
    assert contents("sharp.zarr") == contents("plain.zarr")
    assert not list(Path().glob(".*"))


def test_dask_jobqueue():
    shell("fastflex deblur stacks/ --psf bead.tif -o plain/")
    # Only the network and the size are changed: the machine has loopback, and perhaps two cores.
    script = example("SLURMCluster").replace("cores=8, processes=8", "cores=1, processes=1")
    local = 'interface="lo", scheduler_options={"dashboard_address": "127.0.0.1:0"}'
    workers = 'worker_extra_args=["--dashboard-address", "127.0.0.1:0"]'
    script = script.replace("SLURMCluster(", f"SLURMCluster({local}, {workers}, ")
    process = subprocess.Popen([sys.executable, "-c", script])
    until(lambda: process.poll() is not None)
    assert process.returncode == 0
    assert contents("restored") == contents("plain")
    assert "Start worker at" in "".join(log.read_text() for log in Path().glob("slurm-*.out"))
