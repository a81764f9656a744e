"""One image of an input, made ready: its axes, its PSF, and how it falls into frames and chunks.

A frame is what is restored at once: a plane or a volume, with its colours if they go together.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import repeat
from typing import Any

import numpy as np

from fastflex._cli.masks import masks_of, may_be_a_stack
from fastflex._cli.options import DEBLUR_OPTIONS
from fastflex._cli.pieces.layout import Index, Layout, NoDepth, colour_axis, named_axes
from fastflex._cli.pieces.mosaic import Folded, folded_psf, folded_shape, green_picture
from fastflex._cli.pieces.planes import Plane
from fastflex._cli.psf import psf_for
from fastflex._cli.psf_axes import as_image, channels_of, each_psf, reordered, varies
from fastflex._cli.psf_views import Picture, channel_axis
from fastflex._cli.task import Job
from fastflex._imaging.psf_grid import Grid
from fastflex._restore import Settings, check_settings, memory_needed
from fastflex._restore.tiling.chunks import chunk_shape, rim_widths
from fastflex._support.checks import Array
from fastflex.io import _formats
from fastflex.io._colour import gamma_of
from fastflex.io._dataset import UNFIT, Dataset, Part
from fastflex.io._depth import float_type
from fastflex.io._image import Image, axes_order
from fastflex.io._lazy import blocks
from fastflex.io._output import Target
from fastflex.io._values import holds


def _colour_options(
    image: Image, kind: _formats.Format, settings: dict[str, Any]
) -> tuple[bool, float | str]:
    """`rgb` and `gamma`: as given, or else as for a photograph if the file is one."""
    stated, axis = gamma_of(image.metadata), colour_axis(image)
    rgb, gamma = settings["rgb"], settings["gamma"]
    if rgb is None:
        rgb = (kind.photograph or stated != 1) and axis is not None and image.axes[axis] == "S"
    if gamma is None:
        camera = settings["gain"] is not None or settings["offset"] is not None
        gamma = 1.0 if camera or settings["noise_model"] == "poisson" else stated
    return bool(rgb) and axis is not None, gamma


def _depths(image: Image, kind: _formats.Format, dtype: str | None) -> tuple[str, ...]:
    """The types for a result that is a picture to look at, and none for one of measurements."""
    if kind.depths:
        from fastflex.io._picture_writing import check_picture

        check_picture(image, kind.name)
        return (dtype,) if dtype else kind.depths
    own = image.data.dtype.name
    colours = image.axes == "YXS" and image.data.shape[-1] in (3, 4) and not may_be_a_stack(image)
    photograph = colours and (own == "uint8" or (own == "uint16" and gamma_of(image.metadata) != 1))
    return (own,) if photograph and kind is _formats.TIFF and not dtype else ()


def _nodata(image: Image, dtype: str, origin: _formats.Format, kind: _formats.Format) -> Any:
    """The value that the output declares for no data, if it can and NaN will not do."""
    data, declared = image.data, image.metadata.get("nodata")
    if dtype.startswith("float"):
        if declared is None or not origin is kind is _formats.TIFF:
            return None
        return declared if holds(dtype, declared) else math.nan
    if kind not in (_formats.TIFF, _formats.FITS):
        return None
    if declared is None:
        regions = blocks(data.shape) if data.dtype.kind == "f" else ()
        if not any(np.isnan(data[region]).any() for region in regions):
            return None
    elif holds(dtype, declared):
        return declared
    return np.iinfo(dtype).min or np.iinfo(dtype).max


@dataclass(frozen=True)
class Frame:
    """A frame of `shape`, whose chunks have `sides`. Without `settings`, it is alpha and copied."""

    shape: tuple[int, ...]
    sides: tuple[int, ...]
    #: The pixels, their errors or None, and any masks.
    planes: list[Any]
    target: Plane | Folded
    #: What marks no data in the input and in the output, where it is not NaN.
    nodata: tuple[float | None, float | None]
    make_settings: Callable[[], Settings] | None = None
    #: The "gain" and "offset" that the file states, unless the call overrules them.
    detector: dict[str, float] | None = None
    #: Whether its PSF was found from its edges.
    blind: bool = False

    @cached_property
    def settings(self) -> Settings | None:
        """Made when first asked for, as a frame's PSF may have to be found."""
        return self.make_settings() if self.make_settings else None


class ImagePlan:
    """The image `part` of a dataset, for an output in the format `kind`."""

    def __init__(self, job: Job, dataset: Dataset, part: Part, kind: _formats.Format) -> None:
        settings, self.part = job.settings, part
        self.notes, self.remarks = list[str](), list[str]()
        axes = named_axes(part.image, settings["axes"], settings["channel_axis"])
        self.image = image = replace(part.image, axes=axes)
        self.rgb, self.gamma = _colour_options(image, dataset.kind, settings)
        self.mosaic = image.metadata.get("bayer") if colour_axis(image) is None else None
        if (pattern := image.metadata.get("mosaic")) and colour_axis(image) is None:
            raise ValueError(f"a raw {pattern} mosaic is not restored; demosaic it first")
        # All that can be refused comes before the search for a PSF.
        self._choose_type(settings["dtype"], dataset.kind, kind)
        self._masks = masks_of(part, image, job.mask)
        seen = green_picture(image) if self.mosaic else image
        self._picture = Picture(seen, list(self._masks), self.rgb, self.gamma, job.threads)
        self._request, self._psfs = job.psf, dict[tuple[int, ...], Image]()
        self._blind = job.psf.method == "estimate"
        self.can_be_refined = not (job.psf.refine or self._blind)
        self.psf = self._psf_at((0,) * len(axes))
        self.layout = layout = Layout.of(image, self.psf, self.rgb)
        image.axes = layout.axes
        if layout.alpha and may_be_a_stack(image) and not settings["axes"]:
            stack = layout.axes[:-3] + "ZYX"
            self.notes.append(
                f"its last plane is marked as alpha and is copied; --axes {stack} restores it"
            )
        self._choose_layers(settings)
        self._options = {key: settings[key] for key in DEBLUR_OPTIONS}
        self._options |= {"gamma": self.gamma, "prepare_psf": False}
        stores = dataset.kind is kind is _formats.ZARR
        self._choose_chunks(stores or settings["chunk"] is not None, settings["chunk"])

    def _psf_at(self, index: Index) -> Image:
        """The PSF of a frame's channels. Without --psf, each frame of a burst has its own."""
        at = self._picture.frame_of(index) if self._blind else ()
        if at not in self._psfs:
            picture = replace(self._picture, at=at)
            self._psfs[at] = psf_for(self._request, picture, self.remarks, self.notes)
        return self._psfs[at]

    def psfs(self, changed: Sequence[Array | None] | None = None) -> list[Image]:
        """The PSF, or that of each time and place.

        `changed` has for the first frames the PSFs that they were restored with, or None for the
        planned ones. Those of a mosaic are folded, and are left out.
        """
        layout, groups = self.layout, defaultdict(list)
        for index, used in zip(layout.indices(), changed or repeat(None), strict=False):
            if not layout.is_alpha(index):
                groups[self._picture.frame_of(index)].append((index, None if self.mosaic else used))
        psfs = list(map(self._psf_of, groups.values()))
        return psfs[:1] if len(set(psfs)) == 1 else psfs

    def _psf_of(self, frames: list[tuple[Index, Array | None]]) -> Image:
        """One PSF for the frames that are the channels of a picture."""
        layout, planned, channels = self.layout, self._psf_at(frames[0][0]), []
        if all(used is None for _, used in frames):
            return planned
        order = axes_order("".join(layout.axes[axis] for axis in layout.spatial), "ZYX")
        for index, used in frames:
            if used is None:
                channels.append(channels_of(planned)[layout.psf_number(index)])
            else:
                channels += [reordered(each, order) for each in used]
        return replace(as_image(channels, self.image), metadata=planned.metadata)

    def _choose_layers(self, settings: dict[str, Any]) -> None:
        """The file's errors unless they are overruled, and the mask of a mosaic."""
        camera = any(settings[key] is not None for key in ("noise", "gain"))
        self._error = None if camera or settings["noise_model"] == "poisson" else self.part.error
        self._detectors = self.image.metadata.get("detectors", [])
        if camera or settings["offset"] is not None or settings["noise_model"] == "gaussian":
            self._detectors = []
        self.remarks += ["flagged pixels ignored"] * (self.part.quality is not None)
        if self.mosaic:
            if len(self.layout.spatial) > 2:
                raise ValueError(f"a raw {self.mosaic} mosaic needs a 2-D PSF")
            self.remarks.append(f"{self.mosaic} mosaic")
            # This one hides nothing but the row or column that completes an odd side.
            self._masks.append(np.broadcast_to(False, self.layout.shape))

    def _choose_type(
        self, dtype: str | None, origin: _formats.Format, kind: _formats.Format
    ) -> None:
        """The type of the pieces. Those of a picture are floats, until it is whole."""
        self._depths = _depths(self.image, kind, dtype)
        self.dtype = dtype if dtype and not self._depths else float_type(self.image.data)
        self._nodata = _nodata(self.image, (*self._depths, self.dtype)[0], origin, kind)
        # Only linear light is measured, and never in a JPEG.
        self._keeps_light = not dtype and self.gamma == 1 and kind is not _formats.JPEG

    def _choose_chunks(self, chunked: bool, side: int | None) -> None:
        layout, self.chunked = self.layout, chunked
        self._plain = tuple(map(layout.size, layout.together))
        self.shape = folded_shape(self._plain) if self.mosaic else self._plain
        self._widest = max(self._settings(self.psf, None), key=lambda each: sum(rim_widths(each)))
        side = side and (side // 2 if self.mosaic else side)
        self.sides = chunk_shape(self.shape, self._widest, side) if chunked else self.shape
        #: How many pieces there are in a frame, and in all.
        self.chunks = math.prod(-(-n // m) for n, m in zip(self.shape, self.sides, strict=True))
        self.count = self.chunks * sum(1 for _ in layout.indices())

    def _settings(self, psf: Image, threads: int | None) -> list[Settings]:
        """The settings for each channel of a PSF."""
        layout, options = self.layout, self._options | {"threads": threads}
        own = list((layout if psf is self.psf else Layout.of(self.image, psf, self.rgb)).psfs)
        if self.mosaic:
            own = [each_psf(folded_psf, each) for each in own]
            options |= {"channel_axis": -1}
        psfs: list[Any] = list(map(Grid, own) if varies(psf) else own)
        if layout.colour is not None:
            axis = layout.together.index(layout.colour)
            if layout.channel == layout.colour:
                psfs = [psfs if varies(psf) else np.stack(psfs, axis)]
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
        return Target(
            self.layout.axes, self.dtype, chunks, self._nodata, self._depths, self._keeps_light
        )

    def memory(self) -> int:
        """The bytes that the work on one piece takes."""
        sizes = zip(self.shape, self.sides, rim_widths(self._widest), strict=True)
        return memory_needed(tuple(min(n, side + 2 * rim) for n, side, rim in sizes), self._widest)

    def _plane(self, array: Any, index: Index, fill: int = 0) -> Plane | Folded:
        plane = Plane(array, index)
        return Folded(plane, self._plain, fill) if self.mosaic else plane

    def frames(self, result: Any, threads: int) -> Iterator[Frame]:
        """The frames, which go to the array `result` and are each restored on `threads`."""
        layout, shared = self.layout, self._settings(self.psf, threads)
        nodata = self.image.metadata.get("nodata"), None if self._depths else self._nodata

        def settings(index: Index) -> Settings:
            own = (
                shared if (psf := self._psf_at(index)) is self.psf else self._settings(psf, threads)
            )
            return own[layout.psf_number(index)]

        for index in layout.indices():
            pixels, target = self._plane(self.image.data, index), self._plane(result, index)
            if layout.is_alpha(index):
                kept = [n for n, axis in enumerate(layout.together) if index[axis] is None]
                shape, sides = (tuple(each[n] for n in kept) for each in (self.shape, self.sides))
                # Where it equals a mark that the output keeps, it must not be moved off that.
                kept_mark = nodata if self._nodata == nodata[0] else (None, None)
                yield Frame(shape, sides, [pixels, None], target, kept_mark)
                continue
            error = None if self._error is None else self._plane(self._error, index)
            planes = [pixels, error, *(self._plane(mask, index, fill=1) for mask in self._masks)]
            own = partial(settings, index), self._detector(index), self._blind
            yield Frame(self.shape, self.sides, planes, target, nodata, *own)

    def _detector(self, index: Index) -> dict[str, float] | None:
        stated, (axis, count) = self._detectors, channel_axis(self.image)
        if len(stated) == count and axis is not None and (channel := index[axis]) is not None:
            stated = [stated[channel]]
        alike = stated and all(each == stated[0] for each in stated)
        return stated[0] if alike and self.gamma == 1 and "gain" in stated[0] else None


def prepare(job: Job, dataset: Dataset, kind: _formats.Format, notes: list[str]) -> list[ImagePlan]:
    """The images to restore. Any that do not fit the call are copied, provided that one does."""
    plans, unfit = [], []
    for part in dataset.images:
        try:
            plans.append(ImagePlan(job, dataset, part, kind))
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
    notes += [note for plan in plans for note in plan.notes]
    return plans
