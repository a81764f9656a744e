"""A microscope's PSF against Airy's pattern, a Fourier transform and a published model."""

import numpy as np
import pytest
import scipy.signal
import scipy.special
from psf_cases import distance

import fastflex as ff


def airy(na, wavelength, step, side, fine=9):
    """The pattern, averaged over `fine` × `fine` points of each pixel."""
    places = (np.arange(side * fine) - side * fine // 2) * step / fine
    v = 2 * np.pi * na / wavelength * np.hypot(places, places[:, None]) + 1e-9
    return ((scipy.special.j1(v) / v) ** 2).reshape(side, fine, side, fine).mean(axis=(1, 3))


@pytest.mark.parametrize("step", [0.03, 0.1, 0.25])
def test_the_plane_of_focus_is_airys_pattern_averaged_over_pixels(step):
    psf = ff.psf.widefield(1.2, 0.5, (step, step), shape=21)
    assert distance(psf, airy(1.2, 0.5, step, 21, 15)) < 0.004


def test_thick_planes_are_the_mean_of_thin_ones():
    thick = ff.psf.widefield(1.3, 0.5, (0.45, 0.1, 0.1), shape=(5, 15, 15))
    thin = ff.psf.widefield(1.3, 0.5, (0.03, 0.1, 0.1), shape=(75, 15, 15))
    assert distance(thick, thin.reshape(5, 15, 15, 15).sum(axis=1)) < 0.002


def test_a_volume_is_the_pupils_transform_carried_along_the_axis():
    psf = ff.psf.widefield(1.4, 0.52, (0.05, 0.02, 0.02), shape=(31, 61, 61))
    waves = np.linspace(-1.4, 1.4, 201)
    squared = waves**2 + waves[:, None] ** 2
    lateral = np.exp(2j * np.pi / 0.52 * np.outer(0.02 * np.arange(-30, 31), waves))
    axial = 2j * np.pi / 0.52 * np.sqrt(np.maximum(1.515**2 - squared, 0))
    pupils = ((squared <= 1.4**2) * np.exp(axial * z) for z in 0.05 * np.arange(-15, 16))
    assert distance(psf, np.array([abs(lateral @ p @ lateral.T) ** 2 for p in pupils])) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("na", "immersion", "depth"), [(1.2, 1.515, 5.0), (0.75, 1.0, 20.0)])
def test_depth_aberration_agrees_with_li_xue_and_blu(na, immersion, depth):
    from microscPSF import microscPSF

    optics = microscPSF.m_params | {"NA": na, "ni0": immersion, "ni": immersion, "ns": 1.33}

    def theirs(z, side):
        # Their stage moves the other way.
        return microscPSF.gLXYZFocalScan(optics, 0.03, side, -z, False, depth, 0.52)

    z = depth * immersion / 1.33 + np.arange(-2, 2, 0.01)
    focus = z[theirs(z, 3)[:, 1, 1].argmax()]
    options = {"immersion": immersion, "medium": 1.33, "depth": depth, "shape": (61, 41, 41)}
    psf = ff.psf.widefield(na, 0.52, (0.05, 0.03, 0.03), **options)
    assert distance(psf, theirs(focus + 0.05 * np.arange(-30, 31), 41)) < 0.03
    assert distance(psf, psf[::-1]) > 0.2


@pytest.mark.parametrize("pinhole", [0, 1, 2.5])
def test_confocal_is_the_lasers_spot_times_the_light_through_the_pinhole(pinhole):
    step, radius = 0.012, pinhole * 0.61 * 0.55 / 1.2
    y, x = np.ogrid[-60:61, -60:61]
    hole = np.clip(radius / step + 0.5 - np.hypot(y, x), 0, 1)
    passed = scipy.signal.fftconvolve(airy(1.2, 0.55, step, 181, 1), hole, "valid")
    psf = ff.psf.confocal(1.2, 0.55, (step, step), excitation=0.488, pinhole=pinhole, shape=61)
    assert distance(psf, airy(1.2, 0.488, step, 61, 1) * passed) < 0.01


@pytest.mark.parametrize(("excitation", "photons"), [(0.92, 2), (1.04, 2), (1.3, 3)])
def test_a_multiphoton_psf_is_a_power_of_the_lasers_spot(excitation, photons):
    psf = ff.psf.confocal(1.0, 0.52, (0.02, 0.02), excitation=excitation, shape=61)
    assert distance(psf, airy(1.0, excitation, 0.02, 61, 1) ** photons) < 0.01


def test_a_two_photon_psf_has_the_widths_of_zipfel_williams_and_webb():
    steps = (0.04, 0.01, 0.01)
    options = {"excitation": 0.92, "immersion": 1.333, "shape": (61, 1, 61)}
    psf = ff.psf.confocal(1.0, 0.52, steps, **options)[:, 0]
    widths = [np.sum(line > psf.max() / 2) for line in (psf[:, 30], psf[30])]
    # Their fits for the 1/e radii, from Nature Biotechnology 21, 1369 (2003).
    radii = np.array([0.532 / (1.333 - np.sqrt(1.333**2 - 1)), 0.325]) * 0.92 / np.sqrt(2)
    assert np.multiply(widths, steps[:2]) == pytest.approx(2 * np.sqrt(np.log(2)) * radii, rel=0.06)


def test_a_pinhole_shuts_out_the_light_of_other_planes():
    wide, confocal = (f(1.4, 0.52, (0.2, 0.08, 0.08)) for f in (ff.psf.widefield, ff.psf.confocal))
    for psf in (wide, confocal):
        assert psf.argmax() == psf.size // 2
        assert psf.sum() == pytest.approx(1)
    assert wide[0].sum() > 0.8 * wide[len(wide) // 2].sum()
    assert confocal[0].sum() < 0.03 * confocal[len(confocal) // 2].sum()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"wavelength": 520}, "wavelength must be in µm"),
        ({"immersion": 1.0}, "na must be below the immersion"),
        ({"spacing": 0.1}, r"\(Z, Y, X\) or \(Y, X\)"),
        ({"spacing": (200, 65, 65)}, "spacing must be in µm"),
        ({"spacing": (2e-7, 6e-8, 6e-8)}, "too large"),
        ({"depth": -1}, "depth"),
        ({"shape": (5, 5)}, "shape must be one number or 3"),
    ],
)
def test_mistaken_optics_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        ff.psf.widefield(**{"na": 1.4, "wavelength": 0.52, "spacing": (0.2, 0.1, 0.1)} | arguments)


@pytest.mark.parametrize("model", [ff.psf.widefield, ff.psf.confocal])
def test_several_depths_give_a_grid_along_z(model):
    optics = 1.2, 0.52, (0.4, 0.2, 0.2)
    psfs = model(*optics, medium=1.33, depth=[0, 6, 3]).psfs
    shape = model(*optics, medium=1.33, depth=6).shape
    for psf, depth in zip(psfs[:, 0, 0], (0, 6, 3), strict=True):
        np.testing.assert_array_equal(psf, model(*optics, medium=1.33, depth=depth, shape=shape))
    with pytest.raises(ValueError, match="need a stack"):
        model(1.2, 0.52, (0.2, 0.2), depth=[1, 2])
    with pytest.raises(ValueError, match="depth must"):
        model(*optics, depth=[])
