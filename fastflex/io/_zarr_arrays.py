"""The plan of one array of a Zarr output: its chunks, shards, codecs and attributes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastflex.io._lazy import cells
from fastflex.io._ngff import Folding
from fastflex.io._views import reshaped, transposed
from fastflex.io._zarr import StoreArray, zarr

# The longest side of a chunk that is ours to choose.
_SIDES = {"Z": 32, "Y": 1024, "X": 1024, "S": 4}
# Codecs that lose nothing and always give the same bytes. Gzip's would hold the time.
_STEADY = ("blosc", "zstd", "zlib", "lz4", "bz2", "crc32c")


def _within(cell: Any, piece: Any, shape: Any) -> bool:
    """Whether no cell of a grid is shared by two pieces of another."""
    return all(p >= n or not p % c for c, p, n in zip(cell, piece, shape, strict=True))


def _compressors(codecs: list[Any], dtype: Any) -> Any:
    if not all(c is None or c.get("id", c.get("name")) in _STEADY for c in codecs):
        return "auto"
    width = {"typesize": dtype.itemsize}
    return [
        c | {"configuration": c["configuration"] | width} if c.get("name") == "blosc" else c
        for c in filter(None, codecs)
    ] or None


@dataclass
class Plan:
    """An array at `path` in the store. `options` are those of `zarr.create_array`."""

    path: str
    fold: Folding
    options: dict[str, Any]

    @classmethod
    def of(
        cls,
        path: str,
        fold: Folding,
        shape: tuple[int, ...],
        dtype: Any,
        like: dict[str, Any],
        piece: tuple[int, ...] | None,
        **options: Any,
    ) -> "Plan":
        """The plan for an image of this shape, which is filled in pieces of the shape `piece`.

        It is stored `like` its input, unless that has plain chunks which pieces would share.
        """
        shape = fold.shape(shape)
        free = [min(size, _SIDES.get(axis, 1)) for axis, size in zip(fold.axes, shape, strict=True)]
        piece = fold.shape(piece) if piece else shape
        chunks, shards = like.get("chunks"), like.get("shards")
        if not chunks or not (shards or _within(chunks, piece, shape)):
            chunks = [f if p >= n else p for f, p, n in zip(free, piece, shape, strict=True)]
        options |= {"shape": shape, "dtype": dtype, "chunks": tuple(chunks), "shards": shards}
        if like:
            options["compressors"] = _compressors(like["compressors"], dtype)
            options["chunk_key_encoding"] = like["keys"]
        return cls(path, fold, options)

    @property
    def cell(self) -> tuple[int, ...]:
        """The shape of what one file holds."""
        return tuple(self.options["shards"] or self.options["chunks"])

    def takes(self, piece: tuple[int, ...]) -> bool:
        """Whether pieces of this shape can be written in any order, and at the same time."""
        unfolded = len(self.fold.groups) == len(piece)
        return unfolded and _within(self.cell, self.fold.shape(piece), self.options["shape"])

    def create(self, root: Path) -> None:
        zarr.create_array(root / self.path, **self.options)

    def stored(self, root: Path) -> StoreArray:
        """The array as it is stored."""
        return StoreArray(root, zarr.open_array(root / self.path, mode="r+"))

    def seen(self, root: Path) -> Any:
        """The array with the axes of its image, none of which may be folded into another."""
        return transposed(self.stored(root), np.argsort(self.fold.order).tolist())

    def folded(self, data: Any) -> Any:
        """An array that has the axes of the image, with those that are stored."""
        return reshaped(transposed(data, self.fold.order), self.fold.shape(data.shape))

    def fill(self, root: Path, data: Any) -> None:
        """Write all of the array, each of its files once. `data` has the stored axes."""
        stored = self.stored(root)
        for region in cells(stored.shape, self.cell):
            # Of several files, Zarr would go on writing some after another had failed.
            stored[region] = data[region]
