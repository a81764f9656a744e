"""The stages of `deblur`, also for callers that restore a picture in parts.

    settings = check_settings(image.shape, image.dtype, psf, strength=...)   # refuses bad input
    estimates = estimate([image], settings, [mask])     # or some tiles of a huge image
    sharp = restore(image, settings, estimates, mask)   # or any chunk; it estimates nothing

`Settings` and the `Estimate`s, one for each channel, are small and can be pickled. Tiles and chunks
have all the image's axes and all its channels. Masks are None or come from `check_mask`. A chunk
needs `overlap(settings)` more pixels on each side that is cut, and names those sides in `cut`.
`memory_needed(shape, settings)` is the peak for a chunk of that shape, in bytes.
"""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from fastflex._restore.domain import Cut, Domain, reach
from fastflex._restore.estimation import Estimate, estimate_channel
from fastflex._restore.pixels import ignored_pixels
from fastflex._restore.problem import COEFFICIENTS, SCENE, Restoration
from fastflex._restore.settings import Settings
from fastflex._restore.spikes import with_spikes
from fastflex._solver.loop import solve
from fastflex._solver.schedules import Pattern
from fastflex._support.checks import Array
from fastflex._support.limits import require_memory

_log = logging.getLogger("fastflex")


def estimate(
    tiles: Sequence[Array],
    settings: Settings,
    masks: Sequence[Array | None] | None = None,
    noises: Sequence[Array | None] | None = None,
) -> tuple[Estimate, ...]:
    """Estimate each channel's noise and weights, from one image or from sample tiles of it."""
    estimates = []
    pairs = zip(tiles, masks or [None] * len(tiles), strict=True)
    samples = [
        (settings.encoding.decode(tile), ignored_pixels(tile, mask, settings))
        for tile, mask in pairs
    ]
    for index, psf in enumerate(settings.psfs):
        parts = [_channel(*sample, settings, index) for sample in samples]
        found = estimate_channel(parts, psf, settings)
        _log.info(
            "deblur%s: noise %.4g, PSF misfit %.4g, mean wavelet weight %.3g, %d rounds",
            "" if settings.channel_axis is None else f", channel {index}",
            found.noise,
            found.misfit,
            np.mean(found.regularisation.weights[0][1:]),
            len(found.regularisation.couplings),
        )
        estimates.append(found)
    return tuple(estimates)


def restore(
    image: Array,
    settings: Settings,
    estimates: Sequence[Estimate],
    mask: Array | None = None,
    *,
    noise: Array | None = None,
    cut: Cut | None = None,
    set_aside: Array | None = None,
    progress: bool = False,
) -> Array:
    """Restore an image, or a chunk of one, with the given estimates.

    `cut` says for each axis of a chunk whether the picture goes on before it and after it. The
    boundary is unknown on those sides. Under a periodic boundary, give a chunk its overlap from the
    far side of the image and call both sides cut, unless it spans that axis.
    """
    check_memory(image.shape, settings)
    masked, result = ignored_pixels(image, mask, settings), np.empty(image.shape, settings.dtype)
    image = settings.encoding.decode(image)
    spatial_cut = cut and [cut[axis] for axis in settings.axes]
    rounds = [len(found.regularisation.couplings) for found in estimates]
    with _ticker(progress, sum(rounds)) as tick:
        for index, (psf, found) in enumerate(zip(settings.psfs, estimates, strict=True)):
            channel, ignored = _channel(image, masked, settings, index)
            ignored = with_spikes(channel, ignored, psf, found.spike_height, settings.counts)
            if set_aside is not None:
                spikes = False if ignored is None else ignored & ~settings.channel(masked, index)
                settings.channel(set_aside, index)[...] = spikes
            domain = Domain.around(channel.shape, psf, settings.boundary, spatial_cut)
            scene = solve(
                Restoration(channel, ignored, psf, domain, found, settings),
                Pattern([[COEFFICIENTS], [SCENE]]),
                max_iter=2 * rounds[index],
                tol=0,
                threads=settings.threads,
                callback=tick,
            ).x.reshape(domain.shape)[domain.inside]
            settings.channel(result, index)[...] = scene * np.float64(found.scale) + found.offset
            del scene
    result = settings.encoding.encode(result)
    return np.maximum(result, 0, out=result) if settings.nonnegative else result


def overlap(settings: Settings) -> tuple[int, ...]:
    """How many more pixels a chunk needs beyond each cut, for each axis of the image."""
    widths = dict(zip(settings.axes, np.max([reach(p) for p in settings.psfs], 0), strict=True))
    return tuple(4 * int(widths[a]) + 16 if a in widths else 0 for a in range(settings.ndim))


def memory_needed(shape: tuple[int, ...], settings: Settings) -> int:
    """The most bytes that restoring an image of this shape takes, with the result."""
    frame = tuple(shape[axis] for axis in settings.axes)
    size = max(math.prod(Domain.around(frame, psf, "unknown").shape) for psf in settings.psfs)
    copies = 15 if settings.counts else 14
    return 4 * copies * size + math.prod(shape) * settings.dtype.itemsize


def check_memory(shape: tuple[int, ...], settings: Settings) -> None:
    """Refuse an image that cannot be restored in the memory that the process is allowed."""
    advice = "pass the image as a Dask array, to restore it in chunks"
    require_memory(memory_needed(shape, settings), f"deblurring an image of shape {shape}", advice)


def _channel(
    image: Array, ignored: Array, settings: Settings, index: int
) -> tuple[Array, Array | None]:
    """One channel, and its ignored pixels if it has any."""
    ignored = settings.channel(ignored, index)
    return settings.channel(image, index), ignored if ignored.any() else None


@contextmanager
def _ticker(wanted: bool, rounds: int) -> Iterator[Callable[[Any], None] | None]:
    """A callback for `solve` that moves one progress bar through all channels, if wanted."""
    if not wanted:
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(total=rounds, desc="deblur", unit="round") as bar:

        def tick(_: Any) -> None:
            bar.update()

        yield tick
