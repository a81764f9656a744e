"""A picture's noise, measured before its blur is known."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastflex._restore.psf.detection import MAD
from fastflex._restore.psf.patches import Patch
from fastflex._support.checks import Array

# The noise is measured on about this many cells, at this many levels of light.
_CELLS, _LEVELS = 20_000, 12
# No level has more than this many times the usual noise.
_UNEVEN = 8
# The side of JPEG's blocks, and the deviation of the errors within them for a seam of height 1.
_BLOCK, _SEAM_NOISE = 8, 0.6


def _seams(light: Array) -> float:
    """The usual height of the seams between JPEG's blocks, wherever they lie; else about 0.

    JPEG erases the finest detail, and adds errors at the next scale, which only the seams betray.
    """
    excesses = []
    for lines in (light[::3], light.T[::3]):
        if lines.shape[1] < 4 * _BLOCK:
            return 0.0
        squares = np.diff(lines, 3) ** 2
        columns = np.minimum(squares, 10 * squares.mean()).mean(axis=0)
        phases = np.sort([columns[phase::_BLOCK].mean() for phase in range(_BLOCK)])
        # A seam shows in three phases. The other five tell how much they differ by chance.
        excesses.append(max(phases[-1] - phases[4] - np.ptp(phases[:5]), 0))
    return math.sqrt(min(excesses) / 8)


@dataclass(frozen=True)
class Noise:
    """The noise's deviation at some levels of light. Bright parts often have more."""

    levels: Array
    deviations: Array

    @classmethod
    def of(cls, patches: Sequence[Patch]) -> "Noise":
        """Measured on the diagonal detail of 2×2 cells, which a blur leaves mostly to the noise."""
        pairs = []
        for patch in patches:
            stride = math.isqrt(patch.light.size * len(patches) // _CELLS) | 1
            sides = slice(None, -1, stride), slice(1, None, stride)
            seen = ~patch.ignored[sides[0], sides[0]]
            a, b, c, d = (patch.light[corner][seen] for corner in itertools.product(sides, sides))
            pairs.append([(a + b + c + d) / 4, np.abs(a - b - c + d) / 2])
        cells = np.concatenate(pairs, axis=1)
        if cells.shape[1] < _LEVELS:
            return cls(np.zeros(1), np.zeros(1))
        groups = np.array_split(cells[:, np.argsort(cells[0], kind="stable")], _LEVELS, axis=1)
        levels, details = np.transpose([np.median(group, axis=1) for group in groups])
        usual = MAD * float(np.median(cells[1]))
        # A level that occurs only on edges has far more detail than noise.
        deviations = np.minimum(MAD * details, _UNEVEN * usual)
        seams = _SEAM_NOISE * float(np.mean([_seams(patch.light) for patch in patches]))
        # JPEG's rounding is shared among the levels as the detail is, unless it has erased that.
        shares = (deviations + seams / 10) / (usual + seams / 10 or 1)
        return cls(levels, np.hypot(deviations, seams * shares))

    def variance(self, light: Array) -> Array:
        """At each pixel."""
        return np.interp(light, self.levels, self.deviations**2).astype(np.float32)

    def reduced(self, ratio: float) -> "Noise":
        """That of the picture with pixels `ratio` times as wide."""
        return Noise(self.levels, self.deviations / ratio)
