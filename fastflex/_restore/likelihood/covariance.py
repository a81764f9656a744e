"""The covariance of the data, N + HΓHᵀ, about the blur of a scene that is known to within Γ.

On the periodic domain it is a filter, and so is its inverse. Within one margin, that inverse is a
small Toeplitz matrix at each frequency along the margin.
"""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from fastflex._imaging.filters import Filters
from fastflex._kernels.restore.passes import invert_covariance
from fastflex._kernels.restore.toeplitz import LANES, solve_toeplitz
from fastflex._kernels.runtime import Call, launch
from fastflex._restore.arrays import each_distinct, run
from fastflex._restore.domain import Domain
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array

# The margins' systems serve as a preconditioner while Γ changes by less than this factor.
_DRIFT = 6
# Added to their diagonal, as a share of it, to outweigh float32's rounding.
_RIDGE = 4e-6
# Γ is held to so many times N, beyond which float32 cannot solve. In the search for outliers it is
# held lower, so that a bright object's share of the dual stays near it.
_CONDITION, _SCREENING_CONDITION = 1e7, 3e4
# Multiply-adds, or their equal in time, for each entry of a system's matrix.
_WORK = 30


class Covariance:
    """That of one PSF. `noise` is N, as a real multiplier or a number."""

    def __init__(self, psf: Array, domain: Domain, filters: Filters, noise: Array | float) -> None:
        self.psf, self.domain, self.filters = psf, domain, filters
        self.transfer = filters.of_kernel(psf)
        lines, _, lanes = self.transfer.shape
        self.noise = (
            np.full((1, 1, lanes), noise, np.float32) if isinstance(noise, float) else noise
        )
        #: The multipliers of the inverse, and of ΓH.
        self.inverse, self._gain = (aligned((lines, n, lanes), np.float32) for n in (1, 2))
        self.margins = [_Margin(domain, axis, filters.threads) for axis in range(psf.ndim)]
        self.margins = [margin for margin in self.margins if margin.width]
        self.white = np.ndim(noise) == 0
        #: The inverse's diagonal. It may lag behind it.
        self.diagonal = 0.0
        self._prepared: tuple[Array | None, float] = None, 0.0

    def set(self, colour: Array, variance: float, screening: bool = False) -> None:
        """Take Γ to be `variance` times the real multiplier `colour`, within a limit."""
        most = _SCREENING_CONDITION if screening else _CONDITION
        arrays = self.transfer, colour, self.noise, float(variance), most, self.inverse, self._gain
        run(invert_covariance, len(colour), self._gain.size, self.filters.threads, *arrays)
        self._colour, self._variance, self._most = colour, variance, most
        self._leaks: Array | None = None

    def prepare(self, scratch: Array) -> None:
        """Set up the preconditioner, unless the last one is near enough."""
        colour, variance = self._prepared
        if colour is self._colour and 1 / _DRIFT < variance / self._variance < _DRIFT:
            return
        self._prepared = self._colour, self._variance
        self.filters.taps(self.inverse, scratch)
        self.diagonal = float(scratch.flat[0])
        for margin in self.margins:
            margin.prepare(scratch)

    def leaks(self, reaches: Array, scratch: Array) -> Array:
        """The largest dual that a point leaves from each distance on, over its image's height.

        The first is for any distance. Each later one is for beyond that row of `reaches`.
        """
        if self._leaks is None:
            scratch.fill(0)
            scratch.flat[0] = 1
            self.filters.apply(scratch, self.transfer, scratch, first=self.inverse)
            offsets = [np.arange(-n, n + 1) for n in 2 * reaches[-1]]
            near = np.abs(scratch[np.ix_(*map(np.mod, offsets, scratch.shape))])
            leaks = [near.max()]
            for inner in reaches[:-1]:
                near[np.ix_(*(np.abs(at) <= n for at, n in zip(offsets, inner, strict=True)))] = 0
                leaks.append(near.max())
            self._leaks = np.array(leaks, float) / float(self.psf.max())
        return self._leaks

    def blur(self, scene: Array, out: Array) -> None:
        """out = H·scene."""
        self.filters.apply(scene, self.transfer, out)

    def adjoint(self, residual: Array, out: Array) -> None:
        """out = Hᵀ·residual."""
        self.filters.apply(residual, self.transfer, out, adjoint=True)

    def solve(self, residual: Array, out: Array) -> float:
        """out = the inverse times `residual`. Return their inner product."""
        return self.filters.apply(residual, self.inverse, out)

    def correction(self, dual: Array, out: Array) -> None:
        """out = ΓHᵀ·dual: how the data move the scene, if `dual` is the solved residual."""
        self.filters.apply(dual, self._gain, out, adjoint=True)

    def move(self, residual: Array, out: Array) -> None:
        """`solve` and `correction` in one."""
        self.filters.apply(residual, self._gain, out, adjoint=True, first=self.inverse)


def covariances(
    psfs: Sequence[Array], domain: Domain, filters: Filters, noise: Array | float
) -> list[Covariance]:
    """One for each channel. Channels that share a PSF share theirs."""
    return each_distinct(lambda psf: Covariance(psf, domain, filters, noise), psfs)


class _Margin:
    """The systems of a filter on the margin of one axis, and a direction of search there."""

    def __init__(self, domain: Domain, axis: int, threads: int) -> None:
        self.axis, self.width = axis, domain.shape[axis] - domain.frame[axis]
        self.threads, self._along = threads, tuple(range(1, len(domain.shape)))

    def part(self, array: Array) -> Array:
        """A view of this margin, with its axis first."""
        return array.swapaxes(0, self.axis)[-self.width :]

    def _spectra(self, slab: Array) -> Array:
        if not self._along:
            return slab.astype(np.complex64)
        return scipy.fft.rfftn(slab, axes=self._along, workers=self._workers(slab))

    def _workers(self, slab: Array) -> int:
        return self.threads if slab.size > 1 << 18 else 1

    def prepare(self, taps: Array) -> None:
        """Set up the systems of the filter that has these taps over the domain."""
        lags = self._spectra(taps.swapaxes(0, self.axis)[: self.width])
        self._lags, self._ridge = lags.reshape(self.width, -1), _RIDGE * float(taps.flat[0])

    def solve(self, dual: Array) -> float:
        """Solve for this margin of the dual, and return the solution's product with it."""
        side = np.ascontiguousarray(self.part(dual))
        spectra = self._spectra(side)
        call = Call(solve_toeplitz, self._lags, self._ridge, spectra.reshape(self.width, -1))
        count = spectra[0].size
        launch(call, -(-count // LANES), self.threads, _WORK * self.width**2 * count, 1)
        if self._along:
            workers = self._workers(side)
            self._solution = scipy.fft.irfftn(spectra, side.shape[1:], self._along, workers=workers)
        else:
            self._solution = spectra.real
        return float((side * self._solution).sum(dtype=np.float64))

    def add_to(self, direction: Array) -> None:
        """Add the solution."""
        self.part(direction)[...] += self._solution
        del self._solution
