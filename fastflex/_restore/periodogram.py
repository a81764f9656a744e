"""The mean periodogram of windowed tiles, beside the share of the scene that the PSF passes."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from fastflex._imaging.fourier import backward, forward
from fastflex._kernels.restore.stencils import windowed_laplacian
from fastflex._restore.canvas import Canvas
from fastflex._restore.frame import volume_shape
from fastflex._restore.spectrum import power, squared_frequency, transfer_function
from fastflex._support.checks import Array

# The side of a tile by the number of axes, if the PSF does not call for more.
_SIDE = {1: 2048, 2: 256, 3: 48}
# A larger picture is sampled.
_MOST_PIXELS = 1 << 20
# Frequencies in a patch, over which the scene's spectrum is taken to be smooth.
_PATCH = 144


class Grid:
    """The frequencies of a windowed tile, but for the lowest, in patches of close neighbours."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        window, omega2 = _window(shape), squared_frequency(shape).astype(np.float64)
        self.shape, self.window, self._omega2 = shape, window.astype(np.float32), omega2
        self._lags = backward(power(forward(window, 1)).astype(complex), shape, 1)
        kept = omega2 > min(5 * (2 * np.pi / max(shape)) ** 2, 0.3)
        side = round(_PATCH ** (1 / len(shape)))
        keys = sum(index // side << 16 * axis for axis, index in enumerate(np.nonzero(kept)))
        order = np.argsort(keys, kind="stable")
        #: Each frequency's flat index in the half spectrum, and where each patch starts and ends.
        self.order = np.flatnonzero(kept)[order]
        self.starts = np.flatnonzero(np.diff(np.take(keys, order), prepend=-1, append=-1))
        self.white, self._sharp = self._smeared(omega2**2), self._smeared(omega2)
        #: ω², as the window sees it.
        self.squares = self.white / self._sharp
        #: Rings of about the same ω, counted from 0.
        self.rings = np.floor(3 * np.log(self.squares) + self.squares).astype(np.intp)
        self.rings -= self.rings.min(initial=0)

    def passed(self, transfer: Array) -> Array:
        """The power of a transfer function, as the window sees it."""
        blurred = self._smeared(self._omega2 * power(transfer))
        return np.maximum(blurred / self._sharp, 1e-14)

    def transform(self, part: Array, canvas: Canvas) -> None:
        """Leave on the canvas the spectrum of a tile's windowed Laplacian."""
        volume = volume_shape(self.shape)
        source = np.ascontiguousarray(part, np.float32).reshape(volume)
        out = canvas.memory.reshape(*volume[:2], -1)
        windowed_laplacian(source, self.window.reshape(volume), out)
        canvas.forward()

    def _smeared(self, spectrum: Array) -> Array:
        """The window smears a spectrum, which fills the PSF's zeros as if they were noise."""
        lags = backward(spectrum.astype(complex), self.shape, 1)
        lags *= self._lags
        return forward(lags, 1).take(self.order).real


@dataclass(frozen=True)
class Periodogram:
    """Flat arrays over a grid's frequencies, where the mean of `power` is passed·S + noise."""

    grid: Grid
    power: Array
    passed: Array
    #: About how many independent tiles were averaged.
    repeats: float


def tile_shape(samples: Sequence[Array], psf: Array) -> tuple[int, ...]:
    """The shape of a tile that fits in every sample."""
    sizes = zip(psf.shape, *(sample.shape for sample in samples), strict=True)
    side = _SIDE[psf.ndim]
    return tuple(min(max(side, min(4 * width, 2 * side)), *rest) for width, *rest in sizes)


def tiles(
    samples: Sequence[Array], shape: tuple[int, ...]
) -> Iterator[tuple[int, tuple[slice, ...]]]:
    """The sample and place of tiles that overlap, or are evenly scattered if there are too many."""
    most = max(1, _MOST_PIXELS // (len(samples) * math.prod(shape)))
    for index, sample in enumerate(samples):
        room = np.subtract(sample.shape, shape)
        counts = np.ceil(room / shape * 4 / 3).astype(int) + 1
        while counts.prod() > most:
            counts[counts.argmax()] -= 1
        starts = [
            np.linspace(0, spare, count).astype(int) if count > 1 else [spare // 2]
            for spare, count in zip(room, counts, strict=True)
        ]
        for corner in itertools.product(*starts):
            yield index, tuple(slice(i, i + size) for i, size in zip(corner, shape, strict=True))


def periodogram(parts: Sequence[Array], psf: Array) -> Periodogram:
    """Welch's estimate from float32 tiles of one shape.

    It is taken of their Laplacians, or the low frequencies of a smooth picture would leak over all
    the others.
    """
    grid = _grid(parts[0].shape)
    canvas = Canvas(grid.shape, 1)
    total = np.zeros_like(canvas.memory)
    for part in parts:
        grid.transform(part, canvas)
        total += np.square(canvas.memory, out=canvas.memory)
    mean = (total[..., ::2] + total[..., 1::2]).take(grid.order) / (grid.white * len(parts))
    return Periodogram(
        grid, mean, grid.passed(transfer_function(psf, grid.shape)), repeats=(len(parts) + 1) / 2
    )


@lru_cache(maxsize=2)
def _grid(shape: tuple[int, ...]) -> Grid:
    return Grid(shape)


def _window(shape: tuple[int, ...]) -> Array:
    window = reduce(np.multiply.outer, map(_taper, shape))
    return window / math.sqrt((window**2).sum())


def _taper(size: int) -> Array:
    """A Tukey window. It is zero at the ends, where the Laplacian lacks a neighbour."""
    if size < 5:
        return np.ones(size)
    inwards = 1 - np.abs(np.linspace(-1, 1, size))
    return np.sin(np.pi / 2 * np.minimum(1.5 * inwards, 1)) ** 2
