"""The mean star or bead of a picture or volume.

The picture less its background is modelled as a sum of shifted copies of one PSF. In turn, each
point's flux and place are fitted, with its neighbours taken away, and the PSF is made again from
the points that resemble it. Points that are left out stay in the model, as neighbours.
For a `Grid` the same goes on, with each point under the PSF of its own place.
"""

import itertools
import logging
import math
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fastflex._imaging.psf_grid import Grid
from fastflex._restore.calibration.encoding import Encoding
from fastflex._restore.psf.averaging import pedestal, resembling, robust_mean, without_noise
from fastflex._restore.psf.detection import MAD, Field, survey
from fastflex._restore.psf.field_dependence import improved, interpolated, suggested_grid
from fastflex._restore.psf.grids import fitted, shifted, sides, trimmed
from fastflex._restore.psf.regions import checked_picture, read_region
from fastflex._restore.psf.varying import each_tile
from fastflex._support.checks import Array

_log = logging.getLogger("fastflex")

_ROUNDS, _GRID_ROUNDS = 3, 5
# The default reach of the PSF, in widths at half height. A bead's cone of light needs more.
_REACH = {2: (5, 5), 3: (5, 16, 16)}
# A point's core, in the same widths. It must be whole, and hold no other point.
_CORE = 1.5
# The share by which a sound point, and the model of a neighbour, may be off in any pixel.
_OWN_ERROR, _NEIGHBOUR_ERROR = 0.03, 0.2
# No ring or lobe of a PSF has this share of its peak.
_RING = 0.05
# Of a larger picture, the middle is used, or that of each tile.
_MOST_PIXELS = 1 << 25
# A grid with more tiles would have far more than there are points.
_MOST_TILES = 1024


@dataclass(frozen=True)
class Census:
    """How many points were used, and how many were left out for each reason."""

    used: int
    left_out: dict[str, int]
    #: None if one PSF fits the whole frame, and otherwise a `grid` that would.
    needs_grid: tuple[int, ...] | None = None

    def __str__(self) -> str:
        reasons = ", ".join(f"{count} {reason}" for reason, count in self.left_out.items())
        total = self.used + sum(self.left_out.values())
        return f"{self.used} of {total} points" + (f" (left out: {reasons})" if reasons else "")


class _Point:
    """One point, in a window of the PSF's shape about its brightest pixel."""

    def __init__(self, field: Field, peak: Array, shape: tuple[int, ...]) -> None:
        self.peak, corner = peak, peak - np.array(shape) // 2
        first, last = np.maximum(corner, 0), np.minimum(corner + shape, field.light.shape)
        self._place = tuple(map(slice, first, last))
        self._part = tuple(map(slice, first - corner, last - corner))
        self.model: Array = np.zeros(shape, np.float32)
        self.light, self.valid = self.cut(field.light), self.cut(field.valid) > 0
        self.offset, self.flux = np.zeros(len(shape)), 0.0
        #: Why it is left out whatever its shape, if it is.
        self.fault: str | None = None

    def cut(self, array: Array) -> Array:
        window = np.zeros_like(self.model)
        window[self._part] = array[self._place]
        return window

    def centre(self, bell: Array) -> None:
        """Guess the flux, and the place at which the light under a bell curve balances."""
        grid = np.indices(bell.shape).reshape(bell.ndim, -1).T - np.array(bell.shape) // 2
        light = fitted(self.light, bell.shape)
        for _ in range(6):
            weighed = (light * shifted(bell, self.offset)).ravel()
            self.flux = float(weighed.sum())
            if self.flux > 0:
                step = 1.5 * (weighed @ grid / self.flux - self.offset)
                self.offset += np.clip(step, -1, 1)

    def fit(self, psf: Array, scene: Array, noise: float) -> None:
        """Take a Gauss-Newton step in flux and place, and renew this point's part of `scene`."""
        others = self.cut(scene) - self.model
        spot = shifted(psf, self.offset)
        core = (spot > 0.02 * spot.max()) & self.valid
        weights = 1 / np.hypot(noise, _NEIGHBOUR_ERROR * others[core])
        columns = np.array([column[core] * weights for column in (spot, *np.gradient(spot))])
        flux, *moves = np.linalg.lstsq(columns.T, (self.light - others)[core] * weights)[0]
        self.flux = max(float(flux), 0.0)
        if self.flux:
            self.offset -= np.clip(np.array(moves) / flux, -0.5, 0.5)
        model = self.flux * shifted(psf, self.offset)
        scene[self._place] += (model - self.model)[self._part]
        self.model = model

    def aligned(self, scene: Array, noise: float) -> tuple[Array, Array]:
        """What this point says the PSF is, and the weight of each pixel: one over its variance."""
        from scipy.ndimage import shift

        others = self.cut(scene) - self.model
        own = np.where(self.valid, self.light - others, self.model)
        # A galaxy under the point, or a background that was misjudged, counts as noise.
        if self.model.any():
            noise = max(noise, MAD * float(np.median(np.abs(own - self.model)[self.valid])))
        variance = noise**2 + (_NEIGHBOUR_ERROR * others) ** 2 + (_OWN_ERROR * self.model) ** 2
        weights = shift(self.valid * self.flux**2 / variance, -np.rint(self.offset), order=0)
        return shifted(own, -self.offset) / self.flux, weights


def _distinct(field: Field, reach: Array) -> Array:
    """The peaks, without those that may be only a ring, lobe or spike of a far brighter one."""
    heights = field.light[tuple(field.peaks.T)]
    near = (np.abs(field.peaks[:, None] - field.peaks) <= reach).all(axis=2)
    return field.peaks[heights >= _RING * (near * heights).max(axis=1)]


def _is_too_sharp(light: Array, field: Field) -> bool:
    """Whether a window's peak falls off far faster than a point's, as a cosmic ray's does."""
    middle = fitted(light, (1,) * (light.ndim - 2) + (3, 3)).reshape(3, 3)
    beside = np.array([middle[::2, 1].mean(), middle[1, ::2].mean()]) + 3 * field.noise
    return bool((beside < 0.4 * middle[1, 1] * 16 ** (-1 / field.widths[-2:] ** 2)).any())


def _mark_faults(points: list[_Point], field: Field) -> None:
    peaks = np.array([point.peak for point in points])
    heights = field.light[tuple(peaks.T)]
    reach = np.ceil(_CORE * field.widths).astype(int)
    # A thin stack holds no bead with room to spare.
    margin = np.minimum(reach, np.array(field.light.shape) // 4)
    for point, height in zip(points, heights, strict=True):
        core = tuple(map(slice, np.maximum(point.peak - margin, 0), point.peak + margin + 1))
        near = np.linalg.norm((peaks - point.peak) / field.widths, axis=1) < 1.5 * _CORE
        if field.saturated[core].any():
            point.fault = "saturated"
        elif field.valid[core].size < math.prod(2 * margin + 1) or not field.valid[core].all():
            point.fault = "cut off"
        elif _is_too_sharp(point.light, field):
            point.fault = "too sharp"
        elif np.count_nonzero(near & (heights > 0.05 * height)) > 1:
            point.fault = "double"
        elif point.flux <= 0:
            point.fault = "misshapen"


def _no_points(reason: object) -> ValueError:
    return ValueError(f"the picture has no usable stars or beads: {reason}")


def _middles(image: Any, mask: Any, counts: tuple[int, ...]) -> tuple[Array, Array]:
    """What `read_region` gives for the tiles' middles, joined. Most pictures are read whole."""
    side = math.isqrt(_MOST_PIXELS // math.prod(image.shape[:-2]))
    across = [max(side, side**2 // other) for other in image.shape[:-3:-1]]
    spans = []
    for size, most, count in zip(image.shape[-2:], across, counts[-2:], strict=True):
        starts = [((2 * k + 1) * size - most) // (2 * count) for k in range(count)]
        spans.append(
            [slice(n, n + most // count) for n in starts] if most < size else [slice(None)]
        )
    planes = (slice(None),) * (image.ndim - 2)
    parts = [[read_region(image, mask, (*planes, y, x)) for x in spans[1]] for y in spans[0]]
    pixels, ignored = (np.block([[part[k] for part in row] for row in parts]) for k in (0, 1))
    return pixels, ignored


def _copies(
    points: list[_Point], psfs: Iterable[Array], scene: Array, field: Field
) -> tuple[Array, Array, Array]:
    """Fit each point to its PSF. Return the sound ones' places, and what `aligned` gives."""
    for point, psf in zip(points, psfs, strict=False):
        point.fit(psf, scene, field.noise)
    if not (sound := [point for point in points if point.flux and not point.fault]):
        raise _no_points("they have no shape in common")
    pairs = [point.aligned(scene, field.noise) for point in sound]
    copies, weights = (np.array(each) for each in zip(*pairs, strict=True))
    return _places(sound, field), copies, weights


def _places(points: list[_Point], field: Field) -> Array:
    return (np.array([point.peak for point in points]) + 0.5) / field.light.shape


def mean_point(
    image: Any, size: Any = None, mask: Any = None, gamma: float | str = 1.0, grid: Any = None
) -> tuple[Any, Census]:
    """The PSF or `Grid` of `from_points`, and the count of the points behind it. It never warns.

    Whether one PSF fits the whole frame is told by the census's `needs_grid`: None if it does, and
    otherwise the tiles along each axis, to call this again with as `grid`.
    """
    image, mask = checked_picture(image, mask, colour=False)
    if image.ndim not in (2, 3) or min(image.shape) < 3:
        raise ValueError(f"image must be one picture or volume, but has shape {image.shape}")
    if image.shape[-1] <= 4:
        raise ValueError(f"image must be one channel, and its shape {image.shape} ends in colours")
    shape = None if size is None else tuple(n | 1 for n in sides("size", size, image.ndim))
    counts = sides("grid", 1 if grid is None else grid, image.ndim)
    if math.prod(counts) > _MOST_TILES or np.greater(counts, image.shape).any():
        raise ValueError(
            f"grid must have at most {_MOST_TILES} tiles, and no more than the image of shape "
            f"{image.shape} has pixels along an axis, not {counts}"
        )
    field = survey(*_middles(image, mask, counts), Encoding.checked(gamma, image.dtype))
    if field is None:
        raise _no_points("nothing small stands out from the noise")

    reach = np.minimum(field.widths * _REACH[image.ndim], np.array(field.light.shape) // 2)
    if shape:
        reach = np.maximum(np.array(shape) // 2, reach)
    # The rim of a window is spoilt by shifting.
    window = tuple(2 * np.ceil(reach).astype(int) + 5)
    most = max(_MOST_PIXELS // 2 // math.prod(window), 8)
    points = [_Point(field, peak, window) for peak in _distinct(field, reach)[:most]]
    core = np.ix_(*(np.arange(-math.ceil(2 * w), math.ceil(2 * w) + 1) / w for w in field.widths))
    bell = np.exp(-4 * math.log(2) * sum(axis**2 for axis in core))
    for point in points:
        point.centre(bell)
    _mark_faults(points, field)
    faults = Counter(point.fault for point in points if point.fault)
    sound = [point for point in points if not point.fault]
    if not sound:
        raise _no_points(Census(0, faults))

    scene = np.zeros_like(field.light)
    brighter = sorted(sound, key=lambda point: -point.flux)[: max(len(sound) // 2, 7)]
    psf = np.median([point.aligned(scene, field.noise)[0] for point in brighter], axis=0)
    # On a lattice, all have their neighbours in the same places, and so has their median.
    psf = fitted(fitted(psf, bell.shape), window)
    for turn in range(_ROUNDS):
        places, copies, weights = _copies(points, itertools.repeat(psf), scene, field)
        alike = resembling(copies, weights, psf)
        mean, error = robust_mean(copies[alike], weights[alike])
        # Only the result loses its pedestal. Overlapping points would amplify an error in it.
        level = pedestal(mean, error) if turn == _ROUNDS - 1 else 0
        psf = without_noise(mean - level, error, field.widths)
        if not psf.any():
            raise _no_points("they are too faint")
    needed = suggested_grid(places[alike], copies[alike], weights[alike], psf)

    psfs = np.broadcast_to(psf, (*counts, *window)).copy()
    for _ in range(_GRID_ROUNDS * (math.prod(counts) > 1)):
        own = interpolated(psfs, _places(points, field))
        places, copies, weights = _copies(points, own, scene, field)
        psfs, alike = improved(psfs, places, copies - level, weights, psf)
    faults += Counter(misshapen=len(sound) - int(alike.sum()))
    shape = shape or trimmed(fitted(psf, tuple(n - 4 for n in window))).shape
    psfs = each_tile(partial(fitted, shape=shape), psfs.astype(np.float64))
    psfs = each_tile(lambda psf: psf / psf.sum(), psfs)
    found = psfs.reshape(shape) if grid is None else Grid(psfs)
    return found, Census(int(alike.sum()), dict(faults), needed)


def from_points(image: Any, size: Any = None, *, mask: Any = None, grid: Any = None) -> Any:
    """The mean star or bead of a picture or volume, or a `Grid` of them.

    The background is removed, and the points are aligned to a fraction of a pixel. Those that are
    saturated, double, cut off or unlike the rest are left out. The count that was used is logged
    at level INFO on the logger "fastflex". A `UserWarning` says if one PSF does not fit the whole
    frame, and names a `grid` that would.

    Parameters
    ----------
    image
        One channel in linear light, with two or three axes. NaN pixels are ignored.
    size
        The PSF's side, or one for each axis; an even one gains one. By default the PSF goes out to
        where it is lost in the noise, and at most five times its width at half height.
    mask
        True on pixels to ignore.
    grid
        The count of tiles along each axis, such as (5, 5), to get a `Grid`. A tile with fewer than
        about three points borrows from its neighbours.

    Raises
    ------
    ValueError
        If there is no usable point.

    Examples
    --------
    >>> import numpy as np, scipy.ndimage, fastflex as ff
    >>> sky = np.random.default_rng(0).normal(100, 1, (99, 99))
    >>> stars = np.zeros((99, 99))
    >>> stars[[20, 50, 75], [70, 25, 60]] = 2e4, 3e4, 5e4
    >>> found = ff.psf.from_points(sky + scipy.ndimage.gaussian_filter(stars, 1.5), 13)
    >>> bool(np.abs(found - ff.psf.gaussian(1.5)).sum() < 0.02)
    True
    """
    psf, census = mean_point(image, size, mask, grid=grid)
    if grid is None and census.needs_grid:
        warnings.warn(
            "the points change their shape over the frame, so one PSF does not fit it all; pass "
            f"grid={census.needs_grid} to get a Grid",
            stacklevel=2,
        )
    _log.info("from_points: used %s", census)
    return psf
