"""A PSF's file: reading it and saving it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fastflex._cli.psf_axes import AXES, channels_of, varies
from fastflex._restore.calibration.encoding import Encoding
from fastflex._support.checks import Array, require_finite
from fastflex.io import _formats
from fastflex.io._colour import gamma_of
from fastflex.io._files import load, save
from fastflex.io._image import UNNAMED, Image, has_alpha
from fastflex.io._source import Source


def _as_grid(image: Image) -> Image | None:
    """A grid that was saved with its axes, or a bare array that has too many for anything else."""
    data, saved = image.data, image.metadata.get("fastflex", {}).get("grid")
    if isinstance(saved, dict) and saved.get("axes", "").removeprefix("C") in AXES.values():
        data, axes = data.reshape(saved.get("shape")), saved["axes"]
    elif set(image.axes) <= set(UNNAMED + "YX") and (data.ndim in (6, 7) or _is_long(data, 5)):
        axes = "C" * (data.ndim % 2) + AXES[data.ndim // 2 * 2]
    else:
        return None
    return Image(data.astype(np.float64), axes, image.metadata)


def _is_long(data: Array, ndim: int) -> bool:
    return data.ndim == ndim and min(data.shape[:-2]) > 1


def _arranged(image: Image) -> Image:
    """The PSF's light in float64, with its axes in order.

    Q stands for either Z or C, and QQ for either CZ or the tiles of a grid.
    """
    if grid := _as_grid(image):
        return grid
    encoding = Encoding.checked(gamma_of(image.metadata), image.data.dtype)
    data, axes = encoding.decode(image.data.astype(np.float64)), image.axes
    if axes.endswith("S"):
        data = data[..., :-1] if has_alpha(image) else data
        data = data[..., :1] if (data == data[..., :1]).all() else data
    if axes == "X":
        data, axes = data[None], "YX"
    if "X" not in axes:
        axes = axes[:-2] + "YX"
    single = tuple(i for i, axis in enumerate(axes) if axis not in "YX" and data.shape[i] == 1)
    data = data.squeeze(single)
    letters = ["C" if a in "SCE" else a if a in "ZYX" else "Q" for a in np.delete([*axes], single)]
    order = np.argsort(["CQZYX".index(letter) for letter in letters], kind="stable")
    axes = "".join(letters[i] for i in order)
    if len(axes) > 4 or axes[:2] in ("CC", "ZZ"):
        raise ValueError(f"its axes are {image.axes}, and a PSF has at most channels, Z, Y and X")
    axes = "CZYX" if len(axes) == 4 and axes != "QQYX" else axes
    return Image(data.transpose(order), axes, image.metadata)


def placement(image: Image) -> dict[str, Any]:
    """The metadata by which a PSF is laid on an image's grid and channels."""
    keys = ("spacing", "units", "pixel_scale", "oversampling", "row_order")
    names = [{"name": each.get("name")} for each in image.metadata.get("channels", ())]
    kept = {key: image.metadata[key] for key in keys if key in image.metadata}
    return kept | ({"channels": names} if names and all(each["name"] for each in names) else {})


def read_psf(source: Source) -> Image:
    """The PSF in a file."""
    stored = load(replace(source, expected=("psf", "kernel")))
    try:
        require_finite("the PSF", stored.data)
        psf = _arranged(stored)
        if not all(channel.max() > 0 for channel in channels_of(psf)):
            raise ValueError("it holds no light, and a PSF needs a positive sum")
    except ValueError as error:
        raise ValueError(f"{source.path}: {error}") from None
    return Image(psf.data, psf.axes, placement(psf))


def check_psf_target(path: Path) -> _formats.Format:
    """The format in which ``--save-psf`` would write this file."""
    kind = _formats.by_name(path)
    if not (kind and kind.writable) or (kind.depths and kind is not _formats.PNG):
        raise ValueError(
            f"--save-psf must end in .tif, .fits, .npy, .npz, .zarr or .png, not {path.name}"
        )
    return kind


def _stored(psf: Image, kind: _formats.Format) -> Array:
    """The values that a file of this format gets."""
    spatial = tuple(axis for axis, letter in enumerate(psf.axes) if letter in "ZYX")
    data = (psf.data / psf.data.sum(axis=spatial, keepdims=True)).astype(np.float32)
    if not kind.depths:
        return data
    if data.ndim > 2:
        raise ValueError(f"a PNG cannot hold a PSF of shape {data.shape}; save it as a .tif")
    return np.rint(65535 * np.maximum(data, 0) / data.max()).astype(np.uint16)


def _for_file(psf: Image, kind: _formats.Format) -> Image:
    """Few formats have axes for the tiles of a grid, so they are in a row, and a record tells."""
    if not varies(psf):
        return psf
    if kind is _formats.NPY:
        if "Z" not in psf.axes and min(psf.data.shape[:-2]) == 1:
            raise ValueError("a .npy cannot say that one row of PSFs is a grid; save a .tif")
        return Image(psf.data, "Q" * psf.data.ndim)
    axes = "Q" + psf.axes.lstrip("CWVU")
    record = {"fastflex": {"grid": {"axes": psf.axes, "shape": psf.data.shape}}}
    return Image(
        psf.data.reshape(-1, *psf.data.shape[1 - len(axes) :]), axes, psf.metadata | record
    )


def holds_psf(path: Path, psf: Image) -> bool:
    """Whether the file has this PSF, up to the rounding in which CPUs differ."""
    data = _stored(psf, check_psf_target(path))
    try:
        found = load(Source(path, follow_links=True)).data
    except (ValueError, OSError):
        return False
    return found.size == data.size and np.allclose(found.ravel(), data.ravel(), 1e-4, 1e-9)


def save_psf(path: Path, psf: Image, *, overwrite: bool, advice: str) -> list[str]:
    """Write a PSF so that ``--psf`` reads it again. Returns warnings."""
    kind = check_psf_target(path)
    if not holds_psf(path, psf):
        if (exists := path.exists()) and not overwrite:
            raise ValueError(f"{path} exists, and does not hold this PSF; {advice}")
        path.parent.mkdir(parents=True, exist_ok=True)
        save(path, _for_file(replace(psf, data=_stored(psf, kind)), kind), kind, replace=exists)
    clipped = bool(kind.depths) and psf.data.min() < 0
    return [f"the PSF's negative values are 0 in {path}"] if clipped else []
