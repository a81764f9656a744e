"""Lipschitz constants of a wavelet problem, for any set of sub-bands."""

import math
from functools import cached_property

import numpy as np

from fastflex._imaging.gram import BandedGram, Gram
from fastflex._imaging.separable import Scratch
from fastflex._proximal.table import index_ranges
from fastflex._solver.constants import Constants
from fastflex._support.checks import Array
from fastflex._support.norms import largest_eigenvalue


class WaveletConstants(Constants):
    """β_S is the norm of G's rows and columns in S. `count` may leave out the finest levels."""

    def __init__(self, gram: Gram, count: int) -> None:
        super().__init__(count)
        self.gram = gram

    @cached_property
    def whole(self) -> float:
        """‖A‖², which bounds every β_S."""
        if (norm := self.gram.norm()) is None:
            return self._lanczos(np.arange(len(self.gram.pyramid.edges) - 1), 1)
        return self.gram.pyramid.gain * norm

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
                return self._usable(math.prod(band.norm() for band in bands))
        return self._usable(self._lanczos(blocks, threads))

    def _lanczos(self, blocks: Array, threads: int) -> float:
        gram, edges = self.gram, self.gram.parts * self.gram.pyramid.edges
        scale = gram.pyramid.place(int(blocks[-1]))[0]
        delta, product = np.zeros((2, gram.parts * gram.pyramid.sizes[scale]))
        task = gram.plan(blocks.tolist(), scale, delta, product, Scratch())
        inside = index_ranges(edges[blocks], edges[blocks + 1])

        def apply(v: Array) -> Array:
            delta[inside], product[:] = v, 0
            task(threads)
            return product[inside]

        return largest_eigenvalue(apply, len(inside), delta.dtype)

    def _usable(self, norm: float) -> float:
        # A band that the blur all but removes would get a step that magnifies rounding errors.
        return min(max(norm, 1e-12 * self.whole), self.whole)
