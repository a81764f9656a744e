"""The restoration of channels that belong together, from their reading and their estimate.

    min over u, v of  ‖Au - z‖²/(2σ²) + ‖u - v‖²/(2s²) + prior(v)

A round is the prior's step in v, and then the fit of u to the data. The coupling s tightens from
round to round. Where the noise is stronger, σ and s are both taken to be greater. The fit depends
on their ratio alone, so it stays one filter, and only the prior's thresholds vary from place to
place.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from fastflex._restore.camera import Exposure, Reading
from fastflex._restore.canvas import Canvas
from fastflex._restore.colours import mixed
from fastflex._restore.domain import Domain
from fastflex._restore.estimation import Estimate
from fastflex._restore.evidence import GLARE_ERROR, channels_of
from fastflex._restore.leftovers import Leftovers
from fastflex._restore.observation import Observation
from fastflex._restore.pixels import fill_smoothly
from fastflex._restore.prior import Prior
from fastflex._restore.profiles import fit_profiles
from fastflex._restore.spectrum import centred, second_moment, squared_frequency
from fastflex._restore.weights import Weights
from fastflex._support.checks import Array
from fastflex._support.heap import trim_heap

# The local variance is taken to be at least this share of the mean.
_QUIETEST = 0.003
# A misfit spreads as by a Gaussian blur with this many times the variance of the PSF.
_RINGING = 4.0
# The lists of so many holes split the heap's free blocks, which then add to the peak.
_MANY_HOLES = 1 << 18


class Rounds:
    """The state of a restoration, from the Wiener estimate on."""

    def __init__(
        self,
        exposure: Exposure,
        reading: Reading,
        psfs: Sequence[Array],
        domain: Domain,
        estimate: Estimate,
        nonnegative: bool,
        threads: int,
    ) -> None:
        self.domain, self.estimate, self.nonnegative = domain, estimate, nonnegative
        units, found = estimate.camera.units, estimate.statistics[0]
        self.zeros = (estimate.basis.sum(axis=1) * units.zero).tolist()
        self.noises = [weights.deviation for weights in estimate.weights]
        frames = mixed(estimate.basis, reading.light)
        self.observation = Observation(psfs, domain, estimate.basis, threads)
        self.canvas = Canvas((len(frames), *domain.shape), threads, stack=True)
        #: The components of the scene. During a fit, their memory holds their spectra.
        self.scene = self.canvas.pixels
        for index, frame in enumerate(frames):
            self.scene[index] = domain.first_guess(frame)
        spectra = self._spectra()
        self.observation.observe(frames, spectra, holes := reading.unknown())
        if reading.clipped is not None and reading.clipped[holes].any():
            at = slice(None), holes.any(axis=0)
            levels = units.working(exposure.values[at], exposure.ignored[at])
            levels -= 0 if reading.glare is None else reading.glare[at]
            self.observation.clip(reading.clipped[at] * holes[at], levels)
            del at
        del holes

        powers = [each.spectrum.on(domain.shape) for each in estimate.statistics]
        self.observation.wiener(spectra, powers, self.noises)
        self.stiffnesses = [
            each.stiffness(powers.pop(0), weights.error, weights.tilt)
            for each, weights in zip(estimate.statistics, estimate.weights, strict=True)
        ]
        self.canvas.backward()
        pairs = zip(estimate.weights, self.scene, strict=True)
        self.wiener = [
            _packed(weights.wiener * scene[domain.inside], weights) for weights, scene in pairs
        ]

        low, high, side = -math.inf, math.inf, 1
        if found.background:
            low, high = found.background.limits(frames[0], found.noise)
            side = found.background.side
        if (nonnegative or not units.encoding.linear) and (estimate.basis[0] >= 0).all():
            # A limit right at a noisy background would turn its noise into light. The result is
            # clipped at the end.
            slack = found.noise if found.background and not estimate.law.shot else 0.0
            low, high = max(low, self.zeros[0] - slack), max(high, self.zeros[0])
        local = self._local_variance(reading, exposure.deviations, psfs[0])
        self.lamps, self.side, self.threads = reading.lamps, side, threads
        #: The data for the last stage, which only objects on a floor have.
        self.channels = []
        if estimate.weights[0].profiles:
            self.channels = channels_of(exposure, reading, psfs, estimate)
        #: What a PSF that does not fit leaves of the picture as it was seen.
        self.trust = found.verdict.trust
        self.untouched = reading.whole_light() * (1 - self.trust) if self.trust < 1 else None
        self.leftovers = Leftovers(self.observation, self.noises, local)
        self.prior = Prior(self.canvas, estimate.weights, found.level, side, (low, high), threads)

    def run(self, tick: Callable[[float], object]) -> Array:
        """The channels' light over the frame, in working units."""
        weights, observation = self.estimate.weights, self.observation
        firsts, lasts = np.transpose([w.couplings for w in weights])
        course = np.geomspace(firsts, lasts, self.estimate.rounds)
        for turn, couplings in enumerate(course.tolist()):
            self.prior.step(couplings, self.leftovers.local())
            if len(observation.cells) > _MANY_HOLES:
                trim_heap()
            factors = [(noise / s) ** 2 for noise, s in zip(self.noises, couplings, strict=True)]
            # On a floor, the limits leave a residual of their own, which is no fault of the data.
            due = weights[0].floor < 0.5 and self.leftovers.due(turn)
            review = self.leftovers.update if due else None
            observation.fit(
                self._spectra(), self.stiffnesses, factors, self.noises, review, rough=True
            )
            self.canvas.backward()
            tick(1 / len(course))
        local = self.leftovers.local()
        del self.observation, self.leftovers, observation, review, self.stiffnesses
        self.prior.polish(local)
        del self.prior, local
        return self._finish()

    def _spectra(self) -> list[Array]:
        """Make the scene obey the boundaries, and turn it into its components' spectra."""
        for component, zero in zip(self.scene, self.zeros, strict=True):
            self.domain.impose(component, zero)
        self.canvas.forward()
        return list(self.canvas.spectrum)

    def _local_variance(
        self, reading: Reading, deviations: Array | None, psf: Array
    ) -> Array | None:
        """The variance of the data that tell of each pixel of the scene, over its mean, or None."""
        law, units, observation = self.estimate.law, self.estimate.camera.units, self.observation
        if law.even and deviations is None and reading.glare is None:
            return None
        variance = law.variance(reading.whole_light(), units, deviations)
        if reading.glare is not None:
            variance += (GLARE_ERROR * np.minimum(reading.glare, np.ptp(reading.light))) ** 2
        if deviations is not None and reading.holes.any():
            for channel, holes in zip(variance, reading.holes, strict=True):
                fill_smoothly(channel, holes)
        variance = variance.mean(axis=0) / np.float32(self.estimate.variance)
        # Noise reaches the scene through the PSF's square. A misfit comes from all the light under
        # the PSF, and rings as far again.
        squared = centred((psf**2 / (psf**2).sum()).astype(np.float32), self.domain.shape)
        spread, squares = observation.forward(squared).conj(), squared_frequency(self.domain.shape)
        spread *= np.exp(-squares)
        if (doubt := self.estimate.doubt) > 0:
            reach = np.float32(_RINGING * second_moment(psf))
            spread += np.float32(doubt) * (np.exp(-reach / 2 * squares) - spread)
        least, variance = max(variance.min(), _QUIETEST), self.domain.mirrored(variance)
        del squared, squares
        spread *= observation.forward(variance)
        local = observation.backward(spread)
        np.maximum(local, least, out=local)
        return np.power(local, np.float32(self.estimate.weights[0].follow), out=local)

    def _channels(self) -> Array:
        """The scene's channels over the frame, with the profiles of objects on a floor."""
        estimate, inside = self.estimate, (slice(None), *self.domain.inside)
        if not self.channels:
            return mixed(estimate.basis.T, self.scene[inside])
        scenes = mixed(estimate.basis.T, self.scene)
        del self.scene
        course = self.side, estimate.weights[0], self.threads
        for scene in scenes:
            fit_profiles(scene, self.channels.pop(0), self.domain, *course)
        return scenes[inside]

    def _finish(self) -> Array:
        frames = self.scene[(slice(None), *self.domain.inside)]
        for frame, weights, (wiener, unit) in zip(
            frames, self.estimate.weights, self.wiener, strict=True
        ):
            frame *= 1 - weights.wiener
            frame += wiener * unit
        del frames, frame, wiener, self.wiener
        channels = self._channels()
        if self.lamps is not None:
            places, light = self.lamps
            channels[places] += light
        if self.untouched is not None:
            channels *= self.trust
            channels += self.untouched
        if self.nonnegative:
            zero, most = self.estimate.camera.units.zero, self.estimate.statistics[0].noise
            for channel in channels:
                channel -= _clipped_light(channel, zero, most)
        return channels


def _packed(share: Array, weights: Weights) -> tuple[Array, np.float32]:
    """The Wiener estimate's share as multiples of a unit, in 16 bits if that is fine enough."""
    unit = np.float32(max(share.max(), -share.min(), 1e-4) / np.iinfo(np.int16).max)
    if not unit < 0.02 * weights.deviation:
        return share, np.float32(1)
    return np.rint(np.divide(share, unit, out=share), out=share).astype(np.int16), unit


def _clipped_light(frame: Array, zero: float, most: float) -> float:
    """What to take from every pixel, up to `most`, for clipping at `zero` to keep the flux."""
    shift = 0.0
    for _ in range(4):  # Newton's method rises to it from below.
        dark = frame[frame < zero + shift]
        added = float((zero - dark).sum(dtype=np.float64))
        shift = min(max(added, 0) / max(frame.size - dark.size, 1), most)
    return shift
