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

from fastflex._imaging.fourier import backward, forward
from fastflex._kernels.restore import fourier
from fastflex._kernels.runtime import Call, launch
from fastflex._restore.canvas import Canvas, room
from fastflex._restore.colours import mixed
from fastflex._restore.domain import Domain
from fastflex._restore.margins import Margin
from fastflex._support.checks import Array

# Unobserved pixels count as at least this share of the domain when the tolerance is set, as a thin
# border weighs little in a large picture.
_LEAST_SHARE = 0.4
# Multiply-adds, or their equal in time, for each pixel of a pass.
_WORK = 15


class Completion:
    """The spectra of the components' data, with the unobserved pixels as last estimated."""

    def __init__(self, domain: Domain, basis: Array, threads: int) -> None:
        self.domain, self.basis, self.threads = domain, basis.astype(np.float32), threads
        self.data: list[Array] = []
        self.size = math.prod(domain.shape)
        #: The holes, as flat indices into a canvas's memory; the channels that each is missing in;
        #: and the components' data there.
        self.cells, self.missing = np.empty(0, np.intp), np.empty((len(basis), 0), bool)
        self.values = np.empty(self.missing.shape, np.float32)
        # How many frequencies each column of a half spectrum stands for.
        columns = np.arange(domain.shape[-1] // 2 + 1)
        self._counts = np.where(2 * columns % domain.shape[-1], 2, 1).astype(np.float32)
        self._sums = np.empty(self.size // domain.shape[-1])
        widths = [whole - n for whole, n in zip(domain.shape, domain.frame, strict=True)]
        self._margins = [
            [Margin(domain.shape, axis, n, threads) for axis, n in enumerate(widths) if n]
            for _ in basis
        ]
        #: The diagonal of each component's K, once the margins are prepared for it.
        self._diagonals: list[float] = []

    def leave_out(self, holes: Array, frames: Array) -> None:
        """Say which pixels of each channel are unobserved. `frames` are the components' data."""
        flat = holes.reshape(len(holes), -1)
        inside = np.flatnonzero(flat.any(axis=0) if len(flat) > 1 else flat)
        at, shape = np.unravel_index(inside, self.domain.frame), self.domain.shape
        self.cells, self.missing = np.ravel_multi_index(at, room(shape)), flat[:, inside]
        self.values = np.array([frame[at] for frame in frames])

    def canvas(self) -> Canvas:
        """A new canvas over the domain."""
        return Canvas(self.domain.shape, self.threads)

    def forward(self, array: Array) -> Array:
        """The spectrum of an array over the domain."""
        return forward(array, self.threads)

    def backward(self, spectrum: Array) -> Array:
        """The array over the domain that has this spectrum, which may be overwritten."""
        return backward(spectrum, self.domain.shape, self.threads)

    def by_rows(self, kernel: Callable[..., None], arrays: Sequence[Array], *rest: Any) -> None:
        """Run a kernel on all rows of these arrays over the domain, or of their spectra."""
        rows = [array.reshape(-1, array.shape[-1]) for array in arrays]
        launch(Call(kernel, *rows, *rest), len(rows[0]), self.threads, _WORK * self.size, 1)

    def fill(
        self,
        residuals: Sequence[Canvas],
        gains: Sequence[Array],
        noises: Sequence[float],
        tolerance: float,
        most_steps: int,
        same_systems: bool = False,
    ) -> None:
        """Move the unobserved data towards their best values, for a mean of zero.

        `gains` are the filters K, and `residuals` hold the spectra of Kz, before and after. The
        steps end when one gains less than `tolerance` in χ² for each unobserved pixel.
        `same_systems` says that the last call's preconditioner is near enough.
        """
        if not (unobserved := self.size - math.prod(self.domain.frame) + len(self.cells)):
            return
        enough = tolerance * len(gains) * max(unobserved, _LEAST_SHARE * self.size)
        if not (same_systems and self._diagonals):
            self._diagonals = list(map(self._prepare, range(len(gains)), gains, residuals))
        weights = np.array(noises) ** -2.0
        direction, last_slope = np.zeros_like(self.values), math.inf
        for _ in range(most_steps):
            # Each canvas holds the residual, then the direction, and then the residual again.
            slope, moves = self._precondition(residuals, weights)
            share, curvature = slope / last_slope, 0.0
            direction *= share
            direction += moves
            for index, canvas in enumerate(residuals):
                canvas.memory.fill(0)
                canvas.memory.ravel()[self.cells] = direction[index]
                for margin in self._margins[index]:
                    margin.turn(share, canvas.pixels)
                canvas.forward()
                spectra = canvas.spectrum, gains[index]
                self.by_rows(fourier.curvatures, spectra, self._counts, self._sums)
                curvature += float(weights[index] * self._sums.sum()) / self.size
            if not (0 < slope < math.inf and 0 < curvature < math.inf):
                for data, gain, canvas in zip(self.data, gains, residuals, strict=True):
                    np.multiply(gain, data, out=canvas.spectrum)
                return
            for data, gain, canvas in zip(self.data, gains, residuals, strict=True):
                self.by_rows(fourier.descend, (data, gain, canvas.spectrum), slope / curvature)
            self.values -= slope / curvature * direction
            if slope**2 / curvature <= enough:
                return
            last_slope = slope

    def _prepare(self, index: int, gain: Array, residual: Canvas) -> float:
        """Set up a component's margins for K, on a borrowed canvas, and return K's diagonal."""
        residual.spectrum[...] = gain
        residual.backward()
        for margin in self._margins[index]:
            margin.prepare(residual.pixels)
        diagonal = float(residual.pixels.flat[0])
        np.multiply(gain, self.data[index], out=residual.spectrum)
        return diagonal

    def _precondition(self, residuals: Sequence[Canvas], weights: Array) -> tuple[float, Array]:
        """Solve on the margins and the holes. Return the slope that way, and the holes' moves."""
        slope = 0.0
        for canvas, margins, weight in zip(residuals, self._margins, weights.tolist(), strict=True):
            canvas.backward()
            slope += weight * sum(margin.solve(canvas.pixels) for margin in margins)
        if not len(self.cells):
            return slope, self.values
        gradient = self._on_missing(self.at_holes(residuals) * weights[:, None].astype(np.float32))
        moves = gradient / (weights * self._diagonals)[:, None].astype(np.float32)
        return slope + float((moves * gradient).sum(dtype=np.float64)), self._on_missing(moves)

    def at_holes(self, canvases: Sequence[Canvas]) -> Array:
        """Each canvas's pixels at the holes."""
        return np.array([canvas.memory.take(self.cells) for canvas in canvases])

    def _on_missing(self, components: Array) -> Array:
        """Project values at the holes onto the channels that are missing there."""
        if len(components) == 1:
            return components * self.missing
        return mixed(self.basis, mixed(self.basis.T, components) * self.missing)
