"""The blur and the wavelet transform as SciPy operators."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from fastflex._imaging.convolution import checked_psf, convolution
from fastflex._imaging.pyramid import Pyramid, checked_shape
from fastflex._imaging.separable import Scratch
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array, working_dtype
from fastflex._support.limits import allowed_threads


class _RealOperator(LinearOperator, ABC):
    """Keeps float32, and takes complex vectors part by part."""

    @abstractmethod
    def _apply(self, x: Array, adjoint: bool) -> Array:
        """The product with a flat, contiguous array of floats."""

    def _either(self, x: Any, adjoint: bool) -> Array:
        given = np.asarray(x)
        if given.dtype.kind == "c":
            return self._either(given.real, adjoint) + 1j * self._either(given.imag, adjoint)
        return self._apply(
            np.require(given, working_dtype(given.dtype), ["C", "A"]).ravel(), adjoint
        )

    def _matvec(self, x: Any) -> Array:
        return self._either(x, False)

    def _rmatvec(self, x: Any) -> Array:
        return self._either(x, True)


class Blur(_RealOperator):
    """Convolution of flattened images of `shape` with `psf`, as by `scipy.ndimage.convolve`.

    The PSF is used as given, and its centre is index ``size // 2`` on each axis. The boundaries
    "periodic", "reflect" and "zero" are SciPy's "wrap", "reflect" and "constant".

    >>> Blur((3,), [1.0, 2.0, 3.0], "zero") @ np.array([0.0, 1.0, 0.0])
    array([1., 2., 3.])
    """

    __module__ = "fastflex"

    def __init__(self, shape: Any, psf: Any, boundary: str = "periodic") -> None:
        grid = checked_shape("shape", shape)
        self._blur = convolution(checked_psf(psf, grid, boundary), boundary, grid, given=psf)
        super().__init__(np.dtype(np.float64), (math.prod(grid),) * 2)

    def _apply(self, x: Array, adjoint: bool) -> Array:
        source = x.reshape(self._blur.shape)
        target = aligned(source.shape, source.dtype)
        self._blur.plan(source, target, Scratch(), adjoint)(allowed_threads())
        return target.ravel()


class Wavelet(_RealOperator):
    """From flattened images of `shape` to their coefficients, ordered as in `WaveletDeblurring`.

    An axis that does not divide by 2^levels is extended by zeros. The adjoint is the synthesis.

    >>> Wavelet((2, 2)) @ np.array([1.0, 1.0, 1.0, 1.0])
    array([2., 0., 0., 0.])
    """

    __module__ = "fastflex"

    def __init__(self, shape: Any, wavelet: Any = "haar", levels: int = 1) -> None:
        self._pyramid = Pyramid(checked_shape("shape", shape), wavelet, levels)
        super().__init__(np.dtype(np.float64), (self._pyramid.size, math.prod(self._pyramid.shape)))

    def _apply(self, x: Array, adjoint: bool) -> Array:
        pyramid, threads = self._pyramid, allowed_threads()
        if adjoint:
            return pyramid.image(np.require(x, requirements="W"), threads).ravel()
        return pyramid.coefficients(x.reshape(pyramid.shape), "constant", threads)
