"""From a caller's picture, of any size and encoding, to a few regions in grey."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastflex._restore.calibration.encoding import Encoding
from fastflex._restore.psf.patches import PATCHES, SAMPLES, Patch, windows, worths
from fastflex._restore.psf.regions import read_region
from fastflex._support.checks import Array

# Of a larger picture, no more regions than this are read to choose from.
_CANDIDATES = 36
# JPEG leaves clipped pixels scattered over this share of the range.
_NEARLY_CLIPPED = 0.01
# A hot or dead pixel stands out by this many times the median second difference.
_SPIKE = 5
# A camera adds contrast before it encodes, so that decoding goes too far, by an unknown amount. A
# wrong curve, either way, makes edges look sharp. These powers of the decoded values go halfway
# back, and all the way.
_HALFWAY, _ENCODED = 0.7, 0.45


@dataclass(frozen=True)
class Sample:
    """Regions of one shape. A blur is sought in `toned`, and then in `linear` if that differs."""

    toned: list[Patch]
    linear: list[Patch] | None

    def as_encoded(self) -> "Sample | None":
        """The sample for a camera that added much contrast, if the picture is encoded."""
        if self.linear is None:
            return None
        return Sample([_power(patch, _ENCODED) for patch in self.linear], self.linear)


def _plateaus(pixels: Array, missing: Array) -> tuple[Array, Array]:
    """Pixels that are clipped at the top in any colour; and those at either end in all colours."""
    colours = list(np.moveaxis(pixels, -1, 0))
    brightest = functools.reduce(np.maximum, colours)
    seen = brightest[~missing] if missing.any() else brightest
    low, high = float(seen.min()), float(seen.max())
    margin = _NEARLY_CLIPPED * (high - low)

    def piles_up(end: float, near: Array) -> bool:
        """Without clipping, values grow rarer towards an end of their range."""
        return bool(np.count_nonzero(seen == end) > max(8, np.count_nonzero(near) / 2))

    top = (brightest >= high - margin) & piles_up(high, seen >= high - margin)
    blank = (brightest == low) & piles_up(low, seen <= low + margin)
    if top.any():
        blank |= functools.reduce(np.minimum, colours) >= high - margin
    return top, blank


def _ends_sharply(blank: Array, light: Array) -> bool:
    """Whether the blank pixels end in one step, as a fill does and blurred light does not."""
    first = second = 0.0
    for axis, way in itertools.product(range(blank.ndim if blank.any() else 0), (1, -1)):
        inside, values = (np.moveaxis(each, axis, 0)[::way] for each in (blank, light))
        border = inside[:-2] & ~inside[1:-1]
        a, b, c = values[:-2][border], values[1:-1][border], values[2:][border]
        first, second = first + np.abs(b - a).sum(), second + np.abs(c - b).sum()
    return bool(first > 2 * second)


def _spikes(light: Array) -> Array:
    """Single pixels that stand far out from all their neighbours, which no blur leaves."""
    spikes = np.zeros(light.shape, bool)
    if min(light.shape) < 3:
        return spikes
    bends = np.abs(np.diff(light, 2))[(slice(1, -1),) * (light.ndim - 1)]
    least = _SPIKE * float(np.median(bends.ravel()[:: bends.size // 10_000 | 1]))
    places = np.argwhere(bends > 2 * least).T + 1
    offsets = np.argwhere(np.ones((3,) * light.ndim)) - 1
    around = np.array([light[tuple(places + step[:, None])] for step in offsets if step.any()])
    low, high, own = around.min(axis=0), around.max(axis=0), light[tuple(places)]
    spikes[tuple(places)] = np.maximum(own - high, low - own) > least + 3 * (high - low)
    return spikes


def _continued(light: Array, missing: Array) -> Array:
    """`light`, carried on smoothly into the pixels that are missing."""
    from scipy.ndimage import distance_transform_edt, uniform_filter

    if missing.any() and not missing.all():
        nearest = distance_transform_edt(missing, return_distances=False, return_indices=True)
        light = light[tuple(nearest)]
        for _ in range(3):
            np.copyto(light, uniform_filter(light, 3), where=missing)
    return light


def _grey(pixels: Array, encoding: Encoding, low: float, span: float) -> Array:
    """The sum of the colours' light, of order 1."""
    colours = np.moveaxis(pixels, -1, 0)
    if encoding.linear:
        # A large offset would leave float32 too few digits.
        kind = np.result_type(pixels, np.float32)
        grey = sum(np.subtract(each, low, dtype=kind) for each in colours) / span
    elif pixels.dtype == np.uint8:
        table = encoding.decode(np.arange(256, dtype=np.uint8)) / encoding.white
        grey = sum(table.take(each) for each in colours)
    else:
        grey = sum(encoding.decode(each) for each in colours) / encoding.white
    return np.asarray(grey, np.float32)


def _patch(pixels: Array, missing: Array, encoding: Encoding, low: float, span: float) -> Patch:
    """`pixels` has colours on its last axis."""
    if missing.all():
        return Patch(np.zeros(missing.shape, np.float32), missing)
    light, (clipped, blank) = _grey(pixels, encoding, low, span), _plateaus(pixels, missing)
    missing = missing | _spikes(light) | (blank & _ends_sharply(blank, light))
    return Patch(_continued(light, missing), missing | clipped)


def _power(patch: Patch, power: float) -> Patch:
    return Patch(np.copysign(np.abs(patch.light) ** power, patch.light), patch.ignored)


def _toned(patch: Patch, encoding: Encoding) -> Patch:
    return patch if encoding.linear else _power(patch, _HALFWAY)


def read_sample(
    image: Any, mask: Any, rgb: bool, encoding: Encoding, sides: tuple[int, ...]
) -> Sample:
    """The whole picture; or if it is large, its best few regions of these sides."""
    shape = tuple(image.shape[: len(sides)])
    sides = shape if math.prod(shape) <= PATCHES * math.prod(sides) else sides
    sides = tuple(map(min, shape, sides))
    counts = [n // side for n, side in zip(shape, sides, strict=True)]
    while math.prod(counts) > _CANDIDATES:
        counts[np.argmax(counts)] = max(counts) * 3 // 4
    read = (read_region(image, mask, place) for place in windows(shape, sides, counts))
    regions = [(pixels if rgb else pixels[..., None], missing) for pixels, missing in read]
    some = tuple(slice(None, None, side // (2 * SAMPLES) + 1) for side in sides)
    seen = np.concatenate([pixels[some][~missing[some]] for pixels, missing in regions])
    # A colour that never varies, such as a full alpha, would look clipped everywhere.
    varies = (seen != seen[:1]).any(axis=0)
    if varies.any() and not varies.all():
        seen, regions = seen[:, varies], [(p[..., varies], missing) for p, missing in regions]
    low, high = (float(seen.min()), float(seen.max())) if seen.size else (0.0, 1.0)
    units = encoding, low, high - low or abs(high) or 1.0
    if len(regions) > PATCHES:
        small = (_patch(pixels[some], missing[some], *units) for pixels, missing in regions)
        scores = [worths(_toned(patch, encoding), [()])[0] for patch in small]
        regions = [regions[n] for n in np.argsort(np.negative(scores), kind="stable")[:PATCHES]]
    linear = [_patch(pixels, missing, *units) for pixels, missing in regions]
    return Sample(
        [_toned(patch, encoding) for patch in linear], None if encoding.linear else linear
    )
