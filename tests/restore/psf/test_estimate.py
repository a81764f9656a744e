"""The blur of an ordinary picture, and the mending of a rough PSF."""

import dask.array
import numpy as np
import pytest
import scipy.ndimage
import skimage.data
from psf_cases import aligned_psnr, blurred, distance, grey, likeness, photographed, psnr, shake

import fastflex as ff
from fastflex._restore import deblurring
from fastflex._restore.psf import estimation
from fastflex._restore.psf.grids import centroid

SHAKE = shake(2, 15)
SCENE = grey("camera")[:220, :220]
PICTURE, TRUTH = blurred(SCENE, SHAKE)
Y, X = np.indices(PICTURE.shape)
slow = pytest.mark.slow


@slow
def test_deblur_needs_nothing_but_a_shaken_picture():
    psf = ff.psf.estimate(PICTURE)
    assert psf.dtype == np.float64
    assert psf.sum() == pytest.approx(1)
    assert all(side % 2 and side < 27 for side in psf.shape)
    assert np.abs(centroid(psf)).max() <= 0.5
    result = ff.deblur(PICTURE)
    np.testing.assert_array_equal(result, ff.deblur(PICTURE, psf))
    assert aligned_psnr(result, TRUTH) > aligned_psnr(PICTURE, TRUTH) + 5


@slow
@pytest.mark.parametrize("psf", [ff.psf.disk(4.3), ff.psf.motion(14, 110), ff.psf.gaussian(2)])
def test_defocus_and_straight_motion(psf):
    assert distance(ff.psf.estimate(blurred(SCENE, psf)[0]), psf) < 0.2


@slow
def test_a_clipped_colour_jpeg():
    psf = shake(1, 21)
    photo, truth = photographed(skimage.data.astronaut()[:330, :400] / 255, psf)
    assert likeness(ff.psf.estimate(photo, rgb=True, gamma=2.2), psf) > 0.93
    result = np.clip(ff.deblur(photo, rgb=True, gamma=2.2) / 255, 0, 1)
    before, after = (
        aligned_psnr(p.mean(axis=2), truth.mean(axis=2)) for p in (photo / 255, result)
    )
    assert after > before + 3


OUTSIDE = np.hypot(Y - 95, X - 95) > 95
DEFECTS = {
    "tiny units": (1e-25 * PICTURE + 1e-20, None),
    "a fill": (PICTURE * ~OUTSIDE, None),
    "a frame": (np.pad(PICTURE, 12, constant_values=1), None),
    "a mask": (np.where(OUTSIDE, X % 2, PICTURE), OUTSIDE),
    "NaN": (np.where((7 * Y + 3 * X) % 29, PICTURE, np.nan), None),
    "hot pixels": (np.where((Y % 31 == 5) & (X % 37 == 5), 3 + X / 99, PICTURE), None),
    "clipping": (np.minimum(PICTURE, 0.7), None),
    "no noise": (blurred(skimage.data.shepp_logan_phantom(), SHAKE, 0)[0], None),
}


@slow
@pytest.mark.parametrize("defect", DEFECTS)
def test_defects_do_not_mislead_it(defect):
    picture, mask = DEFECTS[defect]
    assert likeness(ff.psf.estimate(picture, mask=mask), SHAKE) > 0.95


@slow
@pytest.mark.parametrize("name", ["camera", "astronaut", "grass", "hubble_deep_field"])
def test_a_sharp_picture_comes_back_as_it_was(name):
    picture = grey(name)[:220, :220]
    np.testing.assert_array_equal(ff.deblur(picture), picture)


@slow
def test_a_sharp_picture_is_not_restored_but_for_its_holes(monkeypatch):
    sharp = (255 * SCENE[:120, :120]).astype("u1")
    stack = np.float32([sharp, blurred(255 * SCENE, ff.psf.disk(4), 1)[0][:120, :120]])
    stack[0, 50, 60] = np.nan
    result = ff.deblur(stack, channel_axis=0, full_output=True)
    assert np.argwhere(result.image[0] != sharp).tolist() == [[50, 60]]
    assert np.isfinite(result.image).all()
    assert result.residual[1].std() > 0.5 > np.abs(result.residual[0]).max()
    lazy = ff.deblur(dask.array.from_array(stack, 60), channel_axis=0)
    np.testing.assert_allclose(lazy.compute(), result.image, atol=0.5)
    monkeypatch.setattr(deblurring, "restore", lambda *_, **__: pytest.fail("it was restored"))
    assert ff.deblur(sharp).dtype == np.float32


@slow
@pytest.mark.parametrize("noise", [0, 0.005])
def test_a_scene_that_is_soft_by_nature_is_unchanged(noise):
    rng = np.random.default_rng(0)
    clouds = scipy.ndimage.gaussian_filter(rng.normal(0, 3, (220, 220)), 4)
    for scene in (skimage.data.cell()[200:, 250:] / 255, clouds):
        picture = rng.normal(scene, noise)
        np.testing.assert_array_equal(ff.deblur(picture), picture)


@slow
@pytest.mark.parametrize(("name", "sigma"), [("coins", 1.3), ("coffee", 1.3), ("text", 2)])
def test_steps_show_a_slight_blur_and_strokes_a_wider_one(name, sigma):
    picture, truth = blurred(grey(name), ff.psf.gaussian(sigma))
    assert psnr(ff.deblur(picture), truth) > psnr(picture, truth) + 2


@slow
def test_a_full_alpha_is_not_taken_for_clipping():
    colours = np.dstack([PICTURE, 0.8 * PICTURE, 0.6 * PICTURE, np.ones_like(PICTURE)])
    assert likeness(ff.psf.estimate(colours, rgb=True), SHAKE) > 0.95


@slow
def test_a_pattern_is_not_taken_for_a_blur():
    assert ff.psf.estimate(skimage.data.checkerboard()).shape == (1, 1)


@slow
def test_a_large_picture_is_read_in_part_and_threads_do_not_matter(monkeypatch):
    monkeypatch.setitem(estimation._REGION, 2, (150, 150))
    picture = np.random.default_rng(0).normal(0.5, 0.005, (1500, 1500))
    picture[600:900, 900:1200] = blurred(grey("camera"), SHAKE[5:-5, 5:-5])[0][:300, :300]
    read = []
    lazy = dask.array.from_array(picture, 150).map_blocks(lambda b: read.append(b.size) or b)
    psf = estimation.estimated(lazy, None, None, None, False, 1, threads=2).psf
    assert sum(read) < 1.2 * picture.size
    alone = estimation.estimated(picture, None, None, None, False, 1, threads=1)
    np.testing.assert_array_equal(psf, alone.psf)
    assert likeness(psf, SHAKE) > 0.9


@slow
def test_size_is_an_upper_bound():
    assert likeness(ff.psf.estimate(PICTURE, 61), SHAKE) > 0.95
    assert np.all(np.array(ff.psf.estimate(PICTURE, (12, 30)).shape) <= (12, 30))


@slow
def test_channels_that_are_not_colours_each_get_their_own():
    stack = np.array([scipy.ndimage.convolve(SCENE, ff.psf.disk(r))[:120, :120] for r in (3, 5)])
    stack += np.random.default_rng(0).normal(0, 0.003, stack.shape)
    apart = [ff.deblur(channel) for channel in stack]
    np.testing.assert_allclose(ff.deblur(stack, channel_axis=0), apart, atol=1e-4)


@slow
@pytest.mark.parametrize(("formula", "width"), [(ff.psf.gaussian, 1.8), (ff.psf.disk, 5)])
def test_a_start_that_is_a_fifth_too_wide(formula, width):
    picture, truth = blurred(SCENE, formula(width))
    mended = ff.psf.estimate(picture, start=formula(1.2 * width))
    known, found = (psnr(ff.deblur(picture, psf), truth) for psf in (formula(width), mended))
    assert found > known - 1.5


@slow
def test_a_rough_start_is_reshaped_without_moving_the_picture():
    start = np.pad(scipy.ndimage.gaussian_filter(SHAKE, 2), ((3, 1), (0, 2)))
    mended = ff.psf.estimate(PICTURE, start=start)
    assert likeness(start, SHAKE) < 0.9 < 0.96 < likeness(mended, SHAKE)
    np.testing.assert_allclose(centroid(mended), centroid(start), atol=0.05)


@slow
def test_a_volumes_psf_is_mended_along_each_axis_and_loses_its_background():
    rng, true = np.random.default_rng(0), ff.psf.gaussian((2, 1.3, 1.3))
    cells = 1.0 * (scipy.ndimage.gaussian_filter(rng.normal(size=(48, 80, 80)), 4) > 0.01)
    stack = scipy.ndimage.gaussian_filter(cells, (2, 1.3, 1.3)) + rng.normal(0, 0.005, cells.shape)
    start = np.pad(ff.psf.gaussian((2.5, 1.1, 1.1)), 4)
    mended = ff.psf.estimate(stack, start=start + 0.01 * start.max())
    assert distance(mended, true) < 0.12 < 0.25 < distance(start, true)
    np.testing.assert_allclose(centroid(mended), 0, atol=0.02)


@pytest.mark.parametrize(
    ("picture", "cause"),
    [
        (np.ones((64, 64)), "no edges"),
        (0.01 * X, "no edges"),
        (0.01 * X + np.random.default_rng(0).normal(size=X.shape), "no edges"),
        (np.full((64, 64), np.nan), "no edges"),
        (PICTURE[:9], "too small"),
    ],
)
def test_a_picture_that_tells_nothing_gives_a_point_and_a_warning(picture, cause):
    with pytest.warns(UserWarning, match=f"{cause}.*the PSF is a point") as caught:
        np.testing.assert_array_equal(ff.psf.estimate(picture), [[1]])
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="kept as it was"):
        assert distance(ff.psf.estimate(picture, start=SHAKE), SHAKE) < 1e-12


@pytest.mark.parametrize(
    ("picture", "options", "cause"),
    [
        (np.ones((9, 30, 30)), {}, "measured one.*psf.from_points.*psf.widefield"),
        (np.ones((30, 30, 3)), {}, "pass rgb=True"),
        (np.ones(30), {}, "must have 2 axes"),
        (PICTURE * np.inf, {}, "infinity"),
        (PICTURE, {"mask": np.ones((3, 3))}, "mask must have the image's shape"),
        (PICTURE, {"gamma": "log"}, "gamma must be"),
    ],
)
def test_bad_input_is_named(picture, options, cause):
    for function in (ff.psf.estimate, ff.deblur):
        with pytest.raises(ValueError, match=cause):
            function(picture, **options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"size": 0}, "size"), ({"start": np.ones(3)}, "start has shape"), ({"start": [[0]]}, "sum")],
)
def test_a_bad_size_or_start_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        ff.psf.estimate(PICTURE, **options)
