"""``--psf widefield`` and ``--psf confocal``: the optics, as given or as the file states them."""

import math
from dataclasses import dataclass
from typing import Any

from fastflex._cli.psf_views import depth_axis
from fastflex._imaging.psf_grid import values_of
from fastflex._restore.psf.optics import confocal, photons_absorbed, shape_for_stack, widefield
from fastflex._support.checks import Array
from fastflex.io._image import Image, spacing_in_metres

MICROSCOPES = ("widefield", "confocal")
_INDICES = {"air": 1.0, "water": 1.333, "silicone": 1.406, "glycerol": 1.47, "oil": 1.515}
_KEYS = ("na", "wavelength", "immersion", "medium", "depth", "spacing", "shape")
_CONFOCAL_KEYS = ("excitation", "pinhole")
# What a file calls the values that each channel has its own of.
_CHANNEL_KEYS = {"wavelength": "emission", "excitation": "excitation", "pinhole": "pinhole"}
# A larger pixel, in metres, is one on paper: a file's dots per inch.
_LARGEST_PIXEL = 2e-5


def voxel_length(image: Image, axis: str) -> float | None:
    """The spacing in µm along an axis, if the file states one that a microscope could have."""
    metres = spacing_in_metres(image.metadata, axis)
    return 1e6 * metres if metres and (axis == "Z" or metres < _LARGEST_PIXEL) else None


def _is_multiphoton(light: dict[str, float]) -> bool:
    known = light.get("excitation", 0) > 0 and light.get("wavelength", 0) > 0
    return known and photons_absorbed(light["excitation"], light["wavelength"]) > 1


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
            most = 3 if key in ("spacing", "shape") else 1
            most = len(given[key]) if key in (*_CHANNEL_KEYS, "depth") else most
            whole = key != "shape" or all(n >= 1 and n.is_integer() for n in numbers)
            if (
                key not in keys
                or len(given[key]) > most
                or not (whole and all(map(math.isfinite, numbers)))
            ):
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
        for key in self.given.keys() & {"na", "immersion", "medium", "depth"}:
            options[key] = values if (values := self.given[key])[1:] else values[0]
        given = self._by_axis("spacing")
        spacing = [given[axis] if axis in given else voxel_length(image, axis) for axis in axes]
        if sides := self._by_axis("shape"):
            if not set(axes) <= set(sides):
                raise ValueError("a volume needs three sides in --psf, such as shape=41x65x65")
            options["shape"] = [int(sides[axis]) for axis in axes]
        lights = [self._light(image, channel, channels) for channel in range(channels)]
        self._require(options, dict(zip(axes, spacing, strict=True)), lights)
        if "immersion" not in options and options["na"] < _INDICES["water"]:
            warnings.append(
                "the file does not state the immersion, and oil is assumed; if that is wrong, add "
                "immersion=air or immersion=water to --psf"
            )
        if stated.get("modality", self.kind).replace("multiphoton", "confocal") != self.kind:
            warnings.append(f"the file says that it is {stated['modality']}, not {self.kind}")
        lights = lights[:1] if all(light == lights[0] for light in lights) else lights
        if self.kind == "widefield" and axes == "ZYX" and not sides:
            planes = image.data.shape[depth_axis(image) or 0]
            stack = planes, *(image.data.shape[image.axes.index(axis)] for axis in "YX")
            longest = max(light["wavelength"] for light in lights)
            options["shape"] = shape_for_stack(
                stack, wavelength=longest, spacing=spacing, **options
            )
        model = confocal if self.kind == "confocal" else widefield
        colours = ", ".join(f"{light['wavelength']:.4g}" for light in lights)
        kind = "multiphoton" if any(map(_is_multiphoton, lights)) else self.kind
        remark = (
            f"{kind} PSF for NA {options['na']:.3g}, immersion "
            f"{options.get('immersion', _INDICES['oil']):.4g}, wavelength {colours} µm and voxels "
            f"of {' × '.join(f'{step:.4g}' for step in spacing)} µm"
        )
        return [values_of(model(spacing=spacing, **options, **each)) for each in lights], remark

    def _by_axis(self, key: str) -> dict[str, float]:
        """One number is for Y and X. Z comes before them."""
        given = self.given.get(key, [])
        return dict(zip("XYZ", given[::-1] * (2 if len(given) == 1 else 1), strict=False))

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
        if (
            self.kind == "confocal"
            and image.metadata.get("optics", {}).get("modality") == "multiphoton"
        ):
            if "excitation" in light:
                light.setdefault("wavelength", light["excitation"] / 2)
            if not _is_multiphoton(light) and "excitation" not in self.given:
                raise ValueError(
                    "the file is multiphoton, and does not state its laser's wavelength; add it "
                    "to --psf in µm, as in confocal:excitation=0.92"
                )
        if _is_multiphoton(light) and "pinhole" not in self.given:
            # The light seldom passes the pinhole whose setting the file states.
            light.pop("pinhole", None)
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
