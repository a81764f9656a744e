"""What the camera did to the blurred light: its encoding, noise and clipping, and stray pixels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fastflex._restore.channel import Channel
from fastflex._restore.noise import LEAST_NOISE, NoiseLaw, measure_noise
from fastflex._restore.outliers import Variance
from fastflex._restore.pixels import rounding_step, sample, sample_places
from fastflex._restore.plateaus import clip_level, find_plateaus
from fastflex._restore.settings import Settings
from fastflex._restore.sorting import share_strays, sort_pixels
from fastflex._restore.stencils import mean_of_three
from fastflex._restore.units import Units
from fastflex._support.checks import Array

# A pixel whose variance is this many times that of its neighbours is better predicted from them.
_USELESS = 5


@dataclass(frozen=True)
class Exposure:
    """Channels that are restored together, on the first axis, as the caller gave them."""

    values: Array
    ignored: Array
    #: Each pixel's standard deviation, if that was given.
    deviations: Array | None

    def __getitem__(self, place: tuple[slice, ...]) -> "Exposure":
        at = (slice(None), *place)
        deviations = None if self.deviations is None else self.deviations[at]
        return Exposure(self.values[at], self.ignored[at], deviations)

    def known(self) -> Array:
        """The values that are not ignored."""
        return self.values[~self.ignored] if self.ignored.any() else self.values.reshape(-1)


@dataclass(frozen=True)
class Reading:
    """An exposure in working units, with a prediction of the light at each of its holes."""

    light: Array
    holes: Array
    #: The holes that were set aside unasked, and the fills among them that stay as they are.
    set_aside: Array
    kept: Array | None
    #: The holes where the light is at least (1) or at most (-1) what the pixel says.
    clipped: Array | None
    #: The places and the light of the lamps, and their blur, which `light` is without.
    lamps: tuple[tuple[Array, ...], Array] | None
    glare: Array | None
    #: The clipped pixels whose light was found with the lamps.
    sketched: Array | None

    def unknown(self) -> Array:
        """The holes whose light is left for the rounds to find."""
        return self.holes if self.sketched is None else self.holes & ~self.sketched

    def whole_light(self) -> Array:
        """The light with the lamps' glare."""
        return self.light if self.glare is None else self.light + self.glare


@dataclass(frozen=True)
class Camera:
    """The model that all parts of a picture share."""

    units: Units
    law: NoiseLaw
    #: The spacing of the picture's values, or 0.
    step: float
    #: The least and the greatest value that was seen, leaving out strays beyond a clipping level.
    span: tuple[float, float]
    counts: bool

    @classmethod
    def measure(cls, tiles: Sequence[Exposure], settings: Settings) -> "Camera":
        """A first model, from measures that stray pixels do not sway."""
        known = [tile.known() for tile in tiles]
        units = Units.of(known, settings.encoding)
        pooled = np.concatenate(known) if len(known) > 1 else known[0]
        step = rounding_step(sample(pooled))
        low, high = (clip_level(pooled, side) for side in (-1, 1))
        span = (
            float(pooled.min()) if low is None else low,
            float(pooled.max()) if high is None else high,
        )
        law = NoiseLaw.given(units, settings.counts, settings.noise)
        camera = cls(units, law, step, span, settings.counts)
        lights = [units.working(tile.values, tile.ignored) for tile in tiles]
        return camera.remeasured(lights, [tile.ignored for tile in tiles], settings)

    def remeasured(
        self, lights: Sequence[Array], holes: Sequence[Array], settings: Settings
    ) -> "Camera":
        """The model with its noise measured on these tiles, unless the noise was given."""
        if settings.noise_given:
            return self
        parts, gaps = ([channel for tile in tiles for channel in tile] for tiles in (lights, holes))
        law = measure_noise(parts, gaps, self.units, self.step)
        return replace(self, law=law)

    def variance(self, light: Array, deviations: Array | None) -> Array:
        """The noise's variance at this light, in working units."""
        return self.law.variance(light, self.units, deviations)

    def read(self, exposure: Exposure, psfs: Sequence[Array], threads: int) -> Reading:
        """Sort an exposure's pixels into data, bounds and holes, and take out the lamps."""
        lights = self.units.working(exposure.values, exposure.ignored)
        holes, kept = exposure.ignored.copy(), np.zeros(lights.shape, bool)
        set_aside, clipped = np.empty_like(kept), np.zeros(lights.shape, np.int8)
        levels, channels, lamps = self._clip_levels(exposure.known()), [], []
        for index, (light, hole, psf) in enumerate(zip(lights, holes, psfs, strict=True)):
            deviations = None if exposure.deviations is None else exposure.deviations[index]
            variance = partial(self._variance_at, deviations)
            if deviations is not None:
                hole |= _useless(self.variance(light, deviations), hole)
            noise, step = self._usual_errors(light, hole, variance)
            plateaus = find_plateaus(exposure.values[index], light, hole, levels, noise, step)
            set_aside[index] = hole
            sides, zero = clipped[index], self.units.zero
            channels.append(Channel(light, hole, sides, psf, variance, zero, threads))
            lamps.append(sort_pixels(channels[-1], plateaus, kept[index]))
            set_aside[index] ^= hole
        if len(channels) > 1:
            share_strays(channels, set_aside, kept)
        sources = glare = sketched = None
        if any(lamps):
            whole, glare = np.zeros_like(lights), np.zeros_like(lights)
            sketched = np.zeros_like(holes)
            for index, found in enumerate(lamps):
                if found is not None:
                    whole[index], glare[index] = found.light, found.glare
                    sketched[index] = found.sketched & ~holes[index]
            sources = (places := np.nonzero(whole), whole[places])
        if bounded := clipped.any():
            holes |= clipped != 0
        return Reading(
            light=lights,
            holes=holes,
            set_aside=set_aside,
            kept=kept if kept.any() else None,
            clipped=clipped if bounded else None,
            lamps=sources,
            glare=glare,
            sketched=sketched,
        )

    def _usual_errors(self, light: Array, holes: Array, variance: Variance) -> tuple[float, float]:
        """The noise's deviation and the rounding's step at a usual pixel, in working units."""
        places = sample_places(light.shape, 1024)
        places = places[~holes.ravel()[places]]
        if not places.size:
            return LEAST_NOISE, 1.0
        usual = light.ravel()[places]
        step = self.step / self.units.scale * float(np.mean(self.units.slope(usual)))
        return math.sqrt(np.median(variance(places, usual))), max(step, 4 * LEAST_NOISE)

    def _clip_levels(self, values: Array) -> tuple[float, float]:
        """The values at which these clip, or infinities. A part's own extremes may be no such."""
        low, high = None if self.counts else clip_level(values, -1), clip_level(values, 1)
        return (
            low if low is not None and low <= self.span[0] else -math.inf,
            high if high is not None and high >= self.span[1] else math.inf,
        )

    def _variance_at(self, deviations: Array | None, places: Array, light: Array) -> Array:
        if deviations is not None:
            deviations = deviations[np.unravel_index(places, deviations.shape)]
        return self.variance(light, deviations)


def _useless(variance: Array, holes: Array) -> Array:
    """The pixels that are far noisier than their neighbours."""
    precision = np.pad(np.where(holes, 0, 1 / variance), 2, "edge")
    for axis in [*range(variance.ndim)] * 2:
        precision = mean_of_three(precision, axis)
    return variance * precision > _USELESS
