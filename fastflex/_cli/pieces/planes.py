"""One plane or volume of an array, and the part of it that a worker is sent to restore."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastflex._cli.pieces.layout import Index
from fastflex._restore.tiling.chunks import Chunk, Place
from fastflex._support.checks import Array


@dataclass(frozen=True)
class Plane:
    """One plane or volume of an array that may be on disk."""

    array: Any
    index: Index

    @property
    def in_memory(self) -> bool:
        return isinstance(self.array, np.ndarray)

    def key(self, place: Place) -> tuple[int | slice, ...]:
        """The array's index for a place in the plane."""
        parts = iter(place)
        return tuple(next(parts) if at is None else at for at in self.index)

    def __getitem__(self, place: Place) -> Array:
        return np.asarray(self.array[self.key(place)])

    def __setitem__(self, place: Place, values: Array) -> None:
        self.array[self.key(place)] = values


class Layers(NamedTuple):
    """The pixels of a region, which of them to ignore, and the errors that the file states."""

    pixels: Array
    mask: Array | None
    error: Array | None


class Cutout:
    """A chunk of some planes: of the pixels, of their errors or None, and of any masks.

    What is on disk is read by the worker. What is in memory is cut now, so that only the chunk
    travels.
    """

    def __init__(self, chunk: Chunk, planes: list[Any]) -> None:
        self.chunk = chunk
        self._layers = [chunk.read(p) if p is not None and p.in_memory else p for p in planes]

    def read(self) -> Layers:
        pixels, error, *masks = (
            layer if layer is None or isinstance(layer, np.ndarray) else self.chunk.read(layer)
            for layer in self._layers
        )
        mask = np.logical_or.reduce([each != 0 for each in masks]) if masks else None
        return Layers(np.asarray(pixels), mask, error)
