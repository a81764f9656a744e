"""Data over a periodic domain, and the likeliest values of the pixels that were not observed.

The data z of each component have the inverse covariance K/σ², where K is a filter. An unobserved
pixel is right when the residual K(z - mean) vanishes there, and conjugate gradients find those
pixels. One margin alone would be a small Toeplitz system for each frequency along it, and the sum
of those solves is the preconditioner.

Components are orthonormal mixtures of channels, `basis @ channels`. A pixel may be missing in one
channel only, which ties the components together.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.fft

from fastflex._imaging.fourier import backward, forward
from fastflex._kernels import fourier
from fastflex._kernels.runtime import Call, launch
from fastflex._kernels.toeplitz import LANES, solve_toeplitz
from fastflex._restore.colours import mixed
from fastflex._restore.domain import Domain
from fastflex._support.checks import Array

# Unobserved pixels count as at least this share of the domain when the tolerance is set, as a thin
# border weighs little in a large picture.
_LEAST_SHARE = 0.4
# Added to the preconditioner's diagonal, as a share of it, to outweigh float32's rounding.
_RIDGE = 4e-6
# Multiply-adds, or their equal in time, for each entry of a pass over a spectrum.
_WORK = 30


class Completion:
    """The spectra of the components' data, with the unobserved pixels as last estimated."""

    def __init__(self, frames: Sequence[Array], domain: Domain, basis: Array, threads: int) -> None:
        self.domain, self.basis, self.threads = domain, basis.astype(np.float32), threads
        self.data = [self.forward(domain.mirrored(frame)) for frame in frames]
        self.size = math.prod(domain.shape)
        #: Flat indices into the domain, and for each channel which of them are unobserved.
        self.places, self.missing = np.empty(0, np.intp), np.empty((len(frames), 0), bool)
        # How many frequencies each column of a half spectrum stands for.
        columns = np.arange(self.data[0].shape[-1])
        self._counts = np.where(2 * columns % domain.shape[-1], 2, 1).astype(np.float32)
        self._systems: list[tuple[list[Array], float]] = []
        self._sums = np.empty(self.data[0].size // len(columns))

    def leave_out(self, holes: Array) -> None:
        """Say which pixels of each channel's frame are unobserved."""
        anywhere = np.asarray(holes.any(axis=0))
        self.places, self.missing = self.domain.places(anywhere), holes[:, anywhere]

    def forward(self, array: Array) -> Array:
        """The spectrum of an array over the domain."""
        return forward(array, self.threads)

    def backward(self, spectrum: Array) -> Array:
        """The array over the domain that has this spectrum, which may be overwritten."""
        return backward(spectrum, self.domain.shape, self.threads)

    def by_rows(self, kernel: Callable[..., None], *arguments: Any) -> None:
        """Run a kernel of `fourier` on all rows of its arrays."""
        shape = arguments[0].shape
        spectra = [
            a is not self._counts and a is not self._sums and getattr(a, "shape", None) == shape
            for a in arguments
        ]
        rows = [
            a.reshape(-1, shape[-1]) if is_one else a
            for a, is_one in zip(arguments, spectra, strict=True)
        ]
        launch(Call(kernel, *rows), len(rows[0]), self.threads, _WORK * rows[0].size, 1)

    def fill(
        self,
        residuals: Sequence[Array],
        gains: Sequence[Array],
        noises: Sequence[float],
        tolerance: float,
        most_steps: int,
        same_systems: bool = False,
    ) -> None:
        """Move the unobserved data towards their best values, and the residuals with them.

        `gains` are the filters K. The steps end when one gains less than `tolerance` in χ² for each
        unobserved pixel. `same_systems` says that the last call's preconditioner is near enough.
        """
        if not (unobserved := self.size - math.prod(self.domain.frame) + len(self.places)):
            return
        enough = tolerance * len(gains) * max(unobserved, _LEAST_SHARE * self.size)
        if not (same_systems and self._systems):
            self._systems = [self._margin_systems(gain) for gain in gains]
        weights = np.array(noises) ** -2.0
        previous, last_slope = residuals, math.inf
        for _ in range(most_steps):
            directions = [self.backward(residual.copy()) for residual in residuals]
            slope, curvature = self._precondition(directions, weights), 0.0
            for index, gain in enumerate(gains):
                directions[index] = self.forward(directions[index])
                turn = directions[index], previous[index], slope / last_slope, gain
                self.by_rows(fourier.turn_direction, *turn, self._counts, self._sums)
                curvature += float(weights[index] * self._sums.sum()) / self.size
            if not (0 < slope < math.inf and 0 < curvature < math.inf):
                return
            for arrays in zip(self.data, residuals, directions, gains, strict=True):
                self.by_rows(fourier.descend, *arrays, slope / curvature)
            if slope**2 / curvature <= enough:
                return
            previous, last_slope = directions, slope

    def _margin_systems(self, gain: Array) -> tuple[list[Array], float]:
        """The first columns of K's Toeplitz systems on each margin, and K's diagonal."""
        taps = self.backward(gain.astype(np.complex64))
        widths = [whole - n for whole, n in zip(self.domain.shape, self.domain.frame, strict=True)]
        slabs = (taps.swapaxes(0, axis)[:width] for axis, width in enumerate(widths) if width)
        return [_along(slab) for slab in slabs], float(taps.flat[0])

    def _precondition(self, residuals: list[Array], weights: Array) -> float:
        """Write the direction over the residuals, and return its product with the gradient."""
        slope, moves, systems = 0.0, None, self._systems
        if len(self.places):
            gradient = np.array([residual.ravel()[self.places] for residual in residuals])
            gradient = self._on_missing(gradient * weights[:, None].astype(np.float32))
            diagonals = weights * [diagonal for _, diagonal in systems]
            moves = gradient / diagonals[:, None].astype(np.float32)
            slope, moves = float((moves * gradient).sum(dtype=np.float64)), self._on_missing(moves)
        for index, (residual, (lags, diagonal)) in enumerate(zip(residuals, systems, strict=True)):
            margins = self.domain.margins(residual)
            solutions = [self._solved(*pair, diagonal) for pair in zip(margins, lags, strict=True)]
            for margin, solution in zip(margins, solutions, strict=True):
                slope += float(weights[index] * (solution * margin).sum())
            residual.fill(0)
            if moves is not None:
                residual.ravel()[self.places] = moves[index]
            for margin, solution in zip(margins, solutions, strict=True):
                margin += solution
        return slope

    def _on_missing(self, components: Array) -> Array:
        """Project values at `places` onto the channels that are missing there."""
        if len(components) == 1:
            return components * self.missing
        return mixed(self.basis, mixed(self.basis.T, components) * self.missing)

    def _solved(self, margin: Array, columns: Array, diagonal: float) -> Array:
        """The solution of a margin's Toeplitz systems."""
        sides, width = _along(margin), len(margin)
        flat = columns.reshape(width, -1), _RIDGE * diagonal, sides.reshape(width, -1)
        groups = -(-sides[0].size // LANES)
        launch(Call(solve_toeplitz, *flat), groups, self.threads, 30 * width * sides.size, 1)
        if margin.ndim == 2:
            return scipy.fft.irfft(sides, margin.shape[1])
        return scipy.fft.irfftn(sides, margin.shape[1:] or (1,)).reshape(margin.shape)


def _along(margin: Array) -> Array:
    """A margin's spectrum along all axes but its first."""
    if margin.ndim == 3:
        return np.ascontiguousarray(scipy.fft.rfft2(margin))
    return np.ascontiguousarray(scipy.fft.rfft(margin.reshape(len(margin), -1)))
