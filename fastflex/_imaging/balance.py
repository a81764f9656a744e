"""The weight ρ of a splitting, found from the degrees of freedom of its two halves.

A division by |H|² + ρ leaves the share mean(|H|²/(|H|² + ρ)) of the image to the data. The prox
leaves another share free: for a threshold, the coefficients that are not zero. Rounds converge
fastest when the two are about level, since neither half then undoes the other's work.
"""

import math

import numpy as np

from fastflex._support.checks import Array

#: How many frequencies stand for them all.
SAMPLES = 512
# Values of ρ, as shares of the largest |H|², between which the data's share is interpolated.
_LOG_RHOS = np.linspace(0, math.log(1e-6), 13)
_RHOS = np.exp(_LOG_RHOS)[:, None]


class Balance:
    """`powers` samples |H|², whose largest value is `peak`. It aims at `bias` times the level ρ."""

    def __init__(self, powers: Array, peak: float, bias: float) -> None:
        self.peak, self.bias = peak, bias
        with np.errstate(all="ignore"):
            self.shares = (powers / (powers + peak * _RHOS)).sum(axis=1) / powers.size
            # Where the blur keeps every frequency, a ρ below their gains would only slow the prox.
            harmonic = powers.size / (1 / powers).sum()
        self.least = max(peak * max(1e-6, 100 * float(np.finfo(powers.dtype).eps)), float(harmonic))

    def better(self, rho: float, freedom: float) -> float:
        """The next ρ, after a prox that left this share free. It goes half way, and not far."""
        level = self.peak * math.exp(np.interp(freedom, self.shares, _LOG_RHOS))
        return max(rho * math.sqrt(min(max(self.bias * level / rho, 0.1), 10)), self.least)
