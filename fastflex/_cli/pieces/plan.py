"""One image of an input, made ready: its axes, its PSF, and how it falls into frames and chunks.

A frame is what is restored at once: a plane or a volume, with its colours if they go together.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fastflex._cli.pieces.layout import Index, Layout, NoDepth, colour_axis, named_axes
from fastflex._cli.pieces.mosaic import Folded, folded_psf, folded_shape, green_picture
from fastflex._cli.pieces.planes import Plane
from fastflex._cli.psf import psf_for
from fastflex._cli.task import Job
from fastflex._restore import Settings, check_settings, memory_needed
from fastflex._restore.chunked import chunk_shape, rim_widths
from fastflex.io import _formats
from fastflex.io._dataset import UNFIT, Dataset, Part
from fastflex.io._depth import picture_depth
from fastflex.io._files import load
from fastflex.io._image import Image, has_alpha
from fastflex.io._output import Target
from fastflex.io._source import Source

DEBLUR_OPTIONS = ("strength", "noise", "noise_model", "boundary", "nonnegative")


def load_mask(path: Path) -> Image:
    """The mask at `path`. One that was painted in colour counts wherever it is not black."""
    mask = load(Source(path, option="a file of its own", expected=("mask",)), lazy=True)
    if mask.axes != "YXS":
        return mask
    return Image(np.asarray(mask.data)[..., : -1 if has_alpha(mask) else None].any(axis=-1), "YX")


def _colour_options(
    image: Image, kind: _formats.Format, settings: dict[str, Any]
) -> tuple[bool, float | str]:
    """`rgb` and `gamma`: as given, or else as for a photograph if the file is one."""
    tagged, axis = bool(image.metadata.get("srgb")), colour_axis(image)
    rgb, gamma = settings["rgb"], settings["gamma"]
    if rgb is None:
        rgb = (kind.photograph or tagged) and axis is not None and image.axes[axis] == "S"
    if gamma is None:
        gamma = "srgb" if tagged and settings["noise_model"] != "poisson" else 1.0
    return bool(rgb) and axis is not None, gamma


@dataclass(frozen=True)
class Frame:
    """A frame of `shape`, whose chunks have `sides`. Without `settings`, it is alpha and copied."""

    shape: tuple[int, ...]
    sides: tuple[int, ...]
    settings: Settings | None
    #: The pixels, their errors or None, and any masks.
    planes: list[Any]
    target: Plane | Folded
    gain: float


class ImagePlan:
    """The image `part` of a dataset, for an output in the format `kind`."""

    def __init__(
        self, job: Job, dataset: Dataset, part: Part, kind: _formats.Format, mask: Image | None
    ) -> None:
        settings, self.part, self.notes = job.settings, part, list[str]()
        axes = named_axes(part.image, settings["axes"], settings["channel_axis"])
        self.image = image = replace(part.image, axes=axes)
        self.rgb, self.gamma = _colour_options(image, dataset.kind, settings)
        self.mosaic = image.metadata.get("bayer") if colour_axis(image) is None else None
        seen = green_picture(image) if self.mosaic else image
        found = psf_for(
            job.psf, seen, mask=mask, rgb=self.rgb, gamma=self.gamma, threads=job.threads
        )
        self.psf, self.remarks = found.psf, list(found.remarks)
        self.notes += found.warnings
        self.layout = layout = Layout.of(image, self.psf, self.rgb)
        image.axes = layout.axes
        if layout.alpha and image.metadata.get("tiff_planar") and not settings["axes"]:
            stack = layout.axes[:-3] + "ZYX"
            self.notes.append(
                f"its last plane is marked as alpha and is copied; --axes {stack} restores it"
            )
        self._choose_layers(settings, mask)
        self._choose_depth(settings["dtype"], kind)
        self._options = {key: settings[key] for key in DEBLUR_OPTIONS} | {"gamma": self.gamma}
        stores = dataset.kind is kind is _formats.ZARR
        self._choose_chunks(stores or settings["chunk"] is not None, settings["chunk"])

    def _choose_layers(self, settings: dict[str, Any], mask: Image | None) -> None:
        """The masks, each with the axes that it has, and the file's errors unless overruled."""
        given = settings["noise"] is not None or settings["noise_model"] == "poisson"
        self._error = None if given else self.part.error
        self._masks: list[tuple[Any, tuple[int, ...] | None]] = []
        if mask:
            self._masks.append((mask.data, self.layout.mask_axes(mask)))
        if self.part.quality is not None:
            self._masks.append((self.part.quality, None))
            self.remarks.append("flagged pixels ignored")
        if self.mosaic:
            if len(self.layout.spatial) > 2:
                raise ValueError(f"a raw {self.mosaic} mosaic needs a 2-D PSF")
            self.remarks.append(f"{self.mosaic} mosaic")
            # This one hides nothing but the row or column that completes an odd side.
            self._masks.append((np.broadcast_to(False, self.layout.shape), None))

    def _choose_depth(self, dtype: str | None, kind: _formats.Format) -> None:
        """The output's type, and the gain from the input's values to its values."""
        self.dtype, self.gain = dtype or "float32", 1.0
        if kind.depths:
            depths, origin = (dtype,) if dtype else kind.depths, self.image.metadata["dtype"]
            from fastflex.io._picture_writing import check_picture

            check_picture(self.image, kind.name)
            values = np.asarray(self.image.data)
            self.dtype, self.gain = picture_depth(values, origin, depths, self.notes)

    def _choose_chunks(self, chunked: bool, side: int | None) -> None:
        layout, self.chunked = self.layout, chunked
        self._plain = tuple(map(layout.size, layout.together))
        self.shape = folded_shape(self._plain) if self.mosaic else self._plain
        self._widest = max(self._settings(None), key=lambda each: sum(rim_widths(each)))
        side = side and (side // 2 if self.mosaic else side)
        self.sides = chunk_shape(self.shape, self._widest, side) if chunked else self.shape
        chunks = math.prod(-(-n // m) for n, m in zip(self.shape, self.sides, strict=True))
        #: How many pieces there are: the chunks of all frames.
        self.count = chunks * sum(1 for _ in layout.indices())

    def _settings(self, threads: int | None) -> list[Settings]:
        """The settings for each of the layout's PSFs."""
        layout, options = self.layout, self._options | {"threads": threads}
        psfs = list(layout.psfs)
        if self.mosaic:
            psfs, options = list(map(folded_psf, psfs)), options | {"channel_axis": -1}
        elif layout.colour is not None:
            axis = layout.together.index(layout.colour)
            psfs = [np.stack(psfs, axis)] if layout.channel == layout.colour else psfs
            options |= {"channel_axis": axis, "rgb": True}
        return [check_settings(self.shape, self.image.data.dtype, psf, **options) for psf in psfs]

    @property
    def target(self) -> Target:
        """The result, in chunks such that no two pieces write to the same one."""
        sides = self.sides
        if self.mosaic:
            sides = tuple(min(2 * n, m) for n, m in zip(sides, self._plain, strict=False))
        along = dict(zip(self.layout.together, sides, strict=True))
        chunks = tuple(along.get(axis, 1) for axis in range(len(self.layout.shape)))
        return Target(self.layout.axes, self.dtype, chunks)

    def memory(self) -> int:
        """The bytes that the work on one piece takes."""
        sizes = zip(self.shape, self.sides, rim_widths(self._widest), strict=True)
        return memory_needed(tuple(min(n, side + 2 * rim) for n, side, rim in sizes), self._widest)

    def _plane(self, array: Any, index: Index, axes: Any = None, fill: int = 0) -> Plane | Folded:
        plane = Plane(array, index, axes)
        return Folded(plane, self._plain, fill) if self.mosaic else plane

    def frames(self, result: Any, threads: int) -> Iterator[Frame]:
        """The frames, which go to the array `result` and are each restored on `threads`."""
        layout, settings = self.layout, self._settings(threads)
        for index in layout.indices():
            pixels, target = self._plane(self.image.data, index), self._plane(result, index)
            if layout.is_alpha(index):
                kept = [n for n, axis in enumerate(layout.together) if index[axis] is None]
                shape, sides = (tuple(each[n] for n in kept) for each in (self.shape, self.sides))
                yield Frame(shape, sides, None, [pixels, None], target, self.gain)
                continue
            error = None if self._error is None else self._plane(self._error, index)
            masks = [self._plane(mask, index, axes, fill=1) for mask, axes in self._masks]
            own = settings[layout.psf_number(index)]
            yield Frame(self.shape, self.sides, own, [pixels, error, *masks], target, self.gain)


def prepare(job: Job, dataset: Dataset, kind: _formats.Format, notes: list[str]) -> list[ImagePlan]:
    """The images to restore. Any that do not fit the call are copied, provided that one does."""
    mask = load_mask(job.folder / job.mask) if job.mask else None
    plans, unfit = [], []
    for part in dataset.images:
        try:
            plans.append(ImagePlan(job, dataset, part, kind, mask))
        except ValueError as error:
            unfit.append((part, error))
    if not plans:
        reason = unfit[0][1]
        if isinstance(reason, NoDepth) and len(unfit) == 1:
            advice = "If it is one plane of many, --planes reads their folder as one volume"
            raise ValueError(f"{reason}. {advice}")
        raise reason
    for part, reason in unfit:
        part.role = UNFIT
        notes.append(f"{part.name} is not restored, but copied: {reason}")
    notes += dict.fromkeys(note for plan in plans for note in plan.notes)
    return plans
