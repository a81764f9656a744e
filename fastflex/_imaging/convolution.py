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

from fastflex._imaging import psf_grid
from fastflex._imaging.bands import Band, Bands, each
from fastflex._imaging.grid import ROUNDING, Grid, Transfer, peak_power, split_first
from fastflex._imaging.margins import Margins, beyond, fourier_grid
from fastflex._imaging.overlap_add import OverlapAdd, tile_weights
from fastflex._imaging.separable import OVERHEAD, Scratch, Task, chain, separable
from fastflex._support.checks import Array, choice, frozen_copy, real_array
from fastflex._support.norms import dot, largest_eigenvalue

BOUNDARIES = ("periodic", "reflect", "zero")
# A real FFT and its inverse cost this many banded multiply-adds, per pixel and log₂ size.
FFT_WORK = 45
_MAX_RANK = 6
_SMALL = 4096  # Up to this many pixels, Lanczos on the blur itself takes no time to speak of.


def checked_psf(psf: Any, shape: tuple[int, ...], boundary: Any) -> Array:
    """The PSF in float64, once it and the boundary are known to suit an image of `shape`.

    For a `Grid` it is the one that passes the most detail.
    """
    choice("boundary", boundary, BOUNDARIES)
    if isinstance(psf, psf_grid.Grid):
        each = psf_grid.listed(psf_grid.checked_grid(psf, shape))
        return max(each, key=lambda own: np.square(own / np.abs(own).sum()).sum())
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
    # Most PSFs that have few terms have one, which its peak's row and column give with no SVD.
    if factors := split_first(psf, tolerance):
        columns, rows = [factors[0]], [factors[1]]
    else:
        left, values, right = np.linalg.svd(psf.reshape(len(psf), -1), full_matrices=False)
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
        self.circulant = boundary == "periodic" and shape == extended

    @abstractmethod
    def plan(self, source: Array, target: Array, scratch: Scratch, adjoint: bool = False) -> Task:
        """Plan target = A·source, or Aᵀ·source."""

    def norm(self) -> float | None:
        """‖A‖² or a little more, if there is a quicker way to it than products with A."""
        return _blur_norm(self.psf, self.shape, self.boundary)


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

    def norm(self) -> float | None:
        if len(self.terms) > 1:
            return super().norm()
        axes = zip(self.terms[0], self.shape, strict=True)
        return math.prod(_blur_norm(taps, (n,), self.boundary) for taps, n in axes)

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


class Fourier(Convolution):
    """A product in Fourier space, on a grid with room for the boundary unless that is periodic."""

    def __init__(self, *geometry: Any) -> None:
        super().__init__(*geometry)
        self._transfers: dict[np.dtype, Transfer] = {}

    def grid(self, dtype: np.dtype, scratch: Scratch) -> Grid:
        shape = fourier_grid(self.psf.shape, self.shape, self.boundary)
        return scratch.grid(shape, dtype, self.extended)

    def _on_grid(self, grid: Grid, adjoint: bool) -> Task:
        """Plan the periodic product on the whole grid. It gives the input's squared norm."""
        if grid.dtype not in self._transfers:
            self._transfers[grid.dtype] = grid.transfer(self.psf, 1)
        job = grid.columns("adjoint" if adjoint else "multiply", self._transfers[grid.dtype])
        return lambda threads: grid.filter(job, threads)[1]

    def in_place(self, grid: Grid, adjoint: bool) -> Task:
        """The same for the image in the grid's corner, with its boundary."""
        product = self._on_grid(grid, adjoint)
        margins = Margins(grid.buffer, self.shape, self.psf.shape, self.boundary)
        outside = beyond(grid.image, self.shape) if adjoint else []
        padding = beyond(grid.view(self.extended), self.shape)

        def task(threads: int) -> float:
            for part in outside:
                part.fill(0)
            if not adjoint:
                margins.extend(threads)
            squares = product(threads)
            if adjoint:
                margins.fold(threads)
            for part in padding:
                part.fill(0)
            return squares

        return task

    def plan(self, source: Array, target: Array, scratch: Scratch, adjoint: bool = False) -> Task:
        grid = self.grid(source.dtype, scratch)
        product, image = self.in_place(grid, adjoint), grid.view(self.extended)

        def task(threads: int) -> float:
            image[...] = source
            product(threads)
            target[...] = image
            return 0.0

        return task


class Varying(Fourier):
    """Σ psf_k ∗ (w_k·u), for the `psfs` of a `Grid`. A margin's weights follow its pixels."""

    def __init__(self, psfs: Array, *geometry: Any) -> None:
        super().__init__(*geometry)
        self.psfs, self.circulant = psfs, False
        self._multipliers: dict[np.dtype, list[Array]] = {}

    def norm(self) -> None:
        return None

    def _on_grid(self, grid: Grid, adjoint: bool) -> Task:
        sources = Margins(grid.buffer, self.shape, self.psf.shape, self.boundary).layout.sources
        axes = zip(
            self.psfs.shape, self.shape, sources[-len(self.shape) :], grid.shape, strict=False
        )
        weights = [tile_weights(count, size, at[:whole]) for count, size, at, whole in axes]
        tiles = OverlapAdd(weights, [side // 2 for side in self.psf.shape], grid.dtype)
        if grid.dtype not in self._multipliers:
            self._multipliers[grid.dtype] = tiles.multipliers(self.psfs)
        product = tiles.plan(self._multipliers[grid.dtype], adjoint)

        def task(threads: int) -> float:
            source = np.array(grid.image, order="C")
            product(source, out := np.empty_like(source), threads)
            grid.image[...] = out
            return dot(source.ravel(), source.ravel())

        return task


def fourier_work(grid: Sequence[int]) -> float:
    """The time of a filter on a grid of this shape, in multiply-adds."""
    size = math.prod(grid)
    return FFT_WORK * size * max(math.log2(size), 1.0)


def works(
    rank: int, taps: tuple[int, ...], boundary: str, shape: tuple[int, ...],
    extended: tuple[int, ...], filter_length: int,
) -> tuple[float, float]:  # fmt: skip
    """The time by bands and by FFT: of a blur or, with a wavelet's filter, of a Gram product."""
    by_fft, size = fourier_work(fourier_grid(taps, shape, boundary)), math.prod(extended)
    if not filter_length:
        return size * rank * banded_work(list(map(min, taps, shape))), by_fft
    widths = [min(2 * k + 2 * filter_length, n) for k, n in zip(taps, extended, strict=True)]
    # Unless the blur is circulant, the FFT takes two passes and cannot work at coarse scales.
    circulant = boundary == "periodic" and shape == extended
    return size * rank**2 * banded_work(widths), by_fft * (1 if circulant else 5)


def convolution(
    psf: Array, boundary: str, shape: tuple[int, ...], *, given: Any,
    extended: tuple[int, ...] | None = None, levels: int = 0, filter_length: int = 0,
) -> Convolution:  # fmt: skip
    """The cheaper form of a blur, for plain use or for Gram products over wavelet `levels`.

    `given` is the PSF as the user gave it. One in float32 counts as separable within its rounding.
    """
    extended = extended or shape
    geometry = (psf, boundary, shape, extended)
    if isinstance(given, psf_grid.Grid):
        return Varying(given.psfs, *geometry)
    single = real_array("psf", given).dtype.itemsize == 4 and np.asarray(given).dtype.kind == "f"
    terms = rank_one_terms(psf, 3e-7 if single else ROUNDING)
    by_bands, by_fft = works(len(terms), psf.shape, *geometry[1:], filter_length if levels else 0)
    if len(terms) > _MAX_RANK or by_bands > by_fft:
        return Fourier(*geometry)
    return Banded(terms, (filter_length + 2) * 2**levels, 2**levels, *geometry)


def _blur_norm(psf: Array, shape: tuple[int, ...], boundary: str) -> float:
    """‖A‖², or a little more."""
    if boundary == "periodic":
        return peak_power(psf, shape)
    # The norm is that of a wave in the interior, or of a mode that clings to the edges. A small
    # image has the same edges.
    small = tuple(min(n, max(4 * k, 64)) for n, k in zip(shape, psf.shape, strict=True))
    interior = edges = 0.0
    if small != shape or (boundary == "zero" and math.prod(shape) > _SMALL):
        lengths = (n + k for n, k in zip(shape, psf.shape, strict=True))
        interior = peak_power(psf, tuple(scipy.fft.next_fast_len(n) for n in lengths))
    if boundary == "reflect" or not interior:
        blur, scratch = convolution(psf, boundary, small, given=psf), Scratch()
        image, blurred, back = np.empty((3, *small))
        tasks = blur.plan(image, blurred, scratch), blur.plan(blurred, back, scratch, adjoint=True)

        def apply(v: Array) -> Array:
            image.flat = v
            for task in tasks:
                task(1)
            return back.ravel()

        edges = largest_eigenvalue(apply, image.size, image.dtype)
    return max(interior, edges)
