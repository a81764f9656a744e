"""`deblur`, and its stages for callers that restore a picture in parts.

    settings = check_settings(image.shape, image.dtype, psf, strength=...)   # refuses bad input
    estimates = estimate([image], settings, [mask])     # or some tiles of a huge image
    sharp = restore(image, settings, estimates, mask)   # or any chunk; it estimates nothing

`Settings` and the `Estimate`s, one for each channel, are small and can be pickled. Tiles and chunks
have all the image's axes and all its channels. Masks are None or come from `check_mask`. A chunk
needs `overlap(settings)` more pixels on each side that is cut, and names those sides in `cut`.
`memory_needed(shape, settings)` is the peak for a chunk of that shape, in bytes.
"""

from fastflex._restore.estimation import Estimate
from fastflex._restore.settings import Settings, check_mask, check_settings
from fastflex._restore.stages import deblur, estimate, memory_needed, overlap, restore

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
