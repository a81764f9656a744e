"""`fit_intercept`, against centred data and an unpenalised column of ones."""

import pickle

import numpy as np
import pandas as pd
import pyproximal
import pytest
import scipy.sparse
from samples import regression
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import LogisticRegression

import fastflex as ff
from fastflex import schedules

FORMS = [np.asarray, scipy.sparse.csr_array, aslinearoperator]
RUNS = [
    {},
    {"accelerate": False},
    {"schedule": schedules.Full()},
    {"schedule": schedules.Reshuffled(0)},
    {"schedule": schedules.GaussSouthwell()},
]
MATRIX, DATA = regression(90, 12)
MATRIX, DATA = np.where(MATRIX > -0.3, MATRIX + 2, 0), DATA + 5
LABELS = np.where(DATA + 2 * np.sin(np.arange(90)) > 5.5, 1, -1)  # No plane separates them.


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", RUNS, ids=repr)
@pytest.mark.parametrize(("loss", "targets"), [(ff.LeastSquares, DATA), (ff.Logistic, LABELS)])
def test_it_is_an_unpenalised_column_of_ones(form, options, loss, targets):
    widened = loss(np.column_stack([MATRIX, np.ones(90)]), targets)
    expected = ff.solve(ff.Problem(widened, ff.L1([2] * 12 + [0])), tol=1e-12)
    smooth = loss(form(MATRIX), targets, fit_intercept=True)
    result = ff.solve(ff.Problem(smooth, ff.L1(2), 4), tol=1e-10, **options)
    assert (result.status, result.guaranteed) == ("converged", True)
    assert result.objective == pytest.approx(expected.objective, rel=1e-12)
    np.testing.assert_allclose([*result.x, smooth.intercept(result.x)], expected.x, atol=1e-7)


@pytest.mark.parametrize("form", FORMS[:2])
@pytest.mark.parametrize("blocks", [1, 3, 12])
def test_plain_steps_are_those_on_centred_data(form, blocks):
    smooths = (
        ff.LeastSquares(form(MATRIX), DATA, fit_intercept=True),
        ff.LeastSquares(MATRIX - MATRIX.mean(axis=0), DATA - DATA.mean()),
    )
    options = {"schedule": schedules.Cyclic(seed=0), "accelerate": False, "max_iter": 17, "tol": 0}
    ours, theirs = (ff.solve(ff.Problem(each, ff.L1(2), blocks), **options) for each in smooths)
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-11)


def test_logistic_regression_is_scikit_learns():
    model = LogisticRegression(C=0.5, tol=1e-12, solver="newton-cholesky").fit(MATRIX, LABELS)
    smooth = ff.Logistic(MATRIX, LABELS, fit_intercept=True)
    x = ff.solve(ff.Problem(smooth, ff.ElasticNet(0, 2)), tol=1e-10).x
    np.testing.assert_allclose(x, model.coef_[0], atol=1e-8)
    assert smooth.intercept(x) == pytest.approx(model.intercept_[0])


@pytest.mark.parametrize("form", FORMS[:2])
@pytest.mark.parametrize("schedule", [None, schedules.Cyclic(seed=0)], ids=repr)
@pytest.mark.parametrize(("loss", "targets"), [(ff.LeastSquares, DATA), (ff.Logistic, LABELS)])
def test_constant_columns_and_columns_far_from_zero(form, schedule, loss, targets):
    expected = ff.solve(ff.Problem(loss(MATRIX, targets, fit_intercept=True), ff.Zero()), tol=1e-12)
    matrix = np.column_stack([MATRIX + 1e5 * np.arange(12), np.full(90, 0.1), np.zeros(90)])
    problem = ff.Problem(loss(form(matrix), targets, fit_intercept=True), ff.Zero(), 14)
    result = ff.solve(problem, schedule, tol=1e-8, max_iter=5000)
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, [*expected.x, 0, 0], atol=1e-5)


@pytest.mark.parametrize("scale", [0, 1, 1e4])
def test_the_logistic_intercept_balances_the_classes_at_any_x(scale):
    x = scale * np.cos(np.arange(12))
    margin = MATRIX @ x + ff.Logistic(MATRIX, LABELS, fit_intercept=True).intercept(x)
    assert np.sum(np.tanh(margin / 2)) == pytest.approx(LABELS.sum(), abs=1e-8)


def test_a_users_penalty_a_pickle_and_a_checkpoint_all_know_of_it(tmp_path):
    smooth = ff.LeastSquares(MATRIX, DATA, fit_intercept=True)
    ours = ff.solve(ff.Problem(smooth, ff.L1(2)), tol=1e-10, checkpoint=tmp_path / "run")
    theirs = ff.Problem(pickle.loads(pickle.dumps(smooth)), pyproximal.L1(2))
    np.testing.assert_allclose(ff.solve(theirs, tol=1e-10).x, ours.x, atol=1e-8)
    with pytest.raises(ValueError, match="another problem"):
        ff.solve(ff.Problem(ff.LeastSquares(MATRIX, DATA), ff.L1(2)), checkpoint=tmp_path / "run")
    assert ff.LeastSquares(MATRIX, DATA).intercept(ours.x) == 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ff.LeastSquares(MATRIX, DATA, fit_intercept="no"), "must be True or False"),
        (lambda: ff.Logistic(MATRIX, np.ones(90), fit_intercept=True), "labels of both signs"),
        (lambda: ff.LeastSquares(MATRIX, DATA).intercept(np.ones(13)), r"x must .* \(12,\)"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", RUNS, ids=repr)
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(("loss", "targets"), [(ff.LeastSquares, DATA), (ff.Logistic, LABELS)])
def test_whole_weights_repeat_rows(form, options, intercept, loss, targets):
    counts = np.arange(90) % 4
    repeated = loss(MATRIX.repeat(counts, 0), targets.repeat(counts), fit_intercept=intercept)
    weighted = loss(form(MATRIX), targets, fit_intercept=intercept, sample_weight=counts)
    penalties = [ff.L1(2), ff.GroupL2(3), ff.ElasticNet(1, 1), ff.Zero()]
    expected = ff.solve(ff.Problem(repeated, penalties, 4), tol=1e-12)
    problem = pickle.loads(pickle.dumps(ff.Problem(weighted, penalties, 4)))
    result = ff.solve(problem, tol=1e-10, **options)
    assert result.objective == pytest.approx(expected.objective, rel=1e-12)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-7)
    assert weighted.intercept(result.x) == pytest.approx(repeated.intercept(expected.x), abs=1e-6)
    if "schedule" in options:  # The constants, and so the steps, are the same too.
        plain = {"max_iter": 9, "tol": 0, "accelerate": False, **options}
        steps = [
            ff.solve(each, **plain).x for each in (problem, ff.Problem(repeated, penalties, 4))
        ]
        np.testing.assert_allclose(*steps, atol=1e-8)


@pytest.mark.parametrize("weights", [-np.ones(90), np.zeros(90), np.ones(89), np.full(90, np.nan)])
def test_bad_weights_are_named(weights):
    with pytest.raises(ValueError, match="sample_weight"):
        ff.LeastSquares(MATRIX, DATA, sample_weight=weights)


@pytest.mark.parametrize("form", FORMS[:2])
@pytest.mark.parametrize("options", RUNS, ids=repr)
def test_a_column_of_unix_times_is_as_good_as_centred(form, options):
    seconds = np.arange(90) / 8
    data, found = DATA + seconds, []
    for origin in (1.7e9, 0):
        matrix = form(np.column_stack([MATRIX, origin + seconds]))
        smooth = ff.LeastSquares(matrix, data + origin, fit_intercept=True)
        result = ff.solve(ff.Problem(smooth, ff.L1(2), 4), tol=1e-9, **options)
        found.append([*result.x, smooth.intercept(result.x) + origin * (result.x[-1] - 1)])
    np.testing.assert_allclose(*found, atol=1e-5)


def test_a_frame_with_boolean_and_nullable_columns_is_converted():
    frame = pd.DataFrame({"a": DATA, "b": DATA > 5, "c": pd.array(range(90), "Int64")})
    smooths = (
        ff.LeastSquares(frame, pd.Series(DATA, dtype="Float64"), sample_weight=frame["b"]),
        ff.LeastSquares(frame.to_numpy(float), DATA, sample_weight=DATA > 5),
    )
    ours, plain = (ff.Problem(smooth, ff.Zero()).gradient([1, 2, 3]) for smooth in smooths)
    np.testing.assert_array_equal(ours, plain)
    frame.loc[4, "c"] = pd.NA
    with pytest.raises(ValueError, match=r"NaN at index \(4, 2\)"):
        ff.LeastSquares(frame, DATA)
