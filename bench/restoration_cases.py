"""Simulated observations: one set to fit `deblur`'s constants on, and another to score it.

The pictures are those that scikit-image and PyWavelets ship, and some drawn here. No picture or
specimen of a fitting set is in a scoring set.
"""

import io
import itertools
from dataclasses import dataclass, field, replace

import numpy as np
import pywt.data
import scipy.ndimage
import scipy.signal
import skimage.data
from PIL import Image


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


def counted(name, specimen, psf, peak, background, rng, side=None):
    """Photon counts, with real borders if a `side` is given and periodic otherwise."""
    scene = specimen * (peak / specimen.max()) + background
    truth, blurred = framed(scene, psf, side) if side else (scene, wrapped(scene, psf))
    options = {"noise_model": "poisson", "boundary": "unknown" if side else "periodic"}
    return Case(name, truth, rng.poisson(blurred.clip(0)).astype(float), psf, options)


def fitting_pictures():
    data = skimage.data
    return {
        "astronaut": grey(data.astronaut(), 2),
        "coffee": grey(data.coffee())[50:, 200:],
        "cat": grey(data.chelsea()),
        "brick": grey(data.brick()),
        "grass": grey(data.grass(), 2),
        "page": grey(data.page()),
        "moon": grey(data.moon()),
        "cell": grey(data.cell())[250:, 300:],
        "deep field": grey(data.hubble_deep_field()),
        "retina": grey(data.retina(), 2)[200:, 50:],
        "stars": 10 + 150 * points((256, 256), 150, seed=1),
        "ascent": grey(pywt.data.ascent(), 2),
        "rocket": grey(data.rocket(), 2),
        "motorcycle": grey(data.stereo_motorcycle()[0], 2),
        "portrait": grey(data.astronaut())[:260, 100:360],
        "dim cup": grey(data.coffee(), 2) / 8,
        "logo": grey(data.logo(), 2),
        "mist": 100 + 40 * clouds((200, 200), 3.5, seed=13),
        "fog": 100 + 25 * clouds((200, 200), 8, seed=21),
        "marble": 100 + 30 * clouds((200, 200), 1.8, seed=22),
        "dim mist": 20 + 8 * clouds((200, 200), 4.5, seed=23),
        "enlarged": scipy.ndimage.zoom(grey(data.astronaut())[60:160, 170:270], 2.5),
    }


def dark_fields():
    """Objects on a flat background, for fitting."""
    shape, data = (200, 200), skimage.data
    return {
        "sharp stars": 20 + 500 * points(shape, 70, seed=14, width=0),
        "stars": 10 + 400 * points(shape, 100, seed=15),
        "soft stars": 300 * points(shape, 50, seed=16, width=1.1),
        "cluster": 500 * points(shape, 400, seed=17, width=0.4),
        "nebula": 30 + 600 * points(shape, 40, seed=18) + 300 * np.exp(-radii(100)[1:, 1:] / 10),
        "deep field": grey(data.hubble_deep_field(), 2),
        "fibres": 5 + 400 * scipy.ndimage.gaussian_filter(filaments(shape, 14, seed=19), 0.6),
        "vesicles": 10 + 200 * balls(shape, 25, seed=20),
        "print": 255
        - 200 * (grey(data.page()) < scipy.ndimage.median_filter(data.page(), 21) - 40),
        "cut-out": np.pad(grey(data.astronaut(), 8), 68),
    }


def gaussian_fitting_cases():
    """Pictures with real borders, some with shot noise or a wrong PSF, and a few volumes."""
    rng = np.random.default_rng(1)
    psfs = itertools.cycle([
        shake(19, 1), gaussian(1, 1), shake(27, 2), moffat(1, 1, 7), disk(3.5), shake(21, 3),
        gaussian(2, 2), unit(np.ones((7, 7))), shake(15, 4), moffat(3, 2.5, 10), unit(np.eye(11)),
    ])  # fmt: skip
    noises = itertools.cycle([0.5, 2.5, 1, 7, 1.5])
    for index, (name, scene) in enumerate(fitting_pictures().items()):
        for _ in range(3):
            yield noisy(name, scene, next(psfs), next(noises), 112, rng)
        psf = shake(13 + index // 3 * 2, 10 + index)
        case = noisy(f"{name}, wrong PSF", scene, psf, 0.5, 176, rng)
        case.psf = unit(psf * np.exp(0.5 * clouds(psf.shape, 0.3, index)))
        yield case
    for name, scene in dark_fields().items():
        for _ in range(3):
            yield noisy(name, scene, next(psfs), next(noises), 112, rng)
        case = counted(f"{name}, shot noise", scene, next(psfs), 20000, 5, rng, side=112)
        yield replace(case, options={})
    for name, specimen in fitting_specimens((36, 48, 48)).items():
        yield noisy(
            name, 200 * specimen / specimen.max(), gaussian(1.5, 1, 1), next(noises), 32, rng
        )


def fitting_specimens(shape):
    return {
        "balls": balls(shape, 8, seed=1),
        "filaments": filaments(shape, 5, seed=2),
        "points": points(shape, 40, seed=3, width=0.5),
        "tissue": np.maximum(clouds(shape, 2, seed=4), 0) ** 2,
    }


def count_fitting_cases():
    rng = np.random.default_rng(2)
    shape = (24, 40, 40)
    psfs = itertools.cycle(
        [widefield(shape, 0.22, 1.0), gaussian(2.5, 1.2, 1.2), widefield(shape, 0.3, 1.6)]
    )
    levels = itertools.cycle([(3000, 4), (100, 1), (600, 20), (20000, 50), (300, 0)])
    for name, specimen in fitting_specimens(shape).items():
        for _ in range(3):
            yield counted(name, specimen, next(psfs), *next(levels), rng)
        soft = scipy.ndimage.gaussian_filter(specimen, 0.9)
        yield counted(f"soft {name}", soft, next(psfs), 120, 2, rng)
    psfs = itertools.cycle([gaussian(1.5, 1.5), shake(15, 5), moffat(2.5, 2.5, 8)])
    peaks = itertools.cycle([30, 3000, 200, 1000])
    for name, scene in list(fitting_pictures().items())[::2]:
        yield counted(name, scene - scene.min(), next(psfs), next(peaks), 1, rng, side=96)
    peaks = itertools.cycle([3000, 30, 300, 1000])
    for name, scene in list(dark_fields().items())[:7]:
        yield counted(name, scene, next(psfs), 10 * next(peaks), 3, rng, side=96)


def faint_fitting_cases():
    """Volumes of counts whose objects barely stand out of the noise."""
    rng, shape = np.random.default_rng(8), (24, 40, 40)
    psfs = itertools.cycle([widefield(shape, *s) for s in [(0.22, 1), (0.3, 1.6), (0.25, 2.5)]])
    spots = [(20, 1, 30, 2), (20, 0.7, 60, 1), (10, 1.3, 30, 5), (40, 1, 80, 3), (15, 0.5, 200, 2)]
    for seed, (count, width, peak, background) in enumerate(spots, 200):
        specimen = points(shape, count, seed, width)
        yield counted("faint spots", specimen, next(psfs), peak, background, rng)


def star_cases(seed):
    """Bright stars under shot noise. Seed 100 is for fitting."""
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


def star_field(seed, slope=0, clip=None, tracks=0, side=256, count=60):
    """Point stars of 10³ to 10^6.2 counts on a galaxy and a sky of 200, with read noise of 5.

    `scored` is the sky more than two pixels from any star.
    """
    rng, psf = np.random.default_rng(seed), moffat(3, 2.5, 15)
    rows, columns = np.indices((side + 30,) * 2)
    galaxy = 1500 * np.exp(-np.hypot(rows - 0.55 * side, (columns - 0.6 * side) / 1.6) / 18)
    stars = np.zeros(galaxy.shape)
    stars[tuple(rng.integers(20, side + 10, (2, count)))] = 10 ** rng.uniform(3, 6.2, count)
    truth, blurred = framed(200 + slope * columns + galaxy + stars, psf, side)
    observed = rng.normal(rng.poisson(blurred), 5)
    observed += 5000 * track_mask(observed.shape, tracks, rng)
    stars = framed(stars, psf, side)[0]
    scored = ~scipy.ndimage.binary_dilation(stars > 0, np.ones((5, 5)))
    return Case("star field", truth, observed.clip(None, clip), psf, scored=scored), stars


def track_mask(shape, count, rng, length=7):
    """Straight tracks, a pixel wide, in any direction."""
    mask = np.zeros(shape, bool)
    for _ in range(count):
        direction = rng.standard_normal(len(shape))
        path = np.outer(direction / np.abs(direction).max(), np.arange(length)).round()
        start = rng.integers(length, np.subtract(shape, length))
        mask[tuple(start[:, None] + path.astype(int))] = True
    return mask


DEFECTS = ("lamps", "fill", "tracks", "gamma", "shot noise")
OTHER_DEFECTS = (
    "none", "undeclared gamma", "wide PSF", "overexposed", "crushed", "stamp", "dead lines",
    "salt", "blots", "jpeg", "resampled", "noise map",
)  # fmt: skip


def spoilt(defect, picture, psf, seed=0):
    """A picture in [0, 1], blurred with real borders and noise of 0.005, and with one defect.

    `scored` is the pixels that the defect left alone.
    """
    rng, scene, options = np.random.default_rng(seed), 0.05 + 0.85 * picture, {}
    if defect == "lamps":
        for row, column in rng.integers(20, np.subtract(scene.shape, 23), (8, 2)):
            scene[row : row + 3, column : column + 3] = 20
    scene = {"overexposed": 1.7 * scene, "crushed": 1.3 * scene - 0.3}.get(defect, scene)
    truth = scene[
        tuple(slice(m // 2, n - m // 2) for m, n in zip(psf.shape, scene.shape, strict=True))
    ]
    exponent = 2.2 if "gamma" in defect else 1
    blurred = scipy.signal.fftconvolve(scene**exponent, psf, "valid") ** (1 / exponent)
    noise, hit = rng.standard_normal(truth.shape), np.zeros(truth.shape, bool)
    observed = blurred + 0.005 * noise
    rows, columns = np.indices(truth.shape)
    if defect in ("lamps", "overexposed", "crushed"):
        observed = observed.clip(0, 1)
        hit = (observed == 1) & (defect == "lamps")
    elif defect == "fill":
        hit = np.hypot(rows - rows.mean(), columns - columns.mean()) > 0.48 * min(truth.shape)
        observed[hit] = 0
    elif defect == "tracks":
        hit = track_mask(truth.shape, 10, rng)
        observed[hit] += 1.2
    elif defect == "gamma":
        options = {"gamma": 2.2}
    elif defect == "shot noise":
        observed = rng.poisson(2000 * blurred) / 2000 + 0.002 * noise
    elif defect == "wide PSF":
        psf = stretched(psf, 1.15)
    elif defect == "stamp":
        hit[-40:-12, 20:120] = skimage.data.page()[10:38, 20:120] < 90
        observed[hit] = 0.95
    elif defect == "dead lines":
        hit[:, 50] = hit[70:72] = True
        observed[hit] = 0.3 * observed[hit]
    elif defect == "salt":
        hit = rng.random(truth.shape) < 0.02
        observed[hit] = rng.random(hit.sum())
    elif defect == "blots":
        hit = scipy.ndimage.binary_dilation(track_mask(truth.shape, 8, rng, 3), iterations=2)
        observed[hit] += 0.4
    elif defect == "jpeg":
        file = io.BytesIO()
        Image.fromarray((255 * observed).round().clip(0, 255).astype("u1")).save(
            file, "jpeg", quality=85
        )
        observed = np.asarray(Image.open(file)) / 255
    elif defect == "resampled":
        noise = scipy.ndimage.gaussian_filter(noise, 0.8)
        observed = blurred + 0.005 * noise / noise.std()
    elif defect == "noise map":
        options = {"noise": np.where((columns > columns.mean()) | (rows % 9 == 0), 0.03, 0.003)}
        observed = blurred + options["noise"] * noise
    return Case(defect, truth.clip(0, 1), observed, psf, options, ~hit, (0, 1))


def stretched(psf, factor):
    """The PSF, wider by this factor."""
    wide = np.pad(psf, [(int(m * (factor - 1) / 2 + 1),) * 2 for m in psf.shape])
    middle = np.array(wide.shape) // 2
    moved = scipy.ndimage.affine_transform(
        wide, np.eye(psf.ndim) / factor, middle * (1 - 1 / factor)
    )
    return unit(moved.clip(0))


def cartoon(shape, count, seed):
    """Ellipses of even brightness, with outlines, on black."""
    rng, field = np.random.default_rng(seed), np.zeros(shape)
    places = np.moveaxis(np.indices(shape), 0, -1)
    for size in np.geomspace(0.4, 0.05, count) * min(shape):
        axes = np.linalg.qr(rng.standard_normal((len(shape),) * 2))[0] * rng.uniform(
            1, 2, len(shape)
        )
        radius = np.linalg.norm(
            (places - rng.uniform(0.3, 0.7, len(shape)) * shape) @ axes, axis=-1
        )
        field[radius < size], field[radius < size - 3] = rng.uniform(0.2, 1), rng.uniform(0.1, 0.5)
    return field


def struts(shape, count, seed):
    """Thin beams along the axes."""
    rng, field = np.random.default_rng(seed), np.zeros(shape)
    for _ in range(count):
        sizes = rng.integers(1, 4, len(shape))
        along = rng.integers(1, len(shape))
        sizes[along] = shape[along] * rng.uniform(0.4, 0.8)
        corner = rng.integers(2, np.subtract(shape, sizes) - 1)
        field[tuple(map(slice, corner, corner + sizes))] = rng.uniform(0.5, 1)
    return field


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
