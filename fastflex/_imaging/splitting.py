"""Douglas-Rachford splitting for wavelet deblurring, with its Newton step in Fourier space."""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from fastflex._imaging.margins import beyond
from fastflex._imaging.misfit import Misfit, Relaxation
from fastflex._imaging.penalty_parameter import PenaltyParameter
from fastflex._imaging.pyramid import Pyramid
from fastflex._imaging.separable import Scratch
from fastflex._proximal.table import PenaltyTable
from fastflex._solver.interface import Saved, State
from fastflex._solver.methods.douglas_rachford import DouglasRachford, Update
from fastflex._solver.steps import SAFETY
from fastflex._support.checks import Array
from fastflex._support.norms import dot

# The most over-relaxation that a concave penalty gets.
_CAUTIOUS_ALPHA = 1.3


class WaveletSplitting(DouglasRachford):
    """Acts on the coefficients of a `scale`.

    The state lives in the `misfit`, but for the pixels that pad an awkward shape. No data bear on
    those, so their state is simply an `extra` array.
    """

    saved = (*DouglasRachford.saved, "extra")
    finished = False

    def __init__(
        self, misfit: Misfit, parameter: PenaltyParameter, pyramid: Pyramid, table: PenaltyTable,
        x: Array, scale: int,
    ) -> None:  # fmt: skip
        self.misfit, self.parameter, self.peak = misfit, parameter, parameter.peak
        self.exact = pyramid.defect < 1e-14  # Whether Wᵀ undoes W to the last digits.
        rho = max(parameter.first, misfit.gentle * self.peak if parameter.cautious else 0.0)
        count, certifies = pyramid.hierarchy[scale][-1] + 1, misfit.certifies and self.exact
        super().__init__(table, x, count, rho, certifies, misfit.threads)
        self.plain = Update(self.peak * misfit.excess / SAFETY, curved=False)
        image, scratch = misfit.grid.view(pyramid.shapes[scale]), Scratch()
        self.image, self.padding = image, beyond(image, pyramid.shape)
        self.extra = np.zeros(sum(part.size for part in self.padding), x.dtype)
        self.analysis = pyramid.analysis(scale, image, self.trial, scratch)
        self.synthesis = pyramid.synthesis(scale, x, image, scratch)

    def begin(self, fresh: bool, gain: float) -> None:
        """Evaluate x. The first proposal is a Newton step if x is the default start, else plain.

        Under a PSF that sums to `gain`, the scene is that much fainter than the default start.
        """
        first = Update(self.rho) if fresh else self.plain
        is_observed = fresh and not self.padding and self.exact
        smooth = self.misfit.begin(first if is_observed else None)
        self._settle(self.update(first)[0] if smooth is None else smooth, fresh)
        if fresh and gain != 1 and self.usable:
            self.update(first, gain)

    def _settle(self, smooth: float, fresh: bool) -> None:
        """Take note of f at the start."""
        self.total = smooth + float(self.table.values(self.point, self.threads).sum())
        slope, largest = math.sqrt(2 * smooth * self.plain.rho), float(self.limits.max)
        self.usable = slope < largest and 1e12 / largest < self.peak < largest
        self.slope_bound = slope if fresh else math.inf

    def better_rho(self, rho: float, freedom: float) -> float:
        return self.parameter.better(rho, freedom)

    def _relaxation(self, update: Update) -> Relaxation:
        relaxation = self.misfit.relaxation(max(self.stagnation, 0))
        most = 1.0 if not update.former else _CAUTIOUS_ALPHA if self.parameter.cautious else 2.0
        return relaxation._replace(alpha=min(relaxation.alpha, most))

    def update(self, update: Update, gain: float = 1.0) -> tuple[float, float]:
        self.synthesis(self.threads)
        padded, relaxation = 0.0, self._relaxation(update)
        if gain != 1:
            self.image /= gain
        if self.padding:
            pixels = np.concatenate([part.ravel() for part in self.padding])
            gap = self.extra - pixels
            self.extra[:] = pixels + update.carry * (1 - relaxation.alpha) * gap
            padded = update.former**2 * dot(gap, gap)
        smooth, squares = self.misfit.update(update, relaxation)
        self.pending = update.rho
        return smooth, squares + padded

    def load_state(self) -> None:
        self.misfit.emit()
        at = 0
        for part in self.padding:
            part[...], at = self.extra[at : at + part.size].reshape(part.shape), at + part.size
        self.analysis(self.threads)

    def load_gradient(self) -> None:
        self.synthesis(self.threads)
        self.misfit.gradient()
        for part in self.padding:
            part.fill(0)
        self.analysis(self.threads)
        if not self.finished:
            self.misfit.recall()

    def allowance(self, tol: float) -> float:
        return tol * (self.slope_bound if self.residual > tol * self.slope_bound else self.slope)

    @cached_property
    def slope(self) -> float:
        return self.misfit.start_slope()

    def finish(self) -> None:
        self.finished = True

    def parts(self) -> Iterable[Saved]:
        return [self.misfit]

    def restore(self, state: State) -> None:
        super().restore(state)
        if state["spectrum"] is None:  # The splitting starts anew from x.
            self.update(self.plain)
