"""Passes of the Fourier transform along rows and down columns. fft.h describes the jobs."""

from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int64_t

from fastflex._kernels.runtime.jobs cimport Job, Runner

import numpy as np


cdef extern from "fft.h":
    enum:
        MOST_RADIX, FOLD_BATCH, FOLD_SUMS
        KEEP, FORWARD, BACKWARD, PASS, MULTIPLY, ADJOINT, RELAX, LOAD, SLOPE, DESCEND, CORRECT, DIVIDE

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
        double *sums
        ptrdiff_t period
        ptrdiff_t shape[3]

    ctypedef struct Weights:
        double former, carry, alpha, mu, rho, sigma, lag

    ctypedef struct ColumnJob:
        const Plan *plan
        void *data
        void *kept
        void *transfer
        void *other
        void *state
        void *gains
        const void *factor
        const void *down
        const void *across
        ptrdiff_t sheet, pitch, width, rows, centre, batch, last, half
        int operation
        Weights weights
        double *sums

    ctypedef struct FoldJob:
        ColumnJob fine
        const Plan *coarse
        const int64_t *columns
        const void *down
        const void *across
        void *gains
        void *target
        ptrdiff_t strips, count

    int widest()
    Runner fold_runner(int bytes, int real_bytes)
    Runner rows_runner(int bytes, int real_bytes)
    Runner columns_runner(int bytes, int real_bytes)


LARGEST_RADIX, WIDEST = MOST_RADIX, widest()
cdef dict OPERATIONS = {
    "keep": KEEP, "forward": FORWARD, "backward": BACKWARD, "pass": PASS, "multiply": MULTIPLY,
    "adjoint": ADJOINT, "relax": RELAX, "load": LOAD, "slope": SLOPE, "descend": DESCEND,
    "correct": CORRECT, "divide": DIVIDE,
}
# With fewer bytes of a row to an item, memory would be fetched a line at a time.
cdef ptrdiff_t RUN_BYTES = 256


cdef class Line(Job):
    """The tables for one length and precision. Each of `stages` is a radix, a span and a table."""

    cdef Plan plan
    cdef readonly object dtype, place
    cdef readonly int vector_bytes, lanes

    def __init__(self, dtype, stages, place, chirp, filter, int vector_bytes):
        if vector_bytes not in (16, 32, 64) or vector_bytes > WIDEST:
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


cdef class RowPass(Job):
    """What the passes along rows share."""

    cdef RowJob job

    cdef bind(self, Line line, half, bint inverse, double scale):
        check(line, half, 2)
        cdef RowJob *job = &self.job
        job.count, job.width = half.shape
        if job.width < line.plan.size // 2 * 2 + 2:
            raise ValueError("the spectra do not have the line's length")
        self.alive.append(line)
        job.plan, job.half, job.inverse, job.scale = &line.plan, self.hold(half, not inverse), inverse, scale
        job.half_pitch = half.strides[0] // half.itemsize
        self.runner, self.frame = rows_runner(line.vector_bytes, half.itemsize), job
        self.items = (job.count + 2 * line.lanes - 1) // (2 * line.lanes)


cdef class Rows(RowPass):
    """`half` ← `scale` times the half spectra of the rows of `real`, or the reverse.

    Both are matrices of real numbers, and may be the same memory.
    """

    def __init__(self, Line line, real, half, bint inverse, double scale):
        check(line, real, 2)
        self.bind(line, half, inverse, scale)
        if real.shape != (len(half), line.plan.size):
            raise ValueError("the rows do not have the line's length")
        self.job.real, self.job.real_pitch = self.hold(real, inverse), real.strides[0] // real.itemsize


cdef class Residual(RowPass):
    """`half` ← the half spectra of its rows less `observed`, and of zeros where that has no pixel.

    `observed` is C-ordered, with three axes. It lies in the corner of planes of `period` rows.
    """

    def __init__(self, Line line, observed, half, ptrdiff_t period, double scale):
        check(line, observed, 3)
        self.bind(line, half, False, scale)
        if not (observed.flags.c_contiguous and observed.shape[2] <= line.plan.size and period > 0):
            raise ValueError("the image does not lie within the grid")
        self.job.real, self.job.period, self.job.shape = self.hold(observed, False), period, observed.shape
        self.job.sums = <double *>self.hold(np.zeros(self.items), True)

    def squares(self):
        """The residual's squared norm."""
        cdef double total = 0
        for k in range(self.items):
            total += self.job.sums[k]
        return total


cdef class Columns(Job):
    """An operation down the columns of `data`: sheets, rows, and complex numbers as pairs.

    The stored spectra are for one sheet. With `recall`, the input is `kept` and not `data`.
    """

    cdef ColumnJob job
    cdef ptrdiff_t strips

    def __init__(
        self, Line line, data, str operation, ptrdiff_t last=0, ptrdiff_t half=1, *,
        ptrdiff_t centre=0, bint recall=False, kept=None, transfer=None, other=None, state=None,
        gains=None, factor=None, down=None, across=None,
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
            (transfer, kind > PASS and gains is None, stored if factor is None else 2 * size),
            (gains, False, stored // 2), (other, kind > RELAX, stored),
            (state, kind in (RELAX, DESCEND, CORRECT), stored),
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
        job.other, job.state = self.hold(other, True), self.hold(state, True)
        job.down, job.across = self.hold(down, False), self.hold(across, False)
        job.factor, job.gains = self.hold(factor, False), self.hold(gains, True)
        job.sheet, job.pitch = data.strides[0] // itemsize, data.strides[1] // itemsize
        job.centre, job.last, job.half = centre, last, half
        if recall:
            job.rows = 0
        job.batch = min(RUN_BYTES // (2 * line.vector_bytes), self.strips)
        job.sums = <double *>self.hold(np.zeros(2 * self.strips), True)
        self.runner, self.frame = columns_runner(line.vector_bytes, itemsize), job
        self.items = sheets * ((self.strips + job.batch - 1) // job.batch)

    def weigh(
        self, double former=0, double carry=0, double alpha=0, double mu=0, double rho=0,
        double sigma=0, double lag=0,
    ):
        """Set the numbers in the formulas of fft_filters.h."""
        self.job.weights = Weights(former, carry, alpha, mu, rho, sigma, lag)

    def sums(self):
        """The operation's two sums, over the whole spectrum."""
        cdef double first = 0, second = 0
        for k in range(self.strips):
            first, second = first + self.job.sums[2 * k], second + self.job.sums[2 * k + 1]
        return first, second


cdef class Fold(Job):
    """`gains` and `target` ← the misfit on the coarse grid, as fft_fold.h defines it.

    `fine` is a "multiply" on the data, and `coarse` the line down the coarse grid, whose rows have
    `last` pixels and `half` frequencies. `columns` has a row for each coarse strip.
    """

    cdef FoldJob job

    def __init__(
        self, Columns fine, Line coarse, ptrdiff_t last, ptrdiff_t half, columns, down, across,
        gains, target,
    ):
        cdef FoldJob *job = &self.job
        job.fine, job.coarse = fine.job, &coarse.plan
        job.strips, job.count = columns.shape
        cdef ptrdiff_t row = 2 * job.strips * coarse.lanes, size = coarse.plan.size
        sizes = down.size, across.size, 2 * gains.size, target.size, fine.job.rows
        if not (
            sizes == (4 * size, job.count * row, size * row, size * row, 2 * size)
            and job.count in (2, 4) and columns.dtype == np.int64 and fine.job.transfer != NULL
            and all(part.dtype == coarse.dtype for part in (down, across, gains, target))
        ):
            raise ValueError("the coarse spectra do not suit the fine one")
        job.columns = <int64_t *>self.hold(columns, False)
        for k in range(job.strips * job.count):
            if not 0 <= job.columns[k] <= fine.job.width // 2 - coarse.lanes:
                raise ValueError("a strip lies beyond the fine spectrum")
        self.alive += [fine, coarse]
        job.down, job.across = self.hold(down, False), self.hold(across, False)
        job.gains, job.target = self.hold(gains, True), self.hold(target, True)
        job.fine.last, job.fine.half = last, half
        job.fine.sums = <double *>self.hold(np.zeros(FOLD_SUMS * job.strips), True)
        self.runner, self.frame = fold_runner(coarse.vector_bytes, target.itemsize), job
        self.items = (job.strips + FOLD_BATCH - 1) // FOLD_BATCH

    def sums(self):
        """‖Hy - y‖², its gradient's squared norm, the same two for the part of y that no coarse
        image explains, and the most that a coarse residual's square adds to the latter."""
        cdef double totals[5]
        totals[:] = [0, 0, 0, 0, 0]
        cdef const double *sums = self.job.fine.sums
        for k in range(self.job.strips):
            for i in range(4):
                totals[i] += sums[FOLD_SUMS * k + i]
            totals[4] = max(totals[4], sums[FOLD_SUMS * k + 4])
        return totals
