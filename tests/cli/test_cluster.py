"""`--scheduler`, with a real scheduler and two workers on loopback."""

import ctypes
import json
import os
import socket
import subprocess
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
import pytest
import zarr
from distributed import Client

import fastflex as ff
from fastflex._cli import executors

WINE = os.name == "nt" and hasattr(ctypes.windll.ntdll, "wine_get_version")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(WINE, reason="Dask never calibrates its clock")]

LOOPBACK = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"


@pytest.fixture
def workers(start, until, tmp_path, monkeypatch):
    """They run in another folder than the command, as on a cluster."""
    # A result on a lost worker is otherwise waited for for half a minute.
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "3s")
    (elsewhere := tmp_path / "elsewhere").mkdir()
    scheduler = start(f"dask scheduler {LOOPBACK} --port 0 --scheduler-file s.json")
    until(lambda: os.path.exists("s.json") and Path("s.json").read_text().endswith("}"))
    address = json.loads(Path("s.json").read_text())["address"]
    line = f"dask worker {address} {LOOPBACK} --nthreads 1 --no-nanny --local-directory ."
    processes = [start(line, cwd=elsewhere) for _ in range(2)]
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
    for process in (scheduler, *processes):
        sockets = psutil.Process(process.pid).net_connections()
        assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
    return address, scheduler, processes


@pytest.mark.usefixtures("datasets")
def test_a_cluster_gives_the_same_bytes_and_survives_a_lost_worker(
    deblur, batch, scene, contents, start, until, workers
):
    address, _, processes = workers
    zarr.create_array("big.zarr", data=scene(150, 160), chunks=(50, 50))
    deblur("big.zarr sets -o plain --chunk 64")
    deblur(f"big.zarr sets -o chunks --chunk 64 --scheduler {address}")
    assert contents("chunks") == contents("plain")

    lazy, psf = da.from_array(scene(150, 160), 80) + 1, np.ones((3, 3))
    expected = ff.deblur(lazy, psf).compute()
    lazy.to_zarr("lazy.zarr")
    with Client(address) as client:
        for array in (
            lazy,
            lazy.persist(),
            lazy.map_blocks(np.add, client.submit(np.float32, 0), dtype="f4"),
            lazy.rechunk((-1, 20)).rechunk(80, method="p2p"),
            da.from_zarr(Path("lazy.zarr").resolve()),
        ):
            np.testing.assert_array_equal(ff.deblur(array, psf).compute(), expected)

    batch(30)
    Path("in/broken.tif").write_text("no image")
    deblur("in -o local", status=1)
    run = start("fastflex deblur in --psf gaussian:1 -o out --scheduler s.json")
    until(lambda: len(list(Path("out").glob("*.tif"))) >= 3)
    processes[0].kill()
    assert len(list(Path("out").glob("*.tif"))) < 30
    assert run.wait(timeout=120) == 1
    assert contents("out") == contents("local")


def test_chunks_survive_a_lost_worker_and_a_lost_scheduler_ends_the_run(
    deblur, batch, scene, start, until, workers
):
    _, scheduler, processes = workers
    zarr.create_array("big.zarr", data=scene(300, 320), chunks=(50, 50))
    deblur("big.zarr -o plain.zarr --chunk 64")
    run = start(
        "fastflex deblur big.zarr --psf gaussian:1 -o out.zarr --chunk 64 --scheduler s.json"
    )
    until(lambda: list(Path().glob(".out.zarr*/*/done/*")))
    processes[0].kill()
    assert not Path("out.zarr").exists()
    assert run.wait(timeout=120) == 0
    np.testing.assert_array_equal(ff.io.read("out.zarr").data, ff.io.read("plain.zarr").data)

    batch(30)
    line = "fastflex deblur in --psf gaussian:1 -o out --scheduler s.json"
    run = start(line, stderr=subprocess.PIPE, text=True)
    until(lambda: list(Path("out").glob("*.tif")))
    scheduler.kill()
    errors = run.communicate(timeout=120)[1]
    assert run.returncode == 1
    assert "the connection to the scheduler was lost" in errors
    assert "Traceback" not in errors, errors


def test_a_scheduler_that_does_not_answer(deblur, batch, monkeypatch):
    batch(1)
    monkeypatch.setattr(executors, "_TIMEOUT", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert "cannot be reached" in deblur(f"in -o out --scheduler {address}", status=2).err
