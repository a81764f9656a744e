"""PyLops's convolutions and wavelet transforms, as ours."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from fastflex._imaging.convolution import Convolution, rank_one_terms
from fastflex._imaging.fourier import fast_size
from fastflex._imaging.grid import ROUNDING
from fastflex._imaging.pyramid import Pyramid
from fastflex._imaging.separable import Scratch, Task
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array
from fastflex._support.limits import allowed_threads
from fastflex._support.norms import largest_eigenvalue
from fastflex.compat._convolution import same_size
from fastflex.compat._recognition import agree, is_real, kind_of, log, probe

# Beyond so many taps, iterating with a convolution finds its norm sooner than factoring it.
_MOST_TAPS = 256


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
    transform: Transform | None
    dtype: np.dtype
    threads: int

    @cached_property
    def blur(self) -> Convolution:
        assert self.psf is not None
        return same_size(self.psf, self.shape)

    @cached_property
    def _plans(self) -> tuple[Array, Array, list[Task]]:
        """Two buffers, and the blur and its adjoint from the first to the second."""
        source, target, scratch = *aligned((2, *self.shape), self.dtype), Scratch()
        return (
            source,
            target,
            [self.blur.plan(source, target, scratch, way) for way in (False, True)],
        )

    def _blurred(self, image: Array, adjoint: bool) -> Array:
        if self.psf is None:
            return image
        source, target, tasks = self._plans
        source[...] = image
        tasks[adjoint](self.threads)
        return target.copy()

    def matvec(self, x: Array) -> Array:
        x = np.require(x, self.dtype, ["C", "A"])
        if self.transform:
            x = self.transform.pyramid.image(self.transform.ours(x), self.threads)
        return self._blurred(x.reshape(self.shape), False).ravel()

    def rmatvec(self, u: Array) -> Array:
        image = self._blurred(np.require(u, self.dtype, ["C", "A"]).reshape(self.shape), True)
        if self.transform is None:
            return image.ravel()
        pyramid = self.transform.pyramid
        return self.transform.theirs(pyramid.coefficients(image, "constant", self.threads))

    def squared_norm(self, tol: float) -> float:
        """‖·‖² itself and not a bound, since a default step, and so each iterate, rests on it."""
        psf, exact = self.psf, self.transform is None or self.transform.pyramid.gain == 1
        if exact and psf is not None and max(psf.shape) <= _MOST_TAPS:
            terms = rank_one_terms(psf.astype(np.float64), ROUNDING)
            if len(terms) == 1:
                return math.prod(map(_squared_norm, terms[0], self.shape))
        size = math.prod(self.shape)
        if size == 1:
            return float(self.matvec(self.rmatvec(np.ones(1)))[0])
        gram = scipy.sparse.linalg.LinearOperator(
            (size, size), lambda u: self.matvec(self.rmatvec(u)), dtype=self.dtype
        )
        start = 1 + np.random.default_rng(0).standard_normal(size)
        return float(scipy.sparse.linalg.eigsh(gram, 1, v0=start, tol=tol)[0][0])


def _squared_norm(taps: Array, size: int) -> float:
    """‖·‖² of a convolution along one axis, with a zero boundary.

    The largest eigenvalues of AᵀA crowd just below the peak of the filter's power spectrum. Those
    of (shift - AᵀA)⁻¹ lie well apart, if the shift is barely above that peak.
    """
    rows = np.arange(size)[:, None] + np.arange(len(taps)) - len(taps) // 2
    columns = taps * ((rows >= 0) & (rows < size))
    diagonals = -np.einsum("it,td", columns, scipy.linalg.toeplitz(taps, 0 * taps), order="F")
    count = fast_size(16 * max(size, len(taps)))
    # Bernstein's inequality bounds what the spectrum can do between its samples.
    shift = np.abs(np.fft.rfft(taps, count)).max() ** 2 * (1 + (np.pi * len(taps) / count) ** 2)
    diagonals[0] += shift * (1 + 1e-12)
    factor = scipy.linalg.cholesky_banded(diagonals, overwrite_ab=True, lower=True), True
    inverse = partial(scipy.linalg.cho_solve_banded, factor, check_finite=False)
    return float(shift * (1 + 1e-12) - 1 / largest_eigenvalue(inverse, size, taps.dtype))


def _factors(operator: Any, adjoint: bool = False) -> list[tuple[Any, bool]]:
    """The factors of a product from left to right, each with whether it is taken adjoint."""
    kind = kind_of(operator, "pylops")
    if kind in ("_AdjointLinearOperator", "_TransposedLinearOperator"):
        return _factors(operator.args[0], not adjoint)
    if kind in ("_ProductLinearOperator", "_ScaledLinearOperator"):
        parts = operator.args[::-1] if adjoint else operator.args
        return [factor for part in parts for factor in _factors(part, adjoint)]
    if kind in ("LinearOperator", "Convolve1D", "Gradient") and hasattr(operator, "Op"):
        return _factors(operator.Op, adjoint)
    return [(operator, adjoint)]


def factors_of(operator: Any) -> tuple[Any, list[tuple[Any, bool]]]:
    """The product of the numbers among an operator's `_factors`, and the rest of them."""
    factors = _factors(operator)
    numbers: list[Any] = [factor for factor, _ in factors if np.isscalar(factor)]
    return math.prod(numbers), [pair for pair in factors if not np.isscalar(pair[0])]


def psf_of(theirs: Any, flipped: bool, scale: Any) -> tuple[Array, tuple[int, ...]]:
    """The PSF and shape of `scale` times a PyLops convolution or its adjoint, or `ValueError`."""
    if kind_of(theirs, "pylops") not in ("_Convolve1Dshort", "Convolve2D", "ConvolveND"):
        raise ValueError(f"{theirs!r} is not a convolution")
    # PyLops has padded the PSF to an odd size, with its offset at the centre.
    psf, shape = np.flip(theirs.h) if flipped else theirs.h, tuple(map(int, theirs.dims))
    if not (is_real(psf, scale) and (psf := scale * psf).any() and psf.ndim == len(shape)):
        raise ValueError(f"{theirs!r} has no real PSF of its own count of axes")
    return psf, shape


def _transform(operator: Any) -> Transform:
    shape, extended = (tuple(map(int, dims)) for dims in (operator.dims, operator.dimsd))
    return Transform(Pyramid(shape, operator.wavelet, operator.level, extended))


def _guess(operator: Any) -> tuple[tuple[int, ...], Array | None, Transform | None]:
    (scale, factors), psf, transform = factors_of(operator), None, None
    if kind_of(factors[-1][0], "pylops") in ("DWT", "DWT2D", "DWTND") and factors[-1][1]:
        transform = _transform(factors.pop()[0])
        shape = transform.pyramid.shape
    if factors:
        psf, shape = psf_of(*factors.pop(), scale)
    if factors or (transform and (len(shape) > 3 or transform.pyramid.shape != shape)):
        raise ValueError("it is no blur of a wavelet synthesis")
    return shape, psf, transform


def recognise(operator: Any, dtype: Any) -> Recognised | None:
    """Ours for a PyLops operator that acts on real vectors of `dtype`, if a probe confirms it."""
    try:
        guess = _guess(operator)
        vector, theirs = probe(operator, dtype)
        if np.dtype(operator.dtype).kind != "f" or theirs.dtype not in (np.float32, np.float64):
            return None
        ours = Recognised(*guess, theirs.dtype, allowed_threads())
        product = ours.matvec(vector)
    except (AttributeError, TypeError, ValueError) as error:  # It is built otherwise than we know.
        log.debug("%r takes the general path: %s", operator, error)
        return None
    psf = vector if ours.psf is None else ours.psf
    if product.shape == theirs.shape and agree(product, theirs, vector, psf):
        return ours
    log.debug("%r takes the general path: it answers a probe otherwise than ours", operator)
    return None
