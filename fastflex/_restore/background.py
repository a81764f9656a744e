"""A flat background that the scene departs from on one side only: a sky, a slide or a page.

Such a scene is held to that side. This does for ringing what non-negativity does, but needs no
zero point, so units and offsets still do not matter.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from fastflex._restore.pixels import sample
from fastflex._restore.stencils import mean_of_three
from fastflex._support.checks import Array

# On the far side of a background, the picture goes at most this share as far as on the near side.
_LOPSIDED = 0.1
# The noise reaches this many of its standard deviations, and the objects this many at least.
_NOISE_REACH = 5
_OBJECT_REACH = 10
# The scene may go this many times as far beyond the background as its blurred picture does.
_SLACK = 2
# Light that the PSF throws further than this share of a tile passes for background.
_CORE = 0.125
_LEAST_PIXELS = 32


@dataclass(frozen=True)
class Background:
    """A background's level in working units, and the side (±1) that the objects lie on."""

    level: float
    side: int
    #: How far the picture goes on the other side.
    dip: float
    #: How much of the level may be the objects' own light.
    haze: float

    def limits(self, frame: Array, noise: float) -> tuple[float, float]:
        """The least and greatest value of the scene. `frame` may dip further than the samples."""
        dip = max(self.dip, _reaches([frame], self.level, noise)[-self.side])
        # Faint wings that the noise hides draw the median towards the objects.
        limit = self.level - self.side * (_SLACK * dip + self.haze + noise / 2)
        return (limit, math.inf) if self.side > 0 else (-math.inf, limit)


def survey(
    parts: Sequence[Array], psf: Array, noise: float
) -> tuple[float, float, Background | None]:
    """The tiles' median, how far their mean is from the nearer extreme, and their background."""
    level = float(np.median(np.concatenate([sample(part, 1 << 13) for part in parts])))
    reaches = _reaches(parts, level, noise)
    side = 1 if reaches[1] > reaches[-1] else -1
    rise, dip = reaches[side], reaches[-side]
    light = abs(float(np.mean([part.mean() for part in parts])) - level)
    clearance = light + dip + noise / 2
    few = sum(part.size for part in parts) < _LEAST_PIXELS
    if few or rise <= _OBJECT_REACH * noise or dip >= _LOPSIDED * rise:
        return level, clearance, None
    # The light that stands out of the background is only the share in the PSF's core.
    places = zip(psf.shape, parts[0].shape, strict=True)
    core = psf[np.ix_(*(np.abs(np.arange(m) - m // 2) <= _CORE * n for m, n in places))].sum()
    haze = float(light * max(1 / max(core, 1e-3) - 1, 0))
    return level, clearance, Background(level, side, dip, haze)


def _reaches(parts: Sequence[Array], level: float, noise: float) -> dict[int, float]:
    """How far the tiles go above (1) and below (-1) a level, beyond what noise explains."""
    low = high = level
    for part in parts:
        smooth = reduce(mean_of_three, range(part.ndim), np.pad(part, 1, "reflect"))
        low, high = min(low, float(smooth.min())), max(high, float(smooth.max()))
    explained = _NOISE_REACH * noise / math.sqrt(3 ** parts[0].ndim)
    return {1: max(high - level - explained, 0), -1: max(level - low - explained, 0)}
