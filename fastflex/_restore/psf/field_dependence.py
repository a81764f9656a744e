"""How the copies of a PSF depend on their `places`, which are shares of the frame's sides."""

import itertools
import math

import numpy as np

from fastflex._imaging.overlap_add import tile_weights
from fastflex._imaging.psf_grid import listed
from fastflex._restore.psf.averaging import resembling, robust_mean
from fastflex._support.checks import Array

# One PSF does not fit if a trend over the frame changes it by this share, as a root mean square,
# and chance would give that trend no oftener than the second number.
_MATTERS, _CHANCE = 0.03, 1e-3
# An axis is cut into tiles if it has this share of the trend. There is about one tile for each
# point, within these limits along an axis.
_SHARE, _TILES = 0.1, (3, 5)
# A tile borrows from its neighbours until it has as good as so many points.
_POINTS = 3


def suggested_grid(
    places: Array, copies: Array, weights: Array, psf: Array
) -> tuple[int, ...] | None:
    """The tiles along each axis, if an F-test finds a quadratic trend in the copies' cores."""
    from scipy.special import fdtrc

    core, at = psf > 0.02 * psf.max(), places - places.mean(axis=0)
    trust = np.sqrt(np.median(weights[:, core], axis=1, keepdims=True))
    misses = np.where(weights[:, core] > 0, copies[:, core] - psf[core], 0) * trust

    def left(axes: list[int]) -> tuple[float, int]:
        """What a trend along these axes leaves of the squared misses, and its count of terms."""
        terms = [c for n in range(3) for c in itertools.combinations_with_replacement(axes, n)]
        design = trust * np.array([at[:, list(term)].prod(axis=1) for term in terms]).T
        fit, _, rank, _ = np.linalg.lstsq(design, misses, 1e-4)
        return float(np.square(misses - design @ fit).sum()), int(rank)

    (whole, _), (rest, terms) = left([]), left([*range(psf.ndim)])
    if not 1 < terms <= len(places) / 2:
        return None
    spare, trend = len(places) - terms, whole - rest
    ratio = trend / (terms - 1) / max(rest / spare, 1e-30)
    least = _MATTERS**2 * float(np.square(psf[core]).sum() * np.square(trust).sum())
    if trend < least or fdtrc(terms - 1, spare, ratio) > _CHANCE:
        return None
    axes = [axis for axis in range(psf.ndim) if whole - left([axis])[0] > _SHARE * trend]
    axes = axes or [*range(psf.ndim)][-2:]
    count = int(np.clip(len(places) ** (1 / len(axes)), *_TILES))
    return tuple(count if axis in axes else 1 for axis in range(psf.ndim))


def interpolated(psfs: Array, places: Array) -> Array:
    """The PSF at each place, from those of a grid."""
    counts = psfs.shape[: places.shape[1]]
    axes = [tile_weights(count, 1, at - 0.5) for count, at in zip(counts, places.T, strict=True)]
    shares = np.array([math.prod(rows) for rows in itertools.product(*axes)], psfs.dtype)
    return np.tensordot(shares.T, listed(psfs), 1)


def improved(
    psfs: Array, places: Array, copies: Array, weights: Array, mean: Array
) -> tuple[Array, Array]:
    """A grid's PSFs, each moved by what they miss in the copies near it, and which were used.

    A copy is judged beside those near it. A tile differs from the `mean` PSF only as far as that
    stands out from the noise.
    """
    from scipy.ndimage import gaussian_filter

    counts, misses = np.array(psfs.shape[: mean.ndim]), copies - interpolated(psfs, places)
    among, result = np.clip(places * counts - 0.5, 0, counts - 1), np.empty_like(psfs)
    used = np.zeros(len(places), bool)
    for tile in np.ndindex(*counts):
        for farther in (0, *np.geomspace(0.02, 4, 24)):
            near = np.maximum(1 - np.abs(among - tile) / (1 + farther * counts), 0).prod(axis=1)
            if near.sum() ** 2 > _POINTS * np.square(near).sum():
                break
        at = np.flatnonzero(near)
        own, borrowed = misses[at], np.abs(among[at] - tile).max(axis=1) >= 1
        own[borrowed] = copies[at[borrowed]] - psfs[tile]
        for _ in range(2):
            trust = np.einsum("i,i...->i...", near[at].astype(np.float32), weights[at])
            miss, error = robust_mean(own, trust)
            alike = resembling(mean + own - miss, weights[at], mean)
            at, own = at[alike], own[alike]
        used[at], change = True, psfs[tile] + miss - mean
        power, noise = (gaussian_filter(np.square(each), 1) for each in (change, error.clip(0, 1)))
        psf = np.maximum(mean + change * (mean > 0) * (1 - noise / np.maximum(power, noise)), 0)
        result[tile] = psf * (mean.sum() / psf.sum())
    return result, used
