"""How much a loss of a matrix curves: its bound along each unit, and its value on a working set."""

import numpy as np

from fastflex._kernels.linear import working
from fastflex._kernels.solver import prox, step
from fastflex._problems.constants import LinearConstants
from fastflex._problems.linear import Matrix
from fastflex._problems.smooth import Logistic, Loss
from fastflex._problems.working.members import Members
from fastflex._proximal.table import PenaltyTable
from fastflex._solver.steps import safe_step
from fastflex._support.checks import Array

# No row's second derivative is taken to be less than this share of the bound.
_FLOOR = 1e-9


class Curvature:
    """`taus` has each unit's plain step, at each of its columns. `flat` lists constant columns."""

    def __init__(self, loss: Loss, matrix: Matrix, table: PenaltyTable, threads: int) -> None:
        self.loss, self.matrix, self.threads = loss, matrix, threads
        self.varies, self.convex = isinstance(loss, Logistic), table.convex
        self.squares = matrix.spreads if loss._centred else matrix.squares
        self.flat = np.flatnonzero(self.squares == 0)
        bounds, self.units = loss._bend * self.squares, len(self.squares)
        if (grouped := table.kinds == prox.GROUP).any():
            # The trace is a loose bound, but a tight one is computed only for groups that enter.
            sizes, traces = np.diff(table.edges), np.add.reduceat(bounds, table.edges[:-1])
            bounds = np.where(grouped.repeat(sizes), traces.repeat(sizes), bounds)
            self.units -= int((sizes[grouped] - 1).sum())
        self.taus = safe_step(bounds)
        self.constants = LinearConstants(matrix, loss, table.edges)

    def of(self, members: Members, margin: Array, damping: float) -> tuple[Array, ...]:
        """The `weights`, `means`, `taus` and `flat` of a `QuadraticModel`."""
        loss, matrix, columns = self.loss, self.matrix, members.columns
        # A model divides by its weights, so none may be zero.
        given = np.ones(len(margin)) if loss._weights is None else loss._weights
        given, seconds = np.maximum(given, 1e-40 * given.max()), np.full(1, loss._bend)
        if damping == 1:
            weights = given * seconds
            means = matrix.means[columns] if loss._centred else np.zeros(len(columns))
            diagonal = loss._bend * self.squares[columns]
        else:
            odds = np.exp(-np.abs(margin))
            seconds = seconds + (1 - max(damping, _FLOOR)) * (odds / (1 + odds) ** 2 - seconds)
            weights = given * seconds
            means, diagonal = moments = np.empty((2, len(columns)))
            arrays = matrix.reordered(columns).arrays
            working.weighted_moments(*arrays, weights, loss._centred, moments)
            diagonal[self.squares[columns] == 0] = 0
            if damping:
                # A long step makes a non-convex prox jump, to where the model no longer holds.
                units = members.segments[~self.convex[members.segments[:, step.BLOCK]], step.START]
                diagonal[units] = loss._bend * self.squares[columns[units]]
        bends = np.add.reduceat(diagonal, members.segments[:, step.START])
        if (groups := members.groups).size:
            bounds = self.constants.each(members.segments[groups, step.BLOCK], self.threads)
            bends[groups] = np.minimum(bends[groups], bounds * seconds.max() / loss._bend)
        # Where the loss is flat, a very long step goes to the penalty's own minimiser.
        longest = self.taus[members.firsts] / _FLOOR
        return weights, means, np.divide(1, bends, out=longest, where=bends > 0), diagonal == 0
