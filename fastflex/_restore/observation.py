"""The step in the scene u: the best fit to the data that stays near a given scene v.

With every pixel observed, ‖Au - z‖² + ⟨u - v, D(u - v)⟩ is least at u = v + Aᵀ(z - Au)/D, and
z - Au = K(z - Av) for the filter K = D/(D + |A|²). `Completion` supplies the other pixels. A
clipped pixel is unobserved while Au lies beyond its level, and is held at that level otherwise.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastflex._kernels import fourier
from fastflex._restore.colours import mixed
from fastflex._restore.completion import Completion
from fastflex._restore.domain import Domain
from fastflex._restore.spectrum import Spectrum, centred
from fastflex._support.checks import Array

# The conjugate gradients stop when a step gains less than this much χ² per unobserved pixel.
_TOLERANCE, _ROUGH_TOLERANCE = 0.003, 0.1
_MOST_STEPS = 12
# With a larger share of holes, no fit is rough.
_FEW_HOLES = 1e-3
# One preconditioner serves while D changes by less than this factor.
_DRIFT = 5
# With a smaller D, the unobserved pixels cannot be found in float32.
_LEAST_STIFFNESS = 1e-7


class Observation(Completion):
    """The data of a picture's components, and their blurs."""

    def __init__(
        self, frames: Array, psfs: Sequence[Array], domain: Domain, basis: Array, threads: int
    ) -> None:
        super().__init__(list(frames), domain, basis, threads)
        self.transfers: list[Array] = []
        for psf in psfs:
            if self.transfers and psf is psfs[0]:
                self.transfers.append(self.transfers[0])
            else:
                self.transfers.append(self.forward(centred(psf.astype(np.float32), domain.shape)))
        self._sides: Array | None = None
        #: The factor for which the preconditioner was made.
        self._prepared = math.inf

    def clip(self, sides: Array, levels: Array) -> None:
        """Say which unobserved pixels lie above (1) or below (-1) `levels`. Both are by channel."""
        at: tuple[Any, ...] = (slice(None), *np.unravel_index(self.places, self.domain.shape))
        self._sides, self._levels = sides[at], levels[at]
        self._unobserved = self.missing

    def fit(
        self,
        priors: Sequence[Array],
        stiffnesses: Sequence[Array],
        factors: Sequence[float],
        noises: Sequence[float],
        review: Callable[[list[Array], list[Array]], None] | None = None,
        rough: bool = False,
    ) -> None:
        """Turn the spectra of v into those of u, in place, for D = factor·stiffness.

        `review` is shown the residuals and the filters K, and may change the data. A `rough`
        fit spends less on the margins.
        """
        factors = [max(factor, _LEAST_STIFFNESS) for factor in factors]
        gains, residuals = list(map(np.empty_like, stiffnesses)), list(map(np.empty_like, priors))
        ties = stiffnesses, factors
        for arrays in zip(self.data, self.transfers, priors, *ties, gains, residuals, strict=True):
            self.by_rows(fourier.weigh_residual, *arrays)
        if not (same := 1 / _DRIFT < factors[0] / self._prepared < _DRIFT):
            self._prepared = factors[0]
        rough = rough and len(self.places) < _FEW_HOLES * self.size and self._sides is None
        tolerance = _ROUGH_TOLERANCE if rough else _TOLERANCE
        self.fill(residuals, gains, noises, tolerance, _MOST_STEPS, same)
        for arrays in zip(priors, self.transfers, residuals, *ties, strict=True):
            self.by_rows(fourier.correct, *arrays)
        if review:
            review(residuals, gains)
        if self._sides is not None:
            self._hold(residuals, self._sides)

    def wiener(
        self, means: Sequence[Array], scenes: Sequence[Spectrum], noises: Sequence[float]
    ) -> None:
        """Turn the spectra of u's prior means into those of its Wiener estimate, in place."""
        stiffnesses = []
        for index, (scene, noise) in enumerate(zip(scenes, noises, strict=True)):
            self._expect(index, means[index])
            stiffness = noise**2 / scene.on(self.domain.shape)
            stiffness.flat[0] = 0  # The model says nothing of the mean, so the flux is kept.
            stiffnesses.append(np.maximum(stiffness, _LEAST_STIFFNESS, out=stiffness))
        self.fit(means, stiffnesses, [1.0] * len(means), noises, rough=True)
        self._prepared = math.inf

    def _expect(self, index: int, spectrum: Array) -> None:
        """Start a component's margins from those of the scene that has this spectrum.

        Conjugate gradients are slow in the corners, where a poor start would leave ringing.
        """
        if self.domain.shape != self.domain.frame:
            data = self.backward(spectrum * self.transfers[index])
            data[self.domain.inside] = self.backward(self.data[index])[self.domain.inside]
            self.data[index] = self.forward(data)

    def _hold(self, residuals: Sequence[Array], sides: Array) -> None:
        """Hold the clipped pixels that the fit leaves short of their level, and free the rest."""
        misses = np.array([self.backward(r).ravel()[self.places] for r in residuals])
        pixels = [self.backward(spectrum) for spectrum in self.data]
        values = np.array([component.ravel()[self.places] for component in pixels])
        blurred, values = mixed(self.basis.T, values - misses), mixed(self.basis.T, values)
        held = sides * (self._levels - blurred) > 0
        values = np.where(held, self._levels, np.where(sides != 0, blurred, values))
        self.missing = self._unobserved & ~held
        for index, component in enumerate(mixed(self.basis, values)):
            pixels[index].ravel()[self.places] = component
            self.data[index] = self.forward(pixels[index])
