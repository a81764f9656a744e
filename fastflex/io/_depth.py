"""Changes of type, which round and saturate, and never wrap."""

from typing import Any

import numpy as np

from fastflex._support.checks import Array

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
    if white is not None:
        depth = depths[0] if white <= 255 else depths[-1]
        if white not in (1, _WHITE[depth]):
            notes.append(f"0 to {white} was scaled to {depth}'s 0 to {_WHITE[depth]}")
        return depth, _WHITE[depth] / white
    peak = np.max(data, where=np.isfinite(data), initial=0)
    depth = depths[0] if peak <= 255 * _OVERSHOOT else depths[-1]
    white = 1 if np.dtype(origin).kind == "f" and peak <= _OVERSHOOT else _WHITE[depth]
    notes.append(f"{origin} has no white level, so 0 to {white} was taken as black to white")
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
        if not (np.abs(values) >= np.finfo(target).tiny).any():
            lost = np.abs(values) > 0
    else:
        low, high = np.iinfo(target).min, np.iinfo(target).max
        np.rint(values, out=values)
        lost = ~((values >= low) & (values <= high))
        np.nan_to_num(np.clip(values, low, high, out=values), copy=False)
    return values.astype(target, copy=False), int(np.count_nonzero(lost))


def saturation_note(count: int, size: int, dtype: Any) -> str:
    """What to tell the user when `convert` could not hold `count` samples of `size`."""
    return (
        f"{count:,} of {size:,} samples ({100 * count / size:.3g}%) were outside the range of "
        f"{np.dtype(dtype)} and saturated"
    )
