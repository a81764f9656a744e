"""PyLops's convolutions and wavelet transforms, as ours."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse.linalg

from fastflex._imaging.convolution import Banded, Convolution, convolution
from fastflex._imaging.pyramid import Pyramid
from fastflex._imaging.separable import Scratch
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array
from fastflex._support.limits import allowed_threads
from fastflex.compat._recognition import agree, is_real, kind_of, log

# A probe repeats after so many entries. It is a prime, so no shift by rows leaves it as it was.
_PERIOD = 65521


class Transform:
    """A wavelet transform as PyLops has it: padded to powers of two, with nested sub-bands."""

    def __init__(self, pyramid: Pyramid) -> None:
        self.pyramid = pyramid
        self.places = []  # Each block's place in their array.
        for block in range(len(pyramid.edges) - 1):
            level, key = pyramid.place(block)
            shape = pyramid.shapes[max(level - 1, 0)]
            nested = tuple(slice(k * n, (k + 1) * n) for k, n in zip(key, shape, strict=True))
            self.places.append((slice(*pyramid.edges[block : block + 2]), nested, shape))

    def ours(self, x: Array) -> Array:
        """Their coefficients, in our order."""
        out, grid = aligned(x.size, x.dtype), x.reshape(self.pyramid.extended)
        for flat, nested, shape in self.places:
            out[flat].reshape(shape)[...] = grid[nested]
        return out

    def theirs(self, x: Array) -> Array:
        """Our coefficients, in their order."""
        grid = np.empty(self.pyramid.extended, x.dtype)
        for flat, nested, shape in self.places:
            grid[nested] = x[flat].reshape(shape)
        return grid.ravel()


@dataclass(frozen=True, eq=False)
class Recognised:
    """A blur after a wavelet synthesis, or either one alone, on flat arrays in PyLops's order."""

    shape: tuple[int, ...]
    psf: Array | None
    blur: Convolution | None
    transform: Transform | None
    dtype: np.dtype

    def _blurred(self, image: Array, adjoint: bool) -> Array:
        if self.blur is None:
            return image
        out = aligned(self.shape, self.dtype)
        self.blur.plan(image, out, Scratch(), adjoint)(allowed_threads())
        return out

    def matvec(self, x: Array) -> Array:
        x = np.require(x, self.dtype, ["C", "A"])
        if self.transform:
            x = self.transform.pyramid.image(self.transform.ours(x), allowed_threads())
        return self._blurred(x.reshape(self.shape), False).ravel()

    def rmatvec(self, u: Array) -> Array:
        image = self._blurred(np.require(u, self.dtype, ["C", "A"]).reshape(self.shape), True)
        if self.transform is None:
            return image.ravel()
        pyramid = self.transform.pyramid
        return self.transform.theirs(pyramid.coefficients(image, "constant", allowed_threads()))

    def squared_norm(self, tol: float) -> float:
        """‖·‖² itself and not a bound, since a default step, and so each iterate, rests on it."""
        blur, exact = self.blur, self.transform is None or self.transform.pyramid.gain == 1
        if exact and isinstance(blur, Banded) and len(blur.terms) == 1:
            return math.prod(map(_squared_norm, blur.terms[0], self.shape))
        size = math.prod(self.shape)
        if size == 1:
            return float(self.matvec(self.rmatvec(np.ones(1)))[0])
        gram = scipy.sparse.linalg.LinearOperator(
            (size, size), lambda u: self.matvec(self.rmatvec(u)), dtype=self.dtype
        )
        start = 1 + np.random.default_rng(0).standard_normal(size)
        return float(scipy.sparse.linalg.eigsh(gram, 1, v0=start, tol=tol)[0][0])


def _squared_norm(taps: Array, size: int) -> float:
    """‖·‖² of a convolution along one axis, with a zero boundary."""
    offsets = len(taps) // 2 - np.arange(len(taps))
    used = (np.abs(offsets) < size) & (taps != 0)
    if not used.any():
        return 0.0
    band = scipy.sparse.diags_array(list(taps[used]), offsets=offsets[used], shape=(size, size))
    gram, width = band.T @ band, min(int(np.ptp(offsets[used])) + 1, size)
    lower = np.array([np.pad(gram.diagonal(k), (0, k)) for k in range(width)])
    top = (size - 1, size - 1)
    return float(scipy.linalg.eigvals_banded(lower, True, select="i", select_range=top)[0])


def _factors(operator: Any, adjoint: bool = False) -> list[tuple[Any, bool]]:
    """The factors of a product from left to right, each with whether it is taken adjoint."""
    kind = kind_of(operator, "pylops")
    if kind in ("_AdjointLinearOperator", "_TransposedLinearOperator"):
        return _factors(operator.args[0], not adjoint)
    if kind in ("_ProductLinearOperator", "_ScaledLinearOperator"):
        parts = operator.args[::-1] if adjoint else operator.args
        return [factor for part in parts for factor in _factors(part, adjoint)]
    if kind in ("LinearOperator", "Convolve1D") and hasattr(operator, "Op"):
        return _factors(operator.Op, adjoint)
    return [(operator, adjoint)]


def _transform(operator: Any) -> Transform:
    shape, extended = (tuple(map(int, dims)) for dims in (operator.dims, operator.dimsd))
    return Transform(Pyramid(shape, operator.wavelet, operator.level, extended))


def _guess(operator: Any, dtype: np.dtype) -> Recognised | None:
    factors = _factors(operator)
    scale = math.prod(factor for factor, _ in factors if np.ndim(factor) == 0)
    factors = [pair for pair in factors if np.ndim(pair[0])]
    psf = blur = transform = None
    if kind_of(factors[-1][0], "pylops") in ("DWT", "DWT2D", "DWTND") and factors[-1][1]:
        transform = _transform(factors.pop()[0])
        shape = transform.pyramid.shape
    if factors:
        (theirs, flipped), kinds = factors[0], ("_Convolve1Dshort", "Convolve2D", "ConvolveND")
        if len(factors) > 1 or kind_of(theirs, "pylops") not in kinds:
            return None
        # PyLops has padded the PSF to an odd size, with its offset at the centre.
        psf, shape = np.flip(theirs.h) if flipped else theirs.h, tuple(map(int, theirs.dims))
        if not (is_real(psf, scale) and (psf := scale * psf).any() and psf.ndim == len(shape)):
            return None
        blur = convolution(psf.astype(np.float64), "zero", shape, given=psf)
    if len(shape) > 3 or (transform and transform.pyramid.shape != shape):
        return None
    return Recognised(shape, psf, blur, transform, dtype)


def recognise(operator: Any, dtype: Any) -> Recognised | None:
    """Ours for a PyLops operator that acts on real vectors of `dtype`, if a probe confirms it."""
    try:
        guess = _guess(operator, np.dtype(np.float64))
        if guess is None or np.dtype(operator.dtype).kind != "f":
            return None
        pattern = np.random.default_rng(0).random(min(operator.shape[1], _PERIOD)) - 0.5
        probe = np.resize(pattern.astype(dtype), operator.shape[1])
        with scipy.fft.set_workers(allowed_threads()):  # Their product is much of a short run.
            theirs = operator.matvec(probe)
        ours = guess.matvec(probe)
    except (AttributeError, TypeError, ValueError) as error:  # It is built otherwise than we know.
        log.debug("%r takes the general path: %s", operator, error)
        return None
    inputs = [probe] if guess.psf is None else [probe, guess.psf * 1.0]
    eps = max(float(np.finfo(array.dtype).eps) for array in inputs)
    if theirs.dtype not in (np.float32, np.float64) or ours.shape != theirs.shape:
        return None
    if not agree(ours, theirs, eps):
        log.debug("%r takes the general path: it answers a probe otherwise than ours", operator)
        return None
    return Recognised(guess.shape, guess.psf, guess.blur, guess.transform, theirs.dtype)
