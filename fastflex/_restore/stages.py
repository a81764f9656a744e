"""The stages of `deblur`, also for callers that restore a picture in parts.

    settings = check_settings(image.shape, image.dtype, psf, strength=...)   # refuses bad input
    estimates = estimate([image], settings, [mask])     # or some tiles of a huge image
    restored = restore(image, settings, estimates, mask)   # or any chunk

`Settings` and the `Estimate`s, one for each channel or one for all colours, are small and can be
pickled. Tiles and chunks have all the image's axes and all its channels. Masks are None or come
from `check_mask`. A chunk needs `overlap(settings)` more pixels on each side that is cut, and names
those sides in `cut`. `memory_needed(shape, settings)` is a chunk's peak, in bytes.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np

from fastflex._restore.calibration.camera import Exposure
from fastflex._restore.calibration.estimate import Estimate, calibrate
from fastflex._restore.calibration.tiles import Place, tile_places
from fastflex._restore.calibration.varying import calibrate_varying, softest_place
from fastflex._restore.checking import checked
from fastflex._restore.domain import Cut, reach
from fastflex._restore.levels import geometries, levels_of
from fastflex._restore.likelihood.varying import copies_needed
from fastflex._restore.minimising import Solution, Tick, minimise
from fastflex._restore.results import Restored
from fastflex._restore.settings import Settings, check_pixels
from fastflex._restore.trials import likeliest
from fastflex._support.checks import Array
from fastflex._support.limits import require_memory

# The peak of the work, in float32 copies of the domain: for each channel in hand, and for all.
_OWN_COPIES, _SHARED_COPIES = 8, 16
_log = logging.getLogger("fastflex")


def estimate(
    tiles: Sequence[Array],
    settings: Settings,
    masks: Sequence[Array | None] | None = None,
    noises: Sequence[Array | None] | None = None,
) -> tuple[Estimate, ...]:
    """Estimate the camera and the scene, from one image or from sample tiles of it."""
    nothing, estimates = [None] * len(tiles), []
    layers = list(zip(tiles, masks or nothing, noises or nothing, strict=True))
    for image, mask, noise in layers:
        check_pixels(image, mask, noise, settings)
    for group in settings.groups:
        psfs = [settings.psfs[index] for index in group]
        samples = [
            _exposures(each, settings, group, place)
            for each in layers
            for place in tile_places(settings.channel(each[0], 0).shape, psfs[0], len(tiles))
        ]
        if settings.grids:
            grids, softest = [settings.grids[k] for k in group], None
            if settings.channel(tiles[0], 0).shape == settings.frame:
                place = softest_place(grids[0], settings.frame)
                softest = _exposures(layers[0], settings, group, place)
            found = calibrate_varying(samples, softest, grids, settings)
        else:
            found = calibrate(samples, psfs, settings)
        tile = min(samples, key=lambda tile: np.count_nonzero(tile[0].kinds))
        cut = [(True, True)] * psfs[0].ndim
        estimates.append(likeliest(partial(_solve, tile, settings, cut, lambda _: None), found))
    return tuple(estimates)


def restore(
    image: Array,
    settings: Settings,
    estimates: Sequence[Estimate],
    mask: Array | None = None,
    *,
    noise: Array | None = None,
    cut: Cut | None = None,
    residual: bool = False,
    progress: bool = False,
) -> Restored:
    """Restore an image, or a chunk of one, with the given estimates.

    `cut` says for each axis of a chunk whether the picture goes on before it and after it. The
    boundary is unknown on those sides. Under a periodic boundary, give a chunk its overlap from the
    far side of the image and call both sides cut, unless it spans that axis. `noise` is the
    map of deviations, if there is one. The `residual` is only found on request.
    """
    check_memory(image.shape, settings)
    check_pixels(image, mask, noise, settings)
    restored = Restored.empty(image.shape, settings, residual)
    cut = cut and [cut[axis] for axis in settings.axes]
    with _ticker(progress, len(estimates)) as tick:
        for group, found in zip(settings.groups, estimates, strict=True):
            exposures = _exposures((image, mask, noise), settings, group, ())
            solution, found = checked(partial(_solve, exposures, settings, cut, tick), found)
            aside = restored.fill(group, exposures, solution, found, settings)
            _log.info(
                "deblur%s: noise %.4g, %d pixels set aside, %d steps",
                "" if len(estimates) == 1 else f", channel {group.start}",
                found.noise, aside, solution.steps if solution else 0,
            )  # fmt: skip
            del solution
    return restored


def _solve(
    exposures: Sequence[Exposure], settings: Settings, cut: Cut | None, tick: Tick, found: Estimate
) -> Solution:
    return minimise(levels_of(exposures, found, settings, cut), found, settings, tick)


def _exposures(
    layers: tuple[Array, Array | None, Array | None], settings: Settings, group: range, place: Place
) -> list[Exposure]:
    """Some channels of a part of an image, from that, its mask and its noise map."""
    return [
        Exposure.of(
            settings.channel(layers[0], k)[place],
            *(None if layer is None else settings.channel(layer, k)[place] for layer in layers[1:]),
            psf=settings.psfs[k],
            settings=settings,
        )
        for k in group
    ]


def overlap(settings: Settings) -> tuple[int, ...]:
    """How many more pixels a chunk needs beyond each cut, for each axis of the image."""
    widths = dict(zip(settings.axes, reach(settings.psfs), strict=True))
    return tuple(4 * widths[a] + 16 if a in widths else 0 for a in range(settings.ndim))


def memory_needed(shape: tuple[int, ...], settings: Settings) -> int:
    """The most bytes that restoring an image of this shape takes, with the result."""
    levels = geometries(
        [shape[axis] for axis in settings.axes], settings.psfs, "unknown", None, settings.grids
    )
    size = max(math.prod(level.domain.shape) for level in levels)
    copies = _SHARED_COPIES + _OWN_COPIES * len(settings.groups[0])
    if settings.grids:
        copies += copies_needed(settings)
    return 4 * copies * size + math.prod(shape) * settings.dtype.itemsize


def check_memory(shape: tuple[int, ...], settings: Settings) -> None:
    """Refuse an image that cannot be restored in the memory that the process is allowed."""
    advice = "pass the image as a Dask array, to restore it in chunks"
    require_memory(memory_needed(shape, settings), f"deblurring an image of shape {shape}", advice)


@contextmanager
def _ticker(wanted: bool, groups: int) -> Iterator[Tick]:
    """A function that moves one progress bar through all channels, if a bar is wanted."""
    if not wanted:
        yield lambda share: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=groups, desc="deblur", bar_format="{l_bar}{bar}| {elapsed}<{remaining}") as bar:
        yield lambda share: bar.update(min(share, groups - bar.n))
