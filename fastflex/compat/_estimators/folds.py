"""Paths in folds. A fold is a weight on each row, so all of them read the one matrix."""

from collections.abc import Sequence

import numpy as np

from fastflex._kernels.runtime import launch
from fastflex._problems.linear import Matrix
from fastflex._problems.path import Path
from fastflex._support.checks import Array
from fastflex.compat._estimators.design import solved

# A difference of Gram matrices is too rough if a diagonal entry keeps less than this share.
_CANCELLED = 1e-4


def _like(whole: Path, matrix: Matrix, threads: int) -> Path:
    return Path(matrix, whole.centred, whole.lowest == 0, whole.tol, whole.passes, threads)


def _fold(whole: Path, train: Array, threads: int) -> Path:
    """The problem on some rows. If the rest are few, their Gram matrix is taken off the whole's."""
    weights = whole.weights * np.bincount(train, minlength=len(whole.weights))
    if not weights.any():
        raise ValueError("a fold has no training row with any weight")
    fold, rest = _like(whole, whole.matrix.weighted(weights), threads), whole.weights - weights
    cancels = (fold.diagonal > 0) & (fold.diagonal < _CANCELLED * whole.diagonal)
    rows = rest.nonzero()[0]
    if whole.whole and 0 < 2 * len(rows) < len(rest) and rest.min() >= 0 and not cancels.any():
        others = _like(whole, Matrix(_rows(whole.matrix, rows)).weighted(rest[rows]), threads)
        apart = fold.means - others.means
        between = np.outer(apart, fold.total * others.total / whole.total * apart)
        fold.set_gram(whole.gram - others.gram_rows(others.everything, 0) - between)
    return fold


def _rows(matrix: Matrix, rows: Array, columns: Array | slice = slice(None)) -> Array:
    chosen = matrix.argument()[:, columns]
    return chosen[rows] if matrix.sparse else chosen.T.take(rows, axis=1).T


def held_out_errors(
    whole: Path, data: Array, folds: Sequence[Sequence[Array]], ratios: Array, grids: Array
) -> Array:
    """The mean squared error for each l1 ratio, weight in its grid, and fold."""
    errors, everyone = np.empty((*grids.shape, len(folds))), np.arange(len(data))
    threads = max(whole.threads // len(folds), 1)
    whole.plan(grids.size)

    def task(first: int, last: int) -> None:
        for k in range(first, last):
            train, test = (everyone[np.asarray(rows)] for rows in folds[k])
            fold = _fold(whole, train, threads)
            fold.set_data(data)
            for ratio, alphas, out in zip(ratios, grids, errors, strict=True):
                x = solved(fold, alphas, ratio).x
                used = np.flatnonzero(x.any(axis=0))
                misses = _rows(whole.matrix, test, used) @ x[:, used].T
                misses += fold.intercepts(x) - data[test, None]
                out[:, k] = np.average(misses**2, 0, whole.weights[test])

    work = grids.size * len(folds) * whole.matrix.work(len(whole.everything))
    launch(task, len(folds), whole.threads, work)
    return errors
