"""How well a PSF explains a picture's power spectrum, and its phase.

The spectrum of the picture's steps is modelled as |H|²·scene + noise. The scene's is a power of the
frequency, times any smooth function of the direction, and may be a little soft. These few numbers
are fitted anew for each PSF, so what tells PSFs apart is their dips and the way that they fall off.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from fastflex._imaging.filters import wrapped
from fastflex._imaging.fourier import backward, fast_size, forward
from fastflex._restore.psf.grids import (
    about_origin,
    difference_gains,
    fitted,
    frequencies,
)
from fastflex._restore.psf.patches import Patch, bridged
from fastflex._support.checks import Array

# The most frequencies that are used, for one to three axes, and the most segments along an axis.
_FREQUENCIES, _SEGMENTS = {1: 1500, 2: 1500, 3: 4000}, 8
# The highest frequency, in radians per pixel. In 2-D, JPEG and demosaicing shape what is beyond.
_HIGHEST = {1: np.pi, 2: 0.6 * np.pi, 3: np.pi}
# The degree of the polynomial in the direction.
_DEGREE = {1: 0, 2: 8, 3: 4}
# The most variance, in pixels², by which the edges of a sharp picture are spread.
_SOFTEST = 0.4
# Power below this share of the greatest is rounding error.
_FLOOR = 1e-7
# The log of a miss counts by its square up to about this size, and by its size beyond it.
_STRAY = 0.7
# Clipping makes even the right phase scatter some light, but by less than this.
_SCATTERING = 0.25
_MOST_STEPS, _SETTLED = 25, 2e-5


def _segments(patch: Patch, window: Array) -> Iterator[tuple[Array, float]]:
    """The steps' power spectrum in windows that overlap, and the share of each that is seen."""
    starts = [
        np.linspace(0, n - 1 - side, min(2 * n // side - 1, _SEGMENTS)).astype(int)
        for n, side in zip(patch.light.shape, window.shape, strict=True)
    ]
    mean = window / window.sum()
    for corner in itertools.product(*starts):
        place = [slice(at, at + side) for at, side in zip(corner, window.shape, strict=True)]
        power = np.zeros((), np.float32)
        for axis, part in enumerate(place):
            ahead = [*place[:axis], slice(part.start + 1, part.stop + 1), *place[axis + 1 :]]
            steps = patch.light[*ahead] - patch.light[*place]
            # An even slope is no edge.
            power = power + np.abs(forward((steps - np.sum(steps * mean)) * window, 1)) ** 2
        yield power, 1 - float(np.sum(mean, where=patch.ignored[*place]))


def _power(patches: Sequence[Patch], window: Array) -> Array:
    """The mean spectrum. Strong segments count alike, so that no one object shapes it."""
    powers, seen = zip(*(each for p in patches for each in _segments(p, window)), strict=True)
    totals = np.array([power.sum() for power in powers], float)
    # Light is of order 1, and steps that are no more than its rounding count for nothing.
    real = totals > 1e-11 * window.size * np.sum(window**2)
    weights = real * np.array(seen) ** 8 / (totals + totals.mean() + 1e-30)
    return np.sum([weight * power for weight, power in zip(weights, powers, strict=True)], axis=0)


def _outer(lines: list[Array]) -> Array:
    return np.asarray(math.prod(np.ix_(*lines)), np.float32)


class Evidence:
    """The spectrum of patches, in segments whose sides are about `sides`."""

    def __init__(self, patches: Sequence[Patch], sides: tuple[int, ...]) -> None:
        pairs = zip(sides, patches[0].light.shape, strict=True)
        self.shape = tuple(min(fast_size(side), n - 1) for side, n in pairs)
        tapers = [np.hanning(side + 2)[1:-1] for side in self.shape]
        power = _power(patches, _outer(tapers))
        # The window smooths the spectrum, as if it weighted each lag of the autocorrelation.
        self._lag_weights = _outer([np.correlate(t, t, "full") / (t @ t) for t in tapers])
        angles = np.array(
            [np.broadcast_to(f, power.shape).ravel() for f in frequencies(self.shape)]
        )
        self._kept = self._chosen(angles)
        angles = angles[:, self._kept]
        self._radii = radii = np.linalg.norm(angles, axis=0)
        self._weights = 1 / radii / np.sum(1 / radii)
        self._white = np.sum(4 * np.sin(angles / 2) ** 2, axis=0)
        self._power = power.ravel()[self._kept] / (power.max() or 1) + _FLOOR * self._white
        factors = itertools.combinations_with_replacement(angles / radii, _DEGREE[len(angles)])
        directions = [math.prod(each, start=np.ones_like(radii)) for each in factors]
        basis = np.linalg.qr(np.transpose(directions))[0].T * math.sqrt(len(radii))
        # The logs of the two spectra are sums of these rows. The scene's last is its softness.
        self._scene = np.array([*basis, np.log(radii), -(radii**2)])
        self._noise = np.array([np.ones_like(radii), self._white / 4])
        high = radii >= np.median(radii)
        levels = np.log(0.8 * self._power / self._white)
        self._first_noise = np.linalg.lstsq(self._noise.T[high], levels[high])[0]
        self._misses = np.zeros_like(radii)
        #: After a call of `cost`, the scene's mean share of the model.
        self.signal = 0.0

    def _chosen(self, angles: Array) -> Array:
        """The indices of the frequencies that are used. The window confuses the lowest."""
        cycles = np.linalg.norm(angles.T * self.shape / (2 * np.pi), axis=1)
        radii = np.linalg.norm(angles, axis=0)
        usable = np.flatnonzero((cycles > 2.1) & (radii <= _HIGHEST[len(angles)]))
        # If there are too many, most of the high ones go, since a blur leaves little there.
        draws = np.random.default_rng(0).random(len(usable)) * radii[usable] ** 2
        return np.sort(usable[np.argsort(draws)[: _FREQUENCIES[len(angles)]]])

    def has_edges(self) -> bool:
        """Whether the picture is more than white noise on an even slope."""
        levels = (self._power / self._white)[np.argsort(self._radii)]
        low, high = levels[: max(len(levels) // 20, 8)], levels[len(levels) // 2 :]
        # The mean of n powers of noise is uncertain by at most 2/√n, as neighbours are alike.
        return bool(abs(math.log(low.mean() / high.mean())) > 4 / math.sqrt(len(low)))

    def _gains(self, psf: Array) -> Array:
        """|H|² at the frequencies, as the window smooths it."""
        psf = fitted(psf.astype(np.float32), tuple(map(min, psf.shape, self._lag_weights.shape)))
        spans = tuple(2 * min(n, m) - 1 for n, m in zip(psf.shape, self.shape, strict=True))
        room = tuple(fast_size(n + span // 2) for n, span in zip(psf.shape, spans, strict=True))
        squared = np.abs(forward(fitted(psf, room), 1)) ** 2
        lags = about_origin(backward(squared.astype(np.complex64), room, 1), spans)
        lags *= fitted(self._lag_weights, spans)
        for axis, side in enumerate(self.shape):
            lags, half = np.moveaxis(lags, axis, 0), spans[axis] // 2
            folded = np.zeros((side, *lags.shape[1:]), np.float32)
            folded[: half + 1] = lags[half:]
            folded[side - half :] += lags[:half]
            lags = np.moveaxis(folded, 0, axis)
        gains = forward(np.ascontiguousarray(lags), 1).real.ravel()[self._kept]
        return np.maximum(gains, _FLOOR**2).astype(np.float64)

    def cost(self, psf: Array) -> float:
        """Half the mean squared log of the model's misses, at the best scene and noise."""
        gains, split = self._gains(psf), len(self._scene)
        level = math.log(np.sum(self._power * gains) / np.sum(gains**2))
        values = np.array([*(level * self._scene[:-2].mean(axis=1)), 0, 0, *self._first_noise])
        damping, soft, best = 1e-5 * np.eye(len(values)), split - 1, math.inf
        for _ in range(_MOST_STEPS):  # Gauss and Newton's method, reweighted
            scene = gains * np.exp(values[:split] @ self._scene)
            model = scene + self._white * np.exp(values[split:] @ self._noise)
            shares, misses = scene / model, np.log(self._power / model)
            sizes = np.sqrt(1 + (misses / _STRAY) ** 2)
            if (cost := _STRAY**2 * (self._weights @ sizes - 1)) < best:
                best, self._misses, self.signal = cost, misses, float(self._weights @ shares)
            slopes = np.concatenate([self._scene * shares, self._noise * (1 - shares)])
            weighted = slopes * (self._weights / sizes)
            descent, inverse = weighted @ misses, np.linalg.inv(weighted @ slopes.T + damping)
            move = inverse @ descent
            wanted = values[soft] + move[soft]
            move += inverse[soft] * (min(max(wanted, 0), _SOFTEST) - wanted) / inverse[soft, soft]
            if move @ descent < _SETTLED:
                break
            values += move / max(1, np.abs(move).max())
        return float(best)

    def cepstrum(self) -> Array:
        """The transform of the last model's misses, with lag 0 at index 0.

        A straight smear leaves a trough at the lag between its ends.
        """
        misses = np.zeros((*self.shape[:-1], self.shape[-1] // 2 + 1), np.complex64)
        misses.ravel()[self._kept] = self._misses
        return backward(misses, self.shape, 1)


def scatters(patches: Sequence[Patch], psf: Array) -> bool:
    """Whether undoing the PSF's phase clearly raises the mean log of the steps' local power.

    The right phase gathers each edge, and leaves the rest of the picture calm. That of a PSF which
    is only a pattern in the scene scatters the edges over it.
    """
    from scipy.ndimage import uniform_filter

    rows, columns = patches[0].light.shape
    shape = fast_size(rows + psf.shape[0]), fast_size(columns + psf.shape[1])
    squared = sum(difference_gains(shape))
    transfer = forward(wrapped(psf, shape), 1)
    # The middle frequencies are brought out: the lowest are little turned, and the highest noisy.
    band, turn = np.exp(-squared / 2) * squared**0.25, np.exp(-1j * np.angle(transfer))
    rise = 0.0
    for patch in patches:
        spectrum = forward(bridged(patch.light, shape), 1) * band
        for sign, each in ((1, spectrum * turn), (-1, spectrum)):
            picture = backward(each, shape, 1)[:rows, :columns]
            power = np.diff(picture, axis=0)[:, 1:] ** 2 + np.diff(picture, axis=1)[1:] ** 2
            local = np.maximum(uniform_filter(power, 3)[::2, ::2], 0)
            rise += sign * float(
                np.log(local + 0.1 * np.median(local) + 0.01 * local.mean() + 1e-20).mean()
            )
    return rise / len(patches) > _SCATTERING
