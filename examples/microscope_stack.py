"""Restore a wide-field stack of vesicles and fibres, and save sections before and after.

Usage: python examples/microscope_stack.py OUTPUT.png
"""

import argparse
from pathlib import Path

import numpy as np
import scipy.ndimage
import scipy.signal
from matplotlib.figure import Figure

import fastflex as ff

SHAPE, SPACING = (32, 96, 96), (0.2, 0.1, 0.1)  # In µm


def specimen(rng: np.random.Generator) -> np.ndarray:
    """Hollow vesicles and curved fibres, in counts."""
    places, scene = np.moveaxis(np.indices(SHAPE), 0, -1) * SPACING, np.zeros(SHAPE)
    size = np.multiply(SHAPE, SPACING)
    for centre in rng.uniform((0.4, 0.15, 0.15), (0.6, 0.85, 0.85), (9, 3)) * size:
        wall = np.linalg.norm(places - centre, axis=-1) - rng.uniform(0.5, 1)
        scene += 2500 * np.exp(-((wall / 0.12) ** 2))
    fibres = np.zeros(SHAPE)
    for points in rng.uniform((0.3, 0.05, 0.05), (0.7, 0.95, 0.95), (5, 3, 3)) * SHAPE:
        t = np.linspace(0, 1, 400)[:, None]
        curve = (1 - t) ** 2 * points[0] + 2 * t * (1 - t) * points[1] + t**2 * points[2]
        fibres[tuple(curve.astype(int).T)] = 9000
    return scene + scipy.ndimage.gaussian_filter(fibres, 0.6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path, help="the picture to write")
    output = parser.parse_args().output

    rng = np.random.default_rng(0)
    psf = ff.psf.widefield(1.4, 0.52, SPACING, shape=(31, 63, 63))
    stack = rng.poisson(scipy.signal.fftconvolve(specimen(rng), psf, mode="same").clip(0) + 5)

    sharp = ff.deblur(stack, psf, noise_model="poisson")

    figure = Figure((8.6, 7.3), layout="constrained")
    columns = figure.subplots(2, 2, height_ratios=(3, 2)).T
    titles = "stack", 'ff.deblur(stack, psf, noise_model="poisson")'
    for (top, side), title, volume in zip(columns, titles, (stack, sharp), strict=True):
        style = {"cmap": "magma", "vmin": 0, "vmax": np.percentile(volume, 99.95)}
        top.imshow(volume[SHAPE[0] // 2], **style)
        side.imshow(volume[:, SHAPE[1] // 2], aspect=SPACING[0] / SPACING[2], **style)
        top.set(title=title, xticks=[], yticks=[], ylabel="y")
        side.set(xticks=[], yticks=[], xlabel="x", ylabel="z")
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=100)
    print(f"Saved {output}")


if __name__ == "__main__":
    main()
