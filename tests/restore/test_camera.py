"""`deblur` on pictures as cameras make them: stray pixels, clipping, gamma, colours and noise."""

import logging
import warnings

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
from numpy.testing import assert_allclose, assert_array_equal
from restoration_cases import (
    Case,
    balls,
    colour_cases,
    counted,
    disk,
    gaussian,
    grey,
    moffat,
    noisy,
    points,
    shake,
)
from restoration_defects import spoilt, star_field, stretched, track_mask
from restoration_scores import restored

import fastflex as ff
from fastflex._restore.calibration.encoding import Encoding

CAMERA = grey(skimage.data.camera(), 2)[20:200, 40:220] / 255
PSFS = {"gaussian": gaussian(1.8, 1.8), "disk": disk(4), "shake": shake(13, 80)}
every_psf = pytest.mark.parametrize("psf", PSFS.values(), ids=PSFS)


def set_aside(image, psf, **options):
    return ff.deblur(image, psf, full_output=True, **options).set_aside


def rms(array):
    return np.sqrt(np.mean(np.square(array)))


@every_psf
@pytest.mark.parametrize("defect", ["fill", "tracks", "stamp"])
def test_stray_pixels_are_found_and_do_no_harm_at_a_distance(defect, psf):
    case = spoilt(defect, CAMERA, psf)
    found = set_aside(case.observed, psf)
    assert found[~case.scored].mean() > 0.99
    assert found[case.scored].mean() < 0.005
    masked = ff.deblur(case.observed, psf, mask=~case.scored)
    far = ~scipy.ndimage.binary_dilation(found, iterations=3)
    assert rms((restored(case) - case.truth)[far]) < 1.1 * rms((masked - case.truth)[far])
    assert case.gain(restored(case)) > 3


@every_psf
@pytest.mark.parametrize("defect", ["salt", "overexposed", "crushed", "jpeg", "resampled"])
def test_other_defects_still_gain(defect, psf):
    case = spoilt(defect, CAMERA, psf)
    assert case.gain(restored(case)) > 2


def test_a_fill_stays_and_a_track_is_mended():
    fill, tracks = (spoilt(defect, CAMERA, PSFS["disk"]) for defect in ("fill", "tracks"))
    assert_array_equal(restored(fill)[~fill.scored], 0)
    assert rms((restored(tracks) - tracks.truth)[~tracks.scored]) < 0.1


def test_saturated_tracks_are_not_taken_for_lamps():
    case = spoilt("tracks", CAMERA, PSFS["gaussian"])
    pixels = (255 * case.observed).round().clip(0, 255).astype(np.uint8)
    assert rms((ff.deblur(pixels, case.psf) / 255 - case.truth)[~case.scored]) < 0.1


def test_the_count_is_logged(caplog):
    case = spoilt("tracks", CAMERA, PSFS["gaussian"])
    with caplog.at_level(logging.INFO, "fastflex"):
        restored(case)
    assert f" {(~case.scored).sum()} pixels set aside" in caplog.text


@pytest.mark.parametrize("psf", [gaussian(0.7, 0.7), moffat(2, 2.5, 8), disk(3), shake(13, 81)])
def test_stars_and_sharp_detail_are_not_set_aside(psf):
    stars = counted("", points((160, 160), 60, 82, 0), psf, 1e6, 50, np.random.default_rng(0), 128)
    text = noisy("", grey(skimage.data.page()), psf, 0.5, 128, np.random.default_rng(0))
    for case in (stars, text):
        assert not set_aside(case.observed, psf).any()


@every_psf
@pytest.mark.parametrize("defect", ["lamps", "large lamps", "window"])
def test_clipped_lights_stay_white_and_their_rings_stay_near(defect, psf):
    case, clean = spoilt(defect, CAMERA, psf), spoilt("none", CAMERA, psf)
    scene = restored(case)
    away = ~scipy.ndimage.binary_dilation(~case.scored, iterations=len(psf) // 2)
    assert rms((scene - case.truth)[away]) < 1.3 * rms(clean.error(restored(clean)))
    assert case.gain(scene) > 0
    assert np.mean(scene[case.truth == 1] > 0.9) > 0.7


def test_a_lamp_across_two_tiles_is_found_once():
    scene, psf = np.tile(0.1 + 0.7 * CAMERA[:80], 3), PSFS["shake"]
    scene[35:45, 262:278] = 10
    case = noisy("", scene, psf, 0.005, 540, np.random.default_rng(0))
    sharp = ff.deblur(case.observed.clip(0, 1), psf)
    assert rms(sharp.clip(0, 1) - case.truth.clip(0, 1)) < 0.05


@every_psf
@pytest.mark.parametrize("defect", ["smooth text", "blots"])
def test_overlays_are_set_aside(defect, psf):
    case = spoilt(defect, CAMERA, psf)
    found, near = set_aside(case.observed, psf), scipy.ndimage.maximum_filter(~case.scored, 3)
    assert found[~case.scored].mean() > 0.5
    assert found[~near].mean() < 0.005
    assert case.gain(restored(case)) > 3.5


@every_psf
@pytest.mark.filterwarnings("ignore:the result was made again")
def test_dead_lines_leave_the_picture_no_worse(psf):
    case = spoilt("dead lines", CAMERA, psf)
    assert case.gain(restored(case)) >= 0


def test_a_coloured_mark_is_set_aside_and_counted_once(caplog):
    case = next(colour_cases({"": skimage.data.immunohistochemistry()[:160, :160]}, side=112))
    marked = track_mask(case.truth.shape[:2], 5, np.random.default_rng(0))
    case.observed[marked] += [300, 150, 8]
    with caplog.at_level(logging.INFO, "fastflex"):
        found = set_aside(case.observed, case.psf, rgb=True)
    assert_array_equal(found[..., :2], np.dstack([marked] * 2))
    assert f" {marked.sum()} pixels set aside" in caplog.text


@every_psf
def test_a_border_that_is_not_exactly_flat_stays_and_does_not_ring(psf):
    case = spoilt("jpeg border", CAMERA, psf)
    scene = restored(case)
    assert np.mean((scene == case.observed)[~case.scored]) > 0.99
    assert case.gain(scene) > 2


@pytest.mark.parametrize("psf", [gaussian(0.7, 0.7), *PSFS.values()])
def test_bright_wires_in_the_scene_are_no_overlays(psf):
    rng = np.random.default_rng(0)
    scene = 0.4 * CAMERA + 2 * track_mask(CAMERA.shape, 5, rng, length=50)
    assert set_aside(noisy("", scene, psf, 0.003, 160, rng).observed, psf).sum() < 3


@every_psf
def test_gamma_is_undone_in_linear_light(psf):
    case = spoilt("gamma", CAMERA, psf)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert case.gain(restored(case)) - 1 > case.gain(ff.deblur(case.observed, psf)) > 0


def test_srgb_has_its_white_at_the_maximum_of_the_type():
    case = spoilt("gamma", CAMERA, PSFS["disk"])
    pixels = (65535 * case.observed.clip(0, 1)).round().astype(np.uint16)
    scene = ff.deblur(pixels, case.psf, gamma="srgb") / 65535
    assert rms(scene - ff.deblur(pixels / 65535, case.psf, gamma="srgb")) < 1e-3
    assert_allclose(Encoding("srgb").decode(np.array([0.02, 0.5])), [0.02 / 12.92, 0.21404], 1e-4)


def test_shot_noise_needs_no_gain_or_offset():
    case = counted("", CAMERA**2, PSFS["shake"], 3000, 2, np.random.default_rng(0), 160)
    told = case.gain(restored(case))
    assert case.gain((ff.deblur(0.37 * case.observed + 100, case.psf) - 100) / 0.37) > told - 0.2
    assert told > case.gain(ff.deblur(case.observed, case.psf, noise=rms(case.truth**0.5))) + 0.2


def test_a_noise_map_beats_one_level_on_the_whole():
    leads = []
    for psf in PSFS.values():
        case = spoilt("noise map", CAMERA, psf)
        even = ff.deblur(case.observed, psf, noise=rms(case.options["noise"]))
        leads.append(case.gain(restored(case)) - case.gain(even))
    assert np.mean(leads) > 0.3
    assert min(leads) > -0.2


def test_a_noise_map_may_be_even_or_infinite_but_not_negative():
    case = spoilt("tracks", CAMERA, PSFS["disk"])
    noise = np.where(case.scored, 0.005, np.inf)
    masked = ff.deblur(case.observed, case.psf, noise=0.005, mask=~case.scored)
    assert rms(ff.deblur(case.observed, case.psf, noise=noise) - masked) < 1e-3
    with pytest.raises(ValueError, match="noise must be at least 0"):
        ff.deblur(case.observed, case.psf, noise=np.full(noise.shape, -1.0))


@every_psf
@pytest.mark.filterwarnings("ignore:.*too wide.*start=psf")
def test_a_psf_that_is_a_little_too_wide_does_no_harm(psf):
    scene = grey(skimage.data.camera(), 2) / 255
    case = spoilt("wide PSF", scene, psf)
    assert case.gain(restored(case)) > 2
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        restored(spoilt("none", scene, psf))


@pytest.mark.parametrize(
    ("psf", "factor"), [(gaussian(1.8, 1.8), 1.4), (gaussian(1.8, 1.8), 2.35), (disk(3.5), 2)]
)
def test_a_psf_that_is_far_too_wide_is_shrunk(psf, factor):
    case = spoilt("none", grey(skimage.data.camera(), 2) / 255, psf)
    with pytest.warns(UserWarning, match="too wide"):
        scene = ff.deblur(case.observed, stretched(psf, factor))
    assert case.gain(scene) > case.gain(restored(case)) / 2


def test_grain_is_not_taken_for_a_psf_that_is_too_wide():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for defect in ("jpeg", "resampled"):
            case = spoilt(defect, grey(skimage.data.camera(), 2) / 255, gaussian(2.3, 1.4))
            assert case.gain(restored(case)) > 2


@pytest.mark.parametrize("seed", [3, 83])
def test_a_kernel_for_correlation_is_named(seed):
    case = spoilt("none", grey(skimage.data.camera(), 2) / 255, shake(19, seed))
    with pytest.warns(UserWarning, match=r"180°.*numpy.flip"):
        assert case.gain(ff.deblur(case.observed, np.flip(case.psf))) > -0.5


def test_another_picture_s_psf_does_no_harm():
    case = spoilt("none", CAMERA, shake(15, 83))
    assert case.gain(ff.deblur(case.observed, shake(15, 84))) > -0.5


def test_colours_gain_from_each_other():
    for case in colour_cases({"": skimage.data.immunohistochemistry()[:160, :160]}, side=112):
        apart = ff.deblur(case.observed, case.psf, channel_axis=-1)
        assert case.gain(restored(case)) > case.gain(apart) + 0.4


def test_one_colour_may_clip_alone_on_any_axis():
    case = next(colour_cases({"": skimage.data.rocket()[150:320, 230:400] * [2.0, 1, 1]}, side=128))
    case.observed, case.truth, case.limits = (
        case.observed.clip(0, 255),
        case.truth.clip(0, 255),
        (0, 255),
    )
    assert (case.observed == 255).sum() > 100
    scene = ff.deblur(np.moveaxis(case.observed, -1, 0), case.psf, rgb=True, channel_axis=0)
    assert case.gain(np.moveaxis(scene, 0, -1)) > 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("field", "options"),
    [
        ({}, {}),
        ({}, {"noise_model": "poisson", "noise": 5}),
        ({"slope": 2}, {}),
        ({"clip": 16383}, {}),
        ({"tracks": 4}, {}),
    ],
)
def test_stars_on_a_galaxy(field, options):
    case = star_field(90, side=160, count=24, **field)
    stars = case.stars
    scene = ff.deblur(case.observed, case.psf, **options)
    assert rms(case.error(scene)) < 15
    found, true = (scipy.ndimage.uniform_filter(a, 3) for a in (scene - case.truth + stars, stars))
    assert_allclose(found[stars > 1e4], true[stars > 1e4], rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 5])
def test_cosmic_rays_beside_stars_are_set_aside(seed):
    case = star_field(seed, tracks=8)
    assert rms(case.error(restored(case))) < 15


@pytest.mark.slow
@pytest.mark.parametrize("clip", [16383, 4000])
def test_saturated_stars_keep_their_light_and_have_no_dark_rings(clip):
    case = star_field(91, side=160, count=24, clip=clip)
    near = scipy.ndimage.binary_dilation(case.stars > 40 * clip, iterations=8)
    scene = restored(case)
    assert scene[near].sum() == pytest.approx(case.truth[near].sum(), rel=0.05)
    assert (scene - case.truth)[near & case.scored].mean() > -20


@pytest.mark.slow
@pytest.mark.parametrize("seed", [21, 45])
def test_a_saturated_star_with_a_close_companion_leaves_the_sky_calm(seed):
    case = star_field(seed, clip=16383)
    assert rms(case.error(restored(case))) < 20


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1.25, 1.5, 2.35])
def test_stars_that_are_far_narrower_than_the_psf_are_no_strays(factor):
    rng, psf = np.random.default_rng(1), gaussian(1.6, 1.6)
    case = counted("", points((200, 200), 40, seed=1, width=0), psf, 3e5, 200, rng, 160)
    with pytest.warns(UserWarning, match="too wide"):
        scene = ff.deblur(case.observed, gaussian(1.6 * factor, 1.6 * factor))
    assert case.gain(scene) > 10
    assert_allclose((scene - 200).sum(), (case.truth - 200).sum(), rtol=0.05)


@pytest.mark.parametrize("taken", [0.001, 0.2, 0.4])
def test_a_psf_with_too_much_background_taken_off_does_not_blow_up(taken):
    rng, psf = np.random.default_rng(0), np.pad(gaussian(1, 1), 3)
    case = noisy("", 200 + 1e3 * points((90, 90), 20, seed=2, width=0), psf, 0.05, 64, rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        scene = ff.deblur(case.observed, psf - taken * psf.mean())
    assert np.abs(scene).max() < 2 * case.truth.max()


def test_a_fine_texture_does_not_cast_doubt_on_its_psf():
    scene = skimage.data.brick()[150:362, 150:362] / 255
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for seed in range(3):
            case = noisy("", scene, gaussian(1, 1), 0.002, 200, np.random.default_rng(seed))
            assert case.gain(restored(case)) > 5


@pytest.mark.slow
def test_stars_that_are_narrower_than_the_psf_do_not_ring():
    case = star_field(90, side=160, count=24)
    assert rms(case.error(ff.deblur(case.observed, moffat(3.15, 2.5, 15)))) < 45


@pytest.mark.slow
def test_a_volume_with_a_fill_and_tracks():
    rng, psf = np.random.default_rng(0), gaussian(1.5, 1.2, 1.2)
    case = noisy("", 20 + 200 * balls((36, 52, 52), 10, seed=85), psf, 1, 40, rng)
    planes, _, columns = np.indices(case.truth.shape)
    fill, tracks = columns < planes / 2, track_mask(case.truth.shape, 5, rng, length=5)
    spoilt_volume = np.where(fill, 0, case.observed + 300 * tracks)
    scored = Case("", case.truth, case.observed, psf, scored=~fill)
    assert_array_equal(set_aside(spoilt_volume, psf), fill | tracks)
    masked = ff.deblur(case.observed, psf, mask=fill | tracks)
    assert scored.gain(ff.deblur(spoilt_volume, psf)) > scored.gain(masked) - 0.2 > 6


@pytest.mark.slow
def test_without_a_psf_one_is_found():
    case = spoilt("none", grey(skimage.data.camera(), 2) / 255, shake(13, 80))
    expected = ff.deblur(case.observed, ff.psf.estimate(case.observed))
    assert_array_equal(ff.deblur(case.observed), expected)
