"""A frame's calibration, with as much as is true of what its file says about the noise."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fastflex._cli.pieces.planes import Layers
from fastflex._restore import Estimate, Settings, estimate
from fastflex._support.checks import Array

# A stated gain is believed if the noise grows with the light as it says, within this factor.
_AGREES = 1.25


class Stated(NamedTuple):
    """The call's settings for a frame, and any "gain" and "offset" in its file."""

    settings: Settings
    detector: dict[str, float] | None


@dataclass(frozen=True)
class Calibration:
    """What the chunks of a frame share. `least_error` is None if the errors are not to be used."""

    settings: Settings
    estimates: tuple[Estimate, ...]
    least_error: float | None
    #: What was taken from the file.
    remarks: tuple[str, ...] = ()


def _ignored(layers: Layers) -> Array:
    return np.isnan(layers.pixels) if layers.mask is None else np.isnan(layers.pixels) | layers.mask


def _least_error(samples: list[Layers]) -> float | None:
    """The smallest of the file's errors, unless most are missing, as before a pipeline has run."""
    errors = [layers.error[~_ignored(layers)] for layers in samples if layers.error is not None]
    valid = [each[np.isfinite(each) & (each > 0)] for each in errors]
    if 2 * sum(map(len, valid)) <= sum(map(len, errors)):
        return None
    return float(min(each.min() for each in valid if len(each)))


def weighed(layers: Layers, least_error: float | None) -> Layers:
    """The layers as `restore` takes them. A pixel with no finite error says nothing."""
    if least_error is None or layers.error is None:
        return layers._replace(error=None)
    unknown = ~np.isfinite(layers.error)
    error = np.where(unknown, least_error, np.maximum(layers.error, least_error))
    return Layers(layers.pixels, unknown if layers.mask is None else unknown | layers.mask, error)


def _read_noise(measured: tuple[Estimate, ...], gain: float, offset: float) -> float | None:
    """The deviation that a camera of this gain and offset adds, or None if it cannot be this one.

    In the darkest light, the counts may have no more variance than was measured, and not under 0.
    """
    variances = []
    for each in measured:
        law, units = each.camera.law, each.camera.units
        darkest, whole = units.offset + units.scale * law.dark, law.read * units.scale**2
        counted = (darkest - offset) / gain
        agrees = 1 / _AGREES < law.shot * units.scale * gain < _AGREES
        if not (agrees and -math.sqrt(whole) / gain < counted < _AGREES * whole + 1 / gain**2):
            return None
        variances.append(max(whole - counted, 0))
    return math.sqrt(np.mean(variances))


def calibrated(samples: list[Layers], stated: Stated) -> Calibration | None:
    """None for a frame with nothing in it to go by."""
    if all(_ignored(layers).all() for layers in samples):
        return None
    least_error = _least_error(samples)
    settings = replace(stated.settings, noise_map=least_error is not None)
    tiles, masks, errors = zip(*(weighed(layers, least_error) for layers in samples), strict=True)
    found = estimate(tiles, settings, masks, errors)
    if settings.noise_map:
        return Calibration(settings, found, least_error, ("errors from the file",))
    if stated.detector:
        # Such cards are often stale, or are mere settings of the camera.
        gain, offset = stated.detector["gain"], stated.detector.get("offset", 0.0)
        free = replace(settings, gain=None, noise_model="auto")
        measured = estimate(tiles, free, masks) if settings.counts else found
        if (read := _read_noise(measured, gain, offset)) is not None:
            settings = replace(settings, gain=gain, offset=offset, noise=read)
            remark = f"gain {gain:.4g}{f' and offset {offset:.6g}' * bool(offset)} from the file"
            return Calibration(settings, estimate(tiles, settings, masks), None, (remark,))
    return Calibration(settings, found, None)
