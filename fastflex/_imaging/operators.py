"""The blur, the wavelet transform and Kronecker products, as SciPy operators."""

import math
import sys
from abc import ABC, abstractmethod
from functools import partialmethod
from itertools import pairwise
from operator import methodcaller
from typing import Any

import numpy as np
import pywt
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from fastflex._imaging.convolution import Convolution, checked_psf, convolution
from fastflex._imaging.psf_grid import Grid, kept
from fastflex._imaging.pyramid import Pyramid, checked_shape
from fastflex._imaging.separable import Scratch
from fastflex._problems.operators import checked_matrix
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array, working_dtype
from fastflex._support.limits import allowed_threads
from fastflex._support.pickling import Rebuilt

# A factor with less than this share of non-zeros is held as sparse.
_DENSE = 0.1


def lasting_wavelet(wavelet: Any) -> Any:
    """A checked wavelet, in a form that shows it orthogonal after a pickle has lost its flag."""
    if isinstance(wavelet, str):
        return wavelet
    low, high = wavelet.dec_lo, wavelet.dec_hi
    return pywt.Wavelet(wavelet.name, (low, high, low[::-1], high[::-1]))


class _Composable(LinearOperator):
    """With a PyLops operator on its right it makes a PyLops operator, as it does on the left."""

    _xp: Any  # The array library, which later versions of SciPy note.

    def _with(self, name: str, *other: Any) -> Any:
        pylops = sys.modules.get("pylops")
        if other and pylops and isinstance(other[0], pylops.LinearOperator):
            return getattr(pylops.aslinearoperator(self), name)(*other)
        result = getattr(LinearOperator, name)(self, *other)
        if isinstance(result, LinearOperator) and not isinstance(result, _Composable):
            return _Composed(result, (methodcaller(name, *other), (self,)))
        return result

    dot, __add__ = partialmethod(_with, "dot"), partialmethod(_with, "__add__")
    __rmul__, __neg__ = partialmethod(_with, "__rmul__"), partialmethod(_with, "__neg__")
    __truediv__, __pow__ = partialmethod(_with, "__truediv__"), partialmethod(_with, "__pow__")
    adjoint, transpose = partialmethod(_with, "adjoint"), partialmethod(_with, "transpose")
    H, T = property(methodcaller("adjoint")), property(methodcaller("transpose"))


class _Composed(_Composable):
    """What SciPy made of one of ours. It is pickled as the `recipe` that made it."""

    def __init__(self, made: LinearOperator, recipe: tuple[Any, ...]) -> None:
        super().__init__(made.dtype, made.shape)
        self.made, self.recipe = made, recipe

    def _matvec(self, x: Any) -> Array:
        return self.made.matvec(x)

    def _rmatvec(self, x: Any) -> Array:
        return self.made.rmatvec(x)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.recipe


class _RealOperator(Rebuilt, _Composable, ABC):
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
    "periodic", "reflect" and "zero" are SciPy's "wrap", "reflect" and "constant". A PSF that varies
    is a `psf.Grid`.

    >>> Blur((3,), [1.0, 2.0, 3.0], "zero") @ np.array([0.0, 1.0, 0.0])
    array([1., 2., 3.])
    """

    _blur: Convolution
    _psf: Array | Grid

    def __init__(self, shape: Any, psf: Any, boundary: str = "periodic") -> None:
        grid = checked_shape("shape", shape)
        self._blur = convolution(checked_psf(psf, grid, boundary), boundary, grid, given=psf)
        self._psf = kept(psf)
        super().__init__(np.dtype(np.float64), (math.prod(grid),) * 2)

    def _arguments(self) -> dict[str, Any]:
        return {"shape": self._blur.shape, "psf": self._psf, "boundary": self._blur.boundary}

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

    @property
    def blocks(self) -> list[slice]:
        """Where each sub-band lies among the coefficients, as `Problem` takes them."""
        return [slice(*ends) for ends in pairwise(self._pyramid.edges.tolist())]

    @property
    def hierarchy(self) -> list[list[int]]:
        """The approximation's block, and then each level's details, coarse first."""
        return [list(level) for level in self._pyramid.hierarchy]

    def _arguments(self) -> dict[str, Any]:
        pyramid = self._pyramid
        return {"shape": pyramid.shape, "wavelet": self._wavelet, "levels": pyramid.levels}

    def _apply(self, x: Array, adjoint: bool) -> Array:
        pyramid, threads = self._pyramid, allowed_threads()
        if adjoint:
            return pyramid.image(np.require(x, requirements="W"), threads).ravel()
        return pyramid.coefficients(x.reshape(pyramid.shape), "constant", threads)


class Kronecker(Rebuilt, _Composable):
    """One matrix for each axis: ``Kronecker(R, C) @ u.ravel()`` is ``(R @ u @ C.T).ravel()``.

    The factors are dense or sparse, real or complex, and of any shape. They are copied.

    >>> Kronecker([[1, 1]], [[2, 0], [0, 3]]) @ np.array([1.0, 2.0, 3.0, 4.0])
    array([ 8., 18.])
    """

    _factors: list[Any]
    _cast: dict[tuple[bool, bool], list[Any]]

    def __init__(self, *factors: Any) -> None:
        if not factors:
            raise TypeError("Kronecker needs one matrix for each axis, but got no factors")
        self._factors, self._cast = [], {}
        for number, given in enumerate(factors):
            factor = checked_matrix(f"factors[{number}]", given, np.float64)
            thin = not scipy.sparse.issparse(factor) and np.mean(factor != 0) < _DENSE
            self._factors.append(scipy.sparse.csr_array(factor) if thin else factor)
        shape = tuple(math.prod(factor.shape[k] for factor in self._factors) for k in (0, 1))
        super().__init__(np.result_type(*(factor.dtype for factor in self._factors)), shape)

    def _arguments(self) -> dict[str, Any]:
        return {"factors": tuple(self._factors)}

    def _apply(self, x: Any, adjoint: bool) -> Array:
        x = np.asarray(x)
        single = working_dtype(x.real.dtype) == np.float32
        if (adjoint, single) not in self._cast:
            precision = np.dtype(np.float32 if single else np.float64)
            kind = np.result_type(precision, 1j) if self.dtype.kind == "c" else precision
            factors = (factor.conj().T if adjoint else factor for factor in self._factors)
            self._cast[adjoint, single] = [factor.astype(kind) for factor in factors]
        for factor in self._cast[adjoint, single]:  # Each axis is done, and then becomes the last.
            x = (factor @ x.reshape(factor.shape[1], -1)).T
        return x.ravel()

    def _matvec(self, x: Any) -> Array:
        return self._apply(x, False)

    def _rmatvec(self, x: Any) -> Array:
        return self._apply(x, True)
