"""`deblur`: the camera, the prior, the rounds and chunks; and finding a PSF."""

from fastflex._restore.deblurring import deblur
from fastflex._restore.estimation import Estimate
from fastflex._restore.settings import Settings, check_mask, check_settings
from fastflex._restore.stages import estimate, memory_needed, overlap, restore

__all__ = [
    "Estimate",
    "Settings",
    "check_mask",
    "check_settings",
    "deblur",
    "estimate",
    "memory_needed",
    "overlap",
    "restore",
]
