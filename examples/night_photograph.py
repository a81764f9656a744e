"""Restore a shaken colour photograph with lamps and a date stamp, and save before and after.

Usage: python examples/night_photograph.py OUTPUT.png
"""

import argparse
from pathlib import Path

import numpy as np
import scipy.signal
import skimage.data
from matplotlib.figure import Figure
from PIL import Image, ImageDraw
from shaken_photograph import camera_shake

import fastflex as ff


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path, help="the picture to write")
    output = parser.parse_args().output

    rng, psf = np.random.default_rng(0), camera_shake()
    light = (skimage.data.rocket()[:, 110:500] / 255) ** 2.2
    light[light.min(axis=-1) > 0.9] *= 8  # The lamps are far brighter than white.
    shaken = scipy.signal.fftconvolve(light, psf[..., None], mode="valid", axes=(0, 1))
    encoded = (rng.poisson(20000 * shaken.clip(0)) / 20000).clip(0, 1) ** (1 / 2.2)
    picture = Image.fromarray(np.rint(255 * encoded).astype(np.uint8))
    pen = ImageDraw.Draw(picture)
    pen.fontmode = "1"
    pen.text((275, 10), "2015 02 11", (255, 190, 40), font_size=15)
    photo = np.asarray(picture)

    sharp = ff.deblur(photo, psf, rgb=True, gamma=2.2)

    figure = Figure((9.4, 5.4), layout="constrained")
    titles = "photo", "ff.deblur(photo, psf, rgb=True, gamma=2.2)"
    for axes, title, image in zip(figure.subplots(1, 2), titles, (photo, sharp), strict=True):
        axes.imshow((image / 255).clip(0, 1))
        axes.set_title(title)
        axes.set_axis_off()
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=100)
    print(f"Saved {output}")


if __name__ == "__main__":
    main()
