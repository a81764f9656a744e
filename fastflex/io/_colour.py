"""The tone curve by which a picture's values stand for light."""

import io
from functools import lru_cache
from typing import Any

import numpy as np


def gamma_of(metadata: dict[str, Any]) -> float | str:
    """The encoding that a file states, as `deblur` takes it."""
    return "srgb" if metadata.get("srgb") else float(metadata.get("gamma", 1))


def power_law(exponent: float) -> dict[str, Any]:
    """The metadata for this exponent, which files state to a few digits."""
    return {"gamma": 1.0 if abs(exponent - 1) < 0.03 else round(exponent, 2)}


@lru_cache(maxsize=4)
def profile_encoding(profile: bytes | None) -> dict[str, Any]:
    """The metadata for the curve of an ICC profile: sRGB's, or else the nearest power law."""
    if not profile:
        return {}
    import PIL.Image
    from PIL import ImageCms

    levels = np.arange(256, dtype=np.uint8)
    ramp = PIL.Image.fromarray(levels[None]).convert("L" if profile[16:20] == b"GRAY" else "RGB")
    try:
        srgb = ImageCms.createProfile("sRGB")
        shown = ImageCms.profileToProfile(ramp, io.BytesIO(profile), srgb, outputMode="RGB")
    except ImageCms.PyCMSError:
        return {}
    greys = np.asarray(shown, float)[0, :, 1]
    if np.abs(greys - levels).max() <= 2:
        return {"srgb": True}
    # From level 48 up, which is clear of the straight toe of such curves.
    light, values = 2.4 * np.log((greys[48:] / 255 + 0.055) / 1.055), np.log(levels[48:] / 255)
    return power_law(float(light @ values / (values @ values)))
