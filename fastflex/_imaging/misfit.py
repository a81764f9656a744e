"""The half of a splitting that sees the data: ½‖Au - y‖², for the image u on a `Grid`.

docs/method.md derives the formulas, and fft_filters.h has those that move the state.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastflex._imaging.grid import Grid, Transfer
from fastflex._imaging.margins import Margins, brightened, fourier_grid
from fastflex._imaging.observation import Observation
from fastflex._kernels.transforms.fft import Columns
from fastflex._solver.interface import Saved, State
from fastflex._solver.methods.douglas_rachford import Update
from fastflex._support.checks import Array

# The weight on splitting off the blurred image is μ/√(1 + |H|²/(_KNEE·ρ)).
_KNEE = 3.0


class Relaxation(NamedTuple):
    """The constants of an iteration."""

    alpha: float  # The over-relaxation.
    mu: float = 1.0
    lag: float = 0.0  # The move of the residual's mean. ADMM has ½, at which edges can ring.


class Misfit(Saved, ABC):
    """Holds the state of the splitting as a `spectrum`, and passes images through its `grid`."""

    saved: tuple[str, ...] = ("spectrum",)
    grid: Grid
    transfer: Transfer
    spectrum: Array
    threads: int
    #: Whether the residual that `update` returns is the norm of a subgradient of the objective.
    certifies: bool
    #: A bound on ‖A‖², as a multiple of the largest |H|².
    excess = 1.0
    #: The least first ρ of a cautious run, as a share of the same.
    gentle = 0.0
    #: The share of the pixels that no mask hides.
    seen = 1.0

    @abstractmethod
    def relaxation(self, stagnation: float) -> Relaxation:
        """What suits an iteration. `stagnation` rises from 0 to 1 under slow, steady gains."""

    @abstractmethod
    def begin(self, update: Update | None) -> float | None:
        """Take up memory. With an `update`, take that from u = y, and return the misfit of y."""

    @abstractmethod
    def start_slope(self) -> float:
        """The norm of the gradient at u = y."""

    @abstractmethod
    def update(self, update: Update, relaxation: Relaxation) -> tuple[float, float]:
        """Read u from the grid, and move the state. Return the misfit of u, and a residual²."""

    @abstractmethod
    def gradient(self) -> None:
        """Replace u on the grid by its gradient. Only `recall` or an update can follow."""

    def emit(self) -> None:
        """Put on the grid the point at which the prox is taken."""
        self.grid.close(self.threads)

    def recall(self) -> None:
        """Leave the grid as the last update did."""
        self.grid.run(self.grid.columns("pass", kept=self.spectrum, recall=True), self.threads)

    def restore(self, state: State) -> None:
        if state["spectrum"] is not None:
            names = {"spectrum", "lagged"}.intersection(self.saved)
            super().restore(state | {name: self.grid.relaid(state[name]) for name in names})
            self.recall()


class PeriodicMisfit(Misfit):
    """The blur is diagonal in Fourier space, so one transform each way does it all."""

    certifies = True

    def __init__(self, observed: Array, psf: Array, room: tuple[int, ...], threads: int) -> None:
        self.observed, self.threads = observed, threads
        self.grid = Grid(observed.shape, observed.dtype, room)
        self.transfer = self.grid.transfer(psf, threads)

    def relaxation(self, stagnation: float) -> Relaxation:
        return Relaxation(1.6)

    def begin(self, update: Update | None) -> float | None:
        self.spectrum = self.grid.spectrum()
        state, rho = (self.spectrum, update.rho) if update else (None, 1.0)
        self.transfer, self.target, (squares, self.slope) = self.grid.load(
            self.observed, self.transfer, self.threads, state, alpha=1, mu=1, rho=rho
        )
        return squares / 2 if update else None

    @cached_property
    def _descent(self) -> Columns:
        return self.grid.columns("descend", self.transfer, other=self.target, state=self.spectrum)

    def start_slope(self) -> float:
        return math.sqrt(self.slope)

    def update(self, update: Update, relaxation: Relaxation) -> tuple[float, float]:
        self._descent.weigh(
            update.former, update.carry, relaxation.alpha, update.curved, update.rho
        )
        self.grid.open(self.threads)
        self.grid.run(self._descent, self.threads)
        squares, residual = self._descent.sums()
        return squares / 2, residual

    def gradient(self) -> None:
        self.grid.filter(self.grid.columns("slope", self.transfer, other=self.target), self.threads)


def _masked_residual(grid: Grid, seen: Observation, threads: int) -> Callable[[], float]:
    """`Grid.residual`, with zeros under the mask."""
    subtract = seen.subtraction(grid.buffer, grid.lengths)

    def task() -> float:
        grid.close(threads)
        squares = subtract(threads)
        grid.open(threads)
        return squares

    return task


class EmbeddedMisfit(Misfit):
    """A is a periodic blur on a larger grid, between an extension E and a crop or a mask.

    The blurred image is split off as well. What is left of its state is the spectrum of a running
    mean of the residual, `lagged`. A reflection counts the pixels of its rim more than once, so
    the prox would need uneven steps. `pull` evens them out: it is the last prox's move there.
    """

    saved = (*Misfit.saved, "lagged", "pull", "curved")
    # The margin is at first a guess. A small ρ would ring with its errors, and lock them in.
    certifies, gentle = False, 5e-3

    def __init__(self, seen: Observation, psf: Array, room: tuple[int, ...], threads: int) -> None:
        observed, boundary = self.observed, self.boundary = seen.image, seen.boundary
        self.psf, self.threads = psf, threads
        if seen.mask is not None:
            self.seen = 1 - np.count_nonzero(seen.mask) / observed.size
        self.grid = grid = Grid(
            fourier_grid(psf.shape, observed.shape, boundary), observed.dtype, room
        )
        self.transfer, self.inside = grid.transfer(psf, threads), grid.view(observed.shape)
        self.margins = Margins(grid.buffer, observed.shape, psf.shape, boundary, rim=True)
        self.excess = float(math.prod(self.margins.layout.counts.max(axis=1).tolist()))
        self.spectrum, self.lagged = grid.spectrum(), grid.spectrum()
        self.relax = grid.columns("relax", self.transfer, state=self.spectrum)
        self.correct = grid.columns(
            "correct", self.transfer, other=self.lagged, state=self.spectrum
        )
        self.subtract = (
            grid.residual(observed, threads)
            if seen.mask is None
            else _masked_residual(grid, seen, threads)
        )
        self.pull, self.curved = self.margins.pull, True

    def relaxation(self, stagnation: float) -> Relaxation:
        if self.seen < 1:  # What a mask hides is everywhere, so plain ADMM is best.
            return Relaxation(1.65, min(max(self.seen, 0.2), 0.7), 0.5)
        # A small μ slows the interior, and speeds patterns along edges that the data barely see.
        return Relaxation(1.35 + 0.2 * stagnation, 0.7 * 0.35**stagnation, 0.42 + 0.05 * stagnation)

    def begin(self, update: Update | None) -> float | None:
        if not update:
            return None
        self.inside[...] = self.observed
        if self.boundary != "zero":
            return self.update(update, self.relaxation(0)._replace(alpha=1.0))[0]
        squares = self._residual(self.grid.columns("multiply", self.transfer))
        self.inside[...] = brightened(self.observed, self.psf)  # The state may begin anywhere.
        self.update(update, self.relaxation(0)._replace(alpha=1.0))
        return squares / 2

    def _residual(self, blur: Columns, *rim: float) -> float:
        """Leave the grid open on the residual of u, and return its squared norm."""
        self.margins.extend(self.threads, *rim)
        self.grid.open(self.threads)
        self.grid.run(blur, self.threads)
        return self.subtract()

    def update(self, update: Update, relaxation: Relaxation) -> tuple[float, float]:
        self.curved, softness, (alpha, mu, lag) = (
            update.curved,
            (self.seen == 1) / (_KNEE * update.rho),
            relaxation,
        )
        weights = update.former, update.carry, alpha, mu * update.curved, update.rho, softness
        self.relax.weigh(*weights)
        self.correct.weigh(*weights, lag * alpha)
        squares = self._residual(
            self.relax, *((update.carry, -update.carry) if update.curved else (0, 1))
        )
        self.grid.run(self.correct, self.threads)
        return squares / 2, 0.0

    def emit(self) -> None:
        super().emit()
        # A plain step takes u once, and the gradient from all its copies.
        self.margins.fold(self.threads, plain=not self.curved)

    def gradient(self) -> None:
        grid, threads = self.grid, self.threads
        self._residual(grid.columns("multiply", self.transfer))
        grid.run(grid.columns("adjoint", self.transfer), threads)
        grid.close(threads)
        Margins(grid.buffer, self.observed.shape, self.psf.shape, self.boundary).fold(threads)

    def start_slope(self) -> float:
        self.inside[...] = self.observed
        self.gradient()
        squares = np.einsum(
            self.inside, axes := [*range(self.inside.ndim)], self.inside, axes, [], dtype=float
        )
        self.recall()
        return math.sqrt(squares)
