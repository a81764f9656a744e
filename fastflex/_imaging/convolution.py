"""The blur A, as a sum of Kronecker products or by FFT, whichever a cost model prefers.

It acts on arrays of an `extended` shape, of which it reads and sets only the leading `shape`.
The choice depends on shapes and rank, never on a timing or the CPU, so runs repeat.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy.fft

from fastflex._imaging.bands import Band, Bands, each, source_of
from fastflex._imaging.separable import OVERHEAD, Scratch, Task, chain, separable
from fastflex._support.checks import Array, choice, frozen_copy, real_array

BOUNDARIES = ("periodic", "reflect", "zero")
# A real FFT and its inverse cost this many banded multiply-adds, per pixel and log₂ size.
FFT_WORK = 45
_MAX_RANK = 6


def checked_psf(psf: Any, shape: tuple[int, ...], boundary: Any) -> Array:
    """The PSF in float64, once it and the boundary are known to suit an image of `shape`."""
    choice("boundary", boundary, BOUNDARIES)
    checked = frozen_copy("psf", psf, np.float64)
    if checked.ndim != len(shape):
        raise ValueError(
            f"psf has shape {checked.shape} and the image {shape}; they need as many axes"
        )
    if not checked.any():
        raise ValueError("psf is all zeros; it needs a non-zero entry")
    return checked


def rank_one_terms(psf: Array, tolerance: float) -> list[list[Array]]:
    """Outer products, as lists of one vector per axis, that add up to `psf` within `tolerance`."""
    if psf.ndim == 1:
        return [[psf]]
    rest = psf.reshape(len(psf), -1)
    # Most PSFs that have few terms have one, which its peak's row and column give with no SVD.
    i, j = np.unravel_index(np.argmax(np.abs(rest)), rest.shape)
    root = math.sqrt(abs(rest[i, j]))  # Shared evenly, a symmetric PSF's factors come out equal.
    columns, rows = [rest[:, j] / math.copysign(root, rest[i, j])], [rest[i] / root]
    if np.abs(rest - np.outer(columns[0], rows[0])).max() > tolerance * abs(rest[i, j]):
        left, values, right = np.linalg.svd(rest, full_matrices=False)
        rank = int((values > tolerance * values[0]).sum())
        columns, rows = list((left * values).T[:rank]), list(right[:rank])
    return [
        [column, *term]
        for column, row in zip(columns[: _MAX_RANK + 1], rows, strict=False)
        for term in rank_one_terms(row.reshape(psf.shape[1:]), tolerance)
    ]


def banded_work(widths: Sequence[int]) -> float:
    """Multiply-adds per pixel of one Kronecker product. A single row fills a tile of eight."""
    if len(widths) == 1:
        return 8 * (widths[0] + 2 * OVERHEAD)
    return sum(width + 2 * OVERHEAD for width in widths)


class Convolution(ABC):
    """A blur with its boundary."""

    def __init__(
        self, psf: Array, boundary: str, shape: tuple[int, ...], extended: tuple[int, ...]
    ) -> None:
        self.psf, self.boundary, self.shape, self.extended = psf, boundary, shape, extended
        self.crop = tuple(slice(n) for n in shape)
        self.circulant = boundary == "periodic" and shape == extended

    @abstractmethod
    def plan(self, source: Array, target: Array, scratch: Scratch, adjoint: bool = False) -> Task:
        """Plan target = A·source, or Aᵀ·source."""


class Banded(Convolution):
    """A sum of Kronecker products of bands."""

    def __init__(self, terms: list[list[Array]], reach: int, unit: int, *geometry: Any) -> None:
        super().__init__(*geometry)
        self.terms = terms

        @cache  # Equal axes share a band, and so all that is computed from it.
        def band(taps: bytes, length: int, size: int) -> Band:
            return Band.blur(np.frombuffer(taps), length, size, self.boundary, reach, unit)

        self.bands = [
            [
                band(taps.tobytes(), length, size)
                for taps, length, size in zip(term, self.shape, self.extended, strict=True)
            ]
            for term in terms
        ]

    @cached_property
    def _axes(self) -> dict[bool, list[list[Bands]]]:
        forward = each(lambda band: Bands([[band]]), self.bands)
        return {False: forward, True: each(Bands.transposed, forward)}

    def plan(self, source: Array, target: Array, scratch: Scratch, adjoint: bool = False) -> Task:
        low = (0,) * source.ndim
        return chain([
            separable(axes, {low: source}, {low: target}, scratch, add=count > 0)
            for count, axes in enumerate(self._axes[adjoint])
        ])  # fmt: skip


def spectrum(kernel: Array, centre: Sequence[int], shape: Sequence[int]) -> Array:
    """The real FFT of `kernel`, wrapped round a grid of `shape` with its `centre` at the origin."""
    # Axis by axis, last first, so that the early transforms skip the rows of zeros.
    for axis in reversed(range(kernel.ndim)):
        moved = np.moveaxis(kernel, axis, 0)
        wrapped = np.zeros(
            (*kernel.shape[:axis], shape[axis], *kernel.shape[axis + 1 :]), kernel.dtype
        )
        for index, layer in enumerate(moved):
            np.moveaxis(wrapped, axis, 0)[(index - centre[axis]) % shape[axis]] += layer
        transform = scipy.fft.rfft if axis == kernel.ndim - 1 else scipy.fft.fft
        kernel = transform(wrapped, axis=axis, overwrite_x=True)
    return kernel


def filtered(image: Array, gain: Array, grid: tuple[int, ...], threads: int) -> Array:
    """`image`, padded with zeros to `grid` and multiplied by `gain` in Fourier space."""
    transform = scipy.fft.rfftn(image, grid, workers=threads)
    transform *= gain
    # irfftn would copy its input; these passes work in place.
    if image.ndim > 1:
        leading = range(image.ndim - 1)
        transform = scipy.fft.ifftn(transform, axes=leading, overwrite_x=True, workers=threads)
    return scipy.fft.irfft(transform, grid[-1], overwrite_x=True, workers=threads)


class Fourier(Convolution):
    """A product in Fourier space, on a grid with room for the boundary unless that is periodic."""

    def __init__(self, *geometry: Any) -> None:
        super().__init__(*geometry)
        self.grid = fourier_grid(self.psf.shape, self.shape, self.boundary)
        self._gains: dict[tuple[Any, bool], Array] = {}
        # For a reflection: the grid's margin along each axis, and the pixels that fill it.
        self.margins = []
        for axis, (length, taps) in enumerate(zip(self.shape, self.psf.shape, strict=True)):
            outside = np.r_[taps // 2 + 1 - taps : 0, length : length + taps // 2]
            if self.boundary == "reflect":
                self.margins.append((axis, outside, source_of(outside, length, "reflect")))

    def gain(self, dtype: np.dtype, adjoint: bool) -> Array:
        if (dtype, adjoint) not in self._gains:
            centre = [n // 2 for n in self.psf.shape]
            self._gains[dtype, adjoint] = (
                self.gain(dtype, False).conj()
                if adjoint
                else spectrum(self.psf.astype(dtype), centre, self.grid)
            )
        return self._gains[dtype, adjoint]

    def plan(self, source: Array, target: Array, scratch: Scratch, adjoint: bool = False) -> Task:
        gain = self.gain(source.dtype, adjoint)

        def task(threads: int) -> float:
            image = source[self.crop]
            if self.margins and not adjoint:
                image = np.pad(
                    image, [(0, g - n) for g, n in zip(self.grid, self.shape, strict=True)]
                )
                for axis, outside, inside in self.margins:
                    np.moveaxis(image, axis, 0)[outside] = np.moveaxis(image, axis, 0)[inside]
            image = filtered(image, gain, self.grid, threads)
            for axis, outside, inside in self.margins if adjoint else ():
                layers = np.moveaxis(image, axis, 0)
                for there, here in zip(outside, inside, strict=True):
                    layers[here] += layers[there]
            if self.shape != self.extended:
                target.fill(0)
            target[self.crop] = image[self.crop]
            return 0.0

        return task


def fourier_grid(taps: Sequence[int], shape: tuple[int, ...], boundary: str) -> tuple[int, ...]:
    if boundary == "periodic":
        return shape
    lengths = (n + k - 1 for n, k in zip(shape, taps, strict=True))
    return tuple(scipy.fft.next_fast_len(n, real=True) for n in lengths)


def fourier_work(grid: Sequence[int]) -> float:
    """The time of `filtered`, in multiply-adds."""
    size = math.prod(grid)
    return FFT_WORK * size * max(math.log2(size), 1.0)


def convolution(
    psf: Array, boundary: str, shape: tuple[int, ...], *, given: Any,
    extended: tuple[int, ...] | None = None, levels: int = 0, filter_length: int = 0,
) -> Convolution:  # fmt: skip
    """The cheaper form of a blur, for plain use or for Gram products over wavelet `levels`.

    `given` is the PSF as the user gave it. One in float32 counts as separable within its rounding.
    """
    extended = extended or shape
    geometry = (psf, boundary, shape, extended)
    single = real_array("psf", given).dtype.itemsize == 4 and np.asarray(given).dtype.kind == "f"
    terms = rank_one_terms(psf, 3e-7 if single else 4e-15)
    by_fft = fourier_work(fourier_grid(psf.shape, shape, boundary))
    if levels:
        widths = [
            min(2 * k + 2 * filter_length, n) for k, n in zip(psf.shape, extended, strict=True)
        ]
        by_bands = len(terms) ** 2 * banded_work(widths)
        # Unless the blur is circulant, the FFT takes two passes and cannot work at coarse scales.
        by_fft *= 1 if boundary == "periodic" and shape == extended else 5
    else:
        by_bands = len(terms) * banded_work(
            [min(k, n) for k, n in zip(psf.shape, shape, strict=True)]
        )
    if len(terms) > _MAX_RANK or by_bands * math.prod(extended) > by_fft:
        return Fourier(*geometry)
    return Banded(terms, (filter_length + 2) * 2**levels, 2**levels, *geometry)
