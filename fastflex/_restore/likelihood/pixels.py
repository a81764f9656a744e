"""What each pixel of a picture says."""

from dataclasses import dataclass

import numpy as np

from fastflex._kernels.restore.holes import AT_LEAST, AT_MOST, DATA, MISSING
from fastflex._restore.arrays import Taps, resample
from fastflex._support.checks import Array


@dataclass(frozen=True)
class Pixels:
    """One channel over the frame, in working units."""

    #: What was seen, with a guess where that is missing.
    light: Array
    #: One of the kinds of `_kernels.restore.holes`.
    kinds: Array
    #: The weight of a pixel that is noisier than those around it, from 0 to 1. None is all ones.
    weights: Array | None = None

    def __getitem__(self, place: tuple[slice, ...]) -> "Pixels":
        weights = None if self.weights is None else self.weights[place].copy()
        return Pixels(self.light[place].copy(), self.kinds[place].copy(), weights)

    def binned(self, taps: list[Taps], threads: int) -> "Pixels":
        """The means of neighbours. One that is mostly missing is missing, and a bound stays one."""
        light = resample(self.light, taps, threads)
        kinds = np.full(light.shape, DATA, np.int8)
        if self.kinds.any():
            for kind, most in ((AT_MOST, 0), (AT_LEAST, 0), (MISSING, 0.5)):
                chosen = self.kinds >= kind if kind == MISSING else self.kinds == kind
                if chosen.any():
                    kinds[resample(chosen.astype(np.float32), taps, threads) > most] = kind
        return Pixels(
            light,
            kinds,
            self.weights if self.weights is None else resample(self.weights, taps, threads),
        )
