"""An image with named axes, and what several formats need in order to describe one."""

import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# tifffile's letters for an axis of which the file says nothing.
UNNAMED = "QI"

METRES = {"pm": 1e-12, "Å": 1e-10, "nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0}
UNIT_WORDS = {
    "pm": "picometer",
    "Å": "angstrom",
    "nm": "nanometer",
    "µm": "micrometer",
    "mm": "millimeter",
    "cm": "centimeter",
    "m": "meter",
    "in": "inch",
    "ms": "millisecond",
    "s": "second",
    "min": "minute",
    "h": "hour",
}
_SYMBOLS = {word: symbol for symbol, word in UNIT_WORDS.items()} | {"sec": "s"}
_SYMBOLS |= dict.fromkeys(["um", "μm", "micron", "microns"], "µm")


@dataclass(eq=False)
class Image:
    """Pixels, the meaning of their axes, and what the file says about them.

    Attributes
    ----------
    data : ndarray
        The picture as it is meant to be seen, at full depth, with colour samples last.
    axes : str
        One letter for each axis, as in tifffile: ``X``, ``Y``, ``Z``, ``T`` (time), ``C``
        (channel), ``S`` (colour sample), and ``Q`` or ``I`` where the file does not say.
    metadata : dict
        ``"spacing"`` and ``"units"`` map axis letters to the voxel size. ``"dtype"`` is the type
        that was read, ``"alpha"`` says whether the last sample is one, ``"icc_profile"`` is the
        colour profile, ``"fits_header"`` is an Astropy header, and ``"fastflex"`` is the record
        that ``fastflex deblur`` leaves. Any key may be absent. Other keys carry a format's headers
        from `read` to `write`, and may change from release to release.
    """

    data: Any
    axes: str
    metadata: dict[str, Any] = field(default_factory=dict)


def guess_axes(shape: tuple[int, ...]) -> str:
    """Axes for a bare array. A short last axis is RGB if it has 3 entries, and else unknown."""
    if len(shape) > 2 and shape[-1] == 3 and min(shape[-3:-1]) > 3:
        return "YXS".rjust(len(shape), "Q")
    if len(shape) > 2 and shape[-1] <= 4 < min(shape[-3:-1]):
        return "Q" * len(shape)
    return "YX"[-len(shape) :].rjust(len(shape), "Q")


def has_alpha(image: Image) -> bool:
    """Whether the last colour sample is opacity. Unless told, 2 and 4 samples mean that it is."""
    if "S" not in image.axes:
        return False
    return bool(image.metadata.get("alpha", image.data.shape[image.axes.index("S")] in (2, 4)))


def voxel_size(sizes: dict[str, tuple[Any, str | None]]) -> dict[str, Any]:
    """The metadata for a spacing and a unit on each axis, either of which may be None."""
    known = {axis: pair for axis, pair in sizes.items() if pair[0] is not None}
    spacing = {axis: float(size) for axis, (size, _) in known.items()}
    units = {axis: _SYMBOLS.get(unit, unit) for axis, (_, unit) in known.items() if unit}
    return {"spacing": spacing, "units": units} if spacing else {}


def spacing_in_metres(metadata: dict[str, Any], axis: str) -> float | None:
    """The spacing along an axis, if it is known in a unit of length."""
    unit = metadata.get("units", {}).get(axis)
    scale = 0.0254 if unit == "in" else METRES.get(unit)
    size = metadata.get("spacing", {}).get(axis)
    return size * scale if size and scale else None


def upright(image: Image, orientation: int) -> Image:
    """The image turned and mirrored as a TIFF or EXIF orientation code asks."""
    if orientation not in range(2, 9) or not {"X", "Y"} <= set(image.axes):
        return image
    y, x = image.axes.index("Y"), image.axes.index("X")
    data, metadata = image.data, dict(image.metadata)
    if orientation >= 5:
        data = data.swapaxes(y, x)
        for key in metadata.keys() & {"spacing", "units"}:
            metadata[key] = {{"X": "Y", "Y": "X"}.get(a, a): v for a, v in metadata[key].items()}
    flips = [y] * (orientation in (3, 4, 7, 8)) + [x] * (orientation in (2, 3, 6, 7))
    return Image(np.flip(data, tuple(flips)), image.axes, metadata)


def record_text(metadata: dict[str, Any]) -> str:
    """The record as one line of ASCII JSON, or nothing if there is none."""
    record = metadata.get("fastflex")
    return json.dumps(record, separators=(",", ":")) if record else ""


def record_from(text: Any) -> dict[str, Any]:
    """The metadata that `record_text` stands for. Any other text gives none."""
    try:
        record = json.loads(text)
    except (TypeError, ValueError):
        return {}
    return {"fastflex": record} if isinstance(record, dict) else {}
