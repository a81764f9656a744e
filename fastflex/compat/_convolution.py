"""The convolution that the drop-ins' originals use: that of `scipy.signal`, in mode "same".

The package's own forms are made for pictures. They take long to set up beside a small array, and
leave their vectors empty on a signal or a thin array, so two plainer forms stand in there.
"""

import math

import numpy as np
import scipy.fft

from fastflex._imaging.convolution import Banded, Convolution, convolution, fourier_work
from fastflex._imaging.fourier import fast_size
from fastflex._imaging.separable import Scratch, Task
from fastflex._kernels.runtime import PIECE_WORK, Call, launch
from fastflex._kernels.transforms import direct
from fastflex._support.checks import Array

#: The time of a plain pass over an image, in multiply-adds for each pixel.
PASS_WORK = 25
# An array is thin if it has fewer rows or columns than this.
_THIN = 16


class Direct(Convolution):
    """A sum of shifted copies of the flattened image, whose lines are parted by zeros."""

    def __init__(self, psf: Array, shape: tuple[int, ...]) -> None:
        super().__init__(psf, "zero", shape, shape)
        self.room = (shape[0], *(n + k // 2 for n, k in zip(shape[1:], psf.shape[1:], strict=True)))
        self.work = 2 * math.prod(self.room) * (int(np.count_nonzero(psf)) + PASS_WORK)

    def plan(self, source: Array, target: Array, scratch: Scratch, adjoint: bool = False) -> Task:
        size, places = math.prod(self.room), self.psf.nonzero()
        count, items = len(places[0]), -(-size // direct.RUN)
        taps = np.zeros(count + -count % direct.GROUP, source.dtype)
        offsets, reach = np.zeros(len(taps), np.int64), 0
        for n, k, place in zip(self.room, self.psf.shape, places, strict=True):
            offsets[:count], reach = offsets[:count] * n + place, reach * n + k // 2
        taps[:count], offsets = self.psf[places], offsets if adjoint else 2 * reach - offsets
        padded, sums = np.zeros((2, items * direct.RUN + 2 * reach), source.dtype)
        corner, call = (
            tuple(map(slice, self.shape)),
            Call(direct.correlate, padded, taps, offsets, sums),
        )
        given, made = (each[:size].reshape(self.room)[corner] for each in (padded[reach:], sums))

        def task(threads: int) -> float:
            given[...] = source
            launch(call, items, threads, self.work)
            target[...] = made
            return 0.0

        return task


class Spectral(Convolution):
    """A product in Fourier space, by SciPy's FFT along the axes on which the PSF has any length."""

    def __init__(self, psf: Array, shape: tuple[int, ...]) -> None:
        super().__init__(psf, "zero", shape, shape)
        self.axes = [axis for axis, k in enumerate(psf.shape) if k > 1] or [0]
        self.room = [fast_size(shape[axis] + psf.shape[axis] // 2) for axis in self.axes]

    def plan(self, source: Array, target: Array, scratch: Scratch, adjoint: bool = False) -> Task:
        psf, where = np.flip(self.psf) if adjoint else self.psf, (self.room, self.axes)
        spectrum = scipy.fft.rfftn(psf.astype(source.dtype), *where)
        middle = tuple(
            slice(k // 2, k // 2 + n) for n, k in zip(self.shape, psf.shape, strict=True)
        )

        def task(threads: int) -> float:
            product = scipy.fft.rfftn(source, *where, workers=threads)
            product *= spectrum
            target[...] = scipy.fft.irfftn(product, *where, overwrite_x=True, workers=threads)[
                middle
            ]
            return 0.0

        return task


def same_size(psf: Array, shape: tuple[int, ...]) -> Convolution:
    """The blur of images of `shape`, in the form that costs least."""
    if not all(k % 2 for k in psf.shape):  # SciPy's centre of an even size is one before ours.
        psf = np.pad(psf, [(1 - k % 2, 0) for k in psf.shape])
    reach = [
        slice(max(k // 2 + 1 - n, 0), k // 2 + n) for k, n in zip(psf.shape, shape, strict=True)
    ]
    plain = Direct(psf := psf[tuple(reach)], shape)  # The rest never joins two pixels.
    if plain.work <= PIECE_WORK / 3:
        return plain
    thin = min(math.prod(shape[:-1]), shape[-1]) < _THIN
    if thin or len(shape) > 3 or not (psf.any() and np.isfinite(psf).all()):
        return plain if plain.work <= 1.5 * fourier_work(plain.room) else Spectral(psf, shape)
    tiled = convolution(psf.astype(np.float64), "zero", shape, given=psf)
    separable = isinstance(tiled, Banded) and len(tiled.terms) == 1
    return tiled if separable or 8 * plain.work > fourier_work(plain.room) else plain
