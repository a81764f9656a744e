"""The figures of docs/psfs.md: how well a PSF is found, and how fast.

    python bench/psf_scores.py [--data FOLDER] [PART ...]

Without `--data` only the pictures that scikit-image ships are used. The folder holds
`shake-captures/*.npz`, each with `blurred`, `sharp` and `kernel`: the real captures of Levin,
Weiss, Durand and Freeman (CVPR 2009). Times are the best of several, with kernels compiled.
"""

import argparse
import io
import time
import warnings
from pathlib import Path

import numpy as np
import PIL.Image
import scipy.ndimage
import scipy.signal
import skimage.data
from skimage.color import rgb2gray
from skimage.restoration import richardson_lucy
from skimage.transform import rescale

import fastflex as ff

BORDER = 15
GREYS = ("camera", "astronaut", "coffee", "chelsea", "coins", "rocket")
OTHERS = ("brick", "grass", "gravel", "moon", "page", "text", "hubble_deep_field")


def grey(name):
    """The middle of one of scikit-image's pictures, 320 pixels a side at most."""
    picture = getattr(skimage.data, name)()
    picture = rgb2gray(picture) if picture.ndim == 3 else picture / 255
    return picture[tuple(slice(max(n // 2 - 160, 0), n // 2 + 160) for n in picture.shape)]


def psnr(result, truth):
    return -10 * np.log10(np.mean((result - truth) ** 2) + 1e-12)


def aligned_psnr(result, truth):
    """At the best quarter-pixel shift, bilinear, of up to 14 pixels, and without the border."""
    truth = truth[BORDER:-BORDER, BORDER:-BORDER]
    result, (rows, columns) = result.astype(float), truth.shape
    errors = scipy.signal.correlate(result**2, np.ones_like(truth), "valid")
    errors -= 2 * scipy.signal.correlate(result, truth, "valid")
    top, left = np.unravel_index(errors[1:-1, 1:-1].argmin(), (2 * BORDER - 1,) * 2)
    misses = [result[top + i :, left + j :][:rows, :columns] - truth for i, j in np.ndindex(3, 3)]
    misses = np.reshape(misses, (9, -1))
    taps = np.maximum(1 - np.abs(np.arange(-3, 4)[:, None] / 4 - np.arange(-1, 2)), 0)
    mixes = np.kron(taps, taps)
    return -10 * np.log10(((mixes @ (misses @ misses.T)) * mixes).sum(axis=1).min() / truth.size)


def blurred(scene, psf, noise=0.005):
    """A picture whose surroundings are unknown, and the part of the scene that it shows."""
    picture = scipy.signal.fftconvolve(scene, psf[(...,) + (None,) * (scene.ndim - 2)], "valid")
    picture += noise * np.random.default_rng(0).standard_normal(picture.shape)
    return picture, scene[psf.shape[0] // 2 :, psf.shape[1] // 2 :][
        : len(picture), : picture.shape[1]
    ]


def shake(seed, side):
    """The trail of a hand that drifts smoothly, about `side` pixels across."""
    turns = np.random.default_rng(seed).standard_normal((2, 600))
    path = scipy.ndimage.gaussian_filter1d(turns, 40).cumsum(axis=1)
    path -= path.mean(axis=1, keepdims=True)
    edges = np.arange(-side, side + 2) - 0.5
    psf = np.histogram2d(*(path * side / np.ptp(path, axis=1).max()), (edges, edges))[0]
    psf = scipy.ndimage.gaussian_filter(psf, 0.5 + side / 100)
    return psf / psf.sum()


def photographed(scene, psf, exposure=1.2):
    """A JPEG of quality 85, blurred in linear light and clipped; and the truth."""
    picture, truth = blurred(exposure * scene.astype(np.float32) ** 2.2, psf.astype(np.float32), 0)
    picture, truth = (np.clip(each, 0, 1) ** (1 / 2.2) for each in (picture, truth))
    picture = 255 * picture + 2 * np.random.default_rng(0).standard_normal(picture.shape, "f4")
    file = io.BytesIO()
    PIL.Image.fromarray(np.clip(picture, 0, 255).round().astype("u1")).save(
        file, "JPEG", quality=85
    )
    return np.asarray(PIL.Image.open(file)), truth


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
    likeness = (
        scipy.signal.correlate(found, psf).max() / np.linalg.norm(found) / np.linalg.norm(psf)
    )
    print(
        f"large: {finding:.2f} s to find a PSF whose correlation with the true one is "
        f"{likeness:.2f}, and {restoring:.2f} s to restore"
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
    """70 stars of 10^3.5 to 10^6 counts on a sloping sky. Ten are double, and the brightest clip."""
    y, x = np.mgrid[:512, :512]
    offsets, errors = np.arange(-50, 51), []
    truth = (1 + (offsets**2 + offsets[:, None] ** 2) / 9) ** -2.5
    for seed in range(5):
        rng = np.random.default_rng(seed)
        places, fluxes = rng.uniform(0, 512, (70, 2)), 10 ** rng.uniform(3.5, 6, 70)
        angles, gaps = rng.uniform(0, 2 * np.pi, 10), rng.uniform(2, 7, 10)
        places = [*places, *(places[:10] + (gaps * [np.cos(angles), np.sin(angles)]).T)]
        fluxes = [*fluxes, *(fluxes[:10] * rng.uniform(0.3, 1, 10))]
        sky = 200 + 0.05 * x
        for (down, across), flux in zip(places, fluxes, strict=True):
            sky += flux / truth.sum() * (1 + ((y - down) ** 2 + (x - across) ** 2) / 9) ** -2.5
        found = ff.psf.from_points(
            np.minimum(rng.poisson(sky) + rng.normal(0, 5, sky.shape), 16383)
        )
        found = np.pad(found, [((len(truth) - n) // 2,) for n in found.shape])
        errors.append(np.abs(found - truth / truth.sum()).sum())
    print("stars: Σ abs(found - true) is", " ".join(f"{error:.3f}" for error in errors))


PARTS = {part.__name__: part for part in (captures, speed, large, kinds, sharp, mended, stars)}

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
