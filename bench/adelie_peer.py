"""adelie's lasso path, in an interpreter of its own, since it needs NumPy 1.

python bench/adelie_peer.py FOLDER

It tunes itself to the problem in the folder, says so, and then runs once for each line of input.
"""

import itertools
import sys
import timeit
from functools import partial
from pathlib import Path

import adelie
import numpy as np
import scipy.sparse


def objectives(matrix, data, alphas, coefs):
    return ((data[:, None] - matrix @ coefs) ** 2).mean(axis=0) / 2 + alphas * abs(coefs).sum(
        axis=0
    )


def path(matrix, data, alphas, through_gram, threads, tol):
    options = {"lmda_path": alphas, "early_exit": False, "progress_bar": False, "tol": tol}
    if through_gram:
        gram = np.asfortranarray(matrix.T @ matrix / len(data))
        return adelie.gaussian_cov(gram, data @ matrix / len(data), n_threads=threads, **options)
    wrap = adelie.matrix.sparse if scipy.sparse.issparse(matrix) else adelie.matrix.dense
    given = wrap(matrix, n_threads=threads), adelie.glm.gaussian(data)
    return adelie.grpnet(*given, intercept=False, n_threads=threads, **options)


def main(folder):
    stored = dict(np.load(folder / "problem.npz"))
    matrix = (
        stored["matrix"] if "matrix" in stored else scipy.sparse.load_npz(folder / "sparse.npz")
    )
    problem, runs = (matrix, stored["data"], stored["alphas"]), []
    for options in itertools.product({False, matrix.shape[0] > matrix.shape[1]}, (1, 2)):
        for tol in 10 ** -np.arange(4, 13, 0.5):
            coefs = path(*problem, *options, tol).betas.toarray().T
            if (objectives(*problem, coefs) <= stored["targets"]).all():
                runs.append(partial(path, *problem, *options, tol))
                break
    fastest = min(runs, key=lambda run: min(timeit.repeat(run, number=1, repeat=3)))
    print("tuned", flush=True)
    for _ in sys.stdin:
        fastest()
        print("done", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
