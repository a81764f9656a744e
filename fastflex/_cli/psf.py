"""What ``--psf`` asks for, and the PSF that this gives for each input."""

import argparse
import hashlib
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from fastflex._cli.formulas import FORMULAS, evaluate
from fastflex._cli.masks import masks_of
from fastflex._cli.pieces.layout import resolved_axes
from fastflex._cli.psf_axes import as_image, channels_of, each_psf, varies
from fastflex._cli.psf_file import placement, read_psf
from fastflex._cli.psf_optics import MICROSCOPES, Microscope
from fastflex._cli.psf_sampling import on_the_grid
from fastflex._cli.psf_views import Picture, channel_axis, depth_axis
from fastflex._cli.record import digest
from fastflex._imaging.psf_grid import values_of
from fastflex._restore.psf.estimation import estimated
from fastflex._restore.psf.grids import registered, stacked
from fastflex._restore.psf.measured import peak_offset, without_background
from fastflex._restore.psf.points import mean_point
from fastflex._restore.psf.preparation import corrected
from fastflex._support.checks import Array
from fastflex.io._colour import gamma_of
from fastflex.io._dataset import Part
from fastflex.io._files import load
from fastflex.io._image import Image
from fastflex.io._source import Source


@dataclass
class Request:
    """Where the PSFs of a run come from. It is small, and can be pickled."""

    refine: bool
    #: Whether a given PSF is prepared, and whether its background and its centre are forced.
    preparation: tuple[bool, bool, bool]
    #: The tiles of a grid from points, if they were given.
    tiles: list[int] | None
    #: A name, and digests of all that the PSF depends on besides the input.
    record: dict[str, str] = field(default_factory=dict)
    #: The PSF, or one for each channel, unless each input has its own.
    fixed: list[Image] = field(default_factory=list)
    #: Otherwise "estimate", "points", or the optics.
    method: str | Microscope = ""
    #: Warnings about the PSF's file, and what was done with it.
    notes: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    @property
    def per_input(self) -> bool:
        """Whether the inputs' PSFs differ by more than their grids."""
        return self.refine or not self.fixed


def _is_file(text: str) -> bool:
    # A folder of inputs may well be called "confocal". Only a Zarr store could be a PSF.
    return os.path.exists(text) and not (os.path.isdir(text) and text in ("points", *MICROSCOPES))


def psf_file(text: str) -> Path | None:
    """The file that one ``--psf`` reads."""
    name, _, rest = text.partition(":")
    return (
        Path(text) if _is_file(text) else Path(rest) if name.lower() == "points" and rest else None
    )


def _as_recorded(psf: Image, subtract: bool, centre: bool) -> Array:
    """What "sha256" has always been taken of: a file's PSF after 0.1.0's two forced steps."""
    channels = list(psf.data) if psf.axes.startswith(("C", "QQ")) else [psf.data]
    channels = [without_background(each) if subtract else each for each in channels]
    if centre:
        channels = [np.roll(each, -peak_offset(each), tuple(range(each.ndim))) for each in channels]
    return np.reshape(channels, psf.data.shape)


def _describe(request: Request, text: str, psf: Image) -> dict[str, str]:
    """Computed values differ between CPUs in their last bits, which "sha256" leaves out."""
    values = _as_recorded(psf, *request.preparation[1:])
    values = np.ascontiguousarray(values / (np.abs(values).max() or 1), "<f4")
    axes = psf.axes.replace("QQ", "CZ")
    rounded = hashlib.sha256(f"{axes}{values.shape}".encode() + values.tobytes())
    if _is_file(text):
        exact = hashlib.sha256(np.ascontiguousarray(psf.data, "<f8").data).hexdigest()
    else:
        exact = (
            "" if psf_file(text) else repr([float(n) for n in text.partition(":")[2].split(",")])
        )
    return {
        "name": Path(text).name,
        "sha256": rounded.hexdigest(),
        "as_used": digest([exact, psf.metadata]),
    }


def _fixed(text: str, arguments: argparse.Namespace, request: Request) -> Image:
    """The PSF of a file, a formula or a file of beads."""
    if path := psf_file(text):
        source = Source(path, arguments.psf_index, "--psf-index", notes=request.notes)
        source.follow_links = arguments.follow_links
        if _is_file(text):
            return read_psf(source)
        beads = load(source, lazy=True)
        picture = Picture(
            beads, masks_of(Part("", beads), beads, None), gamma=gamma_of(beads.metadata)
        )
        try:
            psf = _from_points(picture, request.remarks, request.tiles)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        return Image(psf.data, psf.axes, placement(beads))
    if text.partition(":")[0].lower() in FORMULAS:
        return Image(data := evaluate(text), "ZYX"[-data.ndim :])
    formulas = ", ".join(usage.split(", ")[0] for _, _, usage in FORMULAS.values())
    others = "points:FILE" if arguments.psf[1:] else "points, points:FILE, widefield or confocal"
    raise ValueError(f"the PSF {text!r} is neither a file nor a formula: {formulas}, {others}")


def _alone(axes: str) -> str:
    """The axes of a PSF that is known to be one channel's."""
    return axes.replace("QQ", "VU").replace("Q", "Z")


def read_request(arguments: argparse.Namespace) -> Request:
    """Understand ``--psf`` and the options that go with it, and read the files that it names."""
    wanted = arguments.prepare_psf and arguments.boundary == "unknown"
    texts = arguments.psf or ["estimate"]
    read = any(map(_is_file, arguments.psf or ()))
    preparation = wanted, read and arguments.subtract_psf_background, read and arguments.centre_psf
    request = Request(bool(arguments.refine_psf), preparation, arguments.psf_grid)
    if request.tiles and not any(text.lower().partition(":")[0] == "points" for text in texts):
        raise ValueError("--psf-grid goes with --psf points; a PSF's file has its own grid")
    name, _, rest = texts[0].lower().partition(":")
    found = name in MICROSCOPES or (name in ("points", "estimate") and not rest)
    if found and not texts[1:] and not (arguments.psf and _is_file(texts[0])):
        if request.refine and name == "estimate":
            raise ValueError("--refine-psf mends the PSF that --psf gives, and there is none")
        request.method = method = Microscope.parse(texts[0]) if name in MICROSCOPES else name
        recipe = (name, sorted(method.given.items())) if isinstance(method, Microscope) else name
        request.record = {
            "name": texts[0],
            "sha256": hashlib.sha256(repr(recipe).encode()).hexdigest(),
        }
        return request
    request.fixed = [_fixed(text, arguments, request) for text in texts]
    request.record, *others = records = list(map(partial(_describe, request), texts, request.fixed))
    if others:
        if {_alone(psf.axes).lstrip("WVU") for psf in request.fixed} not in ({"YX"}, {"ZYX"}):
            raise ValueError("each --psf must be one channel's, and all planes or all volumes")
        request.record = {key: digest([each[key] for each in records]) for key in request.record}
        request.record["name"] = ", ".join(each["name"] for each in records)
    return request


def psf_for(request: Request, picture: Picture, remarks: list[str], notes: list[str]) -> Image:
    """The PSF of a picture, with remarks for its line and warnings. Only a part of it is read."""
    image = picture.image
    remarks += request.remarks
    with _collecting(notes):
        if request.fixed:
            psf = _given(request, image, remarks, notes)
        elif isinstance(request.method, Microscope):
            axes = "YX" if depth_axis(image) is None else "ZYX"
            psfs, remark = request.method.psfs(image, axes, channel_axis(image)[1], notes)
            psf = as_image(psfs, image)
            if "spacing" in request.method.given:  # Then the file's is absent, or wrong.
                psf.metadata.clear()
            remarks.append(remark)
        elif request.method == "points":
            psf = _from_points(picture, remarks, request.tiles, automatic=not request.refine)
        else:
            psf = _estimated(picture, remarks)
        return _refined(psf, picture, remarks) if request.refine else psf


def _given(request: Request, image: Image, remarks: list[str], notes: list[str]) -> Image:
    """The PSFs of files and formulas. They are prepared first, as resampling hides a floor."""
    laid = []

    def correct(which: str, psf: Array) -> Array:
        psf, told = corrected(psf, *request.preparation)
        notes.extend(which + note for note in told)
        return psf

    for psf in request.fixed:
        axes = _alone(psf.axes) if request.fixed[1:] else resolved_axes(image, psf)[1]
        psf = replace(psf, axes=axes)
        ready = [
            each_psf(partial(correct, f"channel {number}: " * axes.startswith("C")), channel)
            for number, channel in enumerate(channels_of(psf))
        ]
        psf.data = stacked(ready) if axes.startswith("C") else ready[0]
        laid.append(on_the_grid(psf, image, remarks, notes))
    return as_image([each.data for each in laid], image) if laid[1:] else laid[0]


@contextmanager
def _collecting(notes: list[str]) -> Iterator[None]:
    """Add to `notes` what the library warns of, once each."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    notes += dict.fromkeys(str(w.message) for w in caught or () if w.category is UserWarning)


def _from_points(
    picture: Picture, remarks: list[str], tiles: list[int] | None, automatic: bool = False
) -> Image:
    """The PSF of each channel in these `tiles`. An `automatic` grid is made if one is needed."""
    image = picture.image
    if not {"X", "Y"} <= set(image.axes):
        raise ValueError(f"the file does not say which axes of {image.data.shape} are Y and X")
    channels, psfs, said, needs = picture.views(volume=True, rgb=False), [], [], []
    for number, (view, hidden) in enumerate(channels):
        which = f"channel {number}: " if channels[1:] else ""
        if tiles and len(tiles) > view.ndim:
            raise ValueError("--psf-grid has tiles along Z, and the picture is not a volume")
        grid = [1] * (view.ndim - len(tiles)) + tiles if tiles and max(tiles) > 1 else None
        try:
            psf, census = mean_point(view, mask=hidden, gamma=picture.gamma, grid=grid)
        except ValueError as error:
            raise ValueError(f"{which}{error}") from None
        psfs.append(values_of(psf))
        needs += [census.needs_grid] if census.needs_grid else []
        what = f"{' × '.join(map(str, grid))} PSFs" if grid else "PSF"
        said.append(f"{which}{what} from {census}")
    if needs and not tiles:
        wanted = np.max(needs, axis=0).tolist()
        if automatic:
            return _from_points(picture, remarks, wanted)
        flag = f"--psf-grid {'x'.join(map(str, wanted))}"
        said.append(f"the points change over their frame, which {flag} would follow")
    remarks += said
    return as_image(psfs, image)


def _estimated(picture: Picture, remarks: list[str]) -> Image:
    if depth_axis(picture.image) is not None:
        raise ValueError(
            "a volume needs a PSF. Give a measured one with --psf FILE, take it from beads with "
            "--psf points or --psf points:FILE, or compute it from the optics with --psf widefield "
            "or --psf confocal. If its planes are separate pictures, name its axes with --axes"
        )
    rgb = picture.rgb and channel_axis(picture.image)[0] is not None
    found = [
        estimated(view, None, None, hidden, rgb, picture.gamma, picture.threads)
        for view, hidden in picture.views(volume=False, rgb=rgb)
    ]
    sides = (" × ".join(map(str, each.psf.shape)) for each in found)
    kinds = (
        each.kind + f" of {side}" * (each.psf.size > 1)
        for each, side in zip(found, sides, strict=True)
    )
    remarks.append(f"PSF estimated: {', '.join(dict.fromkeys(kinds))}")
    return as_image(registered([each.psf for each in found]), picture.image)


def _refined(psf: Image, picture: Picture, remarks: list[str]) -> Image:
    image, starts = picture.image, channels_of(psf)
    if varies(psf):
        raise ValueError("--refine-psf mends one PSF, and not a grid of them")
    rgb = picture.rgb and channel_axis(image)[0] is not None and len(starts) == 1
    channels = picture.views(starts[0].ndim == 3, rgb)
    if len(starts) not in (1, len(channels)) or starts[0].ndim > channels[0][0].ndim - rgb:
        raise ValueError(
            f"the PSF, of shape {psf.data.shape}, does not fit an image with axes {image.axes} and "
            f"shape {tuple(image.data.shape)}; name its axes with --axes"
        )
    mended = [
        estimated(
            view, None, starts[number % len(starts)], hidden, rgb, picture.gamma, picture.threads
        )
        for number, (view, hidden) in enumerate(channels)
    ]
    remarks.append(f"PSF refined: {', '.join(each.kind for each in mended)}")
    return as_image([each.psf for each in mended], image)
