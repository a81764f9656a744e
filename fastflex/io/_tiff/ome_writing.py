"""The OME-XML of an output: the input's own, changed where the output differs, or a new one."""

import copy
import json
import math
import re
import zlib
from typing import Any
from xml.etree.ElementTree import Element

from fastflex import __version__
from fastflex.io._dataset import Part
from fastflex.io._image import METRES, Image
from fastflex.io._optics import IMMERSIONS
from fastflex.io._tiff import ome
from fastflex.io._tiff.ome_layout import ome_layout
from fastflex.io._tiff.ome_tree import add, annotate, name_of, remove, serialised

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_MODULO = "openmicroscopy.org/omero/dimension/modulo"
_MODULO_SCHEMA = "http://www.openmicroscopy.org/Schemas/Additions/2011-09"
_MODES = {"widefield": "WideField", "confocal": "LaserScanningConfocalMicroscopy"}
_MODES |= {"multiphoton": "MultiPhotonMicroscopy"}
_TIME_UNITS = ("ps", "ns", "µs", "ms", "s", "min", "h", "d")
_LENGTH_UNITS = (*METRES, "km", "in", "ft")


def _pixel_type(dtype: Any) -> str:
    """OME's name for a type."""
    return str({"float32": "float", "float64": "double", "bool": "bit"}.get(dtype.name, dtype.name))


def retyped(xml: bytes, dtype: Any) -> bytes:
    """A document in which every image has this type."""

    def changed(tag: re.Match[bytes]) -> bytes:
        kept = re.sub(rb"""\sSignificantBits=["']\d+["']""", b"", tag[0])
        return re.sub(rb"""(?<=\sType=["'])[\w-]+""", _pixel_type(dtype).encode(), kept)

    return re.sub(rb"<(\w+:)?Pixels\s[^>]*>", changed, xml)


def _new_pixels(root: Element, element: Element, image: Image, label: str) -> None:
    layout, given = ome_layout(image), dict(zip(image.axes, image.data.shape, strict=True))
    samples, old = given.get("S", 1), ome.child(element, "Pixels")
    sizes = layout.sizes | {"C": layout.sizes["C"] * samples, "Y": given["Y"], "X": given["X"]}
    remove(element, "Pixels")
    order = "XY" + "".join(reversed(layout.sizes))
    pixels = add(element, "Pixels", ID=f"Pixels:{label}", DimensionOrder=order)
    pixels.attrib |= {f"Size{axis}": str(sizes[axis]) for axis in "XYZCT"}
    if len(channels := old.findall("{*}Channel")) == layout.sizes["C"]:
        pixels.extend(channels)
    for number in range(len(pixels), layout.sizes["C"]):
        add(pixels, "Channel", ID=f"Channel:{label}:{number}")
    for channel in pixels:
        channel.set("SamplesPerPixel", str(samples))
    if all(old.get(f"Size{axis}") == pixels.get(f"Size{axis}") for axis in "ZCT"):
        pixels.extend(old.iterfind("{*}Plane"))
    stale = {note.get("ID") for note in root.iterfind(f"*/*[@Namespace='{_MODULO}']")}
    element[:] = [each for each in element if each.get("ID") not in stale]
    if layout.modulos:
        value = annotate(root, element, "XMLAnnotation", _MODULO)
        modulo = add(value, "Modulo", namespace=_MODULO_SCHEMA)
        for axis, (kind, size) in layout.modulos.items():
            add(modulo, f"ModuloAlong{axis}", Type=kind, Start=0, End=size - 1)


def _set_voxel_size(pixels: Element, metadata: dict[str, Any]) -> None:
    for axis, key in ome.SIZES.items():
        size, unit = (metadata.get(name, {}).get(axis) for name in ("spacing", "units"))
        for name in (key, f"{key}Unit"):
            pixels.attrib.pop(name, None)
        if axis == "T":
            unit = (unit or "s") if unit in (None, *_TIME_UNITS) else None
        elif unit not in _LENGTH_UNITS:
            unit = "pixel"
        if size and size > 0 and unit:
            pixels.set(key, str(size))
            # These are the defaults, and older schemas have no others.
            pixels.attrib |= {} if unit in ("µm", "s") else {f"{key}Unit": unit}


def _set_objective(root: Element, element: Element, optics: dict[str, Any]) -> None:
    index = optics.get("immersion")
    media = (name for name, usual in IMMERSIONS.items() if index and abs(index - usual) < 0.01)
    lens = {"LensNA": optics.get("na"), "NominalMagnification": optics.get("magnification")}
    lens["Immersion"] = next(media, None)
    # Images that were taken through the same objective share its description.
    label = f"{zlib.crc32(repr(lens).encode()):08x}"
    if root.find(f"{{*}}Instrument[@ID='Instrument:{label}']") is None:
        instrument = add(root, "Instrument", ID=f"Instrument:{label}")
        add(instrument, "Objective", ID=f"Objective:{label}", **lens)
    remove(element, "InstrumentRef", "ObjectiveSettings")
    add(element, "InstrumentRef", ID=f"Instrument:{label}")
    add(element, "ObjectiveSettings", ID=f"Objective:{label}", RefractiveIndex=index)


def _set_optics(root: Element, element: Element, image: Image) -> None:
    """State what the element does not yet say of the objective and the channels."""
    metadata = image.metadata
    stated, optics = ome.optics_of(root, element, image), metadata.get("optics", {})
    channels, listed = element.findall("{*}Pixels/{*}Channel"), metadata.get("channels", [])
    if optics and optics != stated.get("optics"):
        _set_objective(root, element, optics)
        for channel in channels if optics.get("modality") in _MODES else ():
            channel.set("AcquisitionMode", optics.get("mode") or _MODES[optics["modality"]])
    if "S" in image.axes and len(listed) > len(channels):
        # OME has no place for the wavelength of each colour.
        listed = [{key: listed[0][key] for key in listed[0].keys() & {"name"}}]
    if listed and listed != stated.get("channels") and not len(channels) % len(listed):
        for number, channel in enumerate(channels):
            facts = listed[number * len(listed) // len(channels)]
            channel.attrib |= {"Name": str(facts["name"])} if "name" in facts else {}
            for light in ("Emission", "Excitation"):
                if wavelength := facts.get(light.lower()):
                    channel.set(f"{light}Wavelength", f"{1000 * wavelength:.12g}")
                    channel.attrib.pop(f"{light}WavelengthUnit", None)
            if pinhole := facts.get("pinhole"):
                annotate(root, channel, "DoubleAnnotation", ome.PINHOLE).text = str(pinhole)


def _from_summary(element: Element, summary: dict[str, Any], label: str) -> None:
    """Fill in an image that comes without its document, as one pickled by the first release."""
    for key in summary.keys() & {"AcquisitionDate", "Description"}:
        add(element, key, summary[key])
    planes = summary.get("Plane", [])
    ends = {f"Size{a}": max((int(p[f"The{a}"]) + 1 for p in planes), default=0) for a in "ZCT"}
    pixels = add(element, "Pixels", **ends)
    for number, channel in enumerate(summary.get("Channel", [])):
        add(pixels, "Channel", **channel | {"ID": f"Channel:{label}:{number}"})
    for plane in planes:
        add(pixels, "Plane", **plane)


def _describe(root: Element, element: Element, part: Part, first: int, label: str) -> int:
    """Make an element describe a part whose first page is `first`, and count its pages."""
    image, metadata = part.image, part.image.metadata
    if name := metadata.get("ome", {}).get("Name", part.name):
        element.set("Name", name)
    if metadata.get("ome_image", (0, None))[1] != ome.layout_of(image):
        _new_pixels(root, element, image, label)
    pixels = ome.child(element, "Pixels")
    remove(pixels, "TiffData", "BinData", "MetadataOnly")
    for key in ("SignificantBits", "BigEndian", "Interleaved"):
        pixels.attrib.pop(key, None)
    pixels.set("Type", _pixel_type(image.data.dtype))
    if "S" in image.axes:
        pixels.set("Interleaved", "false" if metadata.get("tiff_planar") else "true")
    sizes = list(zip(image.axes, image.data.shape, strict=True))
    pixels.attrib |= {f"Size{axis}": str(size) for axis, size in sizes if axis in "YX"}
    count = math.prod(size for axis, size in sizes if axis not in "YXS")
    add(pixels, "TiffData", IFD=first, PlaneCount=count)
    _set_voxel_size(pixels, metadata)
    _set_optics(root, element, image)
    if attributes := metadata.get("attributes"):
        pairs = annotate(root, element, "MapAnnotation", "fastflex/attributes")
        for key, value in attributes.items():
            add(pairs, "M", value if isinstance(value, str) else json.dumps(value), K=key)
    return count


def ome_xml(parts: list[Part]) -> str:
    """The description, in ASCII, of a file that holds these parts one after another."""
    origin = parts[0].image.metadata.get("ome_xml")
    root = ome.parse(origin) if origin else Element(f"{{{_SCHEMA}}}OME")
    originals, page = root.findall("{*}Image"), 0
    remove(root, "Image")
    # A UUID serves the links between the files of a set, and would differ from run to run.
    root.attrib.pop("UUID", None)
    root.set("Creator", f"fastflex {__version__}")
    for number, part in enumerate(parts):
        label = f"fastflex:{number}" if origin else str(number)
        element = add(root, "Image", ID=f"Image:{label}")
        if origin and "ome_image" in part.image.metadata:
            original = copy.deepcopy(originals[part.image.metadata["ome_image"][0]])
            element[:], element.attrib = original, original.attrib
        elif summary := part.image.metadata.get("ome"):
            _from_summary(element, summary, label)
        page += _describe(root, element, part, page, label)
    kept = {image.get("ID") for image in root.iterfind("{*}Image")}
    for owner in root.findall(".//{*}ImageRef/.."):
        owner[:] = [e for e in owner if name_of(e) != "ImageRef" or e.get("ID") in kept]
    return serialised(root)
