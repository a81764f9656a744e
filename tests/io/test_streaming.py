"""Arrays on disk read as NumPy's do, and an output's bytes do not depend on how it was filled."""

import pickle
import random
import time
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from instruments import write_czi, write_lif, write_nd2
from numpy.testing import assert_array_equal

from fastflex import io
from fastflex.io import _lazy
from fastflex.io._files import load, open_dataset
from fastflex.io._formats import by_name
from fastflex.io._lazy import cells
from fastflex.io._output import Output, Target
from fastflex.io._source import Source


def tiff(**options):
    return lambda path, data: tifffile.imwrite(path, data, photometric="minisblack", **options)


def pages(path, data):
    with tifffile.TiffWriter(path) as file:
        for plane in data:
            file.write(plane, metadata=None, rowsperstrip=5)


def hdf5(path, data):
    with h5py.File(path, "w") as file:
        file["stack"] = data


MAKERS = {
    "big-endian.tif": tiff(byteorder=">"),
    "strips.tif": tiff(compression="lzw", predictor=True, rowsperstrip=7),
    "tiles.ome.tif": tiff(compression="zstd", tile=(16, 16)),
    "bricks.tif": tiff(tile=(2, 16, 16), volumetric=True),
    "pages.tif": pages,
    "a.npy": lambda path, data: np.save(path, np.asfortranarray(data)),
    "a.fits": fits.writeto,
    "a.zarr": lambda path, data: zarr.create_array(path, data=data, chunks=(1, 32, 32)),
    "a.h5": hdf5,
    "a.nd2": lambda path, data: write_nd2(path, data[:, None]),
    "a.czi": lambda path, data: write_czi(path, [(p, {"T": t}) for t, p in enumerate(data)]),
    "a.lif": lambda path, data: write_lif(path, {"a": (data, "TYX")}),
}


@pytest.mark.parametrize("name", MAKERS)
def test_any_region_is_that_of_the_array(noise, tmp_path, name):
    MAKERS[name](tmp_path / name, data := noise(5, 37, 41))
    array = pickle.loads(pickle.dumps(load(Source(tmp_path / name), lazy=True).data))
    assert not isinstance(array, np.ndarray)
    generator = random.Random(0)
    for _ in range(30):
        ends = [sorted(generator.choices(range(size), k=2)) for size in data.shape]
        key = tuple(generator.choice([a, slice(a, b + 1), slice(b, a, -2)]) for a, b in ends)
        assert_array_equal(array[key], data[key], strict=True)


def contents(path):
    files = sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]
    return [(file.relative_to(path), file.read_bytes()) for file in files]


def plan(dataset, name, sides):
    targets = [Target(part.image.axes, "float32", sides) for part in dataset.images]
    return Output(dataset, by_name(Path(name)), name, targets, {"format": 1})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "output"),
    [
        *(("a.nd2", f"b{end}") for end in (".ome.tif", ".fits.gz", ".npz", ".ome.zarr", ".zarr")),
        ("sharded.zarr", "b.zarr"),
    ],
)
def test_pieces_in_any_order_and_at_any_time_give_the_same_bytes(
    noise, tmp_path, monkeypatch, name, output
):
    write_nd2("a.nd2", data := noise(2, 2, 2, 9, 11), "PZ")
    layout = {
        "chunks": (1, 1, 2, 2),
        "shards": (1, 2, 4, 4),
        "compressors": zarr.codecs.GzipCodec(),
    }
    zarr.create_array("sharded.zarr", data=data[0], **layout)
    with open_dataset(Source(tmp_path / name)) as dataset:
        made, results = plan(dataset, output, (1, 1, 6, 6)), list(data[: len(dataset.images)] / 4)
        made.save(tmp_path / output, [result.astype("f4") for result in results])
    monkeypatch.setattr(time, "time", lambda: 1e9)
    made, work = pickle.loads(pickle.dumps(made)), tmp_path / "work"
    work.mkdir()
    made.start(work)
    pieces = [
        (n, cell) for n in range(len(results)) for cell in cells(data.shape[1:], (1, 1, 6, 6))
    ]
    arrays = made.arrays(work)
    for number, cell in random.Random(0).sample(pieces + pieces[:3], len(pieces) + 3):
        arrays[number][cell] = results[number][cell]
    made.finish(work)
    assert contents(made.finish(work)) == contents(tmp_path / output)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "output"),
    [
        ("strips.tif", "b.tif"),
        ("a.nd2", "b.ome.tif"),
        ("a.h5", "b.npy"),
        ("a.fits", "b.fits"),
        ("a.czi", "b.ome.zarr"),
        ("a.lif", "b.npz"),
    ],
)
def test_a_series_is_never_held_whole(noise, tmp_path, monkeypatch, name, output):
    monkeypatch.setattr(_lazy, "BLOCK", 256 * 256)

    def peak(data):
        (folder := tmp_path / str(len(data))).mkdir()
        MAKERS[name](folder / name, data)
        tracemalloc.start()
        try:
            with open_dataset(Source(folder / name)) as dataset:
                made = plan(dataset, output, (1, 256, 256))
                made.start(folder)
                (result,) = made.arrays(folder)
                for number in range(len(data)):
                    result[number] = dataset.images[0].image.data[number]
                path = made.finish(folder).rename(folder / output)
            return tracemalloc.get_traced_memory()[1], path
        finally:
            tracemalloc.stop()

    # The first run imports what the formats need.
    peak(noise(2, 256, 256))
    most, path = peak(data := noise(40, 256, 256))
    assert most < data.nbytes / 2
    assert_array_equal(io.read(path).data, data)
