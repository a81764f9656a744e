"""Peak memory as a time series grows tenfold, from 20 MiB of result to 200."""

import h5py
import numpy as np
import pytest
import pywt
import scipy.ndimage
import tifffile
import zarr
from instruments import write_nd2
from resident import peak_mib

import fastflex as ff

FRAMES = 20
DASK = """
import dask.array as da, fastflex as ff, h5py
series = da.from_array(h5py.File("in.h5")["series"], chunks=(1, -1, -1)) - 100.0
ff.deblur(series, ff.psf.gaussian(1.5), channel_axis=0, threads=1).to_zarr("out.zarr")
"""


def tiff(path, series):
    tifffile.imwrite(path, series, imagej=True, metadata={"axes": "TYX"})


def ome_tiff(path, series):
    tifffile.imwrite(path, series, compression="zlib", metadata={"axes": "TYX"})


def nd2(path, series):
    write_nd2(path, series[:, None])


def hdf5(path, series):
    with h5py.File(path, "w") as file:
        file["series"] = series


def store(path, series):
    chunks = (1, *series.shape[1:])
    zarr.create_array(path, data=series, chunks=chunks, dimension_names=["t", "y", "x"])


def command(name, output):
    return ["-m", *f"fastflex deblur {name} --psf gaussian:1.5 -o {output}".split()]


# For each route: the input, how it is written, and what restores it.
ROUTES = {
    "tiff": ("in.tif", tiff, command("in.tif", "out.tif")),
    "ome_tiff": ("in.ome.tif", ome_tiff, command("in.ome.tif", "out.ome.zarr")),
    "nd2": ("in.nd2", nd2, command("in.nd2", "out.ome.tif")),
    "hdf5": ("in.h5", hdf5, command("in.h5", "out.ome.tif")),
    "zarr": ("in.zarr", store, command("in.zarr", "out.zarr")),
    "dask": ("in.h5", hdf5, ["-c", DASK]),
}


@pytest.mark.parametrize("route", ROUTES)
def test_memory_does_not_grow_with_the_series(benchmark, tmp_path, route):
    name, write, arguments = ROUTES[route]
    blurred = scipy.ndimage.gaussian_filter(100 + 10.0 * pywt.data.camera(), 1.5)
    frame = np.random.default_rng(0).poisson(blurred).astype("uint16")
    ff.deblur(frame, ff.psf.gaussian(1.5))  # Compiling would raise the first peak.

    def peak(frames):
        (folder := tmp_path / str(frames)).mkdir()
        write(folder / name, np.tile(frame, (frames, 1, 1)))
        return peak_mib(arguments, folder)

    short, long = peak(FRAMES), benchmark.pedantic(peak, (10 * FRAMES,))
    benchmark.extra_info.update(short_mib=short, long_mib=long, ratio=long / short)
    print(f"\n{route}: {short:.0f} MiB for {FRAMES} frames, {long:.0f} MiB for {10 * FRAMES}")
    assert long / short <= 1.3
