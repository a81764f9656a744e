"""The figures of docs/performance.md on how well a PSF is found, and how fast.

    python bench/psf_scores.py [--data FOLDER] [PART ...]

Without `--data` only the pictures that scikit-image ships are used. The folder holds
`shake-captures/*.npz`, each with `blurred`, `sharp` and `kernel`: the real captures of Levin,
Weiss, Durand and Freeman (CVPR 2009). Times are the best of several, with kernels compiled.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import skimage.data
from psf_cases import (
    GREYS,
    OTHERS,
    aligned_psnr,
    blurred,
    distance,
    grey,
    likeness,
    moffat_psf,
    photographed,
    psnr,
    shake,
    star_field,
)
from skimage.restoration import richardson_lucy
from skimage.transform import rescale

import fastflex as ff


def seconds(*calls, repeats=3):
    """The best time of each call. They take turns, so that all meet the same machine."""
    times = np.zeros((repeats, len(calls)))
    for repeat, number in np.ndindex(times.shape):
        start = time.perf_counter()
        calls[number]()
        times[repeat, number] = time.perf_counter() - start
    return times.min(axis=0)


def row(label, values, unit="dB"):
    each = " ".join(f"{value:.1f}" for value in values)
    print(f"{label}: mean {np.mean(values):.2f}, least {np.min(values):.2f} {unit} | {each}")


def real(data):
    return [np.load(path) for path in sorted(data.glob("shake-captures/*.npz"))] if data else []


def captures(data):
    """Real camera shake."""
    for label, restore in {
        "nothing but the picture": lambda each: ff.deblur(each["blurred"]),
        "given the PSF": lambda each: ff.deblur(each["blurred"], each["kernel"]),
    }.items():
        if scores := [aligned_psnr(restore(each), each["sharp"]) for each in real(data)]:
            row(f"captures, {label}", scores)


def speed(data):
    """`deblur` with no PSF, against 30 iterations of Richardson-Lucy that are given it."""
    psf = shake(0, 17)
    pairs = [(each["blurred"], each["kernel"]) for each in real(data)[::5]]
    for picture, kernel in pairs or [(blurred(grey("camera"), psf)[0][:255, :255], psf)]:
        padded = np.pad(picture, len(kernel), "symmetric")
        ours, peer, bare = seconds(
            lambda picture=picture: ff.deblur(picture),
            lambda padded=padded, kernel=kernel: richardson_lucy(padded, kernel, 30),
            lambda picture=picture, kernel=kernel: richardson_lucy(picture, kernel, 30),
        )
        print(
            f"speed: {ours:.2f} s, {ours / peer:.1f} times Richardson-Lucy with mirrored padding, "
            f"and {ours / bare:.1f} times it with none"
        )


def large(data):
    """A colour photograph of 12 megapixels: a wall of pictures."""
    names = ("astronaut", "coffee", "chelsea", "rocket")
    prints = [rescale(getattr(skimage.data, n)()[:300, :400], 2, channel_axis=2) for n in names]
    rng = np.random.default_rng(0)
    wall = [np.hstack([prints[n] for n in rng.integers(4, size=6)]) for _ in range(6)]
    psf = shake(1, 45)
    photo, _ = photographed(np.vstack(wall)[: 2999 + len(psf), : 3999 + len(psf)], psf)
    options = {"rgb": True, "gamma": 2.2}
    found = ff.psf.estimate(photo, **options)
    finding, restoring = seconds(
        lambda: ff.psf.estimate(photo, **options),
        lambda: ff.deblur(photo, found, **options),
        repeats=1,
    )
    print(
        f"large: {finding:.2f} s to find a PSF whose correlation with the true one is "
        f"{likeness(found, psf):.2f}, and {restoring:.2f} s to restore"
    )


def kinds(data):
    """Each kind of blur, in grey with noise, and as a colour JPEG."""
    psfs = {
        "shake": [shake(n, 13 + 3 * n) for n in range(6)],
        "motion": [ff.psf.motion(9 + 3 * n, 35 * n) for n in range(6)],
        "disk": [ff.psf.disk(3 + 0.7 * n) for n in range(6)],
        "Gaussian": [ff.psf.gaussian(1.5 + 0.3 * n) for n in range(6)],
    }
    colours = [getattr(skimage.data, name)()[:400, :450] / 255 for name in GREYS[1:4]]
    for kind, each in psfs.items():
        scores = []
        for name, psf in zip(GREYS, each, strict=True):
            picture, truth = blurred(grey(name), psf)
            results = picture, ff.deblur(picture), ff.deblur(picture, psf)
            scores.append([aligned_psnr(result, truth) for result in results])
        for scene, psf in zip(colours, each[::2], strict=True):
            photo, truth = photographed(scene, psf)
            results = photo, *(ff.deblur(photo, p, rgb=True, gamma=2.2) for p in (None, psf))
            greys = (np.clip(result / 255, 0, 1).mean(axis=2) for result in results)
            scores.append([aligned_psnr(result, truth.mean(axis=2)) for result in greys])
        before, blind, known = np.transpose(scores)
        row(f"{kind}, gain with no PSF", blind - before)
        row(f"{kind}, gain with the true one", known - before)


def sharp(data):
    """Pictures that need nothing, against themselves."""
    pictures = [*map(grey, GREYS + OTHERS), *(each["sharp"] for each in real(data)[::8])]
    row("sharp", [min(psnr(ff.deblur(picture), picture), 99) for picture in pictures])


def mended(data):
    """A start that is 20% too wide. The result is not aligned, so a shift would count."""
    for formula, width in ((ff.psf.gaussian, 1.8), (ff.psf.gaussian, 3), (ff.psf.disk, 5)):
        scores = []
        for name in GREYS:
            picture, truth = blurred(grey(name), formula(width))
            start = formula(1.2 * width)
            psfs = formula(width), start, ff.psf.estimate(picture, start=start)
            scores.append([psnr(ff.deblur(picture, psf), truth) for psf in psfs])
        known, rough, fitted = np.transpose(scores)
        row(f"{formula.__name__} {width}, as given, against the true PSF", rough - known)
        row(f"{formula.__name__} {width}, mended, against the true PSF", fitted - known)


def stars(data):
    """Fields of 70 stars, of which ten are double and the brightest are clipped."""
    errors = [distance(ff.psf.from_points(star_field(seed)), moffat_psf()) for seed in range(5)]
    print("stars: Σ abs(found - true) is", " ".join(f"{error:.3f}" for error in errors))


def optics(data):
    """`widefield` against the scalar model of the package psfmodels, if that is installed."""
    try:
        import psfmodels
    except ImportError:
        print("optics: left out, as psfmodels is not installed")
        return
    step, planes = 0.03, 81
    for na, immersion, medium, depth in (
        (1.4, 1.515, 1.515, 0),
        (1.4, 1.515, 1.33, 3),
        (0.75, 1, 1.33, 20),
    ):
        options = {"immersion": immersion, "medium": medium, "depth": depth}
        ours = ff.psf.widefield(na, 0.52, (step, 0.02, 0.02), shape=(planes, 61, 61), **options)
        indices = {"NA": na, "ni0": immersion, "ni": immersion, "ns": medium}
        theirs = partial(psfmodels.scalar_psf, dxy=0.02, pz=depth, wvl=0.52, params=indices)
        z = np.arange(-1, 1.5 * depth + 1, 0.005)
        focus = z[theirs(z, nx=3)[:, 1, 1].argmax()]
        peer = theirs(focus + step * (np.arange(planes) - planes // 2), nx=61)
        print(f"optics: NA {na}, {options}: Σ abs(difference) is {distance(ours, peer):.3f}")


PARTS = {
    part.__name__: part for part in (captures, speed, large, kinds, sharp, mended, stars, optics)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    warnings.simplefilter("ignore")
    for name in arguments.parts or PARTS:
        PARTS[name](arguments.data)
