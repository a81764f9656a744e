"""The stages of `deblur`, also for callers that restore a picture in parts.

    settings = check_settings(image.shape, image.dtype, psf, strength=...)   # refuses bad input
    estimates = estimate([image], settings, [mask])     # or some tiles of a huge image
    sharp = restore(image, settings, estimates, mask)   # or any chunk; it estimates nothing

`Settings` and the `Estimate`s, one for each channel or one for all colours, are small and can be
pickled. Tiles and chunks have all the image's axes and all its channels. Masks are None or come
from `check_mask`. A chunk needs `overlap(settings)` more pixels on each side that is cut, and names
those sides in `cut`. `memory_needed(shape, settings)` is a chunk's peak, in bytes.
"""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from fastflex._restore.camera import Exposure, Reading
from fastflex._restore.domain import Cut, Domain, reach
from fastflex._restore.estimation import Estimate, estimate_group
from fastflex._restore.pixels import ignored_pixels
from fastflex._restore.rounds import Rounds
from fastflex._restore.settings import Settings
from fastflex._restore.shadows import calm_shadows
from fastflex._restore.spectrum import second_moment
from fastflex._support.checks import Array, thread_count
from fastflex._support.heap import trim_heap
from fastflex._support.limits import require_memory

# The peak of the work, in float32 copies of the domain for each channel that is in hand.
_COPIES = 15
# The heap is not worth trimming for fewer pixels.
_LARGE = 1 << 19
_log = logging.getLogger("fastflex")


def estimate(
    tiles: Sequence[Array],
    settings: Settings,
    masks: Sequence[Array | None] | None = None,
    noises: Sequence[Array | None] | None = None,
    readings: list[Reading] | None = None,
) -> tuple[Estimate, ...]:
    """Estimate the camera and the weights, from one image or from sample tiles of it.

    An empty list of `readings` may be left with work that `restore` need not repeat on that image.
    """
    nothing = [None] * len(tiles)
    samples = [
        (tile, ignored_pixels(tile, mask, noise, settings), noise)
        for tile, mask, noise in zip(tiles, masks or nothing, noises or nothing, strict=True)
    ]
    estimates: list[Estimate] = []
    for group in settings.groups:
        exposures = [_exposure(*sample, settings, group) for sample in samples]
        found, reading = estimate_group(exposures, [settings.psfs[i] for i in group], settings)
        if reading and readings is not None and not estimates:  # More would add to the peak.
            readings.append(reading)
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
    readings: list[Reading] | None = None,
    progress: bool = False,
) -> Array:
    """Restore an image, or a chunk of one, with the given estimates.

    `cut` says for each axis of a chunk whether the picture goes on before it and after it. The
    boundary is unknown on those sides. Under a periodic boundary, give a chunk its overlap from the
    far side of the image and call both sides cut, unless it spans that axis. `noise` is the
    map of deviations, if there is one. The pixels that are set aside are marked in `set_aside`.
    """
    check_memory(image.shape, settings)
    ignored = ignored_pixels(image, mask, noise, settings)
    spatial_cut = cut and [cut[axis] for axis in settings.axes]
    with _ticker(progress, len(estimates)) as tick:
        for group, found in zip(settings.groups, estimates, strict=True):
            exposure = _exposure(image, ignored, noise, settings, group)
            psfs = found.psfs or [settings.psfs[index] for index in group]
            values, strays = _restore_group(
                exposure, psfs, found, settings, spatial_cut, readings, tick
            )
            if not group.start:  # Made no sooner, it is no part of a grey picture's peak.
                result = np.empty(image.shape, settings.dtype)
            settings.channels(result, group)[...] = values
            if set_aside is not None:
                settings.channels(set_aside, group)[...] = strays
            _report(found, int(np.count_nonzero(strays.any(axis=0))), group, settings)
            del values
    return np.maximum(result, 0, out=result) if settings.nonnegative else result


def overlap(settings: Settings) -> tuple[int, ...]:
    """How many more pixels a chunk needs beyond each cut, for each axis of the image."""
    widths = dict(zip(settings.axes, np.max([reach(p) for p in settings.psfs], 0), strict=True))
    return tuple(4 * int(widths[a]) + 16 if a in widths else 0 for a in range(settings.ndim))


def memory_needed(shape: tuple[int, ...], settings: Settings) -> int:
    """The most bytes that restoring an image of this shape takes, with the result."""
    frame = tuple(shape[axis] for axis in settings.axes)
    size = max(math.prod(Domain.around(frame, psf, "unknown").shape) for psf in settings.psfs)
    return 4 * _COPIES * len(settings.groups[0]) * size + math.prod(shape) * settings.dtype.itemsize


def check_memory(shape: tuple[int, ...], settings: Settings) -> None:
    """Refuse an image that cannot be restored in the memory that the process is allowed."""
    advice = "pass the image as a Dask array, to restore it in chunks"
    require_memory(memory_needed(shape, settings), f"deblurring an image of shape {shape}", advice)


def _restore_group(
    exposure: Exposure,
    psfs: Sequence[Array],
    found: Estimate,
    settings: Settings,
    cut: Cut | None,
    readings: list[Reading] | None,
    tick: Callable[[float], object],
) -> tuple[Array, Array]:
    """The restored values of channels that belong together, and the pixels that were set aside."""
    threads, encoding = thread_count(settings.threads), settings.encoding
    reading = readings.pop() if readings else found.camera.read(exposure, psfs, threads)
    strays, kept, bright = reading.set_aside, reading.kept, None
    if reading.clipped is not None and reading.clipped.max() > 0:
        bright = np.asarray((reading.clipped > 0).any(axis=0))
    widest = np.max([reach(psf) for psf in psfs], axis=0).tolist()
    domain = Domain.of(strays.shape[1:], widest, settings.boundary, cut)
    rounds = Rounds(exposure, reading, psfs, domain, found, settings.nonnegative, threads)
    flawed = reading.holes.size >= _LARGE and reading.holes.any()
    del reading
    if flawed:  # The search for the flaws leaves gaps in the heap.
        trim_heap()
    light = found.camera.units.light(rounds.run(tick), settings.dtype)
    del rounds
    if not encoding.linear and (found.doubt or bright is not None):
        seen = np.where(strays | exposure.ignored, light, encoding.decode(exposure.values))
        seen = seen.astype(np.float32, copy=False)
        calm_shadows(light, seen, math.sqrt(second_moment(psfs[0])), found.doubt, bright)
        del seen
    values = encoding.encode(light)
    if kept is not None:
        np.copyto(values, exposure.values, where=kept)
    return values, strays


def _exposure(
    image: Array, ignored: Array, noise: Array | None, settings: Settings, group: range
) -> Exposure:
    deviations = None if noise is None else settings.channels(noise, group)
    return Exposure(settings.channels(image, group), settings.channels(ignored, group), deviations)


def _report(found: Estimate, set_aside: int, group: range, settings: Settings) -> None:
    _log.info(
        "deblur%s: noise %.4g, PSF misfit %.4g, %d pixels set aside, %d rounds",
        "" if len(group) == len(settings.psfs) else f", channel {group.start}",
        found.noise,
        found.misfit,
        set_aside,
        found.rounds,
    )


@contextmanager
def _ticker(wanted: bool, groups: int) -> Iterator[Callable[[float], object]]:
    """A function that moves one progress bar through all channels, if a bar is wanted."""
    if not wanted:
        yield lambda share: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=groups, desc="deblur", bar_format="{l_bar}{bar}| {elapsed}<{remaining}") as bar:
        yield lambda share: bar.update(min(share, groups - bar.n))
