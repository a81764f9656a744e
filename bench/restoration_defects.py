"""Simulated pictures with the defects that cameras and their software leave."""

import io

import numpy as np
import scipy.ndimage
import scipy.signal
import skimage.data
from PIL import Image, ImageDraw
from restoration_cases import Case, framed, moffat, noisy, unit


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
    return Case("star field", truth, observed.clip(None, clip), psf, scored=scored, stars=stars)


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
    "salt", "blots", "jpeg", "resampled", "noise map", "large lamps", "window", "smooth text",
    "jpeg border",
)  # fmt: skip


def spoilt(defect, picture, psf, seed=0):
    """A picture in [0, 1], blurred with real borders and noise of 0.005, and with one defect.

    `scored` is the pixels that the defect left alone.
    """
    rng, scene, options = np.random.default_rng(seed), 0.05 + 0.85 * picture, {}
    if defect == "lamps":
        for row, column in rng.integers(20, np.subtract(scene.shape, 23), (8, 2)):
            scene[row : row + 3, column : column + 3] = 20
    elif defect == "large lamps":
        places = np.moveaxis(np.indices(scene.shape), 0, -1)
        for radius in (4, 6, 9):
            centre = rng.uniform(0, scene.shape)
            scene[np.linalg.norm(places - centre, axis=-1) < radius] = 12
    elif defect == "window":
        scene[30:80, -80:-30] = 4
    scene = {"overexposed": 1.7 * scene, "crushed": 1.3 * scene - 0.3}.get(defect, scene)
    truth = scene[
        tuple(slice(m // 2, n - m // 2) for m, n in zip(psf.shape, scene.shape, strict=True))
    ]
    exponent = 2.2 if "gamma" in defect else 1
    blurred = scipy.signal.fftconvolve(scene**exponent, psf, "valid") ** (1 / exponent)
    noise, hit = rng.standard_normal(truth.shape), np.zeros(truth.shape, bool)
    observed = blurred + 0.005 * noise
    rows, columns = np.indices(truth.shape)
    if defect in ("lamps", "large lamps", "window", "overexposed", "crushed"):
        observed = observed.clip(0, 1)
        hit = (observed == 1) & (defect not in ("overexposed", "crushed"))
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
        observed = compressed(observed, 85)
    elif defect == "jpeg border":
        hit = (rows < 13) | (columns < 21)
        observed = compressed(np.where(hit, 0, observed), 92)
    elif defect == "smooth text":
        ink = Image.new("L", truth.shape[::-1])
        ImageDraw.Draw(ink).text((12, len(truth) - 40), "2009-06-21 18:05", 255, font_size=18)
        cover = np.asarray(ink) / 255
        hit, observed = cover > 0, observed + cover * (1 - observed)
    elif defect == "resampled":
        noise = scipy.ndimage.gaussian_filter(noise, 0.8)
        observed = blurred + 0.005 * noise / noise.std()
    elif defect == "noise map":
        options = {"noise": np.where((columns > columns.mean()) | (rows % 9 == 0), 0.03, 0.003)}
        observed = blurred + options["noise"] * noise
    return Case(defect, truth.clip(0, 1), observed, psf, options, ~hit, (0, 1))


PROCESSING = "enlarged", "column offsets", "row offsets", "pickup"


def processed(kind, picture, psf, seed=0):
    """A picture in [0, 1], blurred with noise of 0.01, whose noise is then no longer white."""
    rng = np.random.default_rng(seed)
    case = noisy(kind, 0.05 + 0.85 * picture, psf, 0.01, 256, rng)
    rows, columns = case.truth.shape
    if kind == "enlarged":
        case.truth, case.observed = (
            scipy.ndimage.zoom(each, 2, grid_mode=True, mode="reflect")
            for each in (case.truth, case.observed)
        )
        places = np.indices([2 * size + 7 for size in psf.shape]) / 2 + 1
        case.psf = unit(scipy.ndimage.map_coordinates(np.pad(psf, 3), places).clip(0))
    elif kind == "pickup":
        waves = np.tensordot(rng.uniform(0.05, 0.3, 2), np.indices((rows, columns)), 1)
        case.observed += 0.015 * np.sin(2 * np.pi * waves)
    else:
        case.observed += rng.normal(0, 0.02, columns if kind == "column offsets" else (rows, 1))
    return case


def compressed(picture, quality):
    """A picture in [0, 1], after a trip through JPEG."""
    file = io.BytesIO()
    pixels = (255 * picture).round().clip(0, 255).astype("u1")
    Image.fromarray(pixels).save(file, "jpeg", quality=quality)
    return np.asarray(Image.open(file)) / 255


def stretched(psf, factor):
    """The PSF, wider by this factor."""
    wide = np.pad(psf, [(int(m * (factor - 1) / 2 + 1),) * 2 for m in psf.shape])
    middle = np.array(wide.shape) // 2
    moved = scipy.ndimage.affine_transform(
        wide, np.eye(psf.ndim) / factor, middle * (1 - 1 / factor)
    )
    return unit(moved.clip(0))
