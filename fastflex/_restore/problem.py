"""The restoration of one channel, as a problem in two blocks for `solve`.

    min over x, u of  ‖Au - z‖²/(2σ²) + ‖Wu - x‖²/(2s²) + Σ w log(1 + |x|/eps)

The step in the coefficients x is a prox, and the step in the scene u is a filter. The coupling s
tightens from round to round. The step in u needs only Wᵀx, so x itself is never stored.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastflex._kernels.fourier import poisson_step
from fastflex._restore.domain import Domain
from fastflex._restore.estimation import Estimate, normalise
from fastflex._restore.frame import shrink
from fastflex._restore.observation import Observation
from fastflex._restore.settings import Settings
from fastflex._solver.interface import BlockProblem, Options, Stepper
from fastflex._solver.sets import Sets
from fastflex._support.checks import Array

COEFFICIENTS, SCENE = 0, 1


@dataclass(frozen=True, eq=False)
class Restoration(BlockProblem):
    """One channel and what is known of it. `x` is the scene over `domain`, in working units."""

    channel: Array
    ignored: Array | None
    psf: Array
    domain: Domain
    estimate: Estimate
    settings: Settings

    @property
    def blocks(self) -> Sequence[slice]:
        return slice(0, 0), slice(0, math.prod(self.domain.shape))

    def _stepper(self, options: Options) -> Stepper:
        return (_CountRounds if self.settings.counts else _Rounds)(self, options.threads)


class _Rounds(Stepper):
    """The rounds for Gaussian noise, from the Wiener estimate."""

    def __init__(self, problem: Restoration, threads: int) -> None:
        self.problem, self.threads, self.round = problem, threads, 0
        estimate, shape = problem.estimate, problem.domain.shape
        self.recipe = estimate.regularisation.recipe
        self.noise = estimate.regularisation.deviation
        self.zero = -estimate.offset / estimate.scale
        frame = normalise(problem.channel, problem.ignored, estimate.offset, estimate.scale)
        self.observation = Observation(frame, problem.ignored, problem.psf, problem.domain, threads)
        found, self.limits = estimate.statistics, (-math.inf, math.inf)
        if found.background:
            self.limits = found.background.limits(frame, found.noise)
        if problem.settings.nonnegative:
            self.limits = max(self.limits[0], self.zero), max(self.limits[1], self.zero)
        guess = problem.domain.first_guess(frame)
        problem.domain.impose(guess, self.zero)
        spectrum = self.observation.forward(guess)
        del frame, guess
        self.observation.wiener(spectrum, found.spectrum, self.noise)
        self._adopt(spectrum)
        self.wiener = estimate.regularisation.wiener * self.scene[problem.domain.inside]
        self.stiffness = estimate.regularisation.stiffness(found, shape)
        self.synthesis: Array | None = None
        self.multiplier = np.zeros(shape, np.float32) if self.recipe.memory else None

    @property
    def x(self) -> Array:
        return self.scene.reshape(-1)

    @property
    def objective(self) -> float:
        """The terms that the step in the scene minimises. The penalty would need x, and a log."""
        return self.observation.misfit / 2

    def advance(self, sets: Sets, opens_cycle: bool) -> None:
        for blocks in sets:
            self.step(blocks)

    def step(self, blocks: Array) -> None:
        (block,) = blocks
        coupling = self.problem.estimate.regularisation.couplings[self.round]
        if block == COEFFICIENTS:
            self._shrink(coupling)
        else:
            self._fit(coupling)
            self.round += 1
            if self.round == self.recipe.rounds:
                self._finish()

    def _shrink(self, coupling: float) -> None:
        """Step the coefficients, and leave in `scene` the point that the next fit is tied to."""
        estimate, point = self.problem.estimate, self.scene
        lams = [coupling**2 * np.array(level) for level in estimate.regularisation.weights]
        synthesis = shrink(point, lams, estimate.regularisation.eps, self.threads)
        if self.recipe.pixels:
            self._shrink_pixels(synthesis, self.recipe.pixels * coupling**2)
        self._limit(synthesis)
        self.problem.domain.impose(synthesis, self.zero)
        np.subtract(synthesis, synthesis if self.synthesis is None else self.synthesis, out=point)
        point *= self.recipe.inertia
        point += synthesis
        if self.multiplier is not None:
            point -= self.multiplier
        self.synthesis = synthesis

    def _shrink_pixels(self, synthesis: Array, lam: float) -> None:
        """Take a reweighted step on lam·log(1 + h/r), for each height h over the background."""
        estimate = self.problem.estimate
        if background := estimate.statistics.background:
            heights = np.maximum(background.side * (synthesis - background.level), 0)
            np.minimum(heights, lam / (heights + estimate.regularisation.error), out=heights)
            synthesis -= background.side * heights

    def _limit(self, synthesis: Array) -> None:
        """Hold the scene within its limits, by an ADMM step if there is a multiplier."""
        if self.multiplier is not None:
            self.multiplier += synthesis
            np.clip(self.multiplier, *self.limits, out=synthesis)
            self.multiplier -= synthesis
            self.multiplier *= self.recipe.memory
        elif self.limits != (-math.inf, math.inf):
            np.clip(synthesis, *self.limits, out=synthesis)

    def _fit(self, coupling: float) -> None:
        spectrum = self.observation.forward(self.scene)
        del self.scene  # The fit is the peak of memory.
        self.observation.fit(spectrum, self.stiffness, (self.noise / coupling) ** 2, self.noise)
        self._adopt(spectrum)

    def _finish(self) -> None:
        """Give the Wiener estimate its share of the frame, and ready it for clipping at zero."""
        frame = self.scene[self.problem.domain.inside]
        frame *= 1 - self.problem.estimate.regularisation.wiener
        frame += self.wiener
        if self.problem.settings.nonnegative:
            frame -= _clipped_light(frame, self.zero, self.problem.estimate.statistics.noise / 2)

    def _adopt(self, spectrum: Array) -> None:
        """Take the scene that has this spectrum, which may be overwritten."""
        self.scene: Array = self.observation.backward(spectrum)


def _clipped_light(frame: Array, zero: float, most: float) -> float:
    """What to take from every pixel, up to `most`, for clipping at `zero` to keep the flux."""
    shift = 0.0
    for _ in range(4):  # Newton's method rises to it from below.
        dark = frame[frame < zero + shift]
        added = float((zero - dark).sum(dtype=np.float64))
        shift = min(max(added, 0) / max(frame.size - dark.size, 1), most)
    return shift


class _CountRounds(_Rounds):
    """The rounds for counts. ADMM splits off y = Au, and the scene is fitted to y as to data."""

    def __init__(self, problem: Restoration, threads: int) -> None:
        # Read noise of variance b is treated as b more counts in every pixel.
        self.background = (problem.settings.noise or 0.0) ** 2
        self.counts = np.full(problem.domain.shape, np.nan, np.float32)
        inside = self.counts[problem.domain.inside]
        inside[...] = problem.channel
        np.maximum(inside + self.background, 0, out=inside)
        if problem.ignored is not None:
            inside[problem.ignored] = np.nan
        self.count_multiplier = np.zeros_like(self.counts)
        super().__init__(problem, threads)

    def _adopt(self, spectrum: Array) -> None:
        observation, estimate = self.observation, self.problem.estimate
        blurred = observation.backward(spectrum * observation.transfer)
        super()._adopt(spectrum)
        tau = (self.noise * estimate.scale) ** 2 / self.problem.settings.strength
        units = estimate.offset + self.background, estimate.scale, tau
        observation.by_rows(poisson_step, blurred, self.counts, self.count_multiplier, *units)
        observation.data = observation.forward(blurred)
