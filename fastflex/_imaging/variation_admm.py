"""ADMM for total variation, in the form of Douglas and Rachford. docs/method.md has the formulas.

The image lies on a periodic grid, where a round solves for it by one division in Fourier space. Its
differences are split off, and so are the image itself and its blur if constraints or a boundary
call for that. Each `_Split` has a state, whose prox pulls on the next image.
"""

import math
from collections.abc import Callable
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from fastflex._imaging.grid import Grid, peak_power, psf_gain
from fastflex._imaging.margins import Margins, brightened, fourier_grid
from fastflex._kernels.runtime import Call, launch
from fastflex._kernels.solver import variation
from fastflex._problems.gap import FORGIVEN
from fastflex._solver.interface import State, refill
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
    observed: Array
    psf: Array
    weight: float
    boundary: str
    nonnegative: bool


def _split_weight(psf: Array) -> float:
    """μ, the weight on splitting off the blurred image.

    At 1 the interior would converge fastest, but pixels that the data barely see would crawl. A
    lopsided PSF has more of those, so μ rises with the PSF's likeness to its mirror images.
    """
    likeness = min(float((psf * np.flip(psf, axis)).sum()) for axis in range(psf.ndim))
    return 0.2 + 0.22 * (likeness / float((psf**2).sum())) ** 2


class _Split:
    """An image on the grid that is split off. `prox` acts in place on `point`."""

    def __init__(self, start: Array) -> None:
        self.state, self.point = start.copy(), start.copy()
        self.prox: Callable[[], object] = lambda: None

    def advance(self, image: Array, alpha: float) -> float:
        """Move the state towards `image`, and take its prox. Return the squared gap."""
        gap = np.subtract(image, self.point, out=self.point).ravel()
        squares = dot(gap, gap)
        self.point *= alpha
        self.state += self.point
        self.point[...] = self.state
        self.prox()
        return squares

    def reflection(self, carry: float) -> Array:
        """The point that it pulls towards, once its weight has been divided by `carry`."""
        if carry != 1:
            self.state -= self.point
            self.state *= carry
            self.state += self.point
        return 2 * self.point - self.state


class VariationADMM(ADMM):
    """`evaluate` gives the objective of any image, and `start_gradient` ∇f at the default start."""

    saved = (*ADMM.saved, "slopes", "kept", "pulled")

    def __init__(
        self, model: Model, x0: Array | None, threads: int, evaluate: Callable[[Array], float],
        start_gradient: Callable[[], Array],
    ) -> None:  # fmt: skip
        observed, psf = model.observed, model.psf
        self.model, self.threads, self.evaluate = model, threads, evaluate
        self.embedded = model.boundary != "periodic"
        self.mu = _split_weight(psf) if self.embedded else 1.0
        self.grid = grid = Grid(
            fourier_grid(psf.shape, observed.shape, model.boundary), observed.dtype
        )
        self.pulled, self.inside = grid.image, grid.view(observed.shape)
        self.transfer = grid.transfer(psf, threads)
        self.peak = peak_power(psf, grid.shape)
        self.point = aligned(observed.shape, grid.dtype)
        self.point[...] = observed if x0 is None else x0

        # A blur that removes the mean leaves the division without a hold on it.
        held = model.nonnegative or self.embedded or psf.sum() ** 2 < 1e-6 * self.peak
        misfit, self.reference = self._load(start_gradient)
        solved = grid.spectrum() if self.embedded else None
        self.divide = grid.columns(
            "divide", self.transfer, other=self.target, kept=solved, **grid.stiffness()
        )
        dark = x0 is None and model.boundary == "zero"
        gain = psf_gain(psf, self.peak) if x0 is None else 1.0
        self.inside[...] = brightened(observed, psf) if dark else self.point / gain
        if self.embedded:
            Margins(grid.buffer, observed.shape, psf.shape, model.boundary).extend(threads)
        self.image = self._image_split() if held else None
        self._lay_out_slopes()
        variation, energy, _ = self._advance_slopes(1.0, 0.0)
        self.rho = self._suited(energy)
        # With little or no blur ∇f starts at zero, and the penalty's pull gives `tol` its scale.
        pull = min(model.weight * math.sqrt(observed.size), math.sqrt(self.peak * energy))
        self.reference = max(self.reference, pull)
        known = x0 is None and not held and gain == 1
        self.total = misfit + model.weight * variation if known else evaluate(self.point)
        self.blurred = self._blurred_split(solved) if self.embedded else None
        self._pull(False)

    def _suited(self, energy: float) -> float:
        """The ρ for an image with this Σ‖∇u‖²."""
        threshold = (
            _THRESHOLD * math.sqrt(energy / self.point.size) / max((self.count + 1) / _ROUGH, 1)
        )
        rho = self.model.weight / threshold if threshold > 0 else math.inf
        return min(max(rho, _LEAST * self.peak), _MOST * self.peak)

    def _load(self, start_gradient: Callable[[], Array]) -> tuple[float, float]:
        """Store the data's spectrum. Return the misfit and ‖∇f‖ at the default start."""
        if self.embedded:
            self.target = self.grid.spectrum()
            return math.nan, math.sqrt(dot(gradient := start_gradient(), gradient))
        self.transfer, self.target, (squares, slope) = self.grid.load(
            self.model.observed, self.transfer, self.threads
        )
        return squares / 2, math.sqrt(slope)

    def _lay_out_slopes(self) -> None:
        grid, shape = self.grid, self.model.observed.shape
        self.slopes = aligned((len(shape), *grid.lengths), grid.dtype)
        self.kept = aligned(grid.lengths, grid.dtype)
        marks = np.full((3, max(grid.lengths)), 2, grid.dtype)
        for axis, length in enumerate(shape if self.embedded else (), 3 - len(shape)):
            marks[axis, length - 1], marks[axis, length:] = 1, 0
        self.numbers, self.sums = (
            np.zeros(3, grid.dtype),
            np.empty((math.prod(grid.lengths[:2]), 3)),
        )
        given = (grid.buffer, self.slopes, self.kept, marks, self.numbers)
        self.advancing = Call(variation.advance, *given, self.sums)
        self.pulling = Call(variation.pull, *given, self.point[(None,) * (3 - len(shape))])

    def _image_split(self) -> _Split:
        """Its prox is the projection on extended images that keep the constraint."""
        split, model = _Split(self.grid.image), self.model
        cells = split.point[(None,) * (3 - split.point.ndim)]
        margins = Margins(cells, model.observed.shape, model.psf.shape, model.boundary)
        inside = split.point[tuple(map(slice, model.observed.shape))]
        counts = (
            reduce(np.multiply.outer, margins.counts[-inside.ndim :]) if margins.repeats else None
        )

        def project() -> None:
            margins.fold(self.threads)
            if counts is not None:
                np.divide(inside, counts, out=inside)
            if model.nonnegative:
                np.maximum(inside, 0, out=inside)
            margins.extend(self.threads)

        split.prox = project
        return split

    def _blurred_split(self, solved: Array | None) -> _Split:
        """Its prox is that of the misfit, which leaves the margin free."""
        grid, observed = self.grid, self.model.observed
        grid.filter(grid.columns("multiply", self.transfer), self.threads)
        self.inside[...] = observed
        split = _Split(grid.image)
        inside = split.point[tuple(map(slice, observed.shape))]
        split.prox = lambda: np.add(
            inside * (self.mu / (1 + self.mu)), observed / (1 + self.mu), out=inside
        )
        self.keeping = grid.columns("keep", kept=self.target)
        self.blurring = grid.columns("multiply", self.transfer, kept=solved, recall=True)
        return split

    def _advance_slopes(self, alpha: float, threshold: float) -> list[float]:
        self.numbers[:] = self.carry, alpha, threshold
        launch(self.advancing, len(self.sums), self.threads, 8 * self.slopes.nbytes)
        return self.sums.sum(axis=0).tolist()

    def _aim_blur(self) -> None:
        """With the blur split off, its reflection stands for the data. This uses up the grid."""
        if self.blurred:
            self.grid.open_from(self.blurred.reflection(1.0), self.threads)
            self.grid.run(self.keeping, self.threads)

    def _pull(self, keep: bool) -> None:
        """Put the right-hand side of the next division on the grid, after keeping u if asked."""
        self._aim_blur()
        self.numbers[:] = self.carry, self.rho, keep
        launch(self.pulling, len(self.sums), self.threads, 4 * self.slopes.nbytes)
        if self.image:
            self.grid.image += _SIGMA * self.rho * self.image.reflection(self.carry)

    def update(self, alpha: float) -> tuple[float, float, float]:
        grid, rho, weight = self.grid, self.rho, self.model.weight
        sigma = _SIGMA * rho if self.image else 0.0
        self.divide.weigh(mu=self.mu, rho=rho, sigma=sigma)
        misfit = grid.filter(self.divide, self.threads)[0] / 2
        variation, energy, gaps = self._advance_slopes(alpha, weight / rho)
        squares, objective = rho**2 * gaps, misfit + weight * variation
        if self.image:
            squares += sigma**2 * self.image.advance(grid.image, alpha)
            self.trial = np.maximum(self.inside, 0 if self.model.nonnegative else -math.inf)
            objective = self.evaluate(self.trial)
        if self.blurred:
            grid.run(self.blurring, self.threads)
            grid.close(self.threads)
            squares += self.mu**2 * self.peak * self.blurred.advance(grid.image, alpha)
        return objective, squares, self._suited(energy)

    def prepare(self, keep: bool) -> None:
        if keep and self.image:
            self.point[...] = self.trial
        self._pull(keep and not self.image)

    def stationarity_scale(self) -> float:
        return self.reference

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
        data = self.model.observed.ravel()
        return 2 * float(np.finfo(data.dtype).eps) * math.sqrt(dot(data, data) / self.peak)

    def _splits(self) -> dict[str, Array]:
        return {
            f"{name}_{part}": getattr(split, part)
            for name, split in (("image", self.image), ("blurred", self.blurred))
            for part in ("state", "point")
            if split
        }

    def state(self) -> State:
        return super().state() | self._splits()

    def restore(self, state: State) -> None:
        for name, array in self._splits().items():
            refill(array, state[name])
        self._aim_blur()
        super().restore(state)
