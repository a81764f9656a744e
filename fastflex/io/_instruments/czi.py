"""Zeiss's CZI, through czifile. Each scene is an image, with its tiles laid out as in ZEN."""

import math
import operator
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import czifile
import numpy as np

from fastflex._support.checks import Array
from fastflex.io._dataset import Dataset, Part
from fastflex.io._formats import CZI
from fastflex.io._handles import FileArray, opened
from fastflex.io._image import Image, squeezed, voxel_size
from fastflex.io._instruments.czi_blocks import Block, attachment_names, decode, describe, segment
from fastflex.io._lazy import Region, extent, overlap
from fastflex.io._optics import micrometres, microscope, positive
from fastflex.io._source import Refused, Source, require_length

# Zeiss's letters in the order of our axes, and ours: block, view, illumination, rotation, phase.
_LETTERS = {"B": "Q", "V": "Q", "I": "Q", "R": "A", "H": "P"} | {axis: axis for axis in "TCZYX"}
_PICTURES = ("Label", "SlidePreview")
_IMAGE = "Metadata/Information/Image"


def _finest_scale(blocks: list[Block]) -> tuple[float, ...]:
    """That of one channel's pixels. Fast scans store fewer rows, and PALM a finer grid."""
    scales = {block.scale for block in blocks}
    return (1.0, 1.0) if (1, 1) in scales else min(scales, key=math.prod)


class _Scene:
    """A scene's channels that have as many colours and one `scale`, and where their blocks lie."""

    def __init__(self, blocks: list[Block], scale: tuple[float, ...]) -> None:
        self.scale, self.channels = scale, sorted({block.channel for block in blocks})
        self.coarser = sorted({round(block.scale[1] / scale[1]) for block in blocks} - {0, 1})
        # Where tiles overlap, the later one is on top. Their sizes are rounded.
        finest = (b for b in blocks if max(map(operator.truediv, b.scale, scale)) < 1.2)
        self.blocks = sorted(finest, key=lambda block: block.tile)
        starts = np.array([self._along(b, b.start, 0) for b in self.blocks])
        self.starts = starts - starts.min(axis=0)
        self.starts[:, -2:] = np.rint(self.starts[:, -2:] / scale)
        self.starts[:, list(_LETTERS).index("C")] = [
            self.channels.index(block.channel) for block in self.blocks
        ]
        self.sizes = np.array([self._along(b, b.stored_shape, 1) for b in self.blocks])
        # A fourth sample is padding.
        colours = min(3, blocks[0].stored_shape[-1])
        self.shape = (*(self.starts + self.sizes).max(axis=0).tolist(), colours)
        self.dtype = np.result_type(*{block.dtype for block in self.blocks})

    @staticmethod
    def _along(block: Block, values: tuple[int, ...], absent: int) -> list[int]:
        return [values[block.axes.index(a)] if a in block.axes else absent for a in _LETTERS]

    def read(self, file: Any, region: Region) -> Array:
        values = np.zeros(extent(region), self.dtype)
        low, high = np.array([(span.start, span.stop) for span in region[:-1]]).T
        met = ((self.starts < high) & (self.starts + self.sizes > low)).all(axis=1)
        for number in np.flatnonzero(met):
            block, shape = self.blocks[number], (*self.sizes[number], -1)
            order = np.argsort(["".join(_LETTERS).find(axis) for axis in block.axes])
            samples = decode(file, block).transpose(*order, -1).reshape(shape)
            there, here = overlap(region, (*self.starts[number], 0), samples.shape)
            values[there] = samples[here]
        return values


class _File:
    """An open file and its scenes, by their numbers, counts of colours and scales."""

    def __init__(self, path: Path) -> None:
        self.file = czifile.CziFile(path)
        try:
            self.scenes = self._scenes(path)
        except BaseException:
            self.close()
            raise

    def _scenes(self, path: Path) -> dict[tuple[Any, ...], _Scene]:
        header = self.file.header
        for listed in ("directory", "metadata", "attachment_directory"):
            require_length(path, getattr(header, f"{listed}_position") + 1)
        blocks = [describe(entry) for entry in self.file.subblock_directory]
        if header.file_part or any(block.entry.file_part for block in blocks):
            raise Refused("it is one of several parts of a CZI; save it from ZEN as one file")
        if not blocks:
            raise Refused("the file holds no image")
        last = segment(self.file, max(blocks, key=lambda block: block.entry.file_position))
        require_length(path, last.data_offset + last.data_size)
        channels, groups = defaultdict(list), defaultdict[tuple[Any, ...], list[Block]](list)
        for block in blocks:
            channels[block.scene, block.stored_shape[-1], block.channel].append(block)
        for (scene, colours, _), own in channels.items():
            groups[scene, colours, _finest_scale(own)] += own
        # The camera's own grid comes before a finer rendering.
        keys = sorted(groups, key=lambda key: (*key[:2], -math.prod(key[2])))
        return {key: _Scene(groups[key], key[2]) for key in keys}

    def close(self) -> None:
        self.file.close()


def _read_scene(key: tuple[Any, ...], handle: _File, region: Region) -> Array:
    return handle.scenes[key].read(handle.file, region)


def _optics(root: Element, channels: list[Element]) -> dict[str, Any]:
    settings = next(root.iterfind(f"{_IMAGE}/ObjectiveSettings"), Element(""))
    used = {link.get("Id") for link in settings.iter("ObjectiveRef")}
    lenses = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    lens = next((each for each in lenses if each.get("Id") in used), (*lenses, Element(""))[0])
    listed = [
        {
            "name": channel.get("Name") or channel.findtext("Fluor"),
            "emission": micrometres(channel.findtext("EmissionWavelength")),
            "excitation": micrometres(channel.findtext("ExcitationWavelength")),
            "pinhole": positive(channel.findtext("PinholeSizeAiry")),
        }
        for channel in channels
    ]
    return microscope(
        listed,
        na=lens.findtext("LensNA"),
        index=settings.findtext("RefractiveIndex") or lens.findtext("ImmersionRefractiveIndex"),
        medium=lens.findtext("Immersion") or settings.findtext("Medium"),
        magnification=lens.findtext("NominalMagnification"),
        modes=[channel.findtext("AcquisitionMode") for channel in channels],
    )


def _part(root: Element, name: str, scene: _Scene, data: Any) -> Part:
    sizes = {}
    for axis, scale in zip("ZYX", (1, *scene.scale), strict=True):
        metres = root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{axis}']/Value")
        sizes[axis] = positive(metres, 1e6 * scale), "µm"
    interval = root.findtext(f"{_IMAGE}/Dimensions/T/Positions/Interval/Increment")
    sizes["T"] = positive(interval), "s"
    listed = root.findall(f"{_IMAGE}/Dimensions/Channels/Channel")
    image = squeezed(Image(data, "".join(_LETTERS.values()) + "S"))
    image.metadata = voxel_size({axis: size for axis, size in sizes.items() if axis in image.axes})
    image.metadata |= _optics(root, [listed[n] for n in scene.channels if n < len(listed)])
    sides = list(zip(image.axes, image.data.shape, strict=True))
    levels = [tuple(-(-n // by) if a in "YX" else n for a, n in sides) for by in scene.coarser]
    return Part(name, image, levels=levels)


def read_czi(source: Source) -> Dataset:
    how = (source.path, _File)
    with opened(*how) as handle:
        described = handle.file.header.metadata_position
        root = ElementTree.fromstring(handle.file.metadata()) if described else Element("")
        listed = root.iterfind(f"{_IMAGE}/Dimensions/S/Scenes/Scene")
        given = {scene.get("Index"): scene.get("Name", "") for scene in listed}
        keys = list(handle.scenes)
        names = [given.get(str(number), "") for number, *_ in keys]
        parts = []
        for number in source.wanted(names):
            scene = handle.scenes[keys[number]]
            data = FileArray(scene.shape, scene.dtype, how, partial(_read_scene, keys[number]))
            parts.append(_part(root, names[number], scene, data))
        others = [name for name in attachment_names(handle.file) if name in _PICTURES]
    return Dataset(source.path, CZI, parts, others if source.whole else [])
