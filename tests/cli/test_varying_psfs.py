"""A PSF that varies: from a file, from the optics and from points."""

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from psf_cases import distance

import fastflex as ff
from fastflex._restore.psf.grids import fitted
from fastflex.io import read

PSFS = np.array(
    [[fitted(ff.psf.gaussian(s), (9, 9)) for s in row] for row in ((0.6, 0.7, 0.8), (0.9, 1, 0.5))]
)


@pytest.mark.parametrize("suffix", ["npy", "npz", "tif", "ome.tif", "fits", "zarr"])
def test_a_grid_is_saved_and_read_again(deblur, scene, suffix):
    np.save("a.npy", image := scene(40, 48))
    np.save("grid.npy", PSFS)
    deblur(f"a.npy -o b.npy --psf grid.npy --save-psf used.{suffix} --preview p.png")
    np.testing.assert_array_equal(np.load("b.npy"), ff.deblur(image, ff.psf.Grid(PSFS)))
    deblur(f"a.npy -o c.npy --psf used.{suffix}")
    np.testing.assert_allclose(np.load("c.npy"), np.load("b.npy"), atol=0.05)


def test_chunks_and_reruns_go_by_the_grid(deblur, scene):
    np.save("a.npy", image := scene(150, 60))
    np.save("grid.npy", PSFS)
    deblur("a.npy -o b.npy --psf grid.npy --chunk 40 --threads 1")
    whole, turned = (ff.deblur(image, ff.psf.Grid(psfs)) for psfs in (PSFS, PSFS[::-1]))
    assert np.std(np.load("b.npy") - whole) < np.std(turned - whole) / 5
    deblur("a.npy -o b.tif --psf grid.npy")
    assert "skipped" in deblur("a.npy -o b.tif --psf grid.npy").out
    np.save("grid.npy", PSFS.reshape(3, 2, 9, 9))
    assert "another PSF" in deblur("a.npy -o b.tif --psf grid.npy", status=1).err
    assert "not a grid" in deblur("a.npy -o c.tif --psf grid.npy --refine-psf", status=1).err


def test_colours_with_a_grid_and_a_single_psf(deblur, scene):
    tifffile.imwrite("a.tif", image := scene(2, 30, 30), metadata={"axes": "CYX"})
    np.save("grid.npy", PSFS)
    deblur("a.tif -o b.npy --psf grid.npy --psf gaussian:1 --rgb --save-psf used.npy")
    grids = [ff.psf.Grid(PSFS), ff.psf.Grid(np.broadcast_to(PSFS[1, 1], PSFS.shape))]
    expected = ff.deblur(image, grids, rgb=True, channel_axis=0)
    np.testing.assert_allclose(np.load("b.npy"), expected, atol=0.01)
    deblur("a.tif -o c.npy --psf used.npy --rgb")
    np.testing.assert_allclose(np.load("c.npy"), expected, atol=0.05)


@pytest.mark.slow
def test_several_depths(deblur, scene):
    tifffile.imwrite("a.tif", stack := scene(8, 16, 16), metadata={"axes": "ZYX"})
    optics = "confocal:1.2,0.52,medium=water,depth=1,9,spacing=0.4x0.2x0.2,shape=5x7x7"
    deblur(f"a.tif -o b.npy --psf {optics} --save-psf used.tif --preview p.png")
    grid = ff.psf.confocal(1.2, 0.52, (0.4, 0.2, 0.2), medium=1.333, depth=[1, 9], shape=(5, 7, 7))
    np.testing.assert_array_equal(np.load("b.npy"), ff.deblur(stack, grid, prepare_psf=False))
    deblur("a.tif -o c.npy --psf used.tif --no-prepare-psf")
    # The file rounds the PSFs, which moves the result of so small a stack. Its noise is 2.
    np.testing.assert_allclose(np.load("c.npy"), np.load("b.npy"), atol=0.5)


@pytest.mark.slow
def test_points_that_change_get_a_grid_unasked(deblur):
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:200, :200]
    sky = np.full(y.shape, 50.0)
    for row, column in np.ndindex(8, 8):
        down, across = 25 * np.array([row, column]) + rng.uniform(10, 15, 2)
        sigma = 1.2 + 0.6 * across / 200
        sky += 2e4 / sigma**2 * np.exp(-((y - down) ** 2 + (x - across) ** 2) / (2 * sigma**2))
    fits.writeto("a.fits", rng.poisson(sky).astype("f4"))
    assert "PSFs from" in deblur("a.fits -o b.fits --psf points").out
    assert "PSF from" in deblur("a.fits -o c.fits --psf points --psf-grid 1x1").out
    deblur("a.fits -o d.fits --psf points --psf-grid 1x2 --save-psf used.fits")
    for psf, sigma in zip(read("used.fits").data, (1.35, 1.65), strict=True):
        assert distance(psf, ff.psf.gaussian(sigma)) < 0.08
    assert "--psf points" in deblur("a.fits -o e.fits --psf-grid 3x3", status=2).err
