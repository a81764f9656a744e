"""The step in the scene u: the best fit to the data that stays near a given scene v.

With every pixel observed, ‖Au - z‖² + ⟨u - v, D(u - v)⟩ is least at u = v + Aᵀ(z - Au)/D, and
z - Au = K(z - Av) for the filter K = D/(D + |A|²). `Completion` supplies the other pixels. A
clipped pixel is unobserved while Au lies beyond its level, and is held at that level otherwise.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from fastflex._kernels.restore import fourier
from fastflex._restore.canvas import Canvas
from fastflex._restore.colours import mixed
from fastflex._restore.completion import Completion
from fastflex._restore.domain import Domain
from fastflex._restore.spectrum import centred
from fastflex._support.checks import Array

# The conjugate gradients stop when a step gains less than this much χ² per unobserved pixel.
_TOLERANCE, _ROUGH_TOLERANCE = 0.003, 0.01
_MOST_STEPS = 12
# With a larger share of holes, no fit is rough.
_FEW_HOLES = 1e-3
# One preconditioner serves while D changes by less than this factor.
_DRIFT = 5
# With a smaller D, the unobserved pixels cannot be found in float32.
_LEAST_STIFFNESS = 1e-7

#: Is shown the residuals' pixels and the filters K, and says which it turned into changes of data.
Review = Callable[[list[Canvas], list[Array]], list[bool]]


class Observation(Completion):
    """The data of a picture's components, and their blurs."""

    def __init__(self, psfs: Sequence[Array], domain: Domain, basis: Array, threads: int) -> None:
        super().__init__(domain, basis, threads)
        self.transfers: list[Array] = []
        for psf in psfs:
            if self.transfers and psf is psfs[0]:
                self.transfers.append(self.transfers[0])
            else:
                self.transfers.append(self.forward(centred(psf.astype(np.float32), domain.shape)))
        self._sides: Array | None = None
        #: The factor for which the preconditioner was made.
        self._prepared = math.inf

    def observe(self, frames: Array, guesses: Sequence[Array], holes: Array) -> None:
        """Take the components' data, of which each channel's `holes` are only a first guess.

        The margins start as the blur of the scenes whose spectra are `guesses`. Conjugate gradients
        are slow in the corners, where a poor start would leave ringing.
        """
        if holes.any():
            self.leave_out(holes, frames)
        for frame, guess, transfer in zip(frames, guesses, self.transfers, strict=True):
            canvas = self.canvas()
            if self.domain.shape != self.domain.frame:
                np.multiply(guess, transfer, out=canvas.spectrum)
                canvas.backward()
            canvas.pixels[self.domain.inside] = frame
            canvas.forward()
            self.data.append(canvas.spectrum)

    def clip(self, sides: Array, levels: Array) -> None:
        """Say which holes lie above (1) or below (-1) `levels`. Both are by channel and hole."""
        self._sides, self._levels, self._unobserved = sides, levels, self.missing

    def fit(
        self,
        priors: Sequence[Array],
        stiffnesses: Sequence[Array],
        factors: Sequence[float],
        noises: Sequence[float],
        review: Review | None = None,
        rough: bool = False,
    ) -> None:
        """Turn the spectra of v into those of u, in place, for D = factor·stiffness.

        A `rough` fit spends less on the margins.
        """
        factors = [max(factor, _LEAST_STIFFNESS) for factor in factors]
        gains, residuals = list(map(np.empty_like, stiffnesses)), [self.canvas() for _ in priors]
        terms = list(zip(self.data, self.transfers, priors, stiffnesses, strict=True))
        for term, gain, residual, factor in zip(terms, gains, residuals, factors, strict=True):
            self.by_rows(fourier.weigh_misses, (*term, gain, residual.spectrum), factor)
        if not (same := 1 / _DRIFT < factors[0] / self._prepared < _DRIFT):
            self._prepared = factors[0]
        rough = rough and len(self.cells) < _FEW_HOLES * self.size and self._sides is None
        tolerance = _ROUGH_TOLERANCE if rough else _TOLERANCE
        self.fill(residuals, gains, noises, tolerance, _MOST_STEPS, same)
        for term, factor in zip(terms, factors, strict=True):
            self.by_rows(fourier.correct, term, factor)
        if review or self._sides is not None:
            self._revise(residuals, gains, review)

    def wiener(
        self, means: Sequence[Array], scenes: Sequence[Array], noises: Sequence[float]
    ) -> None:
        """Turn the spectra of u's prior means into those of its Wiener estimate, in place.

        `scenes` are the powers of u about those means.
        """
        stiffnesses = [noise**2 / scene for scene, noise in zip(scenes, noises, strict=True)]
        for stiffness in stiffnesses:
            stiffness.flat[0] = 0  # The model says nothing of the mean, so the flux is kept.
            np.maximum(stiffness, _LEAST_STIFFNESS, out=stiffness)
        self.fit(means, stiffnesses, [1.0] * len(means), noises, rough=True)
        self._prepared = math.inf

    def _revise(self, residuals: list[Canvas], gains: list[Array], review: Review | None) -> None:
        """Change the data as the residuals suggest: at clipped pixels, and as `review` says."""
        for canvas in residuals:
            canvas.backward()
        moves = None if self._sides is None else self._hold(self.at_holes(residuals), self._sides)
        changed = review(residuals, gains) if review else [False] * len(residuals)
        for index, canvas in enumerate(residuals):
            if moves is not None:
                if not changed[index]:
                    canvas.memory.fill(0)
                canvas.memory.ravel()[self.cells] = moves[index]
            if moves is not None or changed[index]:
                canvas.forward()
                self.data[index] += canvas.spectrum

    def _hold(self, misses: Array, sides: Array) -> Array:
        """The moves that hold clipped pixels which fall short of their level, and free the rest."""
        values = mixed(self.basis.T, self.values)
        blurred = values - mixed(self.basis.T, misses)
        held = sides * (self._levels - blurred) > 0
        self.missing = self._unobserved & ~held
        np.copyto(blurred, self._levels, where=held)
        moves = mixed(self.basis, (blurred - values) * (sides != 0))
        self.values += moves
        return moves
