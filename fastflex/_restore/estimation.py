"""What is estimated from a picture before it is restored."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastflex._restore.background import survey
from fastflex._restore.camera import Camera, Exposure, Reading
from fastflex._restore.colours import mixed, principal_colours
from fastflex._restore.edges import shrunk
from fastflex._restore.likelihood import Bins
from fastflex._restore.mismatch import Known, Powers, explain
from fastflex._restore.noise import LEAST_NOISE, NoiseLaw
from fastflex._restore.outlook import Outlook, Statistics
from fastflex._restore.periodogram import periodogram, tile_shape, tiles
from fastflex._restore.pixels import sample, sparsity
from fastflex._restore.points import narrowed, point_scale, point_width
from fastflex._restore.settings import Settings
from fastflex._restore.spectrum import Spectrum
from fastflex._restore.verdict import TOO_WIDE, Verdict
from fastflex._restore.weights import Weights, weigh
from fastflex._support.checks import Array, thread_count

# The usual variance is taken to be at least this share of the mean.
_QUIETEST = 0.02
# Points are believed to be narrower than the PSF from this variance on, if log(σ/r) is below the
# second number.
_NARROW, _BRIGHT = 0.12, -3.0
# Samples are read whole if they have at most this many times the pixels of their tiles.
_AS_ONE = 1.25
# A picture is read again only if the noise's variance was misjudged by this factor.
_ALIKE = 1.25
# A PSF that is too wide is shrunk so many times at most.
_SHRINKS = 2


@dataclass(frozen=True, eq=False)
class Estimate:
    """The estimates for one channel, or for colours that are restored together."""

    camera: Camera
    #: The law that the weights follow, and the variance that they are made for, in working units.
    law: NoiseLaw
    variance: float
    #: The components are `basis @ channels`. Each has its statistics and its weights.
    basis: Array
    statistics: tuple[Statistics, ...]
    weights: tuple[Weights, ...]
    #: The share of the data's errors that is not the law's noise, but grain or misfit.
    doubt: float
    #: The PSFs to restore with, if the given ones were too wide.
    psfs: Sequence[Array] | None

    @property
    def rounds(self) -> int:
        """How many rounds the restoration takes."""
        return self.weights[0].rounds

    @property
    def warning(self) -> str | None:
        """What to tell the user if the PSF does not fit the picture."""
        return self.statistics[0].verdict.warning if self.psfs is None else TOO_WIDE

    @property
    def noise(self) -> float:
        """The standard deviation of the noise, in the image's units."""
        return self._in_image_units([found.noise for found in self.statistics])

    @property
    def misfit(self) -> float:
        """The standard deviation of what the PSF's own error adds, in the image's units."""
        return self._in_image_units([found.misfit for found in self.statistics])

    def _in_image_units(self, deviations: Sequence[float]) -> float:
        units = self.camera.units
        slope = float(units.slope(np.zeros((), np.float32)))
        return math.sqrt(np.mean(np.square(deviations))) * units.scale / slope


def estimate_group(
    samples: Sequence[Exposure], psfs: Sequence[Array], settings: Settings
) -> tuple[Estimate, Reading | None]:
    """The estimate for channels that are restored together, from all of them or from samples.

    If that took the first sample's whole reading by the estimate's camera, it is returned too.
    """
    found, reading = _estimate(samples, psfs, settings)
    for _ in range(_SHRINKS):
        if (scale := found.statistics[0].verdict.scale) == 1:
            break
        # Colours that share a PSF are known by its identity.
        smaller = {id(psf): shrunk(psf, scale) for psf in psfs}
        psfs, reading = [smaller[id(psf)] for psf in psfs], None
        found, reading = _estimate(samples, psfs, settings)
        found = replace(found, psfs=found.psfs or psfs)
    return found, reading


def _estimate(
    samples: Sequence[Exposure], psfs: Sequence[Array], settings: Settings
) -> tuple[Estimate, Reading | None]:
    frames = [part.values[0] for part in samples]
    places = list(tiles(frames, tile_shape(frames, psfs[0])))
    parts = [samples[index][place] for index, place in places]
    # Tiles that overlap are cheaper to read as one.
    as_one = sum(p.values.size for p in samples) <= _AS_ONE * sum(p.values.size for p in parts)
    reader = camera = Camera.measure(samples if as_one else parts, settings)
    threads = thread_count(settings.threads)
    readings = [reader.read(part, psfs, threads) for part in (samples if as_one else parts)]
    first = readings[0] if as_one else None
    if as_one:
        readings = [_tile_of(readings[index], place) for index, place in places]
    # Tiles that are mostly holes would tell of the predictions, not of the picture.
    shares = [1 - np.count_nonzero(reading.holes) / reading.holes.size for reading in readings]
    kept = [index for index, share in enumerate(shares) if share >= max(shares) / 2]
    parts, readings = [parts[index] for index in kept], [readings[index] for index in kept]
    lights, holes = [r.light for r in readings], [r.holes for r in readings]
    if any(r.clipped is not None or r.set_aside.any() for r in readings):
        camera = camera.remeasured(lights, holes, settings)
        if not _alike(camera, reader, lights):
            reader, first = camera, None
    variance, usual = _mean_variances(camera, parts, readings)

    shared = len(psfs) > 1 and all(psf is psfs[0] for psf in psfs)
    basis = principal_colours(lights) if shared else np.eye(len(psfs))
    components = [mixed(basis, light) for light in lights]
    seen = float(np.mean([shares[index] for index in kept]))
    known = Known(math.sqrt(variance), not camera.law.shot and settings.encoding.linear, seen)
    statistics = tuple(
        _statistics([tile[index] for tile in components], psf, known, settings, index > 0)
        for index, psf in enumerate(psfs)
    )
    if (background := statistics[0].background) and psfs[0].ndim < 3:
        side = background.side
        clipped = [None if r.clipped is None else (r.clipped == side).any(axis=0) for r in readings]
        width = point_width([tile[0] for tile in components], clipped, psfs[0], side)
        statistics = tuple(replace(found, width=width) for found in statistics)
    doubt = max(1 - 1.5 * variance / (statistics[0].noise ** 2 + statistics[0].misfit ** 2), 0)
    law = camera.law
    if settings.noise_model == "gaussian" and law.shot:
        # One variance must serve for all, so it is nearer to that of the brightest objects.
        excess = _variance_at_contrast(camera, lights) / variance
        statistics = tuple(
            replace(s, noise=s.noise * math.sqrt(max(excess, 1))) for s in statistics
        )
        law = NoiseLaw(variance)
    pairs = zip(statistics, psfs, strict=True)
    # The fit is made for the usual noise: the prior can hold back more of it, but cannot add
    # detail. Objects on a background have the noise of their own light, which is nearer the mean.
    if statistics[0].background or (law.even and not settings.noise_map):
        usual = variance
    strength = settings.strength * usual / variance
    outlooks = [Outlook(found, psf, strength) for found, psf in pairs]
    # No scene above its floor has points that are narrower than the PSF, so those would ring.
    excess = -(statistics[0].width or 0) if outlooks[0].noisy < _BRIGHT else 0
    mended = [narrowed(psf, excess) for psf in psfs] if excess > _NARROW else None
    if mended or any(reading.set_aside.any() for reading in readings):
        scale = _scale_of_stars(parts, camera, psfs[0], statistics[0].noise)
        if scale < 1:
            statistics = (replace(statistics[0], verdict=Verdict(TOO_WIDE, scale)), *statistics[1:])
    made = Estimate(reader, law, usual, basis, statistics, weigh(outlooks), doubt, mended)
    return made, None if mended else first


def _scale_of_stars(parts: Sequence[Exposure], camera: Camera, psf: Array, noise: float) -> float:
    """The `point_scale` of objects on a background, before any pixel is set aside."""
    lights = [camera.units.working(part.values, part.ignored).mean(axis=0) for part in parts]
    background = survey(lights, psf, noise)[2]
    return point_scale(lights, psf, background.side) if background else 1.0


def _tile_of(reading: Reading, place: tuple[slice, ...]) -> Reading:
    """A part of a reading. Its list of lamps is still that of the whole."""
    arrays = {name: a for name, a in vars(reading).items() if isinstance(a, np.ndarray)}
    cut: dict[str, Any] = {name: a[(slice(None), *place)] for name, a in arrays.items()}
    return replace(reading, **cut)


def _alike(one: Camera, other: Camera, lights: Sequence[Array]) -> bool:
    """Whether two cameras expect about the same noise, and so would read the same."""
    light = np.concatenate([sample(tile, 256) for tile in lights])
    ratios = one.variance(light, None) / other.variance(light, None)
    return bool(max(ratios.max(), 1 / ratios.min()) < _ALIKE)


def _mean_variances(
    camera: Camera, parts: Sequence[Exposure], readings: Sequence[Reading]
) -> tuple[float, float]:
    """The mean and the geometric mean of the noise's variance over the pixels that are data."""
    sums = np.zeros(3)
    if not camera.law.even or parts[0].deviations is not None:
        for part, reading in zip(parts, readings, strict=True):
            values = camera.variance(reading.whole_light(), part.deviations)[~reading.holes]
            sums += values.size, values.sum(dtype=np.float64), np.log(values).sum(dtype=np.float64)
    if not sums[0]:
        return (max(camera.law.read, LEAST_NOISE**2),) * 2
    mean = float(sums[1] / sums[0])
    return mean, max(math.exp(sums[2] / sums[0]), _QUIETEST * mean)


def _variance_at_contrast(camera: Camera, lights: Sequence[Array]) -> float:
    """The noise's mean variance, where each pixel counts by its distance from the median."""
    light = np.concatenate([tile.ravel() for tile in lights])
    distances = np.abs(light - np.median(light)) + LEAST_NOISE
    return float(np.average(camera.variance(light, None), weights=distances))


def _statistics(
    parts: list[Array], psf: Array, known: Known, settings: Settings, tint: bool
) -> Statistics:
    """What is measured in a component's tiles."""
    powers = Powers(Spectrum(0.0, 0.0, 0.0, 0.0), known.noise)
    if parts[0].size >= 4:
        gram = periodogram(parts, psf)
        if settings.noise_given:
            powers = replace(powers, spectrum=Bins(gram).fit(powers.noise).spectrum)
        else:
            powers = explain(gram, parts, psf, known)
    noise = max(powers.noise, LEAST_NOISE)
    level, clearance, background = survey(parts, psf, noise)
    return Statistics(
        spectrum=powers.spectrum,
        noise=noise,
        psf_error=powers.psf_error,
        misfit=powers.misfit,
        verdict=powers.verdict,
        sparsity=sparsity(parts, noise),
        level=level,
        clearance=clearance,
        background=background,
        bounded=not tint and (background is not None or settings.nonnegative),
    )
