"""A seeded sweep of `deblur` over kinds of scene, blur, error in the PSF and noise.

    python bench/restoration_sweep.py [--runs 600] [--seed 4]

It counts the results that are worse than their input, and the right PSFs that are called wrong.
Seeds 0 to 3 were in view while the checks were designed. Any other draws new scenes and blurs.
"""

import argparse
import warnings
from collections import Counter

import numpy as np
import scipy.ndimage
import skimage.data
from PIL import Image, ImageDraw
from restoration_cases import (
    Case,
    balls,
    blobs,
    disk,
    filaments,
    framed,
    gaussian,
    grey,
    moffat,
    shake,
    unit,
)

import fastflex as ff

PHOTOGRAPHS = [
    "astronaut",
    "coffee",
    "chelsea",
    "rocket",
    "brick",
    "grass",
    "moon",
    "coins",
    "camera",
]
KINDS = (
    "photograph",
    "photograph",
    "photograph",
    "text",
    "QR code",
    "barcode",
    "phantom",
    "points",
    "volume",
)
ERRORS = "right", "right", "right", "15% too narrow", "15% too wide", "10° off", "another shape"


def scene_of(kind, rng):
    """A scene from 0 to 1."""
    side = int(rng.integers(170, 280))
    if kind == "photograph":
        picture = (
            grey(getattr(skimage.data, rng.choice(PHOTOGRAPHS))(), int(rng.integers(1, 3))) / 255
        )
        top, left = (rng.integers(max(n - side, 1)) for n in picture.shape)
        return picture[top : top + side, left : left + side]
    if kind == "text":
        page, size = Image.new("L", (side, side), 235), int(rng.integers(9, 26))
        for top in range(4, side, size + 3):
            letters = "".join(rng.choice(list("etaoin shrdlu cmfwyp ETAO 0123"), 60))
            ImageDraw.Draw(page).text((3, top), letters, 25, font_size=size)
        return np.asarray(page) / 255
    if kind in ("QR code", "barcode"):
        module = int(rng.integers(2, 8))
        bits = rng.random((side // module - 8,) * 2) < 0.5
        bits = bits if kind == "QR code" else bits[:1].repeat(len(bits), axis=0)
        return 0.1 + 0.8 * np.kron(np.pad(bits, 4, constant_values=True), np.ones((module, module)))
    if kind == "phantom":
        return np.asarray(
            Image.fromarray(skimage.data.shepp_logan_phantom()).resize((side, side), 2)
        )
    seed = int(rng.integers(1 << 30))
    if kind == "points":
        field = blobs((150, 150), int(rng.integers(10, 60)), seed, (0.4, rng.uniform(0.5, 1.2)))
    elif rng.random() < 0.5:
        field = balls((36, 60, 60), 10, seed, wall=rng.choice([0, 1.5]))
    else:
        field = scipy.ndimage.gaussian_filter(filaments((36, 60, 60), 12, seed), 0.7)
    return 0.03 + field / field.max()


def transformed(psf, scale=1.0, degrees=0.0):
    """The PSF, wider by `scale` and turned in its last two axes."""
    wide, turn = np.pad(psf, 4), np.eye(psf.ndim)
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    turn[-2:, -2:] = [[cosine, -sine], [sine, cosine]]
    middle = np.array(wide.shape) // 2
    return unit(
        scipy.ndimage.affine_transform(wide, turn / scale, middle - turn @ middle / scale).clip(0)
    )


def blur_of(ndim, error, rng):
    """The true PSF, and the one that `deblur` is given."""
    width = rng.uniform(0.9, 2.6)
    if ndim == 3:
        family, psf = "Gaussian", gaussian(rng.uniform(1, 2), *[0.6 * width] * 2)
    else:
        round_ones = ["Gaussian", "disk", "Moffat"]
        choices = {"10° off": ["motion", "shake"], "another shape": round_ones[:2]}
        family = rng.choice(choices.get(error, [*round_ones, "motion", "shake"]))
        psf = {
            "Gaussian": lambda: gaussian(width, width),
            "disk": lambda: disk(2 * width),
            "Moffat": lambda: moffat(1.5 * width, 2.5, 12),
            "motion": lambda: ff.psf.motion(6 * width, rng.uniform(0, 180)),
            "shake": lambda: shake(2 * int(4 * width) + 5, int(rng.integers(1 << 30))),
        }[family]()
    if error == "another shape":
        other = disk(2 * width) if family == "Gaussian" else gaussian(width, width)
        return family, psf, other if ndim == 2 else unit(psf**0.5 * (psf > 0.1 * psf.max()))
    changes = {"15% too narrow": (0.85, 0), "15% too wide": (1.15, 0), "10° off": (1, 10)}
    return family, psf, transformed(psf, *changes[error]) if error in changes else psf


def drawn(seed, run):
    """The case's name lists its kind, error, blur and noise."""
    rng = np.random.default_rng([seed, run])
    kind, error = KINDS[run % len(KINDS)], ERRORS[run % len(ERRORS)]
    scene = scene_of(kind, rng)
    family, psf, given = blur_of(scene.ndim, error, rng)
    truth, blurred = framed(scene, psf, 256)
    noise = rng.choice([0, 0.001, 0.004, 0.015, 0.05])
    return Case((kind, error, str(family), float(noise)), truth, rng.normal(blurred, noise), given)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--runs", type=int, default=600)
    parser.add_argument("--seed", type=int, default=4)
    arguments, tally, gains = parser.parse_args(), Counter(), []
    for run in range(arguments.runs):
        case = drawn(arguments.seed, run)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            gains.append(case.gain(ff.deblur(case.observed, case.psf)))
        right, blamed = case.name[1] == "right", any("PSF" in str(each.message) for each in caught)
        tally.update(right=right, called_wrong=right and blamed, worse=gains[-1] < -0.5)
        if gains[-1] < -0.5 or (right and blamed):
            print(*case.name, f"{gains[-1]:+.1f} dB", *(each.message for each in caught), sep="; ")
    print(f"{len(gains)} runs: mean gain {np.mean(gains):.2f} dB, least {min(gains):.2f}")
    print(f"worse than the input by more than 0.5 dB: {tally['worse']}")
    print(f"right PSFs called wrong: {tally['called_wrong']} of {tally['right']}")


if __name__ == "__main__":
    main()
