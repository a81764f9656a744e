"""All that a file holds: its images, and what goes with them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from fastflex.io._formats import Format
from fastflex.io._handles import release
from fastflex.io._image import Image, reordered

IMAGE, TABLE = "image", "table"
# The role of an image that the caller cannot restore, and gives its own reason for.
UNFIT = "unfit"
# The roles of arrays whose values are codes, which must not be averaged.
LABELS = ("mask", "labels", "quality")
_ROLE_WORDS = {
    "mask": "mask masks",
    "labels": "label labels seg segm segmap segmentation segmentations",
    "thumbnail": "thumbnail thumbnails thumb preview macro",
    "error": "err error errors sigma stddev uncert uncertainty var variance ivar invvar",
    "quality": "dq quality qual bpm flags",
    "PSF": "psf kernel",
    TABLE: "table tables lat lon latitude longitude",
}
_ROLES = {word: role for role, words in _ROLE_WORDS.items() for word in words.split()}
# An array with no two sides this long, beside larger ones, is a list of points or a matrix.
_SMALLEST_SIDE = 5


@dataclass(eq=False)
class Part:
    """One array of a file. Those whose `role` is "image" are restored, and the rest are copied."""

    name: str
    image: Image
    role: str = IMAGE
    #: The standard deviation of each sample, and which samples to ignore, where the file has them.
    error: Any = None
    quality: Any = None
    #: The shapes of the coarser levels of its pyramid.
    levels: list[tuple[int, ...]] = field(default_factory=list)
    #: Where the reader found it, for the writer of the same format.
    place: Any = None

    def reordered(self, order: Sequence[int]) -> Self:
        """The same part with the axes of its image and levels in another order."""
        levels = [tuple(shape[axis] for axis in order) for shape in self.levels]
        return replace(self, image=reordered(self.image, order), levels=levels)


@dataclass(eq=False)
class Dataset:
    """The parts of the file at `path`. As a context manager it closes the file at the end."""

    path: Path
    kind: Format
    parts: list[Part]
    #: The names of tables and the like, which only an output of the same format can hold.
    others: list[str] = field(default_factory=list)
    #: Every file that it is read from.
    files: list[Path] = field(default_factory=list)
    #: Whether `parts` are all of `path`, so that a writer of that format can copy from there.
    whole: bool = False

    @property
    def images(self) -> list[Part]:
        """The parts to restore."""
        return [part for part in self.parts if part.role == IMAGE]

    def close(self) -> None:
        """Let go of the files. The arrays open them again if they are read."""
        for path in {self.path, *self.files}:
            release(path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def listing(names: list[str]) -> str:
    """The first few of some names."""
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if names[6:] else "")


def natural(name: str) -> tuple[list[Any], str]:
    """A key by which z2 comes before z10."""
    pieces = re.split(r"(\d+)", name.lower())
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)], name


def words_in(name: str) -> list[str]:
    """The words of a name such as "nucleiMask_2", in lower case."""
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]


def role_by_name(name: str) -> str:
    """The role that an array's name, or that of a group around it, gives away."""
    *groups, own = name.split("/")
    words = [word for word in words_in(own) if word not in ("image", "img", "map")]
    # A longer name is a description, such as "cells with a nuclear label".
    telling = [words[-1], words[0]] if 0 < len(words) <= 2 else []
    return next((_ROLES[w] for w in (*telling, *map(str.lower, groups)) if w in _ROLES), IMAGE)


def assign_roles(parts: list[Part]) -> None:
    """Tell the images from the rest, where the format has not. One part at least is an image."""

    def small(part: Part) -> bool:
        return sum(size >= _SMALLEST_SIDE for size in part.image.data.shape) < 2

    for part in parts:
        if part.role == IMAGE:
            part.role = role_by_name(part.name)
    for role, test in ((TABLE, small), ("mask", lambda part: part.image.data.dtype == bool)):
        images = [part for part in parts if part.role == IMAGE]
        if not all(map(test, images)):
            for part in filter(test, images):
                part.role = role
    if not any(part.role == IMAGE for part in parts):
        # The names misled, as EXP1 and EXP2 do, or masks are all that there is to restore.
        for part in [part for part in parts if part.role == parts[0].role]:
            part.role = IMAGE


def distinct(names: list[str]) -> list[str]:
    """The names, with a number after those that are empty or occur twice."""
    counts = Counter(names)
    return [
        name if name and counts[name] == 1 else f"{name or 'image'}_{number}"
        for number, name in enumerate(names)
    ]
