"""A large input is made piece by piece: by shards, and by a run that goes on after a kill."""

import os
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import pytest
import tifffile
import zarr

from fastflex._cli import task
from fastflex._cli.pieces import restoring
from fastflex._support import locks

CALL = "a.zarr --chunk 64 --threads 1"


@pytest.fixture
def store(scene):
    """Two planes of three chunks each."""
    zarr.create_array("a.zarr", data=scene(2, 30, 150), dimension_names=["t", "y", "x"])


@pytest.fixture
def work(monkeypatch):
    """The numbers of the pieces that are restored. The disk is full at those in `work.full`."""

    class Work(list):
        full = ()

    def counted(piece):
        if piece.slot.number in done.full:
            raise OSError(28, "No space left on device")
        done.append(piece.slot.number)
        return run(piece)

    done, run = Work(), restoring._Piece.run
    monkeypatch.setattr(restoring._Piece, "run", counted)
    return done


def marks():
    return list(Path("out").glob(".*.unfinished/*/done/*"))


@pytest.mark.slow
@pytest.mark.usefixtures("store")
@pytest.mark.parametrize("name", ["b.zarr", "b.tif"])
def test_shards_split_one_store(deblur, contents, report, work, name):
    plain = deblur(f"{CALL} -o plain/{name}").out
    work.clear()
    for shard in (2, 0, 0, 3):
        run = deblur(f"{CALL} -o out/{name} --shard {shard}/4 --report r.jsonl")
        assert "left to other shards" in run.out
        assert not Path("out", name).exists()
    last = deblur(f"{CALL} -o out/{name} --shard 1/4 --report r.jsonl").out
    assert last.split(":")[1].split(",")[:2] == plain.split(":")[1].split(",")[:2]
    assert sorted(work) == list(range(6))
    assert contents("out") == contents("plain")
    assert os.listdir("out") == [name]
    lines = [(line["format"], line["status"]) for line in report()]
    assert lines == [(2, "partial")] * 4 + [(1, "done")]
    assert report()[3]["pieces"] == {"share": 1, "done": 5, "all": 6}
    assert "skipped" in deblur(f"{CALL} -o out/{name} --shard 2/4").out


@pytest.mark.slow
@pytest.mark.usefixtures("store")
def test_a_store_among_files_is_split_and_they_are_not(deblur, batch, contents):
    batch(3)
    deblur(f"in {CALL} -o plain")
    outs = [deblur(f"in {CALL} -o out --shard {shard}/2").out for shard in (0, 1)]
    assert [(out.count("a.zarr ->"), out.count(".tif ->")) for out in outs] == [(1, 2), (1, 1)]
    assert contents("out") == contents("plain")


@pytest.mark.slow
@pytest.mark.usefixtures("datasets")
def test_files_of_several_images_give_the_same_bytes_however_they_are_run(
    deblur, contents, monkeypatch
):
    deblur("sets -o plain --threads 1")
    deblur("sets -o pooled --threads 2")
    monkeypatch.setattr(task, "_SMALL_SAMPLES", 100)
    for shard in (3, 1, 0, 2):
        assert deblur(f"sets -o shards --threads 1 --shard {shard}/4").out.count("\n") == 3
    assert contents("plain") == contents("pooled") == contents("shards")


def test_a_long_file_of_several_images_is_split_and_resumed(
    deblur, scene, contents, work, monkeypatch
):
    with tifffile.TiffWriter("a.ome.tif") as tiff:
        for n in range(2):
            tiff.write(scene(3, 16, 16, seed=n), photometric="minisblack", metadata={"axes": "TYX"})
    deblur("a.ome.tif -o plain/ --threads 1")
    monkeypatch.setattr(task, "_SMALL_SAMPLES", 1000)
    work[:], work.full = [], [4]
    deblur("a.ome.tif -o out/ --threads 1 --shard 1/2", status=1)
    work.full = []
    deblur("a.ome.tif -o out/ --threads 1 --shard 0/2")
    assert "4 pieces were kept" in deblur("a.ome.tif -o out/ --threads 1").out
    assert work == [3, 0, 1, 2, 4, 5]
    assert contents("out") == contents("plain")


@pytest.mark.slow
@pytest.mark.usefixtures("store")
def test_what_a_crash_has_damaged_is_made_again(deblur, contents, work):
    deblur(f"{CALL} -o plain/")
    work.full = [5]
    assert "a.zarr was not written: No space" in deblur(f"{CALL} -o out/", status=1).err
    (folder,) = Path("out").glob(".*.unfinished/*")
    (folder / "result/c/0/0/1").write_bytes(b"half")
    (folder / "result/c/0/0/2").rename(folder / "result/c/0/0/2.0123.partial")
    (folder / "done/3").write_text('{"satu')
    work[:], work.full = [], []
    assert "2 pieces were kept" in deblur(f"{CALL} -o out/").out
    assert work == [1, 2, 3, 5]
    assert contents("out") == contents("plain")


@pytest.mark.slow
@pytest.mark.usefixtures("store")
@pytest.mark.parametrize("change", ["--strength 2", "--psf disk:1", "input"])
def test_pieces_of_other_work_are_not_taken(deblur, contents, change):
    deblur(f"{CALL} -o out/ --shard 0/2")
    assert len(marks()) == 3
    if change == "input":
        zarr.open_array("a.zarr")[0, :5], change = 0, ""
    deblur(f"{CALL} -o plain/ {change}")
    assert "kept" not in deblur(f"{CALL} -o out/ {change}").out
    assert contents("out") == contents("plain")


@pytest.mark.slow
@pytest.mark.usefixtures("store")
def test_an_old_output_stays_until_the_new_one_is_whole(deblur, contents):
    deblur(f"{CALL} -o out/")
    old = contents("out/a.zarr")
    deblur(f"{CALL} -o out/ --strength 2 --overwrite --shard 0/2")
    assert contents("out/a.zarr") == old
    deblur(f"{CALL} -o out/ --strength 2 --overwrite --shard 1/2")
    assert not np.array_equal(contents("out/a.zarr")["c/0/0/0"], old["c/0/0/0"])
    assert os.listdir("out") == ["a.zarr"]


@pytest.mark.slow
@pytest.mark.usefixtures("store")
def test_a_file_system_without_locks(deblur, contents, monkeypatch):
    deblur(f"{CALL} -o plain/")
    monkeypatch.setattr(locks, "_lock", mock.Mock(side_effect=OSError("no locks available")))
    deblur(f"{CALL} -o out/ --shard 0/2")
    (claim := marks()[0].parents[1] / "finishing").mkdir()
    assert "another job is finishing" in deblur(f"{CALL} -o out/ --shard 1/2", status=1).err
    claim.rmdir()
    deblur(f"{CALL} -o out/ --shard 1/2")
    assert contents("out") == contents("plain")


@pytest.mark.slow
def test_a_killed_store_is_finished_by_rival_shards(deblur, scene, contents, start, until):
    zarr.create_array("a.zarr", data=scene(60, 40, 40), dimension_names=["t", "y", "x"])
    deblur("a.zarr -o plain/")
    line = "fastflex deblur a.zarr --psf gaussian:1 -o out/"
    process = start(f"{line} --threads 2")
    until(lambda: len(marks()) >= 10)
    for each in [parent := psutil.Process(process.pid), *parent.children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            each.kill()
    process.wait()
    assert not Path("out/a.zarr").exists()
    shards = [start(f"{line} --threads 1 --shard {n}/2") for n in (0, 1, 1)]
    assert [process.wait() for process in shards] == [0, 0, 0]
    assert contents("out") == contents("plain")
    assert os.listdir("out") == ["a.zarr"]


@pytest.mark.slow
@pytest.mark.usefixtures("store")
def test_shards_share_a_found_psf_and_one_of_them_saves_it(deblur, contents):
    call = f"{CALL} --psf gaussian:1 --refine-psf"
    deblur(f"{call} -o plain/ --save-psf plain/psf.tif --preview plain/check.png")
    for shard in (1, 0, 2):
        deblur(f"{call} -o out/ --save-psf out/psf.tif --preview out/check.png --shard {shard}/3")
    assert contents("out") == contents("plain")
    assert sorted(os.listdir("out")) == ["a.zarr", "check.png", "psf.tif"]
    tifffile.imwrite("mine.tif", np.eye(3))
    for output in ("out/", "new/"):
        assert "--overwrite" in deblur(f"{call} -o {output} --save-psf mine.tif", status=1).err
    assert not Path("new").exists()
