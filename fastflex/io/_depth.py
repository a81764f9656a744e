"""Changes of type, which round and saturate, and never wrap."""

from typing import Any

import numpy as np

from fastflex._checks import Array

_WHITE = {"bool": 1, "uint8": 255, "uint16": 65535}
# Restoration and noise overshoot, so a range is recognised with this much to spare.
_OVERSHOOT = 1.5


def picture_depth(
    data: Array, origin: str, depths: tuple[str, ...], notes: list[str]
) -> tuple[str, float]:
    """One of `depths` for a PNG or JPEG, and the gain that keeps the picture's brightness.

    `origin` is the type of the file that `data` came from. Where that does not say what white is,
    the values do.
    """
    white = _WHITE.get(origin)
    if white is None:
        peak = np.max(data, where=np.isfinite(data), initial=0)
        levels = [1] * (np.dtype(origin).kind == "f") + [255]
        white = next((level for level in levels if peak <= level * _OVERSHOOT), 65535)
        if white > 1 and len(depths) == 1 and (white < _WHITE[depths[0]] or peak > 65535):
            white = _WHITE[depths[0]]
        notes.append(f"{origin} values have no white level, so 0 to {white} became black to white")
    depth = depths[0] if white == 255 or origin == "bool" else depths[-1]
    return depth, _WHITE[depth] / white


def convert(data: Array, dtype: Any, gain: float = 1.0) -> tuple[Array, int]:
    """`data` times `gain` as `dtype`, and how many samples it could not hold. NaN may become 0."""
    target = np.dtype(dtype)
    if gain == 1 and np.can_cast(data.dtype, target):
        return data.astype(target, copy=False), 0
    values = data.astype(np.result_type(data.dtype, target, np.float32))
    values *= gain
    if target.kind == "f":
        low, high = float(np.finfo(target).min), float(np.finfo(target).max)
        lost = np.isfinite(values) & (np.abs(values) > high)
        np.clip(values, low, high, out=values, where=lost)
    else:
        low, high = np.iinfo(target).min, np.iinfo(target).max
        np.rint(values, out=values)
        lost = ~((values >= low) & (values <= high))
        np.nan_to_num(np.clip(values, low, high, out=values), copy=False)
    return values.astype(target, copy=False), int(np.count_nonzero(lost))


def saturation_note(count: int, size: int, dtype: Any) -> str:
    """What to tell the user when `convert` could not hold `count` samples of `size`."""
    return (
        f"{count:,} of {size:,} samples ({100 * count / size:.2g}%) were outside the range of "
        f"{np.dtype(dtype)} and saturated"
    )
