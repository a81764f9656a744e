"""The OME-XML of an output: the input's own, changed where the output differs, or a new one."""

import copy
import math
import re
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from fastflex import __version__
from fastflex.io._dataset import Part
from fastflex.io._image import METRES, Image
from fastflex.io._optics import IMMERSIONS
from fastflex.io._tiff import ome
from fastflex.io._tiff.ome_layout import ome_layout

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_MODULO = "openmicroscopy.org/omero/dimension/modulo"
_MODULO_SCHEMA = "http://www.openmicroscopy.org/Schemas/Additions/2011-09"
_MODES = {"widefield": "WideField", "confocal": "LaserScanningConfocalMicroscopy"}
_TIME_UNITS = ("ps", "ns", "µs", "ms", "s", "min", "h", "d")
_LENGTH_UNITS = (*METRES, "km", "in", "ft")
# The order in which the schema wants the children of the elements that are changed here.
_ORDER = """Rights Project Dataset Folder Experiment Plate Screen Experimenter ExperimenterGroup
Instrument Image StructuredAnnotations ROI AcquisitionDate AcquiredDate ExperimenterRef Description
ExperimentRef ExperimenterGroupRef InstrumentRef ObjectiveSettings ImagingEnvironment StageLabel
Pixels ROIRef MicrobeamManipulationRef Channel TiffData Plane LightSourceSettings DetectorSettings
FilterSetRef AnnotationRef LightPath"""
_RANKS = {name: rank for rank, name in enumerate(_ORDER.split())}
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def _pixel_type(dtype: Any) -> str:
    """OME's name for a type."""
    return str({"float32": "float", "float64": "double", "bool": "bit"}.get(dtype.name, dtype.name))


def retyped(xml: bytes, dtype: Any) -> bytes:
    """A document in which every image has this type."""

    def changed(tag: re.Match[bytes]) -> bytes:
        kept = re.sub(rb"""\sSignificantBits=["']\d+["']""", b"", tag[0])
        return re.sub(rb"""(?<=\sType=["'])[\w-]+""", _pixel_type(dtype).encode(), kept)

    return re.sub(rb"<(\w+:)?Pixels\s[^>]*>", changed, xml)


def _name(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _add(parent: Element, name: str, text: Any = None, **attributes: Any) -> Element:
    """A new child in its proper place, before any others of its name if it is a reference."""
    known = {key: str(value) for key, value in attributes.items() if value is not None}
    element = Element(parent.tag.removesuffix(_name(parent)) + name, known)
    element.text = None if text is None else str(text)
    rank, place = _RANKS.get(name, math.inf) - name.endswith("Ref") / 2, len(parent)
    while place and _RANKS.get(_name(parent[place - 1]), -1) > rank:
        place -= 1
    parent.insert(place, element)
    return element


def _remove(parent: Element, *names: str) -> None:
    parent[:] = [element for element in parent if _name(element) not in names]


def _annotate(root: Element, owner: Element, kind: str, namespace: str) -> Element:
    """The empty value of a new annotation."""
    if root.find("{*}StructuredAnnotations") is None:
        _add(root, "StructuredAnnotations")
    notes = ome.child(root, "StructuredAnnotations")
    name = f"Annotation:fastflex:{len(notes)}"
    _add(owner, "AnnotationRef", ID=name)
    return _add(_add(notes, kind, ID=name, Namespace=namespace), "Value")


def _new_pixels(root: Element, element: Element, image: Image, label: str) -> None:
    layout, given = ome_layout(image), dict(zip(image.axes, image.data.shape, strict=True))
    samples, old = given.get("S", 1), ome.child(element, "Pixels")
    sizes = layout.sizes | {"C": layout.sizes["C"] * samples, "Y": given["Y"], "X": given["X"]}
    _remove(element, "Pixels")
    order = "XY" + "".join(reversed(layout.sizes))
    pixels = _add(element, "Pixels", ID=f"Pixels:{label}", DimensionOrder=order)
    pixels.attrib |= {f"Size{axis}": str(sizes[axis]) for axis in "XYZCT"}
    if len(channels := old.findall("{*}Channel")) == layout.sizes["C"]:
        pixels.extend(channels)
    for number in range(len(pixels), layout.sizes["C"]):
        _add(pixels, "Channel", ID=f"Channel:{label}:{number}")
    for channel in pixels:
        channel.set("SamplesPerPixel", str(samples))
    if all(old.get(f"Size{axis}") == pixels.get(f"Size{axis}") for axis in "ZCT"):
        pixels.extend(old.iterfind("{*}Plane"))
    stale = {note.get("ID") for note in root.iterfind(f"*/*[@Namespace='{_MODULO}']")}
    element[:] = [each for each in element if each.get("ID") not in stale]
    if layout.modulos:
        value = _annotate(root, element, "XMLAnnotation", _MODULO)
        modulo = _add(value, "Modulo", namespace=_MODULO_SCHEMA)
        for axis, (kind, size) in layout.modulos.items():
            _add(modulo, f"ModuloAlong{axis}", Type=kind, Start=0, End=size - 1)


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
    label, index = f"fastflex:{len(root.findall('{*}Instrument'))}", optics.get("immersion")
    media = (name for name, usual in IMMERSIONS.items() if index and abs(index - usual) < 0.01)
    _add(
        _add(root, "Instrument", ID=f"Instrument:{label}"),
        "Objective",
        ID=f"Objective:{label}",
        LensNA=optics.get("na"),
        NominalMagnification=optics.get("magnification"),
        Immersion=next(media, None),
    )
    _remove(element, "InstrumentRef", "ObjectiveSettings")
    _add(element, "InstrumentRef", ID=f"Instrument:{label}")
    _add(element, "ObjectiveSettings", ID=f"Objective:{label}", RefractiveIndex=index)


def _set_optics(root: Element, element: Element, image: Image) -> None:
    """State what the element does not yet say of the objective and the channels."""
    metadata = image.metadata
    stated, optics = ome.optics_of(root, element, image), metadata.get("optics", {})
    channels, listed = element.findall("{*}Pixels/{*}Channel"), metadata.get("channels", [])
    if optics and optics != stated.get("optics"):
        _set_objective(root, element, optics)
        for channel in channels if optics.get("modality") in _MODES else ():
            channel.set("AcquisitionMode", _MODES[optics["modality"]])
    if listed and listed != stated.get("channels") and not len(channels) % len(listed):
        for number, channel in enumerate(channels):
            facts = listed[number * len(listed) // len(channels)]
            channel.attrib |= {"Name": str(facts["name"])} if "name" in facts else {}
            for light in ("Emission", "Excitation"):
                if wavelength := facts.get(light.lower()):
                    channel.set(f"{light}Wavelength", f"{1000 * wavelength:.12g}")
                    channel.attrib.pop(f"{light}WavelengthUnit", None)
            if pinhole := facts.get("pinhole"):
                _annotate(root, channel, "DoubleAnnotation", ome.PINHOLE).text = str(pinhole)


def _describe(root: Element, element: Element, part: Part, first: int, label: str) -> int:
    """Make an element describe a part whose first page is `first`, and count its pages."""
    image, metadata = part.image, part.image.metadata
    if name := metadata.get("ome", {}).get("Name", part.name):
        element.set("Name", name)
    if element.find("{*}Pixels") is None or metadata["ome_image"][1] != ome.layout_of(image):
        _new_pixels(root, element, image, label)
    pixels = ome.child(element, "Pixels")
    _remove(pixels, "TiffData", "BinData", "MetadataOnly")
    for key in ("SignificantBits", "BigEndian", "Interleaved"):
        pixels.attrib.pop(key, None)
    pixels.set("Type", _pixel_type(image.data.dtype))
    if "S" in image.axes:
        pixels.set("Interleaved", "false" if metadata.get("tiff_planar") else "true")
    sizes = zip(image.axes, image.data.shape, strict=True)
    count = math.prod(size for axis, size in sizes if axis not in "YXS")
    _add(pixels, "TiffData", IFD=first, PlaneCount=count)
    _set_voxel_size(pixels, metadata)
    _set_optics(root, element, image)
    return count


def _unprefixed(element: Element, around: str = "") -> None:
    """Declare each namespace where it starts, as some readers of OME-XML know no prefixes."""
    namespace = element.tag[1:].rpartition("}")[0]
    element.tag = _name(element)
    if namespace != around:
        element.attrib = {"xmlns": namespace} | element.attrib
    for each in element:
        _unprefixed(each, namespace)


def ome_xml(parts: list[Part]) -> str:
    """The description, in ASCII, of a file that holds these parts one after another."""
    origin = parts[0].image.metadata.get("ome_xml")
    root = ome.parse(origin) if origin else Element(f"{{{_SCHEMA}}}OME")
    originals, page = root.findall("{*}Image"), 0
    _remove(root, "Image")
    # A UUID serves the links between the files of a set, and would differ from run to run.
    root.attrib.pop("UUID", None)
    root.set("Creator", f"fastflex {__version__}")
    for number, part in enumerate(parts):
        label = f"fastflex:{number}" if origin else str(number)
        element = _add(root, "Image", ID=f"Image:{label}")
        if origin and "ome_image" in part.image.metadata:
            original = copy.deepcopy(originals[part.image.metadata["ome_image"][0]])
            element[:], element.attrib = original, original.attrib
        page += _describe(root, element, part, page, label)
    kept = {image.get("ID") for image in root.iterfind("{*}Image")}
    for owner in root.findall(".//{*}ImageRef/.."):
        owner[:] = [e for e in owner if _name(e) != "ImageRef" or e.get("ID") in kept]
    _unprefixed(root)
    text = _NOT_XML.sub("\ufffd", ElementTree.tostring(root, "unicode"))
    declaration = '<?xml version="1.0" encoding="UTF-8"?>'
    return declaration + text.encode("ascii", "xmlcharrefreplace").decode()
