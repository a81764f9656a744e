"""The cases that `deblur`'s constants are fitted on. None of their pictures is scored."""

import itertools
from dataclasses import replace

import numpy as np
import pywt.data
import scipy.ndimage
import skimage.data
from restoration_cases import (
    Case,
    balls,
    blobs,
    clouds,
    colour_cases,
    counted,
    disk,
    filaments,
    framed,
    gaussian,
    grey,
    moffat,
    noisy,
    points,
    radii,
    shake,
    star_cases,
    unit,
    widefield,
    wrapped,
)
from restoration_defects import spoilt, star_field


def blurs():
    """An endless round of PSFs, each with a level of noise."""
    psfs = [
        shake(19, 1), gaussian(1, 1), shake(27, 2), moffat(1, 1, 7), disk(3.5), shake(21, 3),
        gaussian(2, 2), unit(np.ones((7, 7))), shake(15, 4), moffat(3, 2.5, 10), unit(np.eye(11)),
        disk(6), gaussian(3, 3),
    ]  # fmt: skip
    return zip(itertools.cycle(psfs), itertools.cycle([0.5, 2.5, 1, 7, 1.5]))


def middle(scene, side):
    return framed(scene, np.ones((1,) * scene.ndim), side)[0].copy()


def periodic(name, scene, psf, noise, side, rng):
    """Like `noisy`, but with a periodic blur, which is quicker to undo."""
    truth = middle(scene, side)
    return Case(name, truth, rng.normal(wrapped(truth, psf), noise), psf, {"boundary": "periodic"})


def photographs():
    data = skimage.data
    return {
        "astronaut": grey(data.astronaut(), 2),
        "coffee": grey(data.coffee())[50:, 200:],
        "cat": grey(data.chelsea()),
        "ascent": grey(pywt.data.ascent(), 2),
        "rocket": grey(data.rocket(), 2),
        "motorcycle": grey(data.stereo_motorcycle()[0], 2),
        "portrait": grey(data.astronaut())[:260, 100:360],
        "logo": grey(data.logo(), 2),
        "brick": grey(data.brick()),
        "cup": grey(data.coffee(), 2),
        "engine": grey(data.stereo_motorcycle()[0]),
        "stairs": grey(pywt.data.ascent()),
        "horse": 40 + 170 * grey(data.horse(), 2),
    }


def other_pictures():
    data = skimage.data
    return {
        "grass": grey(data.grass(), 2),
        "page": grey(data.page()),
        "moon": grey(data.moon()),
        "cell": grey(data.cell())[250:, 300:],
        "deep field": grey(data.hubble_deep_field()),
        "retina": grey(data.retina(), 2)[200:, 50:],
        "stars": 10 + 150 * points((256, 256), 150, seed=1),
        "dim cup": grey(data.coffee(), 2) / 8,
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


def fitting_specimens(shape):
    return {
        "balls": balls(shape, 8, seed=1),
        "filaments": filaments(shape, 5, seed=2),
        "points": points(shape, 40, seed=3, width=0.5),
        "tissue": np.maximum(clouds(shape, 2, seed=4), 0) ** 2,
    }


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


def picture_cases(pictures, repeats):
    rng, rounds = np.random.default_rng(1), blurs()
    for (name, scene), turn in itertools.product(pictures.items(), range(repeats)):
        yield (periodic if turn % 4 else noisy)(name, scene, *next(rounds), 128, rng)


def other_cases():
    """Smooth, textured and drawn pictures, glints, and photon counts."""
    rng, rounds = np.random.default_rng(2), blurs()
    yield from picture_cases(other_pictures(), 4)
    for seed in range(14):
        yield noisy("cartoon", 255 * cartoon((200, 200), 10, seed), *next(rounds), 128, rng)
    peaks = itertools.cycle([30, 3000, 200, 1000])
    for seed, (name, scene) in enumerate(photographs().items()):
        scene = middle(scene, 127)
        yield counted(name, scene - scene.min(), next(rounds)[0], next(peaks), 1, rng)
        glints = 600 * points(scene.shape, 6, seed, width=0.4 * (seed % 3))
        case = periodic("glints", scene + glints, *next(rounds), 127, rng)
        yield replace(case, truth=case.truth.clip(0, 255), limits=(0, 255))


def spoilt_cases():
    """Uneven noise, and PSFs with errors."""
    rng, rounds = np.random.default_rng(3), blurs()
    for seed, (name, scene) in enumerate(list(photographs().items())[:7]):
        for defect in ("gamma", "shot noise", "noise map"):
            yield spoilt(defect, scene[:150, :150] / 255, next(rounds)[0], seed)
        case = noisy(name, scene, shake(15 + 2 * seed, 10 + seed), 0.5, 160, rng)
        yield replace(case, psf=unit(case.psf * np.exp(0.5 * clouds(case.psf.shape, 0.3, seed))))


def dark_cases():
    """Objects on a background, and photographs with one star far brighter than the rest."""
    rng, rounds = np.random.default_rng(4), blurs()
    peaks = itertools.cycle([300, 30000, 2000, 10000])
    for name, scene in dark_fields().items():
        for _ in range(3):
            yield periodic(name, scene, *next(rounds), 96, rng)
        yield counted(name, middle(scene, 96), next(rounds)[0], next(peaks), 3, rng)
    for seed in range(24):
        dots = points((96, 96), 6 + 4 * (seed % 3), 400 + seed, [0, 0.5, 0.7, 0.9][seed % 4])
        yield periodic("dots", 5 + 200 * dots, *next(rounds), 95, rng)
    for seed, scene in enumerate(2 * list(photographs().values())):
        scene = middle(scene, 112)
        scene[20, 20] += 10 ** (4.5 + seed % 6 / 2)
        case = periodic("star", scene, *next(rounds), 112, rng)
        yield replace(case, scored=np.indices(case.truth.shape).max(axis=0) > 30)
    for seed in (100, 200, 300, 600, 700, 800):
        yield from star_cases(seed)
    widths = itertools.cycle([(0.3, 0.4), (0.45, 0.55), (0.3, 1.5), (0.6, 0.9), (1, 2)])
    psfs = [
        gaussian(1.2, 1.2),
        moffat(3, 2.5, 9),
        gaussian(1.8, 1.8),
        disk(3),
        shake(13, 5),
        gaussian(1.5, 1.5),
    ]
    for seed, psf in enumerate(5 * psfs, 900):
        stars = blobs((96, 96), 15 + 10 * (seed % 4), seed, next(widths))
        yield counted("blobs", stars, psf, 10 ** rng.uniform(2.5, 5), 20, rng)


def field_cases():
    return (star_field(seed, slope=2 * (seed % 2), side=128, count=16) for seed in range(11, 41))


def volume_cases():
    """Bright and faint specimens, mostly as counts."""
    rng, shape = np.random.default_rng(5), (24, 40, 40)
    optics = [(0.22, 1), (0.3, 1.6), (0.45, 1), (0.25, 2.5)]
    psfs = itertools.cycle([*(widefield(shape, *o) for o in optics), gaussian(2.5, 1.2, 1.2)])
    levels = itertools.cycle([(3000, 4), (100, 1), (600, 20), (20000, 50), (300, 0), (1000, 2)])
    for name, specimen in fitting_specimens(shape).items():
        for _ in range(3):
            yield counted(name, specimen, next(psfs), *next(levels), rng)
        yield counted(name, scipy.ndimage.gaussian_filter(specimen, 0.9), next(psfs), 120, 2, rng)
        yield periodic(name, 200 * specimen, gaussian(1.5, 1, 1), 2, 40, rng)
    for seed, peak in enumerate([3000, 1000, 10000, 2000, 5000, 500, 3000, 8000]):
        yield counted("struts", struts(shape, 4, seed), next(psfs), peak, 5, rng)
    spots = [(20, 1, 30, 2), (20, 0.7, 60, 1), (10, 1.3, 30, 5), (40, 1, 80, 3), (15, 0.5, 200, 2)]
    for seed, (count, width, *light) in enumerate(spots, 200):
        yield counted("faint spots", points(shape, count, seed, width), next(psfs), *light, rng)
    for seed, peak in enumerate([40, 400, 4000, 80, 800, 8000], 300):
        fibres = scipy.ndimage.gaussian_filter(filaments(shape, 5, seed), 0.6 + 0.2 * (seed % 3))
        yield counted("soft fibres", fibres, next(psfs), peak, 2, rng)
        yield counted("hollow", balls(shape, 4, seed, wall=1.3), next(psfs), peak, 2, rng)
        yield counted("blobs", blobs(shape, 25, seed, (0.5, 1.4)), next(psfs), 3 * peak, 2, rng)


def fitting_colour_cases():
    data = skimage.data
    pictures = [data.astronaut(), data.coffee(), data.stereo_motorcycle()[0], data.chelsea()]
    pictures += [data.logo(), data.retina()[::2, ::2], data.rocket()]
    halved = (np.stack([grey(p[..., c], 2) for c in range(3)], axis=-1) for p in pictures)
    return colour_cases({str(index): p for index, p in enumerate(halved)}, side=112)


FAMILIES = {
    "photographs": lambda: picture_cases(photographs(), 8),
    "others": other_cases,
    "spoilt": spoilt_cases,
    "dark": dark_cases,
    "fields": field_cases,
    "volumes": volume_cases,
    "colours": fitting_colour_cases,
}
