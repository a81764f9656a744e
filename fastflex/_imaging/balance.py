"""The weight ρ of a splitting, found from the degrees of freedom of its two halves.

A division by |H|² + ρ leaves the share mean(|H|²/(|H|² + ρ)) of the image to the data. The prox
leaves another share free: for a threshold, the coefficients that are not zero. Rounds converge
fastest when the two are about level, since neither half then undoes the other's work.
"""

import math

import numpy as np

from fastflex._imaging.grid import Transfer
from fastflex._support.checks import Array

# Values of ρ, as shares of the largest |H|², between which the data's share is interpolated.
_LOG_RHOS = np.linspace(0, math.log(1e-6), 13)
_RHOS, _SAMPLES = np.exp(_LOG_RHOS)[:, None], 512
# The first ρ, and the best one as a share of the level one.
_FIRST, _BEST = 2e-3, 0.6


class Balance:
    """`transfer` is the multiplier of `psf`."""

    def __init__(self, transfer: Transfer, psf: Array) -> None:
        self.peak = float(psf.sum()) ** 2 if psf.min() >= 0 else float(transfer.powers().max())
        floor = max(1e-6, 100 * float(np.finfo(transfer.stored.dtype).eps))
        with np.errstate(all="ignore"):
            powers = transfer.powers(_SAMPLES) / self.peak
            powers = powers[powers > 0]  # The rest are padding.
            self.shares = (powers / (powers + _RHOS)).sum(axis=1) / max(powers.size, 1)
            # Where the blur keeps every frequency, a ρ below their gains would only slow the prox.
            harmonic = powers.size / float((1 / powers).sum() or 1)
        self.least = max(floor, harmonic) * self.peak
        self.first = max(_FIRST * self.peak, self.least)

    def better(self, rho: float, freedom: float) -> float:
        """The next ρ, after a prox that left this share free. It goes half way, and not far."""
        level = self.peak * math.exp(np.interp(freedom, self.shares, _LOG_RHOS))
        return max(rho * math.sqrt(min(max(_BEST * level / rho, 0.1), 10)), self.least)
