"""A before-and-after picture, with the PSF beside it and the diagnostics below."""

import math
from pathlib import Path

import numpy as np
import PIL.Image
from PIL import ImageDraw, ImageFont, PngImagePlugin

from fastflex._cli.psf_axes import channels_of, varies
from fastflex._support.atomic import whole_or_nothing
from fastflex._support.checks import Array
from fastflex.io._image import Image, axes_order, has_alpha

# Larger images are cropped and not reduced, since a reduction hides blur.
_LARGEST, _SMALLEST = 1024, 384
_GAP, _CAPTION, _PSF_SIDE = 8, 28, 176
# Restoring a volume can raise its contrast by far more than this factor.
_OWN_SCALE = 4
_MARK = ("Software", "fastflex preview")
_KEY = "Comment"
# The residual is black and white at this many deviations of the noise.
_RESIDUAL = 4


def made_for(path: Path) -> str | None:
    """If `path` is a preview, which may be replaced without asking, the key that it was given."""
    try:
        with PngImagePlugin.PngImageFile(path) as picture:
            ours = picture.info.get(_MARK[0]) == _MARK[1]
            return str(picture.info.get(_KEY, "")) if ours else None
    except (OSError, SyntaxError, ValueError):
        return None


def is_preview(path: Path) -> bool:
    """Whether `path` is an earlier preview."""
    return made_for(path) is not None


def shown(image: Image) -> tuple[slice, ...]:
    """The middle of the middle plane, of the first channel and time point."""
    region = []
    for axis, size in zip(image.axes, image.data.shape, strict=True):
        start, length = size // 2 if axis in "ZQI" else 0, 1
        if axis in "YX":
            start, length = max(0, (size - _LARGEST) // 2), min(size, _LARGEST)
        elif axis == "S" and size - has_alpha(image) == 3:
            length = 3
        region.append(slice(start, start + length))
    return tuple(region)


def _plane(image: Image) -> Array:
    """What is `shown`, with any colours last."""
    plane = np.transpose(image.data[shown(image)], axes_order(image.axes, "YXS"))
    plane = plane[..., 0] if "S" in image.axes and plane.shape[-1] == 1 else plane
    plane = plane.reshape(plane.shape[image.data.ndim - 2 - ("S" in image.axes) :])
    return np.where(plane == image.metadata.get("nodata", np.nan), np.nan, plane.astype(float))


def _range(plane: Array) -> tuple[float, float, bool]:
    """The value shown as black, the span to white, and whether most of the plane is faint."""
    finite = plane[np.isfinite(plane)]
    if not finite.size:
        return 0, 1, False
    low, middle, high = np.percentile(finite, [0.5, 50, 99.9])
    span = (high - low) or np.ptp(finite) or 1
    return low, span, middle - low < 0.1 * span


def _shade(plane: Array, low: float, span: float, faint: bool) -> Array:
    shade = (plane - low) / span
    return np.arcsinh(20 * shade) / np.arcsinh(20) if faint else shade


def _panels(before: Array, after: Array, photograph: bool) -> dict[str, Array]:
    """Captions, and shades from 0 to 1: on one scale, unless that would hide the blurred plane."""
    if photograph:
        return {"before": before / 255, "after": after / 255}
    own, shared = _range(before), _range(after)
    if _OWN_SCALE * own[1] < shared[1]:
        caption = f"before, at {shared[1] / own[1]:.0f} times the contrast"
        return {caption: _shade(before, *own), "after": _shade(after, *shared)}
    return {"before": _shade(before, *shared), "after": _shade(after, *shared)}


def _diagnostic_panels(residual: Array, set_aside: Array, before: Array) -> dict[str, Array]:
    """Captions and shades. The pixels set aside are red, on the picture `before` made pale."""
    marked = np.atleast_3d(set_aside).any(axis=-1, keepdims=True)
    pale = 0.5 + np.atleast_3d(before).mean(axis=-1, keepdims=True).clip(0, 1) / 2
    return {
        f"residual, to {_RESIDUAL} times the noise": 0.5 + residual / (2 * _RESIDUAL),
        f"set aside: {marked.sum()} of these pixels": np.where(marked, (1, 0, 0), pale),
    }


def _psf_panels(psf: Image) -> dict[str, Array]:
    """Captions, and shades of the first channel's PSF: its middle plane, and a cut along Z."""
    data = channels_of(psf)[0]
    caption = f"PSF, {' x '.join(map(str, data.shape[-2 - ('Z' in psf.axes) :]))}"
    if varies(psf):
        # The tiles lie as in the picture: in a volume, those of its middle row along Z.
        tiles, caption = data.shape[: data.ndim // 2], "PSFs" + ", Z by X" * (data.ndim > 4)
        data = data[:, tiles[1] // 2, :, :, data.shape[4] // 2] if data.ndim > 4 else data
        data = np.block([[tile / tile.max() for tile in row] for row in data])
    # The root shows the faint parts.
    shades = np.sqrt(np.maximum(data, 0) / data.max())
    if data.ndim == 2:
        return {caption: shades}
    return {caption: shades[len(data) // 2], "PSF, Z by X": shades[:, data.shape[1] // 2]}


def _picture(shade: Array, upwards: bool) -> PIL.Image.Image:
    pixels = np.rint(255 * np.clip(np.nan_to_num(shade), 0, 1)).astype(np.uint8)
    return PIL.Image.fromarray(pixels[::-1] if upwards else pixels)


def save_preview(
    path: Path, before: Image, after: Image, psf: Image, diagnostics: list[Image], key: str
) -> None:
    """Show `before`, `after` and the PSF, and below them any residual and pixels set aside."""
    planes = [_plane(before), _plane(after)]
    photograph = before.data.dtype == np.uint8 and planes[0].max() > 127
    panels = _panels(planes[0], planes[1], photograph)
    if diagnostics:
        residual, set_aside = map(_plane, diagnostics)
        panels |= _diagnostic_panels(residual, set_aside, next(iter(panels.values())))
    zoom = math.ceil(_SMALLEST / max(planes[0].shape[:2]))
    height, width = (zoom * size for size in planes[0].shape[:2])
    column = max(width, 256)
    # Astronomers put the first row at the bottom.
    upwards = "fits_header" in before.metadata and before.metadata.get("row_order") != "TOP-DOWN"
    placed = []
    for n, (caption, shade) in enumerate(panels.items()):
        corner = _GAP + n % 2 * (column + _GAP), _CAPTION + n // 2 * (height + _CAPTION)
        placed.append((caption, _picture(shade, upwards), (width, height), corner))
    for n, (caption, shade) in enumerate(_psf_panels(psf).items()):
        scale = _PSF_SIDE // max(shade.shape) or _PSF_SIDE / max(shade.shape)
        size = math.ceil(scale * shade.shape[1]), math.ceil(scale * shade.shape[0])
        corner = 2 * column + 3 * _GAP, _CAPTION + n * (_PSF_SIDE + _CAPTION)
        placed.append((caption, _picture(shade, upwards), size, corner))
    right = 2 * column + 4 * _GAP + _PSF_SIDE
    bottom = max(corner[1] + size[1] for _, _, size, corner in placed) + _GAP
    sheet = PIL.Image.new("RGB", (right, bottom), "white")
    for caption, picture, size, (left, top) in placed:
        sheet.paste(picture.resize(size, PIL.Image.Resampling.NEAREST), (left, top))
        ImageDraw.Draw(sheet).text((left, top - 23), caption, "black", ImageFont.load_default(16))
    mark = PngImagePlugin.PngInfo()
    mark.add_text(*_MARK)
    mark.add_text(_KEY, key)
    path.parent.mkdir(parents=True, exist_ok=True)
    with whole_or_nothing(path) as draft:
        sheet.save(draft, "PNG", pnginfo=mark)
