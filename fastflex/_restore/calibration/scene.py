"""What a picture tells of its scene: its spectrum, contrast, colours and background."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from fastflex._restore.arrays import halves, resample, sample
from fastflex._restore.calibration.camera import Camera
from fastflex._restore.calibration.spectrum import Spectrum
from fastflex._support.checks import Array

# Local contrast is measured in cells of this side.
_CELL = 6
# Differences this far apart are mostly the scene's, not the noise's.
_APART = 4
# A background holds at least this share of a picture.
_BACKGROUND = 0.25
# The scene may go so many times further beyond that quantile than its blurred picture does.
_SLACK = 3
# That is a bound only if it goes at most this share as far as on the other side.
_LOPSIDED = 0.1


@dataclass(frozen=True)
class Background:
    """A flat sky, slide or page, from which the scene departs on one `side` (±1, or 0 if none).

    Holding the scene to that side does for ringing what non-negativity does, with no zero point.
    """

    side: int
    level: float
    #: The noise's deviation at that level, and how far the picture goes on the other side.
    noise: float
    dip: float

    @classmethod
    def of(cls, lights: Sequence[Array], camera: Camera, variance: float) -> "Background":
        """That of these tiles, whose noise has this mean variance."""
        some = np.concatenate([sample(light, 1 << 12) for light in lights])
        levels = np.quantile(some, [_BACKGROUND, 1 - _BACKGROUND])
        noises = np.sqrt(
            np.full(2, variance) if camera.law.even else camera.law.variance(levels, camera.units)
        )
        low, high = _extremes(lights, noises, 1)
        dips = max(levels[0] - low, 0), max(high - levels[1], 0)
        near = int(dips[1] < dips[0])
        clipped = math.isfinite(camera.limits[near])
        side = (1 - 2 * near) * (dips[near] < _LOPSIDED * dips[1 - near] and not clipped)
        return cls(int(side), float(levels[near]), float(noises[near]), float(dips[near]))

    def bound(self, lights: Sequence[Array] = (), threads: int = 1) -> float:
        """The scene's bound. A part of the picture may have dips that the tiles did not."""
        extreme = _extremes(lights, [self.noise] * 2, threads)[self.side < 0]
        return self.level - self.side * _SLACK * max(self.dip, self.side * (self.level - extreme))


@dataclass(frozen=True, eq=False)
class Scene:
    """In working units."""

    #: That of the first component. The components are `basis @ colours`.
    spectrum: Spectrum
    basis: Array
    #: Each component's power, over the first one's.
    contrasts: Array
    #: The root mean square of local contrast over its mean: 1 for a texture, more for edges.
    sparsity: float
    background: Background
    mean: float


def principal_colours(tiles: Sequence[Array]) -> tuple[Array, Array]:
    """Orthonormal mixtures of the colours whose contrasts are uncorrelated, and their powers.

    The tiles have their colours on the first axis. The strongest mixture comes first.
    """
    if (count := len(tiles[0])) == 1:
        return np.ones((1, 1)), np.ones(1)
    covariance = 1e-30 * np.eye(count)
    for tile in tiles:
        some = tile[(slice(None), *[slice(None, None, _APART)] * (tile.ndim - 1))]
        for axis in range(1, tile.ndim):
            steps = np.diff(some, axis=axis).reshape(count, -1).astype(np.float64)
            # Each step counts by its size, not its square, so that no lamp decides alone.
            steps /= np.sqrt(np.linalg.norm(steps, axis=0) + 1e-12)
            covariance += np.einsum("in,jn->ij", steps, steps)
    powers, vectors = np.linalg.eigh(covariance)
    return vectors.T[::-1], np.maximum(powers[::-1] / powers[-1], 1e-4)


def sparsity(tiles: Sequence[Array], clears: Sequence[Array | None], noise: float) -> float:
    """That of `Scene`, where the tiles are clear. `noise` is a variance."""
    variances = []
    for tile, clear in zip(tiles, clears, strict=True):
        tile = tile if clear is None else np.where(clear > 0.5, tile, np.nan)
        sides = [min(_CELL, size) for size in tile.shape]
        mean = tile[
            tuple(slice(n // side * side) for n, side in zip(tile.shape, sides, strict=True))
        ]
        moments = np.array([mean, np.square(mean, dtype=np.float64)])
        for axis, side in enumerate(sides, 1):
            parts = (moments[(*[slice(None)] * axis, slice(k, None, side))] for k in range(side))
            moments = reduce(np.add, parts) / side
        variances.append(moments[1] - moments[0] ** 2)
    contrasts = np.maximum(np.concatenate(variances, axis=None) - noise / 2, noise / 4)
    contrasts = contrasts[~np.isnan(contrasts)]
    return float(np.sqrt(contrasts.mean()) / np.sqrt(contrasts).mean()) if contrasts.size else 1.0


def _extremes(lights: Sequence[Array], noises: Any, threads: int) -> tuple[float, float]:
    """The least and the greatest local mean, beyond what noise of these two deviations explains."""
    low, high = math.inf, -math.inf
    for light in lights:
        for times in (1, 2):
            light = resample(light, [halves(size) for size in light.shape], threads)
            chance = (math.sqrt(2 * math.log(light.size)) + 0.5) / 2 ** (times * light.ndim / 2)
            low = min(low, float(light.min()) + chance * noises[0])
            high = max(high, float(light.max()) - chance * noises[1])
    return low, high
