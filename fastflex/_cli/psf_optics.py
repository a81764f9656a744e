"""``--psf widefield`` and ``--psf confocal``: the optics, as given or as the file states them."""

import math
from dataclasses import dataclass
from typing import Any

from fastflex._restore.psf.optics import confocal, widefield
from fastflex._support.checks import Array
from fastflex.io._image import Image, spacing_in_metres

MICROSCOPES = ("widefield", "confocal")
_INDICES = {"air": 1.0, "water": 1.333, "silicone": 1.406, "glycerol": 1.47, "oil": 1.515}
_KEYS = ("na", "wavelength", "immersion", "medium", "depth", "spacing")
_CONFOCAL_KEYS = ("excitation", "pinhole")
# What a file calls the values that each channel has its own of.
_CHANNEL_KEYS = {"wavelength": "emission", "excitation": "excitation", "pinhole": "pinhole"}
# A larger pixel, in metres, is one on paper: a file's dots per inch.
_LARGEST_PIXEL = 2e-5


def voxel_length(image: Image, axis: str) -> float | None:
    """The spacing in µm along an axis, if the file states one that a microscope could have."""
    metres = spacing_in_metres(image.metadata, axis)
    return 1e6 * metres if metres and (axis == "Z" or metres < _LARGEST_PIXEL) else None


@dataclass(frozen=True)
class Microscope:
    """A kind of microscope, and the numbers that were given for each key."""

    kind: str
    given: dict[str, list[float]]

    @classmethod
    def parse(cls, text: str) -> "Microscope":
        """Read ``KIND[:NA,WAVELENGTH...,KEY=VALUE...]``. Bare numbers go on with the last list."""
        kind, _, listed = text.lower().partition(":")
        keys = _KEYS + _CONFOCAL_KEYS * (kind == "confocal")
        given: dict[str, list[float]] = {}
        key = "na"
        for word in listed.split(",") if listed else ():
            name, named, value = word.strip().rpartition("=")
            key = name if named else "wavelength" if key == "na" and key in given else key
            indices = _INDICES if key in ("immersion", "medium") else {}
            try:
                numbers = [indices.get(part) or float(part) for part in value.split("x")]
            except ValueError:
                numbers = [math.nan]
            given.setdefault(key, []).extend(numbers)
            most = math.inf if key in _CHANNEL_KEYS else 3 if key == "spacing" else 1
            if key not in keys or len(given[key]) > most or not all(map(math.isfinite, numbers)):
                raise ValueError(
                    f"the PSF {text!r} must be {kind}:NA,WAVELENGTH with lengths in µm, and then "
                    f"any of {'=, '.join(keys[2:])}=; {word!r} does not fit"
                )
        return cls(kind, given)

    def psfs(
        self, image: Image, axes: str, channels: int, warnings: list[str]
    ) -> tuple[list[Array], str]:
        """The PSF over `axes` for each channel, or one for all, and a remark on what was used."""
        stated = image.metadata.get("optics", {})
        options = {key: stated[key] for key in ("na", "immersion", "medium") if stated.get(key)}
        options |= {
            key: self.given[key][0]
            for key in ("na", "immersion", "medium", "depth")
            if key in self.given
        }
        spacing = self._spacing(image, axes)
        lights = [self._light(image, channel, channels) for channel in range(channels)]
        self._require(options, dict(zip(axes, spacing, strict=True)), lights)
        if "immersion" not in options and options["na"] < _INDICES["water"]:
            warnings.append(
                "the file does not state the immersion, and oil is assumed; if that is wrong, add "
                "immersion=air or immersion=water to --psf"
            )
        if stated.get("modality", self.kind) != self.kind:
            warnings.append(f"the file says that it is {stated['modality']}, not {self.kind}")
        lights = lights[:1] if all(light == lights[0] for light in lights) else lights
        model = confocal if self.kind == "confocal" else widefield
        colours = ", ".join(f"{light['wavelength']:.4g}" for light in lights)
        remark = (
            f"{self.kind} PSF for NA {options['na']:.3g}, immersion "
            f"{options.get('immersion', _INDICES['oil']):.4g}, wavelength {colours} µm and voxels "
            f"of {' × '.join(f'{step:.4g}' for step in spacing)} µm"
        )
        return [model(spacing=spacing, **options, **light) for light in lights], remark

    def _spacing(self, image: Image, axes: str) -> list[Any]:
        given = self.given.get("spacing", [])
        # One number is the pixel's side. Z comes before Y and X.
        steps = dict(zip("XYZ", given[::-1] * (2 if len(given) == 1 else 1), strict=False))
        return [steps[axis] if axis in steps else voxel_length(image, axis) for axis in axes]

    def _light(self, image: Image, channel: int, channels: int) -> dict[str, float]:
        """One channel's wavelengths and pinhole, as far as they are known."""
        described = image.metadata.get("channels") or [{}]
        stated = described[channel % len(described)] if len(described) in (1, channels) else {}
        light = {}
        for key in ("wavelength", *_CONFOCAL_KEYS * (self.kind == "confocal")):
            if values := self.given.get(key):
                if len(values) not in (1, channels):
                    raise ValueError(
                        f"--psf gives {len(values)} values of the {key}, and the image needs one, "
                        f"or one for each of its channels, which number {channels}"
                    )
                light[key] = values[channel % len(values)]
            elif stated.get(_CHANNEL_KEYS[key]):
                light[key] = stated[_CHANNEL_KEYS[key]]
        return light

    def _require(
        self, options: dict[str, float], spacing: dict[str, Any], lights: list[dict[str, float]]
    ) -> None:
        """Name all that neither the file nor the command line states."""
        missing, example = [], []
        if "na" not in options:
            missing.append("the numerical aperture (NA)")
            example.append("1.4")
        if dark := [str(n) for n, light in enumerate(lights) if "wavelength" not in light]:
            which = f" of channel {', '.join(dark)}" if lights[1:] else ""
            missing.append(f"the emission wavelength{which}")
            example.append(("" if example else "wavelength=") + ",".join(["0.52"] * len(lights)))
        if unknown := [axis for axis, step in spacing.items() if step is None]:
            missing.append(f"the voxel size along {', '.join(unknown)}")
            example.append("spacing=" + "x".join(["0.3", "0.1", "0.1"][-len(spacing) :]))
        if missing:
            raise ValueError(
                f"the file does not state {' or '.join(missing)}; add what is missing to --psf, "
                f"with lengths in µm, as in {self.kind}:{','.join(example)}"
            )
