"""A user's denoiser as the prior's step (Venkatakrishnan, Bouman and Wohlberg, 2013)."""

import math

import numpy as np

from fastflex._restore.priors import Prior
from fastflex._restore.settings import Settings
from fastflex._support.checks import Array, real_array


class DenoiserPrior(Prior):
    """The working values of `span` become 0 and 1. σ² is `weight` times the step's variance."""

    comes_last = True  # A fit would bring back some of the noise.

    def __init__(self, settings: Settings, span: tuple[float, float], weight: float) -> None:
        self.settings, self.weight = settings, weight
        self.low, self.scale = span[0], span[1] - span[0]

    def step(self, scene: Array, variance: float, out: Array) -> None:
        assert self.settings.denoiser
        image = np.ascontiguousarray(self.settings.as_image(scene - self.low, self.settings.rgb))
        image /= self.scale
        answer = self.settings.denoiser(image, math.sqrt(self.weight * variance) / self.scale)
        answer = real_array("the denoiser's result", answer)
        if answer.shape != image.shape:
            raise ValueError(
                f"denoiser was given an image of shape {image.shape}, and returned {answer.shape}"
            )
        if not np.isfinite(answer).all():
            raise ValueError("denoiser returned NaN or infinity")
        self.settings.as_image(out, self.settings.rgb)[...] = answer * self.scale + self.low

    def value(self, scene: Array, variance: float) -> None:
        return None
