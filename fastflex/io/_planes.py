"""A folder of planes as one volume."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fastflex._support.checks import Array
from fastflex.io import _formats
from fastflex.io._dataset import Dataset, Part, listing
from fastflex.io._files import files_of, open_dataset
from fastflex.io._image import Image
from fastflex.io._lazy import Lazy, Region, by_frames
from fastflex.io._source import Refused, Source, errors_naming

# These describe one plane's file, and would be wrong for the volume.
_OF_ONE_FILE = (
    "fastflex",
    "imagej",
    "tiff_json",
    "ome",
    "ome_xml",
    "ome_image",
    "zarr",
    "npz_name",
)


# What stands before a channel's number in the names that microscopes' programs export.
_CHANNEL = re.compile(r"(^|[^a-z])(c|ch|chan|channel|w)[_ =-]?$")


def planes_in(folder: Path) -> list[Path]:
    """The image files of a folder."""
    named = filter(_formats.is_image_name, folder.iterdir())
    return sorted(p for p in named if p.is_file() and p.name[0] != ".")


class _Volume(Lazy):
    """`files` has the leading axes."""

    def __init__(self, files: Array, source: Source, plane: Any) -> None:
        super().__init__((*files.shape, *plane.shape), plane.dtype)
        self.files, self.source = files, source

    def read(self, region: Region) -> Array:
        def plane(at: tuple[int, ...], rest: Region) -> Array:
            with open_dataset(replace(self.source, path=self.files[at], notes=[])) as dataset:
                return dataset.images[0].image.data[rest]

        return by_frames(region, self.files.ndim, plane)


def _described(image: Image) -> str:
    return f"{image.data.dtype} with axes {image.axes} and shape {image.data.shape}"


def _plane(path: Path, source: Source) -> Image:
    with open_dataset(replace(source, path=path, notes=[])) as dataset:
        if len(dataset.images) > 1:
            raise ValueError(f"{path} holds several images; choose one with {source.option}")
        return dataset.images[0].image


def _numbers(files: list[Path], number: str) -> list[tuple[str, list[float]]]:
    """The numbers that differ between the names, each with the text before it."""
    pieces = [re.split(f"({number})", path.name.lower()) for path in files]
    columns = []
    for at in range(1, min(map(len, pieces)), 2):
        texts = [each[at] for each in pieces]
        # A hyphen that all have is no sign.
        signed = not all(text.startswith("-") for text in texts)
        values = [float(text if signed else text[1:]) for text in texts]
        columns += [(pieces[0][at - 1], values)] * (len(set(values)) > 1)
    return columns


def _in_order(files: list[Path], notes: list[str]) -> list[Path]:
    """The planes, by the first number that is another in each name."""
    columns = [*_numbers(files, r"-?\d+(?:\.\d+)?"), *_numbers(files, r"\d+")]
    if not columns:
        notes.append(f"the names have no numbers, and are taken in order: {files[0].name} first")
        return files
    places = next((values for _, values in columns if len(set(values)) == len(files)), None)
    if places is None:
        raise Refused(
            f"no one number orders the names {listing([path.name for path in files])}, so they "
            "may be of several volumes; name the files of one, such as FOLDER/*_t0_*"
        )
    files, steps = [files[n] for n in np.argsort(places)], np.diff(np.sort(places))
    # Heights in names are rounded.
    if (gaps := np.flatnonzero(steps > 1.4 * steps.min())).size:
        notes.append(f"the numbering jumps after {files[gaps[0]].name}, so a plane may be missing")
    return files


def _arranged(files: list[Path], notes: list[str]) -> tuple[Array, str]:
    """The files along Z, and before that along C if their names number channels too."""
    for label, values in _numbers(files, r"\d+"):
        if _CHANNEL.search(label) and len(set(values)) < len(files):
            pairs = list(zip(files, values, strict=True))
            channels = [[f for f, c in pairs if c == channel] for channel in sorted(set(values))]
            if len(set(counts := list(map(len, channels)))) > 1:
                raise Refused(f"its channels have different numbers of planes: {counts}")
            return np.array([_in_order(each, notes) for each in channels]), "CZ"
    return np.array(_in_order(files, notes)), "Z"


def open_planes(source: Source, files: list[Path] | None = None) -> Dataset:
    """`files`, or else the images in the folder `source.path`, as the planes of one volume."""
    files = sorted(files or planes_in(source.path))
    if len(files) < 2:
        raise ValueError(f"{source.path}: a volume needs two or more images in the folder")
    source = replace(source, axes=None)
    if set(files) <= set(files_of(files[0])):
        # They are one dataset by their own account, which knows more than their names do.
        return open_dataset(replace(source, path=files[0]))
    with errors_naming(source.path):
        arranged, axes = _arranged(files, source.notes)
    files = arranged.ravel().tolist()
    first = _plane(files[0], source)
    if set(axes) & set(first.axes):
        raise ValueError(f"{files[0]} is no plane: it holds {_described(first)}")
    for path in files[1:]:
        if (other := _described(_plane(path, source))) != _described(first):
            raise ValueError(f"{path} holds {other}, but {files[0].name} holds {_described(first)}")
    omitted = _OF_ONE_FILE + ("channels", "detectors") * ("C" in axes)
    metadata = {key: value for key, value in first.metadata.items() if key not in omitted}
    image = Image(_Volume(arranged, source, first.data), axes + first.axes, metadata)
    return Dataset(source.path, _formats.by_content(files[0]), [Part("", image)], files=files)
