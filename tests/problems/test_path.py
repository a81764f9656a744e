"""The path of the elastic net, against its own conditions of optimality."""

import numpy as np
import pytest
import scipy.sparse

from fastflex._problems.linear import Matrix
from fastflex._problems.path import Path


def design(kind):
    rng = np.random.default_rng(0)
    shape = {"tall": (300, 30), "small": (20, 60), "sparse": (600, 3000)}.get(kind, (150, 5000))
    X = rng.standard_normal(shape)
    if kind == "sparse":
        X *= rng.random(shape) < 0.01
    else:
        X += 2 * np.roll(X, 1, axis=1) + 0.3
    X[:, 3], X[:, 4], X[:, 5], X[:, 6] = X[:, 2], 0, 7, X[:, 0] - X[:, 1]
    return X, X[:, :9] @ rng.standard_normal(9) + rng.standard_normal(len(X)) + 5


def violation(X, y, weights, x, intercept, l1, l2, positive):
    descent = X.T @ (weights * (y - X @ x - intercept)) - l2 * x
    resting = (descent if positive else np.abs(descent)) - l1
    return np.where(x == 0, resting, np.abs(descent - l1 * np.sign(x))).max()


@pytest.mark.parametrize("kind", ["tall", "small", "wide", "sparse"])
@pytest.mark.parametrize(
    ("ridge", "centred", "positive"), [(0, False, False), (0, True, True), (0.5, True, False)]
)
@pytest.mark.parametrize("count", [1, 12])
def test_every_point_is_optimal(kind, ridge, centred, positive, count):
    X, y = design(kind)
    weights = np.random.default_rng(1).integers(0, 4, len(y)).astype(float)
    matrix = Matrix(scipy.sparse.csc_array(X) if kind == "sparse" else X).weighted(weights)
    path = Path(matrix, centred, positive, 1e-11, 5000, 2)
    path.set_data(y)
    l1s = np.abs(path.slopes).max() * np.geomspace(0.02, 1.1, count)[::-1]
    found = path.solve(l1s, ridge * l1s, np.random.default_rng(2).normal(0, 0.01, X.shape[1]))
    assert found.gaps.max() <= 1e-11 * path.squares
    assert found.x[-1].any()
    assert not (positive and found.x.min() < 0)
    for x, intercept, l1 in zip(found.x, path.intercepts(found.x), l1s, strict=True):
        assert violation(X, y, weights, x, intercept, l1, ridge * l1, positive) <= 1e-7 * l1
        assert (abs(weights @ (y - X @ x - intercept)) < 1e-8) == centred


def test_a_long_fall_of_the_weight_on_columns_that_are_nearly_alike():
    X = np.random.default_rng(0).standard_normal((100, 2500)).cumsum(axis=1)
    path = Path(Matrix(X), False, False, 1e-10, 1000, 2)
    path.set_data(y := X[:, :4].sum(axis=1))
    l1 = 1e-5 * np.abs(path.slopes).max()
    (x,), _, (passes,) = path.solve(np.array([l1]), np.zeros(1))
    assert violation(X, y, 1, x, 0, l1, 0, False) <= 1e-5 * l1
    assert passes < 200


def test_a_run_that_is_cut_short_reports_the_gap_of_all_the_columns():
    X, y = design("wide")
    path = Path(Matrix(X), False, False, 1e-9, 1, 1)
    path.set_data(y)
    l1 = 1e-3 * np.abs(X.T @ y).max()
    (x,), (gap,), (passes,) = path.solve(np.array([l1]), np.zeros(1))
    residual = y - X @ x
    dual = residual * min(1, l1 / np.abs(X.T @ residual).max())
    expected = residual @ residual / 2 + l1 * np.abs(x).sum() - (dual @ y - dual @ dual / 2)
    assert gap == pytest.approx(expected, rel=1e-9)
    assert gap > 1e-6 * path.squares
    assert 1 <= passes < 1.5


def test_the_count_of_threads_changes_nothing():
    X, y = design("wide")
    paths = [Path(Matrix(X), True, False, 1e-4, 1000, threads) for threads in (1, 2)]
    for path in paths:
        path.set_data(y)
    l1s = np.abs(path.slopes).max() * np.geomspace(1, 0.05, 9)
    np.testing.assert_array_equal(*(path.solve(l1s, 0 * l1s).x for path in paths))
