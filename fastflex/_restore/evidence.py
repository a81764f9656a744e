"""One channel's data, with each pixel weighed by its own variance.

The rounds fit with one filter, as if the noise were even. Around a bright object on a dark floor
that wastes the quiet skirt, which tells most about the object's shape.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fastflex._kernels.restore.profiles import weigh_misses
from fastflex._kernels.runtime import Call, launch
from fastflex._restore.camera import Exposure, Reading
from fastflex._restore.canvas import Canvas
from fastflex._restore.domain import Domain
from fastflex._restore.estimation import Estimate
from fastflex._restore.frame import volume_shape
from fastflex._restore.spectrum import transfer_function
from fastflex._support.checks import Array

#: The glare of a lamp is known to within this share.
GLARE_ERROR = 0.01
# The variance of a pixel that was not observed.
_UNSEEN = 1e30
# Multiply-adds, or their equal in time, for each pixel of a pass.
_WORK = 15


@dataclass(frozen=True)
class Measured:
    """A channel's frame, in working units."""

    #: The light that was seen. At a clipped pixel it is the level.
    light: Array
    holes: Array
    clipped: Array | None
    psf: Array
    #: The noise's variance for a frame of blurred light. It grows by `shot`, from 0 at `dark`.
    variance: Callable[[Array], Array]
    shot: float
    dark: float


def channels_of(
    exposure: Exposure, reading: Reading, psfs: Sequence[Array], estimate: Estimate
) -> list[Measured]:
    """A reading's channels. Their variance allows for grain, misfit and the strength."""
    law, units = estimate.law, estimate.camera.units
    factor = estimate.weights[0].deviation ** 2 / estimate.variance
    dark = law.dark - law.read / law.shot if law.shot else -math.inf

    def variance(glare: Array | None, deviations: Array | None, light: Array) -> Array:
        total = law.variance(light if glare is None else light + glare, units, deviations)
        if glare is not None:
            total += (GLARE_ERROR * glare) ** 2
        return np.multiply(total, np.float32(factor), out=total)

    channels = []
    for index, (light, holes, psf) in enumerate(
        zip(reading.light, reading.holes, psfs, strict=True)
    ):
        clipped, glare, deviations = (
            None if each is None else each[index]
            for each in (reading.clipped, reading.glare, exposure.deviations)
        )
        if clipped is not None:
            levels = units.working(exposure.values[index], exposure.ignored[index])
            light = np.where(clipped, levels - (0 if glare is None else glare), light)
        law_here = partial(variance, glare, deviations)
        channels.append(Measured(light, holes, clipped, psf, law_here, factor * law.shot, dark))
    return channels


class Evidence:
    """The likelihood of heights over a floor. They lie in the pixels of `canvas`."""

    def __init__(
        self, channel: Measured, domain: Domain, scene: Array, floor: float, side: int, threads: int
    ) -> None:
        """Heights count on `side` of the floor. What the scene has on the other side is fixed."""
        self.channel, self.domain, self.threads = channel, domain, threads
        self.floor, self.side = np.float32(floor), np.float32(side)
        self.canvas, self.shape = Canvas(domain.shape, threads), volume_shape(domain.shape)
        #: The canvas as the kernels want it, and the same without its spare entries.
        self.volume = self.canvas.memory.reshape(*self.shape[:2], -1)
        self.pixels = self.volume[..., : self.shape[2]]
        self._transfer = transfer_function(channel.psf.astype(np.float32), domain.shape)
        np.maximum(self.side * (self.floor - scene), 0, out=self.canvas.pixels)
        self._blur()
        self._data = self.canvas.pixels.copy()
        self._data[domain.inside] += self.side * (channel.light - self.floor)
        self._base = np.full(domain.shape, _UNSEEN, np.float32)
        self._shot = channel.shot * (side > 0)

    def slope(self) -> None:
        """Turn the heights into the log likelihood's slope at each of them."""
        self._blur()
        data, base = (array.reshape(self.shape) for array in (self._data, self._base))
        self.launch(Call(weigh_misses, self.volume, data, base, self._shot))
        self._blur(adjoint=True)

    def curvature(self) -> None:
        """Take the variances from these heights u, and turn them into c.

        The likelihood bends by no more than Σ c·δ²/u, for a change δ in the heights.
        """
        self._blur()
        channel, inside, pixels = self.channel, self.domain.inside, self.canvas.pixels
        blurred, unseen = np.maximum(pixels[inside], 0), channel.holes
        if channel.clipped is not None:
            unseen = unseen & (self.side * channel.clipped * (self._data[inside] - blurred) <= 0)
        variance = channel.variance(self.floor + self.side * blurred)
        np.maximum(variance - self._shot * blurred, 1e-6 * variance, out=self._base[inside])
        self._base[inside][unseen] = variance[unseen] = _UNSEEN
        # The heights may yet rise by as much as the noise.
        blurred += np.sqrt(variance)
        pixels[...] = 0
        np.divide(blurred, variance, out=pixels[inside])
        self._blur(adjoint=True)

    def shortfall(self) -> float:
        """By how much the blur of these heights falls short of the data, on average."""
        self._blur()
        misses = (self._data - self.canvas.pixels)[self.domain.inside]
        return float(misses[~self.channel.holes].mean(dtype=np.float64))

    def launch(self, call: Call) -> None:
        """Run a kernel on all planes."""
        launch(call, self.shape[0], self.threads, _WORK * self._data.size, 1)

    def _blur(self, adjoint: bool = False) -> None:
        self.canvas.forward()
        self.canvas.spectrum *= self._transfer.conj() if adjoint else self._transfer
        self.canvas.backward()
