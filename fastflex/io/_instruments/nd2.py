"""Nikon's ND2, through the package nd2. Each stage position is an image."""

import math
import mmap
from functools import partial
from typing import Any

import nd2
import numpy as np

from fastflex._support.checks import Array
from fastflex.io._dataset import IMAGE, Dataset, Part
from fastflex.io._formats import ND2
from fastflex.io._handles import FileArray, opened
from fastflex.io._image import Image, squeezed, voxel_size
from fastflex.io._lazy import Region, by_frames
from fastflex.io._optics import micrometres, microscope, positive
from fastflex.io._source import Refused, Source
from fastflex.io._views import picked

_FRAME = "CYXS"
# The wavelengths in µm that Nikon gives to a colour camera's red, green and blue.
_COLOURS = (0.59, 0.515, 0.42)


def _frame_shape(file: Any) -> tuple[int, ...]:
    stored = file.attributes
    return stored.channelCount or 1, stored.heightPx, stored.widthPx, file.components_per_channel


def _copied(frame: Array, region: Region) -> Array:
    """A region of a frame. A frame is a view of the mapped file, whose pages are then let go."""
    values = np.array(frame[region])
    owner: Any = frame
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        owner.madvise(mmap.MADV_DONTNEED)
    return values


def _read_frames(loops: tuple[int, ...], file: Any, region: Region) -> Array:
    def frame(index: tuple[int, ...], rest: Region) -> Array:
        whole = file.read_frame(np.ravel_multi_index(index, loops) if loops else 0)
        whole = whole.reshape(_frame_shape(file))
        # Colours are stored as blue, green and red, except in the JPEG 2000 of the oldest files.
        blue_first = whole.shape[-1] == len(_COLOURS) and not file.is_legacy
        return _copied(whole[..., ::-1] if blue_first else whole, rest)

    return by_frames(region, len(loops), frame)


def _read_layer(loops: tuple[int, ...], number: int, file: Any, region: Region) -> Array:
    def frame(index: tuple[int, ...], rest: Region) -> Array:
        layer = file.binary_data[number]
        marks = layer.data[np.ravel_multi_index(index, loops) if loops else 0]
        return (np.zeros(layer.frame_shape, np.uint32) if marks is None else marks)[rest]

    return by_frames(region, len(loops), frame)


def _acquired(file: Any, planned: dict[str, int], notes: list[str]) -> list[int]:
    """The lengths of the loops, without the frames that a stopped experiment never took."""
    count, sizes = file.attributes.sequenceCount, list(planned.values())
    if count < 1:
        raise Refused("the file holds no frames")
    if count >= math.prod(sizes):
        return sizes
    cut = [min(n, max(1, count // math.prod(sizes[i + 1 :]))) for i, n in enumerate(sizes)]
    notes.append(
        f"the experiment stopped after {count} of {math.prod(sizes)} frames, and the first "
        f"{math.prod(cut)}, which make whole loops, were read"
    )
    return cut


def _interval(file: Any) -> float | None:
    """The seconds between time points, as they were measured or else as they were planned."""
    for loop in file.experiment:
        if loop.type in ("TimeLoop", "NETimeLoop"):
            periods = getattr(loop.parameters, "periods", [loop.parameters])
            if len({period.periodMs for period in periods}) == 1:
                return positive(periods[0].periodDiff.avg or periods[0].periodMs, 1e-3)
    return None


def _mode(flags: list[str]) -> str:
    words = " ".join(flags)
    return words + " widefield" * ("camera" in flags)


def _metadata(file: Any, axes: str) -> dict[str, Any]:
    channels = file.metadata.channels or []
    known = channels[0].volume.axesCalibrated if channels else [True] * 3
    lengths = zip("XYZ", file.voxel_size(), known, strict=True)
    sizes = {axis: (positive(size), "µm") for axis, size, stated in lengths if stated}
    sizes["T"] = _interval(file), "s"
    metadata = voxel_size({axis: size for axis, size in sizes.items() if axis in axes + "YX"})
    if not channels:
        return metadata
    lens = channels[0].microscope
    listed: list[dict[str, Any]] = [
        {
            "name": each.channel.name,
            "emission": micrometres(each.channel.emissionLambdaNm),
            "excitation": micrometres(each.channel.excitationLambdaNm),
        }
        for each in channels
    ]
    if file.components_per_channel == len(_COLOURS):
        # The package gives each channel the wavelengths of its first colour.
        listed = [{"name": each["name"]} for each in listed]
        listed = listed if listed[1:] else [listed[0] | {"emission": nm} for nm in _COLOURS]
    return metadata | microscope(
        listed,
        na=lens.objectiveNumericalAperture,
        index=lens.immersionRefractiveIndex,
        magnification=lens.objectiveMagnification,
        modes=[_mode(each.microscope.modalityFlags) for each in channels],
    )


def _position_names(file: Any, count: int) -> list[str]:
    loops = (loop for loop in file.experiment if loop.type == "XYPosLoop")
    points: list[Any] = next((loop.parameters.points for loop in loops), [])
    return [point.name or "" for point in points[:count]] + [""] * (count - len(points))


def read_nd2(source: Source) -> Dataset:
    how = (source.path, nd2.ND2File)
    with opened(*how) as file:
        planned = {axis: size for axis, size in file.sizes.items() if axis not in _FRAME}
        loops, axes = tuple(planned.values()), "".join(planned).replace("U", "Q")
        sizes, frame = _acquired(file, planned, source.notes), _frame_shape(file)
        pixels = FileArray((*sizes, *frame), file.dtype, how, partial(_read_frames, loops))
        arrays = [("", IMAGE, pixels, _FRAME)]
        for number, layer in enumerate(file.binary_data or () if source.whole else ()):
            if any(marks is not None for marks in layer.data):
                reader = partial(_read_layer, loops, number)
                marks = FileArray((*sizes, *layer.frame_shape), np.uint32, how, reader)
                arrays.append((f"/labels/{layer.name}", "labels", marks, "YX"))
        metadata: dict[str, Any] = {"alpha": False} if frame[-1] > 1 else {}
        try:
            metadata |= _metadata(file, axes)
        except Exception as error:
            # Each version of Nikon's software describes the microscope a little differently.
            source.notes.append(f"its voxel size, channels and optics could not be read ({error})")
        names = _position_names(file, sizes[axes.index("P")] if "P" in axes else 1)
    parts = []
    for suffix, role, array, own in arrays:
        kept = {k: v for k, v in metadata.items() if role == IMAGE or k in ("spacing", "units")}
        for position in source.wanted(names):
            data = picked(array, axes.index("P"), position) if "P" in axes else array
            image = squeezed(Image(data, axes.replace("P", "") + own, dict(kept)))
            parts.append(Part((names[position] + suffix).lstrip("/"), image, role))
    return Dataset(source.path, ND2, parts)
