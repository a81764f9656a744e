"""The blur of an ordinary picture."""

from typing import Any

import numpy as np

from fastflex._restore.encoding import Encoding
from fastflex._restore.psf.blind import find
from fastflex._restore.psf.grids import checked_psf, sides
from fastflex._restore.psf.regions import checked_picture, read_region
from fastflex._support.checks import Array, thread_count


def estimate_psf(
    image: Any,
    size: Any = None,
    *,
    start: Any = None,
    mask: Any = None,
    rgb: bool = False,
    gamma: Any = 1.0,
    threads: int | None = None,
) -> Array:
    """`estimate`, on a given count of threads."""
    image, mask = checked_picture(image, mask, rgb)
    start = None if start is None else checked_psf("start", start)
    if image.ndim - rgb != 2:
        raise ValueError(
            f"the blur of a volume, here of shape {image.shape}, cannot be found from it alone; "
            "give a measured PSF, or use psf.from_points on beads, or psf.widefield or psf.confocal"
        )
    middle = tuple(slice(max(n // 2 - 256, 0), n // 2 + 256) for n in image.shape[:2])
    pixels, ignored = read_region(image, mask, middle)
    light = Encoding.checked(gamma, pixels.dtype).decode(pixels).astype(np.float32)
    light = light.mean(axis=-1) if rgb else light
    light[ignored] = light.mean()
    side = 31 if size is None else max(sides("size", size, 2))
    side = (min(side, min(light.shape) // 2) - 1) | 1
    return find(light / (np.ptp(light) or 1), max(side, 1), start, thread_count(threads))


def estimate(
    image: Any,
    size: Any = None,
    *,
    start: Any = None,
    mask: Any = None,
    rgb: bool = False,
    gamma: Any = 1.0,
) -> Array:
    """The blur of an ordinary picture."""
    return estimate_psf(image, size, start=start, mask=mask, rgb=rgb, gamma=gamma)
