"""The parts of a picture that tell most about its blur, in linear light and at any scale."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastflex._restore.encoding import Encoding
from fastflex._restore.psf.detection import MAD
from fastflex._restore.psf.regions import read_region
from fastflex._support.checks import Array

Place = tuple[slice, ...]

#: This many patches are used. Shake varies over a frame, and they give its mean.
PATCHES = 4
# Of a larger picture, no more regions than this are read to choose from.
_CANDIDATES = 36
# Patches are judged on this many samples a side, and may start at this many places along a side.
_SAMPLES, _STARTS = 96, 4
# JPEG leaves clipped pixels scattered over this share of the range.
_NEARLY_CLIPPED = 0.01
# The deviation, in new pixels, of the Gaussian that guards a reduction against aliasing.
_GUARD = 0.33


@dataclass(frozen=True)
class Patch:
    """Light in float32. Where it is `ignored`, it merely continues its surroundings."""

    light: Array
    ignored: Array

    def __getitem__(self, place: Place) -> "Patch":
        return Patch(self.light[place], self.ignored[place])

    def reduced(self, ratio: float) -> "Patch":
        """The patch with pixels `ratio` times as wide."""
        light = _reduced(self.light, ratio)
        if not self.ignored.any():
            return Patch(light, np.zeros(light.shape, bool))
        return Patch(light, _reduced(self.ignored.astype(np.float32), ratio) > 0.5)


def _reduced(array: Array, ratio: float) -> Array:
    from scipy.sparse import csr_array

    for _ in range(2):
        centres = (np.arange(int(len(array) / ratio))[:, None] + 0.5) * ratio - 0.5
        taps = np.rint(centres).astype(int) + np.arange(-math.ceil(ratio), math.ceil(ratio) + 1)
        weights = np.exp(-0.5 * ((taps - centres) / (_GUARD * ratio)) ** 2)
        weights = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
        rows = np.arange(0, taps.size + 1, taps.shape[1])
        entries = weights.ravel(), np.clip(taps, 0, len(array) - 1).ravel(), rows
        array = (csr_array(entries, (len(taps), len(array))) @ array).T
    return np.ascontiguousarray(array)


def noise_of(patches: Sequence[Patch]) -> float:
    """The deviation of the noise, from the finest detail, which a blur leaves to it."""
    details = []
    for patch in patches:
        detail = np.diff(np.diff(patch.light, 2, 0)[::3], 2, 1) / 6
        details.append(np.abs(detail[~patch.ignored[1:-1:3, 1:-1]]))
    every = np.concatenate(details)
    return MAD * float(np.median(every)) if every.size else 0.0


def _tensors(patch: Patch) -> Array:
    """Products of the steps along each pair of axes, scaled so that long steps count by length."""
    known = ~patch.ignored
    steps = []
    for axis, side in enumerate(known.shape):
        ahead = np.minimum(np.arange(side) + 1, side - 1)
        steps.append(
            (patch.light.take(ahead, axis) - patch.light) * known * known.take(ahead, axis)
        )
    scaled = np.array(steps)
    scaled /= np.sqrt(np.sqrt((scaled**2).sum(axis=0)) + 1e-20)
    return scaled[:, None] * scaled


def _worth(tensors: Array) -> float:
    """How strong the edges are in their weakest direction, along which the PSF is least known."""
    return float(np.linalg.eigvalsh(tensors.sum(axis=tuple(range(2, tensors.ndim))))[0])


def _places(shape: tuple[int, ...], sides: tuple[int, ...], counts: Sequence[int]) -> list[Place]:
    """Windows of these sides, evenly spread, with at most `counts` along the axes."""
    starts = [
        np.unique(np.linspace(0, n - side, count).astype(int)) if count > 1 else [(n - side) // 2]
        for n, side, count in zip(shape, sides, counts, strict=True)
    ]
    return [
        tuple(slice(int(at), int(at) + side) for at, side in zip(corner, sides, strict=True))
        for corner in itertools.product(*starts)
    ]


def telling(regions: Sequence[Patch], side: int) -> list[Patch]:
    """The best few windows that do not overlap; or the whole regions, if they are no larger."""
    shape = regions[0].light.shape
    if len(regions) * math.prod(shape) <= PATCHES * side**2:
        return list(regions)
    sides = tuple(min(max(side, side**2 // other), n) for n, other in (shape, shape[::-1]))
    counts = [_STARTS * n // each - _STARTS + 2 for n, each in zip(shape, sides, strict=True)]
    stride, ranked = max(side // _SAMPLES, 1) + 1, []
    for number, region in enumerate(regions):
        tensors = _tensors(region[::stride, ::stride])
        for place in _places(shape, sides, counts):
            within = (slice(each.start // stride, each.stop // stride) for each in place)
            ranked.append((_worth(tensors[:, :, *within]), number, place))
    chosen: list[tuple[int, Place]] = []
    for _, number, place in sorted(ranked, key=lambda entry: -entry[0]):
        if len(chosen) < PATCHES and not any(n == number and _meet(place, p) for n, p in chosen):
            chosen.append((number, place))
    return [regions[number][place] for number, place in chosen]


def _meet(one: Place, other: Place) -> bool:
    return all(a.start < b.stop and b.start < a.stop for a, b in zip(one, other, strict=True))


def _clipped(pixels: Array, ignored: Array) -> Array:
    """Pixels on a plateau: at the top in any colour, or at the bottom in all, as a fill is."""
    colours = np.moveaxis(pixels, -1, 0)
    brightest, clipped = np.maximum.reduce(list(colours)), np.zeros_like(ignored)
    seen = brightest[~ignored]
    low, high = float(seen.min()), float(seen.max())
    margin = _NEARLY_CLIPPED * (high - low)
    # Without clipping, values grow rarer towards the ends of their range.
    for end, sign in ((high, 1), (low, -1)):
        near = sign * (end - seen.astype(np.float32)) <= margin
        if np.count_nonzero(seen == end) > max(8, np.count_nonzero(near) / 2):
            clipped |= brightest >= high - margin if sign > 0 else brightest == low
    return clipped


def _patch(pixels: Array, ignored: Array, encoding: Encoding, scale: float) -> Patch:
    """`pixels` has colours on its last axis."""
    if ignored.all():
        return Patch(np.zeros(ignored.shape, np.float32), ignored)
    if pixels.dtype == np.uint8:
        decoded = encoding.decode(np.arange(256, dtype=np.float32))[pixels]
    else:
        decoded = encoding.decode(pixels)
    light = sum(np.moveaxis(decoded, -1, 0) / np.float32(scale))
    # A large offset would leave float32 too few digits.
    light = (light - light[~ignored].mean(dtype=np.float64).astype(light.dtype)).astype(np.float32)
    return Patch(light, ignored | _clipped(pixels, ignored))


def _continued(patch: Patch) -> Patch:
    """The patch with the nearest light that counts in place of each pixel that does not."""
    from scipy.ndimage import distance_transform_edt

    if patch.ignored.all() or not patch.ignored.any():
        return patch
    nearest = distance_transform_edt(patch.ignored, return_distances=False, return_indices=True)
    return Patch(patch.light[tuple(nearest)], patch.ignored)


def read_patches(
    image: Any, mask: Any, rgb: bool, encoding: Encoding, sides: tuple[int, ...]
) -> list[Patch]:
    """The whole picture; or if it is large, its best few regions of these sides."""
    shape = image.shape[: len(sides)]
    sides = shape if math.prod(shape) <= PATCHES * math.prod(sides) else sides
    sides = tuple(map(min, shape, sides))
    counts = [n // side for n, side in zip(shape, sides, strict=True)]
    while math.prod(counts) > _CANDIDATES:
        counts[np.argmax(counts)] = max(counts) * 3 // 4
    regions = [read_region(image, mask, place) for place in _places(shape, sides, counts)]
    regions = [(pixels if rgb else pixels[..., None], ignored) for pixels, ignored in regions]
    scale = 1.0
    if image.dtype.kind == "f" and encoding.linear:
        scale = max(float(np.abs(pixels).max()) for pixels, _ in regions) or 1.0
    if len(regions) > PATCHES:
        some = tuple(slice(None, None, max(side // _SAMPLES, 1)) for side in sides)
        samples = (_patch(p[some], ignored[some], encoding, scale) for p, ignored in regions)
        ranks = np.argsort([-_worth(_tensors(sample)) for sample in samples], kind="stable")
        regions = [regions[n] for n in ranks[:PATCHES]]
    return [_continued(_patch(*region, encoding, scale)) for region in regions]
