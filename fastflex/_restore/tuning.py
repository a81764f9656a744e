"""The prior's weights and the course of the iterations, from what was measured in the picture."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastflex._restore.calibration.estimate import Estimate
from fastflex._restore.priors.wavelets import bands
from fastflex._restore.settings import Settings
from fastflex._support.checks import Array


class Constants(NamedTuple):
    """Pure numbers, so that units do not matter. σ is the noise, and r the Wiener error."""

    #: λ on the first level, and on the coarser ones.
    weight: float
    coarse_weight: float
    #: ε², over the last s².
    core: float
    #: The first coupling s over σ, and the last over σ·(r/σ)^last_power.
    first: float
    last: float
    #: The iterations at full size.
    steps: float
    last_power: float
    #: λ falls as this power of the scene's spectrum in the band, over r².
    slope: float
    #: The share of a coefficient's energy that the other bands give.
    context: float
    #: s² follows this power of the scene's spectrum.
    tilt: float
    #: The shares of the last move that is made again, and of ADMM's multiplier that is kept.
    inertia: float
    memory: float


# A scene that fills the frame and objects on a background are mixed, their first six numbers in
# logarithms.
# `bench/restoration_fit.py` refines them.
CONSTANTS = {
    "filled": Constants(3.2, 6.2, 2.8, 24.0, 0.65, 9, 1.0, 0.14, 0.18, 0.27, 0.57, 0.38),
    "objects": Constants(0.73, 8.7, 0.007, 800.0, 0.06, 60, 0.55, 0.0, 0.36, 0.0, 0.79, 0.93),
    "denoiser": Constants(0.58, 0.0, 0.0, 14.0, 1.2, 12, 1.0, 0.0, 0.0, -0.09, 0.5, 0.5),
    "filled volume": Constants(0.75, 1.0, 0.014, 78.0, 0.55, 48, 1.0, 0.22, 0.0, 0.39, 0.66, 0.97),
    "objects volume": Constants(0.45, 1.0, 0.012, 22.0, 0.35, 48, 1.0, 0.05, 0.0, 0.21, 0.75, 0.84),
}
# A scene of few edges ends with a tighter coupling, by this power of its sparsity. Beyond the
# second number it takes more steps, by the third power.
_TIGHTER, _SPARSE, _LONGER = 1.42, 1.6, 2.0
# The spectrum leaves out saturated objects. They count as an error of this share of their height.
_SATURATED = 0.2
# `Roughness` needs a PSF with less negative light than this.
_NEGATIVE = 0.03
# The share of a coefficient's energy that all colours give: in the first component, and the others.
_SHARED = 0.35, 0.7
# The Wiener estimate is half of the result at this softness or this r/σ, and half of that at this
# sparsity.
_SMOOTH, _FAINT, _GAUSSIAN = 6.0, 0.3, 1.35
# A volume's steps on its coarsest level, and on each finer one for a unit of log(s²/σ²) at the end.
# One with fewer than so many voxels has more.
_COARSEST, _FINER, _VOXELS = 11, 1.4, 2e6
# On a finer level, s falls by this factor at each step, and by at most the second in all.
_RESTART, _MOST_RESTART = 1.11, 4.5


@dataclass(frozen=True, eq=False)
class Tuning:
    """The numbers of one restoration, in working units."""

    constants: Constants
    #: How far the scene is objects on a background, from 0 to 1, and whether `Roughness` follows.
    objects: float
    rounded: bool
    #: λ and ε², and the shares of energy between colours, as `WaveletPrior` takes them.
    weights: Array
    cores: Array
    shared: Array
    #: σ², and s² at the first iteration and at the last.
    variance: float
    first: float
    last: float
    #: The Wiener estimate's share of the result. Nothing beats it on a smooth Gaussian scene.
    wiener: float

    @classmethod
    def of(cls, estimate: Estimate, settings: Settings) -> "Tuning":
        """The noise is taken to have `strength` times its variance."""
        scene, error, ndim = estimate.scene, estimate.error, estimate.psfs[0].ndim
        noise, objects = math.sqrt(estimate.variance * settings.strength), 0.0
        if scene.background.side and settings.encoding.linear:
            bound, camera, spread = scene.background.bound(), estimate.camera, error
            if camera.law.shot and math.isfinite(clip := camera.limits[scene.background.side > 0]):
                spread = max(
                    error, _SATURATED * abs(camera.units.working(np.array([clip]))[0] - bound)
                )
            objects = 1 / (1 + float((scene.mean - bound) / spread) ** 2)
        kinds = [kind + " volume" * (ndim == 3) for kind in ("filled", "objects")]
        rows, shares = np.array([CONSTANTS[kind] for kind in kinds]).T, [1 - objects, objects]
        constants = Constants(
            *np.prod(rows[:6] ** shares, axis=1).tolist(), *(rows[6:] @ shares).tolist()
        )
        edges, levels = min(scene.sparsity, 3.0) ** (1 - objects), 2 + (objects > 0.5)
        smoothness = (scene.spectrum.softness / _SMOOTH) ** 4 + (_FAINT * noise / error) ** 4
        wiener = smoothness / (1 + smoothness)
        wiener *= (1 - objects) / (1 + (max(scene.sparsity - 1, 0) / (_GAUSSIAN - 1)) ** 4)
        if ndim == 3 or settings.denoiser:
            edges, levels = 1.0, 1
        if settings.denoiser:
            constants = CONSTANTS["denoiser"]
        last = constants.last * noise * (error / noise) ** constants.last_power / edges**_TIGHTER
        powers = scene.spectrum.at(bands(ndim, levels)[1])[:, None] * scene.contrasts[:, None, None]
        weights = np.array([constants.weight, *[constants.coarse_weight] * (levels - 1)])
        weights = weights[:, None, None, None] * (powers / error**2) ** -constants.slope
        light = all(-psf[psf < 0].sum() < _NEGATIVE for psf in estimate.psfs)
        return cls(
            constants._replace(steps=constants.steps * max(edges / _SPARSE, 1) ** _LONGER),
            objects,
            rounded=ndim < 3 and objects > ndim / 4 and light and not settings.denoiser,
            weights=np.minimum(weights, 1e12),
            cores=np.array(constants.core * last**2),
            shared=np.array([_SHARED[k > 0] for k in range(len(scene.contrasts))]),
            variance=noise**2,
            first=max(constants.first * noise, 2 * last) ** 2,
            last=last**2,
            wiener=0.0 if settings.denoiser else wiener,
        )

    def courses(self, frames: Sequence[tuple[int, ...]]) -> list[list[float]]:
        """s² at each step of each level, coarsest first, given their `frames` from the finest."""
        steps, more = self.constants.steps, max(_VOXELS / math.prod(frames[0]), 1) ** 0.75
        finer = more * max(_FINER * math.log(self.last / self.variance), 4)
        if len(frames[0]) == 3:  # A single level also takes the steps of the two that it lacks.
            steps = min(more * _COARSEST + 2 * finer * (len(frames) == 1), steps)
        finer = min(finer, steps)
        restart = min(_RESTART**finer, _MOST_RESTART) ** 2 * self.last
        starts = [(self.first, steps), *[(restart, finer)] * (len(frames) - 1)]
        return [np.geomspace(first, self.last, round(n)).tolist() for first, n in starts]
