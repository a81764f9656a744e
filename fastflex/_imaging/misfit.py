"""The half of a splitting round that sees the data: ½‖Au - y‖², for the image u on a `Grid`.

docs/method.md derives the formulas, and _kernels/fft_filters.h has the one that moves the state.
"""

import math
from abc import ABC, abstractmethod
from functools import reduce
from typing import NamedTuple

import numpy as np

from fastflex._imaging.grid import Grid
from fastflex._imaging.margins import Margins, fourier_grid
from fastflex._kernels import rounds
from fastflex._kernels.fft import Columns
from fastflex._kernels.runtime import Call, launch
from fastflex._solver.interface import Saved
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array


def split_weight(psf: Array) -> float:
    """μ, the weight on splitting off the blurred image.

    At 1 the interior would converge fastest, but pixels that the data barely see would crawl. A
    lopsided PSF has more of those, so μ rises with the PSF's likeness to its mirror images.
    """
    likeness = min(float((psf * np.flip(psf, axis)).sum()) for axis in range(psf.ndim))
    return 0.2 + 0.22 * (likeness / float((psf**2).sum())) ** 2


class Turn(NamedTuple):
    """How the state moves next. The coming prox has the step 1/rho, and the last had 1/former."""

    rho: float
    former: float = 0.0  # With 0, the state starts afresh from u.
    alpha: float = 1.0  # The over-relaxation.
    curved: bool = True  # Without curvature, a fresh state is the paper's forward point.

    @property
    def carry(self) -> float:
        return self.former / self.rho


class Misfit(Saved, ABC):
    """Holds the state of the splitting as a spectrum, and passes images through its `grid`."""

    saved: tuple[str, ...] = ("spectrum", "buffer")
    #: Whether the residual that `turn` returns is the norm of a subgradient of the objective.
    certifies: bool
    #: The over-relaxation that suits it, and the first ρ as a share of the largest |H|².
    alpha: float
    first: float
    #: A bound on ‖A‖², as a multiple of the largest |H|².
    excess = 1.0

    def __init__(self, grid: Grid, psf: Array, threads: int) -> None:
        self.grid, self.threads, self.buffer = grid, threads, grid.buffer
        self.transfer, self.spectrum = grid.transfer(psf, threads), grid.spectrum()

    @abstractmethod
    def turn(self, turn: Turn) -> tuple[float, float]:
        """Read u from the grid, and move the state. Return the misfit of u, and a residual²."""

    def emit(self) -> None:
        """Put on the grid the point at which the prox is taken."""
        self.grid.close(self.threads)


class PeriodicMisfit(Misfit):
    """The blur is diagonal in Fourier space, so one transform each way does it all."""

    certifies, alpha, first = True, 1.6, 1e-3

    def __init__(self, observed: Array, psf: Array, room: tuple[int, ...], threads: int) -> None:
        super().__init__(Grid(observed.shape, observed.dtype, room), psf, threads)
        self.target = self.grid.spectrum()
        self.observed, self.job = observed, self._job("descend")

    def _job(self, operation: str, **more: Array) -> Columns:
        spectra = {"other": self.target, "state": self.spectrum, **more}
        return self.grid.columns(operation, self.transfer, **spectra)

    def load(self, turn: Turn | None) -> tuple[float, float]:
        """Transform the data. If a `turn` is given, take it from u = y in the same pass."""
        self.grid.open_from(self.observed, self.threads)
        return self._take(
            turn or Turn(1), self._job("descend" if turn else "keep", kept=self.target)
        )

    def turn(self, turn: Turn) -> tuple[float, float]:
        self.grid.open(self.threads)
        return self._take(turn, self.job)

    def _take(self, turn: Turn, job: Columns) -> tuple[float, float]:
        job.weigh(turn.former, turn.carry, turn.alpha, turn.curved, turn.rho)
        self.grid.run(job, self.threads)
        squares, residual = job.sums()
        return squares / 2, residual


class EmbeddedMisfit(Misfit):
    """A is a periodic blur on a larger grid, between an extension E and a crop.

    The blurred image is split off as well, with the weight μ. What is left of its state is a
    running `mean` of the residual. A reflection counts the pixels of its `rim` more than once, so
    the prox would need uneven steps. `pull` evens them out: it is the last prox's move there.
    """

    saved = (*Misfit.saved, "mean", "pull", "curved")
    # Started gently, since the margin is at first a guess, whose errors a small ρ would ring with.
    certifies, alpha, first = False, 1.4, 5e-3

    def __init__(
        self, observed: Array, psf: Array, boundary: str, room: tuple[int, ...], threads: int
    ) -> None:
        grid = Grid(fourier_grid(psf.shape, observed.shape, boundary), observed.dtype, room)
        super().__init__(grid, psf, threads)
        self.margins = Margins(grid.image, observed.shape, psf.shape, boundary)
        self.mu = split_weight(psf)
        kept, data = grid.spectrum(), observed[(None,) * (3 - observed.ndim)]
        self.blur = grid.columns("multiply", self.transfer, kept=kept)
        self.job = grid.columns("correct", self.transfer, other=kept, state=self.spectrum)
        self.mean, self.shares = aligned(data.shape, data.dtype, zero=True), np.empty(2, data.dtype)
        self.squares = np.empty(math.prod(data.shape[:2]))
        arguments = (self.buffer, data, self.mean, self.shares, self.squares)
        self.lagged = Call(rounds.lagged_residual, *arguments)
        self.flat, self.rim, self.counts = self.buffer.ravel(), np.arange(0), np.ones(0, data.dtype)
        if self.margins.pairs:
            counts = reduce(np.multiply.outer, self.margins.counts).reshape(data.shape)
            places = np.unravel_index(np.flatnonzero(counts > 1), data.shape)
            self.rim = np.ravel_multi_index(places, self.buffer.shape)
            self.counts, self.excess = counts[places].astype(data.dtype), float(counts.max())
        self.pull, self.curved = np.zeros_like(self.counts), True

    def turn(self, turn: Turn) -> tuple[float, float]:
        grid, threads = self.grid, self.threads
        rim, self.curved = self.flat[self.rim], turn.curved
        self.pull[:] = turn.carry * (self.pull - rim) if turn.curved else rim
        self.margins.extend()
        grid.filter(self.blur, threads)
        mu = self.mu * turn.curved
        share = 2 * mu / (1 + mu) if turn.former else mu or 1.0
        self.shares[:] = share, share * turn.alpha / 2 if turn.former else float(not mu)
        launch(self.lagged, len(self.squares), threads, 3 * self.mean.nbytes)
        self.margins.clear()
        self.job.weigh(turn.former, turn.carry, turn.alpha, mu, turn.rho)
        grid.open(threads)
        grid.run(self.job, threads)
        return float(self.squares.sum()) / 2, self.job.sums()[1]

    def emit(self) -> None:
        super().emit()
        self.margins.fold()
        folded = self.flat[self.rim]
        if self.curved:
            self.pull += (folded - self.pull) / self.counts
        else:  # A plain step takes u once, and the gradient from all its copies.
            self.pull[:] = folded - (self.counts - 1) * self.pull
        self.flat[self.rim] = self.pull
