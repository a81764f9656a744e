"""Refine one row of `CONSTANTS` in `fastflex/_restore/tuning.py`, on the fitting cases alone.

    python bench/restoration_fit.py filled photographs others [--trials 200]

It maximises the families' mean gain by COBYLA, and prints the new row. A constant of 0 stays so.
"""

import argparse

import numpy as np
import scipy.optimize
from restoration_fitting import FAMILIES

from fastflex._restore import check_settings, estimate, restore
from fastflex._restore.tuning import CONSTANTS, Constants


def trial_of(case):
    """A function that gives the case's gain, of which each further decibel counts for less."""
    image, noise = case.observed, case.options.get("noise")
    noise = noise if np.ndim(noise) else None
    settings = check_settings(image.shape, image.dtype, case.psf, **case.options)
    found = estimate([image], settings, None, [noise])
    return lambda: 9 * np.arcsinh(case.gain(restore(image, settings, found, noise=noise).image) / 9)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("row", choices=CONSTANTS)
    parser.add_argument("families", nargs="+", choices=FAMILIES)
    parser.add_argument("--trials", type=int, default=200)
    arguments = parser.parse_args()
    trials = [trial_of(case) for name in arguments.families for case in FAMILIES[name]()]
    start = CONSTANTS[arguments.row]

    def loss(logarithms):
        row = Constants(*(np.exp(logarithms) * start).tolist())
        CONSTANTS[arguments.row] = row._replace(steps=start.steps, memory=min(row.memory, 1))
        return -np.mean([trial() for trial in trials])

    print(f"before: {-loss(zeros := np.zeros(len(start))):.2f}", flush=True)
    options = {"rhobeg": 0.2, "maxiter": arguments.trials}
    best = scipy.optimize.minimize(loss, zeros, method="COBYLA", options=options)
    print(f"after: {-loss(best.x):.2f}", *(f"{c:.3g}" for c in CONSTANTS[arguments.row]))


if __name__ == "__main__":
    main()
