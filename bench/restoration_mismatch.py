"""The cases that the last check is fitted on: random scenes, blurs, errors in the PSF and noises.

They share no code with `restoration_sweep.py`, which scores that check, but for the drawn shapes.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import scipy.ndimage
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
    shake,
    unit,
    widefield,
)
from restoration_defects import DEFECTS, OTHER_DEFECTS, compressed, spoilt
from restoration_fitting import cartoon, dark_fields, other_pictures, photographs, struts

import fastflex as ff


@cache
def pictures():
    return [*photographs().values(), *other_pictures().values(), *dark_fields().values()]


def glyphs(side, rng):
    page, size = Image.new("L", (side, side), 255), int(rng.integers(8, 34))
    for top in range(0, side, int(size * rng.uniform(1.05, 1.8))):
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
    error = rng.integers(9)
    if error < 2:
        return warped(psf, np.exp(rng.uniform(-0.25, 0.25)), 0)
    if error == 2:
        return warped(psf, np.exp(rng.uniform(-0.1, 0.15, psf.ndim)), rng.uniform(-16, 16))
    if error == 3:
        return psf_of(rng.choice(families[:4]), *numbers)
    if error == 4:  # As measured, or with its wings or its core overstated.
        noisy = psf * np.exp(rng.uniform(0, 0.4) * rng.standard_normal(psf.shape))
        return unit(noisy ** rng.uniform(0.6, 1.4))
    return psf


def observed(blurred, rng):
    deviation = 10 ** rng.uniform(-3.5, -1.15) * (rng.random() > 0.1)
    noise, kind = rng.standard_normal(blurred.shape), rng.integers(12)
    if kind < 2:
        photons = 10 ** rng.uniform(1.5, 4.5)
        return poisson(photons * blurred, rng) / photons
    if kind == 2:
        noise = scipy.ndimage.gaussian_filter(noise, rng.uniform(0.5, 1.3))
        return blurred + 10 ** rng.uniform(-2.7, -1.2) * noise / noise.std()
    if kind == 3:
        noise += rng.uniform(0.5, 3) * rng.standard_normal(blurred.shape[-1])
    if kind == 4 and blurred.ndim == 2:
        return compressed(blurred + deviation * noise, int(rng.integers(70, 97)))
    return blurred + deviation * noise


def mismatched(seed):
    """The case's name says whether its PSF is right."""
    rng = np.random.default_rng([21, seed])
    scene = scene_of(rng)
    families = ["Gaussian", "disk", "box", "Moffat", "line", "line", "shake", "shake"]
    families = families if scene.ndim == 2 else ["confocal", "confocal", "wide-field"]
    numbers = rng.uniform(0.8, 2.9), rng.uniform(0, 180), seed
    psf = psf_of(rng.choice(families), *numbers)
    given = mistaken(psf, families, numbers, rng)
    name, (truth, blurred) = "right" if given is psf else "wrong", framed(scene, psf, 256)
    if scene.ndim == 2 and min(truth.shape) > 130 and rng.random() < 0.12:
        defect = rng.choice([each for each in DEFECTS + OTHER_DEFECTS if "PSF" not in each])
        odd = np.pad(psf, [(0, 1 - n % 2) for n in psf.shape])
        return replace(spoilt(defect, scene, odd, seed), name=name, psf=given)
    return Case(name, truth, observed(blurred, rng), given)
