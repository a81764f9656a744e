"""G for an operator that is no plain blur: a masked one, a Kronecker product, a matrix, or any."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse

from fastflex._imaging.bands import Band
from fastflex._imaging.convolution import Convolution
from fastflex._imaging.gram import BandedGram, FullSizeGram, Gram
from fastflex._imaging.margins import beyond
from fastflex._imaging.pyramid import Pyramid
from fastflex._imaging.separable import Scratch, Task
from fastflex._problems.linear import ENTRY_WORK
from fastflex._problems.operators import Operator
from fastflex._support.checks import Array
from fastflex._support.norms import dot

# What an operator that tells us nothing is taken to spend on a pixel, in multiply-adds.
_UNKNOWN_WORK = 2000
# A sparse matrix's AᵀA is formed if that takes no longer than so many products.
_PRODUCTS = 100
# A factor's band may have this many entries, or as many as the image.
_BAND_ENTRIES = 1 << 23


class MaskedGram(FullSizeGram):
    """For a blur of which only the pixels outside a `mask` are seen."""

    def __init__(self, blur: Convolution, mask: Array, pyramid: Pyramid) -> None:
        super().__init__(blur, pyramid)
        self.seen = ~mask

    def at_full_size(self, dtype: np.dtype, scratch: Scratch) -> tuple[Array, Task]:
        image, blurred = (scratch.array(name, self.pyramid.extended, dtype) for name in "uv")
        there = self.blur.plan(image, blurred, scratch)
        back = self.blur.plan(blurred, image, scratch, adjoint=True)

        def task(threads: int) -> float:
            there(threads)
            blurred[self.pyramid.crop] *= self.seen
            back(threads)
            return dot(blurred.ravel(), blurred.ravel())

        return image, task


class OperatorGram(FullSizeGram):
    """For an operator that is known only by its products."""

    def __init__(self, operator: Operator, pyramid: Pyramid) -> None:
        Gram.__init__(self, pyramid)
        self.operator = operator

    def norm(self) -> None:
        return None

    def normal(self, pixels: Array) -> Array:
        return self.operator.transposed(self.operator.product(pixels))

    def at_full_size(self, dtype: np.dtype, scratch: Scratch) -> tuple[Array, Task]:
        image = scratch.array("image", self.pyramid.extended, dtype)
        return image, _in_place(self.normal, image, self.pyramid.shape)

    def work(self, scale: int) -> float:
        return _UNKNOWN_WORK * self.pyramid.size


def _in_place(normal: Callable[[Array], Array], image: Array, shape: tuple[int, ...]) -> Task:
    """Plan u ← normal(u) on the corner of this shape, and zeros on the rest."""
    inside, padding = image[tuple(map(slice, shape))], beyond(image, shape)

    def task(threads: int) -> float:
        product = normal(pixels := inside.flatten())
        curvature, inside[...] = dot(pixels, product), product.reshape(shape)
        for part in padding:
            part.fill(0)
        return curvature

    return task


class ComplexGram(OperatorGram):
    """For coefficients that are pairs of a real and an imaginary part."""

    parts = 2

    def plan(
        self, blocks: Sequence[int], scale: int, delta: Array, out: Array, scratch: Scratch,
        details_only: bool = False,
    ) -> Task:  # fmt: skip
        pyramid, edges = self.pyramid, 2 * self.pyramid.edges
        here = slice(2 * pyramid.sizes[scale - 1] * details_only, 2 * pyramid.sizes[scale])

        def task(threads: int) -> float:
            move = np.zeros(2 * pyramid.size, delta.dtype)
            for block in blocks:
                move[edges[block] : edges[block + 1]] = delta[edges[block] : edges[block + 1]]
            image = pyramid.image(move.view(np.result_type(move, 1j)), threads)
            product = self.normal(image.ravel().view(move.dtype)).astype(move.dtype, copy=False)
            product = product.view(image.dtype).reshape(image.shape)
            change = pyramid.coefficients(product, "constant", threads).view(move.dtype)
            out[here] += change[here]
            return dot(move, change)

        return task


class MatrixGram(OperatorGram):
    """Each coarser scale has a matrix of its own: A times the synthesis, or that one's AᵀA."""

    def __init__(self, operator: Operator, pyramid: Pyramid) -> None:
        super().__init__(operator, pyramid)
        # By scale: the matrix, and whether it is AᵀA.
        self.matrices: dict[int, tuple[Any, bool]] = {pyramid.levels: (operator.given, False)}

    def _lowpass(self, scale: int, axis: int) -> Any:
        """The synthesis of a scale's image from the next coarser one, along one axis."""
        taps, size = self.pyramid.filters[0], self.pyramid.shapes[scale][axis]
        coarse = np.arange(size // 2).repeat(len(taps))
        fine = (2 * coarse + np.tile(np.arange(len(taps)), size // 2) + 1 - len(taps) // 2) % size
        matrix = scipy.sparse.csr_array(
            (np.tile(taps, size // 2), (fine, coarse)), (size, size // 2)
        )
        return matrix[: self.pyramid.shape[axis]] if scale == self.pyramid.levels else matrix

    def _matrix(self, scale: int) -> tuple[Any, bool]:
        if scale not in self.matrices:
            (matrix, squared), pyramid = self._matrix(scale + 1), self.pyramid
            shape = list(
                pyramid.shape if scale + 1 == pyramid.levels else pyramid.shapes[scale + 1]
            )
            for axis in range(len(shape)):
                sides = (math.prod(shape[:axis]), math.prod(shape[axis + 1 :]))
                before, after = map(scipy.sparse.eye_array, sides)
                factors = before, self._lowpass(scale + 1, axis), after
                synthesis = reduce(lambda a, b: scipy.sparse.kron(a, b, "csr"), factors)
                matrix = matrix @ synthesis.astype(matrix.dtype)
                matrix = synthesis.T.astype(matrix.dtype) @ matrix if squared else matrix
                shape[axis] = pyramid.shapes[scale][axis]
            if not squared and scipy.sparse.issparse(matrix):
                work = np.square(np.diff(matrix.indptr), dtype=float).sum()
                if work <= _PRODUCTS * matrix.size:
                    normal = matrix.T @ matrix
                    matrix, squared = (
                        (normal, True) if normal.size < 2 * matrix.size else (matrix, False)
                    )
            self.matrices[scale] = (
                matrix.tocsr() if scipy.sparse.issparse(matrix) else matrix,
                squared,
            )
        return self.matrices[scale]

    def on_image(self, scale: int, dtype: np.dtype, scratch: Scratch) -> tuple[Array, Task]:
        if scale == self.pyramid.levels:
            return self.at_full_size(dtype, scratch)
        matrix, squared = self._matrix(scale)
        image = scratch.array("image", self.pyramid.shapes[scale], dtype)
        normal = (lambda u: matrix @ u) if squared else (lambda u: matrix.T @ (matrix @ u))
        return image, _in_place(normal, image, image.shape)

    def work(self, scale: int) -> float:
        matrix, squared = self._matrix(scale)
        return (2 - squared) * 2 * ENTRY_WORK * matrix.size


def kronecker_gram(factors: Sequence[Any], pyramid: Pyramid) -> BandedGram | None:
    """G by bands, if each factor is real and for one axis, and its AᵀA is not too wide to hold."""
    if tuple(factor.shape[1] for factor in factors) != pyramid.shape:
        return None
    most, bands = max(_BAND_ENTRIES, pyramid.size), []
    for factor, size in zip(factors, pyramid.extended, strict=True):
        if (band := Band.of(factor.T @ factor, size, most)) is None:
            return None
        bands.append(band)
    return BandedGram([bands], pyramid)
