"""The estimate under a PSF that varies."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastflex._imaging.psf_grid import listed
from fastflex._restore.arrays import each_distinct
from fastflex._restore.calibration.camera import Exposure
from fastflex._restore.calibration.estimate import Estimate, calibrate
from fastflex._restore.psf.varying import mean_psf, rms_psf
from fastflex._restore.settings import Settings
from fastflex._support.checks import Array


def calibrate_varying(
    samples: Sequence[Sequence[Exposure]], grids: Sequence[Array], settings: Settings
) -> Estimate:
    """`calibrate`, for channels that each have a grid of PSFs."""
    found = calibrate(samples, each_distinct(rms_psf, grids), settings)
    # Each PSF blocks frequencies that others pass, so it loses more than they do together.
    spectrum, noise = found.scene.spectrum, found.variance * settings.strength
    squares = np.mean([spectrum.wiener_error(psf, noise) ** 2 for psf in listed(grids[0])])
    error = max(found.error, math.sqrt(squares))
    return replace(found, psfs=each_distinct(mean_psf, grids), grids=grids, error=error)
