"""A microscope's objective and channels, in one form whatever the maker.

``metadata["optics"]`` has "na", "immersion" (a refractive index), "magnification", "modality",
and for a confocal that does not scan a single point, OME's word for it as "mode".
``metadata["channels"]`` has for each channel "name", "emission" and "excitation" (in µm), and
"pinhole" (in Airy units). ``metadata["detectors"]`` has "gain" and "offset", for each channel or
once for all. What the file does not say is left out.
"""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from fastflex.io._image import METRES

# Refractive indices, under the names that OME gives to the media.
IMMERSIONS = {"Air": 1.0, "Water": 1.333, "Glycerol": 1.47, "Oil": 1.515}
_MEDIA = {name[:3].lower(): index for name, index in IMMERSIONS.items()} | {"dry": 1.0}
_MEDIA |= {"sil": 1.406}
_SCANS = {"spinning": "SpinningDiskConfocal", "sweptfield": "SweptFieldConfocal"}
_SCANS |= {"slitscan": "SlitScanConfocal"}


def finite(value: Any) -> float | None:
    """A number, the number in a text, or the first in an array."""
    try:
        number = float(np.ravel(value)[0])
    except (TypeError, ValueError, IndexError):
        return None
    return number if math.isfinite(number) else None


def positive(value: Any, scale: float = 1.0) -> float | None:
    """A number or its text times `scale`, unless it is one of the makers' ways to say "unknown"."""
    number = (finite(value) or 0) * scale
    return float(f"{number:.12g}") if number > 0 else None


def micrometres(value: Any, unit: str = "nm") -> float | None:
    """A wavelength in µm."""
    return positive(value, METRES.get(unit, 0) * 1e6)


def _modality(words: str) -> str | None:
    if "multiphoton" in words:
        return "multiphoton"
    if "confocal" in words or "spinning" in words:
        return "confocal"
    return "widefield" if "widefield" in words else None


def microscope(
    channels: Iterable[dict[str, Any]] = (),
    *,
    na: Any = None,
    index: Any = None,
    medium: str | None = None,
    magnification: Any = None,
    modes: Iterable[str | None] = (),
) -> dict[str, Any]:
    """The metadata for these facts. The name of the `medium` stands in for a missing `index`.

    `modes` are the maker's words for how each channel was acquired.
    """
    spoken = [re.sub("[^a-z]", "", (mode or "").lower()) for mode in modes]
    modalities = set(map(_modality, spoken)) - {None}
    scans = {name for word, name in _SCANS.items() for words in spoken if word in words}
    optics = {
        "na": positive(na),
        "immersion": positive(index) or _MEDIA.get((medium or "")[:3].lower()),
        "magnification": positive(magnification),
        "modality": modalities.pop() if len(modalities) == 1 else None,
        "mode": scans.pop() if len(scans) == 1 else None,
    }
    known, *listed = ({k: v for k, v in facts.items() if v} for facts in (optics, *channels))
    return ({"optics": known} if known else {}) | ({"channels": listed} if any(listed) else {})


def detectors(settings: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    """The metadata for pairs of a gain and an offset, as they are stated. Zero is an offset."""
    listed = []
    for gain, offset in settings:
        stated = {"gain": positive(gain), "offset": finite(offset)}
        listed.append({key: value for key, value in stated.items() if value is not None})
    return {"detectors": listed} if any(listed) else {}


def well_formed(metadata: dict[str, Any]) -> dict[str, Any]:
    """The metadata without anything else that a program keeps under the keys of this module."""
    channels = metadata.get("channels", [])
    proper = {
        "optics": isinstance(metadata.get("optics"), dict),
        "channels": isinstance(channels, list) and all(isinstance(c, dict) for c in channels),
    }
    return {key: value for key, value in metadata.items() if proper.get(key, True)}
