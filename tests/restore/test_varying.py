"""`deblur` under a PSF that varies."""

import dask.array as da
import numpy as np
import pytest
import pywt
import scipy.ndimage
import varying

import fastflex as ff

pytestmark = pytest.mark.slow

CAMERA = pywt.data.camera()[100:260, 150:350] / 255
GRIDS = {
    "softer to one corner": varying.grid_of(
        lambda y, x: ff.psf.gaussian(1.6 + y / 4 + x / 2), (3, 4)
    ),
    "turning": varying.grid_of(lambda y, x: ff.psf.motion(8, 40 * x + 20 * y), (3, 3)),
    "defocused": varying.grid_of(lambda y, x: ff.psf.disk(3 + 1.5 * y), (3, 1)),
}
SOFTER = GRIDS["softer to one corner"]


def observed(truth, psfs, boundary="reflect", noise=0.005):
    return np.random.default_rng(0).normal(varying.blurred(truth, psfs, boundary), noise)


def lead(better, worse, truth):
    return 10 * np.log10(np.mean((worse - truth) ** 2) / np.mean((better - truth) ** 2))


@pytest.mark.filterwarnings("ignore:.*PSF")
@pytest.mark.parametrize("name", GRIDS)
def test_a_grid_beats_its_mean_psf_and_leaves_only_noise(name):
    image, psfs = observed(CAMERA, GRIDS[name]), GRIDS[name]
    found = ff.deblur(image, ff.psf.Grid(psfs), full_output=True)
    assert lead(found.image, image, CAMERA) > 4
    assert lead(found.image, ff.deblur(image, psfs.mean(axis=(0, 1))), CAMERA) > 1.5
    assert found.noise == pytest.approx(0.005, rel=0.2)
    assert (varying.blurred(found.image, psfs) - image)[9:-9, 9:-9].std() < 0.006
    assert not found.set_aside.any()
    assert found.psf.psfs.shape[:2] == psfs.shape[:2]


def test_equal_psfs_do_as_well_as_one():
    psf = np.tril(np.ones((6, 6))) / 21
    image = observed(CAMERA, psfs := np.tile(psf, (2, 3, 1, 1)))
    assert abs(lead(ff.deblur(image, ff.psf.Grid(psfs)), ff.deblur(image, psf), CAMERA)) < 0.3


@pytest.mark.parametrize("boundary", ["unknown", *varying.PADDING])
def test_each_chunk_has_the_psfs_of_its_place(boundary):
    truth = pywt.data.camera()[100:260] / 255
    image = observed(truth, SOFTER, boundary.replace("unknown", "reflect"))
    whole = ff.deblur(image, ff.psf.Grid(SOFTER), boundary=boundary)
    parts = ff.deblur(da.from_array(image, 96), ff.psf.Grid(SOFTER), boundary=boundary).compute()
    assert not np.array_equal(parts, whole)
    assert lead(whole, image, truth) > 3
    assert abs(lead(parts, whole, truth)) < 0.2


def test_holes_and_hot_pixels():
    image, mask = observed(CAMERA, SOFTER), np.zeros(CAMERA.shape, bool)
    clean = ff.deblur(image, ff.psf.Grid(SOFTER))
    mask[70:73, 20:180], image[10::40, 10::40] = True, 3
    found = ff.deblur(np.where(mask, 9, image), ff.psf.Grid(SOFTER), mask=mask, full_output=True)
    assert np.array_equal(found.set_aside, image == 3)
    assert lead(clean, found.image, CAMERA) < 0.7


@pytest.mark.parametrize("options", [{"channel_axis": -1}, {"rgb": True}])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_grid_for_each_channel(options, lazy):
    grids = [SOFTER, SOFTER[::-1, ::-1]]
    image = np.stack([observed(CAMERA, psfs) for psfs in grids], -1)
    given = da.from_array(image, (-1, -1, 1)) if lazy else image
    found = ff.deblur(given, [ff.psf.Grid(psfs) for psfs in grids], full_output=True, **options)
    for k in range(2):
        assert lead(np.asarray(found.image[..., k]), image[..., k], CAMERA) > 4
        assert np.abs(found.psf[k].psfs.max(axis=(2, 3)) - grids[k].max(axis=(2, 3))).max() < 1e-3
    with pytest.raises(ValueError, match="a Grid for each of the 2 channels"):
        ff.deblur(image, [ff.psf.Grid(SOFTER)] * 3, **options)


@pytest.mark.filterwarnings("ignore:.*PSF")
@pytest.mark.parametrize("shape", [(600,), (1, 600), (28, 12, 12)])
def test_signals_and_volumes(shape):
    rng, long = np.random.default_rng(0), int(np.argmax(shape))
    truth = 0.2 + (scipy.ndimage.gaussian_filter(rng.normal(size=shape), 3) > 0.02)
    counts = [4 if axis == long else 1 for axis in range(len(shape))]
    psfs = varying.grid_of(
        lambda *at: ff.psf.gaussian(
            [1.5 + 0.8 * at[a] if a == long else 0.5 for a in range(len(at))]
        ),
        counts,
    )
    image = observed(truth, psfs)
    found, mean = (
        ff.deblur(image, ff.psf.Grid(psfs), full_output=True),
        psfs.reshape(4, *psfs.shape[len(shape) :]).mean(axis=0),
    )
    assert lead(found.image, image, truth) > 3
    assert lead(found.image, ff.deblur(image, mean), truth) > 2
    assert found.psf.psfs.shape[: len(shape)] == tuple(counts)


def test_smooth_noise_is_not_taken_for_detail():
    noise = scipy.ndimage.gaussian_filter(
        np.random.default_rng(0).normal(0, 0.012, CAMERA.shape), 0.7
    )
    image = varying.blurred(CAMERA, SOFTER) + noise
    assert lead(ff.deblur(image, ff.psf.Grid(SOFTER)), image, CAMERA) > 3.5


def test_a_grid_that_is_too_wide_is_shrunk():
    truth = pywt.data.camera()[:400, :400] / 255
    wide = varying.grid_of(lambda y, x: ff.psf.gaussian(1.5 * (1.6 + y / 4 + x / 2)), (3, 4))
    image = observed(truth, SOFTER)
    with pytest.warns(UserWarning, match="too wide"):
        assert lead(ff.deblur(image, ff.psf.Grid(wide)), image, truth) > 0
