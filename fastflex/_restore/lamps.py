"""Small sources so bright that the camera clipped their blur: lamps, glints and stars.

Only the skirt of such a blur is seen, and the rounds would need thousands of steps to find the
source from it. So each is fitted directly, as non-negative pixels whose blur explains the steps
between the neighbouring pixels around it. The rest of the scene is smooth by comparison.
"""

from dataclasses import dataclass

import numpy as np

from fastflex._imaging import fourier
from fastflex._restore.domain import Domain, reach
from fastflex._restore.pixels import sample
from fastflex._restore.spectrum import centred
from fastflex._support.checks import Array

# A pixel may be part of a lamp if this share of its squared PSF falls on clipped pixels.
_HIDDEN = 0.5
# A lamp has so many pixels at most. A stretch with several times as many is a bright surface.
_MOST_PIXELS, _SURFACE = 120, 4
# The pixels around a lamp that it is fitted to, at most.
_MOST_SEEN = 8000
# A lamp's blur rises this many times as high as the camera follows it. The rounds can do the rest.
_BRIGHT = 1.5
# The share of the steps around it that a lamp may leave unexplained, for each time as high.
_UNEXPLAINED = 0.07
_REWEIGHTINGS = 6
# The scene's steps follow Cauchy's law, whose scale is this many times their median size.
_STEPS = 1.5
# Neighbouring pixels of a lamp are alike in this share of their variance.
_ALIKE = 0.8
# A bound is met to within this share of its height, which is how well the scene beneath is known.
_SLACK = 0.3
# In the last turns, pixels below this share of the brightest are dropped.
_FAINT = 0.04


@dataclass(frozen=True)
class Lamps:
    """The lamps of a channel over its frame, and the `glare` that the blur makes of them."""

    light: Array
    glare: Array


def find_lamps(
    light: Array, bright: Array, holes: Array, psf: Array, noise: float, threads: int
) -> Lamps | None:
    """The lamps behind the `bright` pixels, which are clipped. `holes` includes those."""
    import scipy.ndimage

    hidden = _convolved(bright, psf**2 / (psf**2).sum(), threads, adjoint=True)
    labels, _ = scipy.ndimage.label(hidden > _HIDDEN, np.ones((3,) * light.ndim))
    sites: list[tuple[float, int, _Site]] = []
    height = float(np.median(light[bright]) - np.median(sample(light)))
    for label, box in enumerate(scipy.ndimage.find_objects(labels), 1):
        if (own := labels[box] == label).sum() <= _SURFACE * _MOST_PIXELS:
            shares = hidden[box][own]
            chosen = np.argsort(-shares, kind="stable")[:_MOST_PIXELS]
            places = (np.argwhere(own) + [part.start for part in box])[chosen]
            sites.append(
                (-float(shares.max()), len(sites), _Site(places, light.shape, psf, height))
            )
    rest, lamps = light.copy(), np.zeros_like(light)
    pending = [site for *_, site in sorted(sites)]
    for _ in range(2):  # Once more, without the glare of the neighbours.
        pending = [site for site in pending if site.fit(rest, lamps, bright, holes, noise)]
    return Lamps(lamps, _convolved(lamps, psf, threads)) if pending else None


class _Site:
    """The pixels that a lamp may have, and the window in which its blur is seen."""

    def __init__(self, places: Array, shape: tuple[int, ...], psf: Array, height: float) -> None:
        self.height = height
        low, high, widths = places.min(axis=0), places.max(axis=0) + 1, np.add(reach(psf), 2)
        while np.prod(high - low + 2 * widths) > _MOST_SEEN and widths.max() > 2:
            widths[widths.argmax()] -= 1
        self.corner, ends = np.maximum(low - widths, 0), np.minimum(high + widths, shape)
        self.window, self.shape = tuple(map(slice, self.corner, ends)), ends - self.corner
        self.places, self.psf = places, psf

    def fit(self, rest: Array, lamps: Array, bright: Array, holes: Array, noise: float) -> bool:
        """Fit the lamp anew, and take its blur from `rest`. Return whether there is one."""
        at, seen, blurs = tuple(self.places.T), ~holes[self.window], self._blurs()
        rest[self.window] += np.tensordot(lamps[at], blurs, 1)
        lamps[at], data, clipped = 0, rest[self.window].astype(np.float64), bright[self.window]
        if seen.sum() <= len(blurs) or not clipped.any():
            return False
        around = float(np.median(data[seen]))
        if (height := float(np.median(data[clipped])) - around) <= noise:
            return False
        pairs = [np.diff(seen.astype(np.int8), axis=a) == 0 for a in range(seen.ndim)]
        pairs = [same & np.delete(seen, 0, axis) for axis, same in enumerate(pairs)]
        steps = np.concatenate([np.diff(data, axis=a)[ok] for a, ok in enumerate(pairs)])
        design = np.hstack([np.diff(blurs, axis=a + 1)[:, ok] for a, ok in enumerate(pairs)])
        if not steps.size:
            return False
        scale = _STEPS * max(float(np.median(np.abs(steps))), noise)
        size = height / self.psf.max()
        found = _robust_fit(
            design, steps, scale, blurs[:, clipped], data[clipped] - around, size, self.places
        )
        glare = np.tensordot(found, blurs, 1)
        explained = found @ design
        left = np.abs(explained) @ (explained - steps) ** 2 / (np.abs(explained) @ steps**2 + 1e-30)
        brightness = glare.max() / max(height, self.height)
        if brightness < _BRIGHT or left > (_UNEXPLAINED * min(brightness, 5)) ** 2:
            return False
        lamps[at] = found
        rest[self.window] -= glare
        return True

    def _blurs(self) -> Array:
        """The blur of each pixel over the window."""
        blurs = np.zeros((len(self.places), *self.shape))
        sizes = np.array(self.psf.shape)
        starts = self.places - self.corner - sizes // 2
        lows, highs = np.maximum(starts, 0), np.minimum(starts + sizes, self.shape)
        for blur, start, low, high in zip(blurs, starts, lows, highs, strict=True):
            blur[tuple(map(slice, low, high))] = self.psf[
                tuple(map(slice, low - start, high - start))
            ]
        return blurs


def _robust_fit(
    design: Array,
    steps: Array,
    scale: float,
    covered: Array,
    least: Array,
    size: float,
    places: Array,
) -> Array:
    """The p ≥ 0 for which p·design is near `steps`, and p·covered reaches `least`.

    The scene's own steps are taken to follow Cauchy's law of this `scale`, and a pixel of the lamp
    to be of about this `size`.
    """
    import scipy.linalg
    import scipy.optimize

    near = np.exp(-((places[:, None] - places) ** 2).sum(axis=-1) / 2)
    roughness = np.linalg.inv(_ALIKE * near + (1 - _ALIKE) * np.eye(len(near)))
    found, sizes = np.zeros(len(design)), np.full(len(design), 2 * size)
    kept, short = np.ones(len(design), bool), np.zeros(len(least), bool)
    trust = np.full(len(steps), 1 / (scale**2 + np.mean(steps**2)))
    for turn in range(_REWEIGHTINGS):
        rows, bounds = design[kept], covered[kept][:, short]
        held = bounds / (_SLACK * np.mean(least)) ** 2
        gram = (rows * trust) @ rows.T + held @ bounds.T
        gram += (roughness / np.outer(sizes, sizes))[np.ix_(kept, kept)]
        gram[np.diag_indices_from(gram)] *= 1 + 1e-10
        factor, target = np.linalg.cholesky(gram), rows @ (trust * steps) + held @ least[short]
        target = scipy.linalg.solve_triangular(factor, target, lower=True)
        found[:] = 0
        found[kept] = scipy.optimize.nnls(factor.T, target, maxiter=50 * len(found))[0]
        if not found.any():
            break
        trust, short = 1 / (scale**2 + (found @ design - steps) ** 2), found @ covered < least
        sizes = np.sqrt(sizes * 2 * (near @ found / near.sum(axis=1) + _FAINT / 10 * found.max()))
        if turn >= _REWEIGHTINGS - 3:
            kept = found > _FAINT * found.max()
    return found


def _convolved(frame: Array, psf: Array, threads: int, adjoint: bool = False) -> Array:
    """The frame's blur, with zeros beyond it."""
    domain = Domain.around(frame.shape, psf, "zero")
    whole = np.zeros(domain.shape, np.float32)
    whole[domain.inside] = frame
    transfer = fourier.forward(centred(psf.astype(np.float32), domain.shape), threads)
    transfer = fourier.forward(whole, threads) * (transfer.conj() if adjoint else transfer)
    return fourier.backward(transfer, domain.shape, threads)[domain.inside]
