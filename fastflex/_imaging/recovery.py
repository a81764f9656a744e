"""The paper's problem, with any linear operator in place of the blur."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from fastflex._imaging.gram import Gram, gram_for
from fastflex._imaging.operator_gram import ComplexGram, MatrixGram, OperatorGram, kronecker_gram
from fastflex._imaging.operators import Blur, Kronecker
from fastflex._imaging.pyramid import checked_shape, pyramid_for
from fastflex._imaging.scales import WaveletProblem
from fastflex._imaging.separable import Scratch
from fastflex._problems.operators import Operator, as_pairs, is_complex, is_operator
from fastflex._solver.interface import Options
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array, frozen_copy, working_dtype
from fastflex._support.norms import dot


class WaveletRecovery(WaveletProblem):
    """½‖operator·Wᵀx - observed‖² + penalties, for an orthogonal wavelet transform W.

    It has the members of `WaveletDeblurring`, and starts from zero. If the operator or the data are
    complex then so is x, and the penalties act on its modulus.

    Parameters
    ----------
    operator
        A matrix, or a SciPy or PyLops operator, on flattened images of `shape`. With a real
        `Kronecker`, `Blur` or matrix, a step on the coarser levels costs less than a full one.
    observed
        One number for each of its rows, in any shape. Single precision is kept.
    shape
        That of the image, with one to three axes.
    approx, detail, wavelet, levels
        As in `WaveletDeblurring`.

    Examples
    --------
    >>> import fastflex as ff
    >>> halving = np.kron(np.eye(2), [0.5, 0.5])
    >>> problem = ff.WaveletRecovery(
    ...     ff.Kronecker(halving, halving), [[1, 2], [3, 4]], (4, 4),
    ...     approx=ff.Zero(), detail=ff.L1(1),
    ... )
    >>> problem.image(ff.solve(problem).x)[0].round(4)
    array([1., 1., 2., 2.])
    """

    _operator: Operator
    _data: Array

    def __init__(
        self, operator: Any, observed: Any, shape: Any, *, approx: Any, detail: Any,
        wavelet: Any = "haar", levels: int = 1,
    ) -> None:  # fmt: skip
        pyramid = pyramid_for(checked_shape("shape", shape), wavelet, levels)
        pairs = is_complex(operator) or is_complex(observed)
        data = frozen_copy("observed", as_pairs(observed) if pairs else observed).ravel()
        linear = Operator(operator, working_dtype(data.dtype), pairs)
        rows, columns = linear.given.shape
        if columns != math.prod(pyramid.shape):
            raise ValueError(
                f"operator has {columns} columns, but an image of shape {pyramid.shape} has "
                f"{math.prod(pyramid.shape)} pixels"
            )
        if data.size != linear.shape[0]:
            raise ValueError(f"observed has {np.size(observed)} entries, but operator {rows} rows")
        self._set(_operator=linear, _data=data, _pairs=pairs)
        self._lay_out(pyramid, data.dtype, approx, detail, wavelet)

    def _arguments(self) -> dict[str, Any]:
        given = {"operator": self._operator.given, "observed": self._outside(self._data)}
        return {**given, "shape": self._pyramid.shape, **self._settings}

    @cached_property
    def _gram(self) -> Gram:
        given, pyramid = self._operator.given, self._pyramid
        if self._pairs:
            return ComplexGram(self._operator, pyramid)
        if type(given) is Blur and given._blur.shape == pyramid.shape:
            return gram_for(
                self._blur_for(given._arguments()["psf"], given._blur.boundary), pyramid
            )
        if type(given) is Kronecker and (gram := kronecker_gram(given._factors, pyramid)):
            return gram
        return (OperatorGram if is_operator(given) else MatrixGram)(self._operator, pyramid)

    def _start(self, threads: int) -> Array:
        return aligned(int(self._table.edges[-1]), self._dtype, zero=True)

    def _evaluate(
        self, x: Array, out: Array, spare: Array, scratch: Scratch, threads: int
    ) -> float:
        pyramid, residual = self._pyramid, -self._data
        if x.any():
            image = pyramid.image(self._outside(x), threads).ravel().view(x.dtype)
            residual += self._operator.product(image)
        back = np.require(self._operator.transposed(residual), x.dtype, ["C", "W"])
        image = self._outside(back).reshape(pyramid.shape)
        out[:] = pyramid.coefficients(image, "constant", threads).view(x.dtype)
        return 0.5 * dot(residual, residual)

    def _model_identity(self) -> Iterator[Any]:
        yield from ("recovery", self._pyramid.shape, self._pyramid.filters)
        yield from self._operator.identity()

    def _identity(self, options: Options) -> Iterator[Any]:
        yield from (self._data, *self._model_identity(), *self._table.identity())
