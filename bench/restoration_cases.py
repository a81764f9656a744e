"""Simulated observations: what they are made of, and the sets that `deblur` is scored on.

The pictures are those that scikit-image and PyWavelets ship, and some drawn here.
"""

import itertools
from dataclasses import dataclass, field

import numpy as np
import pywt.data
import scipy.ndimage
import scipy.signal
import skimage.data


@dataclass
class Case:
    name: str
    truth: np.ndarray
    observed: np.ndarray
    psf: np.ndarray
    options: dict = field(default_factory=dict)
    #: The pixels that count, and the range to which results are clipped first.
    scored: np.ndarray | slice = field(default_factory=lambda: slice(None))
    limits: tuple = (-np.inf, np.inf)
    #: The stars alone, if the truth has other light too.
    stars: np.ndarray | None = None

    def error(self, restored):
        return (restored.clip(*self.limits) - self.truth)[self.scored]

    def gain(self, restored):
        """The gain in PSNR over the observation, in dB."""
        return decibels(self.error(self.observed), self.error(restored))


def decibels(signal, error):
    return float(10 * np.log10(np.sum(np.square(signal)) / np.sum(np.square(error))))


def unit(psf):
    return psf / psf.sum()


def gaussian(*sigmas):
    taps = [scipy.signal.windows.gaussian(2 * int(3 * s + 1) + 1, s) for s in sigmas]
    return unit(np.prod(np.broadcast_arrays(*np.ix_(*taps)), axis=0))


def radii(reach):
    return np.hypot(*np.mgrid[-reach : reach + 1, -reach : reach + 1])


def disk(radius):
    return unit(np.clip(radius + 0.5 - radii(int(radius + 1)), 0, 1))


def moffat(width, beta, reach):
    return unit((1 + (radii(reach) / width) ** 2) ** -beta)


def shake(size, seed):
    """A smooth random path of uneven speed."""
    steps = np.random.default_rng(seed).standard_normal((2, 2000))
    path = scipy.ndimage.gaussian_filter1d(steps, 130).cumsum(axis=1)
    path -= path.mean(axis=1, keepdims=True)
    path *= (size / 2 - 2) / np.abs(path).max()
    dwell, *_ = np.histogram2d(*path, bins=size, range=[(-size / 2, size / 2)] * 2)
    return unit(scipy.ndimage.gaussian_filter(dwell, 0.5))


def widefield(shape, aperture, defocus):
    """A scalar wide-field PSF: its pupil's radius in cycles a pixel, and its phase a plane."""
    frequencies = np.fft.fftfreq(128)
    pupil = np.hypot(*np.meshgrid(frequencies, frequencies)) / aperture
    depths = np.arange(shape[0])[:, None, None] - shape[0] // 2
    fields = np.fft.ifft2((pupil <= 1) * np.exp(1j * defocus * depths * pupil**2))
    rows, columns = (np.arange(size) - size // 2 for size in shape[1:])
    return unit(np.abs(fields[:, rows[:, None], columns]) ** 2)


def grey(picture, shrink=1):
    picture = np.asarray(picture, float)
    picture = picture[..., :3].mean(axis=-1) if picture.ndim == 3 else picture
    rows, columns = (size // shrink for size in picture.shape)
    cropped = picture[: rows * shrink, : columns * shrink]
    return cropped.reshape(rows, shrink, columns, shrink).mean(axis=(1, 3))


def points(shape, count, seed, width=0.6):
    rng, field = np.random.default_rng(seed), np.zeros(shape)
    places = tuple(rng.integers(0, size, count) for size in shape)
    field[places] = 0.4 + rng.pareto(1.2, count).clip(0, 30)
    return scipy.ndimage.gaussian_filter(field, width)


def blobs(shape, count, seed, widths):
    """Like `points`, but anywhere between the pixels, and each with a width of its own."""
    rng, field = np.random.default_rng(seed), np.zeros(shape)
    places = np.moveaxis(np.indices(shape), 0, -1)
    for flux in 0.4 + rng.pareto(1.2, count).clip(0, 30):
        offsets = (places - rng.uniform(0, np.subtract(shape, 1))) / rng.uniform(*widths)
        field += flux * unit(np.exp(-(offsets**2).sum(axis=-1) / 2))
    return field


def clouds(shape, width, seed):
    noise = np.random.default_rng(seed).standard_normal(shape)
    smooth = scipy.ndimage.gaussian_filter(noise, width, mode="wrap")
    return smooth / smooth.std()


def filaments(shape, count, seed):
    rng, field = np.random.default_rng(seed), np.zeros(shape)
    for _ in range(count):
        turns = scipy.ndimage.gaussian_filter1d(rng.standard_normal((len(shape), 400)), 80)
        path = 0.2 * (turns / np.linalg.norm(turns, axis=0)).cumsum(axis=1)
        places = (path.T + rng.uniform(0, shape)).astype(int) % shape
        field[tuple(places.T)] = rng.uniform(0.4, 1)
    return field


def balls(shape, count, seed, wall=None):
    """Balls of varied size and brightness, hollow if they have a `wall`."""
    rng, field = np.random.default_rng(seed), np.zeros(shape)
    for _ in range(count):
        centre, radius = rng.uniform(0.15, 0.85, len(shape)) * shape, rng.uniform(2.5, 7)
        depth = radius - np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) - centre, axis=-1)
        inside = np.clip(depth + 0.5, 0, 1) - (np.clip(depth + 0.5 - wall, 0, 1) if wall else 0)
        field = np.maximum(field, rng.uniform(0.3, 1) * inside)
    return field


def framed(scene, psf, side):
    """The middle of a scene, and of its blur: a picture with real borders."""
    blurred = scipy.signal.fftconvolve(scene, psf, mode="same")
    sizes = [min(side, n - m) for n, m in zip(scene.shape, psf.shape, strict=True)]
    middle = tuple(
        slice((n - size) // 2, (n + size) // 2) for n, size in zip(scene.shape, sizes, strict=True)
    )
    return scene[middle], blurred[middle]


def wrapped(scene, psf):
    """Periodic convolution, with the PSF's centre at size // 2."""
    pads = [(m - 1 - m // 2, m // 2) for m in psf.shape]
    return scipy.signal.fftconvolve(np.pad(scene, pads, mode="wrap"), psf, mode="valid")


def noisy(name, scene, psf, noise, side, rng):
    truth, blurred = framed(scene, psf, side)
    return Case(name, truth, blurred + noise * rng.standard_normal(truth.shape), psf)


def poisson(means, rng):
    """Counts that are the same on every CPU.

    NumPy changes its sampler at a mean of 10. On a sky of just that, the FFT's last digit would
    choose the sampler, and so every later draw.
    """
    return rng.poisson(means.clip(0).round(6)).astype(float)


def counted(name, specimen, psf, peak, background, rng, side=None):
    """Photon counts, with real borders if a `side` is given and periodic otherwise."""
    scene = specimen * (peak / specimen.max()) + background
    truth, blurred = framed(scene, psf, side) if side else (scene, wrapped(scene, psf))
    options = {"noise_model": "poisson", "boundary": "unknown" if side else "periodic"}
    return Case(name, truth, poisson(blurred, rng), psf, options)


def star_cases(seed):
    """Bright stars under shot noise. Seed 500 is for scoring."""
    rng = np.random.default_rng(seed)
    fields = [
        (0, 30, gaussian(2, 2), 1e5, 10),
        (0.4, 60, moffat(2.5, 2.5, 8), 3e4, 50),
        (0.6, 40, gaussian(1.5, 1.5), 1e5, 5),
        (0, 150, moffat(3, 3, 9), 1e6, 200),
        (0.5, 30, shake(15, 8), 2e4, 3),
        (0, 40, gaussian(1.3, 1.3), 3e3, 20),
        (1, 40, gaussian(2, 2), 1e4, 20),
    ]
    for index, (width, count, psf, peak, sky) in enumerate(fields):
        stars = points((128, 128), count, seed + index, width)
        yield counted(f"width {width}, peak {peak:g}", stars, psf, peak, sky, rng)


def faint_cases(seed):
    """Objects on a sky: stars at 7 times the noise, and spheres of 25 photons a voxel.

    `scored` is a generous aperture around each.
    """
    rng, stars = np.random.default_rng(seed), np.zeros((220, 220))
    stars[tuple(np.mgrid[40:190:24, 40:190:24] + rng.integers(-3, 4, (2, 7, 7)))] = 1
    centres = np.zeros((40, 96, 96))
    centres[20, 24:73:24, 24:73:24] = 1
    spheres = scipy.ndimage.distance_transform_edt(centres == 0) <= 3
    for name, objects, middles, psf, peak, sky, aperture in (
        ("stars", stars, stars, moffat(2.92, 2.5, 15), 600, 200, 13),
        ("spheres", 1.0 * spheres, centres, gaussian(2.5, 1.5, 1.5), 25, 20, 17),
    ):
        case = counted(name, objects, psf, peak, sky, rng)
        case.options, case.scored = {}, scipy.ndimage.maximum_filter(middles, aperture) > 0
        yield case


def light_kept(case, restored):
    """The objects' light within the `scored` apertures, over the sky outside, as a share."""
    found, true = (a[case.scored].mean() - a[~case.scored].mean() for a in (restored, case.truth))
    return float(found / true)


def varied_cases():
    """For scoring: smooth, textured, text, sparse and dim pictures, with real borders."""
    rng, data = np.random.default_rng(3), skimage.data
    pictures = {
        "camera": grey(data.camera()),
        "aerial": grey(pywt.data.aero()),
        "coins": grey(data.coins()),
        "gravel": grey(data.gravel()),
        "tissue": grey(data.immunohistochemistry()),
        "handwriting": grey(data.text()),
        "phantom": 255 * grey(data.shepp_logan_phantom()),
        "clouds": 128 + 30 * clouds((320, 320), 6, seed=5),
        "points": 5 + 200 * points((320, 320), 80, seed=6, width=0.8),
        "dim camera": grey(data.camera(), 2) / 10,
    }
    psfs = [shake(25, 31), gaussian(1.6, 1.6), disk(4), unit(np.ones((1, 15)))]
    for row, (name, scene) in enumerate(pictures.items()):
        for column, psf in enumerate(psfs):
            noise = [0.5, 2, 5][(row + column) % 3]
            yield noisy(f"{name}, PSF {column}, noise {noise}", scene, psf, noise, 256, rng)


def count_cases(psf):
    """For scoring: other specimens in 3-D, each dim and bright, under the given PSF."""
    rng, shape = np.random.default_rng(4), (32, 64, 64)
    specimens = {
        "shells": balls(shape, 10, seed=7, wall=1.5),
        "soft fibres": scipy.ndimage.gaussian_filter(filaments(shape, 14, seed=8), 0.8),
        "spots": points(shape, 60, seed=9, width=1.0),
        "nuclei": (clouds(shape, 4, seed=10) > 1) * np.exp(0.3 * clouds(shape, 1, seed=11)),
        "haze": np.exp(0.7 * clouds(shape, 3, seed=12)),
    }
    for (name, specimen), peak in itertools.product(specimens.items(), [50, 500, 10000]):
        yield counted(f"{name}, peak {peak}", specimen, psf, peak, 2, rng)


def colour_cases(pictures, side=200):
    """Colour pictures on the 0-255 scale, each under three blurs, with real borders."""
    rng = np.random.default_rng(5)
    blurs = [(shake(17, 70), 2.5), (gaussian(1.6, 1.6), 1.3), (disk(4), 5)]
    for (name, picture), (psf, noise) in itertools.product(pictures.items(), blurs):
        planes = [
            noisy(name, plane, psf, noise, side, rng) for plane in np.moveaxis(picture, -1, 0)
        ]
        truth, observed = (
            np.stack([getattr(p, key) for p in planes], -1) for key in ("truth", "observed")
        )
        yield Case(f"{name}, noise {noise}", truth, observed, psf, {"rgb": True})
