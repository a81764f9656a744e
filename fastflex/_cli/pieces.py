"""Restoring one image piece by piece: a piece is a chunk of a plane or volume, or all of it."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastflex._cli.console import progress_bar
from fastflex._cli.engines import Engine
from fastflex._cli.layout import Index, Layout, Plane
from fastflex._restore import (
    Estimate,
    Settings,
    check_settings,
    estimate,
    memory_needed,
)
from fastflex._restore.chunked import Chunk, Place, chunk_shape, cores, rim_widths, sample_places
from fastflex._support.checks import Array
from fastflex.io._depth import convert
from fastflex.io._image import Image
from fastflex.io._source import blaming


@dataclass(frozen=True)
class _Survey:
    """The estimate for one plane, as a call that can be sent to a worker."""

    path: Path
    source: Plane
    settings: Settings
    places: list[Place]
    masks: list[Array] | None

    def run(self) -> tuple[Estimate, ...] | None:
        """None for a plane with nothing in it to go by."""
        with blaming(self.path):
            samples = [self.source[place] for place in self.places]
        masks = self.masks or [np.array(False)] * len(samples)
        if all(
            np.all(np.isnan(sample) | mask) for sample, mask in zip(samples, masks, strict=True)
        ):
            return None
        return estimate(samples, self.settings, self.masks)


@dataclass(frozen=True)
class _Piece:
    """The restoration of one chunk, likewise. Without estimates, the chunk is copied."""

    path: Path
    source: Plane
    target: Plane
    chunk: Chunk
    mask: Array | None
    settings: Settings
    estimates: tuple[Estimate, ...] | None
    gain: float
    progress: bool

    def run(self) -> int:
        """Write the result, and count the samples that saturated."""
        with blaming(self.path):
            values = (
                self.chunk.read(self.source) if self.estimates else self.source[self.chunk.core]
            )
        if self.estimates:
            values, _ = self.chunk.restore(
                values, self.settings, self.estimates, self.mask, progress=self.progress
            )
        self.target[self.chunk.core], saturated = convert(
            values, self.target.array.dtype, self.gain
        )
        return saturated


def _results(engine: Engine, run: Callable[[Any], Any], calls: Iterable[Any]) -> Iterator[Any]:
    for call, result in engine.run(run, calls):
        if isinstance(result, BaseException):
            raise result
        yield call, result


class Pieces:
    """An image cut into pieces. If `chunked`, their sides are `side` or a default."""

    def __init__(
        self,
        path: Path,
        image: Image,
        layout: Layout,
        mask: Image | None,
        options: dict[str, Any],
        *,
        chunked: bool,
        side: int | None,
    ) -> None:
        self.path, self.image, self.layout, self.options = path, image, layout, options
        self.mask = mask and (mask.data, layout.mask_axes(mask))
        self.chunked = chunked
        frame, every = layout.frame, self._settings(None)
        self.widest = max(every, key=lambda settings: sum(rim_widths(settings)))
        self.sides = chunk_shape(frame, self.widest, side) if chunked else frame
        planes = math.prod(layout.shape) // math.prod(frame)
        self.count = planes * math.prod(-(-n // m) for n, m in zip(frame, self.sides, strict=True))

    def _settings(self, threads: int | None) -> list[Settings]:
        shape, dtype = self.layout.frame, self.image.data.dtype
        return [
            check_settings(shape, dtype, psf, threads=threads, **self.options)
            for psf in self.layout.psfs
        ]

    @property
    def store_chunks(self) -> tuple[int, ...]:
        """Chunks for a Zarr array such that no two pieces write to the same one."""
        sides = dict(zip(self.layout.spatial, self.sides, strict=True))
        return tuple(sides.get(axis, 1) for axis in range(len(self.layout.shape)))

    def memory(self) -> int:
        """The bytes that the work on one piece takes."""
        sizes = zip(self.layout.frame, self.sides, rim_widths(self.widest), strict=True)
        return memory_needed(tuple(min(n, side + 2 * rim) for n, side, rim in sizes), self.widest)

    def _mask(self, index: Index) -> Plane | None:
        return Plane(self.mask[0], index, self.mask[1]) if self.mask else None

    def _surveys(self, settings: list[Settings]) -> Iterator[_Survey]:
        frame = self.layout.frame
        for index in self.layout.indices():
            if not self.layout.is_alpha(index):
                own, mask = settings[self.layout.psf_number(index)], self._mask(index)
                places = sample_places(frame, own) if self.chunked else list(cores(frame, frame))
                masks = [mask[place] != 0 for place in places] if mask else None
                yield _Survey(self.path, Plane(self.image.data, index), own, places, masks)

    def restore(
        self, target: Any, gain: float, engine: Engine, progress: bool, notes: list[str]
    ) -> tuple[float, int]:
        """Fill `target`, and return the planes' median noise and the count of saturated samples."""
        settings, frame = self._settings(engine.threads), self.layout.frame
        surveys = _results(engine, _Survey.run, self._surveys(settings))
        estimates = {survey.source.index: found for survey, found in surveys}
        noises = [found[0].noise for found in estimates.values() if found]
        if not noises:
            raise ValueError("every pixel is masked or NaN; some must be left to restore")
        if empty := len(estimates) - len(noises):
            notes.append(f"{empty} planes are wholly masked or NaN, and were copied")

        def pieces() -> Iterator[_Piece]:
            alone = progress and self.count == 1
            for index in self.layout.indices():
                own, mask = settings[self.layout.psf_number(index)], self._mask(index)
                ends = Plane(self.image.data, index), Plane(target, index)
                for core in cores(frame, self.sides):
                    chunk = Chunk.around(core, frame, own)
                    ignored = chunk.read(mask) != 0 if mask else None
                    yield _Piece(
                        self.path, *ends, chunk, ignored, own, estimates.get(index), gain, alone
                    )

        saturated = 0
        with progress_bar(self.count, "piece", progress and self.count > 1) as advance:
            for _, count in _results(engine, _Piece.run, pieces()):
                saturated += count
                advance()
        return float(np.median(noises)), saturated
