"""The estimate under a PSF that varies.

The frame's spectrum is that of one PSF with the grid's mean power, which the sharpest tile governs.
It hides smooth noise, and PSFs that are too wide. Those are sought in the softest tile alone.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fastflex._imaging.psf_grid import listed
from fastflex._restore.arrays import each_distinct
from fastflex._restore.calibration.camera import Exposure
from fastflex._restore.calibration.estimate import TOO_WIDE, Estimate, calibrate
from fastflex._restore.calibration.tiles import Place
from fastflex._restore.psf.field_dependence import interpolated
from fastflex._restore.psf.grids import shrunk
from fastflex._restore.psf.varying import each_tile, mean_psf, rms_psf
from fastflex._restore.settings import Settings
from fastflex._support.checks import Array

# The least and the most side of the softest part, by the number of axes.
_SIDES = {1: (512, 2048), 2: (64, 256), 3: (24, 48)}
# Its noise is believed if it has so many times the variance. A PSF that varies within it adds some.
_LOUDER = 4


def softest_place(grid: Array, frame: Sequence[int]) -> Place:
    """About the tile whose PSF passes the least detail."""
    counts = np.array(grid.shape[: len(frame)])
    tile = np.unravel_index(np.argmin([np.square(psf).sum() for psf in listed(grid)]), counts)
    sides = np.minimum(np.clip(frame // counts, *_SIDES[len(frame)]), frame)
    first = np.clip((np.add(tile, 0.5) * frame / counts - sides / 2).astype(int), 0, frame - sides)
    return tuple(map(slice, first.tolist(), (first + sides).tolist()))


def _within(place: Place, frame: Sequence[int], grid: Array) -> Array:
    """The one PSF that stands for a grid at this place."""
    axes = [np.linspace(p.start, p.stop, 7)[1::2] / n for p, n in zip(place, frame, strict=True)]
    psfs = interpolated(grid, np.stack(np.meshgrid(*axes), -1).reshape(-1, len(axes)))
    return rms_psf(psfs[(None,) * (len(axes) - 1)])


def calibrate_varying(
    samples: Sequence[Sequence[Exposure]], softest: Sequence[Exposure] | None,
    grids: Sequence[Array], settings: Settings,
) -> Estimate:  # fmt: skip
    """`calibrate`, for a grid in each channel. `softest` is from `softest_place`, if at hand."""
    local, notes = None, []
    if softest and softest[0].known().size > softest[0].kinds.size / 2:
        within = partial(_within, softest_place(grids[0], settings.frame), settings.frame)
        local = calibrate([softest], each_distinct(within, grids), replace(settings, grids=()))
        if local.width < 1:
            grids = each_distinct(partial(each_tile, partial(shrunk, scale=local.width)), grids)
            notes.append(TOO_WIDE.format(local.width))
    found = calibrate(samples, each_distinct(rms_psf, grids), settings)
    if local and local.colour and (ratio := (local.noise / found.noise) ** 2) > _LOUDER:
        camera = replace(found.camera, law=found.camera.law * ratio)
        variance = found.variance * ratio
        found = replace(found, camera=camera, variance=variance, colour=local.colour)
    # Each PSF blocks frequencies that others pass, so it loses more than they do together.
    spectrum, noise = found.scene.spectrum, found.variance * settings.strength
    squares = np.mean([spectrum.wiener_error(psf, noise) ** 2 for psf in listed(grids[0])])
    return replace(
        found, psfs=each_distinct(mean_psf, grids), grids=grids, width=local.width if local else 1,
        error=max(found.error, math.sqrt(squares)), warnings=(*notes, *found.warnings),
    )  # fmt: skip
