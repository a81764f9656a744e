"""A user's denoiser as the prior's step (Venkatakrishnan, Bouman and Wohlberg, 2013)."""

import math

import numpy as np

from fastflex._restore.priors import Prior
from fastflex._restore.settings import Settings
from fastflex._support.checks import Array, real_array


class DenoiserPrior(Prior):
    """It gets each scene scaled from 0 to 1, since many clip there. σ² is `weight` times s²."""

    comes_last = True  # A fit would bring back some of the noise.

    def __init__(self, settings: Settings, weight: float) -> None:
        self.settings, self.weight = settings, weight

    def step(self, scene: Array, variance: float, out: Array) -> None:
        assert self.settings.denoiser
        low, sigma = float(scene.min()), math.sqrt(self.weight * variance)
        scale = max(float(scene.max()) - low, sigma)
        image = np.ascontiguousarray(self.settings.as_image(scene - low, self.settings.rgb))
        image /= scale
        answer = self.settings.denoiser(image, sigma / scale)
        answer = real_array("the denoiser's result", answer)
        if answer.shape != image.shape:
            raise ValueError(
                f"denoiser was given an image of shape {image.shape}, and returned {answer.shape}"
            )
        if not np.isfinite(answer).all():
            raise ValueError("denoiser returned NaN or infinity")
        self.settings.as_image(out, self.settings.rgb)[...] = answer * scale + low

    def value(self, scene: Array, variance: float) -> None:
        return None
