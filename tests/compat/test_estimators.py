"""The drop-ins for scikit-learn and skglm, against the originals."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.special
import skglm
import sklearn
from processes import run
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, GroupKFold, ShuffleSplit, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from fastflex import compat

ORIGINALS = {
    **dict.fromkeys(["Lasso", "ElasticNet", "LassoCV", "ElasticNetCV"], linear_model),
    **dict.fromkeys(["MCPRegression", "SparseLogisticRegression"], skglm),
}
TIGHT = {"tol": 1e-12, "max_iter": 10**5}


def data(rows=80, columns=25):
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((rows, columns)) + 0.5) * (rng.random((rows, columns)) < 0.6)
    return X, X[:, :5] @ [3, -2, 2, 1, -1] + 4 + rng.standard_normal(rows)


X, Y = data()
WEIGHTS = np.random.default_rng(1).integers(0, 4, len(Y))
FORMS = {
    "dense": np.asarray,
    "float32": np.float32,
    "sparse": scipy.sparse.csr_array,
    "frame": lambda X: pd.DataFrame(X).add_prefix("x"),
}


def assert_same(name, arguments, options, atol=1e-7):
    """Both fit, and have the same attributes. Those of the run need only a like shape."""
    ours, theirs = (getattr(m, name)(**options).fit(*arguments) for m in (compat, ORIGINALS[name]))
    assert vars(ours).keys() >= {key for key in vars(theirs) if not key.startswith("_")}
    for key in (key for key in vars(theirs) if key.endswith("_")):
        a, b = np.asarray(getattr(ours, key)), np.asarray(getattr(theirs, key))
        assert (key, a.shape, a.dtype.kind) == (key, b.shape, b.dtype.kind)
        if key not in ("n_iter_", "dual_gap_", "stop_crit_", "feature_names_in_"):
            np.testing.assert_allclose(a, b, rtol=atol, atol=atol, err_msg=key)
    assert ours.coef_.dtype == theirs.coef_.dtype
    assert ours.coef_.any()
    return ours, theirs


@pytest.mark.parametrize("name", [*ORIGINALS, "lasso_path", "enet_path"])
def test_signatures(name):
    a, b = (
        inspect.signature(getattr(m, name)).parameters.values()
        for m in (compat, ORIGINALS.get(name, linear_model))
    )
    assert [(p.name, p.default, p.kind) for p in a] == [(p.name, p.default, p.kind) for p in b]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ORIGINALS)
def test_scikit_learns_checks(name):
    model = getattr(compat, name)()
    # The checks ask for a good score, and for weights to act as repeats to seven digits.
    check_estimator(model.set_params(tol=1e-12, **{"alpha": 0.01} if "CV" not in name else {}))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["even", "weighted"])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("Lasso", {"alpha": 0.05}),
        ("Lasso", {"alpha": 0.05, "positive": True, "fit_intercept": False}),
        ("ElasticNet", {"alpha": 0.1, "l1_ratio": 0.3, "precompute": True}),
        ("ElasticNet", {"alpha": 0.1, "l1_ratio": 0}),
        ("LassoCV", {"alphas": 9}),
        ("ElasticNetCV", {"alphas": 5, "l1_ratio": [0.2, 0.9], "positive": True, "cv": 3}),
        ("ElasticNetCV", {"alphas": [0.1, 1, 0.01], "fit_intercept": False}),
    ],
)
def test_fits(name, options, weights, form):
    tight, atol = ({"tol": 1e-6}, 1e-3) if form == "float32" else (TIGHT, 1e-7)
    assert_same(name, (FORMS[form](X), Y, weights), options | tight, atol)


@pytest.mark.parametrize("targets", [1, 3])
def test_several_targets(targets):
    assert_same("Lasso", (X, Y[:, None] + X[:, :targets]), {"alpha": 0.1, **TIGHT})


def test_a_small_fit_takes_the_originals_steps():
    assert_same("ElasticNet", (X, Y), {"alpha": 0.01}, atol=1e-12)


@pytest.mark.parametrize(
    "cv", [TimeSeriesSplit(3), ShuffleSplit(2, train_size=0.7, test_size=0.1, random_state=0)]
)
@pytest.mark.parametrize("shape", [(2000, 40), (150, 1500)])
def test_folds_that_do_not_cover_the_rows(cv, shape):
    assert_same("LassoCV", data(*shape), {"cv": cv, "alphas": 6, "eps": 0.2, **TIGHT})


def test_columns_that_lie_far_from_zero_or_have_one_large_entry():
    given = X.copy()
    given[:, 0] += 1.7e9
    given[3, 9], given[:, 10] = 1e9, np.arange(len(Y)) < 5
    ours, theirs = (
        m.LassoCV(alphas=[1, 0.1], **TIGHT).fit(given, Y) for m in (compat, linear_model)
    )
    np.testing.assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-5)
    np.testing.assert_allclose(ours.predict(given), theirs.predict(given), atol=1e-4)


def test_groups_reach_the_splitter():
    with sklearn.config_context(enable_metadata_routing=True):
        ours, theirs = (
            m.LassoCV(cv=GroupKFold(3), alphas=5, **TIGHT).fit(X, Y, groups=np.arange(len(Y)) % 7)
            for m in (compat, linear_model)
        )
    np.testing.assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-7)


@pytest.mark.parametrize("name", ["lasso_path", "enet_path"])
@pytest.mark.parametrize(
    ("given", "options"),
    [
        ((X, Y), {"alphas": 7, "positive": True}),
        ((X, Y), {"alphas": [0.1, 1], "precompute": X.T @ X, "Xy": X.T @ Y, "coef_init": X[0]}),
        ((scipy.sparse.csr_array(X), Y), {"alphas": 7, "return_n_iter": True}),
        (data(50, 3000), {"alphas": 7, "eps": 0.1}),
        ((X, X[:, :2]), {"alphas": 3}),
    ],
)
def test_paths(name, given, options):
    ours, theirs = (
        getattr(m, name)(*given, **pickle.loads(pickle.dumps(options)), **TIGHT)
        for m in (compat, linear_model)
    )
    assert [np.shape(part) for part in ours] == [np.shape(part) for part in theirs]
    for a, b in zip(ours[:3], theirs, strict=False):
        np.testing.assert_allclose(a, b, atol=1e-7)


@pytest.mark.parametrize("name", ["Lasso", "MCPRegression", "SparseLogisticRegression"])
def test_a_warm_start_at_the_solution_takes_no_step(name):
    model = getattr(compat, name)(0.02, warm_start=True).fit(X, Y > 4)
    assert model.n_iter_ > 1
    assert model.fit(X, Y > 4).n_iter_ <= (name == "SparseLogisticRegression")


def test_a_run_that_is_cut_short_warns():
    with pytest.warns(ConvergenceWarning, match="duality gap"):
        compat.Lasso(1e-4, max_iter=1, tol=1e-9).fit(*data(50, 3000))


def test_a_search_over_a_pipeline_is_pickled_by_public_names():
    found = [
        GridSearchCV(make_pipeline(StandardScaler(), m.Lasso()), {"lasso__alpha": [1, 0.1]}).fit(
            X, Y
        )
        for m in (compat, linear_model)
    ]
    stored = pickle.dumps(found[0])
    assert b"_estimators" not in stored
    np.testing.assert_allclose(pickle.loads(stored).predict(X), found[1].predict(X), atol=1e-9)


@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ({"tol": -1}, (X, Y)),
        ({"selection": "any"}, (X, Y)),
        ({}, (np.where(X > 2, np.nan, X), Y)),
        ({}, (X, Y * np.inf)),
        ({}, (X, Y[1:])),
        ({}, (X[:0], Y[:0])),
        ({}, (X * 1j, Y)),
        ({}, (X, Y, WEIGHTS[1:])),
        ({}, (X, Y, 0 * WEIGHTS)),
    ],
)
@pytest.mark.parametrize("name", ["Lasso", "LassoCV"])
def test_bad_input_raises_what_the_original_does(name, options, arguments):
    raised = []
    for module in (compat, linear_model):
        with pytest.raises(ValueError, match=r".") as caught:
            getattr(module, name)(**options).fit(*arguments)
        raised.append(caught.type)
    assert raised[0] is raised[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"gamma": 1.5, "positive": True, "fit_intercept": False, "ws_strategy": "fixpoint"},
        {"gamma": np.inf, "max_iter": 2},
    ],
)
def test_mcp_reaches_skglms_critical_point(options):
    X, y = data(50, 200)
    options = {"alpha": 0.05, "weights": np.arange(200) % 3 + 0.5, "tol": 1e-9, **options}
    ours, theirs = assert_same("MCPRegression", (X, y), options, 1e-6)
    sparse = compat.MCPRegression(**options).fit(scipy.sparse.csr_array(X), y)
    np.testing.assert_allclose(sparse.coef_, theirs.coef_, atol=1e-6)
    paths = [model.path(X, y, [0.5, 0.2])[1] for model in (ours, theirs)]
    np.testing.assert_allclose(*paths, atol=1e-6)


@pytest.mark.parametrize("options", [{"l1_ratio": 1}, {"l1_ratio": 0.3, "fit_intercept": False}])
def test_logistic_regression(options):
    labels, options = np.where(Y > 5, "high", "low"), {"tol": 1e-11, "max_iter": 10**5, **options}
    models = [
        compat.SparseLogisticRegression(0.02, **options).fit(X, labels),
        linear_model.LogisticRegression(C=50 / len(Y), solver="saga", **options).fit(X, labels),
    ]
    np.testing.assert_allclose(*(model.coef_ for model in models), atol=1e-7)
    np.testing.assert_allclose(*(model.intercept_ for model in models), atol=1e-7)
    np.testing.assert_array_equal(*(model.predict(X) for model in models))
    np.testing.assert_allclose(*(model.predict_proba(X) for model in models), atol=1e-7)


def test_each_of_several_classes_is_fitted_against_the_rest():
    labels = np.digitize(Y, [3, 6])
    model = compat.SparseLogisticRegression(0.02).fit(X, labels)
    alone = [compat.SparseLogisticRegression(0.02).fit(X, labels == k) for k in range(3)]
    chances = np.array([scipy.special.expit(each.decision_function(X)) for each in alone])
    np.testing.assert_allclose(model.predict_proba(X), (chances / chances.sum(axis=0)).T)


@pytest.mark.slow
def test_without_scikit_learn():
    out, _ = run("""
        import sys
        sys.modules["sklearn"] = None
        from fastflex.compat import *
        try:
            from fastflex.compat import Lasso
        except ImportError as error:
            print(fista.__name__, error)
    """)
    assert out.startswith("fista fastflex.compat.Lasso needs")
    assert "fastflex[estimators]" in out
