"""Restoring piece by piece. A piece is a chunk of a frame or all of it, and goes to any worker."""

import itertools
import zlib
from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fastflex._cli.executors import Executor
from fastflex._cli.pieces.mosaic import Folded
from fastflex._cli.pieces.plan import Frame
from fastflex._cli.pieces.planes import Cutout, Layers, Plane
from fastflex._cli.pieces.statistics import Statistics
from fastflex._restore import Estimate, Settings, estimate
from fastflex._restore.tiling.chunks import Chunk, Place, cores, sample_places
from fastflex._support.checks import Array
from fastflex.io._depth import convert

# So many frames that are cut into chunks are sampled side by side, before those are restored.
_FRAMES_AT_ONCE = 64


@dataclass(frozen=True)
class _Calibration:
    """What the chunks of a frame share. `least_error` is None if the errors are not to be used."""

    settings: Settings
    estimates: tuple[Estimate, ...]
    least_error: float | None


def _ignored(layers: Layers) -> Array:
    return np.isnan(layers.pixels) if layers.mask is None else np.isnan(layers.pixels) | layers.mask


def _least_error(samples: list[Layers]) -> float | None:
    """The smallest of the file's errors, unless most are missing, as before a pipeline has run."""
    errors = [layers.error[~_ignored(layers)] for layers in samples if layers.error is not None]
    valid = [each[np.isfinite(each) & (each > 0)] for each in errors]
    if 2 * sum(map(len, valid)) <= sum(map(len, errors)):
        return None
    return float(min(each.min() for each in valid if len(each)))


def _weighed(layers: Layers, least_error: float | None) -> Layers:
    """The layers as `restore` takes them. A pixel with no finite error says nothing."""
    if least_error is None or layers.error is None:
        return layers._replace(error=None)
    unknown = ~np.isfinite(layers.error)
    error = np.where(unknown, least_error, np.maximum(layers.error, least_error))
    return Layers(layers.pixels, unknown if layers.mask is None else unknown | layers.mask, error)


def _find(samples: list[Layers], settings: Settings) -> _Calibration | None:
    """None for a frame with nothing in it to go by."""
    if all(_ignored(layers).all() for layers in samples):
        return None
    least_error = _least_error(samples)
    settings = replace(settings, noise_map=least_error is not None)
    tiles, masks, errors = zip(*(_weighed(layers, least_error) for layers in samples), strict=True)
    return _Calibration(settings, estimate(tiles, settings, masks, errors), least_error)


@dataclass(frozen=True)
class _Sampling:
    """The estimate for a frame that is cut into chunks, from samples of it."""

    number: int
    samples: list[Cutout]
    settings: Settings

    def run(self) -> _Calibration | None:
        return _find([cutout.read() for cutout in self.samples], self.settings)


@dataclass(frozen=True)
class _Slot:
    """Where a piece's result goes, and the file that then marks it as done, if there is one."""

    number: int
    target: Plane | Folded
    core: Place
    mark: Path | None

    def _place(self) -> tuple[Plane, Place]:
        if isinstance(self.target, Folded):
            return self.target.plane, self.target.on_sensor(self.core)
        return self.target, self.core

    def fill(self, values: Array, nodata: float | None, stats: Statistics) -> None:
        plane, place = self._place()
        if isinstance(self.target, Folded):
            values = self.target.unfold(self.core, values)
        values, stats.saturated = convert(values, plane.array.dtype, nodata)
        plane[place] = values
        if self.mark:
            stats.checksum = _checksum(values)
            stats.save(self.mark)

    def is_filled(self) -> bool:
        """Whether the result is what its mark says. A machine that went down may have lost it."""
        assert self.mark
        plane, place = self._place()
        try:
            filled = (stats := Statistics.load(self.mark)) and stats.checksum == _checksum(
                plane[place]
            )
        except (ValueError, RuntimeError):
            filled = False
        if not filled:
            self.mark.unlink(missing_ok=True)
        return bool(filled)


# A frame, and the slots of those of its pieces that are wanted.
Entry = tuple[Frame, list[_Slot]]


def _checksum(values: Array) -> int:
    # Zarr stores no chunk that is all zeros, and so may forget their signs.
    return zlib.crc32(np.add(values, 0, order="C").data)


@dataclass(frozen=True)
class _Piece:
    """One piece. `calibration` may be the settings to find it with, or None for a copy."""

    cutout: Cutout
    calibration: _Calibration | Settings | None
    slot: _Slot
    #: What marks no data in the input and in the output, where it is not NaN.
    nodata: tuple[float | None, float | None]
    #: Whether it is the first of a frame that should be restored, and so speaks for the frame.
    first: bool
    progress: bool

    def run(self) -> Statistics:
        layers, chunk = self.cutout.read(), self.cutout.chunk
        found = (
            _find([layers], self.calibration)
            if isinstance(self.calibration, Settings)
            else self.calibration
        )
        values, stats = layers.pixels, Statistics(empty=int(self.first and not found))
        if found:
            pixels, mask, error = _weighed(layers, found.least_error)
            settings = found.settings
            restored = chunk.restore(
                pixels, settings, found.estimates, mask, error, progress=self.progress
            )
            aside = (
                restored.set_aside.any(settings.channel_axis)
                if settings.rgb
                else restored.set_aside
            )
            values, stats.set_aside = restored.image, int(np.count_nonzero(aside))
            said = [text for each in found.estimates for text in each.warnings if not self.first]
            texts = (text for each in restored.estimates for text in each.warnings)
            stats.warnings = [text for text in dict.fromkeys(texts) if text not in said]
        if found and self.first:
            stats.noises = [each.noise for each in found.estimates]
            stats.weighed = int(error is not None)
            stats.unweighed = int(error is None and layers.error is not None)
        stated, core = (
            np.nan if self.nodata[0] is None else self.nodata[0],
            chunk.inner(layers.pixels),
        )
        if (missing := np.isnan(core) | (core == stated)).any():
            values = np.where(missing, np.float32("nan"), values)
        self.slot.fill(values, self.nodata[1], stats)
        return stats


def _results(executor: Executor, run: Callable[[Any], Any], calls: Iterable[Any]) -> Iterator[Any]:
    for call, result in executor.run(run, calls):
        if isinstance(result, BaseException):
            raise result
        yield call, result


def _slots(frames: Iterable[Frame], wanted: Container[int], marks: Path | None) -> Iterator[Entry]:
    """The frames that have wanted pieces, with those. Pieces are numbered through all frames."""
    numbers = itertools.count()
    for frame in frames:
        slots = [
            _Slot(number, frame.target, core, marks and marks / str(number))
            for core, number in zip(cores(frame.shape, frame.sides), numbers, strict=False)
            if number in wanted
        ]
        if slots:
            yield frame, slots


def _bare(frame: Frame, place: Place) -> Chunk:
    return Chunk(frame.shape, place, ((0, 0),) * len(place))


def _samplings(group: list[Entry]) -> Iterator[_Sampling]:
    for number, (frame, _) in enumerate(group):
        if frame.settings and frame.sides != frame.shape:
            places = sample_places(frame.shape, frame.settings)
            samples = [Cutout(_bare(frame, place), frame.planes) for place in places]
            yield _Sampling(number, samples, frame.settings)


def _pieces(
    entry: Entry, calibration: _Calibration | Settings | None, progress: bool
) -> Iterator[_Piece]:
    frame, slots = entry
    for slot in slots:
        chunk = _bare(frame, slot.core)
        if calibration and frame.settings:
            chunk = Chunk.around(slot.core, frame.shape, frame.settings)
        first = frame.settings is not None and not any(span.start for span in slot.core)
        yield _Piece(Cutout(chunk, frame.planes), calibration, slot, frame.nodata, first, progress)


def kept_pieces(
    frames: Iterable[Frame], marked: Container[int], marks: Path, executor: Executor
) -> set[int]:
    """Those of the `marked` pieces whose results are sound. The others lose their marks."""
    slots = (slot for _, slots in _slots(frames, marked, marks) for slot in slots)
    return {slot.number for slot, filled in _results(executor, _Slot.is_filled, slots) if filled}


def _calibrated(entries: Iterator[Entry], cut: bool, executor: Executor) -> Iterator[Iterable[Any]]:
    """Batches of entries, each entry with the calibration for its pieces."""
    if not cut:
        # A frame that is one piece makes its own estimate, and so waits for nothing.
        yield ((entry, entry[0].settings) for entry in entries)
        return
    while group := list(itertools.islice(entries, _FRAMES_AT_ONCE)):
        results = _results(executor, _Sampling.run, _samplings(group))
        calibrations = {sampling.number: found for sampling, found in results}
        yield [(entry, calibrations.get(number)) for number, entry in enumerate(group)]


def restore_pieces(
    frames: Iterable[Frame],
    wanted: Container[int],
    marks: Path | None,
    executor: Executor,
    progress: bool,
) -> Iterator[Statistics]:
    """Restore the pieces with the `wanted` numbers, and yield each one's statistics."""
    runs = itertools.groupby(_slots(frames, wanted, marks), lambda e: e[0].sides != e[0].shape)
    for cut, entries in runs:
        for batch in _calibrated(entries, cut, executor):
            pieces = (
                piece
                for entry, calibration in batch
                for piece in _pieces(entry, calibration, progress)
            )
            for _, stats in _results(executor, _Piece.run, pieces):
                yield stats
