"""What problems over wavelet coefficients share, and their coarse models."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from operator import methodcaller
from typing import Any

import numpy as np

from fastflex._checkpoint.identity import Sample
from fastflex._imaging.constants import WaveletConstants
from fastflex._imaging.convolution import Convolution, checked_psf, convolution
from fastflex._imaging.gram import BandedGram, Gram
from fastflex._imaging.operators import lasting_wavelet
from fastflex._imaging.psf_grid import Grid
from fastflex._imaging.pyramid import Pyramid
from fastflex._imaging.separable import Scratch
from fastflex._imaging.workspace import WaveletWorkspace
from fastflex._problems.composite import Composite
from fastflex._problems.modulus import paired
from fastflex._problems.operators import as_pairs
from fastflex._proximal.table import PenaltyTable
from fastflex._proximal.user import check_penalty
from fastflex._solver.interface import Method, Options
from fastflex._support.checks import Array, frozen_copy, integer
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
        needed = images * int(self._table.edges[-1]) * self._dtype.itemsize
        require_memory(needed, "this solve", "use float32, or a smaller image")

    def _workspace(self, options: Options, x: Array | None = None) -> WaveletWorkspace:
        images = 4.5 + (self._pyramid.levels > 1) + (len(self._pyramid.shape) == 3)
        self._require_memory(images + (0 if isinstance(self._gram, BandedGram) else 4))
        x, shape = self._first_iterate(options) if x is None else x, (self._scale, self._evaluate)
        return WaveletWorkspace(self._table, x, self._constants, options, *shape)

    def _is_solved(self, method: Method, options: Options, share: float, effort: int) -> bool:
        gap = self._gap(method.x, options.threads, self._curvature())
        return gap.is_within(share, effort, method.stationarity())

    def _curvature(self) -> float:
        """About ‖A‖²."""
        return self._constants.whole

    @abstractmethod
    def _model_identity(self) -> Iterator[Any]:
        """What tells this G from others."""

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
        table = fine._table.only(0, pyramid.hierarchy[scale][-1] + 1)
        size = int(table.edges[-1])
        self._set(_pyramid=pyramid, _scale=scale, _table=table, _dtype=fine._dtype)
        value, gradient = fine._value_and_gradient(x)
        held = float(fine._table.values(x, allowed_threads())[len(table.segments) :].sum())
        if not math.isfinite(held):
            raise ValueError(
                "x breaks a constraint on the levels that the coarse model holds fixed"
            )
        self._set(_centre=x[:size], _slope=gradient[:size].copy(), _offset=value + held)
        self._set(_origin=(fine, x), _pairs=fine._pairs)

    @property
    def _gram(self) -> Gram:
        return self._origin[0]._gram

    def __reduce__(self) -> tuple[Any, ...]:
        fine, x = self._origin
        return (
            methodcaller("coarse_model", self._outside(x), self._scale + 1),
            (fine,),
            self._stored,
        )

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

    def _model_identity(self) -> Iterator[Any]:
        return self._origin[0]._model_identity()

    def _identity(self, options: Options) -> Iterator[Any]:
        yield from (self._centre, Sample(self._slope.astype(np.float32)), *self._model_identity())
        yield from self._table.identity()


class WaveletProblem(ScaleProblem):
    """A problem over all the coefficients of an image."""

    _settings: dict[str, Any]

    def _lay_out(
        self, pyramid: Pyramid, dtype: np.dtype, approx: Any, detail: Any, wavelet: Any
    ) -> None:
        """Check the penalties, and set up the blocks."""
        check_penalty("approx", approx)
        bands, levels = len(pyramid.keys) - 1, pyramid.levels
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
        table = PenaltyTable.of([(approx, 1), *groups], pyramid.edges, dtype)
        settings = {"approx": approx, "detail": detail, "wavelet": lasting_wavelet(wavelet)}
        self._set(_table=paired(table) if self._pairs else table, _pyramid=pyramid, _scale=levels)
        self._set(_settings={**settings, "levels": levels}, _dtype=dtype)

    def _blur_for(self, psf: Array | Grid, boundary: str, for_gram: bool = True) -> Convolution:
        pyramid = self._pyramid
        return convolution(
            checked_psf(psf, pyramid.shape, boundary), boundary, pyramid.shape, given=psf,
            extended=pyramid.extended, levels=pyramid.levels * for_gram,
            filter_length=pyramid.filters.shape[1],
        )  # fmt: skip

    def image(self, x: Any) -> Array:
        """The image that the coefficients `x` describe."""
        return self._pyramid.image(self._outside(self._checked(x)), allowed_threads())

    def coefficients(self, image: Any) -> Array:
        """The coefficients of `image`, which is extended by repeating its edge where need be."""
        checked = frozen_copy("image", as_pairs(image) if self._pairs else image)
        checked = self._outside(checked) if self._pairs else checked
        if checked.shape != self._pyramid.shape:
            raise ValueError(f"image has shape {checked.shape}, not {self._pyramid.shape}")
        return self._pyramid.coefficients(checked, "edge", allowed_threads())
