"""What pieces leave in a folder besides their results, as N.NAME.npy for piece N.

The first piece of a frame leaves its PSF, if the restoration changed that. Any piece that is asked
leaves its residual and its pixels set aside.
"""

import shutil
from collections.abc import Container, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastflex._support.atomic import whole_or_nothing
from fastflex._support.checks import Array
from fastflex.io._lazy import Lazy, Region

PSF, RESIDUAL, SET_ASIDE = "psf", "residual", "set-aside"
#: The diagnostics that have the image's shape, and their types.
LAYERS = {RESIDUAL: "float32", SET_ASIDE: "uint8"}


class Kept(NamedTuple):
    """Where the diagnostics go, if anywhere, and the numbers of the pieces that find a residual."""

    folder: Path | None = None
    residuals: Container[int] = ()

    def take(self, other: Path) -> None:
        """Move here the diagnostics that lie in another folder."""
        for path in list(other.glob("[0-9]*.npy")) if self.folder else ():
            shutil.move(path, str(self.folder))


def _path(folder: Path, number: int, name: str) -> Path:
    return folder / f"{number}.{name}.npy"


def keep_array(folder: Path, number: int, name: str, values: Array) -> None:
    """Save one of a piece's diagnostics."""
    with whole_or_nothing(_path(folder, number, name)) as draft, draft.open("wb") as file:
        np.save(file, values)


def kept_array(folder: Path, number: int, name: str) -> Array | None:
    """One of a piece's diagnostics, if it is there. It is read as it is used."""
    return np.load(path, "r") if (path := _path(folder, number, name)).exists() else None


class Pieces:
    """The regions of an image's pieces, by their numbers."""

    def __init__(self, regions: dict[int, Region]) -> None:
        self.numbers = list(regions)
        ends = [[(part.start, part.stop) for part in region] for region in regions.values()]
        self.starts: Array = np.array(ends)[..., 0]
        self.stops: Array = np.array(ends)[..., 1]

    def within(self, region: Region) -> Iterator[tuple[int, Array, Array]]:
        """The number and the two corners of each piece that reaches into a region."""
        low, high = np.transpose([(part.start, part.stop) for part in region])
        for at in np.flatnonzero(((self.starts < high) & (self.stops > low)).all(axis=1)):
            yield self.numbers[at], self.starts[at], self.stops[at]


class Layer(Lazy):
    """One of the `LAYERS` of a whole image, read from its pieces' files."""

    def __init__(self, folder: Path, name: str, pieces: Pieces) -> None:
        super().__init__(tuple(pieces.stops.max(axis=0).tolist()), LAYERS[name])
        self.folder, self.name, self.pieces = folder, name, pieces

    def read(self, region: Region) -> Array:
        low, high = np.transpose([(part.start, part.stop) for part in region])
        out = np.zeros(high - low, self.dtype)
        for number, start, stop in self.pieces.within(region):
            values: Any = kept_array(self.folder, number, self.name)
            first, last = np.maximum(start, low), np.minimum(stop, high)
            part = values.reshape(stop - start)[*map(slice, first - start, last - start)]
            out[*map(slice, first - low, last - low)] = part
        return out
