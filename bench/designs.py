"""Regression problems with 100 true coefficients, and noise of a third of the signal."""

import functools

import numpy as np
import scipy.signal
import scipy.sparse

# Rows, columns, and the correlation of neighbouring columns, or the density.
DESIGNS = {
    "1000 × 5000": (1000, 5000, 0.6, None),
    "200 × 20,000": (200, 20_000, 0.9, None),
    "10,000 × 50,000, sparse": (10_000, 50_000, None, 0.001),
    "20,000 × 300": (20_000, 300, 0.8, None),
}
PATH_DESIGNS = {
    "800 × 4000": (800, 4000, 0.5, None),
    "250 × 12,000": (250, 12_000, 0.9, None),
    "8000 × 60,000, sparse": (8000, 60_000, None, 0.001),
    "15,000 × 300": (15_000, 300, 0.7, None),
}


@functools.lru_cache(1)
def design(name, seed=0):
    """The matrix, stored by columns as all the solvers like it, and the data."""
    (rows, columns, r, density), rng = (DESIGNS | PATH_DESIGNS)[name], np.random.default_rng(seed)
    if density:
        matrix = scipy.sparse.random(
            rows, columns, density, "csc", random_state=rng, data_rvs=rng.standard_normal
        )
    else:
        white = rng.standard_normal((rows, columns))
        matrix = np.asfortranarray(scipy.signal.lfilter([np.sqrt(1 - r * r)], [1, -r], white))
    truth = np.zeros(columns)
    truth[rng.choice(columns, 100, replace=False)] = rng.standard_normal(100)
    signal, noise = matrix @ truth, rng.standard_normal(rows)
    return matrix, signal + noise * np.linalg.norm(signal) / np.linalg.norm(noise) / 3
