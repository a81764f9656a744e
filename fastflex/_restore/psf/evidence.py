"""How well a PSF explains a picture's power spectrum, by Whittle's likelihood.

The spectrum of the picture's steps is modelled as |H|²·scene + noise. The scene's is a power of the
frequency, times any smooth function of the direction, and may be a little soft. These few numbers
are fitted anew for each PSF, so what tells PSFs apart is their dips and the way that they fall off.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from fastflex._imaging.fourier import backward, fast_size, forward
from fastflex._restore.psf.grids import about_origin, difference_gains, fitted, frequencies
from fastflex._restore.psf.patches import Patch
from fastflex._support.checks import Array

# The count of frequencies that are used, for one to three axes, and of segments along an axis.
_FREQUENCIES, _SEGMENTS = {1: 2000, 2: 2000, 3: 6000}, 12
# The degree of the polynomial in the direction.
_DEGREE = {1: 0, 2: 8, 3: 4}
# The most variance, in pixels², by which the edges of a sharp picture are spread.
_SOFTEST = 0.4
# Power below this share of the greatest is rounding error.
_FLOOR = 1e-7
_MOST_STEPS, _SETTLED = 25, 1e-5


def _segments(patch: Patch, shape: tuple[int, ...]) -> Iterator[tuple[Array, Array]]:
    """The steps along each axis in windows that overlap by half, and how much each step counts."""
    from scipy.ndimage import gaussian_filter, minimum_filter

    shares = np.ones(patch.light.shape, np.float32)
    if patch.ignored.any():
        # A sudden end of the steps would have power at all frequencies.
        shares = gaussian_filter(minimum_filter(shares * ~patch.ignored, 7), 1.5, truncate=1.5)
    starts = [
        np.linspace(0, n - 1 - side, min(2 * n // side - 1, _SEGMENTS)).astype(int)
        for n, side in zip(shares.shape, shape, strict=True)
    ]
    for corner in itertools.product(*starts):
        place = [slice(at, at + side) for at, side in zip(corner, shape, strict=True)]
        for axis, part in enumerate(place):
            ahead = [*place[:axis], slice(part.start + 1, part.stop + 1), *place[axis + 1 :]]
            yield patch.light[*ahead] - patch.light[*place], shares[*place]


class Evidence:
    """The spectrum of patches, in segments whose sides are at most `sides`."""

    def __init__(self, patches: Sequence[Patch], sides: tuple[int, ...]) -> None:
        pairs = zip(sides, patches[0].light.shape, strict=True)
        self.shape = tuple(min(fast_size(side), n - 1) for side, n in pairs)
        tapers = [np.hanning(side + 2)[1:-1] for side in self.shape]
        window = math.prod(np.ix_(*tapers), start=np.ones(())).astype(np.float32)
        power = np.zeros(())
        for patch in patches:
            for steps, shares in _segments(patch, self.shape):
                weights = window * shares
                # An even slope is no edge.
                slope = np.sum(steps * weights) / (weights.sum() or 1)
                power = power + np.abs(forward((steps - slope) * weights, 1)) ** 2
        # The window smooths the spectrum, as if it weighted each lag of the autocorrelation.
        lags = [np.correlate(taper, taper, "full") / (taper @ taper) for taper in tapers]
        self._lag_weights = math.prod(np.ix_(*lags), start=np.ones(())).astype(np.float32)
        self.kept = self._frequencies()
        angles = np.array([np.broadcast_to(f, power.shape) for f in frequencies(self.shape)])
        angles = angles.reshape(len(angles), -1)[:, self.kept]
        self.radii = np.linalg.norm(angles, axis=0)
        self._white = np.sum(4 * np.sin(angles / 2) ** 2, axis=0)
        self.scale = float(power.max())
        self.power = power.ravel()[self.kept] / (self.scale or 1) + _FLOOR * self._white
        factors = itertools.combinations_with_replacement(angles / self.radii, _DEGREE[len(angles)])
        directions = [math.prod(each, start=np.ones_like(self.radii)) for each in factors]
        basis = np.linalg.qr(np.transpose(directions))[0].T * math.sqrt(len(self.kept))
        # The rows whose sum is the log of the scene's spectrum. The last is its softness.
        self._rows = np.array([*basis, np.log(self.radii), -(self.radii**2)])
        #: After a call of `cost`: the model's spectrum, and the scene's mean share of it.
        self.model, self.signal = self.power, 0.0

    def _frequencies(self) -> Array:
        """The flat indices of those that are used: not the lowest, which the window confuses."""
        grids = frequencies(self.shape)
        cycles = sum((f * n / (2 * np.pi)) ** 2 for f, n in zip(grids, self.shape, strict=True))
        radii = np.sqrt(sum(f**2 for f in grids))
        usable = np.flatnonzero((cycles > 4.5) & (radii <= np.pi))
        # Fewer of the high ones are taken, evenly at random, since a blur leaves little there.
        draws = np.random.default_rng(0).random(len(usable)) * radii.ravel()[usable] ** 2
        return np.sort(usable[np.argsort(draws)[: _FREQUENCIES[len(grids)]]])

    def has_edges(self) -> bool:
        """Whether the picture is more than white noise on an even slope."""
        order = np.argsort(self.radii)
        levels = (self.power / self._white)[order]
        low, high = levels[: max(len(order) // 40, 8)], levels[len(order) // 2 :]
        # The mean of n powers of noise is uncertain by about 2/√n, as neighbours are alike.
        return bool(abs(math.log(low.mean() / high.mean())) > 4 / math.sqrt(len(low)))

    def gains(self, psf: Array) -> Array:
        """|H|² at the frequencies, as the window smooths it."""
        psf = fitted(psf.astype(np.float32), tuple(map(min, psf.shape, self._lag_weights.shape)))
        spans = tuple(min(2 * n - 1, 2 * m - 1) for n, m in zip(psf.shape, self.shape, strict=True))
        room = tuple(fast_size(n + span // 2) for n, span in zip(psf.shape, spans, strict=True))
        squared = np.abs(forward(fitted(psf, room), 1)) ** 2
        lags = about_origin(backward(squared.astype(np.complex64), room, 1), spans)
        lags *= fitted(self._lag_weights, spans)
        # A lag and its opposite add the same to the real part, so those below 0 may wrap round.
        for axis, side in enumerate(self.shape):
            lags, half = np.moveaxis(lags, axis, 0), spans[axis] // 2
            folded = np.zeros((side, *lags.shape[1:]), np.float32)
            folded[: half + 1] = lags[half:]
            folded[side - half :] += lags[:half]
            lags = np.moveaxis(folded, 0, axis)
        gains = forward(np.ascontiguousarray(lags), 1).real.ravel()[self.kept]
        return np.maximum(gains, 0).astype(np.float64) + _FLOOR**2

    def cost(self, psf: Array) -> float:
        """The negative log-likelihood for each frequency, at the best scene and noise."""
        gains, rows, count = self.gains(psf), self._rows, len(self.power)
        level = math.log(np.sum(self.power * gains) / np.sum(gains**2))
        floor = math.log(np.quantile(self.power / self._white, 0.2))
        values = np.array([*(level * rows[:-2].mean(axis=1)), 0, 0, floor])
        slopes = np.empty((len(values), count))
        for _ in range(_MOST_STEPS):  # Fisher's scoring
            scene, noise = gains * np.exp(values[:-1] @ rows), self._white * math.exp(values[-1])
            self.model = scene + noise
            np.multiply(rows, scene / self.model, out=slopes[:-1])
            slopes[-1] = noise / self.model
            descent = slopes @ (self.power / self.model - 1) / count
            curvature = slopes @ slopes.T / count + 1e-5 * np.eye(len(values))
            move = np.linalg.solve(curvature, descent)
            if beyond := np.clip(values[-2] + move[-2], 0, _SOFTEST) - (values[-2] + move[-2]):
                response = np.linalg.solve(curvature, np.eye(len(values))[-2])
                move += response * beyond / response[-2]
            if move @ descent < _SETTLED:
                break
            values += move / max(1, np.abs(move).max())
        self.signal = float(np.mean(scene / self.model))
        return float(np.mean(np.log(self.model) + self.power / self.model))

    def cepstrum(self) -> Array:
        """The transform of the log of what the last model missed, with lag 0 at index 0.

        A straight smear leaves a trough at the lag between its ends.
        """
        misses = np.zeros(sum(difference_gains(self.shape)).shape, np.complex64)
        misses.ravel()[self.kept] = np.log(self.power / self.model)
        return backward(misses, self.shape, 1)
