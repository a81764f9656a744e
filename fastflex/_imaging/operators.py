"""The blur and the wavelet transform as SciPy operators."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pywt
from scipy.sparse.linalg import LinearOperator

from fastflex._imaging.convolution import Convolution, checked_psf, convolution
from fastflex._imaging.pyramid import Pyramid, checked_shape
from fastflex._imaging.separable import Scratch
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array, working_dtype
from fastflex._support.limits import allowed_threads
from fastflex._support.pickling import Rebuilt


def lasting_wavelet(wavelet: Any) -> Any:
    """A checked wavelet, in a form that shows it orthogonal after a pickle has lost its flag."""
    if isinstance(wavelet, str):
        return wavelet
    low, high = wavelet.dec_lo, wavelet.dec_hi
    return pywt.Wavelet(wavelet.name, (low, high, low[::-1], high[::-1]))


class _RealOperator(Rebuilt, LinearOperator, ABC):
    """Keeps float32, and takes complex vectors part by part."""

    _xp: Any  # The array library, which later versions of SciPy note.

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

    _blur: Convolution
    _psf_type: np.dtype

    def __init__(self, shape: Any, psf: Any, boundary: str = "periodic") -> None:
        grid = checked_shape("shape", shape)
        self._blur = convolution(checked_psf(psf, grid, boundary), boundary, grid, given=psf)
        self._psf_type = np.asarray(psf).dtype
        super().__init__(np.dtype(np.float64), (math.prod(grid),) * 2)

    def _arguments(self) -> dict[str, Any]:
        psf = self._blur.psf.astype(self._psf_type)
        return {"shape": self._blur.shape, "psf": psf, "boundary": self._blur.boundary}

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

    _pyramid: Pyramid
    _wavelet: Any

    def __init__(self, shape: Any, wavelet: Any = "haar", levels: int = 1) -> None:
        self._pyramid = Pyramid(checked_shape("shape", shape), wavelet, levels)
        self._wavelet = lasting_wavelet(wavelet)
        super().__init__(np.dtype(np.float64), (self._pyramid.size, math.prod(self._pyramid.shape)))

    def _arguments(self) -> dict[str, Any]:
        pyramid = self._pyramid
        return {"shape": pyramid.shape, "wavelet": self._wavelet, "levels": pyramid.levels}

    def _apply(self, x: Array, adjoint: bool) -> Array:
        pyramid, threads = self._pyramid, allowed_threads()
        if adjoint:
            return pyramid.image(np.require(x, requirements="W"), threads).ravel()
        return pyramid.coefficients(x.reshape(pyramid.shape), "constant", threads)
