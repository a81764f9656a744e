"""What ``--psf`` asks for, and the PSF that this gives for each input."""

import hashlib
import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fastflex._cli.formulas import FORMULAS, evaluate
from fastflex._cli.psf_file import read_psf
from fastflex._cli.psf_optics import MICROSCOPES, Microscope, voxel_length
from fastflex._cli.psf_views import channel_axis, depth_axis, views
from fastflex._cli.record import describe_psf
from fastflex._restore.psf.estimation import estimated
from fastflex._restore.psf.grids import registered, resample, stacked
from fastflex._restore.psf.points import mean_point
from fastflex._support.checks import Array
from fastflex.io._files import load
from fastflex.io._image import Image
from fastflex.io._source import Source

# Voxel sizes that differ by a smaller share are the same, rounded in two ways.
_SAME_SPACING = 0.02


@dataclass(frozen=True)
class Request:
    """Where the PSFs of a run come from. It is small, and can be pickled."""

    #: A name, and a digest of all that the PSF depends on besides the input.
    record: dict[str, str]
    #: The PSF, unless each input has its own.
    fixed: Image | None = None
    #: Otherwise "estimate", "points", or the optics.
    method: str | Microscope = ""
    refine: bool = False
    #: Warnings about the PSF's file, and what was done with it.
    notes: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    @property
    def per_input(self) -> bool:
        """Whether the inputs' PSFs differ by more than their grids."""
        return self.refine or self.fixed is None


@dataclass(frozen=True)
class Found:
    """An input's PSF, with remarks for its line of output, and warnings."""

    psf: Image
    remarks: list[str]
    warnings: list[str]


def psf_files(text: str | None) -> list[Path]:
    """The files that ``--psf`` reads."""
    if text and os.path.exists(text):
        return [Path(text)]
    name, _, rest = (text or "").partition(":")
    return [Path(rest)] if name.lower() == "points" and rest else []


def read_request(
    text: str | None, index: int | str | None, *, subtract: bool, centre: bool, refine: bool
) -> Request:
    """Understand ``--psf`` and the options that go with it, and read the file that it names."""
    text = "estimate" if text is None else text
    name, _, rest = text.partition(":")
    name, notes, remarks = name.lower(), list[str](), list[str]()
    # A folder of inputs may well be called "confocal". Only a Zarr store could be a PSF.
    if os.path.exists(text) and not (os.path.isdir(text) and text in ("points", *MICROSCOPES)):
        psf, notes = read_psf(text, index, subtract=subtract, centre=centre)
    elif name in FORMULAS:
        data = evaluate(text)
        psf = Image(data, "ZYX"[-data.ndim :])
    elif name == "points" and rest:
        beads = load(Source(Path(rest), index, "--psf-index", notes=notes), lazy=True)
        try:
            psf = _from_points(beads, None, remarks)
        except ValueError as error:
            raise ValueError(f"{rest}: {error}") from None
    elif name in MICROSCOPES or (name in ("points", "estimate") and not rest):
        if refine and name == "estimate":
            raise ValueError("--refine-psf mends the PSF that --psf gives, and there is none")
        method = Microscope.parse(text) if name in MICROSCOPES else name
        recipe = (name, sorted(method.given.items())) if isinstance(method, Microscope) else name
        digest = hashlib.sha256(repr(recipe).encode()).hexdigest()
        return Request({"name": text, "sha256": digest}, method=method, refine=refine)
    else:
        formulas = ", ".join(usage.split(", ")[0] for _, _, usage in FORMULAS.values())
        raise ValueError(
            f"the PSF {text!r} is neither a file nor a formula: {formulas}, points, points:FILE, "
            "widefield or confocal"
        )
    return Request(describe_psf(text, psf), psf, refine=refine, notes=notes, remarks=remarks)


def psf_for(
    request: Request,
    image: Image,
    *,
    mask: Image | None = None,
    rgb: bool = False,
    gamma: float | str = 1.0,
    threads: int | None = None,
) -> Found:
    """The PSF of an image whose axes are named. Of a large image, only a part is read."""
    remarks, notes = list(request.remarks), list[str]()
    rgb = rgb and channel_axis(image)[0] is not None
    options: dict[str, Any] = {"rgb": rgb, "gamma": gamma, "threads": threads}
    with _collecting(notes):
        if request.fixed:
            psf = _on_the_grid(request.fixed, image, remarks, notes)
        elif isinstance(request.method, Microscope):
            axes = "YX" if depth_axis(image) is None else "ZYX"
            psfs, remark = request.method.psfs(image, axes, channel_axis(image)[1], notes)
            psf = _stacked(psfs, image)
            if "spacing" in request.method.given:  # Then the file's is absent, or wrong.
                psf.metadata.clear()
            remarks.append(remark)
        elif request.method == "points":
            psf = _from_points(image, mask, remarks, gamma)
        else:
            psf = _estimated(image, mask, options, remarks, notes)
        if request.refine:
            psf = _refined(psf, image, mask, options, remarks)
    return Found(psf, remarks, notes)


@contextmanager
def _collecting(notes: list[str]) -> Iterator[None]:
    """Add to `notes` what the library warns of, once each."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    notes += dict.fromkeys(str(w.message) for w in caught or () if w.category is UserWarning)


def _stacked(psfs: list[Array], image: Image) -> Image:
    """One PSF, or one for each channel, as an image with the voxel size of `image`."""
    data, axes = stacked(psfs), "ZYX"[-psfs[0].ndim :]
    sizes = {
        key: {axis: value for axis, value in image.metadata[key].items() if axis in axes}
        for key in image.metadata.keys() & {"spacing", "units"}
    }
    return Image(data, "C" + axes, sizes) if psfs[1:] else Image(data[0], axes, sizes)


def _from_points(
    image: Image, mask: Image | None, remarks: list[str], gamma: float | str = 1.0
) -> Image:
    if not {"X", "Y"} <= set(image.axes):
        raise ValueError(f"the file does not say which axes of {image.data.shape} are Y and X")
    psfs, channels = [], views(image, mask, volume=True, rgb=False)
    for number, (view, hidden) in enumerate(channels):
        which = f"channel {number}: " if channels[1:] else ""
        try:
            psf, census = mean_point(view, mask=hidden, gamma=gamma)
        except ValueError as error:
            raise ValueError(f"{which}{error}") from None
        psfs.append(psf)
        remarks.append(f"{which}PSF from {census}")
    return _stacked(psfs, image)


def _estimated(
    image: Image, mask: Image | None, options: dict[str, Any], remarks: list[str], notes: list[str]
) -> Image:
    if depth_axis(image) is not None:
        raise ValueError(
            "a volume needs a PSF. Give a measured one with --psf FILE, take it from beads with "
            "--psf points or --psf points:FILE, or compute it from the optics with --psf widefield "
            "or --psf confocal. If its planes are separate pictures, name its axes with --axes"
        )
    if "T" in image.axes and image.data.shape[image.axes.index("T")] > 1:
        notes.append("the PSF is that of the first time point, and is used for all")
    channels = views(image, mask, volume=False, rgb=options["rgb"])
    found = [estimated(view, None, None, hidden, **options) for view, hidden in channels]
    sides = (" × ".join(map(str, each.psf.shape)) for each in found)
    kinds = (
        each.kind + f" of {side}" * (each.psf.size > 1)
        for each, side in zip(found, sides, strict=True)
    )
    remarks.append(f"PSF estimated: {', '.join(dict.fromkeys(kinds))}")
    return _stacked(registered([each.psf for each in found]), image)


def _channels(psf: Image, image: Image) -> list[Array]:
    """The PSF of each channel, or one for all. An axis with no name is Z if the image has depth."""
    several = psf.axes[0] == "C" or (psf.axes[0] == "Q" and depth_axis(image) is None)
    return list(psf.data) if several else [psf.data]


def _refined(
    psf: Image, image: Image, mask: Image | None, options: dict[str, Any], remarks: list[str]
) -> Image:
    starts = _channels(psf, image)
    options = options | {"rgb": options["rgb"] and len(starts) == 1}
    channels = views(image, mask, starts[0].ndim == 3, options["rgb"])
    if (
        len(starts) not in (1, len(channels))
        or starts[0].ndim > channels[0][0].ndim - options["rgb"]
    ):
        raise ValueError(
            f"the PSF, of shape {psf.data.shape}, does not fit an image with axes {image.axes} and "
            f"shape {tuple(image.data.shape)}; name its axes with --axes"
        )
    mended = [
        estimated(view, None, starts[number % len(starts)], hidden, **options)
        for number, (view, hidden) in enumerate(channels)
    ]
    remarks.append(f"PSF refined: {', '.join(each.kind for each in mended)}")
    return _stacked([each.psf for each in mended], image)


def _on_the_grid(psf: Image, image: Image, remarks: list[str], notes: list[str]) -> Image:
    """The PSF at the image's voxel size, along the axes for which both files state one."""
    axes = psf.axes.removeprefix("C").replace("Q", "Z")
    steps = {axis: (voxel_length(psf, axis), voxel_length(image, axis)) for axis in axes}
    changes = {
        axis: (old, new)
        for axis, (old, new) in steps.items()
        if old and new and not math.isclose(old, new, rel_tol=_SAME_SPACING)
    }
    if not changes:
        return psf
    listed = (f"{old:.4g} to {new:.4g} µm along {axis}" for axis, (old, new) in changes.items())
    remarks.append(f"PSF resampled from {', '.join(listed)}")
    if any(old > 4 * new for old, new in changes.values()):
        notes.append("the PSF's voxels are far larger than the image's; check what its file states")
    spacing, to = zip(*(changes.get(axis, (1, 1)) for axis in axes), strict=True)
    channels = psf.data if psf.axes.startswith("C") else [psf.data]
    return _stacked([resample(channel, spacing, to) for channel in channels], image)
