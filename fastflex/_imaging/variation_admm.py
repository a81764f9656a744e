"""ADMM for total variation, in the form of Douglas and Rachford. docs/method.md has the formulas.

The image lies on a periodic grid, where an iteration solves for it by one division in Fourier
space. Its differences are split off, and so are the image itself and its blur if a constraint, a
boundary or a mask calls for that.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastflex._imaging.grid import Grid, peak_power, psf_gain
from fastflex._imaging.margins import Margins, brightened, fourier_grid
from fastflex._imaging.observation import Observation
from fastflex._imaging.variation_splits import BlurSplit, ImageSplit
from fastflex._kernels.runtime import Call, launch
from fastflex._kernels.solver import variation
from fastflex._kernels.solver.vectors import copy_rows
from fastflex._problems.gap import FORGIVEN
from fastflex._solver.interface import State
from fastflex._solver.methods.admm import ADMM
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array
from fastflex._support.norms import dot

# ADMM converges fastest when the prox's threshold, weight/ρ, is this share of the RMS slope.
_THRESHOLD = 0.85
# The bounds on ρ, as shares of the largest |H|².
_LEAST, _MOST = 1e-6, 100.0
# The weight on splitting off the image, as a multiple of ρ.
_SIGMA = 3.0
# Beyond so many iterations the large slopes have settled, and ρ grows with the count.
_ROUGH = 40


class Model(NamedTuple):
    seen: Observation
    psf: Array
    weight: float
    nonnegative: bool
    blurs: bool  # Whether a PSF was given. Without one, a boundary needs no margin.


def _split_weight(psf: Array) -> float:
    """μ, the weight on splitting off the blurred image.

    At 1 the interior would converge fastest, but pixels that the data barely see would crawl. A
    lopsided PSF has more of those, so μ rises with the PSF's likeness to its mirror images.
    """
    likeness = min(float((psf * np.flip(psf, axis)).sum()) for axis in range(psf.ndim))
    return 0.2 + 0.22 * (likeness / float((psf**2).sum())) ** 2


class VariationADMM(ADMM):
    """`evaluate` gives the objective of any image, and `start_gradient` ∇f at the default start."""

    saved = (*ADMM.saved, "slopes", "kept", "pulled")

    def __init__(
        self, model: Model, x0: Array | None, threads: int, evaluate: Callable[[Array], float],
        start_gradient: Callable[[], Array],
    ) -> None:  # fmt: skip
        seen, psf, observed = model.seen, model.psf, model.seen.image
        self.model, self.threads, self.evaluate = model, threads, evaluate
        margin = model.blurs and seen.boundary != "periodic"
        self.embedded = margin or seen.mask is not None
        self.mu = _split_weight(psf) if self.embedded else 1.0
        shape = fourier_grid(psf.shape, observed.shape, seen.boundary) if margin else observed.shape
        self.grid = grid = Grid(shape, observed.dtype)
        self.pulled, self.inside = grid.image, grid.view(observed.shape)
        transfer, self.peak = grid.transfer(psf, threads), peak_power(psf, grid.shape)
        self.point = self.trial = aligned(observed.shape, grid.dtype)
        copy_rows(observed if x0 is None else x0, self.point, threads)
        if self.embedded:
            misfit, slope = math.nan, dot(gradient := start_gradient(), gradient)
        else:
            transfer, target, (misfit, slope) = grid.load(observed, transfer, threads)

        gain = psf_gain(psf, self.peak) if x0 is None else 1.0
        if margin and x0 is None and seen.boundary == "zero":
            self.inside[...] = brightened(observed, psf)
        else:
            copy_rows(self.point if gain == 1 else self.point / gain, self.inside, threads)
        if margin:
            Margins(grid.buffer, observed.shape, psf.shape, seen.boundary).extend(threads)
        # A blur that removes the mean leaves the division without a hold on it.
        held = model.nonnegative or margin or psf.sum() ** 2 < 1e-6 * self.peak
        within = seen if margin else seen._replace(boundary="periodic")
        self.image = (
            ImageSplit(grid, within, psf.shape, model.nonnegative, threads) if held else None
        )
        self._lay_out_slopes()
        variation, energy, _ = self._advance_slopes(1.0, 0.0)
        self.rho = self._suited(energy)
        # With little or no blur ∇f starts at zero, and the penalty's pull gives `tol` its scale.
        pull = min(model.weight * math.sqrt(observed.size), math.sqrt(self.peak * energy))
        self.reference = max(math.sqrt(slope), pull)
        known = x0 is None and not self.embedded and not held and gain == 1
        self.total = misfit / 2 + model.weight * variation if known else evaluate(self.point)
        self.blurred = BlurSplit(grid, seen, transfer, self.mu, threads) if self.embedded else None
        spectra = (self.blurred.target, self.blurred.solved) if self.blurred else (target, None)
        self.divide = grid.columns(
            "divide", transfer, other=spectra[0], kept=spectra[1], **grid.stiffness()
        )
        if held or self.embedded:  # The grid does not hold u until it is kept.
            self.trial = aligned(observed.shape, grid.dtype)
        self.prepare(False)

    def _suited(self, energy: float) -> float:
        """The ρ for an image with this Σ‖∇u‖²."""
        threshold = (
            _THRESHOLD * math.sqrt(energy / self.point.size) / max((self.count + 1) / _ROUGH, 1)
        )
        rho = self.model.weight / threshold if threshold > 0 else math.inf
        return min(max(rho, _LEAST * self.peak), _MOST * self.peak)

    def _lay_out_slopes(self) -> None:
        grid, shape = self.grid, self.model.seen.image.shape
        self.slopes = aligned((len(shape), *grid.lengths), grid.dtype)
        self.kept = aligned(grid.lengths, grid.dtype)
        marks = np.full((3, max(grid.lengths)), 2, grid.dtype)
        for axis, length in enumerate(
            shape if self.model.seen.boundary != "periodic" else (), 3 - len(shape)
        ):
            marks[axis, length - 1], marks[axis, length:] = 1, 0
        self.numbers, self.sums = (
            np.zeros(3, grid.dtype),
            np.empty((math.prod(grid.lengths[:2]), 3)),
        )
        given = (grid.buffer, self.slopes, self.kept, marks, self.numbers)
        self.advancing = Call(variation.advance, *given, self.sums)
        self.pulling = Call(variation.pull, *given, self.point[(None,) * (3 - len(shape))])

    def _advance_slopes(self, alpha: float, threshold: float) -> list[float]:
        self.numbers[:] = self.carry, alpha, threshold
        launch(self.advancing, len(self.sums), self.threads, 8 * self.slopes.nbytes)
        return self.sums.sum(axis=0).tolist()

    def solve(self, rho: float, sigma: float) -> tuple[float, float]:
        """Turn the pull on the grid into u. Return its misfit, and the system's residual²."""
        self.divide.weigh(mu=self.mu, rho=rho, sigma=sigma)
        return self.grid.filter(self.divide, self.threads)[0], 0.0

    def update(self, alpha: float) -> tuple[float, float, float]:
        rho, weight = self.rho, self.model.weight
        sigma = _SIGMA * rho if self.image else 0.0
        misfit, unsolved = self.solve(rho, sigma)
        variation, energy, gaps = self._advance_slopes(alpha, weight / rho)
        squares = rho**2 * gaps + unsolved
        if self.trial is not self.point:
            copy_rows(self.inside, self.trial, self.threads)
        if self.image:
            squares += sigma**2 * self.image.advance(alpha)
        if self.blurred:
            gaps, misfit = self.blurred.advance(alpha)
            squares += self.mu**2 * self.peak * gaps
        if self.model.nonnegative:
            np.maximum(self.trial, 0, out=self.trial)
        objective = self.evaluate(self.trial) if self.image else misfit / 2 + weight * variation
        return objective, squares, self._suited(energy)

    def prepare(self, keep: bool) -> None:
        if keep and self.trial is not self.point:
            copy_rows(self.trial, self.point, self.threads)
        self.numbers[:] = self.carry, self.rho, keep and self.trial is self.point
        launch(self.pulling, len(self.sums), self.threads, 4 * self.slopes.nbytes)
        if self.image:
            self.image.pull(self.carry, _SIGMA * self.rho)

    def allowance(self, tol: float) -> float:
        return tol * self.reference

    def stationarity_floor(self) -> float:
        # u cannot move by less than its last digit, which each weight multiplies.
        weights = self.rho * (4 + _SIGMA * bool(self.image)) + self.mu * self.peak * self.embedded
        return weights * self._last_digit

    def is_within(self, share: float) -> bool:
        """Whether the objective is within this share of its least, by the bound of Boyd et al.

        That multiplies the residual by the distance to the minimiser, which is taken to be within
        the variation that the whole objective would pay for, and what the data would allow.
        """
        total, pull = self.total, self.model.weight * math.sqrt(self.point.size)
        residual = max(self.residual - min(self.stationarity_floor(), FORGIVEN * pull), 0.0)
        distance = 3 * total / max(pull, math.sqrt(2e-16 * self.peak * total), 1e-300)
        distance += math.sqrt(2 * total / self.peak) + 2 * pull / self.rho
        excess = min(residual * distance, total)
        return excess <= share * total + self.peak * self._last_digit**2

    @cached_property
    def _last_digit(self) -> float:
        data = self.model.seen.image.ravel()
        return 2 * float(np.finfo(data.dtype).eps) * math.sqrt(dot(data, data) / self.peak)

    def state(self) -> State:
        splits = filter(None, (self.image, self.blurred))
        return super().state() | {k: v for split in splits for k, v in split.entries().items()}

    def restore(self, state: State) -> None:
        for split in filter(None, (self.image, self.blurred)):
            split.restore(state)
        super().restore(state)
