"""The minimisation of `deblur`'s objectives in the solver's loop.

Each level is a block, and the schedule names them from coarse to fine. Objects on a background then
have a block for each channel, under the objective of `roughness.py`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fastflex._restore import roughness
from fastflex._restore.calibration.estimate import Estimate
from fastflex._restore.levels import Level
from fastflex._restore.likelihood.outliers import screen_residual
from fastflex._restore.objective import Objective, scene_bounds
from fastflex._restore.roughness import Roughness
from fastflex._restore.settings import Settings
from fastflex._restore.splitting import Splitting
from fastflex._restore.tuning import Tuning
from fastflex._solver.interface import BlockProblem, Options, Stepper
from fastflex._solver.loop import solve
from fastflex._solver.schedules import Pattern
from fastflex._solver.sets import Sets
from fastflex._support.checks import Array, thread_count

#: Is told of the share of the work that each step was.
Tick = Callable[[float], object]


@dataclass(frozen=True, eq=False)
class Solution:
    """The scene and z - Hu over the finest level's domain, with channels first."""

    scene: Array
    residuals: Array
    objective: Objective
    #: The last objective's value, and how many steps were taken in all.
    value: float
    steps: int


def minimise(levels: list[Level], estimate: Estimate, settings: Settings, tick: Tick) -> Solution:
    """The restored scene. `levels` are listed finest first, and are used up."""
    run = _CoarseToFine(levels, estimate, settings, tick)
    sets = [[block] for block, steps in enumerate(run.steps) for _ in range(steps)]
    solve(_Deconvolution(run), Pattern(sets), max_iter=len(sets), tol=0, threads=run.threads)
    return Solution(run.scene, run.residuals, run.stated, run.objective, len(sets))


class _CoarseToFine(Stepper):
    """Moves on to a block when it is first named. `x` is the scene on the present level."""

    def __init__(
        self, levels: list[Level], estimate: Estimate, settings: Settings, tick: Tick
    ) -> None:
        self.levels, self.estimate, self.settings, self.tick = levels, estimate, settings, tick
        self.threads, self.tuning = thread_count(settings.threads), Tuning.of(estimate, settings)
        self.bounds = scene_bounds(levels[0].channels, estimate, settings)
        self.courses = self.tuning.courses([level.geometry.domain.frame for level in levels])
        self.steps = [len(course) for course in self.courses]
        self.costs = [1 / level.geometry.binning for level in levels[::-1]]
        channels = len(estimate.psfs)
        if self.tuning.rounded:
            self.steps += [roughness.STEPS[estimate.psfs[0].ndim]] * channels
            self.costs += [1 / channels] * channels
        self.work = sum(cost * steps for cost, steps in zip(self.costs, self.steps, strict=True))
        self.block, self.level = 0, levels.pop()
        self.method: Splitting | Roughness = self._state(None)

    @property
    def x(self) -> Array:
        return self.scene.reshape(-1)

    @property
    def objective(self) -> float:
        return self.method.total

    def advance(self, sets: Sets, opens_cycle: bool) -> None:
        for (block,) in sets:
            if block != self.block:
                del self.method  # Its arrays make room for the next one's.
                self.block = int(block)
                self.method = self._state(self._refined()) if self.levels else self._rounding()
            self.method.attempt()
            self.tick(self.costs[block] / self.work)

    def _state(self, start: Array | None) -> Splitting:
        """State the present level's objective, and set out on it."""
        self.stated = Objective(self.level, self.estimate, self.settings, self.tuning, self.bounds)
        if not (self.settings.noise_map and self.tuning.rounded):
            self.level.variances = None
        method = Splitting(self.stated, start, self.courses[self.block])
        self.scene, self.residuals = method.scene, method.residuals
        return method

    def _refined(self) -> Array:
        """Go on to the next finer level, and return its start."""
        for k, data in enumerate(self.stated.data):
            data.covariance.blur(self.scene[k], self.residuals[k])
        del self.stated, data
        start, self.level = self.level.refined(
            self.scene, self.residuals, self.levels.pop(), self.threads
        )
        del self.scene, self.residuals
        return start

    def _rounding(self) -> Roughness:
        k = self.block - len(self.steps)
        bound = self.bounds[self.estimate.scene.background.side < 0]
        channel = self.stated.data[k], self.scene[k], self.residuals[k]
        if self.settings.outliers:
            screen_residual(channel[0], channel[2], self.estimate.scene.background.level)
        return Roughness(
            *channel, self.estimate, self.level.variances, bound, self.settings.strength
        )


@dataclass(frozen=True, eq=False)
class _Deconvolution(BlockProblem):
    stepper: _CoarseToFine

    @property
    def blocks(self) -> Sequence[slice]:
        return [slice(k, k + 1) for k in range(len(self.stepper.steps))]

    def _stepper(self, options: Options) -> Stepper:
        return self.stepper

    def _outside(self, x: Array) -> Array:
        return x[:0]  # The scene is taken from the stepper, without a copy.
