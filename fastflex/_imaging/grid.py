"""An image that is filtered in place in Fourier space, with nothing allocated on the way."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from fastflex._imaging.fourier import PASS_WORK, forward, line
from fastflex._kernels.runtime import launch
from fastflex._kernels.runtime.jobs import Job
from fastflex._kernels.transforms.fft import Columns, Line, Residual, Rows
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array

#: How far a product of two factors may miss a PSF in float64, as a share of its peak.
ROUNDING = 4e-15
# Points that fill the unit cube evenly: steps of two quadratic irrationals, and an even ramp.
_SPREAD = np.outer([(5**0.5 - 1) / 2, 2**0.5 - 1, 1 / 610], np.arange(610) + 0.5) % 1


def wrap_into(out: Array, kernel: Array, centre: Sequence[int]) -> None:
    """Add `kernel` to `out`, with its `centre` at the origin and the rest wrapped round."""
    pieces = [
        [
            (slice(max(-first, 0), min(taps - first, n)), slice(max(first, 0), first + n))
            for first in range(-(-middle % n), taps, n)
        ]
        for n, taps, middle in zip(out.shape, kernel.shape, centre, strict=True)
    ]
    for piece in itertools.product(*pieces):
        there, here = zip(*piece, strict=True)
        out[there] += kernel[here]


def power_spectrum(kernel: Array, shape: tuple[int, ...]) -> Array:
    """|H|² of a kernel on a periodic grid, as a half spectrum."""
    wrap_into(wrapped := np.zeros(shape), kernel, [0] * kernel.ndim)
    return np.abs(forward(wrapped, 1)) ** 2


def peak_power(psf: Array, shape: tuple[int, ...]) -> float:
    """The largest |H|² on a periodic grid."""
    return float(psf.sum() ** 2 if psf.min() >= 0 else power_spectrum(psf, shape).max())


def psf_gain(psf: Array, peak: float) -> float:
    """How many times brighter a PSF makes an image, or 1 if about that. `peak` is its top |H|²."""
    total = float(psf.sum())
    return 1.0 if abs(total - 1) < 0.05 or not peak else math.copysign(math.sqrt(peak), total)


def split_first(kernel: Array, tolerance: float) -> tuple[Array, Array] | None:
    """A column and a row whose outer product is `kernel`, flattened but for its first axis."""
    rest = kernel.reshape(len(kernel), -1)
    i, j = divmod(int(np.abs(rest).argmax()), rest.shape[1])
    root = math.sqrt(abs(rest[i, j]))  # Shared evenly, a symmetric PSF's factors come out equal.
    column, row = rest[:, j] / math.copysign(root, rest[i, j]), rest[i] / root
    close = np.abs(rest - column[:, None] * row).max() <= tolerance * abs(rest[i, j])
    return (column, row) if close else None


@lru_cache(maxsize=32)
def _sampled(down: Line, middle: int, last: int, half: int) -> tuple[Array, Array, Array]:
    """Where evenly spread frequencies have their two parts: in a column, a row and a spectrum."""
    sizes = np.array([len(down.place), middle, last / 2])
    first, second, third = (_SPREAD * sizes[:, None] + [[0], [0], [0.5]]).astype(int)
    rows, columns = down.place[first], second * half + np.minimum(third, last // 2)
    strips, lanes = np.divmod(columns, down.lanes)
    part = np.arange(2)[:, None]
    entries = (2 * (strips * len(down.place) + rows) + part) * down.lanes + lanes
    return 2 * rows + part, 2 * columns + part, entries


def _power(spectrum: Array, places: Array) -> Array:
    real, imaginary = spectrum.take(places)
    return real * real + imaginary * imaginary


class Transfer(NamedTuple):
    """A multiplier H: a stored spectrum or, to spare the memory, a column times a row."""

    stored: Array
    factor: Array | None = None
    real: bool = False  # Then `stored` has no imaginary parts, and half the size.


class Grid:
    """A periodic grid of `shape`, in a `buffer` that also has room for an image of `room`.

    The buffer always has three axes, and rows that are long enough for their half spectra. A filter
    has three stages: `open` transforms all axes but the first, a job from `columns` goes down that
    axis, acts on the spectrum and comes back, and `close` restores the other axes. The transform
    keeps norms. Stored spectra are in the kernels' own order, and only good for passing to them.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: Any,
        room: Sequence[int] = (),
        vector_bytes: int | None = None,
    ) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self.lengths = planes, rows, length = (1, 1, *shape)[-3:]
        self.volume = len(shape) == 3
        self.across = line(length, self.dtype, vector_bytes)
        self.down = line(planes if self.volume else rows, self.dtype, self.across.vector_bytes)
        most = tuple(map(max, self.lengths, (1, 1, 1, *room)[-3:]))
        lanes = self.across.lanes
        self.half = -(-(most[2] // 2 + 1) // lanes) * lanes
        self.buffer = aligned((*most[:2], 2 * self.half), self.dtype, zero=most != self.lengths)
        self.image, self.scale = self.view(shape), math.prod(shape) ** -0.5
        self.work = PASS_WORK * self.buffer.nbytes
        self._opening = self._passes(self.buffer[:planes], False, self.scale)

    def view(self, shape: tuple[int, ...]) -> Array:
        """The corner of the buffer that has this shape."""
        return self.buffer[(0,) * (3 - len(shape)) + tuple(map(slice, shape))]

    def _rows(self, block: Array) -> Array:
        return block.reshape(-1, block.shape[2]) if self.volume else block[0, : self.lengths[1]]

    def _passes(
        self, block: Array, inverse: bool, scale: float, source: Array | None = None
    ) -> list[Job]:
        rows = self._rows(block)
        real = rows[:, : self.shape[-1]] if source is None else source.reshape(len(rows), -1)
        jobs: list[Job] = [Rows(self.across, real, rows, inverse, scale)]
        if self.volume:
            middle, sheets = (
                line(self.shape[1], self.dtype, self.across.vector_bytes),
                block[:, : self.shape[1]],
            )
            jobs.append(Columns(middle, sheets, "backward" if inverse else "forward"))
        return jobs[::-1] if inverse else jobs

    @cached_property
    def _closing(self) -> list[Job]:
        return self._passes(self.buffer[: self.lengths[0]], True, self.scale)

    def _sheet(self, block: Array) -> Array:
        """A block, as a matrix whose columns run along the first axis."""
        planes, rows, _ = self.lengths
        if not self.volume:
            return block[:, :rows]
        return block.reshape(1, len(block), -1)[:, :planes, : rows * 2 * self.half]

    def run(self, job: Job, threads: int) -> None:
        launch(job, job.items, threads, self.work)

    def open(self, threads: int) -> None:
        for job in self._opening:
            self.run(job, threads)

    def open_from(self, image: Array, threads: int) -> None:
        """Open on a C-ordered image of the grid's shape, which is left as it is."""
        if self.buffer.shape[:2] != self.lengths[:2]:
            self.image[...] = image
            self.open(threads)
            return
        for job in self._passes(self.buffer, False, self.scale, image):
            self.run(job, threads)

    def close(self, threads: int) -> None:
        if self.volume:  # Rows travel in pairs, so the room's spare ones bear on the rounding.
            self.buffer[: self.lengths[0], self.lengths[1] :] = 0
        for job in self._closing:
            self.run(job, threads)

    def close_into(self, image: Array, threads: int, jobs: int = 1) -> None:
        """Close into a C-ordered image of the grid's shape, after so many jobs from `columns`.

        The grid has no more room than that shape.
        """
        scale = self.scale * len(self.down.place) ** (1 - jobs)
        for job in self._passes(self.buffer, True, scale, image):
            self.run(job, threads)

    def around(self, job: Job, image: Array) -> list[Job]:
        """The jobs of `open_from`, this one, and those of `close_into`, all on one image."""
        there, back = (self._passes(self.buffer, way, self.scale, image) for way in (False, True))
        return [*there, job, *back]

    def columns(self, operation: str, h: Transfer | None = None, **spectra: Any) -> Columns:
        """The job of an operation in fft.h, on stored spectra that are given by name."""
        spectra |= {"gains" if h.real else "transfer": h.stored, "factor": h.factor} if h else {}
        sheet = self._sheet(self.buffer)
        return Columns(self.down, sheet, operation, self.shape[-1], self.half, **spectra)

    def filter(self, job: Columns, threads: int) -> tuple[float, float]:
        """Do all three stages, and return the operation's sums."""
        self.open(threads)
        self.run(job, threads)
        self.close(threads)
        return job.sums()

    def spectrum(self, parts: int = 2) -> Array:
        """Room for a stored spectrum. Its last two axes are real or imaginary part, and lane."""
        count = math.prod(self.lengths[:2]) * self.half // self.across.lanes
        return aligned((count, parts, self.across.lanes), self.dtype)

    def relaid(self, spectrum: Array) -> Array:
        """A stored spectrum in this grid's vectors, from one in vectors of any width."""
        middle, size = self.lengths[1] if self.volume else 1, len(self.down.place)
        if spectrum.shape[-1] == self.across.lanes:
            return spectrum
        rows = np.moveaxis(spectrum.reshape(middle, -1, 2 * size, spectrum.shape[-1]), 1, 2)
        rows = rows.reshape(middle, 2 * size, -1)[..., : self.half]
        rows = np.pad(rows, [(0, 0), (0, 0), (0, self.half - rows.shape[-1])])
        strips = np.moveaxis(rows.reshape(middle, 2 * size, -1, self.across.lanes), 2, 1)
        return strips.reshape(-1, 2, self.across.lanes)

    def load(
        self, image: Array, h: Transfer, threads: int, state: Array | None = None, **weights: float
    ) -> tuple[Transfer, Array, tuple[float, float]]:
        """H and the data's spectrum y in their leanest form for ‖Hx - y‖, and the sums of a
        "descend" from x = y. That moves a `state` too, if there is one. It uses up `h`."""
        target, gains = (
            (h.stored, self.spectrum(1)) if h.factor is None else (self.spectrum(), None)
        )
        job = self.columns("load", h, other=target, state=state, gains=gains)
        job.weigh(**weights)
        self.open_from(image, threads)
        self.run(job, threads)
        return h if gains is None else Transfer(gains, real=True), target, job.sums()

    def residual(self, observed: Array, threads: int) -> Callable[[], float]:
        """Plan closing the grid, subtracting `observed` from its corner, clearing the rest, and
        opening it again. The plan returns the residual's squared norm."""
        rows, data = (
            self._rows(self.buffer[: self.lengths[0]]),
            observed[(None,) * (3 - observed.ndim)],
        )
        period = self.buffer.shape[1]
        job = Residual(self.across, data, rows, period, self.scale)
        jobs = [*self._closing[:-1], job, *self._opening[1:]]

        def task() -> float:
            for each in jobs:
                self.run(each, threads)
            return job.squares()

        return task

    def transfer(self, kernel: Array, threads: int) -> Transfer:
        """The multiplier of a convolution with `kernel`, whose centre is at `size // 2`."""
        kernel, size = kernel[None] if kernel.ndim == 1 else kernel, len(self.down.place)
        centre, factors = len(kernel) // 2, split_first(kernel, ROUNDING)
        if factors:
            wrap_into(column := np.zeros(size), factors[0], [centre])
            stored = np.empty(size, np.result_type(self.dtype, np.complex64))
            stored[self.down.place] = np.fft.fft(column)
            row = self._opened(factors[1].reshape(1, *kernel.shape[1:]), 0, threads)
            return Transfer(stored.view(self.dtype), row.ravel())
        return Transfer(self.spectrum_of(kernel, threads))

    def spectrum_of(self, kernel: Array, threads: int) -> Array:
        """The same as a stored spectrum, for a kernel of two or three axes."""
        # Only the kernel's own rows, or planes, go through the first stage.
        centre, size = len(kernel) // 2, len(self.down.place)
        shift, kept = centre if len(kernel) <= size else 0, self.spectrum()
        sheet = self._sheet(self._opened(kernel, centre - shift, threads))
        self.run(Columns(self.down, sheet, "keep", centre=shift, kept=kept), threads)
        return kept

    def _opened(self, kernel: Array, centre: int, threads: int) -> Array:
        rest = self.lengths[1:2] if self.volume else ()
        block = np.zeros((min(len(kernel), len(self.down.place)), *rest, 2 * self.half), self.dtype)
        wrap_into(
            block[..., : self.shape[-1]], kernel, [centre, *(n // 2 for n in kernel.shape[1:])]
        )
        block = block if self.volume else block[None]
        for job in self._passes(block, False, 1.0):
            launch(job, job.items, threads, PASS_WORK * block.nbytes)
        return block

    def powers(self, h: Transfer) -> Array:
        """|H|² at some hundreds of frequencies, which are spread evenly."""
        middle = self.lengths[1] if self.volume else 1
        rows, columns, entries = _sampled(self.down, middle, self.shape[-1], self.half)
        if h.factor is None:
            return _power(h.stored, entries)
        return _power(h.stored, rows) * _power(h.factor, columns)

    def stiffness(self) -> dict[str, Array]:
        """The multiplier of ∇ᵀ∇, for wrapped differences, as the two terms that "divide" adds."""
        sizes = len(self.down.place), self.lengths[1] if self.volume else 1, self.shape[-1]
        first, middle, last = (4 * np.sin(np.pi * np.arange(n) / n) ** 2 for n in sizes)
        down, across = np.empty_like(first), np.ones((len(middle), self.half))
        down[self.down.place] = first
        across[:, : len(last) // 2 + 1] = middle[:, None] + last[: len(last) // 2 + 1]
        return {"down": down.astype(self.dtype), "across": across.astype(self.dtype).ravel()}
