"""The paper's problem, and its coarse models."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from operator import methodcaller
from typing import Any

import numpy as np

from fastflex._checkpoint.identity import Sample
from fastflex._imaging.coarse import CoarseSplitting, opens_coarsely
from fastflex._imaging.constants import WaveletConstants
from fastflex._imaging.convolution import (
    Banded,
    Convolution,
    checked_psf,
    convolution,
    fourier_work,
    works,
)
from fastflex._imaging.gram import Gram, gram_for
from fastflex._imaging.grid import peak_power, psf_gain
from fastflex._imaging.misfit import EmbeddedMisfit, PeriodicMisfit
from fastflex._imaging.noise import fitted_noise
from fastflex._imaging.operators import lasting_wavelet
from fastflex._imaging.penalty_parameter import PenaltyParameter
from fastflex._imaging.pyramid import Pyramid, checked_shape, pyramid_for
from fastflex._imaging.separable import Scratch
from fastflex._imaging.splitting import WaveletSplitting
from fastflex._imaging.workspace import WaveletWorkspace
from fastflex._kernels.solver.vectors import combine
from fastflex._problems.composite import Composite
from fastflex._solver.flex_bc_pg import FlexBCPG
from fastflex._solver.interface import Method, Options, Stepper
from fastflex._solver.methods.phases import Phases
from fastflex._solver.plans import plan_for
from fastflex._solver.table import COORDINATE_WORK, PenaltyTable, check_penalty
from fastflex._support.checks import Array, frozen_copy, integer, real_array, working_dtype
from fastflex._support.limits import allowed_threads, require_memory
from fastflex._support.norms import dot


class ScaleProblem(Composite):
    """A quadratic with Hessian G, plus penalties, over the coefficients of one scale."""

    _pyramid: Pyramid
    _scale: int

    @property
    @abstractmethod
    def _gram(self) -> Gram:
        """Only plain steps need it, so it is not built before."""

    @cached_property
    def _constants(self) -> WaveletConstants:
        return WaveletConstants(self._gram, len(self._table.kinds))

    @property
    def hierarchy(self) -> list[list[int]]:
        """The approximation, and then each level's details, coarse first."""
        return [list(level) for level in self._pyramid.hierarchy[: self._scale + 1]]

    @abstractmethod
    def _evaluate(
        self, x: Array, out: Array, spare: Array, scratch: Scratch, threads: int
    ) -> float:
        """Return f(x), and put ∇f(x) in `out`. `spare` is a buffer like x."""

    def _value_and_gradient(self, x: Array) -> tuple[float, Array]:
        gradient, spare = np.empty_like(x), np.empty_like(x)
        return self._evaluate(x, gradient, spare, Scratch(), allowed_threads()), gradient

    def _require_memory(self, images: float) -> None:
        needed = images * self._pyramid.sizes[self._scale] * self._dtype.itemsize
        require_memory(needed, "this solve", "use float32, or a smaller image")

    def _workspace(self, options: Options, x: Array | None = None) -> WaveletWorkspace:
        images = 4.5 + (self._pyramid.levels > 1) + (len(self._pyramid.shape) == 3)
        self._require_memory(images + (0 if isinstance(self._gram.blur, Banded) else 4))
        x, shape = self._first_iterate(options) if x is None else x, (self._scale, self._evaluate)
        return WaveletWorkspace(self._table, x, self._constants, options, *shape)

    def _is_solved(self, method: Method, options: Options, share: float, effort: int) -> bool:
        curvature = float(np.abs(self._gram.blur.psf).sum()) ** 2
        return self._gap(method.x, options.threads, curvature).is_within(share, effort)

    def coarse_model(self, x: Any, levels: int = 1) -> "CoarseModel":
        """The problem over the first `levels` entries of the hierarchy, with the rest held at `x`.

        This is the multilevel method's coarse problem, coherence term included. Its unknown is a
        prefix of `x`, which is also its start, and its objective equals this problem's.
        """
        if integer("levels", levels, 1) > self._scale + 1:
            raise ValueError(
                f"levels must be at most {self._scale + 1}, the hierarchy's length, not {levels}"
            )
        return CoarseModel(self, self._checked(x), levels - 1)


class CoarseModel(ScaleProblem):
    """f(a + v) = f(a) + ⟨∇f(a), v⟩ + ½⟨v, Gv⟩, for v in one scale. This is exact."""

    _centre: Array
    _slope: Array
    _offset: float
    _origin: tuple[ScaleProblem, Array]
    #: The slope, offset and table of a model from the first release, whose fine problem is lost.
    _stored: tuple[Array, float, dict[str, Array]] | None = None

    def __init__(self, fine: ScaleProblem, x: Array, scale: int) -> None:
        pyramid = fine._pyramid
        size, table = pyramid.sizes[scale], fine._table.head(pyramid.hierarchy[scale][-1] + 1)
        self._set(_pyramid=pyramid, _scale=scale, _table=table, _dtype=fine._dtype)
        value, gradient = fine._value_and_gradient(x)
        held = float(fine._table.values(x, allowed_threads())[len(table.segments) :].sum())
        if not math.isfinite(held):
            raise ValueError(
                "x breaks a constraint on the levels that the coarse model holds fixed"
            )
        self._set(_centre=x[:size], _slope=gradient[:size].copy(), _offset=value + held)
        self._set(_origin=(fine, x))

    @property
    def _gram(self) -> Gram:
        return self._origin[0]._gram

    def __reduce__(self) -> tuple[Any, ...]:
        fine, x = self._origin
        return methodcaller("coarse_model", x, self._scale + 1), (fine,), self._stored

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, dict):
            super().__setstate__(state)
        else:
            table = replace(self._table, **state[2])
            self._set(_stored=state, _slope=np.array(state[0]), _offset=state[1], _table=table)

    def _start(self, threads: int) -> Array:
        return self._centre.copy()

    def _evaluate(
        self, x: Array, out: Array, spare: Array, scratch: Scratch, threads: int
    ) -> float:
        np.subtract(x, self._centre, out=spare)
        out[:] = self._slope
        blocks = range(len(self._table.kinds))
        curvature = 0.5 * self._gram.plan(blocks, self._scale, spare, out, scratch)(threads)
        return self._offset + dot(self._slope, spare) + curvature

    def _identity(self, options: Options) -> Iterator[Any]:
        yield from (self._centre, Sample(self._slope.astype(np.float32)), *self._gram.identity())
        yield from self._table.identity()


class WaveletDeblurring(ScaleProblem):
    """½‖A Wᵀx - observed‖² + penalties, for a blur A and an orthogonal wavelet transform W.

    The coefficients x are ordered as by ``pywt.ravel_coeffs(pywt.wavedecn(u, wavelet,
    "periodization", levels))``. Each sub-band is a block, and block 0 is the approximation. Where
    an axis does not divide by 2^levels, x describes an image that is extended at that axis's end,
    and the blur acts on its crop. The default start is ``coefficients(observed)``.

    Parameters
    ----------
    observed
        The blurred image, with one to three axes. float32 stays float32.
    psf
        The point spread function, used as given. Its centre is index ``size // 2`` on each axis.
    approx
        The penalty on the approximation.
    detail
        One penalty for all details, or one for each level, coarse first.
    wavelet
        An orthogonal wavelet of PyWavelets.
    levels
        The number of decompositions.
    boundary
        "periodic", "reflect" or "zero".

    Examples
    --------
    >>> import fastflex as ff
    >>> problem = ff.WaveletDeblurring(
    ...     np.ones((8, 8)), np.full((3, 3), 1 / 9), approx=ff.Zero(), detail=ff.LogSum(1e-4, 1e-3)
    ... )
    >>> problem.image(ff.solve(problem).x).round(6).min()
    np.float64(1.0)
    """

    _observed: Array
    _psf: Array
    _boundary: str
    _settings: dict[str, Any]

    def __init__(
        self, observed: Any, psf: Any, *, approx: Any, detail: Any, wavelet: Any = "haar",
        levels: int = 1, boundary: str = "periodic",
    ) -> None:  # fmt: skip
        given = real_array("observed", observed)
        pyramid = pyramid_for(checked_shape("observed", given.shape), wavelet, levels)
        checked_psf(psf, given.shape, boundary)
        check_penalty("approx", approx)
        bands = len(pyramid.keys) - 1
        if not isinstance(detail, Sequence) or isinstance(detail, str):
            groups = [(detail, bands * levels)]
        elif len(detail := tuple(detail)) == levels:
            groups = [(penalty, bands) for penalty in detail]
        else:
            raise ValueError(
                f"detail has {len(detail)} penalties, but levels is {levels}; give one penalty, "
                "or one for each level"
            )
        for penalty, _ in groups:
            check_penalty("detail", penalty)
        dtype = working_dtype(given.dtype)
        table = PenaltyTable.of([(approx, 1), *groups], pyramid.edges, dtype)
        require_memory(given.size * dtype.itemsize, "this problem", "use a smaller image")
        self._build(frozen_copy("observed", given), psf, boundary, pyramid, table)
        settings = {"approx": approx, "detail": detail, "wavelet": lasting_wavelet(wavelet)}
        self._set(_settings=settings)

    def _arguments(self) -> dict[str, Any]:
        given = {"observed": self._observed, "psf": self._psf, **self._settings}
        return {**given, "levels": self._scale, "boundary": self._boundary}

    def _build(
        self, observed: Array, psf: Any, boundary: str, pyramid: Pyramid, table: PenaltyTable
    ) -> None:
        self._set(_observed=observed, _psf=np.array(psf), _boundary=boundary, _pyramid=pyramid)
        self._set(_scale=pyramid.levels, _table=table, _dtype=observed.dtype)

    @cached_property
    def _blur(self) -> Convolution:
        pyramid = self._pyramid
        return convolution(
            self._psf.astype(np.float64), self._boundary, pyramid.shape, given=self._psf,
            extended=pyramid.extended, levels=pyramid.levels,
            filter_length=pyramid.filters.shape[1],
        )  # fmt: skip

    @cached_property
    def _gram(self) -> Gram:
        return gram_for(self._blur, self._pyramid)

    def _stepper(self, options: Options) -> Stepper | Method:
        free = options.automatic and options.accelerate and options.step is None
        if not free or self._pyramid.defect > 1e-9:  # Splitting rests on WWᵀ = I.
            return super()._stepper(options)
        self._require_memory(6.5 if self._boundary == "periodic" else 8)

        def start_gradient() -> Array:
            return self._value_and_gradient(self._start(options.threads))[1]

        def plain(x: Array) -> Method:
            return plan_for(None, self, FlexBCPG(self._workspace(options, x), start_gradient))

        splitting = partial(self._splitting, options.threads)
        return Phases(splitting, plain, self._first_iterate(options), options.x0 is None)

    def _splitting(self, threads: int, x: Array, fresh: bool) -> WaveletSplitting:
        """A phase of splitting from x, which if `fresh` is the default start."""
        psf, pyramid, table = self._psf.astype(np.float64), self._pyramid, self._table
        misfit = (
            PeriodicMisfit(self._observed, psf, pyramid.extended, threads)
            if self._boundary == "periodic"
            else EmbeddedMisfit(self._observed, psf, self._boundary, pyramid.extended, threads)
        )
        powers, peak = misfit.grid.powers(misfit.transfer), peak_power(psf, misfit.grid.shape)
        parameter = PenaltyParameter(powers, peak, cautious=not table.convex.all())
        gain, periodic = psf_gain(psf, peak), isinstance(misfit, PeriodicMisfit)
        geometry = psf.shape, self._boundary, pyramid.shape, pyramid.extended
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

    def image(self, x: Any) -> Array:
        """The image that the coefficients `x` describe, in the shape of `observed`."""
        return self._pyramid.image(self._checked(x), allowed_threads())

    def coefficients(self, image: Any) -> Array:
        """The coefficients of `image`, which is extended by repeating its edge where need be."""
        checked = frozen_copy("image", image)
        if checked.shape != self._observed.shape:
            raise ValueError(
                f"image has shape {checked.shape}, but observed {self._observed.shape}"
            )
        return self._pyramid.coefficients(checked, "edge", allowed_threads())

    def _start(self, threads: int) -> Array:
        return self._pyramid.coefficients(self._observed, "edge", threads)

    def _evaluate(
        self, x: Array, out: Array, spare: Array, scratch: Scratch, threads: int
    ) -> float:
        pyramid, blur = self._pyramid, self._blur
        image, residual = spare.reshape(pyramid.extended), out.reshape(pyramid.extended)
        pyramid.synthesis(pyramid.levels, x, image, scratch)(threads)
        blur.plan(image, residual, scratch)(threads)
        if pyramid.shape == pyramid.extended:
            combine(out, 1, self._observed.ravel(), -1, threads)
        else:
            residual[pyramid.crop] -= self._observed
        value = 0.5 * float(self._table.squares(out, threads).sum())
        blur.plan(residual, image, scratch, adjoint=True)(threads)
        pyramid.analysis(pyramid.levels, image, out, scratch)(threads)
        return value

    def _doubt(self, x: Array, objective: float, threads: int) -> str | None:
        model = self._observed, self._settings["wavelet"], self._pyramid, self._table
        return fitted_noise(*model, x, objective, threads)

    def _identity(self, options: Options) -> Iterator[Any]:
        yield from (self._observed, *self._gram.identity(), *self._table.identity())
