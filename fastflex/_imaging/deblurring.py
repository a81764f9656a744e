"""The paper's problem."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from fastflex._imaging.coarse import CoarseSplitting, opens_coarsely
from fastflex._imaging.convolution import (
    Convolution,
    fourier_work,
    works,
)
from fastflex._imaging.gram import Gram, gram_for
from fastflex._imaging.grid import peak_power, psf_gain
from fastflex._imaging.misfit import EmbeddedMisfit, PeriodicMisfit
from fastflex._imaging.noise import fitted_noise
from fastflex._imaging.observation import Deblurring, Observation, checked_observation
from fastflex._imaging.operator_gram import MaskedGram
from fastflex._imaging.penalty_parameter import PenaltyParameter
from fastflex._imaging.psf_grid import Grid, kept, values_of
from fastflex._imaging.pyramid import Pyramid, pyramid_for
from fastflex._imaging.scales import CoarseModel as CoarseModel  # Old pickles look for it here.
from fastflex._imaging.scales import WaveletProblem
from fastflex._imaging.separable import Scratch
from fastflex._imaging.splitting import WaveletSplitting
from fastflex._proximal.table import COORDINATE_WORK, PenaltyTable
from fastflex._solver.flex_bc_pg import FlexBCPG
from fastflex._solver.interface import Method, Options, Stepper
from fastflex._solver.methods.phases import Phases
from fastflex._solver.plans import plan_for
from fastflex._support.checks import Array


class WaveletDeblurring(Deblurring, WaveletProblem):
    """½‖A Wᵀx - observed‖² + penalties, for a blur A and an orthogonal wavelet transform W.

    The coefficients x are ordered as by ``pywt.ravel_coeffs(pywt.wavedecn(u, wavelet,
    "periodization", levels))``. Each sub-band is a block, and block 0 is the approximation. Where
    an axis does not divide by 2^levels, x describes an image that is extended at that axis's end,
    and the blur acts on its crop. The default start is ``coefficients(observed)``.

    Parameters
    ----------
    observed
        The blurred image, with one to three axes. float32 stays float32, but if its mean is over
        16 times its contrast, the default method iterates in float64.
    psf
        The point spread function, used as given. Its centre is index ``size // 2`` on each axis.
        One that varies is a `psf.Grid`.
    approx
        The penalty on the approximation.
    detail
        One penalty for all details, or one for each level, coarse first.
    wavelet
        An orthogonal wavelet of PyWavelets.
    levels
        The number of decompositions.
    boundary
        "periodic", "reflect" or "zero". None is periodic, unless opposite edges differ more sharply
        than the blur allows; then it reflects. The attribute `boundary` says which.
    mask
        True on the pixels to ignore. NaN and masked arrays mean the same. The default start has
        them filled in from the pixels round about.

    Examples
    --------
    >>> import fastflex as ff
    >>> problem = ff.WaveletDeblurring(
    ...     np.ones((8, 8)), np.full((3, 3), 1 / 9), approx=ff.Zero(), detail=ff.LogSum(1e-4, 1e-3)
    ... )
    >>> problem.image(ff.solve(problem).x).round(6).min()
    np.float64(1.0)
    """

    _psf: Array | Grid

    def __init__(
        self, observed: Any, psf: Any, *, approx: Any, detail: Any, wavelet: Any = "haar",
        levels: int = 1, boundary: str | None = None, mask: Any = None,
    ) -> None:  # fmt: skip
        if psf is None:
            raise TypeError("psf must be an array; for no blur, pass one that holds a single 1")
        seen = checked_observation(observed, psf, boundary, mask)
        self._set(_seen=seen, _psf=kept(psf))
        pyramid = pyramid_for(seen.image.shape, wavelet, levels)
        self._lay_out(pyramid, seen.image.dtype, approx, detail, wavelet)

    def _arguments(self) -> dict[str, Any]:
        return {**self._seen.arguments(), "psf": self._psf, **self._settings}

    def _build(
        self, observed: Array, psf: Any, boundary: str, pyramid: Pyramid, table: PenaltyTable
    ) -> None:
        """Set up from parts that are already checked."""
        self._set(_seen=Observation(observed, None, boundary, False), _psf=np.array(psf))
        self._set(_pyramid=pyramid, _scale=pyramid.levels, _table=table, _dtype=observed.dtype)

    @cached_property
    def _blur(self) -> Convolution:
        return self._blur_for(self._psf, self.boundary, self._seen.mask is None)

    @cached_property
    def _gram(self) -> Gram:
        if self._seen.mask is None:
            return gram_for(self._blur, self._pyramid)
        return MaskedGram(self._blur, self._seen.mask, self._pyramid)

    def _curvature(self) -> float:
        own = tuple(range(-self._seen.image.ndim, 0))
        return float(np.abs(values_of(self._psf)).sum(axis=own).max()) ** 2

    def _stepper(self, options: Options) -> Stepper | Method:
        free = options.automatic and options.accelerate and options.step is None
        # Splitting rests on WWᵀ = I, and on a blur that is one filter.
        if not free or self._pyramid.defect > 1e-9 or isinstance(self._psf, Grid):
            return super()._stepper(options)
        self._require_memory(6.5 if self._seen.is_circulant else 8)

        def start_gradient() -> Array:
            return self._value_and_gradient(self._start(options.threads))[1]

        def plain(x: Array) -> Method:
            return plan_for(None, self, FlexBCPG(self._workspace(options, x), start_gradient))

        splitting = partial(self._splitting, options.threads)
        return Phases(splitting, plain, self._first_iterate(options), options.x0 is None)

    def _splitting(self, threads: int, x: Array, fresh: bool) -> WaveletSplitting:
        """A phase of splitting from x, which if `fresh` is the default start."""
        psf, pyramid, table = values_of(self._psf), self._pyramid, self._table
        seen, periodic = self._seen, self._seen.is_circulant
        misfit = (
            PeriodicMisfit(seen.image, psf, pyramid.extended, threads)
            if periodic
            else EmbeddedMisfit(seen, psf, pyramid.extended, threads)
        )
        powers, peak = misfit.grid.powers(misfit.transfer), peak_power(psf, misfit.grid.shape)
        parameter = PenaltyParameter(powers, peak, not table.convex.all(), misfit.seen)
        gain = psf_gain(psf, peak)
        geometry = psf.shape, self.boundary, pyramid.shape, pyramid.extended
        banded, plain = works(1, *geometry, pyramid.filters.shape[1])
        plain = plain if misfit.transfer.factor is None else min(banded, plain)
        splitting: WaveletSplitting
        if fresh and periodic and opens_coarsely(pyramid, table, parameter):
            assert isinstance(misfit, PeriodicMisfit)
            splitting = CoarseSplitting(misfit, parameter, pyramid, table, x, gain)
        else:
            splitting = WaveletSplitting(misfit, parameter, pyramid, table, x, pyramid.levels)
            splitting.begin(fresh, gain)
        own = (1 if periodic else 2) * fourier_work(splitting.misfit.grid.shape)
        own += 2 * COORDINATE_WORK * splitting.trial.size
        splitting.work = own / (plain + 2 * COORDINATE_WORK * x.size)
        return splitting

    def _start(self, threads: int) -> Array:
        return self._pyramid.coefficients(self._seen.image, "edge", threads)

    def _evaluate(
        self, x: Array, out: Array, spare: Array, scratch: Scratch, threads: int
    ) -> float:
        pyramid, blur = self._pyramid, self._blur
        image, residual = spare.reshape(pyramid.extended), out.reshape(pyramid.extended)
        pyramid.synthesis(pyramid.levels, x, image, scratch)(threads)
        blur.plan(image, residual, scratch)(threads)
        cells = residual[(None,) * (3 - residual.ndim)]
        value = 0.5 * self._seen.subtraction(cells, cells.shape)(threads)
        blur.plan(residual, image, scratch, adjoint=True)(threads)
        pyramid.analysis(pyramid.levels, image, out, scratch)(threads)
        return value

    def _doubt(self, x: Array, objective: float, threads: int) -> str | None:
        # The spectrum says nothing of the noise if pixels were filled in, or the blur varies.
        if self._seen.mask is not None or isinstance(self._psf, Grid):
            return None
        gain = psf_gain(self._psf, float(self._psf.sum(dtype=np.float64)) ** 2)
        model = self._seen.image, gain, self._settings["wavelet"], self._pyramid, self._table
        return fitted_noise(*model, x, objective, threads)

    def _model_identity(self) -> Iterator[Any]:
        psf, pyramid = values_of(self._psf), self._pyramid
        yield from (psf, self.boundary, pyramid.shape, pyramid.filters, *self._seen.identity())

    def _identity(self, options: Options) -> Iterator[Any]:
        yield from (self._seen.image, *self._model_identity(), *self._table.identity())
