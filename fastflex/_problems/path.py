"""The elastic net along a path of weights.

From one weight to the next it keeps the working set, that set's Gram matrix, the Cholesky factor of
its support, and the gradient. The strong rule (Tibshirani et al., 2012) says which columns join,
and the whole gradient then checks those that it left out.
"""

import math
from typing import NamedTuple

import numpy as np

from fastflex._kernels.linear import path
from fastflex._problems.linear import ENTRY_WORK, Matrix
from fastflex._support.checks import Array
from fastflex._support.norms import dot

# The time of the Python around a round, in multiply-adds.
_ROUND_WORK = 10_000_000
# A coordinate's step, and storing an entry of a Gram matrix, take as long as reading so many.
_STEP_ENTRIES, _STORE_ENTRIES = 20, 8
# A weight takes about so many sweeps. A round with no Gram matrix takes no more than so many.
_SWEEPS, _MOST_SWEEPS = 10, 60
# A round admits as many columns as are in the support, or so many. On a wide matrix its weight is
# at least this share of the last, or the support would swell. If it falls short, it stops early.
_FEWEST, _FALL, _ROUGH = 100, 0.3, 1e-2
# A Gram matrix has at most so many times as many rows as a column has entries, since sweeps would
# otherwise be slower through it. It has no more entries than the matrix, or than so many.
_WIDEST, _SMALL = 16, 1 << 23
# The share of a working set that is nearly all of it.
_DENSE = 0.9
# Columns that are alike have gradients that differ by this share, in rounding.
_TIED = 1e-12
# A factor that later weights can use is worth so many times the sweeps that it saves now.
_REUSE = 8.0


class Solutions(NamedTuple):
    """For each weight, the coefficients, the duality gap, and the steps for each coordinate."""

    x: Array
    gaps: Array
    passes: Array


class Path:
    """½Σ weights·(data - matrix·x - intercept)² + l1·‖x‖₁ + ½·l2·‖x‖², with x ≥ 0 if `positive`.

    The weights are the matrix's, and there is an intercept only if `centred`. A solve ends when
    the gap is at most `tol` times `squares`, and a sweep moves no entry by `tol` times the largest;
    or after `passes` steps for each coordinate.
    """

    def __init__(
        self, matrix: Matrix, centred: bool, positive: bool, tol: float, passes: int, threads: int
    ) -> None:
        self.matrix, self.centred, self.threads = matrix, centred, threads
        self.tol, self.passes = float(tol), int(passes)
        self.lowest = 0.0 if positive else -math.inf
        self.weights = np.ones(matrix.shape[0]) if matrix.weights is None else matrix.weights
        self.total, self.everything = float(self.weights.sum()), np.arange(matrix.shape[1])
        self.means = matrix.means if centred else np.zeros(matrix.shape[1])
        self.diagonal = matrix.spreads if centred else matrix.squares
        self.ridge = 0.0  # The l2 of the Cholesky factor.
        self.set_gram(None)

    def set_data(self, data: Array) -> None:
        """At x = 0, `level` is the intercept, `squares` twice the loss, and `slopes` its fall."""
        self.level = dot(self.weights, data) / self.total if self.centred else 0.0
        self.data = np.subtract(data, self.level, dtype=np.float64)
        residual = self.weights * self.data
        self.squares, self.slopes = dot(residual, self.data), self._correlated(residual)

    def set_gram(self, gram: Array | None) -> None:
        """Work on all the columns, through this Gram matrix. With None, empty the working set."""
        self.whole, self.gram = gram is not None, np.empty((0, 0)) if gram is None else gram
        self.members = self.everything[: len(self.gram)]
        self.upper, self.face = np.empty_like(self.gram), np.full(len(self.gram), -1)

    def plan(self, count: int) -> None:
        """Take all the columns at once, if that costs less than checking them `count` times."""
        if not self.whole:
            rounds = count * (self.matrix.work(len(self.everything)) + _ROUND_WORK)
            cheap = self._gram_work(self.everything, 0) <= rounds
            self.set_gram(self.gram_rows(self.everything, 0) if cheap else None)

    def sizes(self, descent: Array) -> Array:
        """For each coordinate at zero, the least l1 that would hold it there."""
        return np.maximum(descent, 0) if self.lowest == 0 else np.abs(descent)

    def intercepts(self, x: Array) -> Array:
        return self.level - np.einsum("...j,j", x, self.means)

    def _correlated(self, residual: Array) -> Array:
        out = np.empty_like(self.means)
        self.matrix.adjoint(residual, self.everything, out, self.threads)
        return np.where(self.diagonal == 0, 0, out)

    def _residual(self, x: Array) -> Array:
        """The kernel's `state`, for a working set with no Gram matrix."""
        product = self.matrix.forward(x, self.members, self.threads)
        shift = math.sqrt(self.total) * dot(self.means[self.members], x[self.members])
        return np.append(self.weights * (self.data - product), shift)

    def _descent(self, state: Array) -> Array:
        """Minus the gradient, from a `_residual`."""
        return self._correlated(state[:-1] + state[-1] / math.sqrt(self.total) * self.weights)

    def _gram_work(self, members: Array, known: int) -> float:
        """The time of `gram_rows`. It is infinite if these columns may not have a Gram matrix."""
        matrix, size = self.matrix, len(members) ** 2
        entries = int((matrix.stops[members] - matrix.starts[members]).sum())
        if not 0 < size <= min(_WIDEST * entries, max(matrix.data.size, _SMALL)):
            return math.inf
        return matrix.gram_work(members, known) + _STORE_ENTRIES * ENTRY_WORK * (size - known**2)

    def gram_rows(self, members: Array, known: int) -> Array:
        """The Gram matrix of these columns, but for its first `known` rows."""
        means = self.means[members]
        rows = self.matrix.gram_rows(members, self.weights, means, known, self.threads)
        square = rows[:, known:]
        square += square.T
        np.fill_diagonal(square, square.diagonal() / 2)
        return rows

    def _joining(self, sizes: Array, x: Array, least: float, short: bool) -> tuple[Array, float]:
        """The columns above `least` that find room, and the largest size of those that wait.

        A tall matrix's solution is taken to be dense if the last round was `short` of room and used
        nearly all that it had, and a good part of the rest would join.
        """
        (height, width), support = self.matrix.shape, len(x[self.members].nonzero()[0])
        joining, room = (sizes > least).nonzero()[0], max(min(support, height), _FEWEST)
        dense = support >= _DENSE * len(self.members) and 3 * len(joining) > width
        if short and dense and height >= width:
            return np.delete(self.everything, self.members), 0.0
        if len(joining) <= room:
            return joining, 0.0
        ranked = joining[np.argpartition(-sizes[joining], room)]
        return ranked[:room], sizes[ranked[room]]

    def _admit(self, joining: Array, x: Array, sweeps: float) -> None:
        """Add to the working set. It gets a Gram matrix if that costs less than so many sweeps."""
        matrix, members = self.matrix, np.concatenate([self.members, joining])
        known, count = len(self.members) if self.gram.size else 0, len(members)
        if self._gram_work(members, known) > sweeps * matrix.work(count):
            support = self.members[x[self.members] != 0]
            self.set_gram(None)
            if known:  # Those at rest were members only for its sake.
                self.members = support
                return self._admit(joining, x, sweeps)
            # Sparse columns of one length follow each other, so the CPU foresees the loops' ends.
            lengths = matrix.stops[members] - matrix.starts[members]
            members = members[lengths.argsort(kind="stable")]
        elif count > known:
            if count > len(self.gram):  # Rows whose length is a power of two collide in the cache.
                room = min(3 * count // 2, len(self.everything)) | 8
                (gram, upper), face = np.empty((2, room, room)), np.full(room, -1)
                for new, old in ((gram, self.gram), (upper, self.upper)):
                    new[:known, :known] = old[:known, :known]
                face[:known] = self.face[:known]
                self.gram, self.upper, self.face = gram, upper, face
            rows = self.gram_rows(members, known)
            self.gram[known:count, :count], self.gram[:known, known:count] = rows, rows[:, :known].T
        self.members = members

    def _follow(
        self, l1s: Array, l2s: Array, x: Array, state: Array, rough: bool, most: int, credit: float
    ) -> tuple[Array, Array, Array]:
        """Run the kernel on the working set, and bring x up to date."""
        members, matrix, lone = self.members, self.matrix, self.whole and len(l1s) == 1
        columns = matrix.arrays if self.gram.size else matrix.part(members).arrays
        weights = self.weights[: 0 if matrix.weights is None and not matrix.sparse else None]
        model = (*columns, weights, math.sqrt(self.total) * self.means[members], self.gram)
        # Until a lone solve has cost as much as its set-up, its steps are scikit-learn's own.
        sweep = ENTRY_WORK * (self.gram.size // 2 + _STEP_ENTRIES * len(members))
        plain = min(_ROUND_WORK // sweep, most - most // 16) if lone else 0
        solutions, outcomes = np.empty((len(l1s), len(members))), np.full((2, len(l1s)), np.inf)
        if l2s[0] != self.ridge:
            self.face[:] = -1
        tol, goal = self.tol, self.tol * self.squares
        if rough:  # A gap of a tenth of the penalty leaves the gradient about a tenth off.
            tol, goal = max(tol, _ROUGH), max(goal, 10 * _ROUGH * l1s[0] * np.abs(x[members]).sum())
        path.follow(
            model, self.upper, self.face, self.slopes[members], self.diagonal[members],
            self.squares, l1s, l2s, self.lowest, tol, goal, most, plain, credit, x[members],
            state, solutions, outcomes,
        )  # fmt: skip
        x[members], self.ridge = solutions[-1], l2s[-1]
        return solutions, outcomes[0], outcomes[1]

    def solve(self, l1s: Array, l2s: Array, start: Array | None = None) -> Solutions:
        """Solve at each pair of weights in turn. They should fall."""
        count, width = len(l1s), len(self.everything)
        found = Solutions(np.zeros((count, width)), np.zeros(count), np.zeros(count))
        credit, x = _REUSE if count > 1 and not l2s.any() else 1.0, np.zeros(width)
        self.plan(count)
        if start is not None:
            np.maximum(start, self.lowest, out=x, where=self.diagonal > 0)
        if not self.whole:
            self._screen(l1s, l2s, x, credit, found)
            return found
        self.face[:] = -1
        descent = self.slopes - (0 if start is None else np.einsum("ij,j", self.gram, x))
        # Python sees Ctrl-C between the pieces.
        for first in range(0, count, piece := 1 + 3 * _ROUND_WORK // width**2):
            part = slice(first, first + piece)
            found.x[part], found.gaps[part], found.passes[part] = self._follow(
                l1s[part], l2s[part], x, descent, False, self.passes, credit
            )
        return found

    def _screen(self, l1s: Array, l2s: Array, x: Array, credit: float, found: Solutions) -> None:
        """Solve in rounds on a working set, until the columns outside it have no cause to move."""
        self.members, (height, width) = x.nonzero()[0], self.matrix.shape
        state = self._residual(x)
        descent = self._descent(state) if self.members.size else self.slopes
        sizes, k, sweeps, rough = self.sizes(descent), 0, 0.0, False
        previous, sizes[self.members] = sizes.max(), 0
        while k < len(l1s):
            l1 = max(l1s[k], _FALL * previous) if l1s[k] > 0 and width > height else l1s[k]
            joining, waiting = self._joining(sizes, x, max(min(2 * l1 - previous, l1), 0), rough)
            rough = l1 > l1s[k] or waiting > l1
            self._admit(joining, x, _SWEEPS * (len(l1s) - k) + sweeps)
            members, share = self.members, max(len(self.members), 1) / width
            most = math.ceil((self.passes - found.passes[k]) / share)
            most = most if self.gram.size else min(most, _MOST_SWEEPS)
            _, (gap,), (taken,) = self._follow(
                np.array([l1]), l2s[k : k + 1], x, descent[members] if self.gram.size else state,
                rough, most, credit,
            )  # fmt: skip
            state = self._residual(x) if self.gram.size else state
            sizes = self.sizes(descent := self._descent(state))
            # A column outside that pulls no harder than a member adds nothing to the gap.
            inside = self.sizes(descent[members] - l2s[k] * x[members]).max(initial=l1) if l1 else 0
            sizes[members], previous, sweeps = 0, l1, sweeps + taken
            unfinished = rough or taken == most or sizes.max() > (1 + _TIED) * inside
            found.passes[k] += max(taken, unfinished) * share
            if not self.gram.size and (taken == most or not unfinished):
                self.members, idle = members[x[members] != 0], members[x[members] == 0]
                sizes[idle] = self.sizes(descent[idle])
            if unfinished and found.passes[k] < self.passes:
                continue
            if unfinished:
                gap = path.gap(descent, self.slopes, self.squares, l1s[k], l2s[k], self.lowest, x)
            found.x[k, members], found.gaps[k], k = x[members], gap, k + 1
