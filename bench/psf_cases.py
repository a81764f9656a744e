"""Blurred pictures and star fields whose PSF is known, and scores for one that is found."""

import io

import numpy as np
import PIL.Image
import scipy.ndimage
import scipy.signal
import skimage.data
from skimage.color import rgb2gray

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


def moffat(down, across):
    return (1 + (down**2 + across**2) / 9) ** -2.5


def moffat_psf():
    return moffat(*np.ogrid[-50:51, -50:51]) / moffat(*np.ogrid[-50:51, -50:51]).sum()


def star_field(seed, exponents=(3.5, 6), side=512):
    """70 stars, of 10^`exponents` counts, on a sloping sky. Ten are double, and 14 bits clip."""
    rng, (y, x) = np.random.default_rng(seed), np.mgrid[:side, :side]
    places, fluxes = rng.uniform(0, side, (70, 2)), 10 ** rng.uniform(*exponents, 70)
    angles, gaps = rng.uniform(0, 2 * np.pi, 10), rng.uniform(2, 7, 10)
    places = [*places, *(places[:10] + (gaps * [np.cos(angles), np.sin(angles)]).T)]
    peaks = moffat_psf().max() * np.append(fluxes, fluxes[:10] * rng.uniform(0.3, 1, 10))
    sky = 200 + 0.05 * x
    for (down, across), peak in zip(places, peaks, strict=True):
        near = tuple(slice(max(int(at) - 50, 0), int(at) + 51) for at in (down, across))
        sky[near] += peak * moffat(y[near] - down, x[near] - across)
    return np.minimum(rng.poisson(sky) + rng.normal(0, 5, sky.shape), 16383)


def distance(one, other):
    """Σ abs(one - other), for PSFs of odd sides, each scaled to unit sum."""
    shape = np.maximum(one.shape, other.shape)
    one, other = (np.pad(p / p.sum(), ((shape - p.shape) // 2)[:, None]) for p in (one, other))
    return np.abs(one - other).sum()


def likeness(one, other):
    """The correlation of two PSFs at their best shift, once both are smoothed by a pixel."""
    one, other = (scipy.ndimage.gaussian_filter(np.pad(psf, 4), 1.0) for psf in (one, other))
    return scipy.signal.correlate(one, other).max() / np.linalg.norm(one) / np.linalg.norm(other)
