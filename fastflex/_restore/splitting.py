"""The steps on one level of `deblur`.

A step is one of half-quadratic splitting: the prior's step with the variance s², and then the fit
to the data of a scene that is tied to its result by the same variance. The steps begin with a far
larger s than they end with, and add inertia and the multiplier of ADMM. A level's run of them is
one proposal, under the solver's test of acceptance. If that fails, the move is shortened until it
passes, and in the end the level's start stands.
"""

import numpy as np

from fastflex._kernels.restore.holes import AT_LEAST
from fastflex._kernels.restore.passes import extrapolate
from fastflex._restore.arrays import add_scaled, as_rows, in_slabs, run
from fastflex._restore.likelihood.mixture import fit_robustly
from fastflex._restore.likelihood.outliers import screen
from fastflex._restore.likelihood.saturation import start_from_points
from fastflex._restore.objective import Objective
from fastflex._solver.moves import Move, Proposal
from fastflex._support.checks import Array

# The start is the Wiener estimate for so many times the scene's spectrum.
_GENEROSITY = 4.0
# A move that fails is shortened by each of these factors in turn.
_BACKTRACKING = 0.8, 0.7, 0.5, 0.3


class Splitting(Proposal):
    """`scene` is the last one that stood, `total` its objective, and `residuals` its z - Hu.

    `course` lists s² for each step. Without a `start` from a coarser level, it starts from the
    Wiener estimate.
    """

    def __init__(self, objective: Objective, start: Array | None, course: list[float]) -> None:
        self.objective, self.threads = objective, objective.filters.threads
        self.tuning, estimate = objective.tuning, objective.estimate
        #: The state: the scene with the multiplier, the prior's step from that, and the last one.
        self.given, self.shrunk, self.last = (objective.new_scene() for _ in range(3))
        self.scene, self.residuals = objective.new_scene() if start is None else start, self.shrunk
        self.course = course[::-1]
        self.wiener, self.inertia = self.tuning.wiener * (start is None), 0.0
        self.shares = list(_BACKTRACKING)
        spectrum, tilt = estimate.scene.spectrum, self.tuning.constants.tilt
        generosity = _GENEROSITY ** (1 - self.wiener)
        objective.couple(spectrum.multiplier(objective.filters), generosity, screening=True)
        self._begin(start is None)
        self.colour = spectrum.multiplier(objective.filters, tilt)
        self.unit = estimate.error ** (-2 * tilt)
        in_slabs(self._hold, self.threads, as_rows(self.scene), as_rows(self.given))
        self.total = self._value(self.scene)
        if start is not None:
            np.copyto(self.given, self.scene)
            self._fit(self.course[-1], self.scene)

    def _begin(self, coarsest: bool) -> None:
        """Find the outliers and, on the coarsest level, the Wiener estimate.

        That of a featureless scene is made about its trend, which it could not fit by itself.
        """
        objective, sky = self.objective, self.objective.estimate.scene.background
        for data, scene, scratch in zip(objective.data, self.scene, self.given, strict=True):
            if not coarsest:
                data.covariance.blur(scene, data.target)
                data.target[data.domain.inside] = data.pixels.light
            suspects = screen(data, scratch, objective.outliers)
            if coarsest and objective.estimate.scene.spectrum.featureless:
                data.domain.continued(data.target[data.domain.inside], self.threads, scratch)
                data.covariance.blur(scratch, scene)
                scene[data.domain.inside] = data.target[data.domain.inside]
                data.target[...], scene[...] = scene, scratch
                data.fit(scene)
                scene += scratch
            elif coarsest:
                data.wiener(scene)
            if objective.outliers and scene.ndim == 2 and self.tuning.objects < 0.5:
                fit_robustly(data, suspects, scene, objective.bounds[0])
            elif self.tuning.rounded and sky.side > 0 and (data.pixels.kinds == AT_LEAST).any():
                start_from_points(data, scene, sky.level, sky.noise)

    def _hold(self, scene: Array, copy: Array) -> None:
        copy[...] = scene
        scene.clip(*self.objective.bounds, out=scene)

    def _value(self, scene: Array) -> float:
        return self.objective.value(scene, self.residuals) or 0.0

    def _fit(self, variance: float, base: Array) -> None:
        """`given` becomes `base`, moved as the data would move `given` under this coupling."""
        self.objective.couple(self.colour, self.unit * variance)
        self.objective.fit(self.given, rough=len(self.course) > 1)
        add_scaled(self.given, self.given, base, 1, self.threads)

    def make(self, active: None) -> Move | None:
        if self.course:
            self._step(self.course.pop())
            if self.course:
                return None
        total = self._value(self.given)
        return Move(total, total - self.total, 0.0)

    def _step(self, variance: float) -> None:
        """One step from the state. The last one leaves the proposed scene in `given`."""
        given, shrunk, objective = self.given, self.shrunk, self.objective
        objective.prior.step(given, variance, shrunk)
        for channel in shrunk:
            objective.domain.impose(channel, objective.estimate.camera.units.zero)
        rows, constants = [as_rows(a) for a in (given, shrunk, self.last)], self.tuning.constants
        limits = *objective.bounds, self.inertia, constants.memory
        run(extrapolate, len(rows[0]), 3 * given.size, self.threads, *rows, *limits)
        self.inertia = constants.inertia
        if self.course:
            self._fit(variance, shrunk)
        elif given.ndim == 4 or self.tuning.objects > 0.5 or objective.prior.comes_last:
            self.given, self.last = self.last, given  # The fit would break the bounds.
        else:
            in_slabs(np.copyto, self.threads, rows[1], rows[0])
            self._fit(variance, shrunk)
        if not self.course and self.wiener > 0.01:
            self._shorten(1 - self.wiener)

    def _shorten(self, share: float) -> None:
        """Keep this share of the proposed move."""
        add_scaled(self.given, self.given, self.scene, -1, self.threads)
        add_scaled(self.given, self.scene, self.given, share, self.threads)

    def keep(self, active: None, move: Move) -> None:
        in_slabs(np.copyto, self.threads, as_rows(self.scene), as_rows(self.given))
        self.total = move.smooth

    def drop(self, active: None) -> None:
        if self.shares:
            self._shorten(self.shares.pop(0))
            self.attempt()
        else:
            self._value(self.scene)
