"""Shake a photograph, restore it with `fastflex.deblur`, and save the two side by side.

Usage: python examples/shaken_photograph.py OUTPUT.png
"""

import argparse
from pathlib import Path

import numpy as np
import pywt
import scipy.signal
from matplotlib.figure import Figure
from simulate import camera_shake

import fastflex as ff


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path, help="the picture to write")
    output = parser.parse_args().output

    scene, psf = pywt.data.camera().astype(float), camera_shake()
    # As in a real camera, light from beyond the frame falls on the borders.
    shaken = scipy.signal.fftconvolve(scene, psf, mode="valid")
    noise = 2 * np.random.default_rng(0).standard_normal(shaken.shape)
    photo = np.rint(shaken + noise).clip(0, 255).astype(np.uint8)

    sharp = ff.deblur(photo, psf)

    margin = len(psf) // 2
    truth = scene[margin:-margin, margin:-margin]
    figure = Figure((10, 5.3), layout="constrained")
    left, right = figure.subplots(1, 2)
    for axes, title, image in ((left, "photo", photo), (right, "ff.deblur(photo, psf)", sharp)):
        psnr = 10 * np.log10(255**2 / np.mean((image - truth) ** 2))
        axes.imshow(image, cmap="gray", vmin=0, vmax=255)
        axes.set_title(f"{title}: {psnr:.1f} dB")
        axes.set_axis_off()
    inset = left.inset_axes((0.81, 0.81, 0.17, 0.17), xticks=[], yticks=[], xlabel="psf")
    inset.imshow(psf, cmap="gray")
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=100)
    print(f"Saved {output}")


if __name__ == "__main__":
    main()
