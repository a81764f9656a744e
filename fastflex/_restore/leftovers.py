"""What the fit still cannot explain: faint outliers that the screen missed, or a local misfit.

The part of the residual that is far beyond the noise is taken off the data, as a sparse term. It
also counts as more noise around that place, so the prior is firmer there and nothing rings.
"""

from collections.abc import Sequence

import numpy as np

from fastflex._restore.completion import Completion
from fastflex._restore.noise import MEDIAN_SQUARE
from fastflex._restore.pixels import sample
from fastflex._restore.spectrum import squared_frequency
from fastflex._support.checks import Array

# There are leftovers if the residual reaches this many deviations anywhere. All that exceeds the
# second number then counts.
_ALARM, _THRESHOLD = 6.0, 3.5
# Until then the residual is looked at in one round of so many.
_EVERY = 3
# K is at most 1, so a step of 2 or more along the residual could diverge.
_LONGEST_STEP = 1.5
# A leftover raises the local variance by this many times its square, spread as by a Gaussian blur
# of this variance. Most of an outlier passes for scene, so the leftover is only its tip.
_RAISE, _SPREAD = 30.0, 9.0
# It does so by this many times at most, or a smoother scene would leave ever more to explain.
_MOST_RAISE = 20.0


class Leftovers:
    """The sparse term of each component, and the local variance that goes with it."""

    def __init__(self, data: Completion, noises: Sequence[float], local: Array | None) -> None:
        self.data, self.noises, self._base = data, noises, local
        #: The noise's variance over its mean, with what the leftovers add. None stands for 1.
        self.local = local
        self._terms: list[Array | None] = [None] * len(noises)
        self._rounds = 0

    def update(self, residuals: Sequence[Array], gains: Sequence[Array]) -> None:
        """Follow a fit that left these residuals, under these filters K."""
        looking, self._rounds = self._rounds % _EVERY == 0, self._rounds + 1
        energy = None
        for index, (residual, gain) in enumerate(zip(residuals, gains, strict=True)):
            if (last := self._terms[index]) is None and not looking:
                continue
            centre = float(gain.mean())
            step = min(1 / centre, _LONGEST_STEP)
            errors = self.data.backward(residual * np.float32(step))
            # Margins and holes are no data, and may not have been solved for exactly.
            errors.ravel()[self.data.places] = 0
            for margin in self.data.domain.margins(errors):
                margin[...] = 0
            if last is not None:
                errors += last
            ratios = np.square(errors)
            if self._base is not None:
                ratios /= self._base
            variance = (step * self.noises[index]) ** 2 * centre
            if (most := float(ratios.max()) / _ALARM**2) > variance or last is not None:
                # Noise that is everywhere stronger than was said is no leftover.
                variance = max(
                    variance,
                    float(np.median(sample(ratios[self.data.domain.inside], 4096))) / MEDIAN_SQUARE,
                )
            if last is None and most <= variance:
                continue
            least = np.float32(_THRESHOLD**2 * variance)
            np.divide(least, np.maximum(ratios, least, out=ratios), out=ratios)
            errors *= np.subtract(1, ratios, out=ratios)
            self._terms[index] = errors
            self.data.data[index] -= self.data.forward(
                np.subtract(errors, 0 if last is None else last, out=ratios)
            )
            np.square(errors, out=ratios)
            ratios *= np.float32(_RAISE / len(gains) / self.noises[index] ** 2)
            energy = ratios if energy is None else np.add(energy, ratios, out=energy)
        if energy is not None:
            spectrum = self.data.forward(energy)
            spectrum *= np.exp(-_SPREAD / 2 * squared_frequency(energy.shape))
            del energy, ratios
            self.local = self.data.backward(spectrum)
            highest = _MOST_RAISE * (1 if self._base is None else self._base)
            np.clip(self.local, 0, highest, out=self.local)
            self.local += 1 if self._base is None else self._base
