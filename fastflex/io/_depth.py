"""Changes of type, which round and saturate, and never wrap."""

from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from fastflex._support.checks import Array
from fastflex.io._colour import gamma_of
from fastflex.io._image import Image, has_alpha
from fastflex.io._lazy import BLOCK, blocks
from fastflex.io._views import Stacked, mapped, picked

_WHITE = {"bool": 1, "uint8": 255, "uint16": 65535}
# Ringing and noise stay below this many times white.
_OVERSHOOT = 1.5
# A loss matters from this share of a picture's contrast on: of the sum of |value - mean|.
_MATTERS = 0.02


def convert(data: Array, dtype: Any, nodata: float | None = None) -> tuple[Array, int]:
    """`data` as `dtype`, and how many samples it could not hold.

    NaN becomes `nodata`, which no other sample then has. Without that, in integers it becomes 0.
    """
    target = np.dtype(dtype)
    if nodata is None and np.can_cast(data.dtype, target):
        return data.astype(target, copy=False), 0
    values = data.astype(np.result_type(data.dtype, target, np.float32))
    missing = np.isnan(values)
    if target.kind == "f":
        high = float(np.finfo(target).max)
        lost = np.isfinite(values) & (np.abs(values) > high)
        np.clip(values, -high, high, out=values, where=lost)
        if not (np.abs(values) >= np.finfo(target).tiny).any():
            lost = np.abs(values) > 0
    else:
        low, high = np.iinfo(target).min, np.iinfo(target).max
        np.rint(values, out=values)
        lost = (values < low) | (values > high) | (missing & (nodata is None))
        np.clip(values, low, high, out=values)[missing] = 0
    values = values.astype(target, copy=False)
    if nodata is not None:
        mark, towards = target.type(nodata), -1 if nodata > 0 else 1
        nearest = np.nextafter(mark, towards) if target.kind == "f" else int(mark) + towards
        values[values == mark], values[missing] = nearest, mark
    return values, int(np.count_nonzero(lost))


def saturation_note(count: int, size: int, dtype: Any) -> str:
    """What to tell the user when `convert` could not hold `count` samples of `size`."""
    return (
        f"{count:,} of {size:,} samples ({100 * count / size:.3g}%) were outside the range of "
        f"{np.dtype(dtype)} and saturated"
    )


def float_type(data: Any) -> str:
    """float32, unless its range or its rounding would harm one of a few blocks of `data`."""
    if np.can_cast(data.dtype, np.float32):
        return "float32"
    single = np.finfo(np.float32)
    for region in islice(blocks(data.shape), 0, None, -(-data.size // (8 * BLOCK))):
        # Runs of neighbours, from all over the block.
        values = np.asarray(data[region], float).ravel()
        values = values[np.arange(values.size) // 64 % -(-values.size // 2**16) == 0]
        values = values[np.isfinite(values)]
        steps, sizes = np.abs(np.diff(values)), np.abs(values[1:])
        if steps.any() and not (
            single.tiny / single.eps < np.median(steps[steps > 0]) < float(single.max) * 1e-6
            # Rounding then stays under a hundredth of the usual step between neighbours.
            and np.median(sizes[steps > 0] / steps[steps > 0]) < 0.01 / single.eps
        ):
            return "float64"
    return "float32"


class Scale(NamedTuple):
    """A picture's type, and the values that its least and greatest levels stand for."""

    depth: str
    black: float
    white: float

    def levels(self, nodata: float | None, values: Array) -> Array:
        """Values as the picture's levels."""
        gain = _WHITE[self.depth] / (self.white - self.black)
        floats = values.astype(np.result_type(values.dtype, np.float32), copy=False)
        return convert((floats - self.black) * gain, self.depth, nodata)[0]

    def values(self, levels: Array) -> Array:
        """What levels stand for."""
        return self.black + levels * ((self.white - self.black) / _WHITE[self.depth])


class Loss(NamedTuple):
    """The samples outside a scale; and as shares of the contrast, all that is cut off them, and
    what is cut off peaks that no ringing explains."""

    saturated: int
    share: float
    peaks: float

    @property
    def cuts_off_stars(self) -> bool:
        """Whether points would lose their light. A few of them are little of the contrast."""
        return self.peaks > _MATTERS / 4


def _loss(data: Any, scale: Scale, before: Any = None) -> Loss:
    """What was already cut off in the picture `before` is not lost now."""
    count, sums, half = 0, np.zeros(3), (scale.white - scale.black) / _WHITE[scale.depth] / 2
    for region in blocks(data.shape):
        values = np.asarray(data[region], np.result_type(data.dtype, np.float32)).ravel()
        places = np.flatnonzero((values < scale.black - half) | (values > scale.white + half))
        count += len(places)
        places = places[np.isfinite(values[places])]
        cut = values[places]
        excess = np.abs(cut - cut.clip(scale.black, scale.white))
        # Ringing, as under a wrong PSF, goes about as far below black. A star does not.
        ringing = 2 * excess[cut < scale.black].sum()
        if before is not None and len(places):
            old = np.ravel(before[region])[places]
            excess *= (old > scale.black) & (old < scale.white)
        sample = values[:: (step := values.size >> 16 | 1)]
        sample = sample[np.isfinite(sample)]
        contrast = step * np.abs(sample - sample.mean()).sum() if sample.size else 0
        sums += excess.sum(), excess[cut > _OVERSHOOT * scale.white].sum() - ringing, contrast
    return Loss(count, *(sums[:2] / max(sums[2], half)).tolist())


def _fitted_scale(data: Array, floats: bool, depths: tuple[str, ...]) -> Scale:
    """A usual range if the values fill one, and else their own. Eight bits leave out outliers."""
    finite = data[np.isfinite(data)]
    low, high = np.percentile(finite, [0.1, 99.9]).tolist() if finite.size else (0, 0)
    usual = [Scale(depths[0], 0, 1)] * floats + [Scale(depths[0], 0, 255)]
    for scale in (*usual, Scale(depths[-1], 0, 65535)):
        fills = high - low > scale.white / 4 or high == low
        if fills and high < _OVERSHOOT * scale.white and _loss(data, scale).share < _MATTERS:
            return scale
    if depths[-1] != "uint8" or high == low:
        low, high = float(finite.min()), float(finite.max())
    # Where little range is wasted, levels stay in proportion to the light.
    black = 0.0 if 0 <= low <= high / 2 or low == high > 0 else low
    return Scale(depths[-1], black, high if high > black else 0.0)


def _stated_scale(image: Image, origin: str, depths: tuple[str, ...]) -> Scale | None:
    """The scale of a type that has a white. Counts are merely stored in 16 bits."""
    if (white := _WHITE.get(origin)) is None:
        return None
    scale = Scale(depths[0] if white <= 255 else depths[-1], 0, white)
    if white > 255 and gamma_of(image.metadata) == 1:
        narrowed = scale.depth == "uint8" and not (np.asarray(image.data) > white / 4).any()
        if narrowed or "fits_header" in image.metadata:
            return None
    return scale


def as_picture(
    image: Image, origin: str, depths: tuple[str, ...], notes: list[str], before: Any = None
) -> tuple[Image, Scale, Loss]:
    """The image in one of `depths`. `origin` is the type of the picture that it was made from."""
    data, axis = image.data, image.axes.find("S")
    if scale := _stated_scale(image, origin, depths):
        if scale.white not in (1, _WHITE[scale.depth]):
            notes.append(f"0 to {scale.white} was scaled to {scale.depth}'s range")
        loss, opacity = _loss(data, scale, before), None
    else:
        colours, opacity = np.asarray(data), None
        if has_alpha(image):
            colours, opacity = np.delete(colours, -1, axis), np.take(colours, -1, axis)
        scale = _fitted_scale(colours, np.dtype(origin).kind == "f", depths)
        loss = _loss(colours, scale)._replace(peaks=0)
        notes.append(
            f"the values have no white level, so {scale.black:.6g} to {scale.white:.6g} was taken "
            "as black to white"
        )
    if loss.share > _MATTERS:
        notes.append(saturation_note(loss.saturated, data.size, scale.depth))
    levels = mapped(data, partial(scale.levels, image.metadata.get("nodata")), scale.depth)
    if opacity is not None:
        opaque = Scale(scale.depth, 0, float(opacity.max()) or 1).levels(None, opacity)
        shades = [picked(levels, axis, n) for n in range(data.shape[axis] - 1)]
        levels = Stacked([*shades, opaque], axis)
    return Image(levels, image.axes, image.metadata), scale, loss
