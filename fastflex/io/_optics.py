"""A microscope's objective and channels, in one form whatever the maker.

``metadata["optics"]`` has "na", "immersion" (a refractive index), "magnification" and "modality".
``metadata["channels"]`` has for each channel "name", "emission" and "excitation" (in µm), and
"pinhole" (in Airy units). What the file does not say is left out.
"""

import math
from collections.abc import Iterable
from typing import Any

from fastflex.io._image import METRES

# Refractive indices, under the names that OME gives to the media.
IMMERSIONS = {"Air": 1.0, "Water": 1.333, "Glycerol": 1.47, "Oil": 1.515}
_MEDIA = {name[:3].lower(): index for name, index in IMMERSIONS.items()} | {"dry": 1.0}
_MEDIA |= {"sil": 1.406}


def positive(value: Any, scale: float = 1.0) -> float | None:
    """A number or its text times `scale`, unless it is one of the makers' ways to say "unknown"."""
    try:
        number = float(value) * scale
    except (TypeError, ValueError):
        return None
    return float(f"{number:.12g}") if math.isfinite(number) and number > 0 else None


def micrometres(value: Any, unit: str = "nm") -> float | None:
    """A wavelength in µm."""
    return positive(value, METRES.get(unit, 0) * 1e6)


def _modality(words: str) -> str | None:
    words = words.lower()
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
    modalities = {_modality(mode or "") for mode in modes} - {None}
    optics = {
        "na": positive(na),
        "immersion": positive(index) or _MEDIA.get((medium or "")[:3].lower()),
        "magnification": positive(magnification),
        "modality": modalities.pop() if len(modalities) == 1 else None,
    }
    known, *listed = ({k: v for k, v in facts.items() if v} for facts in (optics, *channels))
    return ({"optics": known} if known else {}) | ({"channels": listed} if any(listed) else {})


def well_formed(metadata: dict[str, Any]) -> dict[str, Any]:
    """The metadata without anything else that a program keeps under the keys of this module."""
    channels = metadata.get("channels", [])
    proper = {
        "optics": isinstance(metadata.get("optics"), dict),
        "channels": isinstance(channels, list) and all(isinstance(c, dict) for c in channels),
    }
    return {key: value for key, value in metadata.items() if proper.get(key, True)}
