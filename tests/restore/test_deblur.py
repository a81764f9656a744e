"""`deblur` on the inputs that trip other tools, and on bad input."""

import logging
import pickle
import tracemalloc
from unittest import mock

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from restoration_cases import gaussian, grey, noisy, shake

import fastflex as ff
from fastflex import _restore as restore
from fastflex._kernels import runtime
from fastflex._restore.domain import Domain, reach
from fastflex._support import buffers, limits

BOX = np.ones((3, 3))
MODES = {"unknown": "constant", "periodic": "wrap", "reflect": "reflect", "zero": "constant"}
every_boundary = pytest.mark.parametrize("boundary", MODES)
both_models = pytest.mark.parametrize("noise_model", ["gaussian", "poisson"])


@pytest.fixture(scope="module")
def case():
    scene = grey(skimage.data.camera(), 4) / 255
    return noisy("camera", scene, shake(11, 0), 0.005, 96, np.random.default_rng(0))


@pytest.fixture(scope="module")
def sharp(case):
    restored = ff.deblur(case.observed, case.psf)
    assert case.gain(restored) > 6
    return restored


def rms(array):
    return np.sqrt(np.mean(np.square(array)))


@both_models
@every_boundary
def test_blank_pictures(boundary, noise_model):
    options = {"boundary": boundary, "noise_model": noise_model}
    picture = np.zeros((16, 16))
    assert_array_equal(ff.deblur(picture, BOX, **options), 0)
    if boundary != "zero":
        assert_allclose(ff.deblur(picture + 0.3, BOX, **options), 0.3, rtol=1e-6)
    picture[5, 7] = 1
    assert np.abs(ff.deblur(picture, BOX, **options)).max() < 20


def test_flat_uint16_keeps_its_level():
    assert_allclose(ff.deblur(np.full((16, 16), 1000, np.uint16), BOX), 1000)


@pytest.mark.parametrize(("scale", "offset"), [(65535, 0), (1e-18, 0), (1e200, 0), (1, 1000)])
def test_units_do_not_matter(case, sharp, scale, offset):
    restored = ff.deblur(case.observed * scale + offset, case.psf)
    assert_allclose((restored - offset) / scale, sharp, atol=1e-4)


def test_tiny_units_in_float32(case, sharp):
    restored = ff.deblur((case.observed * 1e-18).astype(np.float32), case.psf)
    assert rms(restored * 1e18 - sharp) < 1e-4


def test_float32_stays_under_a_float64_psf(case, sharp):
    restored = ff.deblur(case.observed.astype(np.float32), case.psf)
    assert restored.dtype == np.float32
    assert rms(restored - sharp) < 1e-4


def test_psf_is_scaled_to_unit_sum(case):
    counts = np.round(case.psf * 5000).astype(np.uint16)
    expected = ff.deblur(case.observed, counts / counts.sum())
    assert_allclose(ff.deblur(case.observed, counts), expected, atol=1e-5)


@both_models
@every_boundary
@pytest.mark.parametrize("place", [(20,), (13, 17), (6, 8, 7)])
def test_a_point_returns_to_its_place(place, boundary, noise_model):
    psf = np.random.default_rng(1).random((4,) * len(place)) ** 3
    point = np.zeros([2 * at + 1 + axis for axis, at in enumerate(place)])
    point[place] = 1e4
    blurred = scipy.ndimage.convolve(point, psf / psf.sum(), mode=MODES[boundary])
    restored = ff.deblur(blurred, psf, boundary=boundary, noise_model=noise_model)
    assert np.unravel_index(restored.argmax(), point.shape) == place
    assert restored.max() > 8e3
    assert restored.sum() == pytest.approx(1e4, rel=0.01)


@pytest.mark.parametrize("noise", [0, 1e-4, 1e-2])
@pytest.mark.parametrize("psf", [shake(15, 1), gaussian(2, 2)], ids=["shake", "gaussian"])
def test_a_cropped_ramp_does_not_ring(psf, noise):
    ramp = np.add.outer(np.linspace(0, 0.4, 128), np.linspace(0, 0.6, 128))
    cropped = noisy("ramp", ramp, psf, noise, 80, np.random.default_rng(0))
    error = ff.deblur(cropped.observed, psf) - cropped.truth
    inside = np.pad(np.ones((64, 64), bool), 8)
    assert rms(error[inside]) < noise + 3e-4
    assert rms(error[~inside]) < 3 * rms(error[inside]) + 3e-4


def test_channels_are_restored_apart(case):
    red = np.zeros((16, 16, 3))
    red[..., 0] = case.observed[:16, :16]
    restored = ff.deblur(red, BOX, channel_axis=-1)
    assert_array_equal(restored[..., 0], ff.deblur(red[..., 0], BOX))
    assert_array_equal(restored[..., 1:], 0)
    with pytest.raises(ValueError, match="channel_axis=-1"):
        ff.deblur(red, BOX)


def test_each_channel_may_have_its_psf_and_share_a_mask(case):
    psfs, mask = np.stack([case.psf, 7 * case.psf.T], axis=1), np.eye(96, dtype=bool)
    image = np.stack([case.observed, case.observed.T], axis=1)
    restored = ff.deblur(image, psfs, channel_axis=1, mask=mask)
    assert_array_equal(restored[:, 0], ff.deblur(case.observed, case.psf, mask=mask))
    assert case.gain(restored[:, 1].T) > 6


@pytest.mark.parametrize("shape", [(15, 17), (1, 40), (40, 1), (33, 65, 65)])
def test_any_shape_is_kept(shape):
    scene = 1 + np.sin(np.indices(shape).sum(axis=0) / 2)
    psf = np.ones((3,) * len(shape))
    blurred = scipy.ndimage.uniform_filter(scene, 3)
    restored = ff.deblur(blurred, psf, boundary="reflect")
    assert restored.shape == shape
    assert rms(restored - scene) < 0.7 * rms(blurred - scene)


def peak_bytes(image, psf, **options):
    """The lesser peak of two calls, as one may load kernels or grow Python's own tables."""
    peaks = []
    for _ in range(2):
        tracemalloc.start()
        try:
            with mock.patch.object(buffers, "_huge_page", return_value=0):  # Those are not traced.
                ff.deblur(image, psf, **options)
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    return min(peaks)


def test_an_odd_size_takes_little_more_memory():
    volume = np.random.default_rng(0).random((33, 65, 65), np.float32)
    psf = np.ones((3, 3, 3))
    assert peak_bytes(volume, psf) < 1.7 * peak_bytes(volume[1:, 1:, 1:], psf)


@pytest.mark.parametrize("options", [{}, {"noise_model": "poisson"}, {"mask": np.eye(600)}])
def test_memory_is_within_the_estimate(options):
    image, psf = 50 + np.random.default_rng(0).random((600, 600), np.float32), shake(15, 0)
    model = options.get("noise_model", "gaussian")
    needed = restore.memory_needed(
        image.shape, restore.check_settings(image.shape, image.dtype, psf, noise_model=model)
    )
    peak = peak_bytes(image, psf, **options)
    assert needed / 2 < peak < needed


@pytest.mark.parametrize("options", [{"noise_model": "poisson"}, {"gamma": 2.2}])
def test_a_photograph_with_holes_takes_under_twenty_copies(options):
    rng, psf = np.random.default_rng(0), shake(15, 0)
    blurred = noisy("camera", grey(skimage.data.camera()), psf, 0, 490, rng).observed
    image, mask = rng.poisson(0.7 * blurred).astype(np.uint8), rng.random(blurred.shape) < 0.1
    peak = peak_bytes(image, psf, mask=mask, **options)
    assert peak < 20 * 4 * np.prod(Domain.around(image.shape, reach([psf]), "unknown").shape)


def test_a_job_too_large_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(limits, "allowed_memory", lambda: 1 << 30)
    with pytest.raises(MemoryError, match=r"\(20000, 20000\) needs about [\d,]+ MiB"):
        ff.deblur(np.broadcast_to(np.uint8(1), (20000, 20000)), BOX)


@every_boundary
def test_a_psf_larger_than_the_picture(boundary):
    scene, psf = np.pad(np.ones((6, 6)), 5), gaussian(3, 3) + 0.002 * np.eye(21)
    psf /= psf.sum()
    blurred = scipy.ndimage.convolve(scene, psf, mode=MODES[boundary])
    assert rms(ff.deblur(blurred, psf, boundary=boundary) - scene) < 0.7 * rms(blurred - scene)


@both_models
def test_one_nan_is_filled_in(case, noise_model):
    image = case.observed.clip(0) * 3000
    whole = ff.deblur(image, case.psf, noise_model=noise_model)
    image[40, 50] = np.nan
    change = (ff.deblur(image, case.psf, noise_model=noise_model) - whole) / 3000
    assert np.abs(change).max() < 0.05
    assert rms(change[70:]) < 5e-4


def test_masked_values_have_no_effect(case):
    mask = np.zeros(case.observed.shape, bool)
    mask[30:40, 50:70] = mask[:, 10] = True
    expected = ff.deblur(case.observed, case.psf, mask=mask)
    assert case.gain(expected) > 3
    assert_array_equal(
        ff.deblur(np.where(mask, np.inf, case.observed), case.psf, mask=mask), expected
    )
    assert_array_equal(ff.deblur(np.where(mask, np.nan, case.observed), case.psf), expected)
    assert_array_equal(ff.deblur(np.ma.array(case.observed, mask=mask), case.psf), expected)


@both_models
@pytest.mark.parametrize("level", [3e3, 1e9])
def test_hot_pixels_do_no_harm(case, level, noise_model):
    image = case.observed.clip(0) * 1000
    clean = case.gain(ff.deblur(image, case.psf, noise_model=noise_model) / 1000)
    image[[0, 20, 48, 70], [5, 95, 48, 30]] = level
    assert case.gain(ff.deblur(image, case.psf, noise_model=noise_model) / 1000) > clean - (
        0.1 if level < 1e6 else 1
    )


@pytest.mark.parametrize(
    "arrange",
    [
        lambda a: a.astype(">f8"),
        np.asfortranarray,
        lambda a: a[::-1, ::-1].copy()[::-1, ::-1],
        lambda a: np.broadcast_to(a, a.shape),
    ],
    ids=["big-endian", "fortran", "reversed", "read-only"],
)
def test_layout_does_not_matter(case, sharp, arrange):
    image, psf = arrange(case.observed.copy()), arrange(case.psf.copy())
    assert_array_equal(ff.deblur(image, psf), sharp)
    assert_array_equal(image, case.observed)
    assert_array_equal(psf, case.psf)


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(
    sizes=st.lists(st.tuples(st.integers(1, 9), st.integers(1, 5)), min_size=1, max_size=3),
    dtype=st.sampled_from(["?", "u1", ">i2", "u2", "f2", "f4", "i4", "u8", "f8"]),
    options=st.fixed_dictionaries(
        {
            "boundary": st.sampled_from(list(MODES)),
            "noise_model": st.sampled_from(["gaussian", "gaussian", "poisson"]),
            "nonnegative": st.booleans(),
        }
    ),
    masked=st.booleans(),
    threads=st.integers(2, 5),
)
def test_any_size_type_and_thread_count(sizes, dtype, options, masked, threads):
    rng = np.random.default_rng(np.ravel(sizes))
    shape, widths = zip(*sizes, strict=True)
    image, psf = rng.integers(0, 100, shape).astype(dtype), rng.random(widths) + 0.1
    mask = rng.random(shape) < 0.4 * masked
    mask.flat[0] = False
    serial = ff.deblur(image, psf, mask=mask, threads=1, **options)
    assert serial.shape == shape
    assert serial.dtype == (np.float64 if dtype in ("i4", "u8", "f8") else np.float32)
    assert np.abs(serial).max() < 1e5
    with mock.patch.object(runtime.threads, "PIECE_WORK", 500):
        assert_array_equal(ff.deblur(image, psf, mask=mask, threads=threads, **options), serial)


def test_strength_and_noise_both_smooth(case, sharp):
    def roughness(**options):
        return rms(np.diff(ff.deblur(case.observed, case.psf, **options)))

    assert roughness(strength=10) < rms(np.diff(sharp)) < roughness(strength=0.1)
    assert roughness(noise=0.01, strength=4) == pytest.approx(roughness(noise=0.02), rel=0.01)


def test_estimates_are_logged_and_progress_is_shown_on_request(case, caplog, capsys):
    with caplog.at_level(logging.INFO, "fastflex"):
        ff.deblur(case.observed * 1000, case.psf)
    assert caplog.records[-1].args[1] == pytest.approx(5, rel=0.15)
    assert capsys.readouterr() == ("", "")
    ff.deblur(case.observed, case.psf, progress=True)
    assert "100%" in capsys.readouterr().err


def test_the_stages_survive_pickling_and_give_the_same(case, sharp):
    checked = restore.check_settings(case.observed.shape, float, case.psf)
    sent = pickle.dumps((checked, restore.estimate([case.observed], checked)))
    assert_array_equal(restore.restore(case.observed, *pickle.loads(sent)).image, sharp)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"psf": np.zeros((3, 3))}, ValueError, "psf must have a positive sum"),
        ({"psf": [[1, -1]]}, ValueError, "psf must have a positive sum"),
        ({"psf": [[1, np.nan]]}, ValueError, r"psf holds NaN at index \(0, 1\)"),
        ({"psf": np.ones((3, 3, 3))}, ValueError, r"\(3, 3, 3\).*\(8, 8\)"),
        ({"psf": BOX, "channel_axis": 0}, ValueError, "1 or 8 channels"),
        ({"image": np.ones((8, 8), complex)}, TypeError, "image must be .* real"),
        ({"image": "photo.png"}, TypeError, "image must be .* not str"),
        ({"image": np.ones((0, 8))}, ValueError, "image is empty"),
        ({"image": np.ones((2,) * 4), "psf": np.ones((1,) * 4)}, ValueError, "1 to 3 axes"),
        ({"image": [[1, np.inf]]}, ValueError, r"infinity at index \(0, 1\)"),
        ({"image": [[[1, 1], [1, np.inf]]], "channel_axis": 2}, ValueError, r"\(0, 1, 1\)"),
        ({"image": [[np.nan]]}, ValueError, "masked or NaN"),
        ({"image": [[-3, 1]], "noise_model": "poisson"}, ValueError, "needs counts.* -3"),
        ({"mask": np.ones((8, 7), bool)}, ValueError, r"mask .*\(8, 8\).*\(8, 7\)"),
        ({"mask": "edges"}, TypeError, "mask must be an array"),
        ({"strength": 0}, ValueError, "strength must be greater than 0"),
        ({"noise": -1}, ValueError, "noise must be at least 0"),
        ({"noise_model": "salt"}, ValueError, "'poisson'"),
        ({"boundary": "wrap"}, ValueError, "'periodic'"),
        ({"nonnegative": "no"}, TypeError, "nonnegative must be True or False"),
        ({"channel_axis": 2}, ValueError, "channel_axis must be an axis"),
        ({"threads": 0}, ValueError, "threads must be at least 1"),
    ],
)
def test_bad_input_is_refused_by_name(changes, error, message):
    with pytest.raises(error, match=message):
        ff.deblur(**{"image": np.ones((8, 8)), "psf": BOX, **changes})
