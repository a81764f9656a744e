"""`deblur`: calibration, the objective and its minimisation, and chunks; and finding a PSF."""

from fastflex._restore.calibration.estimate import Estimate
from fastflex._restore.deblurring import deblur
from fastflex._restore.results import Restoration
from fastflex._restore.settings import Settings, check_mask, check_settings
from fastflex._restore.stages import estimate, memory_needed, overlap, restore

__all__ = [
    "Estimate",
    "Restoration",
    "Settings",
    "check_mask",
    "check_settings",
    "deblur",
    "estimate",
    "memory_needed",
    "overlap",
    "restore",
]
