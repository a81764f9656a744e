"""Shrinkage in an undecimated wavelet frame. shrinkage.h describes the job."""

from libc.stddef cimport ptrdiff_t

from fastflex._kernels.runtime.jobs cimport Job, Runner

import numpy as np


cdef extern from "shrinkage.h":
    enum: BANDS, TILE_ROWS, TILE_COLUMNS

    ctypedef struct Shrinkage:
        const void *source
        const void *precision
        const void *mix
        const void *shared
        void *out
        void *values
        const void *bands
        ptrdiff_t colours, planes, rows, columns, depth, components, levels, down, across
        float context

    int widest()
    Runner shrinkage_runner(int bytes)


cdef class Shrink(Job):
    """`out` ← the shrunk `source` or, with no `out`, `values` ← the penalty of each tile."""

    cdef Shrinkage job
    cdef readonly object values

    def __init__(self, source, out, precision, mix, shared, bands, float context, int vector_bytes=64):
        cdef Shrinkage *job = &self.job
        job.colours, job.planes, job.rows, job.columns = source.shape
        job.components, job.depth, job.levels = len(mix), mix.shape[2], len(bands)
        for array, shape in (
            (source, source.shape), (out, source.shape), (precision, source.shape[1:]),
            (mix, (len(mix), len(source), job.depth)), (shared, (len(mix),)),
            (bands, (job.levels, len(mix), BANDS, 3)),
        ):
            if array is not None and (array.shape, array.dtype, array.flags.c_contiguous) != (shape, "f4", True):
                raise ValueError("the arrays of a shrinkage do not suit each other")
        job.down, job.across = (job.rows - 1) // TILE_ROWS + 1, (job.columns - 1) // TILE_COLUMNS + 1
        self.items = job.down * job.across
        self.values = np.zeros(self.items)
        job.source, job.out = self.hold(source, False), self.hold(out, True)
        job.precision, job.mix = self.hold(precision, False), self.hold(mix, False)
        job.shared, job.bands = self.hold(shared, False), self.hold(bands, False)
        job.values, job.context = self.hold(self.values, True), context
        self.runner, self.frame = shrinkage_runner(min(vector_bytes, widest())), job
