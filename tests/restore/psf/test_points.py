"""The mean star or bead."""

import logging
import re

import numpy as np
import pytest
import scipy.signal
from psf_cases import distance, moffat, moffat_psf, star_field

import fastflex as ff

Y, X = np.mgrid[:160, :160]
SINGLES = [(30.3, 30.6), (29.8, 80.5), (30.5, 130.1), (80.2, 29.7), (130.6, 30.4)]


def sky(places, peak=5000.0):
    stars = sum(peak * moffat(Y - down, X - across) for down, across in places)
    return stars + np.random.default_rng(0).normal(100, 2, X.shape)


def census(caplog, *arguments, **options):
    with caplog.at_level(logging.INFO, "fastflex"):
        return ff.psf.from_points(*arguments, **options), caplog.messages[-1]


@pytest.mark.slow
@pytest.mark.parametrize("exponents", [(3.5, 6), (3, 4.5)])
def test_seventy_stars_with_doubles_and_saturation(exponents):
    assert distance(ff.psf.from_points(star_field(0, exponents)), moffat_psf()) < 0.08


def test_faulty_points_are_left_out_and_counted(caplog):
    picture = sky([*SINGLES, (1.2, 100), (80, 75), (80, 82)]) + 60_000 * moffat(Y - 130, X - 130)
    picture[100, 110:113] += 9000
    psf, line = census(caplog, np.minimum(picture, 12_000))
    assert "used 5 of 10 points" in line
    assert sorted(re.findall(r"\d+ (?:sat|cut|dou|too)", line)) == [
        "1 cut",
        "1 sat",
        "1 too",
        "2 dou",
    ]
    assert distance(psf, moffat_psf()) < 0.03


def test_a_sloping_sky_and_a_galaxy_are_removed():
    background = 3 * X + 300 * np.exp(-((Y - 110) ** 2 + (X - 110) ** 2) / 1500)
    assert distance(ff.psf.from_points(sky(SINGLES) + background), moffat_psf()) < 0.05


def test_masked_and_missing_pixels_are_ignored(caplog):
    picture, mask = sky(SINGLES), np.hypot(Y - 30, X - 30) < 8
    spoilt = np.where(mask, 1e5 * (X % 3), picture)
    psf, line = census(caplog, spoilt, mask=mask)
    assert "used 4 of" in line
    for other in (np.ma.array(spoilt, mask=mask), np.where(mask, np.nan, picture)):
        np.testing.assert_array_equal(ff.psf.from_points(other), psf)


def test_size_sets_the_shape_and_units_do_not_matter():
    psf = ff.psf.from_points(sky(SINGLES), (10, 15))
    assert psf.shape == (11, 15)
    assert distance(psf, moffat_psf()[45:56, 43:58]) < 0.02
    assert distance(ff.psf.from_points(1e-20 * sky(SINGLES) - 1e-17, (10, 15)), psf) < 1e-3


@pytest.mark.slow
def test_beads_are_aligned_to_a_fraction_of_a_voxel():
    rng, places = np.random.default_rng(0), np.indices((32, 96, 96))

    def bead(offsets):
        return np.exp(
            -0.5 * sum((d / s) ** 2 for d, s in zip(offsets, (2.2, 1.3, 1.3), strict=True))
        )

    centres = [
        np.add((16, y, x), rng.uniform(-2, 2, 3)) for y in (20, 48, 76) for x in (20, 48, 76)
    ]
    stack = rng.poisson(100 + sum(3000 * bead(places - c[:, None, None, None]) for c in centres))
    assert distance(ff.psf.from_points(stack), bead(np.mgrid[-10:11, -7:8, -7:8])) < 0.04


@pytest.mark.slow
def test_a_beads_cone_of_light_is_kept():
    true, scene = ff.psf.widefield(1.3, 0.52, (0.3, 0.13, 0.13)), np.zeros((25, 90, 90))
    scene[12, 44, 46] = 3e6
    light = np.maximum(scipy.signal.fftconvolve(scene, true, "same"), 0)
    found = ff.psf.from_points(np.random.default_rng(0).poisson(light + 100), true.shape)
    assert distance(found, true) < 0.15


@pytest.mark.parametrize(
    ("picture", "cause"),
    [
        (sky([]), "no usable stars or beads: nothing small"),
        (np.zeros((40, 40)), "no usable stars"),
        (np.full((40, 40), np.nan), "no usable stars"),
        (np.minimum(sky(SINGLES), 900), "0 of 5 points .left out: 5 saturated"),
        (np.zeros(40), "one picture or volume"),
        (np.zeros((40, 40, 3)), "one channel"),
    ],
)
def test_a_picture_without_usable_points_is_refused(picture, cause):
    with pytest.raises(ValueError, match=cause):
        ff.psf.from_points(picture)


def spots(shape, places, sigmas):
    offsets = np.moveaxis(np.indices(shape), 0, -1)
    bells = (
        np.exp(-(((offsets - at) / s) ** 2).sum(axis=-1) / 2)
        for at, s in zip(places, sigmas, strict=True)
    )
    return sum(1e5 * bell / bell.sum() for bell in bells) + np.random.default_rng(0).normal(
        100, 2, shape
    )


LATTICE = 12 + 27 * np.indices((6, 6)).reshape(2, -1).T + np.random.default_rng(0).random((36, 2))


@pytest.mark.slow
def test_points_that_widen_get_a_warning_and_a_grid():
    picture = spots((160, 160), LATTICE, 1.3 + LATTICE[:, 1] / 200)
    with pytest.warns(UserWarning, match=r"one PSF does not fit.*grid=\(1, 5\)"):
        ff.psf.from_points(picture)
    found = ff.psf.from_points(picture, 17, grid=(2, 4)).psfs
    assert found.shape == (2, 4, 17, 17)
    for i, j in np.ndindex(2, 4):
        assert distance(found[i, j], ff.psf.gaussian(1.4 + 0.2 * j)) < 0.05


@pytest.mark.slow
def test_an_empty_tile_borrows_from_its_neighbours():
    places = LATTICE[LATTICE[:, 1] < 100]
    found = ff.psf.from_points(
        spots((160, 160), places, 1.3 + places[:, 0] / 200), grid=(2, 6)
    ).psfs
    for psf, sigma in zip(found[:, -1], (1.5, 1.9), strict=True):
        assert distance(psf, ff.psf.gaussian(sigma)) < distance(*map(ff.psf.gaussian, (sigma, 1.7)))


@pytest.mark.slow
def test_each_tile_of_a_huge_picture_is_read(monkeypatch):
    monkeypatch.setattr("fastflex._restore.psf.points._MOST_PIXELS", 330**2)
    places = np.concatenate([LATTICE + np.array([80, left]) for left in (250, 900)])
    picture = spots((330, 1320), places[::3], 1.3 + 0.5 * (places[::3, 1] > 600))
    left, right = ff.psf.from_points(picture, grid=(1, 2)).psfs[0]
    assert distance(left, ff.psf.gaussian(1.3)) < 0.1
    assert distance(right, ff.psf.gaussian(1.8)) < 0.1


@pytest.mark.slow
def test_beads_that_lengthen_with_depth():
    places = [(10.3 + 18 * z, 12.6 + 24 * y, 12.1 + 24 * x) for z, y, x in np.ndindex(3, 2, 2)]
    volume = spots((57, 48, 48), places, [(1.2 + z / 60, 1.1, 1.1) for z, _, _ in places])
    found = ff.psf.from_points(volume, (13, 9, 9), grid=(3, 1, 1)).psfs[:, 0, 0]
    for psf, sigma in zip(found, (1.37, 1.67, 1.97), strict=True):
        assert distance(psf, ff.psf.gaussian((sigma, 1.1, 1.1))) < 0.08


@pytest.mark.parametrize("grid", [(3, 3, 3), 0, 2.5, (1, 200), (50, 50)])
def test_a_bad_count_of_tiles_is_named(grid):
    with pytest.raises((TypeError, ValueError), match="grid must"):
        ff.psf.from_points(sky(SINGLES), grid=grid)
