"""The weight ρ of a splitting, found from the degrees of freedom of its two halves.

A division by |H|² + ρ leaves the share mean(|H|²/(|H|² + ρ)) of the image to the data. The prox
leaves another share free: for a threshold, the coefficients that are not zero. Splitting converges
fastest when the two are about level, since neither half then undoes the other's work.
"""

import math
from bisect import bisect

import numpy as np

from fastflex._kernels.solver.splitting import division_means
from fastflex._support.checks import Array

# Values of ρ, as shares of the largest |H|², between which its effects are interpolated.
_FALL = 0.1**0.5
_RHOS = _FALL ** np.arange(13.0)
# Which of them a run starts from.
_USUAL = 6
# The best ρ, as a share of the level one.
_BIAS = 0.6
# A cautious run starts where the division multiplies the noise's variance by this.
_NOISE_GAIN = 3.0


class PenaltyParameter:
    """`powers` samples |H|², whose largest value is `peak`. A share `known` of pixels is seen.

    With a concave penalty, the path decides which critical point is reached, and a small ρ locks
    noise in. Such a run is `cautious`: its ρ starts higher, and falls more slowly.
    """

    def __init__(self, powers: Array, peak: float, cautious: bool, known: float) -> None:
        self.bias = _BIAS * known
        self.peak, self.cautious, self.fall = peak, cautious, 0.75 if cautious else 0.5
        means = np.empty((2, len(_RHOS)))
        # Where the blur keeps every frequency, a ρ below their gains would only slow the prox.
        harmonic = division_means(powers, peak, _RHOS, means)
        self.shares, gains = means.tolist()
        self.least = max(peak * max(1e-6, 100 * float(np.finfo(powers.dtype).eps)), harmonic)
        self.first = max(peak * _FALL**_USUAL / max(known, 0.3) ** 2, self.least)
        if cautious:
            self.first = max(self._where(gains, _NOISE_GAIN), self.first)

    def _where(self, rising: list[float], value: float) -> float:
        """The ρ at which a quantity that rises as ρ falls has this value."""
        k = bisect(rising, value)
        if not 0 < k < len(rising):
            return self.peak * _FALL ** max(k - 1, 0)
        return self.peak * _FALL ** (k - (rising[k] - value) / (rising[k] - rising[k - 1]))

    def seen(self) -> float:
        """The share of the image that the data hold, at the usual first ρ."""
        return self.shares[_USUAL]

    def better(self, rho: float, freedom: float) -> float:
        """The next ρ, after a prox that left this share free. It goes half way, and not far."""
        factor = math.sqrt(self.bias * self._where(self.shares, freedom) / rho)
        return max(rho * min(max(factor, self.fall), 3.0), self.least)
