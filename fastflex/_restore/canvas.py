"""An array that is transformed in place, again and again, with nothing allocated or planned."""

import math

import numpy as np
import scipy.fft

from fastflex._imaging.fourier import PASS_WORK, line
from fastflex._kernels.runtime import launch
from fastflex._kernels.runtime.jobs import Job
from fastflex._kernels.transforms.fft import Columns, Rows
from fastflex._support.buffers import on_heap

# With fewer rows or columns, most lanes of our vectors would be empty, and SciPy is faster.
_THIN = 4


def room(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of the memory that holds an array of this shape, or its half spectrum."""
    return (*shape[:-1], shape[-1] // 2 * 2 + 2)


class Canvas:
    """Float32 `pixels` and their half `spectrum`, as from `rfftn`, in the same memory.

    `memory` is the pixels with the spare numbers that end each row. The first axis of a `stack` is
    not transformed.
    """

    def __init__(self, shape: tuple[int, ...], threads: int, stack: bool = False) -> None:
        self.memory = on_heap(room(shape), np.float32)
        self.pixels, self.spectrum = self.memory[..., : shape[-1]], self.memory.view(np.complex64)
        self._threads, self._lengths = threads, shape[stack:]
        self._there: list[Job] = []
        self._back: list[Job] = []
        if min(math.prod(shape[:-1]), shape[-1]) < _THIN:
            return
        kind, halves = self.memory.dtype, self.memory.reshape(-1, self.memory.shape[-1])
        rows = line(shape[-1], kind), halves[:, : shape[-1]], halves
        for axis in range(stack, len(shape) - 1):
            sheets = self.memory.reshape(math.prod(shape[:axis]), shape[axis], -1)
            self._there.append(Columns(line(shape[axis], kind), sheets, "forward"))
            self._back.append(Columns(line(shape[axis], kind), sheets, "backward"))
        self._there.insert(0, Rows(*rows, False, 1.0))
        self._back.append(Rows(*rows, True, 1 / math.prod(self._lengths)))

    def forward(self) -> None:
        """Turn the pixels into their spectrum."""
        if not self._there:
            self.spectrum[...] = scipy.fft.rfftn(self.pixels, self._lengths)
        self._run(self._there)

    def backward(self) -> None:
        """Turn the spectrum into its pixels."""
        if not self._back:
            self.pixels[...] = scipy.fft.irfftn(self.spectrum, self._lengths)
        self._run(self._back)

    def _run(self, jobs: list[Job]) -> None:
        for job in jobs:
            launch(job, job.items, self._threads, PASS_WORK * self.memory.nbytes)
