"""Fit the model by which `deblur` judges a result, and write it to `fastflex/_restore/risk.json`.

    python bench/restoration_risk.py [--runs 15000]

Fit it again when `deblur` or its diagnostics change. It takes twenty minutes on two cores.
The cases are those of `restoration_mismatch.py` and `restoration_fitting.py`. None is scored.
"""

import argparse
import json
import multiprocessing
import warnings
from importlib.resources import files
from unittest import mock

import numpy as np
from restoration_fitting import FAMILIES
from restoration_mismatch import mismatched
from scipy.optimize import minimize
from scipy.special import expit

import fastflex as ff
from fastflex._restore import stages
from fastflex._restore.diagnostics import diagnose

# The odds are the mean of so many fits, from other starts, with so many hidden units each.
FITS, HIDDEN, DECAY = 4, 12, 1.0
# A gain counts as harm below this many dB, give or take the second.
HARM, BLEND = 0.3, 0.6


def observe(case):
    """The gain of the unchecked result, and its diagnostics if it has any."""
    case, found = mismatched(case) if isinstance(case, int) else case, []

    def unchecked(solve, estimate):
        found.append(diagnose(solution := solve(estimate)))
        return solution, estimate

    with mock.patch.object(stages, "checked", unchecked), warnings.catch_warnings(action="ignore"):
        gain = case.gain(ff.deblur(case.observed, case.psf, threads=1, **case.options))
    return found[0] and [gain, *found[0]]


def fitted(gains, diagnostics):
    """By the cross-entropy with weight decay. A large gain or loss counts for more."""
    least, most = np.quantile(diagnostics, [0.001, 0.999], axis=0)
    held = diagnostics.clip(least, most)
    mean, deviation = held.mean(axis=0), held.std(axis=0)
    inputs = np.c_[(held - mean) / deviation, np.ones(len(held))]
    harm, weights = expit((HARM - gains) / BLEND), 1 + 0.15 * np.abs(gains).clip(0, 40)

    def layers(numbers):
        return numbers[: -HIDDEN - 1].reshape(-1, HIDDEN), numbers[-HIDDEN - 1 : -1], numbers[-1]

    def cost(numbers):
        inner, outer, offset = layers(numbers)
        odds = (units := np.tanh(inputs @ inner)) @ outer + offset
        errors = weights * (expit(odds) - harm)
        back = inputs.T @ (np.outer(errors, outer) * (1 - units**2))
        value = weights @ (np.logaddexp(0, odds) - harm * odds) + DECAY * numbers @ numbers / 2
        return value, np.r_[back.ravel(), errors @ units, errors.sum()] + DECAY * numbers

    starts = np.random.default_rng(0).normal(0, 0.1, (FITS, (inputs.shape[1] + 1) * HIDDEN + 1))
    search = {"jac": True, "method": "L-BFGS-B", "options": {"maxiter": 800}}
    fits = [layers(minimize(cost, start, **search).x) for start in starts]
    inner, outer, offsets = map(np.hstack, zip(*fits, strict=True))
    scaled = inner[:-1] / deviation[:, None]
    bias = inner[-1] - mean @ scaled
    parts = least, most, scaled, bias, outer / FITS, offsets.mean()
    return dict(zip(("least", "most", "inner", "bias", "outer", "offset"), parts, strict=True))


def save(model):
    rounded = {name: np.round(values, 3).tolist() for name, values in model.items()}
    text = json.dumps(rounded).replace("], ", "],\n ")
    files("fastflex._restore").joinpath("risk.json").write_text(text + "\n")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--runs", type=int, default=15000)
    cases = [*range(parser.parse_args().runs), *(c for each in FAMILIES.values() for c in each())]
    with multiprocessing.Pool() as pool:
        rows = np.array(
            [row for row in pool.map(observe, cases, 10) if row and np.isfinite(row).all()]
        )
    save(fitted(rows[:, 0], rows[:, 1:]))


if __name__ == "__main__":
    main()
