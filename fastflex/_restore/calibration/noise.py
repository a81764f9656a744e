"""How the noise's variance depends on the light, and its measurement."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from fastflex._restore.arrays import sample
from fastflex._restore.calibration.units import Units
from fastflex._support.checks import Array

# Noise is taken to be at least this share of the contrast, which float32 can still resolve.
LEAST_NOISE = 2e-5
#: The median of a squared standard normal.
MEDIAN_SQUARE = 0.4549
# The most samples that are measured, and the fewest that make a bin.
_MOST, _FEWEST = 1 << 15, 12
# So many samples are enough. Without any, the noise is taken to be this share of the contrast.
_ENOUGH, _UNKNOWN = 1000, 0.05
# No bin's variance is taken to be known better than to this share.
_BIN_ERROR = 0.08
# A further term in the law must lower χ² by this much.
_EVIDENCE = 6
# Counts are at least this uncertain, as a variance, even where none were seen.
_LEAST_COUNT = 0.05


@dataclass(frozen=True)
class NoiseLaw:
    """The variance of light y in working units: read + shot·max(y - dark, 0) + coded·slope(y)².

    `coded` is noise that was added after the light was encoded, as by rounding.
    """

    read: float
    shot: float = 0.0
    dark: float = 0.0
    coded: float = 0.0

    @classmethod
    def given(cls, units: Units, gain: float | None, deviation: float | None) -> "NoiseLaw":
        """The law of counts at this gain, if any, with this much more in the picture's values."""
        added = ((deviation or 0.0) / units.scale) ** 2
        if gain:
            return cls(
                added + _LEAST_COUNT / (gain * units.scale) ** 2,
                1 / (gain * units.scale),
                units.zero,
            )
        return cls(added) if units.encoding.linear else cls(0.0, coded=added)

    def __mul__(self, factor: float) -> "NoiseLaw":
        return NoiseLaw(factor * self.read, factor * self.shot, self.dark, factor * self.coded)

    @property
    def even(self) -> bool:
        """Whether the variance is the same at any light."""
        return not (self.shot or self.coded)

    def variance(self, light: Array, units: Units, deviations: Array | None = None) -> Array:
        """The variance at this light, with that of a map of deviations in the picture's units."""
        total = np.full(light.shape, max(self.read, LEAST_NOISE**2), np.float32)
        if self.shot:
            total += self.shot * np.maximum(light - self.dark, 0)
        if self.coded or deviations is not None:
            added = 0 if deviations is None else np.minimum(deviations / units.scale, 1e9) ** 2
            total += (self.coded + added) * units.slope(light) ** 2
        return total


def measure_noise(
    parts: Sequence[Array], holes: Sequence[Array], units: Units, step: float
) -> NoiseLaw:
    """The law that the finest detail of these tiles follows. Wild pixels do not sway it.

    The picture's values were rounded to multiples of `step`.
    """
    some = np.concatenate(
        [sample(p, 512)[~sample(h, 512)] for p, h in zip(parts, holes, strict=True)]
    )
    usual = np.median(some) if some.size else units.zero
    if not (step or np.isclose(usual, units.zero)) and np.mean(some == usual) > 0.5:
        return NoiseLaw(0.0)  # Light that is mostly of one value, with no rounding, has no noise.
    for order in (4, 2, 1):  # Among many holes there is no room for a long filter.
        levels, squares = _finest(parts, holes, order)
        if len(levels) >= min(_ENOUGH, parts[0].size // 100 + 3):
            break
    rounding = NoiseLaw.given(units, None, step / math.sqrt(12))
    if len(levels) < 3:
        return NoiseLaw(_UNKNOWN**2) if any(hole.any() for hole in holes) else rounding
    ranks = np.argsort(levels)
    levels, squares = levels[ranks], squares[ranks]
    # Bins of equal count, and then ever smaller ones towards the brightest light.
    tail = (len(levels) // 8) >> np.arange(0, 14, 1)
    inner = len(levels) * np.arange(8) // 8 if len(levels) >= 8 * _FEWEST else [0]
    edges = np.unique([*inner, *(len(levels) - tail[tail >= _FEWEST]), len(levels)])
    level, counts = levels[(edges[:-1] + edges[1:]) // 2].astype(np.float64), np.diff(edges)
    middles = [np.partition(b, len(b) // 2)[len(b) // 2] for b in np.split(squares, edges[1:-1])]
    slopes = np.broadcast_to(units.slope(level), level.shape) ** 2
    least = np.maximum(rounding.read + rounding.coded * slopes, LEAST_NOISE**2)
    variances = np.maximum(np.array(middles) / MEDIAN_SQUARE, least)

    dark = float(level[0])
    terms = {"read": np.ones_like(level), "shot": level - dark, "coded": slopes}
    base = "read" if units.encoding.linear else "coded"
    others = [name for name in ("read", "shot") if name != base and np.ptp(level) > 0]
    if 2 * np.count_nonzero(squares) < len(squares):
        others = []  # A picture without noise: what grows with the light is its detail.
    errors = np.sqrt(12 / counts + _BIN_ERROR**2)
    best: tuple[float, dict[str, float]] = math.inf, {}
    for size in range(len(others) + 1):
        if best[0] <= _EVIDENCE * size + len(level) / 4:
            break  # No further term could pay for itself.
        for names in ((base, *extra) for extra in itertools.combinations(others, size)):
            misfit, found = _regress(np.array([terms[n] for n in names]), variances, errors)
            if misfit + _EVIDENCE * size < best[0]:
                best = misfit + _EVIDENCE * size, dict(zip(names, found.tolist(), strict=True))
    return NoiseLaw(**{"read": 0.0, "dark": dark, **best[1]})


def _regress(terms: Array, variances: Array, errors: Array) -> tuple[float, Array]:
    """The positive mixture of terms that has the least robust χ² in its logarithm, and that χ²."""
    found = np.array([np.median(variances[t > 0] / t[t > 0]) for t in terms]) / len(terms)
    for _ in range(12 if len(terms) > 1 else 3):
        model = found @ terms
        misses = np.log(variances / model) / errors
        slopes, trust = found[:, None] * terms / (model * errors), 1 / (1 + misses**2 / 4)
        normal = (slopes * trust) @ slopes.T + 0.1 * np.eye(len(terms))
        found *= np.exp(np.linalg.solve(normal, slopes @ (trust * misses)).clip(-1.5, 1.5))
    misses = np.log(variances / (found @ terms)) / errors
    return float(4 * np.log1p(misses**2 / 4).sum()), found


def _finest(parts: Sequence[Array], holes: Sequence[Array], order: int) -> tuple[Array, Array]:
    """Samples of the light, and of the square of a difference of this order along every axis.

    Blur leaves least of the scene in that corner of the spectrum. Stretches that are exactly flat
    are left out, unless the picture has little else: they are padded, not free of noise.
    """
    ndim, levels, details = parts[0].ndim, [], []
    stride = max(round((sum(part.size for part in parts) / _MOST) ** (1 / ndim)), 1 + (ndim > 1))
    stride |= stride > 2  # An even one would favour some places in a JPEG's blocks.
    for part, hole in zip(parts, holes, strict=True):
        level = detail = np.where(hole, np.float32(np.nan), part) if hole.any() else part
        for axis, size in enumerate(part.shape):
            own = min(order, size // 2)
            taps = np.array([math.comb(own, k) for k in range(own + 1)], np.float32)
            level = _filtered(level, taps / taps.sum(), axis, stride)
            taps[1::2] *= -1
            detail = _filtered(detail, taps / np.linalg.norm(taps), axis, stride)
        known = ~np.isnan(detail)
        levels.append(level[known])
        details.append(detail[known])
    level, detail = np.concatenate(levels), np.concatenate(details)
    varying = np.abs(detail) > 1e-6 * np.abs(level)
    detail *= varying  # The rest is the rounding of this filter.
    # In a small picture, a tenth of the samples may be a single object.
    if varying.sum() > 0.1 * detail.size + 2 * _FEWEST:
        level, detail = level[varying], detail[varying]
    return level, detail**2


def _filtered(array: Array, taps: Array, axis: int, stride: int) -> Array:
    """The correlation along an axis at every so many places, where the taps lie inside."""
    lines = array.swapaxes(0, axis)
    end = len(lines) - len(taps) + 1
    terms = (tap * lines[k : end + k : stride] for k, tap in enumerate(taps))
    return reduce(np.add, terms).swapaxes(0, axis)
