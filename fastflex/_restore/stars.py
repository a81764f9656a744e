"""Clipped points on smooth ground, which must be found far more exactly than a sketch can.

Each is fitted as a few non-negative pixels whose blur explains the steps between the neighbouring
pixels around it. A fit stands only if it leaves little more than noise.
"""

import numpy as np

from fastflex._restore.channel import Channel
from fastflex._restore.domain import reach
from fastflex._restore.stencils import spread
from fastflex._support.checks import Array

# A pixel may be part of a star if this share of its squared PSF falls on clipped pixels.
_HIDDEN = 0.3
# So many of those are tried. A stretch with more than the second number is no star.
_MOST_PIXELS, _SURFACE = 80, 400
# A star within so many pixels of them would bias the fit, clipped or not, so it is fitted too.
_COMPANY = 3
# A star is fitted out to this many pixels beyond those, in a window of the second size at most.
_SKIRT, _MOST_SEEN = 10, 6000
# The PSF's steps are known to within this share, and a fit begins as if to within the second.
_PSF_ERROR, _FIRST_ERROR = 0.01, 0.3
# A stretch may hide so many stars, but one in a volume, where more could mimic any small body.
_MOST_STARS = 3
_REWEIGHTINGS = 4
# A fit may leave this many deviations, in the median over the steps that the stars make.
_LEFT = 1.5
# One more star must then leave less than this share of that.
_BETTER = 0.8
# Pixels with less than this share of the brightest one's light are dropped, if the fit allows.
_FAINT = 0.15
# The blur must rise to this share of the clipping level where that was reached.
_REACHED = 0.8


def find_stars(channel: Channel, hidden: Array) -> tuple[Array, Array]:
    """The light of the clipped stars, and the pixels that they clipped.

    `hidden` is the share of each pixel's squared PSF that falls on clipped pixels.
    """
    import scipy.ndimage

    labels, _ = scipy.ndimage.label(hidden > _HIDDEN, np.ones((3,) * hidden.ndim))
    sites, width = [], _COMPANY if hidden.ndim < 3 else 0
    for label, box in enumerate(scipy.ndimage.find_objects(labels), 1):
        if np.count_nonzero(labels[box] == label) <= _SURFACE:
            # Each pixel near a stretch goes with the highest label within reach.
            box = tuple(slice(max(p.start - 2 * width, 0), p.stop + 2 * width) for p in box)
            near, corner = labels[box], [part.start for part in box]
            own, company = near == label, (near == 0) & (spread(near, np.maximum, width) == label)
            places = (np.argwhere(own) + corner)[np.argsort(-hidden[box][own], kind="stable")]
            sites.append(_Site(channel, places, np.argwhere(company) + corner))
    sites.sort(key=lambda site: -hidden[tuple(site.places[0])])
    del labels
    stars = np.zeros_like(channel.light)
    rest, found = channel.light.copy(), np.zeros(hidden.shape, bool)
    for site in sites:
        site.fit(rest, stars)
    for site in sites:  # Once more, without the glare of the neighbours.
        if (rest[site.window] != channel.light[site.window]).any():
            found[site.window] |= site.fit(rest, stars)
    return stars, found


class _Site:
    """The pixels that stars may have, and the window in which their blur is seen."""

    def __init__(self, channel: Channel, stretch: Array, company: Array) -> None:
        low, high = stretch.min(axis=0), stretch.max(axis=0) + 1
        widths = np.minimum(reach(channel.psf), _SKIRT) + 2
        while np.prod(high - low + 2 * widths) > _MOST_SEEN and widths.max() > 2:
            widths[widths.argmax()] -= 1
        self.corner = np.maximum(low - widths, 0)
        self.window = tuple(map(slice, self.corner, np.minimum(high + widths, channel.light.shape)))
        self.channel, self.own = channel, stretch[:_MOST_PIXELS]
        self.places = np.concatenate([self.own, company[: 2 * _MOST_PIXELS]])

    def fit(self, rest: Array, stars: Array) -> Array | bool:
        """Fit the stars anew, and take their blur from `rest`. Return what they clipped."""
        at, blurs, channel = tuple(self.places.T), self._blurs(), self.channel
        rest[self.window] += np.tensordot(stars[at], blurs, 1)
        stars[at], data = 0, rest[self.window].astype(np.float64)
        seen = ~channel.holes[self.window] & (channel.sides[self.window] == 0)
        pairs = [np.delete(seen, 0, axis) & np.delete(seen, -1, axis) for axis in range(seen.ndim)]
        steps = np.concatenate([np.diff(data, axis=a)[ok] for a, ok in enumerate(pairs)])
        if not steps.size:
            return False
        design = np.hstack([np.diff(blurs, axis=a + 1)[:, ok] for a, ok in enumerate(pairs)])
        each = channel.noise(self.window) ** 2
        noise = [(np.delete(each, 0, a) + np.delete(each, -1, a))[ok] for a, ok in enumerate(pairs)]
        variance = np.concatenate(noise) + (_PSF_ERROR * steps) ** 2
        if (amounts := _fewest_stars(design, steps, variance, self.places, len(self.own))) is None:
            return False
        glare, bright = np.tensordot(amounts, blurs, 1), channel.sides[self.window] > 0
        clipped = bright & (glare > _REACHED * (data - np.median((data - glare)[seen])))
        if not clipped.any() or (bright & ~clipped)[tuple((self.own - self.corner).T)].any():
            return False
        stars[at] = amounts
        rest[self.window] -= glare
        return np.asarray(clipped)

    def _blurs(self) -> Array:
        """The blur of each pixel over the window."""
        psf, shape = self.channel.psf, [part.stop - part.start for part in self.window]
        blurs, sizes = np.zeros((len(self.places), *shape)), np.array(psf.shape)
        starts = self.places - self.corner - sizes // 2
        lows, highs = np.maximum(starts, 0), np.minimum(starts + sizes, shape)
        for blur, start, low, high in zip(blurs, starts, lows, highs, strict=True):
            blur[tuple(map(slice, low, high))] = psf[tuple(map(slice, low - start, high - start))]
        return blurs


def _fewest_stars(
    design: Array, steps: Array, variance: Array, places: Array, own: int
) -> Array | None:
    """The light at `places`, in stars three pixels wide, whose `design` explains the steps.

    The first `own` places must do that alone. With their company, they could mimic a small body.
    """
    chosen, misses = np.zeros(len(places), bool), steps
    weighted = design / (variance + (_FIRST_ERROR * steps) ** 2)
    norms = np.sqrt(np.einsum("in,in->i", weighted, design)) + 1e-100
    best, least = None, _LEFT
    for _ in range(_MOST_STARS if places.shape[1] < 3 else 1):
        free = ~chosen & (np.arange(len(places)) < (own if best is None else len(places)))
        matches = np.where(free, np.einsum("in,n->i", weighted, misses) / norms, -np.inf)
        chosen |= free & (np.abs(places - places[matches.argmax()]).max(axis=1) <= 1)
        amounts, left = _robust_fit(design, chosen, steps, variance)
        if left < least:
            fewer, more = _robust_fit(design, amounts > _FAINT * amounts.max(), steps, variance)
            best, least = fewer if more < 1.1 * left else amounts, _BETTER * left
        elif best is not None or left == np.inf:
            break
        misses = steps - np.einsum("i,in->n", amounts, design)
    return best


def _robust_fit(design: Array, chosen: Array, steps: Array, variance: Array) -> tuple[Array, float]:
    """The chosen p ≥ 0 for which p·design is near `steps`, and how many deviations that leaves."""
    import scipy.optimize

    amounts, rows, misses = np.zeros(len(design)), design[chosen], _FIRST_ERROR * steps
    for _ in range(_REWEIGHTINGS):
        weighted = rows / (variance + misses**2 / 4)
        gram = np.einsum("in,jn->ij", weighted, rows)
        factor = np.linalg.cholesky(gram + (1e-10 * gram.max() + 1e-100) * np.eye(len(gram)))
        target = np.linalg.solve(factor, np.einsum("in,n->i", weighted, steps))
        amounts[chosen] = scipy.optimize.nnls(factor.T, target, maxiter=50 * len(gram))[0]
        misses = steps - (explained := np.einsum("i,in->n", amounts[chosen], rows))
    marked = explained**2 > 25 * variance
    if marked.sum() <= 2 * np.count_nonzero(amounts):
        return amounts, np.inf
    return amounts, float(np.sqrt(np.median(misses[marked] ** 2 / variance[marked])))
