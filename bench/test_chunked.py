"""Chunked restoration: its peak memory as the image grows tenfold, and its error."""

import dask.array as da
import numpy as np
import pytest
import pywt
import scipy.signal
import zarr
from resident import peak_mib

import fastflex as ff
from fastflex._cli.formulas import evaluate

FORMULA = "gaussian:1.5"
LAZY = (
    "import dask.array as da, numpy as np, fastflex as ff\n"
    "ff.deblur({}, np.load('psf.npy'), threads=1).to_zarr('out.zarr')"
)
ROUTES = {
    "command": ["-m", *f"fastflex deblur in.zarr --psf {FORMULA} -o out.zarr --chunk 512".split()],
    "dask_from_zarr": ["-c", LAZY.format("da.from_zarr('in.zarr')")],
    "dask_computed": ["-c", LAZY.format("da.from_zarr('in.zarr') - 10")],
}


def observed(truth, psf):
    padded = np.pad(truth, [(n // 2,) * 2 for n in psf.shape], "reflect")
    blurred = scipy.signal.fftconvolve(padded, psf, "valid")
    return np.random.default_rng(0).normal(blurred, 2).astype("float32")


def peak_memory(arguments, folder, tiles):
    """The most resident memory of a process and its children together, in MiB."""
    psf = evaluate(FORMULA)
    folder.mkdir()
    np.save(folder / "psf.npy", psf)
    tile = observed(pywt.data.camera(), psf)
    store = zarr.create_array(
        folder / "in.zarr", shape=tuple(512 * n for n in tiles), chunks=tile.shape, dtype="f4"
    )
    for index in np.ndindex(tiles):
        store.blocks[index] = tile
    return peak_mib(arguments, folder)


@pytest.mark.parametrize("route", ROUTES)
def test_memory_does_not_grow_with_the_image(benchmark, tmp_path, route):
    ff.deblur(observed(pywt.data.camera(), np.ones((3, 3))), np.ones((3, 3)))  # compiles
    small = peak_memory(ROUTES[route], tmp_path / "small", (4, 5))
    large = benchmark.pedantic(peak_memory, (ROUTES[route], tmp_path / "large", (10, 20)))
    benchmark.extra_info.update(small_mib=small, large_mib=large, ratio=large / small)
    print(f"\n{route}: {small:.0f} MiB for 5 megapixels, {large:.0f} MiB for 52")
    assert large / small < 1.15


@pytest.mark.parametrize("formula", ["gaussian:2.5", "disk:4", "motion:15,30", "moffat:3.1,2.5"])
def test_chunks_are_as_good_as_the_whole(benchmark, formula):
    """On a mosaic that is large enough for the estimate to come from samples."""
    pictures = pywt.data.camera(), pywt.data.ascent(), pywt.data.aero()
    truth = np.block([[np.rot90(pictures[(i + j) % 3], i) for i in range(5)] for j in range(4)])
    psf = evaluate(formula)
    image = observed(truth, psf)
    parts = benchmark.pedantic(ff.deblur(da.from_array(image, 600), psf, threads=1).compute)
    errors = [(result - truth) ** 2 for result in (parts, ff.deblur(image, psf))]
    seams = np.add.outer(range(600, truth.shape[1], 600), range(-2, 2)).ravel()
    loss, at_seams = (
        10 * np.log10(errors[0][:, at].mean() / errors[1][:, at].mean()) for at in (np.s_[:], seams)
    )
    benchmark.extra_info.update(loss_db=loss, loss_at_seams_db=at_seams)
    print(
        f"\n{formula}: chunks lose {loss:.3f} dB, and {at_seams:.3f} dB within 2 pixels of a seam"
    )
    assert max(abs(loss), abs(at_seams)) < 0.1
