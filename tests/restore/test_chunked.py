"""Restoration in chunks is as good as restoration of the whole."""

import re
import weakref
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import pywt
import scipy.ndimage

import fastflex as ff
from fastflex._restore.settings import check_settings
from fastflex._restore.stages import estimate
from fastflex._restore.tiling import chunks

pytestmark = pytest.mark.slow

PSF = np.tril(np.ones((6, 6))) / 21
MODES = {"unknown": "nearest", "periodic": "wrap", "reflect": "reflect", "zero": "constant"}


def observed(truth, psf=PSF, mode="nearest"):
    noise = np.random.default_rng(0).normal(0, 2, truth.shape)
    return (scipy.ndimage.convolve(truth.astype(float), psf, mode=mode) + noise).astype("float32")


def decibels(error, reference):
    return 10 * np.log10(np.mean(error**2) / np.mean(reference**2))


@pytest.mark.parametrize("boundary", MODES)
def test_chunks_match_the_whole_and_show_no_seam(boundary):
    truth = pywt.data.camera()[100:356, 100:390]
    image = observed(truth, mode=MODES[boundary])
    whole = ff.deblur(image, PSF, boundary=boundary)
    parts = ff.deblur(da.from_array(image, 96), PSF, boundary=boundary).compute()
    assert not np.array_equal(parts, whole)
    assert abs(decibels(parts - truth, whole - truth)) < 0.1
    for seam in (np.s_[94:98], np.s_[:, 94:98], np.s_[:, 190:194]):
        assert abs(decibels((parts - truth)[seam], (whole - truth)[seam])) < 0.2
        assert decibels((parts - whole)[seam], (whole - truth)[seam]) < -12


@pytest.mark.parametrize("defect", ["lamps", "fill", "tracks"])
def test_defects_on_a_seam_are_handled_as_in_the_whole(defect):
    psf, truth = ff.psf.gaussian(1.5), 10 + 0.85 * pywt.data.camera()[100:200, 100:390]
    if defect == "lamps":
        truth[20:23, 95:98] = truth[60:63, 193:196] = truth[80:83, 30:33] = 5000
    image = np.minimum(observed(truth, psf), 255)
    if defect == "fill":
        image[:, 130:] = truth[:, 130:] = 0
    if defect == "tracks":
        image[10::20, 93:100] += 300
    errors = [
        np.minimum(result, 255) - np.minimum(truth, 255)
        for result in (ff.deblur(da.from_array(image, 96), psf).compute(), ff.deblur(image, psf))
    ]
    assert decibels(*errors) < 0.2
    assert decibels(errors[0], observed(truth, psf).clip(0, 255) - truth.clip(0, 255)) < -1.2


def test_a_volume_of_counts():
    rng = np.random.default_rng(0)
    truth = 20 + 300.0 * (scipy.ndimage.gaussian_filter(rng.normal(size=(10, 16, 130)), 2) > 0.03)
    psf = np.ones((3, 3, 3)) / 27
    image = rng.poisson(scipy.ndimage.convolve(truth, psf)).astype("uint16")
    whole = ff.deblur(image, psf, noise_model="poisson")
    parts = ff.deblur(da.from_array(image, (5, 16, 64)), psf, noise_model="poisson").compute()
    assert abs(decibels(parts - truth, whole - truth)) < 0.1


def test_nothing_is_read_until_asked_and_the_chunks_are_kept():
    reads = []

    def noted(block):
        reads.append(block.shape)
        return block

    image = observed(pywt.data.camera()[:70, :90])
    lazy = da.from_array(image, (7, 40)).map_blocks(noted, meta=image[:0, :0])
    result = ff.deblur(lazy, PSF)
    assert (reads, result.chunks, result.dtype) == ([], lazy.chunks, np.float32)
    assert result.compute().shape == image.shape


def test_any_graph_will_do(tmp_path):
    image = observed(pywt.data.camera()[:30, :170])
    lazy = da.from_array(image, (30, 85))
    da.to_zarr(lazy, tmp_path / "a.zarr")
    halves = [
        da.from_delayed(dask.delayed(np.copy)(h), (30, 85), "f4") for h in np.hsplit(image, 2)
    ]
    expected = ff.deblur(lazy, PSF).compute()
    for array in (
        da.from_zarr(tmp_path / "a.zarr"),
        da.hstack(halves),
        (2 * da.stack([lazy.T] * 2)[1].T / 2 + 0 * lazy.mean()).rechunk(7).rechunk(lazy.chunks),
        (lazy + 0).persist(),
    ):
        np.testing.assert_array_equal(ff.deblur(array, PSF).compute(), expected)


class Counted:
    """A source of blocks that knows how many it has made, and the most that were alive at once."""

    def __init__(self, block):
        self.block, self.made, self.alive, self.most = block, 0, 0, 0

    def make(self):
        weakref.finalize(block := self.block.copy(), self.drop)
        self.made, self.alive = self.made + 1, self.alive + 1
        self.most = max(self.most, self.alive)
        return block

    def drop(self):
        self.alive -= 1

    def array(self, *counts):
        delayed = dask.delayed(self.make, pure=False)
        blocks = np.empty(counts, object)
        for index in np.ndindex(counts):
            blocks[index] = da.from_delayed(delayed(), self.block.shape, self.block.dtype)
        return da.block(blocks.tolist())


def test_blocks_of_any_source_are_not_kept_for_their_neighbours():
    source = Counted(observed(pywt.data.camera()[:100, :100]))
    ff.deblur(source.array(4, 5), PSF).sum().compute(scheduler="sync")
    assert source.most <= 2


def test_a_time_series_is_read_once_and_frame_by_frame():
    source = Counted(frame := observed(pywt.data.camera()[:40, :40])[None])
    result = ff.deblur(source.array(12, 1, 1), PSF, channel_axis=0).compute(scheduler="sync")
    assert (source.made, source.most) == (12, 1)
    np.testing.assert_array_equal(result[7], ff.deblur(frame[0], PSF))


def test_a_step_that_serves_the_whole_array_is_not_repeated():
    source = Counted(observed(pywt.data.camera()[:40, :400]))
    ff.deblur(source.array(1, 1).rechunk(100), PSF).compute(scheduler="sync")
    assert source.made == 1


def test_a_noise_map_is_cut_with_the_chunks():
    image = observed(pywt.data.camera()[:40, :200])
    noise = np.broadcast_to(np.linspace(2, 30, 200), image.shape)
    whole = ff.deblur(image, PSF, noise=noise)
    for given in (noise, da.from_array(noise, 30)):
        parts = ff.deblur(da.from_array(image, 100), PSF, noise=given).compute()
        assert np.std(parts - whole) < 1


def test_no_private_part_of_dask_is_used():
    sources = "".join(path.read_text("utf-8") for path in Path(ff.__file__).parent.rglob("*.py"))
    assert "dask.task_spec" in sources
    assert not re.findall(r"(?:dask|distributed)[.\w]*\._[a-z]|\._meta\b", sources)


def test_channels_masks_and_a_chunk_with_no_pixels():
    truth = pywt.data.camera()[:100, :280]
    image = np.stack([observed(truth), 1000 * observed(truth[::-1])], axis=-1)
    mask = np.zeros(truth.shape, bool)
    mask[40:43, 78:83] = True
    image[mask], image[:, 120:] = 1e9, np.nan
    whole = ff.deblur(image, PSF, mask=mask, channel_axis=-1)
    lazy = da.from_array(image, (100, 80, 1))
    masked = da.ma.masked_array(lazy, np.stack([mask] * 2, -1))
    for array, given in ((lazy, mask), (lazy, da.from_array(mask, 30)), (masked, None)):
        parts = ff.deblur(array, PSF, mask=given, channel_axis=-1).compute()
        assert np.isfinite(parts).all()
        assert np.std((parts - whole)[:, :110] / [1, 1000]) < 1


def test_samples_of_a_large_image_give_the_estimate_of_the_whole():
    image = observed(np.tile(pywt.data.camera(), (5, 5))[:2300, :2400])
    settings = check_settings(image.shape, image.dtype, PSF)
    samples = [image[place] for place in chunks.sample_places(image.shape, settings)]
    assert sum(sample.size for sample in samples) < image.size
    (sampled,), (whole,) = estimate(samples, settings), estimate([image], settings)
    assert sampled.noise == pytest.approx(whole.noise, rel=0.01)


def test_a_periodic_rim_wraps_around():
    image = np.arange(200 * 90).reshape(200, 90)
    settings = check_settings(image.shape, "f4", PSF, boundary="periodic")
    chunk = chunks.Chunk.around(np.s_[0:50, 60:90], image.shape, settings)
    (rim, _), _ = chunk.rim
    expected = np.pad(image, rim, "wrap")[: 50 + 2 * rim, 60:]
    np.testing.assert_array_equal(chunk.read(image), expected)
