"""The exact step in the scene u, when some pixels of the periodic domain are not observed.

With every pixel observed, ‖Au - z‖² + ⟨u - v, D(u - v)⟩ is least at u = v + Aᵀ(z - Au)/D, and
z - Au = K(z - Av) for the filter K = D/(D + |A|²). An unobserved pixel of z is a free variable, and
is right when that residual vanishes there. Conjugate gradients find those pixels. One margin alone
would be a small Toeplitz system for each frequency along it, and the sum of those solves is the
preconditioner.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.fft

from fastflex._kernels import fourier
from fastflex._kernels.runtime import launch
from fastflex._kernels.toeplitz import LANES, solve_toeplitz
from fastflex._restore import transform
from fastflex._restore.domain import Domain
from fastflex._restore.spectrum import Spectrum, centred
from fastflex._support.checks import Array

# The conjugate gradients stop when a step gains less than this much χ² per unobserved pixel. Those
# count as at least a share of the domain, as a thin border weighs little in a large picture.
_TOLERANCE = 0.003
_LEAST_SHARE = 0.4
_MOST_STEPS = 12
# Added to the preconditioner's diagonal, as a share of it, to outweigh float32's rounding.
_RIDGE = 4e-6
# With a smaller D, the unobserved pixels cannot be found in float32.
_LEAST_STIFFNESS = 1e-7
# Multiply-adds, or their equal in time, for each entry of a pass over a spectrum.
_WORK = 40


class Observation:
    """The spectrum of the data z over a domain, with its unobserved pixels as last estimated."""

    def __init__(
        self, frame: Array, ignored: Array | None, psf: Array, domain: Domain, threads: int
    ) -> None:
        self.domain, self.ignored, self.threads = domain, ignored, threads
        self.transfer = self.forward(centred(psf.astype(np.float32), domain.shape))
        margins = [(0, whole - size) for whole, size in zip(domain.shape, frame.shape, strict=True)]
        self.data = self.forward(np.pad(frame, margins, "edge"))
        self.size = math.prod(domain.shape)
        self.unobserved = self.size - math.prod(domain.frame)
        self.unobserved += 0 if ignored is None else int(ignored.sum())
        #: The least value of the last `fit`, as χ².
        self.misfit = math.inf
        # How many frequencies each column of a half spectrum stands for.
        columns = np.arange(self.data.shape[-1])
        self._counts = np.where(2 * columns % domain.shape[-1], 2, 1).astype(np.float32)
        self._sums = np.empty(self.data.size // len(columns))

    def forward(self, array: Array) -> Array:
        """The spectrum of an array over the domain."""
        return transform.forward(array, self.threads)

    def backward(self, spectrum: Array) -> Array:
        """The array over the domain that has this spectrum, which may be overwritten."""
        return transform.backward(spectrum, self.domain.shape, self.threads)

    def fit(self, prior: Array, stiffness: Array, factor: float, noise: float) -> None:
        """Turn the spectrum of v into that of u, in place, for D = factor·stiffness."""
        factor = max(factor, _LEAST_STIFFNESS)
        gain, residual = np.empty_like(stiffness), np.empty_like(prior)
        arguments: tuple[Any, ...] = (
            self.data,
            self.transfer,
            prior,
            stiffness,
            factor,
            gain,
            residual,
        )
        self.by_rows(fourier.weigh_residual, *arguments)
        if self.unobserved:
            pixels = max(self.unobserved, _LEAST_SHARE * self.size)
            self._fill(residual, gain, _TOLERANCE * noise**2 * pixels)
        arguments = (prior, self.transfer, residual, stiffness, factor, gain)
        self.misfit = self._parseval(fourier.correct, *arguments) / noise**2

    def wiener(self, mean: Array, scene: Spectrum, noise: float) -> None:
        """Turn the spectrum of u's prior mean into that of its Wiener estimate, in place."""
        self._expect(mean)
        stiffness = noise**2 / scene.on(self.domain.shape)
        stiffness.flat[0] = 0  # The model says nothing of the mean, so the flux is kept.
        self.fit(mean, np.maximum(stiffness, _LEAST_STIFFNESS, out=stiffness), 1.0, noise)

    def by_rows(self, kernel: Callable[..., None], *arguments: Any) -> None:
        """Run a kernel of `fourier` on all rows of its arrays."""
        shape = arguments[0].shape
        rows = [a.reshape(-1, shape[-1]) if np.shape(a) == shape else a for a in arguments]
        launch(partial(kernel, *rows), len(rows[0]), self.threads, _WORK * rows[0].size)

    def _expect(self, spectrum: Array) -> None:
        """Start the margins' data from those of the scene that has this spectrum.

        Conjugate gradients are slow in the corners, where a poor start would leave ringing.
        """
        if self.domain.shape != self.domain.frame:
            data = self.backward(spectrum * self.transfer)
            data[self.domain.inside] = self.backward(self.data)[self.domain.inside]
            self.data = self.forward(data)

    def _parseval(self, kernel: Callable[..., None], *arguments: Any) -> float:
        self.by_rows(partial(_with_sums, kernel, self._counts, self._sums), *arguments)
        return float(self._sums.sum()) / self.size

    def _fill(self, residual: Array, gain: Array, enough: float) -> None:
        """Move the unobserved data towards their best values, and the residual with them."""
        lags, diagonal = self._margin_systems(gain)
        previous, last_slope = residual, math.inf
        for _ in range(_MOST_STEPS):
            direction = self.backward(residual.copy())
            slope = self._precondition(direction, lags, diagonal)
            direction = self.forward(direction)
            share = slope / last_slope
            curvature = self._parseval(fourier.turn_direction, direction, previous, share, gain)
            if not (0 < slope < math.inf and 0 < curvature < math.inf):
                return
            self.by_rows(fourier.descend, self.data, residual, direction, gain, slope / curvature)
            if slope**2 / curvature <= enough:
                return
            previous, last_slope = direction, slope

    def _margin_systems(self, gain: Array) -> tuple[list[Array], float]:
        """The first columns of K's Toeplitz systems on each margin, and K's diagonal."""
        taps = self.backward(gain.astype(np.complex64))
        widths = np.subtract(self.domain.shape, self.domain.frame)
        slabs = (np.moveaxis(taps, axis, 0)[:width] for axis, width in enumerate(widths) if width)
        return [self._along(slab) for slab in slabs], float(taps.flat[0])

    def _along(self, margin: Array) -> Array:
        """A margin's spectrum along all axes but its first."""
        margin = margin if margin.ndim > 1 else margin[:, None]
        spectrum = scipy.fft.rfftn(margin, axes=range(1, margin.ndim), workers=self.threads)
        return np.ascontiguousarray(spectrum)

    def _precondition(self, gradient: Array, lags: list[Array], diagonal: float) -> float:
        """Write the direction over this gradient, and return their inner product."""
        slope, solutions = 0.0, []
        for margin, columns in zip(self.domain.margins(gradient), lags, strict=True):
            sides, width = self._along(margin), len(margin)
            flat = columns.reshape(width, -1), _RIDGE * diagonal, sides.reshape(width, -1)
            groups = -(-sides[0].size // LANES)
            launch(partial(solve_toeplitz, *flat), groups, self.threads, 30 * width * sides.size)
            solution = scipy.fft.irfftn(sides, margin.shape[1:] or (1,), workers=self.threads)
            solutions.append(solution.reshape(margin.shape))
            slope += float((solutions[-1] * margin).sum(dtype=np.float64))
        inside = gradient[self.domain.inside]
        holes = None if self.ignored is None else inside[self.ignored]
        gradient.fill(0)
        if holes is not None:
            inside[self.ignored] = holes / diagonal
            slope += float(np.square(holes).sum(dtype=np.float64)) / diagonal
        for margin, solution in zip(self.domain.margins(gradient), solutions, strict=True):
            margin += solution
        return slope


def _with_sums(kernel: Callable[..., None], counts: Array, sums: Array, *arguments: Any) -> None:
    kernel(*arguments[:-2], counts, sums, *arguments[-2:])
