"""What the fit still cannot explain: faint outliers that the screen missed, or a local misfit.

The part of the residual that is far beyond the noise is taken off the data, as a sparse term. It
also counts as more noise around that place, so the prior is firmer there and nothing rings.
"""

from collections.abc import Sequence

import numpy as np

from fastflex._kernels.restore.leftovers import count_beyond, renew_term
from fastflex._restore.canvas import Canvas
from fastflex._restore.completion import Completion
from fastflex._restore.noise import MEDIAN_SQUARE
from fastflex._restore.pixels import sample_places
from fastflex._restore.spectrum import smooth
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
        self._energy: Canvas | None = None
        self._terms: list[Array | None] = [None] * len(noises)
        self._variance = np.ones((1, data.domain.shape[-1]), np.float32) if local is None else local
        self._sampled = np.unravel_index(sample_places(data.domain.frame, 4096), data.domain.frame)

    def due(self, turn: int) -> bool:
        """Whether the residuals of this round are wanted."""
        return turn % _EVERY == 0 or any(term is not None for term in self._terms)

    def update(self, residuals: Sequence[Canvas], gains: Sequence[Array]) -> list[bool]:
        """Follow a fit that left the pixels of these residuals, under these filters K.

        Return which of the canvases now hold a change that is to be added to the data.
        """
        for index, (canvas, gain) in enumerate(zip(residuals, gains, strict=True)):
            # Margins and holes are no data, and may not have been solved for exactly.
            canvas.memory.ravel()[self.data.cells] = 0
            for margin in self.data.domain.margins(canvas.pixels):
                margin[...] = 0
            centre, term = float(gain.mean()), self._terms[index]
            step = min(1 / centre, _LONGEST_STEP)
            variance = (step * self.noises[index]) ** 2 * centre
            if term is None and not self._alarming(canvas, variance / step**2):
                continue
            # Noise that is everywhere stronger than was said is no leftover.
            variance = max(variance, self._usual_square(canvas, step, term) / MEDIAN_SQUARE)
            if term is None:
                if not self._alarming(canvas, variance / step**2):
                    continue
                term = self._terms[index] = np.zeros(canvas.pixels.shape, np.float32)
            if self._energy is None:
                self._energy = self.data.canvas()
                self._energy.memory.fill(0)
            weight = _RAISE / len(gains) / self.noises[index] ** 2
            arrays = canvas.memory, self._variance, term, self._energy.memory
            self.data.by_rows(renew_term, arrays, step, _THRESHOLD**2 * variance, weight)
        return [term is not None for term in self._terms]

    def local(self) -> Array | None:
        """The noise's variance over its mean, with what the last update adds. None stands for 1."""
        energy, self._energy = self._energy, None
        if energy is None:
            return self._base
        energy.forward()
        smooth(energy.spectrum, self.data.domain.shape, _SPREAD)
        energy.backward()
        base = np.float32(1) if self._base is None else self._base
        local = np.maximum(energy.pixels, 0)
        np.minimum(local, np.multiply(base, _MOST_RAISE, out=energy.pixels), out=local)
        return np.add(local, base, out=local)

    def _alarming(self, canvas: Canvas, variance: float) -> bool:
        counts = np.empty(canvas.memory[..., 0].size, np.intp)
        arrays = canvas.memory, self._variance
        self.data.by_rows(count_beyond, arrays, _ALARM**2 * variance, counts)
        return bool(counts.any())

    def _usual_square(self, canvas: Canvas, step: float, term: Array | None) -> float:
        """The median square of the errors, over their local variance."""
        errors = step * canvas.pixels[self._sampled] + (0 if term is None else term[self._sampled])
        return float(
            np.median(errors**2 / (1 if self._base is None else self._base[self._sampled]))
        )
