"""The experiment's problem: a sharp picture, blurred and made noisy, and the objective to reach."""

import math
import warnings
from dataclasses import dataclass, field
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
#: The paper's method: no inertia. For this penalty the default step is 0.99/‖A‖², on all blocks.
PLAIN: dict[str, Any] = {"accelerate": False}

REFERENCE_TARGET = 52.30
# The smallest side is twice the PSF's, so that no quadrant blurs round the edge into itself.
SMALLEST, LARGEST = 2 * len(PSF), 1024


@dataclass(frozen=True, eq=False)
class Setting:
    """The damage and the transform. The defaults are the paper's."""

    psf: Array = field(default_factory=lambda: PSF)
    noise: float = NOISE
    wavelet: str = "haar"
    levels: int = 1

    @property
    def has_papers_blocks(self) -> bool:
        """Whether all but the noise is as in the paper."""
        return self.psf is PSF and (self.wavelet, self.levels) == ("haar", 1)

    def deblurring(self, observed: Array) -> ff.WaveletDeblurring:
        """The paper's problem for this observation."""
        transform: dict[str, Any] = {
            "wavelet": self.wavelet,
            "levels": self.levels,
            "boundary": "periodic",
        }
        return ff.WaveletDeblurring(observed, self.psf, approx=APPROX, detail=DETAIL, **transform)


PAPER = Setting()


@dataclass(frozen=True, eq=False)
class Experiment:
    """A problem whose answer is known, and the objective that ends a race on it."""

    setting: Setting
    truth: Array
    observed: Array
    problem: ff.WaveletDeblurring
    target: float

    @classmethod
    def on(
        cls, truth: Array, target: float | None = None, setting: Setting = PAPER
    ) -> "Experiment":
        """By default the target is 0.01% above the objective of 200 forward-backward steps."""
        blurred = (ff.Blur(truth.shape, setting.psf) @ truth.ravel()).reshape(truth.shape)
        observed = blurred + setting.noise * np.random.default_rng(0).standard_normal(truth.shape)
        problem = setting.deblurring(observed)
        if target is None:
            with warnings.catch_warnings(action="ignore"):  # Only its objective is of interest.
                plain = ff.solve(problem, ff.schedules.Full(), max_iter=200, tol=0, **PLAIN)
            target = 1.0001 * plain.objective
        return cls(setting, truth, observed, problem, target)

    def psnr(self, image: Array) -> float:
        """The peak signal-to-noise ratio of `image`, in dB."""
        return -10 * math.log10(np.mean((image - self.truth) ** 2))


def reference(setting: Setting = PAPER) -> Experiment:
    """The experiment on the cameraman, at 1024×1024."""
    camera = pywt.data.camera() / 255
    truth = scipy.ndimage.zoom(camera, 2, order=3, grid_mode=True, mode="reflect")
    is_papers = setting.has_papers_blocks and setting.noise == NOISE
    return Experiment.on(truth, REFERENCE_TARGET if is_papers else None, setting)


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
