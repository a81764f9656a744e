"""The last stage for objects on a floor: their profiles, fitted to each pixel's own noise.

The rounds find the objects, but sparse wavelets give a soft one corners or break it into points.
The root a of its height over the floor is far smoother, so this stage descends on

    -log likelihood(floor + a²) + Σ w·(D a)²/2

with D a difference along each axis. The weight w is the inverse of the mean of (D a)² near each
place, as the scene stands, so it is strong where the rounds found nothing. In the root, a gradient
step is a step of Richardson-Lucy's, and the descent stops early as theirs does.
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from fastflex._kernels.restore.profiles import REACH, advance, along
from fastflex._kernels.runtime import Call
from fastflex._restore.domain import Domain
from fastflex._restore.evidence import Evidence, Measured
from fastflex._restore.frame import AXES
from fastflex._restore.pixels import sample
from fastflex._restore.weights import Weights
from fastflex._support.checks import Array


@dataclass(frozen=True)
class _Penalty:
    """w = weight / ((D a)² + relative·a² + least·(the noise in a)²), for D of unit norm."""

    #: The order of the difference D.
    order: int
    weight: float
    relative: float
    least: float
    #: The heights start from this many deviations of the noise at least.
    lift: float


# Faint objects only show as gentle swells. Bright ones have detail, which a high order spares.
_FAINT = _Penalty(order=2, weight=3.0, relative=0.2, least=0.01, lift=0.5)
_BRIGHT = _Penalty(order=6, weight=0.55, relative=0.0, least=1e-4, lift=0.03)
_FAINT_STEPS = 50
# The weights and the variances are renewed after so many steps.
_RENEWAL = 14
# The inertia of step n is n/(n + this).
_DELAY = 1.5
# The floor lies this many deviations of the noise under the scene's darkest hundredth.
_DEPTH = 0.7
# Pixels that the data hardly see are stepped as if they had this share of the usual curvature.
_LEAST_SEEN = 0.1
# True edges take this share of a step, which settles their flux but hardly moves their shape.
_LEAST_FREE = 0.01
# The steps are only safe under a PSF with no negative light. The stage fades out up to this share.
_MOST_NEGATIVE = 0.005


def _gaussian(variance: float) -> Array:
    """The taps of a discrete Gaussian, from its middle on."""
    taps = np.fft.irfft(np.exp(-variance * (1 - np.cos(np.linspace(0, np.pi, 9)))))[: REACH + 1]
    return (taps / (2 * taps.sum() - taps[0])).astype(np.float32)


_SLIGHT, _NEAR, _WIDE = map(_gaussian, (0.15, 0.6, 1.5))


def fit_profiles(
    scene: Array,
    channel: Measured,
    domain: Domain,
    side: int,
    weights: Weights,
    threads: int,
) -> None:
    """Refine a channel's scene in place. Its objects lie on `side` of a floor."""
    share = weights.profiles * (1 + float(channel.psf.clip(None, 0).sum()) / _MOST_NEGATIVE)
    if share <= 0 or channel.holes.all():
        return
    channel = replace(channel, psf=(psf := channel.psf.clip(0)) / psf.sum())
    low = float(np.quantile(side * sample(scene[domain.inside]), 0.01))
    at_floor = channel.variance(np.full(domain.frame, side * low, np.float32))
    noise = math.sqrt(np.median(sample(at_floor)))
    del at_floor
    # The data may show a darker patch than the sample does.
    low = min(low, float((side * channel.light)[~channel.holes].min()) + 4 * noise)
    floor = side * max(low - _DEPTH * noise, channel.dark if side > 0 else -math.inf)

    evidence = Evidence(channel, domain, scene, floor, side, threads)
    descent = _Descent(evidence, noise)
    heights = descent.heights_of(scene)
    descent.spare_edges(heights, weights.crisp)
    descent.soften(heights)
    if weights.swells:
        swells = descent.run(heights.copy(), _FAINT, _FAINT_STEPS)
        swells -= heights
        heights += np.float32(weights.swells) * swells
        del swells
    heights = descent.run(heights, _BRIGHT, weights.steps)
    # The penalty holds an empty sky still, so its level is set apart. That keeps the flux.
    evidence.pixels[...] = heights
    heights += np.float32(evidence.shortfall())
    heights -= descent.heights_of(scene)
    scene += np.float32(side * share) * heights.reshape(scene.shape)


class _Descent:
    """Steps on the root of heights, which are laid out as the kernels want them."""

    def __init__(self, evidence: Evidence, noise: float) -> None:
        self.evidence, self.noise = evidence, noise
        self.axes = AXES[len(evidence.domain.shape)]
        self._ones = self._free = np.ones((1, 1, evidence.shape[2]), np.float32)

    def heights_of(self, scene: Array) -> Array:
        """The heights of a scene over the floor."""
        evidence = self.evidence
        return np.maximum(evidence.side * (scene - evidence.floor), 0).reshape(evidence.shape)

    def run(self, heights: Array, penalty: _Penalty, steps: int) -> Array:
        """The mean heights over so many steps, the later the weightier. `heights` is used up."""
        evidence, taps = self.evidence, _difference(penalty.order)
        last = np.maximum(heights, np.float32(penalty.lift * self.noise) * self._free, out=heights)
        root = np.sqrt(last, out=last).copy()
        least = 0.01 * math.sqrt(self.noise)
        mean = np.zeros_like(root)
        for first, end in itertools.pairwise([*range(0, steps, _RENEWAL), steps]):
            weights, lengths = self._weights(root, taps, penalty)
            bends = np.empty_like(root)
            np.square(root, out=evidence.pixels)
            for step in range(first, end):
                evidence.slope()
                evidence.pixels *= root
                for axis in self.axes:
                    evidence.launch(Call(along, root, taps, axis, 1, weights, False, bends))
                    pull = bends, taps, axis, 1, self._ones, True, evidence.volume
                    evidence.launch(Call(along, *pull))
                inertia = step / (step + _DELAY)
                evidence.launch(Call(advance, evidence.volume, lengths, root, last, inertia, least))
            del weights, lengths, bends, pull
            mean += np.float32((end**2 - first**2) / steps**2) * np.square(last)
        return mean

    def _weights(self, root: Array, taps: Array, penalty: _Penalty) -> tuple[Array, Array]:
        """-w/2 for each axis, and the length of each pixel's step along half the slope."""
        evidence, count = self.evidence, len(self.axes)
        np.square(root, out=evidence.pixels)
        evidence.curvature()
        usual = float(np.median(sample(evidence.canvas.pixels[evidence.domain.inside])))
        curvature = np.maximum(
            evidence.pixels, max(_LEAST_SEEN * usual, 1e-20), out=evidence.pixels
        )
        curvature *= 4
        energy = np.float32(count * penalty.least) / curvature
        energy += np.float32(count * penalty.relative) * np.square(root)
        for axis in self.axes:
            energy += self._filtered(root, taps, axis) ** 2
        weights = self.smoothed(energy, _NEAR)
        del energy
        np.divide(np.float32(penalty.weight), weights, out=weights)
        # The penalty bends by no more than the weights around a pixel, times D's largest gain.
        lengths = self.smoothed(weights, _WIDE)
        np.maximum(lengths, weights, out=lengths)
        lengths *= np.float32(count * (2 * np.abs(taps).sum() - abs(taps[0])) ** 2)
        lengths += curvature
        weights *= -0.5
        return weights, np.divide(2 * self._free, lengths, out=lengths)

    def spare_edges(self, heights: Array, crisp: float) -> None:
        """Hold true edges and bare points still: the places with less skirt than `crisp`.

        The skirt is 0 where the heights change in single steps, and 1 on an even slope.
        """
        spans: Array = np.full_like(heights, (0.01 * self.noise) ** 2)
        between: Array = spans.copy()
        for axis in self.axes:
            rises = np.roll(heights, -1, axis)
            rises -= heights
            falls = np.roll(rises, 1, axis)
            # A pixel lies between its neighbours if both steps go the same way.
            between += 4 * np.maximum(rises * falls, 0)
            spans += np.maximum(np.maximum(abs(rises), abs(falls)), abs(rises + falls)) ** 2
        del rises, falls
        for spacing in (1, 2):
            between = self.smoothed(between, _WIDE, spacing)
            spans = self.smoothed(spans, _WIDE, spacing)
        odds: Array = (between / spans / np.float32(crisp)) ** 8
        self._free = (odds + np.float32(_LEAST_FREE)) / (1 + odds)

    def soften(self, heights: Array) -> None:
        """Blur all but true edges slightly, in place, or the weights would keep every corner."""
        heights += self._free * (self.smoothed(heights, _SLIGHT) - heights)

    def smoothed(self, array: Array, taps: Array, spacing: int = 1) -> Array:
        """The array filtered along every axis. An FFT would lose faint places beside bright."""
        for axis in self.axes:
            array = self._filtered(array, taps, axis, spacing)
        return array

    def _filtered(self, array: Array, taps: Array, axis: int, spacing: int = 1) -> Array:
        out = np.empty_like(array)
        self.evidence.launch(Call(along, array, taps, axis, spacing, self._ones, False, out))
        return out


def _difference(order: int) -> Array:
    """The taps of a difference of even order and unit norm, from its middle on."""
    taps = [(-1) ** k * math.comb(order, order // 2 + k) for k in range(REACH + 1)]
    return np.array(taps, np.float32) / np.float32(math.sqrt(math.comb(2 * order, order)))
