"""A PSF laid on an image's grid: its rows, its channels and the size of its pixels."""

import math
from functools import partial

import numpy as np

from fastflex._cli.psf_axes import as_image, each_psf
from fastflex._cli.psf_file import placement
from fastflex._cli.psf_optics import voxel_length
from fastflex._restore.psf.grids import centroid, resample
from fastflex._support.checks import Array
from fastflex.io._image import Image

# Voxel sizes that differ by a smaller share are the same, rounded in two ways.
_SAME_SPACING = 0.02


def _names(image: Image) -> list[str]:
    return [each["name"].strip().casefold() for each in placement(image).get("channels", ())]


def _by_name(psf: Image, image: Image, remarks: list[str]) -> list[Array]:
    """The PSF's channels in the order of the image's, where the two share their names."""
    channels, own, wanted = list(psf.data), _names(psf), _names(image)
    if own == wanted or len(set(own)) != len(channels) or not set(own) & set(wanted):
        return channels
    if set(wanted) <= set(own):
        remarks.append("PSF's channels matched by name")
        return [channels[own.index(name)] for name in wanted]
    if any(name in own and own.index(name) != at for at, name in enumerate(wanted)):
        raise ValueError(
            f"the PSF's channels are {', '.join(own)}, and the image's {', '.join(wanted)}; give "
            "--psf once for each channel"
        )
    return channels


def _steps(psf: Image, image: Image, axis: str) -> tuple[float, float, str]:
    """The PSF's spacing, the image's and their unit, by the best that both files state."""
    if (old := voxel_length(psf, axis)) and (new := voxel_length(image, axis)):
        return old, new, "µm"
    old, new = (each.metadata.get("pixel_scale", {}).get(axis) for each in (psf, image))
    if old and new:
        return old, new, "arcseconds"
    fine, coarse = (each.metadata.get("oversampling", 1) for each in (psf, image))
    return (1 / fine, 1 / coarse, "pixels") if axis in "YX" else (1, 1, "")


def _about_a_pixel(psf: Array) -> Array:
    """Oversampling puts the centre of an even side between two samples. This moves it onto one."""
    from scipy.ndimage import shift

    even = np.array([0] * (psf.ndim - 2) + [1 - size % 2 for size in psf.shape[-2:]])
    between = even * (np.abs(centroid(psf)) > 0.25)
    moved = shift(np.pad(psf, [(0, n) for n in even]), between / 2, mode="grid-constant")
    return np.maximum(moved, min(psf.min(), 0))


def on_the_grid(psf: Image, image: Image, remarks: list[str], notes: list[str]) -> Image:
    """The PSF as the image's pixels see it, as far as both files state how they differ."""
    channels = _by_name(psf, image, remarks) if psf.axes.startswith("C") else [psf.data]
    orders = {each.metadata.get("row_order") for each in (psf, image)}
    if orders == {"TOP-DOWN", "BOTTOM-UP"}:
        rows = tuple(at - len(psf.axes) for at, axis in enumerate(psf.axes) if axis in "VY")
        channels = [np.flip(channel, rows) for channel in channels]
        remarks.append("PSF flipped to the picture's ROWORDER")
    axes = psf.axes.lstrip("CWVU")
    steps = {axis: _steps(psf, image, axis) for axis in axes}
    changes = {a: s for a, s in steps.items() if not math.isclose(*s[:2], rel_tol=_SAME_SPACING)}
    if changes:
        listed = (f"{old:.4g} to {new:.4g} {u} along {a}" for a, (old, new, u) in changes.items())
        remarks.append(f"PSF resampled from {', '.join(listed)}")
        if any(old > 4 * new for old, new, _ in changes.values()):
            notes.append(
                "the PSF's voxels are far larger than the image's; check what its file states"
            )
        if all(unit != "µm" for *_, unit in changes.values()):
            channels = [each_psf(_about_a_pixel, channel) for channel in channels]
        spacing, to = zip(*(changes.get(axis, (1, 1))[:2] for axis in axes), strict=True)
        channels = [each_psf(partial(resample, spacing=spacing, to=to), each) for each in channels]
    return as_image(channels, image)
