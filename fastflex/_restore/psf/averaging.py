"""The mean of noisy copies of a PSF. Each pixel of a copy has a weight: one over its variance."""

import math

import numpy as np

from fastflex._restore.psf.detection import MAD
from fastflex._support.checks import Array


def resembling(copies: Array, weights: Array, psf: Array) -> Array:
    """Which copies differ from `psf` no more than their noise and the other copies explain."""
    core = psf > 0.02 * psf.max()
    known = weights[:, core] > 0
    variances = known / np.where(known, weights[:, core], 1)
    excess = (known * (copies[:, core] - psf[core]) ** 2).sum(axis=1) - variances.sum(axis=1)
    chance = np.sqrt(2 * (variances**2).sum(axis=1))
    # The best half sets the standard, so up to half may be doubles or galaxies.
    usual = max(float(np.quantile(excess, 0.4, method="higher")), 0.0)
    return excess <= 4 * chance + 4 * usual


def robust_mean(copies: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted mean without stray pixels, such as cosmic rays, and its standard error."""
    if len(copies) > 2:
        order = np.argsort(copies, axis=0)
        running = np.take_along_axis(np.sqrt(weights), order, 0).cumsum(axis=0)
        middle = np.take_along_axis(order, (running >= running[-1] / 2).argmax(axis=0)[None], 0)
        misses = np.abs(copies - np.take_along_axis(copies, middle, 0)) * np.sqrt(weights)
        weights = weights * (misses <= 4 * np.maximum(MAD * np.median(misses, axis=0), 1))
    total = np.maximum(weights.sum(axis=0), 1e-30)
    return (weights * copies).sum(axis=0) / total, total**-0.5


def pedestal(psf: Array, error: Array) -> float:
    """The level in the far corners of the plane of focus, where a PSF has next to no light.

    Faint stars raise it. The haze of beads, if it was taken for background, lowers it.
    """
    focus = tuple(side // 2 for side in psf.shape[:-2])
    y, x = np.ix_(*(np.linspace(-1, 1, side) for side in psf.shape[-2:]))
    corners = (np.hypot(y, x) > 1) & (error[focus] < 10 * np.median(error[focus]))
    return float(np.median(psf[focus][corners])) if corners.any() else 0.0


def _rings(psf: Array, error: Array, open_: Array, widths: Array) -> Array:
    """The mean of the `open_` pixels on each ring of each plane, where it stands out from noise."""
    y, x = np.ix_(*(np.arange(side) - side // 2 for side in psf.shape[-2:]))
    radii = np.hypot(y * math.sqrt(widths[-1] / widths[-2]), x * math.sqrt(widths[-2] / widths[-1]))
    # Rings widen outwards, where there is less light.
    places = 6 * np.log1p(radii / 6)
    rings, result = np.rint(places).astype(int).ravel(), np.zeros_like(psf)
    for plane in np.ndindex(psf.shape[:-2]):
        weights = (open_[plane] / error[plane].astype(np.float64) ** 2).ravel()
        totals = np.bincount(rings, weights)
        if (there := np.flatnonzero(totals)).size:
            sums = np.bincount(rings, weights * psf[plane].ravel())[there]
            middles = np.bincount(rings, weights * places.ravel())[there] / totals[there]
            clear = sums > 2 * np.sqrt(totals[there])
            result[plane] = np.interp(places, middles, clear * sums / totals[there], right=0)
    return result


def without_noise(psf: Array, error: Array, widths: Array) -> Array:
    """Average the wings as far as they need to stand out from the noise, and drop the rest."""
    from scipy.ndimage import gaussian_filter, label

    result, open_ = np.zeros_like(psf), np.ones(psf.shape, bool)
    for sigma, needed in ((0, 8), (1, 10)):
        # Brighter pixels, which are settled, must not leak into the wings.
        share = np.maximum(gaussian_filter(open_ * 1.0, sigma), 1e-9)
        smooth = gaussian_filter(psf * open_, sigma) / share
        averaged = max(2 * math.sqrt(math.pi) * sigma, 1) ** psf.ndim * share
        clear = open_ & (smooth > needed * error / np.sqrt(np.maximum(averaged, 1)))
        result[clear] = smooth[clear]
        open_ &= ~clear
    result[open_] = _rings(psf, error, open_, widths)[open_]
    islands = label(result > 0, np.ones((3,) * psf.ndim))[0]
    return result * (islands == islands.flat[result.argmax()])
