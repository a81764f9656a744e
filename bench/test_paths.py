"""Whole lasso paths, and paths in folds. docs/performance.md has the figures.

pytest bench/test_paths.py -s --adelie PYTHON
"""

import statistics
import subprocess
import timeit
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import celer
import numpy as np
import pytest
import scipy.sparse
from designs import PATH_DESIGNS, design
from races import cores, figure, race
from sklearn import linear_model
from test_regression import lead, tuned

from fastflex import compat

pytestmark = pytest.mark.filterwarnings("ignore")
path_ratios = {}


@contextmanager
def adelie(python, folder, matrix, **arrays):
    """A function that runs adelie's path in another process, once that has tuned itself."""
    if scipy.sparse.issparse(matrix):
        scipy.sparse.save_npz(folder / "sparse.npz", matrix)
    else:
        arrays["matrix"] = matrix
    np.savez(folder / "problem.npz", **arrays)
    command = [python, Path(__file__).with_name("adelie_peer.py"), folder]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as peer:

        def run():
            print(file=peer.stdin, flush=True)
            assert peer.stdout.readline() == "done\n"

        assert peer.stdout.readline() == "tuned\n"
        yield run


@pytest.mark.parametrize("name", PATH_DESIGNS)
def test_path(benchmark, request, tmp_path, name):
    """100 weights down to 0.01 of the largest useful one, each to within 1e-5 of its minimum."""
    if not (python := request.config.getoption("--adelie", None)):
        pytest.skip("give --adelie, an interpreter that has adelie")
    matrix, data = design(name)
    alphas = np.abs(matrix.T @ data).max() / len(data) * np.geomspace(1, 0.01, 100)

    def path(function, tol, **options):
        return function(matrix, data, alphas=alphas, tol=tol, **options)[1]

    # The dual objective at a feasible point, which no solver can get below.
    duals = data[:, None] - matrix @ path(compat.lasso_path, 1e-12)
    duals *= np.minimum(1, len(data) * alphas / np.abs(matrix.T @ duals).max(axis=0))
    targets = (1 + 1e-5) * (data @ duals - (duals**2).sum(axis=0) / 2) / len(data)

    def excess(coefs):
        losses = ((data[:, None] - matrix @ coefs) ** 2).mean(axis=0) / 2
        return ((losses + alphas * np.abs(coefs).sum(axis=0)) / targets).max()

    solvers = {
        "fastflex": partial(path, compat.lasso_path),
        "scikit-learn": partial(path, linear_model.lasso_path, max_iter=10**5, check_input=False),
        "celer": partial(path, celer.celer_path, pb="lasso"),
    }
    contestants = tuned(solvers, excess, 1)
    with adelie(python, tmp_path, matrix, data=data, alphas=alphas, targets=targets) as run:
        label = f"Lasso path, {name}: the fastest peer over ours"
        path_ratios[name] = lead(benchmark, label, contestants | {"adelie": run}, least=1)
    if len(path_ratios) == len(PATH_DESIGNS):
        mean = statistics.geometric_mean(path_ratios.values())
        figure(benchmark, "Lasso path: the geometric mean of the four", mean, least=1.5)


@pytest.mark.parametrize("name", PATH_DESIGNS)
def test_folds(benchmark, name):
    """The same weights in five folds, at the default tolerance. scikit-learn runs only once."""
    ours, theirs = (
        module.LassoCV(eps=0.01, fit_intercept=False, n_jobs=2) for module in (compat, linear_model)
    )
    fit = partial(ours.fit, *design(name))
    fit()
    mine = race(benchmark, {"fastflex": fit}, 3)["fastflex"]
    with cores(2):
        taken = timeit.timeit(partial(theirs.fit, *design(name)), number=1)
    print(f"\n{1e3 * mine:.0f} ms and {1e3 * taken:.0f} ms")
    assert ours.alpha_ == pytest.approx(theirs.alpha_, rel=1e-9)
    figure(benchmark, f"`LassoCV`, {name}: scikit-learn over ours", taken / mine, least=2)
