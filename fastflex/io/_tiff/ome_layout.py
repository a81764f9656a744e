"""Any axes as OME's five. Each of T, Z and C can carry one more axis, which OME calls a modulo."""

import math
from typing import NamedTuple

from fastflex.io._image import Image
from fastflex.io._source import Refused

_MODULO_TYPES = {"A": "angle", "P": "phase", "R": "tile", "H": "lifetime", "E": "lambda"}


class Layout(NamedTuple):
    """How an image is stored."""

    #: The image's axes in the order of storage, the slowest first.
    order: list[int]
    #: The sizes of OME's T, Z and C, likewise.
    sizes: dict[str, int]
    #: The type and size of the axis that runs within each of those, if one does.
    modulos: dict[str, tuple[str, int]]


def ome_layout(image: Image) -> Layout:
    """The layout that moves the fewest axes."""
    axes, shape = image.axes, image.data.shape
    if not axes.count("Y") == axes.count("X") == 1:
        raise Refused(f"OME-TIFF needs one Y and one X, not axes {axes}; use a plain .tif")
    plane = [axes.rindex(axis) for axis in "YXS" if axis in axes]
    single = [i for i, size in enumerate(shape) if size == 1 and i not in plane]
    leading = [i for i in range(len(axes)) if i not in plane + single]
    free = [letter for letter in "TZC" if letter not in {axes[i] for i in leading}]
    slots: dict[str, list[int]] = {}
    extra: dict[str, int] = {}
    homeless = []
    for i in leading:
        if axes[i] in "TZC" and axes[i] not in slots:
            slots[axes[i]] = [i]
        elif free:
            letter = free.pop(0)
            slots[letter], extra[letter] = [], i
        else:
            homeless.append(i)
    hosts = [letter for letter in "TZC" if letter not in extra]
    if len(homeless) > len(hosts):
        raise Refused(f"OME-TIFF cannot hold as many axes as {axes}; use a plain .tif")
    extra |= zip(hosts, homeless, strict=False)
    for letter, i in extra.items():
        slots[letter].append(i)
    slots = {letter: [] for letter in free} | slots
    return Layout(
        single + [i for slot in slots.values() for i in slot] + plane,
        {letter: math.prod(shape[i] for i in slot) for letter, slot in slots.items()},
        {letter: (_MODULO_TYPES.get(axes[i], "other"), shape[i]) for letter, i in extra.items()},
    )
