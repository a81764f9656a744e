"""Penalties on a complex unknown, which the solver holds as pairs of real numbers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastflex._kernels.solver import prox
from fastflex._problems.operators import as_pairs
from fastflex._proximal.table import PenaltyTable
from fastflex._support.checks import Array


def _complex(pairs: Array) -> Array:
    return pairs.view(np.result_type(pairs, 1j))


@dataclass(frozen=True)
class OnModulus:
    """The penalty of a `table` of one block, on |x|. Its prox keeps the phase."""

    table: PenaltyTable

    def __call__(self, x: Array) -> float:
        sizes = np.abs(_complex(x))
        if self.table.kinds[0] == prox.BOX:  # A projection cannot land on the circle exactly.
            sizes *= 1 - 8 * np.finfo(np.float32).eps
        return float(self.table.values(sizes, 1).sum())

    def prox(self, x: Array, tau: float) -> Array:
        before = np.abs(_complex(x))
        self.table.prox(after := before.copy(), tau)
        return as_pairs(_complex(x) * np.divide(after, before, out=after, where=before > 0))


@dataclass(frozen=True)
class OnComplex:
    """A user's penalty, which is given the complex numbers themselves."""

    penalty: Any

    def __call__(self, x: Array) -> Any:
        return np.real(self.penalty(_complex(x)))

    def prox(self, x: Array, tau: float) -> Array:
        return as_pairs(self.penalty.prox(_complex(x), tau))


def paired(table: PenaltyTable) -> PenaltyTable:
    """The table of the same penalties, for coordinates that are each a pair."""
    groups: list[Any] = []
    for block, kind in enumerate(table.kinds.tolist()):
        own = table.only(block)
        if kind == prox.BOX and own.values(np.zeros(own.edges[-1]), 1).any():
            raise ValueError("a Box on a complex unknown bounds its modulus, so lower must be 0")
        groups.append(OnComplex(own.user_defined[0]) if own.user_defined else OnModulus(own))
    doubled = PenaltyTable.of([(each, 1) for each in groups], 2 * table.edges, np.float64)
    return replace(doubled, convex=table.convex, known=table.known)
