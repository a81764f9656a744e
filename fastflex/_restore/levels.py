"""The levels of a restoration: the picture's own grid, and coarser ones.

A PSF with a wide haze needs a wide margin, but the light that comes from there is smooth. So only
the coarsest level has all of that margin. Each finer one has room for the PSF's core, and takes
what the rest adds to the picture as known: that is the first-order coherence between the levels.
A coarser level averages 2×2 pixels within each plane.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastflex._imaging.filters import Filters
from fastflex._restore.arrays import add_scaled, doubles, each_distinct, halves, picks, resample
from fastflex._restore.calibration.camera import Exposure
from fastflex._restore.calibration.estimate import Estimate
from fastflex._restore.domain import Cut, Domain, reach
from fastflex._restore.likelihood.pixels import Pixels
from fastflex._restore.settings import Settings
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array, thread_count

# A coarser level is worth having if it spares this share of a domain, and keeps so many pixels.
_SPARED, _LEAST_SIDE = 0.4, 36
_MOST_LEVELS = 3
# A level that has a coarser one has room for all but this share of the PSF's square.
_TAIL = 0.05


@dataclass(frozen=True, eq=False)
class Geometry:
    """A level's PSFs and domain, and how many of the picture's pixels make one of its own."""

    psfs: Sequence[Array]
    domain: Domain
    binning: int


def geometries(
    frame: Sequence[int], psfs: Sequence[Array], boundary: str, cut: Cut | None = None,
    grids: Sequence[Array] = (),
) -> list[Geometry]:  # fmt: skip
    """The levels' geometries, finest first. PSFs that vary, in `grids`, have only one level."""
    found: list[Geometry] = []
    while True:
        whole, core = (
            Domain.around(frame, widths, boundary, cut)
            for widths in (reach(psfs), reach(psfs, 2, _TAIL))
        )
        spared = 1 - math.prod(core.shape) / math.prod(whole.shape)
        divisible = len(frame) == 3 and min(frame[1:]) >= 2 * _LEAST_SIDE and boundary != "periodic"
        if grids or not divisible or spared < _SPARED or len(found) + 1 == _MOST_LEVELS:
            return [*found, Geometry(psfs, whole, 4 ** len(found))]
        found.append(Geometry(psfs, core, 4 ** len(found)))
        frame = (frame[0], *(-(-size // 2) for size in frame[1:]))
        psfs = each_distinct(_binned, psfs)


def _binned(psf: Array) -> Array:
    """The blur between means of 2×2 pixels. Binned in space, it stays non-negative."""
    for axis in (1, 2):
        places = np.arange(psf.shape[axis]) - psf.shape[axis] // 2
        half = (len(places) // 2 + 1) // 2
        shares = np.maximum(1 - np.abs(places / 2 - np.arange(-half, half + 1)[:, None]), 0)
        psf = np.moveaxis(np.einsum("ij,j...", shares, np.moveaxis(psf, axis, 0)), -1, axis)
    return psf


@dataclass(eq=False)
class Level:
    """Channels that are restored together, on one grid."""

    geometry: Geometry
    channels: Sequence[Pixels]
    #: The noise's variance at each pixel, or None if it is even.
    variances: Array | None
    #: The light from beyond the domain, which has been taken from each channel.
    haze: Sequence[Array | float] = ()

    def binned(self, geometry: Geometry, threads: int) -> "Level":
        """The same on the next coarser grid."""
        planes, *others = self.geometry.domain.frame
        taps = [picks(np.arange(planes)), *map(halves, others)]
        variances = None if self.variances is None else resample(self.variances, taps, threads)
        return Level(
            geometry, [channel.binned(taps, threads) for channel in self.channels], variances
        )

    def refined(
        self, scene: Array, blurred: Array, finer: "Level", threads: int
    ) -> tuple[Array, "Level"]:
        """This level's scene on the next finer one, and that less the light it has no room for.

        `blurred` is the scene's blur. The finer level's light is changed in place.
        """
        domain, own = finer.geometry.domain, self.geometry.domain
        planes, *others = domain.coordinates()
        taps = [picks(planes), *map(doubles, others)]
        taps = [(at % size, weights) for (at, weights), size in zip(taps, own.shape, strict=True)]
        core = replace(own, shape=(domain.shape[0], *(size // 2 for size in domain.shape[1:])))
        crop = [picks(at % size) for at, size in zip(core.coordinates(), own.shape, strict=True)]
        spread = [
            picks(np.arange(domain.frame[0])),
            *(doubles(np.arange(n), -(-n // 2)) for n in domain.frame[1:]),
        ]
        filters = Filters(core.shape, threads)
        start = aligned((len(scene), *domain.shape), np.float32)
        hazes = []
        for k, (psf, pixels) in enumerate(zip(self.geometry.psfs, finer.channels, strict=True)):
            resample(scene[k], taps, threads, start[k])
            near = resample(scene[k], crop, threads)
            filters.apply(near, filters.of_kernel(psf), near)
            haze = blurred[k][own.inside] - near[own.inside] + (self.haze[k] if self.haze else 0)
            hazes.append(resample(haze, spread, threads))
            add_scaled(pixels.light, pixels.light, hazes[-1], -1, threads)
        return start, replace(finer, haze=hazes if finer.geometry.binning > 1 else ())


def levels_of(
    exposures: Sequence[Exposure], estimate: Estimate, settings: Settings, cut: Cut | None
) -> list[Level]:
    """A picture's levels, finest first."""
    reading = estimate.camera.read(exposures, threads := thread_count(settings.threads))
    finest, *coarser = geometries(
        reading.shape, estimate.psfs, settings.boundary, cut, estimate.grids
    )
    levels = [Level(finest, reading.channels, estimate.camera.variances(reading, threads))]
    for geometry in coarser:
        levels.append(levels[-1].binned(geometry, threads))
    return levels
