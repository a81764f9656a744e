"""Changing an OME document so that it stays valid, in whichever version of the schema it is."""

import math
import re
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from fastflex.io._tiff import ome

# The order in which the schema wants the children of the elements that are changed here.
_ORDER = """Rights Project Dataset Folder Experiment Plate Screen Experimenter ExperimenterGroup
Instrument Image StructuredAnnotations ROI AcquisitionDate AcquiredDate ExperimenterRef Description
ExperimentRef ExperimenterGroupRef InstrumentRef ObjectiveSettings ImagingEnvironment StageLabel
Pixels ROIRef MicrobeamManipulationRef Channel TiffData Plane LightSourceSettings DetectorSettings
FilterSetRef AnnotationRef LightPath"""
_RANKS = {name: rank for rank, name in enumerate(_ORDER.split())}
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def name_of(element: Element) -> str:
    """An element's name without its namespace."""
    return element.tag.rpartition("}")[2]


def add(parent: Element, name: str, text: Any = None, **attributes: Any) -> Element:
    """A new child in its proper place, before any others of its name if it is a reference."""
    known = {key: str(value) for key, value in attributes.items() if value is not None}
    element = Element(parent.tag.removesuffix(name_of(parent)) + name, known)
    element.text = None if text is None else str(text)
    rank, place = _RANKS.get(name, math.inf) - name.endswith("Ref") / 2, len(parent)
    while place and _RANKS.get(name_of(parent[place - 1]), -1) > rank:
        place -= 1
    parent.insert(place, element)
    return element


def remove(parent: Element, *names: str) -> None:
    """Remove the children that have these names."""
    parent[:] = [element for element in parent if name_of(element) not in names]


def annotate(root: Element, owner: Element, kind: str, namespace: str) -> Element:
    """The empty value of a new annotation."""
    if root.find("{*}StructuredAnnotations") is None:
        add(root, "StructuredAnnotations")
    notes = ome.child(root, "StructuredAnnotations")
    name = f"Annotation:fastflex:{len(notes)}"
    add(owner, "AnnotationRef", ID=name)
    return add(add(notes, kind, ID=name, Namespace=namespace), "Value")


def _unprefixed(element: Element, around: str = "") -> None:
    """Declare each namespace where it starts, as some readers of OME-XML know no prefixes."""
    namespace = element.tag[1:].rpartition("}")[0]
    element.tag = name_of(element)
    if namespace != around:
        element.attrib = {"xmlns": namespace} | element.attrib
    for each in element:
        _unprefixed(each, namespace)


def serialised(root: Element) -> str:
    """The document in ASCII. This uses the tree up."""
    _unprefixed(root)
    text = _NOT_XML.sub("\ufffd", ElementTree.tostring(root, "unicode"))
    declaration = '<?xml version="1.0" encoding="UTF-8"?>'
    return declaration + text.encode("ascii", "xmlcharrefreplace").decode()
