"""The experiment's problem: a sharp picture, blurred and made noisy, and the objective to reach."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pywt
import scipy.ndimage

import fastflex as ff
from fastflex._support.checks import Array
from fastflex.io import read
from fastflex.io._image import has_alpha

_TAPS = np.exp(-((np.arange(40) - 19.5) ** 2) / (2 * 7**2))
PSF = np.outer(_TAPS, _TAPS) / _TAPS.sum() ** 2
NOISE = 0.01
APPROX, DETAIL = ff.LogSum(1e-10, eps=1e-3), ff.LogSum(1e-4, eps=1e-3)
#: The paper's method: no inertia, and one step for all blocks, just below 1/‖A‖².
PLAIN: dict[str, Any] = {"step": 0.99, "accelerate": False}

REFERENCE_TARGET = 52.30
# The smallest side is twice the PSF's, so that no quadrant blurs round the edge into itself.
SMALLEST, LARGEST = 2 * len(PSF), 1024


@dataclass(frozen=True, eq=False)
class Experiment:
    """A problem whose answer is known, and the objective that ends a race on it."""

    truth: Array
    observed: Array
    problem: ff.WaveletDeblurring
    target: float

    @classmethod
    def on(cls, truth: Array, target: float | None = None) -> "Experiment":
        """By default the target is 0.01% above the objective of 200 forward-backward steps."""
        blurred = (ff.Blur(truth.shape, PSF) @ truth.ravel()).reshape(truth.shape)
        observed = blurred + NOISE * np.random.default_rng(0).standard_normal(truth.shape)
        problem = deblurring(observed)
        if target is None:
            plain = ff.solve(problem, ff.schedules.Full(), max_iter=200, tol=0, **PLAIN)
            target = 1.0001 * plain.objective
        return cls(truth, observed, problem, target)

    def psnr(self, image: Array) -> float:
        """The peak signal-to-noise ratio of `image`, in dB."""
        return -10 * math.log10(np.mean((image - self.truth) ** 2))


def deblurring(observed: Array) -> ff.WaveletDeblurring:
    """The paper's problem for this observation."""
    return ff.WaveletDeblurring(observed, PSF, approx=APPROX, detail=DETAIL)


def reference() -> Experiment:
    """The experiment on the cameraman, at 1024×1024."""
    camera = pywt.data.camera() / 255
    truth = scipy.ndimage.zoom(camera, 2, order=3, grid_mode=True, mode="reflect")
    return Experiment.on(truth, REFERENCE_TARGET)


def sharp_picture(path: Path) -> Array:
    """A file's picture in grey from 0 to 1, within `LARGEST`, and with sides that divide by 4."""
    image = read(path)
    pixels = image.data
    if image.axes.endswith("S"):
        pixels = pixels[..., : pixels.shape[-1] - has_alpha(image)].mean(axis=-1)
    pixels = np.squeeze(pixels)
    if pixels.ndim != 2:
        raise ValueError(
            f"{path} has axes {image.axes} and shape {image.data.shape}, but the experiment needs "
            "one plane, grey or in colour"
        )
    if not np.isfinite(pixels).all():
        raise ValueError(f"{path} holds NaN or infinity, but the experiment needs every pixel")
    if min(pixels.shape) < SMALLEST:
        raise ValueError(
            f"{path} has shape {pixels.shape}, but the experiment's blur needs at least "
            f"{SMALLEST} pixels a side"
        )
    factor = min(math.ceil(max(pixels.shape) / LARGEST), min(pixels.shape) // SMALLEST)
    rows, columns = (min(size // factor, LARGEST) // 4 * 4 for size in pixels.shape)
    cells = pixels[: rows * factor, : columns * factor].reshape(rows, factor, columns, factor)
    grey = cells.mean(axis=(1, 3), dtype=np.float64)
    if not np.ptp(grey):
        raise ValueError(f"{path} is the same everywhere, so there is nothing to restore")
    return (grey - grey.min()) / np.ptp(grey)
