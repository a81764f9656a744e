"""Lipschitz constants of the deblurring problem, for any set of sub-bands."""

import math
from functools import cached_property

import numpy as np
import scipy.fft

from fastflex._imaging.bands import Band
from fastflex._imaging.convolution import Banded, convolution
from fastflex._imaging.gram import BandedGram, Gram
from fastflex._imaging.grid import peak_power, power_spectrum
from fastflex._imaging.separable import Scratch
from fastflex._solver.constants import Constants
from fastflex._solver.table import index_ranges
from fastflex._support.checks import Array
from fastflex._support.norms import largest_eigenvalue

_FLOAT = np.dtype(np.float64)
_SMALL = 4096  # Up to this many pixels, Lanczos on the blur itself takes no time to speak of.


def _band_norm(band: Band) -> float:
    """The norm of a positive semi-definite band."""
    if len(band.taps) == 1:  # It is circulant.
        return math.sqrt(power_spectrum(band.taps[0], (band.size,)).max())
    if band.size <= 64:
        dense = np.array([band.apply(unit) for unit in np.eye(band.size)])
        return max(float(np.linalg.eigvalsh(dense)[-1]), 0.0)
    return largest_eigenvalue(band.apply, band.size, _FLOAT)


def blur_norm(psf: Array, shape: tuple[int, ...], boundary: str, threads: int) -> float:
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
                task(threads)
            return back.ravel()

        edges = largest_eigenvalue(apply, image.size, _FLOAT)
    return max(interior, edges)


class WaveletConstants(Constants):
    """β_S is the norm of G's rows and columns in S. `count` may leave out the finest levels."""

    def __init__(self, gram: Gram, count: int) -> None:
        super().__init__(count)
        self.gram = gram

    @cached_property
    def whole(self) -> float:
        """‖A‖², which bounds every β_S."""
        blur, gain = self.gram.blur, self.gram.pyramid.gain
        if isinstance(blur, Banded) and len(blur.terms) == 1:
            axes = zip(blur.terms[0], blur.shape, strict=True)
            return gain * math.prod(blur_norm(taps, (n,), blur.boundary, 1) for taps, n in axes)
        return gain * blur_norm(blur.psf, blur.shape, blur.boundary, 1)

    def _is_separable(self) -> bool:
        return isinstance(self.gram, BandedGram) and len(self.gram.axes[0]) == 1

    def bound(self, blocks: Array, threads: int) -> float:
        if blocks[0] == 0:  # A blur lets most through at the lowest frequencies.
            return self.whole
        if self._is_separable():
            return min(self.whole, sum(self.tight(block, threads) for block in blocks[:, None]))
        return self.tight(blocks, threads)

    def _compute(self, blocks: Array, threads: int) -> float:
        gram, pyramid = self.gram, self.gram.pyramid
        scale, key = pyramid.place(int(blocks[-1]))
        if isinstance(gram, BandedGram) and self._is_separable() and len(blocks) == 1:
            bands = [axis.grid[p][p] for axis, p in zip(gram.axes[scale][0], key, strict=True)]
            # Each factor may be 0.4% over, so the product only settles what lies well inside it.
            if all(len(band.taps) == 1 or band.size <= 64 for band in bands) or len(bands) < 3:
                return self._usable(math.prod(map(_band_norm, bands)))
        delta, product = np.zeros((2, pyramid.sizes[scale]))
        task = gram.plan(blocks.tolist(), scale, delta, product, Scratch())
        inside = index_ranges(pyramid.edges[blocks], pyramid.edges[blocks + 1])

        def apply(v: Array) -> Array:
            delta[inside], product[:] = v, 0
            task(threads)
            return product[inside]

        return self._usable(largest_eigenvalue(apply, len(inside), _FLOAT))

    def _usable(self, norm: float) -> float:
        # A band that the blur all but removes would get a step that magnifies rounding errors.
        return min(max(norm, 1e-12 * self.whole), self.whole)
