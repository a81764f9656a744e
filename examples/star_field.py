"""Restore a galaxy behind stars, with cosmic rays and saturation, and save before and after.

Usage: python examples/star_field.py OUTPUT.png
"""

import argparse
from pathlib import Path

import numpy as np
import scipy.signal
from matplotlib.figure import Figure

import fastflex as ff

SIDE, SKY, FULL_WELL = 300, 200, 30000


def sky(rng: np.random.Generator) -> np.ndarray:
    """A spiral galaxy and eighty stars, in counts."""
    down, across = np.indices((SIDE, SIDE)) - SIDE / 2
    radius, angle = np.hypot(1.3 * down, across) + 1, np.arctan2(1.3 * down, across)
    arms = (1 + np.cos(2 * angle - 9 * np.log(radius))) ** 3 * (1 - np.exp(-radius / 25))
    scene = SKY + 1500 * np.exp(-radius / 20) * (1 + 0.6 * arms)
    scene[tuple(rng.integers(20, SIDE - 20, (2, 80)))] += 10 ** rng.uniform(3, 6.3, 80)
    return scene


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path, help="the picture to write")
    output = parser.parse_args().output

    rng, psf = np.random.default_rng(0), ff.psf.moffat(fwhm=4, beta=3)
    blurred = scipy.signal.fftconvolve(sky(rng) - SKY, psf, mode="same") + SKY
    frame = rng.normal(rng.poisson(blurred), 5)
    for row, column in rng.integers(10, SIDE - 20, (10, 2)):  # Cosmic rays
        steps = np.arange(8)
        frame[row + (steps * rng.uniform(-1, 1)).astype(int), column + steps] += 4000
    frame = frame.clip(None, FULL_WELL)

    sharp = ff.deblur(frame, psf)

    figure = Figure((10, 5.3), layout="constrained")
    panels = zip(
        figure.subplots(1, 2), ("frame", "ff.deblur(frame, psf)"), (frame, sharp), strict=True
    )
    for axes, title, image in panels:
        axes.imshow(np.arcsinh((image - SKY) / 40), cmap="gray", vmin=-0.7, vmax=5.5)
        axes.set_title(title)
        axes.set_axis_off()
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=100)
    print(f"Saved {output}")


if __name__ == "__main__":
    main()
