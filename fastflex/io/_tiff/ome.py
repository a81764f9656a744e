"""What OME-XML says: which files make up a dataset, and each image's voxel size and optics."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from fastflex.io._image import Image, samples_last
from fastflex.io._optics import detectors, micrometres, microscope, positive

SIZES = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
# OME states a pinhole's own diameter, which does not give its size in the specimen.
PINHOLE = "fastflex/pinhole-in-airy-units"
_NOTHING = Element("")


def parse(xml: str | None) -> Element:
    """The root of the document. That of a damaged one is empty, and tifffile ignores it too."""
    try:
        return ElementTree.fromstring(xml or "")
    except ElementTree.ParseError:
        return _NOTHING


def child(element: Element, path: str) -> Element:
    """The first element on a path of names without namespaces, or else an empty one."""
    return next(element.iterfind("/".join(f"{{*}}{name}" for name in path.split("/"))), _NOTHING)


def metadata_file(path: Path, xml: str | None) -> Path | None:
    """The file that holds the XML for one that only holds pixels, if it is there."""
    name = child(parse(xml), "BinaryOnly").get("MetadataFile") if "BinaryOnly" in str(xml) else ""
    return path.parent / name if name and (path.parent / name).is_file() else None


def files_named(root: Element, within: Element, own: Path) -> list[Path]:
    """The files that hold the planes `within` an element, where `own` holds the document."""
    links = (child(data, "UUID") for data in within.iterfind(".//{*}TiffData"))
    # A file knows itself by its UUID, even if it has been renamed.
    names = (own.name if u.text == root.get("UUID") else u.get("FileName", own.name) for u in links)
    return [own.parent / name for name in dict.fromkeys(names)]


def stored_images(root: Element, own: Path) -> Iterator[tuple[int, Element]]:
    """The images of which some planes are at hand, each with its position among all."""
    for number, image in enumerate(root.iterfind("{*}Image")):
        if any(file.is_file() for file in files_named(root, image, own)):
            yield number, image


def layout_of(image: Image) -> tuple[str, tuple[int, ...]]:
    """An image's axes and shape, wherever its colour samples are stored."""
    image = samples_last(image)
    return image.axes, tuple(image.data.shape)


def sizes_of(image: Element) -> dict[str, tuple[Any, str | None]]:
    """The spacing and its unit on each axis that has them."""
    pixels = child(image, "Pixels")
    return {
        axis: (pixels.get(key), pixels.get(f"{key}Unit", "s" if axis == "T" else "µm"))
        for axis, key in SIZES.items()
        if key in pixels.attrib
    }


def _objective(root: Element, image: Element) -> Element:
    wanted = child(image, "ObjectiveSettings").get("ID")
    objectives = root.findall("{*}Instrument/{*}Objective")
    found = [each for each in objectives if wanted in (None, each.get("ID"))]
    return found[0] if len(found) == 1 else _NOTHING


def _channel(root: Element, channel: Element) -> dict[str, Any]:
    facts: dict[str, Any] = {"name": channel.get("Name")}
    for light in ("Emission", "Excitation"):
        unit = channel.get(f"{light}WavelengthUnit", "nm")
        facts[light.lower()] = micrometres(channel.get(f"{light}Wavelength"), unit)
    for link in channel.iterfind("{*}AnnotationRef"):
        for note in root.iterfind(f"{{*}}StructuredAnnotations/*[@Namespace='{PINHOLE}']"):
            if note.get("ID") == link.get("ID"):
                facts["pinhole"] = positive(child(note, "Value").text)
    return facts


def _detector(root: Element, channel: Element) -> tuple[Any, Any]:
    """A channel's gain and offset: as set for it, or else as its detector has them."""
    settings = child(channel, "DetectorSettings").attrib
    listed = root.iterfind("{*}Instrument/{*}Detector")
    stated = next((d.attrib for d in listed if d.get("ID") == settings.get("ID")), {}) | settings
    return stated.get("Gain"), stated.get("Offset")


def optics_of(root: Element, image: Element, seen: Image) -> dict[str, Any]:
    """The metadata on the objective and channels of an image, whose pixels are `seen`."""
    objective, settings = _objective(root, image), child(image, "ObjectiveSettings")
    channels = image.findall("{*}Pixels/{*}Channel")
    # Another axis may run within OME's C.
    count = seen.data.shape[seen.axes.index("C")] if "C" in seen.axes else 1
    channels = channels[:: max(1, len(channels) // count)]
    return detectors(_detector(root, channel) for channel in channels) | microscope(
        [_channel(root, channel) for channel in channels],
        na=objective.get("LensNA"),
        index=settings.get("RefractiveIndex"),
        medium=objective.get("Immersion") or settings.get("Medium"),
        magnification=objective.get("NominalMagnification"),
        modes=[channel.get("AcquisitionMode") for channel in channels],
    )


def summary(image: Element) -> dict[str, Any]:
    """An image's name, description, channels and planes, as the text that the file has."""
    kept: dict[str, Any] = {
        key: child(image, key).text for key in ("AcquisitionDate", "Description")
    }
    kept["Name"] = image.get("Name")
    for key in ("Channel", "Plane"):
        kept[key] = [dict(each.attrib) for each in image.iterfind(f"{{*}}Pixels/{{*}}{key}")]
    return {key: value for key, value in kept.items() if value}
