"""An image with named axes, and what several formats need in order to describe one."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastflex.io._views import reshaped, transposed

# tifffile's letters for an axis of which the file says nothing.
UNNAMED = "QI"

METRES = {"pm": 1e-12, "Å": 1e-10, "nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0}
# The names in OME-NGFF, which are those of UDUNITS-2.
_PREFIXES = {
    "p": "pico",
    "n": "nano",
    "µ": "micro",
    "m": "milli",
    "c": "centi",
    "k": "kilo",
    "": "",
}
UNIT_WORDS = {
    letter + symbol: prefix + word
    for letter, prefix in _PREFIXES.items()
    for symbol, word in (("m", "meter"), ("s", "second"))
} | {"Å": "angstrom", "in": "inch", "ft": "foot", "min": "minute", "h": "hour", "d": "day"}
_SYMBOLS = {word: symbol for symbol, word in UNIT_WORDS.items()}
_SYMBOLS |= dict.fromkeys(["um", "μm", "micron", "microns", "micrometre"], "µm")
_SYMBOLS |= dict.fromkeys(["us", "μs", "usec"], "µs") | {"sec": "s", "msec": "ms", "hr": "h"}
_SYMBOLS |= {"Angstrom": "Å", "\N{ANGSTROM SIGN}": "Å"}
_AXIS_WORDS = {"time": "T", "depth": "Z", "rgb": "S"}
_AXIS_WORDS |= dict.fromkeys(["channel", "channels", "band"], "C")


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
        Any of these keys may be absent. Others carry a format's headers from `read` to `write`, and
        may change from release to release.

        - ``spacing``, ``units``: the voxel size, by axis letter.
        - ``optics``: ``na``, ``immersion`` (a refractive index), ``magnification``, and
          ``modality``, which is "widefield", "confocal" or "multiphoton".
        - ``channels``: for each, ``name``, ``emission`` and ``excitation`` in µm, and ``pinhole``
          in Airy units.
        - ``detectors``: ``gain`` and ``offset`` as FITS or OME states them, once or for each
          channel. They may be mere settings of the camera.
        - ``nodata``: the value that marks missing samples.
        - ``dtype``: the name of the type that was read, which sets the depth of a PNG or JPEG.
        - ``alpha``: whether the last colour sample is opacity.
        - ``icc_profile``: the colour profile, as bytes.
        - ``fits_header``: the image's header, as Astropy's ``Header``.
        - ``fastflex``: the record that ``fastflex deblur`` leaves.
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


def axes_from_names(names: Any, shape: tuple[int, ...]) -> str:
    """Axes for an array whose dimensions have these names, which may be anything or None."""
    if not isinstance(names, list | tuple | str) or len(names) != len(shape):
        return guess_axes(shape)
    words = [str(name).lower() for name in names]
    axes = "".join(word.upper() if len(word) == 1 else _AXIS_WORDS.get(word, "Q") for word in words)
    return axes if {"X", "Y"} <= set(axes) else guess_axes(shape)


def reordered(image: Image, order: Sequence[int]) -> Image:
    """The same image with its axes in another order."""
    axes = "".join(image.axes[i] for i in order)
    return Image(transposed(image.data, order), axes, image.metadata)


def squeezed(image: Image) -> Image:
    """The same image without its axes of size 1, other than Y and X."""
    kept = [(a, n) for a, n in zip(image.axes, image.data.shape, strict=True) if n > 1 or a in "YX"]
    axes, shape = zip(*kept, strict=True)
    return Image(reshaped(image.data, shape), "".join(axes), image.metadata)


def axes_order(axes: str, last: str) -> list[int]:
    """The order that puts the letters in `last` at the end, and leaves the rest as they are."""
    return sorted(range(len(axes)), key=lambda i: last.find(axes[i]))


def samples_last(image: Image) -> Image:
    """The same image, with its axis of colour samples at the end."""
    return reordered(image, axes_order(image.axes, "S"))


def has_alpha(image: Image) -> bool:
    """Whether the last colour sample is opacity. Unless told, 2 and 4 samples mean that it is."""
    if "S" not in image.axes:
        return False
    return bool(image.metadata.get("alpha", image.data.shape[image.axes.index("S")] in (2, 4)))


def voxel_size(sizes: Mapping[str, tuple[Any, str | None]]) -> dict[str, Any]:
    """The metadata for a spacing and a unit on each axis, either of which may be None."""
    known = {axis: pair for axis, pair in sizes.items() if pair[0] is not None}
    spacing = {axis: float(size) for axis, (size, _) in known.items()}
    units = {axis: unit_symbol(unit) for axis, (_, unit) in known.items() if unit}
    return {"spacing": spacing, "units": units} if spacing else {}


def unit_symbol(unit: str) -> str:
    """Our spelling of a unit."""
    return _SYMBOLS.get(unit, unit)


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
    order, metadata = list(range(len(image.axes))), dict(image.metadata)
    if orientation >= 5:
        order[y], order[x] = x, y
        for key in metadata.keys() & {"spacing", "units"}:
            metadata[key] = {{"X": "Y", "Y": "X"}.get(a, a): v for a, v in metadata[key].items()}
    flips = [y] * (orientation in (3, 4, 7, 8)) + [x] * (orientation in (2, 3, 6, 7))
    data = transposed(image.data, order, flips)
    if pattern := metadata.get("bayer"):
        pattern = "".join(pattern[i] for i in (0, 2, 1, 3)) if orientation >= 5 else pattern
        down, across = (data.shape[axis] - 1 if axis in flips else 0 for axis in (y, x))
        metadata["bayer"] = shifted_mosaic(pattern, down, across)
    if "xmp" in metadata:
        # A viewer would apply it a second time.
        metadata["xmp"] = re.sub(rb"(tiff:Orientation(=.|>))[2-8]", rb"\g<1>1", metadata["xmp"])
    return Image(data, image.axes, metadata)


def shifted_mosaic(pattern: str, down: int, across: int) -> str:
    """The four colours of a raw mosaic, row by row, as seen from another first pixel."""
    return "".join(np.roll(np.reshape([*pattern], (2, 2)), (down, across), (0, 1)).flat)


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
