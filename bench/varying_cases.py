"""Pictures under a PSF that varies over the frame."""

import numpy as np
from restoration_cases import poisson, unit


def stars(seed, count=200, side=512, growth=0.5, exponents=(3.5, 5.5)):
    """Counts, and the stars' places and fluxes. Their Moffat profile widens towards the corners."""
    rng, sky = np.random.default_rng(seed), np.full((side + 40, side + 40), 200.0)
    places, fluxes = rng.uniform(0, side - 1, (count, 2)), 10 ** rng.uniform(*exponents, count)
    for place, flux in zip(places, fluxes, strict=True):
        (top, left), share = place.astype(int), np.mean((2 * place / (side - 1) - 1) ** 2)
        sky[top : top + 41, left : left + 41] += flux * star(1 + growth * share, place % 1)
    return rng.normal(poisson(sky[20:-20, 20:-20], rng), 5), places, fluxes


def star(scale, offset=(0, 0)):
    """At `scale` 1 it is 3.3 pixels wide at half its height."""
    down, across = np.arange(-20, 21) - np.array(offset)[:, None]
    return unit((1 + (down[:, None] ** 2 + across**2) / (3.5 * scale) ** 2) ** -3.5)


def light_near(scene, places, fluxes, radius=2):
    """The median share of a lone star's light within `radius`, at the centre and the corners."""
    gaps = np.linalg.norm(places[:, None] - places, axis=2) + 99 * np.eye(len(places))
    lone = (gaps.min(axis=1) > 8) & (np.minimum(places, len(scene) - 1 - places).min(axis=1) > 4)
    light, pixels = scene - np.median(scene), np.moveaxis(np.indices(scene.shape), 0, -1)
    near = [light[np.linalg.norm(pixels - at, axis=2) <= radius].sum() for at in places[lone]]
    shares, out = near / fluxes[lone], np.mean((2 * places[lone] / len(scene) - 1) ** 2, axis=1)
    return float(np.median(shares[out < 0.1])), float(np.median(shares[out > 0.6]))
