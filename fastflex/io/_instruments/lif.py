"""Leica's LIF and LOF, through liffile."""

from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import liffile
import numpy as np

from fastflex._support.checks import Array
from fastflex.io._dataset import Dataset, Part
from fastflex.io._formats import LIF
from fastflex.io._handles import FileArray
from fastflex.io._image import Image, voxel_size
from fastflex.io._lazy import RawArray
from fastflex.io._optics import micrometres, microscope, positive
from fastflex.io._source import Refused, Source, require_length
from fastflex.io._views import transposed

# Sweeps of emission and of excitation, the tiles of a mosaic, and angles.
_LETTERS = {"λ": "E", "Λ": "E", "M": "R", "A": "A"} | {axis: axis for axis in "TZCYXS"}
_BLUE = "3"
_SETTINGS = "./Data/Image/Attachment[@Name='HardwareSetting']"
_SEQUENCE = ".//LDM_Block_Sequential_List/ATLConfocalSettingDefinition"


def _load(path: Path, number: int) -> Array:
    with liffile.LifFile(path) as file:
        image = file.images[number]
        Source(path).admit(image.shape, image.dtype)
        return np.asarray(image.asarray())


def _pixels(path: Path, number: int, image: Any) -> Any:
    if image.nbytes != image.memory_block.size:
        # Its rows are padded.
        return FileArray(image.shape, image.dtype, (path, _load, number))
    data = RawArray(path, image.memory_block.offset, image.shape, image.dtype)
    first = image.xml_element.find("./Data/Image/ImageDescription/Channels/*[@BytesInc='0']")
    blue_first = "S" in image.sizes and first is not None and first.get("ChannelTag") == _BLUE
    return transposed(data, range(data.ndim), [data.ndim - 1] if blue_first else [])


def _scanned_channels(setting: Element, main: Element) -> list[dict[str, Any]]:
    """The channels of one pass of a confocal: a band of wavelengths for each active detector."""
    listed = (band for each in (main, setting) for band in each.iterfind("Spectro/MultiBand"))
    bands = {band.get("Channel"): band for band in listed}
    lasers = setting.iterfind("AotfList/Aotf/LaserLineSetting")
    lit = (line for line in lasers if positive(line.get("IntensityDev")))
    lines = [float(line.get("LaserLine", 0)) for line in lit]
    channels: list[dict[str, Any]] = []
    for detector in setting.iterfind("./DetectorList/Detector[@IsActive='1']"):
        band = bands.get(detector.get("Channel"), Element(""))
        low, high = (positive(band.get(f"{side}World")) for side in ("Left", "Right"))
        channels.append({"name": band.get("DyeName", "").removeprefix("Leica/")})
        if low and high:
            exciting = max((line for line in lines if line < low), default=None)
            channels[-1]["emission"] = micrometres((low + high) / 2)
            channels[-1]["excitation"] = micrometres(exciting)
    return channels


def _confocal_channels(image: Any, hardware: Element, main: Element) -> list[dict[str, Any]]:
    passes = hardware.findall(_SEQUENCE) or [main]
    channels = [channel for setting in passes for channel in _scanned_channels(setting, main)]
    if len(channels) != image.sizes.get("C", 1):
        channels = [{} for _ in range(image.sizes.get("C", 1))]
    # The pinhole is stated in the Airy units of one wavelength, whatever the channels'.
    stated_for = micrometres(main.get("EmissionWavelengthForPinholeAiryCalculation"))
    for channel in channels:
        for axis, light in (("λ", "emission"), ("Λ", "excitation")):
            if axis in image.coords:
                channel[light] = micrometres(image.coords[axis].mean(), "m")
        emission = channel.get("emission")
        scale = stated_for / emission if stated_for and emission else 1.0
        channel["pinhole"] = positive(main.get("PinholeAiry"), scale)
    return channels


def _optics(image: Any) -> dict[str, Any]:
    element = image.xml_element
    hardware = next(element.iterfind(_SETTINGS), Element(""))
    # Older versions of Leica's software keep a list of records.
    records = element.iterfind("./Data/Image/Attachment//FilterSettingRecord")
    facts = {record.get("Attribute"): record.get("Variant") for record in records}
    channels, mode = [], None
    if (main := hardware.find("ATLConfocalSettingDefinition")) is not None:
        channels, mode = _confocal_channels(image, hardware, main), "confocal"
    elif (main := hardware.find("ATLCameraSettingDefinition")) is not None:
        mode = "widefield"
        channels = [
            {
                "name": each.get("UserDefName") or each.get("FluoCubeName"),
                "emission": micrometres(each.get("EmissionWavelength")),
            }
            for each in main.iter("WideFieldChannelInfo")
        ]
    facts |= {} if main is None else main.attrib
    return microscope(
        channels if len(channels) == image.sizes.get("C", 1) else [],
        na=facts.get("NumericalAperture"),
        index=facts.get("RefractionIndex"),
        medium=facts.get("Immersion"),
        magnification=facts.get("Magnification"),
        modes=[mode],
    )


def _image(path: Path, number: int, image: Any) -> Image:
    places = {axis: image.coords.get(axis, ()) for axis in "TZYX"}
    steps = {axis: abs(at[1] - at[0]) for axis, at in places.items() if len(at) > 1}
    sizes = {axis: (positive(steps.get(axis), 1e6), "µm") for axis in "ZYX"}
    sizes["T"] = positive(steps.get("T")), "s"
    axes = "".join(_LETTERS.get(name, "Q") for name in image.sizes)
    return Image(_pixels(path, number, image), axes, voxel_size(sizes) | _optics(image))


def _has_pixels(path: Path, image: Any) -> bool:
    """Whether it is an image, and not a list of photons or a setting that was never acquired."""
    try:
        block = image.memory_block
    except KeyError:
        raise Refused(f"the file is truncated: it ends before the image {image.path}") from None
    require_length(path, block.offset + block.size)
    return not image.is_flim and block.size > 0


def read_lif(source: Source) -> Dataset:
    with liffile.LifFile(source.path) as file:
        every = list(file.images)
        numbers = [n for n, image in enumerate(every) if _has_pixels(source.path, image)]
        wanted = [numbers[i] for i in source.wanted([every[n].path for n in numbers])]
        parts = [Part(every[n].path, _image(source.path, n, every[n])) for n in wanted]
        others = [image.path for n, image in enumerate(every) if source.whole and n not in numbers]
    return Dataset(source.path, LIF, parts, others)
