"""A folder of planes as one volume."""

from pathlib import Path
from typing import Any

from fastflex._support.checks import Array
from fastflex.io import _formats
from fastflex.io._dataset import Dataset, Part, natural
from fastflex.io._files import files_of, open_dataset
from fastflex.io._image import Image
from fastflex.io._lazy import Lazy, Region, by_frames
from fastflex.io._source import Source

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


def _natural(path: Path) -> tuple[list[Any], str]:
    return natural(path.name)


def planes_in(folder: Path) -> list[Path]:
    """The image files of a folder, in the order of the numbers in their names."""
    named = filter(_formats.is_image_name, folder.iterdir())
    return sorted((p for p in named if p.is_file() and p.name[0] != "."), key=_natural)


class _Volume(Lazy):
    def __init__(self, files: list[Path], index: int | str | None, plane: Any) -> None:
        super().__init__((len(files), *plane.shape), plane.dtype)
        self.files, self.index = files, index

    def read(self, region: Region) -> Array:
        def plane(at: tuple[int], rest: Region) -> Array:
            with open_dataset(Source(self.files[at[0]], self.index)) as dataset:
                return dataset.images[0].image.data[rest]

        return by_frames(region, 1, plane)


def _described(image: Image) -> str:
    return f"{image.data.dtype} with axes {image.axes} and shape {image.data.shape}"


def _plane(path: Path, source: Source) -> Image:
    with open_dataset(Source(path, source.index, source.option)) as dataset:
        if len(dataset.images) > 1:
            raise ValueError(f"{path} holds several images; choose one with {source.option}")
        return dataset.images[0].image


def _numbering_notes(files: list[Path]) -> list[str]:
    """A warning unless the names differ in one number, which rises in even steps."""
    keys = [_natural(path)[0] for path in files]
    varying = [column for column in zip(*keys, strict=False) if len(set(column)) > 1]
    if len(varying) != 1 or not isinstance(varying[0][0], int):
        odd = f"{files[0].name} to {files[-1].name}"
        return [f"the names differ in more than one number, and all are taken as planes: {odd}"]
    steps = [after - before for before, after in zip(varying[0], varying[0][1:], strict=False)]
    gaps = [files[i].name for i, step in enumerate(steps) if step != min(steps)]
    return [f"the numbering jumps after {gaps[0]}, so a plane may be missing"] if gaps else []


def open_planes(source: Source, files: list[Path] | None = None) -> Dataset:
    """`files`, or else the images in the folder `source.path`, as the planes of one volume."""
    files = sorted(files, key=_natural) if files else planes_in(source.path)
    if len(files) < 2:
        raise ValueError(f"{source.path}: a volume needs two or more images in the folder")
    if set(files) <= set(files_of(files[0])):
        # They are one dataset by their own account, which knows more than their names do.
        return open_dataset(Source(files[0], source.index, source.option, notes=source.notes))
    first = _plane(files[0], source)
    if "Z" in first.axes:
        raise ValueError(f"{files[0]} is no plane: it holds {_described(first)}")
    for path in files[1:]:
        if (other := _described(_plane(path, source))) != _described(first):
            raise ValueError(f"{path} holds {other}, but {files[0].name} holds {_described(first)}")
    source.notes += _numbering_notes(files)
    metadata = {key: value for key, value in first.metadata.items() if key not in _OF_ONE_FILE}
    image = Image(_Volume(files, source.index, first.data), f"Z{first.axes}", metadata)
    return Dataset(source.path, _formats.by_content(files[0]), [Part("", image)], files=files)
