"""Restoring piece by piece. A piece is a chunk of a frame or all of it, and goes to any worker."""

import itertools
import zlib
from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fastflex._cli.executors import Executor
from fastflex._cli.pieces.calibration import Calibration, Stated, calibrated, weighed
from fastflex._cli.pieces.diagnostics import PSF, RESIDUAL, SET_ASIDE, Kept, keep_array
from fastflex._cli.pieces.mosaic import Folded
from fastflex._cli.pieces.plan import Frame
from fastflex._cli.pieces.planes import Cutout, Layers, Plane
from fastflex._cli.pieces.statistics import Statistics
from fastflex._restore import Settings
from fastflex._restore.psf.automatic import unless_sharp
from fastflex._restore.psf.grids import stacked
from fastflex._restore.results import Restored, psf_used
from fastflex._restore.tiling.chunks import Chunk, Place, cores, sample_places
from fastflex._support.checks import Array
from fastflex.io._depth import convert

# So many frames that are cut into chunks are sampled side by side, before those are restored.
_FRAMES_AT_ONCE = 64


@dataclass(frozen=True)
class _Sampling:
    """The estimate for a frame that is cut into chunks, from samples of it."""

    number: int
    samples: list[Cutout]
    stated: Stated

    def run(self) -> Calibration | None:
        return calibrated([cutout.read() for cutout in self.samples], self.stated)


@dataclass(frozen=True)
class _Slot:
    """Where a piece's result goes, and the file that then marks it as done, if there is one."""

    number: int
    target: Plane | Folded
    core: Place
    mark: Path | None
    #: The folder for its diagnostics, if they are kept, and whether the residual is among them.
    folder: Path | None
    residual: bool

    def _place(self) -> tuple[Plane, Place]:
        if isinstance(self.target, Folded):
            return self.target.plane, self.target.on_sensor(self.core)
        return self.target, self.core

    def _unfolded(self, values: Array) -> Array:
        return self.target.unfold(self.core, values) if isinstance(self.target, Folded) else values

    def region(self) -> Place:
        """Where it lies in the image, along every axis."""
        plane, place = self._place()
        return tuple(at if isinstance(at, slice) else slice(at, at + 1) for at in plane.key(place))

    def keep(self, restored: Restored, psf: Array | None) -> None:
        """Leave the diagnostics in their folder, with the `psf` if that was changed."""
        arrays = {} if psf is None else {PSF: psf}
        if self.residual:
            arrays[SET_ASIDE] = self._unfolded(restored.set_aside)
            arrays[RESIDUAL] = self._unfolded(restored.residual)
        if self.folder:
            for name, values in arrays.items():
                keep_array(self.folder, self.number, name, values)

    def fill(self, values: Array, nodata: float | None, stats: Statistics) -> None:
        """Write the result, unless only the diagnostics are wanted and there is no array."""
        plane, place = self._place()
        if plane.array is None:
            return
        values, stats.saturated = convert(self._unfolded(values), plane.array.dtype, nodata)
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


def _changed_psfs(restored: Restored, settings: Settings) -> Array | None:
    """If the restoration changed them, the PSFs or grids: one for each colour, or one for all."""
    own = [psf for each in restored.estimates for psf in each.psfs]
    if all(map(np.array_equal, own, settings.psfs)):
        return None
    used = psf_used(restored.estimates, settings)
    if settings.grids:
        return stacked([grid.psfs for grid in (used if isinstance(used, list) else [used])])
    apart = settings.channel_axis is not None and used.ndim == settings.ndim
    return np.moveaxis(used, settings.channel_axis or 0, 0) if apart else used[None]


@dataclass(frozen=True)
class _Piece:
    """One piece. `calibration` may be what to find it from, or None for a copy."""

    cutout: Cutout
    calibration: Calibration | Stated | None
    slot: _Slot
    #: What marks no data in the input and in the output, where it is not NaN.
    nodata: tuple[float | None, float | None]
    #: Whether it is the first of a frame that should be restored, and so speaks for the frame.
    first: bool
    #: Whether the PSF was found from the frame's edges.
    blind: bool
    progress: bool

    def run(self) -> Statistics:
        layers, chunk, found = self.cutout.read(), self.cutout.chunk, self.calibration
        found = calibrated([layers], found) if isinstance(found, Stated) else found
        values, stats = layers.pixels, Statistics(empty=int(self.first and not found))
        if found:
            values = self._restore(layers, found, stats)
        else:
            nothing = np.broadcast_to(False, values.shape)
            self.slot.keep(Restored(values, nothing, nothing, []), None)
        stated, core = (
            np.nan if self.nodata[0] is None else self.nodata[0],
            chunk.inner(layers.pixels),
        )
        if (missing := np.isnan(core) | (core == stated)).any():
            values = np.where(missing, np.float32("nan"), values)
        self.slot.fill(values, self.nodata[1], stats)
        return stats

    def _restore(self, layers: Layers, found: Calibration, stats: Statistics) -> Array:
        (pixels, mask, error), settings = weighed(layers, found.least_error), found.settings
        options = {"progress": self.progress, "residual": self.slot.residual}
        chunk, estimates = self.cutout.chunk, found.estimates
        run = partial(chunk.restore, pixels, settings, estimates, mask, error, **options)
        if self.blind:
            core, *more = (a if a is None else chunk.inner(a) for a in (pixels, mask, error))
            run = partial(unless_sharp, run, core, settings, estimates, *more)
        restored = run()
        aside = restored.set_aside
        stats.set_aside = int(np.sum(aside.any(settings.channel_axis) if settings.rgb else aside))
        said = [text for each in found.estimates for text in each.warnings if not self.first]
        texts = (text for each in restored.estimates for text in each.warnings)
        stats.warnings = [text for text in dict.fromkeys(texts) if text not in said]
        if self.first:
            stats.noises = [each.noise for each in found.estimates]
            stats.remarks = list(found.remarks)
            stats.unweighed = int(error is None and layers.error is not None)
        self.slot.keep(restored, _changed_psfs(restored, settings) if self.first else None)
        return restored.image


def _results(executor: Executor, run: Callable[[Any], Any], calls: Iterable[Any]) -> Iterator[Any]:
    for call, result in executor.run(run, calls):
        if isinstance(result, BaseException):
            raise result
        yield call, result


def slots_of(
    frames: Iterable[Frame], wanted: Container[int], marks: Path | None, kept: Kept
) -> Iterator[Entry]:
    """The frames that have wanted pieces, with those. Pieces are numbered through all frames."""
    numbers = itertools.count()
    for frame in frames:
        slots = [
            _Slot(n, frame.target, core, marks and marks / str(n), kept.folder, n in kept.residuals)
            for core, n in zip(cores(frame.shape, frame.sides), numbers, strict=False)
            if n in wanted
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
            yield _Sampling(number, samples, Stated(frame.settings, frame.detector))


def _pieces(
    entry: Entry, calibration: Calibration | Stated | None, progress: bool
) -> Iterator[_Piece]:
    frame, slots = entry
    for slot in slots:
        chunk = _bare(frame, slot.core)
        if calibration and frame.settings:
            chunk = Chunk.around(slot.core, frame.shape, frame.settings)
        first = frame.settings is not None and not any(span.start for span in slot.core)
        cutout = Cutout(chunk, frame.planes)
        yield _Piece(cutout, calibration, slot, frame.nodata, first, frame.blind, progress)


def kept_pieces(
    frames: Iterable[Frame], marked: Container[int], marks: Path, executor: Executor
) -> set[int]:
    """Those of the `marked` pieces whose results are sound. The others lose their marks."""
    slots = (slot for _, slots in slots_of(frames, marked, marks, Kept()) for slot in slots)
    return {slot.number for slot, filled in _results(executor, _Slot.is_filled, slots) if filled}


def _batches(entries: Iterator[Entry], cut: bool, executor: Executor) -> Iterator[Iterable[Any]]:
    """Batches of entries, each entry with the calibration for its pieces."""
    if not cut:
        # A frame that is one piece makes its own estimate, and so waits for nothing.
        yield ((e, e[0].settings and Stated(e[0].settings, e[0].detector)) for e in entries)
        return
    while group := list(itertools.islice(entries, _FRAMES_AT_ONCE)):
        results = _results(executor, _Sampling.run, _samplings(group))
        calibrations = {sampling.number: found for sampling, found in results}
        yield [(entry, calibrations.get(number)) for number, entry in enumerate(group)]


def restore_pieces(
    frames: Iterable[Frame],
    wanted: Container[int],
    marks: Path | None,
    kept: Kept,
    executor: Executor,
    progress: bool,
) -> Iterator[Statistics]:
    """Restore the pieces with the `wanted` numbers, and yield each one's statistics."""
    slots = slots_of(frames, wanted, marks, kept)
    runs = itertools.groupby(slots, lambda entry: entry[0].sides != entry[0].shape)
    for cut, entries in runs:
        for batch in _batches(entries, cut, executor):
            pieces = (
                piece
                for entry, calibration in batch
                for piece in _pieces(entry, calibration, progress)
            )
            for _, stats in _results(executor, _Piece.run, pieces):
                yield stats
