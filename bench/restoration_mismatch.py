"""The cases that the last check is fitted on: random scenes, blurs, errors in the PSF and noises.

They share no code with `restoration_sweep.py`, which scores that check, but for the drawn shapes.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import scipy.ndimage
import scipy.signal
from PIL import Image, ImageDraw
from restoration_cases import (
    Case,
    balls,
    blobs,
    clouds,
    disk,
    filaments,
    framed,
    gaussian,
    moffat,
    points,
    poisson,
    radii,
    shake,
    unit,
    widefield,
)
from restoration_defects import DEFECTS, OTHER_DEFECTS, compressed, spoilt, star_field, stretched
from restoration_fitting import cartoon, dark_fields, other_pictures, photographs, struts

import fastflex as ff


@cache
def pictures():
    return [*photographs().values(), *other_pictures().values(), *dark_fields().values()]


def glyphs(side, rng):
    page, size = Image.new("L", (side, side), 255), int(np.exp(rng.uniform(2, 3.5)))
    for top in range(0, side, int(size * rng.uniform(1, 1.6))):
        line = "".join(map(chr, rng.choice([*range(48, 123), *[32] * 12], side // 3)))
        ImageDraw.Draw(page).text((rng.uniform(0, 20), top), line, 0, font_size=size)
    return np.asarray(page, float)


def blocks(side, rng):
    """Runs of random lengths along one axis or both, perhaps at an angle, on a ground."""
    runs = (np.cumsum(rng.random(side) < 1 / rng.uniform(2, 12)) for _ in range(2))
    rows, columns = np.ix_(*runs)
    levels = rng.integers(0, rng.choice([2, 2, 5]), (side + 1, side + 1))
    field = levels[rows * rng.integers(2), columns].astype(float)
    field = np.pad(field[20:-20, 20:-20], 20, constant_values=field.max())
    return scipy.ndimage.rotate(
        field, rng.choice([0, 0, 90, rng.uniform(0, 90)]), reshape=False, order=1, mode="nearest"
    )


def fine_bars(shape, rng):
    """Dark and light bars that are a few pixels wide, in a random order or a regular one."""
    places = np.tensordot(rng.choice([[0, 1], [1, 0], [0.6, 0.8]]), np.indices(shape), 1)
    bits = rng.integers(0, 2, 400) if rng.random() < 0.8 else np.arange(400) % 2
    return 0.15 + 0.7 * bits[(places / rng.uniform(1.8, 5)).astype(int)]


def scene_of(rng):
    seed, side, volume = int(rng.integers(1 << 30)), int(rng.integers(160, 260)), (32, 56, 56)
    softly = lambda field: scipy.ndimage.gaussian_filter(field, rng.uniform(0.3, 1.1))  # noqa: E731
    picture = lambda: pictures()[rng.integers(len(pictures()))]  # noqa: E731
    makers = [
        *[picture] * 7,
        *[lambda: glyphs(side, rng), lambda: blocks(side, rng)] * 2,
        lambda: cartoon((side, side), 10, seed),
        lambda: blobs((140, 140), int(rng.integers(8, 80)), seed, (0.3, rng.uniform(0.4, 1.6))),
        lambda: softly(points(volume, 50, seed, 0) + filaments(volume, 8, seed) * rng.integers(4)),
        lambda: rng.choice(
            [
                balls(volume, 8, seed, wall=rng.choice([0, 1, 2])),
                softly(struts(volume, 6, seed)),
                np.maximum(clouds(volume, rng.uniform(1, 3), seed), 0) ** 2,
            ]
        ),
    ]
    scene = rng.choice(makers)()
    corner = [rng.integers(max(n - side, 1)) for n in scene.shape]
    scene = scene[tuple(slice(at, at + side) for at in corner)]
    return 0.04 + 0.9 * (scene - scene.min()) / (np.ptp(scene) + 1e-9)


def psf_of(family, width, angle, seed):
    """One whose deviation along an axis is about `width`."""
    return {
        "Gaussian": lambda: gaussian(width, width),
        "disk": lambda: disk(2 * width),
        "box": lambda: unit(np.ones((2 * int(1.7 * width) + 1,) * 2)),
        "Moffat": lambda: moffat(1.6 * width, 2 + seed % 3, 11),
        "line": lambda: ff.psf.motion(5.5 * width, angle),
        "shake": lambda: warped(shake(2 * int(3.5 * width) + 5, seed), 1, angle),
        "confocal": lambda: gaussian((1 + seed % 4 / 3) * 0.6 * width, *[0.6 * width] * 2),
        "wide-field": lambda: widefield((13, 17, 17), 0.5 / width, 1 + seed % 3 / 2),
    }[family]()


def warped(psf, scale, angle):
    wide = scipy.ndimage.rotate(np.pad(psf, 3), angle, (-2, -1), reshape=False, order=1)
    middle, steps = np.array(wide.shape) // 2, np.ones(psf.ndim) / scale
    return unit(scipy.ndimage.affine_transform(wide, steps, middle * (1 - steps)).clip(0))


def mistaken(psf, families, numbers, rng):
    """The PSF that is given: often the right one."""
    error = rng.integers(11)
    if error < 2:
        return warped(psf, np.exp(rng.uniform(-0.25, 0.25)), 0)
    if error == 2:
        return warped(psf, np.exp(rng.uniform(-0.1, 0.15, psf.ndim)), rng.uniform(-16, 16))
    if error in (3, 5):
        return psf_of(rng.choice(families[:3] if error == 5 else families[:4]), *numbers)
    if error == 4:  # As measured, or with its wings or its core overstated.
        noisy = psf * np.exp(rng.uniform(0, 0.4) * rng.standard_normal(psf.shape))
        return unit(noisy ** rng.uniform(0.6, 1.4))
    return psf


def observed(blurred, rng):
    deviation = 10 ** rng.uniform(-3.5, -1.15) * (rng.random() > 0.2)
    noise, kind = rng.standard_normal(blurred.shape), rng.integers(12)
    if kind < 2:
        photons = 10 ** rng.uniform(1.5, 4.5)
        return poisson(photons * blurred, rng) / photons
    if kind == 2:
        noise = scipy.ndimage.gaussian_filter(noise, rng.uniform(0.5, 1.3))
        noise += rng.choice([0, 0.01]) * rng.standard_normal(blurred.shape)
        return blurred + 10 ** rng.uniform(-2.7, -1.3) * noise / noise.std()
    if kind == 3:
        noise += rng.uniform(0.5, 3) * rng.standard_normal(blurred.shape[-1])
    if kind == 4 and blurred.ndim == 2:
        return compressed(blurred + deviation * noise, int(rng.integers(70, 97)))
    return blurred + deviation * noise


def width_error(rng):
    return np.exp(rng.uniform(-0.3, 0.35)) if rng.random() < 0.5 else 1


def signal(rng):
    """Lines of any width, or rows of a picture end to end."""
    lines = points((4000,), int(rng.integers(20, 300)), rng.integers(1 << 30), rng.uniform(0, 3))
    rows = pictures()[rng.integers(len(pictures()))][::7].ravel()[:4000]
    scene, width = lines if rng.random() < 0.5 else rows, rng.uniform(1, 6)
    psf = gaussian(width) if rng.random() < 0.6 else unit(np.ones(2 * int(1.7 * width) + 1))
    truth, blurred = framed(0.04 + 0.9 * (scene - scene.min()) / np.ptp(scene), psf, 4000)
    given = psf if (error := width_error(rng)) == 1 else stretched(psf, max(error, 1 / error))
    return Case("signal", truth, observed(blurred, rng), given)


def hazy_stack(rng):
    """Counts under a wide-field microscope, in a stack that is large enough for coarse levels."""
    shape, seed = (int(rng.integers(20, 36)), 144, 144), rng.integers(1 << 30)
    specimen = [
        lambda: filaments(shape, 25, seed),
        lambda: points(shape, 150, seed, 0),
        lambda: (clouds(shape, 7, seed) > 0.8) * np.exp(0.5 * clouds(shape, 1.5, seed + 1)),
        lambda: 1.0 * (np.abs(clouds(shape, 6, seed)) < 0.1),
    ][rng.integers(4)]()
    aperture, step = rng.uniform(0.8, 1.4), rng.uniform(0.07, 0.14)
    psf, given = (
        ff.psf.widefield(
            min(aperture / error, 1.51), 0.5, (2.8 * step, step, step), shape=(25, 41, 41)
        )
        for error in (1, width_error(rng) ** 0.5)
    )
    scene, frame = (
        scipy.ndimage.gaussian_filter(specimen, rng.uniform(0.4, 1)),
        np.s_[:, 20:-20, 20:-20],
    )
    blurred = scipy.signal.fftconvolve(scene, psf, "same")[frame]
    scale, dark = 10 ** rng.uniform(1.5, 4.3) / blurred.max(), rng.uniform(1, 100)
    return Case("stack", scale * scene[frame] + dark, poisson(scale * blurred + dark, rng), given)


def varying(scene, rng):
    """Under Gaussians that widen away from the centre."""
    widths = rng.uniform(0.8, 1.6) * (1 + rng.uniform(0.2, 1.2) * radii(1) ** 2 / 2)
    true, given = (
        ff.psf.Grid([[unit(np.exp(-((radii(12) / w) ** 2) / 2)) for w in row] for row in each])
        for each in (widths, widths * width_error(rng))
    )
    blurred = (ff.Blur(scene.shape, true, "reflect") @ scene.ravel()).reshape(scene.shape)
    return Case("varying", scene, observed(blurred, rng), given)


def enlarged(case, factor):
    truth, seen = (
        scipy.ndimage.zoom(each[:120, :120], factor, grid_mode=True, mode="reflect")
        for each in (case.truth, case.observed)
    )
    return replace(case, truth=truth, observed=seen, psf=stretched(case.psf, factor))


def mismatched(seed):
    rng = np.random.default_rng([21, seed])
    if seed % 25 < 2:
        return signal(rng) if seed % 50 else hazy_stack(rng)
    if seed % 50 == 4:
        clip = rng.choice([np.inf, 10 ** rng.uniform(3.5, 4.7)])
        case = star_field(seed + 100, rng.uniform(0, 2), clip, rng.integers(5), 176, 30)
        return replace(case, psf=warped(case.psf, width_error(rng) ** 0.5, 0))
    scene = scene_of(rng)
    if seed % 25 == 2 and scene.ndim == 2:
        return varying(scene, rng)
    families = ["Gaussian", "disk", "box", "Moffat", "Gaussian", "Moffat", *["line", "shake"] * 2]
    families = families if scene.ndim == 2 else ["confocal", "confocal", "wide-field"]
    numbers = rng.uniform(0.8, 2.9), rng.uniform(0, 180), seed
    if seed % 25 in (6, 7) and scene.ndim == 2:
        scene = fine_bars(scene.shape, rng)
    elif seed % 25 == 8:
        numbers = numbers[0] / 3.5 + 0.1, *numbers[1:]
    psf = psf_of(rng.choice(families), *numbers)
    given = mistaken(psf, families, numbers, rng)
    if seed % 25 == 5 and scene.ndim == 2:
        given = stretched(psf, rng.uniform(1.3, 2.5))
    name, (truth, blurred) = "right" if given is psf else "wrong", framed(scene, psf, 256)
    if scene.ndim == 2 and min(truth.shape) > 130 and rng.random() < 0.12:
        defect = rng.choice([each for each in DEFECTS + OTHER_DEFECTS if "PSF" not in each])
        odd = np.pad(psf, [(0, 1 - n % 2) for n in psf.shape])
        return replace(spoilt(defect, scene, odd, seed), name=name, psf=given)
    case = Case(name, truth, observed(blurred, rng), given)
    return enlarged(case, rng.uniform(1.2, 2.2)) if seed % 25 == 3 and scene.ndim == 2 else case
