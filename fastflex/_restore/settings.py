"""The arguments of `deblur`, checked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fastflex._imaging.psf_grid import Grid, checked_grid
from fastflex._restore.calibration.encoding import Encoding
from fastflex._restore.psf.preparation import prepared
from fastflex._restore.psf.varying import each_tile, mean_psf
from fastflex._support.checks import (
    Array,
    choice,
    frozen_copy,
    integer,
    number,
    require_finite,
    thread_count,
)

BOUNDARIES = ("unknown", "periodic", "reflect", "zero")
NOISE_MODELS = ("auto", "gaussian", "poisson")
# A last axis longer than this is not taken for colours when the PSF has it too.
_MOST_COLOURS = 4


@dataclass(frozen=True, eq=False)
class Settings:
    """All that a restoration depends on, but for the pixels."""

    #: One PSF for each channel, of unit sum, over the `axes` alone.
    psfs: tuple[Array, ...]
    #: If they vary, the `psfs` of each channel's `Grid`, and the above are their means. Else empty.
    grids: tuple[Array, ...]
    #: The whole picture's sides along the `axes`, and where in it the part in hand begins.
    frame: tuple[int, ...]
    origin: tuple[int, ...]
    #: The image's axes along which it is restored: all but the channels' and those of length 1.
    axes: tuple[int, ...]
    ndim: int
    channel_axis: int | None
    #: The type of the result.
    dtype: np.dtype[Any]
    strength: float
    #: The noise's deviation, if one number was given for it.
    noise: float | None
    #: Whether a deviation was given for each pixel. Such a map travels with the pixels.
    noise_map: bool
    noise_model: str
    boundary: str
    nonnegative: bool
    #: Whether the channels are one picture's colours, to be restored together.
    rgb: bool
    encoding: Encoding
    #: None stands for all that the process which does the work is allowed.
    threads: int | None
    #: Photons for one unit of the image, if it holds counts, and the value of no light.
    gain: float | None
    offset: float
    #: Whether pixels may be set aside unasked.
    outliers: bool
    denoiser: Callable[[Array, float], Array] | None
    #: What was done to the PSFs, to tell the user.
    notes: tuple[str, ...]

    @property
    def counts(self) -> bool:
        """Whether the image holds photon counts."""
        return self.gain is not None

    @property
    def noise_given(self) -> bool:
        """Whether the arguments say how strong the noise is."""
        return self.counts or self.noise_map or self.noise is not None

    @property
    def groups(self) -> list[range]:
        """The channels that are restored together."""
        every = range(len(self.psfs))
        return [every] if self.rgb else [every[index : index + 1] for index in every]

    def as_image(self, channels: Array, all_of_them: bool) -> Array:
        """A view with the image's axes, of channels over the `axes`: all, or the first alone."""
        spatial = (axis for axis in range(self.ndim) if axis != self.channel_axis)
        channels = channels[:, *(slice(None) if axis in self.axes else None for axis in spatial)]
        return np.moveaxis(channels, 0, self.channel_axis or 0) if all_of_them else channels[0]

    def as_grids(self, grids: Sequence[Array]) -> Grid | list[Grid]:
        """The channels' grids as a user gives them: one for all, or one for each."""
        spatial = [axis for axis in range(self.ndim) if axis != self.channel_axis]
        spread = [slice(None) if axis in self.axes else None for axis in spatial]
        each = [Grid(grid[*spread, *spread]) for grid in grids]
        return each[0] if all(np.array_equal(grid, grids[0]) for grid in grids) else each

    def channel(self, array: Array, index: int) -> Array:
        """A view of one channel of an image or mask, over the `axes` alone."""
        return array[
            tuple(
                slice(None) if axis in self.axes else index if axis == self.channel_axis else 0
                for axis in range(self.ndim)
            )
        ]


def check_settings(
    shape: tuple[int, ...],
    dtype: Any,
    psf: Any,
    *,
    strength: Any = 1.0,
    noise: Any = None,
    noise_model: Any = "auto",
    boundary: Any = "unknown",
    nonnegative: Any = False,
    channel_axis: Any = None,
    rgb: Any = False,
    gamma: Any = 1.0,
    threads: Any = None,
    gain: Any = None,
    offset: Any = None,
    outliers: Any = True,
    prepare_psf: Any = True,
    denoiser: Any = None,
) -> Settings:
    """Check the arguments of `deblur` for a whole image of this shape and type."""
    dtype = np.dtype(dtype)
    if dtype.kind not in "biuf":
        raise TypeError(f"image must be an array of real numbers, not {dtype}")
    if 0 in shape:
        raise ValueError(f"image is empty, with shape {shape}; it needs at least one entry")
    counts = choice("noise_model", noise_model, NOISE_MODELS) == "poisson"
    if gain is not None:
        gain = number("gain", gain, above=0)
        if noise_model == "gaussian":
            raise ValueError(
                "gain says that the noise grows with the light, but noise_model is 'gaussian'"
            )
    if not (denoiser is None or callable(denoiser)):
        raise TypeError(f"denoiser must be a function of an image and a sigma, not {denoiser!r}")
    choice("boundary", boundary, BOUNDARIES)
    if threads is not None:
        threads = thread_count(threads)
    encoding = Encoding.checked(gamma, dtype)
    if counts and not encoding.linear:
        raise ValueError(f"noise_model='poisson' needs counts, which cannot have gamma={gamma!r}")
    if not (encoding.linear or (gain is None and offset is None)):
        raise ValueError(f"gain and offset are for linear light, which cannot have gamma={gamma!r}")
    given = list(psf) if isinstance(psf, list | tuple) else [psf]
    varies = any(isinstance(each, Grid) for each in given)
    if (rgb := flag("rgb", rgb)) and channel_axis is None:
        if len(shape) < 2 or (
            not varies and len(shape) == np.ndim(psf) and shape[-1] > _MOST_COLOURS
        ):
            raise ValueError(f"rgb=True needs an axis of colours, but image has shape {shape}")
        channel_axis = -1
    if channel_axis is not None:
        if integer("channel_axis", channel_axis, -len(shape)) >= len(shape):
            raise ValueError(
                f"channel_axis must be an axis of the image of shape {shape}, not {channel_axis}"
            )
        channel_axis = int(channel_axis) % len(shape)
    spatial = [axis for axis in range(len(shape)) if axis != channel_axis]
    if varies:
        grids = _channel_grids(given, shape, channel_axis)
        psfs = [mean_psf(grid) for grid in grids]
    else:
        grids, psfs = [], _channel_psfs(frozen_copy("psf", psf, np.float64), shape, channel_axis)

    # Along an axis of length 1 the scene is taken to be constant, unless it is known to be zero.
    flat = [
        at
        for at, axis in enumerate(spatial)
        if shape[axis] == 1 and (boundary != "zero" or psfs[0].shape[at] == 1)
    ][: len(spatial) - 1]
    axes = tuple(axis for at, axis in enumerate(spatial) if at not in flat)
    frame, wanted = tuple(shape[a] for a in axes), flag("prepare_psf", prepare_psf)
    notes: list[str] = []

    def ready(psf: Array) -> Array:
        psf, said = prepared(psf, frame, wanted and boundary == "unknown")
        notes.extend(() if grids and notes else said)  # One tile speaks for a grid.
        return _trimmed(_unit_sum(psf))

    grids = [
        each_tile(ready, g.sum(axis=(*flat, *(at + len(spatial) for at in flat)))) for g in grids
    ]
    psfs = [mean_psf(grid) for grid in grids] or [ready(p.sum(axis=tuple(flat))) for p in psfs]
    sharing = 1 if channel_axis is None else shape[channel_axis] // len(psfs)
    noise_map = np.ndim(noise) > 0
    single = dtype.itemsize <= (4 if dtype.kind == "f" else 2)
    return Settings(
        psfs=tuple(psfs) * sharing,
        grids=tuple(grids) * sharing,
        frame=frame,
        origin=(0,) * len(frame),
        axes=axes,
        ndim=len(shape),
        channel_axis=channel_axis,
        dtype=np.dtype(np.float32 if single else np.float64),
        strength=number("strength", strength, above=0),
        noise=None if noise is None or noise_map else number("noise", noise, least=0),
        noise_map=noise_map,
        noise_model=noise_model,
        boundary=boundary,
        nonnegative=flag("nonnegative", nonnegative) or counts,
        rgb=rgb,
        encoding=encoding,
        threads=threads,
        gain=gain or (1.0 if counts else None),
        offset=0.0 if offset is None else number("offset", offset),
        outliers=flag("outliers", outliers),
        denoiser=denoiser,
        notes=tuple(dict.fromkeys(notes)),
    )


def check_mask(mask: Any, shape: tuple[int, ...], settings: Settings) -> Any:
    """None, or `mask` in the image's shape, non-zero where ignored. A lazy one stays lazy."""
    if mask is None or mask is np.ma.nomask:
        return None
    return _beside_image("mask", "true on pixels to ignore", mask, shape, settings)


def check_noise(noise: Any, shape: tuple[int, ...], settings: Settings) -> Any:
    """`noise` in the image's shape if it is a map, and otherwise None. A lazy one stays lazy."""
    if not settings.noise_map:
        return None
    if np.ma.isMaskedArray(noise):
        noise = np.ma.filled(noise.astype(float), np.nan)
    return _beside_image("noise", "of each pixel's standard deviation", noise, shape, settings)


def missing(image: Array, mask: Array | None, noise: Array | None) -> Array:
    """Where an image is masked or NaN, or its noise is not finite."""
    ignored = np.isnan(image) if image.dtype.kind == "f" else np.zeros(image.shape, bool)
    if mask is not None:
        ignored |= mask != 0
    if noise is not None:
        ignored |= np.isnan(noise) | np.isposinf(noise)
    return ignored


def check_pixels(image: Array, mask: Array | None, noise: Array | None, settings: Settings) -> None:
    """Refuse infinite pixels, negative noise and negative counts, unless they are ignored."""
    bare = settings.noise_model == "poisson" and not (settings.noise or settings.noise_map)
    if noise is None and (image.dtype.kind in "bu" or (not bare and np.isfinite(image).all())):
        return
    known = ~missing(image, mask, noise)
    if noise is not None and (noise < 0).any(where=known):
        raise ValueError(f"noise must be at least 0, but it holds {noise[known].min():g}")
    if np.isinf(image).any(where=known):
        require_finite("image", np.where(known, image, 0))
    # A simulated blur leaves rounding errors, of either sign, where there was no light.
    if bare and (settings.gain, settings.offset) == (1, 0) and (image < -0.5).any(where=known):
        raise ValueError(
            f"noise_model='poisson' needs counts, but image holds {image[known].min():g}; add "
            "back what was subtracted, or give the read noise as noise"
        )


def _beside_image(
    name: str, meaning: str, array: Any, shape: tuple[int, ...], settings: Settings
) -> Any:
    """An array with a value for each pixel, spread over the channels if they share it."""
    if not is_dask(array):
        array = np.asarray(array)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be an array, {meaning}, not {array.dtype}")
    axis = settings.channel_axis
    if axis is not None and array.shape == shape[:axis] + shape[axis + 1 :]:
        return np.broadcast_to(array[(slice(None),) * axis + (None,)], shape)
    if array.shape != shape:
        shared = "" if axis is None else ", with or without the channel axis"
        raise ValueError(f"{name} must have the image's shape {shape}{shared}, not {array.shape}")
    return array


def flag(name: str, value: Any) -> bool:
    """`value`, which must be true or false."""
    if not isinstance(value, bool | np.bool_ | int):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def is_dask(array: Any) -> bool:
    """Whether this is a Dask array, found without importing Dask."""
    return hasattr(array, "__dask_graph__") and hasattr(array, "map_overlap")


def _channel_psfs(psf: Array, shape: tuple[int, ...], channel_axis: int | None) -> list[Array]:
    """The PSF, or one for each channel, scaled to unit sum."""
    dimensions = len(shape) - (channel_axis is not None)
    if channel_axis is not None and psf.ndim == len(shape):
        if psf.shape[channel_axis] not in (1, shape[channel_axis]):
            raise ValueError(
                f"psf of shape {psf.shape} must have 1 or {shape[channel_axis]} channels on axis "
                f"{channel_axis}, to match the image of shape {shape}, or leave that axis out"
            )
        psfs = list(np.moveaxis(psf, channel_axis, 0))
    elif psf.ndim == dimensions:
        psfs = [psf]
    else:
        advice = "it needs one axis for each of the image's, leaving out the channels"
        if channel_axis is None and psf.ndim == dimensions - 1 > 0:
            likely = 0 if shape[-1] > max(4, shape[0]) else -1
            advice = f"for colours or a stack of separate pictures, pass channel_axis={likely}"
        raise ValueError(f"psf has shape {psf.shape} and image has shape {shape}; {advice}")
    if not 1 <= dimensions <= 3:
        raise ValueError(
            f"image must have 1 to 3 axes besides channel_axis, but has shape {shape} with "
            f"channel_axis={channel_axis}"
        )
    return [_unit_sum(psf) for psf in psfs]


def _channel_grids(given: list[Any], shape: tuple[int, ...], axis: int | None) -> list[Array]:
    """The `psfs` of one `Grid`, or of one for each channel, scaled to unit sums."""
    channels = 1 if axis is None else shape[axis]
    if len(given) not in (1, channels) or not all(isinstance(each, Grid) for each in given):
        raise ValueError(
            f"psf must be one Grid, or a Grid for each of the {channels} channels on channel_axis"
        )
    frame = tuple(size for at, size in enumerate(shape) if at != axis)
    unit = partial(_unit_sum, name="each of the Grid's psfs")
    return [each_tile(unit, checked_grid(grid, frame)) for grid in given]


def _unit_sum(psf: Array, name: str = "psf") -> Array:
    peak = np.abs(psf).max()
    scaled = psf / (peak or 1.0)
    if not (total := scaled.sum()) > 1e-6 * np.abs(scaled).sum():
        raise ValueError(f"{name} must have a positive sum, but it sums to {total * peak:g}")
    return scaled / total


def _trimmed(psf: Array) -> Array:
    """`psf` without its border of zeros, and with the same centre."""
    kept = []
    for size, places in zip(psf.shape, np.nonzero(psf), strict=True):
        centre = size // 2
        reach = int(np.abs(places - centre).max())
        kept.append(slice(max(centre - reach, 0), centre + reach + 1))
    return psf[tuple(kept)].copy()
