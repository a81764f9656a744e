"""Periodic filters on arrays of one shape and type, which allocate nothing when applied."""

from typing import Any

import numpy as np
import scipy.fft

from fastflex._imaging.fourier import backward, too_thin
from fastflex._imaging.grid import Grid, Transfer, wrap_into
from fastflex._imaging.separable import Task
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array


def wrapped(kernel: Array, shape: tuple[int, ...], dtype: Any = np.float32) -> Array:
    """`kernel` on a periodic grid, which may be smaller, with its centre at the origin."""
    wrap_into(out := np.zeros(shape, dtype), kernel, [n // 2 for n in kernel.shape])
    return out


class Filters:
    """A filter's multiplier has the axes (line, part, lane), with the frequencies in any order.

    Its parts are the real and the imaginary one, or the first alone. So arithmetic on each
    frequency needs no knowledge of the order.
    """

    def __init__(self, shape: tuple[int, ...], threads: int, dtype: Any = np.float32) -> None:
        self.shape, self.threads, self.dtype = shape, threads, dtype
        self._grid = None if too_thin(shape) else Grid(shape, dtype)

    def of_kernel(self, kernel: Array) -> Array:
        """The multiplier of a convolution with `kernel`, whose centre is at `size // 2`."""
        if self._grid:
            return self._grid.spectrum_of(kernel, self.threads)
        spectrum = scipy.fft.rfftn(wrapped(kernel, self.shape, self.dtype)).ravel()
        return np.array([[spectrum.real, spectrum.imag]])

    def of_symmetric(self, kernel: Array) -> Array:
        """The same as a real multiplier, for a kernel that is the same when turned by 180°."""
        spectrum = self.of_kernel(kernel)
        real = aligned((len(spectrum), 1, spectrum.shape[2]), self.dtype)
        real[...] = spectrum[:, :1]
        return real

    def of_table(self, table: Array, shape: tuple[int, ...]) -> Array:
        """A real multiplier, interpolated from a half spectrum on a grid of another `shape`."""
        return self.of_symmetric(np.fft.fftshift(backward(table.astype(np.complex64), shape, 1)))

    def taps(self, multiplier: Array, out: Array) -> None:
        """The filter's response to a unit impulse at the origin."""
        out.fill(0)
        out.flat[0] = 1
        self.apply(out, multiplier, out)

    def apply(
        self,
        source: Array,
        multiplier: Array,
        out: Array,
        adjoint: bool = False,
        first: Array | None = None,
    ) -> float:
        """Filter `source` into `out`, which may be the same. Return their inner product.

        A real multiplier from `aligned` may be applied `first`. The product then means nothing.
        """
        real = multiplier.shape[1] == 1
        if grid := self._grid:
            if multiplier.ctypes.data % 64:  # The kernels read whole vectors.
                given, multiplier = multiplier, aligned(multiplier.shape, self.dtype)
                multiplier[...] = given
            job = grid.columns(
                "adjoint" if adjoint else "multiply", Transfer(multiplier, real=real)
            )
            grid.open_from(source, self.threads)
            if first is not None:
                grid.run(grid.columns("multiply", Transfer(first, real=True)), self.threads)
            grid.run(job, self.threads)
            grid.close_into(out, self.threads, 1 if first is None else 2)
            return job.sums()[0]
        spectrum, parts = scipy.fft.rfftn(source), multiplier[0]
        gains = parts[0] if real else parts[0] + (-1j if adjoint else 1j) * parts[1]
        gains = gains if first is None else gains * first[0, 0]
        filtered = scipy.fft.irfftn(spectrum * gains.reshape(spectrum.shape), self.shape)
        product = float(np.multiply(source, filtered, dtype=np.float64).sum())
        out[...] = filtered
        return product

    def plan(self, image: Array, multiplier: Array, adjoint: bool) -> Task:
        """Plan `apply` in place, for a multiplier from `aligned`."""
        if (grid := self._grid) is None:
            return lambda threads: self.apply(image, multiplier, image, adjoint)
        transfer = Transfer(multiplier, real=multiplier.shape[1] == 1)
        columns = grid.columns("adjoint" if adjoint else "multiply", transfer)
        jobs = grid.around(columns, image)

        def task(threads: int) -> float:
            for job in jobs:
                grid.run(job, threads)
            return columns.sums()[0]

        return task
