"""Batches lose nothing, however they are run or stopped."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import tifffile

import fastflex as ff
from fastflex._cli import batch as batch_module
from fastflex._cli import job, planning
from fastflex._cli.executors import LocalPool
from fastflex._cli.pieces import pipeline
from fastflex._support.atomic import give_name

COMMAND = "fastflex deblur in --psf gaussian:1"
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs links and limits")


def finished(folder):
    return list(Path(folder).glob("[!.]*"))


@pytest.mark.slow
def test_plain_pooled_and_sharded_runs_give_the_same_bytes(deblur, batch, scene, contents):
    batch(2)
    image = ff.io.Image(scene(24, 24).astype("uint8"), "YX")
    for suffix in ("ome.tif", "png", "jpg", "fits", "fits.gz", "npy", "npz", "zarr"):
        ff.io.write(f"in/a.{suffix}", image)
    assert deblur("in -o plain --threads 1").out.count("\n") == 10
    deblur("in -o pooled --threads 3")
    counts = [deblur(f"in -o shards --shard {n}/3").out.count("float32") for n in (2, 0, 1)]
    assert sum(counts) == 8
    assert "no inputs" in deblur("in -o shards --shard 11/12").out
    assert contents("plain") == contents("pooled") == contents("shards")
    assert deblur("in -o plain").out.count("skipped") == 10


def test_a_broken_file_is_reported_and_the_rest_go_on(deblur, batch, report):
    batch(3)
    Path("in/01.tif").write_bytes(Path("in/01.tif").read_bytes()[:900])
    Path("in/letter.png").write_text("Dear reader")
    Path("in/notes.txt").write_text("left out")
    run = deblur("in missing.tif -o out --report r.jsonl", status=1)
    assert sorted(os.listdir("out")) == ["00.tif", "02.tif"]
    lines = {Path(line["input"]).name: line for line in report()}
    assert {line["format"] for line in lines.values()} == {1}
    assert [lines[name]["status"] for name in ("00.tif", "01.tif")] == ["done", "failed"]
    for name, cause in {
        "01.tif": "truncated",
        "letter.png": "not an image",
        "missing.tif": "No such",
    }.items():
        assert cause in lines[name]["error"]
        assert f"{name}: failed" in run.err
    assert "notes.txt" in run.err


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("--strength 2", "another --strength"),
        ("--psf disk:2", "another PSF"),
        ("--mask m.npy", "another mask"),
        ("--centre-psf", "another --centre-psf"),
        ("--dtype uint8", "another --dtype"),
    ],
)
def test_other_settings_need_overwrite(deblur, batch, contents, flags, reason):
    batch(1)
    np.save("m.npy", np.eye(24))
    deblur("in -o out")
    before = contents("out")
    assert reason in deblur(f"in -o out {flags}", status=1).err
    assert contents("out") == before
    deblur(f"in -o out {flags} --overwrite")
    assert contents("out") != before


def test_a_rerun_skips_only_what_is_finished(deblur, batch, scene, report):
    batch(4)
    deblur("in -o out")
    tifffile.imwrite("in/01.tif", scene(24, 24, seed=9))
    os.truncate("out/02.tif", 2000)
    shutil.copy("in/03.tif", "out/03.tif")
    deblur("in -o out --report r.jsonl", status=1)
    deblur("in -o out --report r.jsonl --overwrite")
    lines = sorted(report(), key=lambda line: line["input"])
    assert [line["status"] for line in lines] == ["skipped"] * 2 + ["failed", "done"] * 3


@posix
def test_inputs_and_outputs_never_clash(deblur, batch, contents):
    batch(2)
    shutil.copytree("in", "twin")
    Path("link").symlink_to("in")
    ff.io.write("a.zarr", np.ones((8, 8)))
    ff.io.write("a.zarr/psf.tif", np.ones((3, 3)))
    before = contents(".")
    assert "would both be" in deblur("in twin -o out --overwrite --shard 0/2", status=2).err
    for line in (
        "in -o link",
        "in -o twin --psf twin/00.tif",
        "a.zarr -o a.zarr/b.zarr",
        "in/00.tif -o a.zarr --psf a.zarr/psf.tif",
    ):
        assert "would overwrite the input" in deblur(f"{line} --overwrite", status=2).err
    assert "is a store" in deblur("in -o a.zarr", status=2).err
    assert contents(".") == before


def test_wildcards_that_no_shell_has_expanded(deblur, batch):
    batch(3)
    os.rename("in", "in[1]")
    deblur("in[1]/0?.tif -o all")
    deblur("in[1]/*2.tif -o one.tif")
    assert sorted(os.listdir("all")) == ["00.tif", "01.tif", "02.tif"]
    assert Path("one.tif").read_bytes() == Path("all/02.tif").read_bytes()
    assert "*.png" in deblur("in[1]/*.png -o none", status=1).err


def test_names_that_differ_in_case_clash_where_case_does_not_count(deblur, monkeypatch):
    monkeypatch.setattr(planning, "sys", SimpleNamespace(platform="darwin"))
    assert "would both be" in deblur("one/a.tif two/A.tif -o out --overwrite", status=2).err


@pytest.mark.parametrize("end", ["kill", "terminate"])
@pytest.mark.slow
def test_a_killed_run_goes_on_to_the_same_bytes(deblur, batch, contents, start, until, end):
    batch(24, side=64)
    deblur("in -o plain")
    process = start(f"{COMMAND} -o out --threads 2", stderr=subprocess.PIPE)
    until(lambda: finished("out"))
    workers = psutil.Process(process.pid).children(recursive=True)
    getattr(process, end)()
    # The pipe closes when the workers have gone too.
    assert b"Traceback" not in process.communicate(timeout=60)[1]
    assert len(workers) >= 2
    assert 0 < (count := len(finished("out"))) < 24
    assert deblur("in -o out").out.count("skipped") == count
    assert contents("out") == contents("plain")


@pytest.mark.slow
def test_the_draft_of_a_killed_writer_is_cleared_away(deblur, batch):
    batch(1)
    os.mkdir("out")
    script = (
        "import os; from fastflex._support.atomic import whole_or_nothing\n"
        "with whole_or_nothing('out/00.tif') as draft: draft.write_text('half'); os._exit(1)"
    )
    subprocess.run([sys.executable, "-c", script], check=False)
    assert len(os.listdir("out")) == 1
    assert not finished("out")
    deblur("in -o out")
    assert os.listdir("out") == ["00.tif"]


@pytest.mark.slow
def test_two_jobs_on_one_folder(deblur, batch, contents, start, report):
    batch(12)
    deblur("in -o plain")
    jobs = [start(f"{COMMAND} -o out --report r.jsonl --threads 1") for _ in range(2)]
    assert [process.wait() for process in jobs] == [0, 0]
    assert contents("out") == contents("plain")
    assert sorted(line["status"] for line in report()) == ["done"] * 12 + ["skipped"] * 12


def test_a_rival_of_the_same_name_is_not_overwritten(deblur, batch, monkeypatch):
    def name_second(draft, path, **options):
        path.write_text("rival")
        give_name(draft, path, **options)

    batch(1)
    monkeypatch.setattr(job, "give_name", name_second)
    assert "exists" in deblur("in -o out", status=1).err
    assert Path("out/00.tif").read_text() == "rival"


@posix
@pytest.mark.slow
def test_a_full_disk_leaves_whole_files_and_whole_lines(deblur, batch, scene, report):
    import resource

    batch(1, side=64)
    for n in range(9):
        np.save(f"in/small{n}.npy", scene(8, 8))
    deblur("in -o plain")
    run = subprocess.run(
        [sys.executable, "-m", *f"{COMMAND} -o out --report r.jsonl".split()],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000)),
        capture_output=True,
        text=True,
    )
    assert run.returncode == 1
    assert "00.tif was not written: File too large" in run.stderr
    assert "not added to r.jsonl" in run.stderr
    assert sorted(os.listdir("out")) == [f"small{n}.npy" for n in range(9)]
    assert 0 < len(report()) < 10


@pytest.mark.slow
def test_a_worker_that_dies_fails_only_its_own_call():
    with LocalPool(2, 1) as pool:
        results = dict(pool.run(eval, ["1", "__import__('os')._exit(1)", "2", "3", "4", "5"]))
    assert "killed" in str(results.pop("__import__('os')._exit(1)"))
    assert results == {str(n): n for n in range(1, 6)}


@pytest.mark.slow
def test_files_too_large_to_share_the_memory_take_turns(deblur, batch, contents, monkeypatch):
    batch(3)
    deblur("in -o plain")
    here = []
    monkeypatch.setattr(pipeline, "require_memory", lambda *arguments: here.append(os.getpid()))
    monkeypatch.setattr(batch_module, "allowed_memory", lambda: 40_000)
    deblur("in -o out --threads 2")
    assert len(here) == 3
    assert contents("out") == contents("plain")
