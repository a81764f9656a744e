"""The pixels to ignore: those of ``--mask``, and those that a file itself marks."""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fastflex._cli.record import describe, stamp
from fastflex.io._dataset import Part
from fastflex.io._files import load, members_of
from fastflex.io._image import UNNAMED, Image, has_alpha
from fastflex.io._source import Source
from fastflex.io._views import broadcast, mapped, picked

# A mask of up to this many samples is held in memory, and travels with each job.
_SMALL_SAMPLES = 1 << 25


@dataclass(frozen=True)
class Mask:
    """The mask of a run, which is read once. One that is too large for that must not change."""

    data: Any
    record: dict[str, str]
    #: The files that are still read, and their `stamp`.
    files: list[Path]
    stamp: str

    @classmethod
    def read(cls, path: Path, follow_links: bool) -> "Mask":
        """One that was painted in colour counts wherever it is not black."""
        source = Source(path, None, "a file of its own", ("mask",), follow_links=follow_links)
        files = [path, *members_of(source)]
        before, record = stamp(files), describe(path, members=files[1:])
        image = load(source, lazy=True)
        data = image.data
        if image.axes == "YXS":
            data = np.asarray(data)[..., : -1 if has_alpha(image) else None].any(axis=-1)
        if math.prod(data.shape) > _SMALL_SAMPLES and not isinstance(data, np.ndarray):
            return cls(data, record, files, before)
        mask = cls(np.asarray(data) != 0, record, [], stamp([]))
        if stamp(files) != before:
            raise ValueError(f"{path} changed while it was being read")
        return mask

    def over(self, image: Image) -> Any:
        """The mask in the shape of an image. It is shared along the axes that it lacks."""
        shape, own = tuple(image.data.shape), tuple(self.data.shape)
        for letters in (image.axes, set(image.axes) - set("CS"), "ZYX", UNNAMED + "YX", "YX"):
            axes = [axis for axis, letter in enumerate(image.axes) if letter in letters]
            if tuple(shape[axis] for axis in axes) == own:
                return broadcast(self.data, axes, shape)
        raise ValueError(
            f"the mask has shape {own}, which is not that of the image, {shape}, nor that of one "
            "of its planes or volumes"
        )


def may_be_a_stack(image: Image) -> bool:
    """Whether its colours and alpha are planes, as tifffile saves any stack of 3 or 4."""
    return bool(image.metadata.get("tiff_planar")) and "tiff_json" in image.metadata


def masks_of(part: Part, image: Image, mask: Mask | None) -> list[Any]:
    """Arrays in the shape of `image`, which is `part` with named axes. Non-zero means ignored."""
    data, masks = image.data, [mask.over(image)] if mask else []
    if part.quality is not None:
        masks.append(part.quality)
    if "nodata" in image.metadata:
        masks.append(
            mapped(data, partial(np.equal, data.dtype.type(image.metadata["nodata"])), bool)
        )
    if has_alpha(image) and not may_be_a_stack(image):
        at = image.axes.index("S")
        clear = mapped(picked(data, at, data.shape[at] - 1), np.logical_not, bool)
        if not isinstance(clear, np.ndarray) or clear.any():
            masks.append(broadcast(clear, [*range(at), *range(at + 1, data.ndim)], data.shape))
    return masks
