"""Point spread functions: from formulas, from the optics, from stars or beads, or from the picture.

Each function returns a float64 array with odd sides and unit sum, centred at index `size // 2`.
A `Grid` holds several, for a PSF that varies over the frame.
"""

from fastflex._imaging.psf_grid import Grid
from fastflex._restore.psf.estimation import estimate
from fastflex._restore.psf.formulas import disk, gaussian, moffat, motion
from fastflex._restore.psf.grids import resample
from fastflex._restore.psf.optics import confocal, widefield
from fastflex._restore.psf.points import from_points
from fastflex._support.pickling import publish as _publish

__all__ = [
    "Grid", "confocal", "disk", "estimate", "from_points", "gaussian", "moffat", "motion",
    "resample", "widefield",
]  # fmt: skip

_publish(__name__)
