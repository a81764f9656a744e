"""Lipschitz constants of a loss of a linear map, for any set of blocks."""

import numpy as np

from fastflex._problems.linear import CENTRING_ERROR, Linear, Matrix
from fastflex._problems.smooth import Loss
from fastflex._proximal.table import index_ranges
from fastflex._solver.constants import Constants
from fastflex._support.checks import Array
from fastflex._support.norms import largest_eigenvalue


class LinearConstants(Constants):
    """The loss's bend times ‖A_S‖², where A_S has the columns of the blocks in S.

    Rows count with their weights. With an intercept, the columns are centred first.
    """

    FEW_COLUMNS = 32  # Up to here a Gram matrix is cheaper than Lanczos.
    FEW_BLOCKS = 32  # Beyond this, an operator's blocks share the constant of the whole.

    def __init__(self, linear: Linear, loss: Loss, edges: Array) -> None:
        super().__init__(len(edges) - 1)
        self.linear, self.bend, self.edges = linear, loss._bend, edges
        self.centred, self.weights = loss._centred, loss._weights
        self.mean = loss._mean
        self._singles, self._complete = np.full(self.count, np.nan), False

    def _compute(self, blocks: Array, threads: int) -> float:
        linear, chosen = self.linear, index_ranges(self.edges[blocks], self.edges[blocks + 1])
        if isinstance(linear, Matrix) and len(chosen) <= self.FEW_COLUMNS:
            part = linear.reordered(chosen)
            return self.bend * part.norms(np.arange(1), len(chosen), self.centred, 1)[0]
        x, out = np.zeros((2, linear.shape[1]), linear.dtype)

        def apply(v: Array) -> Array:
            x[chosen] = v
            product = linear.forward(x, chosen, threads)
            if self.centred:
                # The trace of the mean that stays keeps rounding from passing for a constant.
                product -= (1 - CENTRING_ERROR) * self.mean(product)
            if self.weights is not None:
                product *= self.weights
            linear.adjoint(product, chosen, out, threads)
            return out[chosen]

        return self.bend * largest_eigenvalue(apply, len(chosen), linear.dtype)

    def bound(self, blocks: Array, threads: int) -> float:
        if len(blocks) == 1 and self.count > self.FEW_BLOCKS:
            return float(self.singles(threads)[blocks[0]])
        return self.tight(blocks, threads)

    def quick(self, blocks: Array, threads: int) -> float:
        total = float(self.singles(threads)[blocks].sum())
        return min(total, self.tight(np.arange(self.count), threads))

    def singles(self, threads: int) -> Array:
        if not self._complete:
            self.each(np.arange(self.count), threads)
            self._complete = True
        return self._singles

    def each(self, blocks: Array, threads: int) -> Array:
        """`bound` for each of these blocks on its own."""
        singles, wanted = self._singles, blocks[np.isnan(self._singles[blocks])]
        if isinstance(self.linear, Matrix):
            sizes = self.edges[wanted + 1] - self.edges[wanted]
            for size in np.unique(sizes[sizes <= self.FEW_COLUMNS]).tolist():
                alike = wanted[sizes == size]
                norms = self.linear.norms(self.edges[alike], size, self.centred, threads)
                singles[alike] = self.bend * norms
        elif self.count > self.FEW_BLOCKS:
            singles[wanted] = self.tight(np.arange(self.count), threads)
        for block in wanted[np.isnan(singles[wanted])]:
            singles[block] = self.tight(np.array([block]), threads)
        return singles[blocks]
