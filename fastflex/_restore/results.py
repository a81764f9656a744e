"""What `deblur` returns, and the way there from a solution in working units."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fastflex._kernels.restore.holes import FILL, MISSING
from fastflex._restore.arrays import in_slabs
from fastflex._restore.calibration.camera import Camera, Exposure
from fastflex._restore.calibration.estimate import Estimate
from fastflex._restore.minimising import Solution
from fastflex._restore.psf.grids import stacked
from fastflex._restore.settings import Settings
from fastflex._support.checks import Array, thread_count


@dataclass(frozen=True, eq=False)
class Restoration:
    """What `deblur` returns with `full_output=True`. For a Dask array, those of its shape are lazy.

    Attributes
    ----------
    image
        The scene.
    psf
        The PSF as it was used, with unit sum. It has the channels' axis if theirs differ. For a
        `Grid` it is a `Grid`, or a list of them.
    noise
        The noise's standard deviation in the image's units: one number, or one for each channel
        that was restored by itself.
    set_aside
        True on the pixels that were found to be outliers or fills.
    residual
        The input less the blurred scene, in standard deviations of each pixel's noise. It is 0
        where there are no data, and where a clipped pixel's bound is met.
    """

    image: Any
    psf: Any
    noise: Any
    set_aside: Any
    residual: Any

    @classmethod
    def of(cls, restored: "Restored", settings: Settings) -> "Restoration":
        psfs, noises = psf_used(restored.estimates, settings), [e.noise for e in restored.estimates]
        noise = noises[0] if settings.rgb or settings.channel_axis is None else np.array(noises)
        return cls(restored.image, psfs, noise, restored.set_aside, restored.residual)


def psf_used(estimates: Sequence[Estimate], settings: Settings) -> Any:
    """Their PSFs, as `deblur` would take them."""
    if settings.grids:
        return settings.as_grids([grid for estimate in estimates for grid in estimate.grids])
    psfs = stacked([psf for estimate in estimates for psf in estimate.psfs])
    return settings.as_image(psfs, bool((psfs != psfs[0]).any()))


@dataclass(frozen=True, eq=False)
class Restored:
    """Arrays of the image's shape, and the estimates with which they were made in the end."""

    image: Any
    set_aside: Any
    residual: Any
    estimates: list[Estimate]

    @classmethod
    def empty(cls, shape: tuple[int, ...], settings: Settings, residual: bool) -> "Restored":
        """Pages that are not yet written take no memory."""
        residuals = np.zeros(shape, np.float32) if residual else None
        return cls(np.empty(shape, settings.dtype), np.zeros(shape, bool), residuals, [])

    def fill(
        self, group: range, exposures: Sequence[Exposure], solution: Solution | None,
        estimate: Estimate, settings: Settings,
    ) -> int:  # fmt: skip
        """Write these channels, or their input if there is no solution. Count what is set aside."""
        self.estimates.append(estimate)
        threads, camera, marks = thread_count(settings.threads), estimate.camera, []
        for k, (index, exposure) in enumerate(zip(group, exposures, strict=True)):
            kinds, aside = exposure.kinds, settings.channel(self.set_aside, index)
            if solution is None:
                light, kept = camera.read([exposure], threads).channels[0].light, kinds != MISSING
            else:
                data = solution.objective.data[k]
                kept = data.pixels.kinds == FILL
                light = solution.scene[k][data.domain.inside]
                if (found := kept | data.outliers()).any():
                    aside[...] = found
                    marks.append(found)
                if self.residual is not None:
                    settings.channel(self.residual, index)[...] = _residual(solution, k, exposure)
            arrays = settings.channel(self.image, index), light, exposure.values, kept
            in_slabs(partial(_write, camera, settings), threads, *arrays)
        return int(np.count_nonzero(np.any(marks, axis=0)))


def _write(
    camera: Camera, settings: Settings, out: Array, light: Array, given: Array, kept: Array
) -> None:
    values = camera.units.values(light, settings.dtype)
    if kept.any():
        np.copyto(values, given, where=kept)
    out[...] = np.maximum(values, settings.offset, out=values) if settings.nonnegative else values


def _residual(solution: Solution, k: int, exposure: Exposure) -> Array:
    data, camera = solution.objective.data[k], solution.objective.estimate.camera
    data.covariance.blur(solution.scene[k], data.dual)
    kinds, residual = data.pixels.kinds, data.pixels.light - data.dual[data.domain.inside]
    known = (exposure.kinds == 0) & ((kinds > MISSING) | (kinds * residual >= 0))
    blurred = camera.units.working(exposure.values) - residual
    variances = camera.law.variance(blurred, camera.units, exposure.deviations)
    return np.where(known, residual / np.sqrt(variances), 0)
