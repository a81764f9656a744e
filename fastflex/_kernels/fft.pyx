"""Passes of the Fourier transform along rows and down columns. fft.h describes the jobs."""

from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int64_t

from fastflex._kernels.jobs cimport Job, Runner

import numpy as np


cdef extern from "fft.h":
    enum:
        MOST_RADIX, KEEP, FORWARD, BACKWARD, MULTIPLY, ADJOINT, DESCEND, CORRECT, DIVIDE

    ctypedef struct Stage:
        ptrdiff_t radix, span
        const void *table

    ctypedef struct Plan:
        ptrdiff_t size, room, count
        Stage stages[64]
        const int64_t *place
        const void *chirp
        const void *filter

    ctypedef struct RowJob:
        const Plan *plan
        void *real
        void *half
        ptrdiff_t count, real_pitch, half_pitch, width
        int inverse
        double scale

    ctypedef struct Weights:
        double former, carry, alpha, mu, rho, sigma

    ctypedef struct ColumnJob:
        const Plan *plan
        void *data
        void *kept
        void *transfer
        void *other
        void *state
        const void *factor
        const void *down
        const void *across
        ptrdiff_t sheet, pitch, width, rows, centre, batch, last, half
        int operation
        Weights weights
        double *sums

    int widest()
    Runner rows_runner(int bytes, int real_bytes)
    Runner columns_runner(int bytes, int real_bytes)


LARGEST_RADIX, WIDEST = MOST_RADIX, widest()
cdef dict OPERATIONS = {
    "keep": KEEP, "forward": FORWARD, "backward": BACKWARD, "multiply": MULTIPLY,
    "adjoint": ADJOINT, "descend": DESCEND, "correct": CORRECT, "divide": DIVIDE,
}
# With fewer strips to an item, memory would be fetched a line at a time.
cdef ptrdiff_t BATCH = 4


cdef class Line(Job):
    """The tables for one length and precision. Each of `stages` is a radix, a span and a table."""

    cdef Plan plan
    cdef readonly object dtype, place
    cdef readonly int vector_bytes, lanes

    def __init__(self, dtype, stages, place, chirp, filter, int vector_bytes):
        if vector_bytes not in (16, WIDEST):
            raise ValueError(f"this CPU has no vectors of {vector_bytes} bytes")
        self.dtype, self.place, self.vector_bytes = dtype, place, vector_bytes
        self.lanes = vector_bytes // dtype.itemsize
        self.plan.size, self.plan.room = len(place), len(place if filter is None else filter)
        self.plan.count, self.plan.place = len(stages), <int64_t *>self.hold(place, False)
        self.plan.chirp, self.plan.filter = self.hold(chirp, False), self.hold(filter, False)
        for k, (radix, span, table) in enumerate(stages):
            self.plan.stages[k] = Stage(radix, span, self.hold(table, False))


cdef check(Line line, array, int ndim):
    if array.dtype != line.dtype or array.ndim != ndim:
        raise ValueError(f"an array must have {ndim} axes and the type {line.dtype}")
    if array.shape[ndim - 1] > 1 and array.strides[ndim - 1] != array.itemsize:
        raise ValueError("an array's rows must be contiguous")


cdef class Rows(Job):
    """`half` ← `scale` times the half spectra of the rows of `real`, or the reverse.

    Both are matrices of real numbers, and may be the same memory.
    """

    cdef RowJob job

    def __init__(self, Line line, real, half, bint inverse, double scale):
        check(line, real, 2), check(line, half, 2)
        cdef ptrdiff_t count = len(real), itemsize = real.itemsize, width = half.shape[1]
        if real.shape[1] != line.plan.size or len(half) != count or width < line.plan.size // 2 * 2 + 2:
            raise ValueError("the rows and their spectra do not have the line's length")
        self.alive.append(line)
        self.job = RowJob(
            &line.plan, self.hold(real, inverse), self.hold(half, not inverse), count,
            real.strides[0] // itemsize, half.strides[0] // itemsize, width, inverse, scale,
        )
        self.runner, self.frame = rows_runner(line.vector_bytes, itemsize), &self.job
        self.items = (count + 2 * line.lanes - 1) // (2 * line.lanes)


cdef class Columns(Job):
    """An operation down the columns of `data`: sheets, rows, and complex numbers as pairs.

    The stored spectra are for one sheet. With `recall`, the input is `kept` and not `data`.
    """

    cdef ColumnJob job
    cdef ptrdiff_t strips

    def __init__(
        self, Line line, data, str operation, ptrdiff_t last=0, ptrdiff_t half=1, *,
        ptrdiff_t centre=0, bint recall=False, kept=None, transfer=None, other=None, state=None,
        factor=None, down=None, across=None,
    ):
        check(line, data, 3)
        cdef ColumnJob *job = &self.job
        cdef ptrdiff_t sheets, size = line.plan.size, itemsize = data.itemsize
        cdef int kind = OPERATIONS[operation]
        sheets, job.rows, job.width = data.shape
        self.strips = (job.width + 2 * line.lanes - 1) // (2 * line.lanes)
        if not (0 <= centre < job.rows <= size and (job.rows == size or kind == KEEP)):
            raise ValueError("the columns do not have the line's length")
        cdef ptrdiff_t stored = self.strips * size * 2 * line.lanes
        for array, needed, length in (
            (kept, recall or kind == KEEP, stored), (factor, False, stored // size),
            (transfer, kind > BACKWARD, stored if factor is None else 2 * size),
            (other, kind > ADJOINT, stored), (state, ADJOINT < kind < DIVIDE, stored),
            (down, kind == DIVIDE, size), (across, kind == DIVIDE, self.strips * line.lanes),
        ):
            if needed if array is None else (
                sheets > 1 or array.size != length or array.dtype != line.dtype
                or not array.flags.c_contiguous
            ):
                raise ValueError(f"a stored spectrum is missing, or does not suit {operation!r}")
        self.alive.append(line)
        job.plan, job.operation, job.data = &line.plan, kind, self.hold(data, True)
        job.kept, job.transfer = self.hold(kept, True), self.hold(transfer, False)
        job.other, job.state = self.hold(other, False), self.hold(state, True)
        job.down, job.across = self.hold(down, False), self.hold(across, False)
        job.factor = self.hold(factor, False)
        job.sheet, job.pitch = data.strides[0] // itemsize, data.strides[1] // itemsize
        job.centre, job.last, job.half = centre, last, half
        if recall:
            job.rows = 0
        job.batch = min(BATCH, self.strips)
        job.sums = <double *>self.hold(np.zeros(2 * self.strips), True)
        self.runner, self.frame = columns_runner(line.vector_bytes, itemsize), job
        self.items = sheets * ((self.strips + job.batch - 1) // job.batch)

    def weigh(
        self, double former=0, double carry=0, double alpha=0, double mu=0, double rho=0,
        double sigma=0,
    ):
        """Set the numbers in the formulas of fft_filters.h."""
        self.job.weights = Weights(former, carry, alpha, mu, rho, sigma)

    def sums(self):
        """The operation's two sums, over the whole spectrum."""
        cdef double first = 0, second = 0
        for k in range(self.strips):
            first, second = first + self.job.sums[2 * k], second + self.job.sums[2 * k + 1]
        return first, second
