"""`deblur` and its two stages, over all the channels of an image."""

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
from fastflex._restore.settings import Settings, check_mask, check_settings, flag, is_dask
from fastflex._restore.spikes import with_spikes
from fastflex._solver.loop import solve
from fastflex._solver.schedules import Pattern
from fastflex._support.checks import Array, real_array
from fastflex._support.limits import require_memory

_log = logging.getLogger("fastflex")


def deblur(
    image: Any,
    psf: Any,
    *,
    strength: float = 1.0,
    noise: float | None = None,
    noise_model: str = "gaussian",
    boundary: str = "unknown",
    nonnegative: bool = False,
    mask: Any = None,
    channel_axis: int | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> Any:
    """Restore a picture that was blurred by a known point spread function.

    The scene is taken to be sparse in translation-invariant wavelets, under the log-sum penalty.
    The noise, the PSF's own error and the weights are estimated from the picture, and logged at
    level INFO on the logger "fastflex".

    Parameters
    ----------
    image
        Real numbers in any units, with 1 to 3 axes besides `channel_axis`. NaN pixels are ignored
        and filled in. A Dask array gives a lazy Dask array.
    psf
        The image of a point, centred at index `size // 2` on every axis. It is scaled to unit sum.
        With `channel_axis` it is shared by the channels, or has that axis too.
    strength
        Multiplies the automatic regularisation: more is smoother, less is sharper and noisier.
    noise
        The noise's standard deviation, in the image's units. None estimates it. For counts it is
        the read noise that comes on top of Poisson's, by default none.
    noise_model
        "gaussian", or "poisson" if the image holds counts; the result is then non-negative.
    boundary
        "unknown" estimates the scene beyond the frame. "periodic", "reflect" and "zero" are the
        modes `wrap`, `reflect` and `constant` of `scipy.ndimage.convolve`.
    nonnegative
        Seek a scene with no negative values.
    mask
        True on pixels to ignore and fill in, as in `numpy.ma`. The channels may share one.
    channel_axis
        The axis of colours or other channels, which are restored one by one.
    threads
        By default, all that the process is allowed. It does not change the result.
    progress
        Show a progress bar on standard error.

    Returns
    -------
    array
        The scene, in the image's shape and units, neither clipped nor rescaled. It is float32 for
        float32 and for integers of up to 16 bits, and float64 otherwise.

    Raises
    ------
    MemoryError
        At the start, if the job cannot fit in the memory that the process is allowed.

    Examples
    --------
    >>> import numpy as np, scipy.ndimage, fastflex as ff
    >>> scene = np.pad(np.ones((20, 20)), 22)
    >>> blurred = scipy.ndimage.uniform_filter(scene, 5)
    >>> sharp = ff.deblur(blurred, np.ones((5, 5)))
    >>> bool(np.abs(sharp - scene).max() < 0.05)
    True
    """
    own_mask = np.ma.getmask(image)
    if not is_dask(image):
        image = real_array("image", image.data if np.ma.isMaskedArray(image) else image)
    settings = check_settings(
        image.shape,
        image.dtype,
        psf,
        strength=strength,
        noise=noise,
        noise_model=noise_model,
        boundary=boundary,
        nonnegative=nonnegative,
        channel_axis=channel_axis,
        threads=threads,
    )
    mask, progress = check_mask(mask, image.shape, settings), flag("progress", progress)
    if is_dask(image):
        from fastflex._restore.chunked import deblur_lazily

        return deblur_lazily(image, settings, mask)
    if own_mask is not np.ma.nomask:
        mask = own_mask if mask is None else np.logical_or(mask, own_mask)
    mask = None if mask is None else np.asarray(mask)
    _require_memory(image.shape, settings)
    return restore(image, settings, estimate([image], settings, [mask]), mask, progress=progress)


def estimate(
    tiles: Sequence[Array], settings: Settings, masks: Sequence[Array | None] | None = None
) -> tuple[Estimate, ...]:
    """Estimate each channel's noise and weights, from one image or from sample tiles of it."""
    estimates = []
    pairs = zip(tiles, masks or [None] * len(tiles), strict=True)
    samples = [(tile, ignored_pixels(tile, mask, settings)) for tile, mask in pairs]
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
    cut: Cut | None = None,
    progress: bool = False,
) -> Array:
    """Restore an image, or a chunk of one, with the given estimates.

    `cut` says for each axis of a chunk whether the picture goes on before it and after it. The
    boundary is unknown on those sides. Under a periodic boundary, give a chunk its overlap from the
    far side of the image and call both sides cut, unless it spans that axis.
    """
    _require_memory(image.shape, settings)
    masked, result = ignored_pixels(image, mask, settings), np.empty(image.shape, settings.dtype)
    spatial_cut = cut and [cut[axis] for axis in settings.axes]
    rounds = [len(found.regularisation.couplings) for found in estimates]
    with _ticker(progress, sum(rounds)) as tick:
        for index, (psf, found) in enumerate(zip(settings.psfs, estimates, strict=True)):
            channel, ignored = _channel(image, masked, settings, index)
            ignored = with_spikes(channel, ignored, psf, found.spike_height, settings.counts)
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


def _require_memory(shape: tuple[int, ...], settings: Settings) -> None:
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
