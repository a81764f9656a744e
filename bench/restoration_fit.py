"""Refine the laws in `fastflex/_restore/weights.py`, on the fitting cases alone.

    python bench/restoration_fit.py [--seconds 600] [--columns 4,5,6] [photographs dark ...]

It prints each family's mean gain before and after, and the new table. Each step tries a few cases
with all quantities shifted at random, both ways, and moves the constants up the slope that this
shows (simultaneous perturbation). Constants that are zero stay so, and so do those outside
the given columns.
"""

import argparse
import time
from dataclasses import replace

import numpy as np
import scipy.ndimage
from fastflex._restore.outlook import Outlook
from fastflex._restore.weights import LAWS, weigh
from restoration_fitting import FAMILIES

from fastflex._restore import check_settings, estimate, restore

SHIFT, BATCH = 0.12, 8
# How far each quantity moves, beside the others. Exponents act more strongly than logarithms.
REACH = {"band": 0.4, "band_eps": 0.4, "wiener": 2, "points": 2, "follow": 2, "polish": 2}
REACH |= {"profiles": 2, "swells": 2, "steps": 0.5}


class Trial:
    """A case whose estimates are made once."""

    def __init__(self, case):
        self.case, image, noise = case, case.observed, case.options.get("noise")
        self.noise = noise if np.ndim(noise) else None
        self.settings = check_settings(
            image.shape, image.dtype, case.psf, threads=1, **case.options
        )
        (self.found,) = estimate([image], self.settings, None, [self.noise])
        self.outlooks = []
        for found, weights in zip(self.found.statistics, self.found.weights, strict=True):
            plain = Outlook(found, self.settings.psfs[0], 1)
            strength = (weights.deviation / plain.noise) ** 2
            self.outlooks.append(Outlook(found, self.settings.psfs[0], strength))
        # Of colours, only the tints' column is fitted.
        self.features = self.outlooks[0].features(False)
        if len(self.outlooks) > 1:
            self.features = np.eye(len(self.features))[-1]

    def gain(self, shifts=None):
        """The gain in dB. A star field scores its sky's calm and each star's light instead."""
        weights, case = weigh(self.outlooks, shifts), self.case
        if len(weights) > 1:
            weights = self.found.weights[:1] + weights[1:]
        found = [replace(self.found, weights=weights)]
        scene = restore(case.observed, self.settings, found, noise=self.noise)
        if case.stars is None:
            return case.gain(scene)
        missed, true = (
            scipy.ndimage.uniform_filter(array, 3)[case.stars > 0]
            for array in (scene - case.truth, case.stars)
        )
        calm = 20 * np.log10(15 / np.hypot(case.error(scene).std(), 4))
        return 10 + calm - 15 * np.mean(np.abs(missed) / true)

    def score(self, shifts):
        """The gain, of which each further decibel counts for less."""
        return 9 * np.arcsinh(self.gain(shifts) / 9)


def refine(trials, chances, seconds, rate, columns):
    rng, names = np.random.default_rng(0), list(LAWS)
    laws, reach = np.array(list(LAWS.values()), float), np.array([REACH.get(n, 1) for n in names])
    # Steps are taken where the features are uncorrelated and of one size.
    features = np.array([trial.features for trial in trials])
    moments = features.T * chances @ features + 0.05 * np.eye(laws.shape[1])
    whiten = np.zeros((len(names), *moments.shape))
    for matrix, free in zip(whiten, (laws != 0) & columns, strict=True):
        values, vectors = np.linalg.eigh(moments[np.ix_(free, free)])
        matrix[np.ix_(free, free)] = vectors / np.sqrt(values) @ vectors.T
    mean = square = steps = 0
    start = time.process_time()
    while (done := (time.process_time() - start) / seconds) < 1:
        slope = 0
        for trial in rng.choice(trials, BATCH, p=chances):
            signs = rng.choice([-1, 1], len(names))
            shifts = (dict(zip(names, s * reach * signs, strict=True)) for s in (SHIFT, -SHIFT))
            rise = np.clip(np.subtract(*map(trial.score, shifts)) / (2 * SHIFT), -6, 6)
            slope = slope + rise * signs[:, None] * (whiten @ trial.features)
        steps, mean = steps + 1, 0.8 * mean + 0.2 * slope
        square = 0.98 * square + 0.02 * np.mean(slope**2)
        length = rate * (1 - 0.9 * done) / np.sqrt(square / (1 - 0.98**steps))
        laws += length * reach[:, None] * np.einsum("kij,kj->ki", whiten, mean)
        LAWS.update(zip(names, laws.copy(), strict=True))


def report(families):
    means = {name: np.mean([trial.gain() for trial in trials]) for name, trials in families.items()}
    print(", ".join(f"{name} {mean:.2f}" for name, mean in means.items()), flush=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--rate", type=float, default=0.02)
    parser.add_argument("--columns", default="0,1,2,3,4,5,6,7,8")
    arguments = parser.parse_args()
    families = {name: [Trial(case) for case in FAMILIES[name][0]()] for name in arguments.families}
    chances = np.concatenate(
        [[FAMILIES[name][1] / len(t)] * len(t) for name, t in families.items()]
    )
    report(families)
    trials = [trial for family in families.values() for trial in family]
    columns = [str(column) in arguments.columns for column in range(len(trials[0].features))]
    refine(trials, chances / chances.sum(), arguments.seconds, arguments.rate, columns)
    report(families)
    for name, law in LAWS.items():
        print(f'"{name}": ({", ".join(f"{round(c, 2):g}" for c in law)}),')


if __name__ == "__main__":
    main()
