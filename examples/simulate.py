"""Write the input of one of the manual's guides, in the current folder.

Usage: python examples/simulate.py NAME
"""

import argparse

import numpy as np
import pywt.data
import scipy.ndimage
import scipy.signal

import fastflex as ff


def small(rng: np.random.Generator) -> None:
    """The cameraman, smoothed and reduced to a quarter of his side."""
    reduced = scipy.ndimage.gaussian_filter(pywt.data.camera().astype(float), 2)[::4, ::4]
    ff.io.write("small.png", rng.normal(reduced, 1).round().clip(0, 255).astype("uint8"))


def blurred(rng: np.random.Generator) -> None:
    """Part of the cameraman, out of focus."""
    truth = pywt.data.camera()[70:230, 160:320] / 255
    ff.io.write("truth.tif", truth)
    ff.io.write("blurred.tif", rng.normal(scipy.ndimage.convolve(truth, ff.psf.disk(3)), 0.01))


def table(rng: np.random.Generator) -> None:
    """300 rows of 1,000 features, of which neighbours are correlated by 0.6."""
    features = scipy.signal.lfilter([0.8], [1, -0.6], rng.standard_normal((300, 1000)))
    response = rng.normal(7 + features[:, 100:900:100] @ np.tile([1, -1], 4), 0.5)
    names = ",".join(["y", *(f"x{k}" for k in range(1000))])
    np.savetxt("table.csv", np.c_[response, features], "%.4f", ",", header=names, comments="")


def main() -> None:
    makers = {maker.__name__: maker for maker in (small, blurred, table)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("name", choices=makers)
    makers[parser.parse_args().name](np.random.default_rng(0))


if __name__ == "__main__":
    main()
