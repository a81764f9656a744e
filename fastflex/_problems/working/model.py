"""The loss on a working set, as a quadratic, and coordinate descent on it."""

import numpy as np

from fastflex._kernels.linear import working
from fastflex._problems.linear import ENTRY_WORK, Matrix
from fastflex._problems.working.grams import Grams
from fastflex._problems.working.members import Members
from fastflex._support.checks import Array
from fastflex._support.norms import dot

# Sweeps between extrapolations.
BURST = 6
# The time of stepping one unit, apart from its columns, in multiply-adds.
_UNIT_WORK = 500


def column_work(matrix: Matrix, length: float) -> float:
    """The time of one product with a column of a working set, which is likely to be in cache."""
    return ENTRY_WORK * (2 if matrix.sparse else 0.5) * length + _UNIT_WORK / 2


class QuadraticModel:
    """q(z) = ⟨slopes, Δ⟩ + ½‖√weights·(A - means)·Δ‖² + penalty(z), with Δ = z - `origin`.

    A has the columns of `members`. For least squares q is the objective, less a constant. `taus`
    has each unit's step, and `flat` marks the columns along which the loss is constant.

    `state` is linear in Δ, and gives the gradient. While steps go through the columns it is
    weights·(A - means)·Δ, followed by one more entry. Sparse columns are centred through that
    entry, which is what the others sum to without it. Once steps go through the Gram matrix G, it
    is G·Δ.
    """

    def __init__(
        self, grams: Grams, members: Members, origin: Array, slopes: Array, weights: Array,
        means: Array, taus: Array, flat: Array,
    ) -> None:  # fmt: skip
        self.grams, self.members, self.part = (
            grams,
            members,
            grams.matrix.part(members.columns),
        )
        self.origin, self.z, self.slopes, self.taus = origin, origin.copy(), slopes, taus
        self.weights, self.means, self.flat = weights, means, flat
        self.params, self._sums = members.params, weights.sum() * means
        self.state, self.gram = np.zeros(len(weights) + 1), np.empty((0, 0))
        self._scratch, self._all = np.empty_like(origin), np.arange(len(origin))
        length = float((self.part.stops - self.part.starts).sum()) / len(origin)
        self._column_work = column_work(self.part, length)

    def sweep_work(self, units: int, moved: int, through_gram: bool) -> float:
        """The time of a sweep over so many units, of which `moved` move, in multiply-adds."""
        width = len(self.z) / len(self.taus)
        if through_gram:
            return width * (_UNIT_WORK * units + ENTRY_WORK / 2 * moved * len(self.z))
        return width * (units + moved) * self._column_work

    def burst(self, order: Array, goal: float, share: float) -> tuple[int, float, float, int]:
        """`working.burst`, followed by an extrapolation if it runs its whole length."""
        points, states = np.empty((BURST, len(self.z))), np.empty((BURST, len(self.state)))
        found = sweeps, first, last, _ = working.burst(
            (*self.part.arrays, self.weights, self.means, self._sums, self.flat, self.gram),
            self.slopes, self.taus, self.members.segments, self.params, order, self.z, self.state,
            points, states, goal, share,
        )  # fmt: skip
        if sweeps == BURST and last > max(goal, share * first):
            working.extrapolate(points, states, np.empty((BURST - 1, BURST)))
            self.offer(points[0], states[0])
        return found

    def go_through_gram(self) -> None:
        """Compute the Gram matrix, and step through it from now on."""
        self.gram = self.grams.of(self.members.columns, self.weights, self.means)
        self.state = self.state_of(self.z - self.origin)

    def hessian(self, chosen: Array) -> Array:
        """That of the quadratic on some coordinates, as a new array."""
        columns, means = self.members.columns[chosen], self.means[chosen]
        hessian = self.grams.of(columns, self.weights, means, keep=not self.gram.size)
        return hessian if self.gram.size else hessian.copy()

    def gradient(self, chosen: Array) -> Array:
        """That of the quadratic at `z`, on some coordinates."""
        if self.gram.size:
            return (self.slopes + self.state)[chosen]
        self.part.adjoint(self.state, chosen, self._scratch, self.grams.threads)
        return self.slopes[chosen] + self._scratch[chosen] - self.means[chosen] * self.state[-1]

    def state_of(self, move: Array) -> Array:
        """What a move adds to `state`."""
        if self.gram.size:
            return np.einsum("ij,j", self.gram, move)
        product = self.part.forward(move, self._all, self.grams.threads)
        return np.append(self.weights * (product - dot(self.means, move)), 0.0)

    def offer(self, z: Array, change: Array | None = None) -> bool:
        """Move to `z` if that lowers q, and say whether it did. It adds `change` to `state`."""
        change = self.state_of(z - self.z) if change is None else change
        weights = self.weights[:0] if self.gram.size else self.weights
        penalty = (self.members.segments, self.params)
        return working.offer(self.slopes, weights, *penalty, self.z, self.state, z, change)
