"""“Skipped” means the same work."""

import argparse
import json
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits

import fastflex as ff
from fastflex._cli import main, masks, record
from fastflex._cli.options import add_options, default_settings
from fastflex._cli.pieces import restoring

# Words for the options whose own definitions do not give a value to try.
VALUES = {"--index": "0", "--psf-index": "0", "--axes": "TYX", "--channel-axis": "0"}
VALUES |= {"--chunk": "16", "--shard": "0/1", "--psf": "gaussian:1", "--mask": "other.npy"}
VALUES |= {"--save-psf": "psf-used.tif", "--preview": "p.png", "--report": "r.jsonl"}
# These move the output, or the work.
UNTRIED = {"--output", "--scheduler", "--help"}


def every_option():
    add_options(parser := argparse.ArgumentParser())
    for action in parser._actions:
        for flag in {flag for flag in action.option_strings if flag[1] == "-"} - UNTRIED:
            values = (
                [[]]
                if action.nargs == 0
                else [[c] for c in action.choices or [VALUES.get(flag, "2")]]
            )
            yield from ([flag, *value] for value in values)


def write_psf(step=0.1, last=1.0, names=("a", "b")):
    psf = np.stack([ff.psf.gaussian(1), ff.psf.gaussian(1) ** 2])
    psf[1, 4, 5] *= last
    sizes = {"spacing": dict.fromkeys("YX", step), "units": dict.fromkeys("YX", "µm")}
    ff.io.write(
        "psf.tif", ff.io.Image(psf, "CYX", sizes | {"channels": [{"name": n} for n in names]})
    )


def write_input(pixels, step=0.1):
    sizes = {"spacing": dict.fromkeys("YX", step), "units": dict.fromkeys("YX", "µm")}
    ff.io.write(
        "a.tif", ff.io.Image(pixels, "CYX", sizes | {"channels": [{"name": n} for n in "ab"]})
    )


@pytest.fixture
def rerun(capsys, contents):
    """Run, and say if that skipped. If so, the output must have the bytes of a fresh run."""

    def run(*words, output="b.tif"):
        main(["deblur", *words, "-o", f"kept/{output}"])
        if skipped := "skipped" in capsys.readouterr().out:
            shutil.rmtree("fresh", ignore_errors=True)
            assert main(["deblur", *words, "-o", f"fresh/{output}"]) == 0
            assert contents("kept") == contents("fresh"), words
        return skipped

    return run


@pytest.mark.slow
def test_each_option_in_turn(rerun, scene):
    write_input(scene(2, 16, 16))
    write_psf()
    np.save("other.npy", np.eye(16))
    call = ["a.tif", "--psf", "psf.tif"]
    rerun(*call)
    skipped = {" ".join(words) for words in sorted(every_option()) if rerun(*call, *words)}
    assert {"--threads 2", "--overwrite", "--noise-model auto"} <= skipped
    assert not {"--strength 2", "--nonnegative", "--mask other.npy"} & skipped


def flip_a_bit(path, rng):
    """In the last bytes, which are pixels, and leaving the size and the time as they were."""
    status, content = os.stat(path), bytearray(Path(path).read_bytes())
    content[-4 * rng.integers(1, 50)] ^= 1
    Path(path).write_bytes(content)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_each_file_in_turn(rerun, scene, seed):
    rng, pixels = np.random.default_rng(seed), scene(2, 16, 16, seed=seed)
    write_input(pixels)
    write_psf()
    np.save("mask.npy", np.eye(16, dtype="f4"))
    zarr.create_array("a.zarr", data=pixels, compressors=None, dimension_names=[*"cyx"])
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("x", data=pixels[0], external=[("a.raw", 0, pixels[0].nbytes)])
    os.mkdir("planes")
    for number, plane in enumerate(pixels):
        np.save(f"planes/z{number}.npy", plane)
    fits.writeto("a.fits", pixels[0], fits.Header({"ROWORDER": "TOP-DOWN"}))
    fits.writeto("psf.fits", np.tril(np.ones((3, 3))))
    changes = {
        "a.tif --psf psf.tif --mask mask.npy": [
            lambda: flip_a_bit("mask.npy", rng),
            lambda: write_input(pixels, 0.12),
            lambda: write_input(np.nextafter(pixels, 0), 0.12),
            lambda: write_psf(0.05),
            lambda: write_psf(0.05, 1 + 1e-9),
            lambda: write_psf(0.05, 1 + 1e-9, "ba"),
        ],
        "a.zarr --psf gaussian:1": [
            lambda: flip_a_bit("a.zarr/c/0/0/0", rng),
            lambda: zarr.open_array("a.zarr").attrs.update({"by": "us"}),
        ],
        "a.h5 --psf gaussian:1": [lambda: flip_a_bit("a.raw", rng)],
        "planes --planes --psf gaussian:1": [
            lambda: flip_a_bit("planes/z1.npy", rng),
            lambda: os.rename("planes/z0.npy", "planes/z2.npy"),
        ],
        "a.fits --psf psf.fits": [
            lambda: fits.setval("psf.fits", "ROWORDER", value="BOTTOM-UP"),
            lambda: fits.setval("psf.fits", "OVERSAMP", value=2),
        ],
    }
    for line, listed in changes.items():
        words = [*line.split(), "--overwrite"]
        rerun(*words)
        for number in rng.permutation(len(listed)):
            listed[number]()
            assert not rerun(*words), (line, number)
            assert rerun(*words)


def test_a_formula_counts_to_its_last_digit(deblur, scene):
    np.save("a.npy", scene(12, 12))
    deblur("a.npy -o b.npy --psf gaussian:1")
    assert "skipped" in deblur("a.npy -o b.npy --psf gaussian:1.0").out
    deblur("a.npy -o b.npy --psf gaussian:1.0000000001", status=1)


@pytest.mark.parametrize("output", ["b.zarr", "b.ome.zarr"])
def test_a_store_that_lost_a_chunk_is_made_again(deblur, scene, contents, output):
    tifffile.imwrite("a.tif", scene(2, 12, 12), metadata={"axes": "TYX"})
    deblur(f"a.tif -o {output}")
    whole = contents(output)
    Path(output, "notes.txt").write_text("mine")
    assert "skipped" in deblur(f"a.tif -o {output}").out
    Path(output, min(name for name in whole if "zarr.json" not in name)).unlink()
    assert "lost some of its chunks" in deblur(f"a.tif -o {output}", status=1).err
    deblur(f"a.tif -o {output} --overwrite")
    assert contents(output) == whole


def test_another_releases_output_is_kept_unless_overwritten(deblur, scene, monkeypatch):
    np.save("a.npy", scene(12, 12))
    with monkeypatch.context() as patch:
        patch.setattr(record, "__version__", "0.1.9")
        deblur("a.npy -o b.npy")
    assert "skipped" in deblur("a.npy -o b.npy").out
    assert "skipped" not in deblur("a.npy -o b.npy --overwrite").out
    assert ff.io.read("b.npy").metadata["fastflex"]["version"] == ff.__version__


def test_a_setting_that_a_record_lacks_had_its_default():
    new = record.make_record(
        {"sha256": "1", "linked": "2"}, {"psf": {}, "mask": None, "settings": default_settings()}
    )
    old = json.loads(json.dumps(new)) | {"version": "0.1.0", "input": {"sha256": "1"}}
    del old["settings"]["strength"]
    assert record.difference(old, new) is None
    assert "--strength" in record.difference(
        old, new | {"settings": default_settings() | {"strength": 2}}
    )
    assert "input" in record.difference(old | {"version": ff.__version__}, new)


@pytest.fixture
def meanwhile(monkeypatch):
    """Have something done after each piece."""

    def arrange(action):
        def run(piece, original=restoring._Piece.run):
            result = original(piece)
            action()
            return result

        monkeypatch.setattr(restoring._Piece, "run", run)

    return arrange


@pytest.mark.parametrize("flags", ["", "--shard 0/2"])
def test_a_store_that_is_rewritten_during_the_run_fails(deblur, scene, meanwhile, flags):
    store = zarr.create_array(
        "a.zarr", data=scene(4, 12, 12), chunks=(1, 12, 12), dimension_names=[*"tyx"]
    )
    meanwhile(lambda: store.__setitem__(1, scene(12, 12, seed=1)))
    assert "changed" in deblur(f"a.zarr -o b.zarr --threads 1 {flags}", status=1).err
    assert os.listdir() == ["a.zarr"]


@pytest.mark.parametrize("large", [False, True])
def test_a_mask_is_read_once_or_must_not_change(
    deblur, batch, contents, meanwhile, monkeypatch, large
):
    batch(2)
    np.save("mask.npy", np.eye(24))
    deblur("in -o plain --mask mask.npy --threads 1")
    monkeypatch.setattr(masks, "_SMALL_SAMPLES", 10 if large else 1000)
    meanwhile(lambda: np.save("mask.npy", np.tri(24)))
    deblur("in -o out --mask mask.npy --threads 1", status=int(large))
    assert contents("out") == ({} if large else contents("plain"))
