"""Banded Kronecker products on stacks of 2-D arrays. The loops are in kronecker_loops.h."""

from cpython.buffer cimport PyBUF_RECORDS, PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int64_t

from fastflex._kernels.runtime.jobs cimport Job, Runner

import numpy as np


cdef extern from "kronecker_paths.h":
    ctypedef struct Stack:
        void *data
        ptrdiff_t sheet, row, column

    ctypedef struct Axis:
        const void *panels[2][2]
        const int64_t *index
        ptrdiff_t lo, width

    ctypedef struct Frame "Job":
        Stack source[2][2]
        Stack target[2][2]
        Stack against[2][2]
        Axis down, across
        ptrdiff_t rows, columns, strip
        int add
        double *sums

    ctypedef struct Path:
        const char *name
        int bytes, rows
        Runner run[2]

    int find_paths(Path *paths)


cdef Path paths[3]
cdef int path_count = find_paths(paths)

# The ring of intermediate rows should fit in the second-level cache, beside what streams through.
cdef ptrdiff_t RING_BYTES = 400_000


def instruction_sets():
    """The names of the vector paths that this CPU can run, best first."""
    return [paths[k].name.decode() for k in range(path_count)]


cdef Stack stack_of(array, bint written) except *:
    cdef Py_buffer view
    if array is None:
        return Stack(NULL, 0, 0, 0)
    PyObject_GetBuffer(array, &view, PyBUF_RECORDS if written else PyBUF_RECORDS_RO)
    cdef Stack stack = Stack(
        view.buf,
        view.strides[0] // view.itemsize,
        view.strides[1] // view.itemsize,
        view.strides[2] // view.itemsize,
    )
    PyBuffer_Release(&view)
    return stack


cdef class Product(Job):
    """targets[p, q] (+)= Σ over r, s of down[p, r] · sources[r, s] · across[q, s]ᵀ, sheet by sheet.

    `sources`, `targets` and `against` map pairs of 0 or 1 to 3-D arrays of one shape and dtype. No
    target may overlap a source. `down` and `across` have `lo`, `width` and `packed(size, dtype)`.
    After calls have covered `range(items)`, `sums` adds up to ⟨against, product⟩.
    """

    cdef Frame job
    cdef readonly object sums

    def __init__(self, sources, targets, against, down, across, add, path=0):
        cdef Path chosen = paths[range(path_count)[path]]
        cdef double[::1] sums
        arrays = [*sources.values(), *targets.values(), *against.values()]
        shape, dtype = arrays[0].shape, arrays[0].dtype
        if len(shape) != 3 or 0 in shape or dtype not in (np.float32, np.float64) or any(
            [array.shape != shape or array.dtype != dtype for array in arrays]
        ):
            raise ValueError("the arrays must be 3-D, and share a shape and a floating-point dtype")
        self.alive, self.runner = arrays, chosen.run[<int>(dtype == np.float64)]
        self.frame = &self.job
        for a in range(2):
            for b in range(2):
                self.job.source[a][b] = stack_of(sources.get((a, b)), False)
                self.job.target[a][b] = stack_of(targets.get((a, b)), True)
                self.job.against[a][b] = stack_of(against.get((a, b)), False)
        sheets, rows, columns = shape
        lanes = chosen.bytes // dtype.itemsize
        self.attach(&self.job.down, down, chosen.rows, dtype, rows)
        self.attach(&self.job.across, across, lanes, dtype, columns)

        rings = len({key[0] for key in sources}) * len({key[1] for key in targets})
        widest = RING_BYTES // (max(rings, 2) * (down.width + 2 * chosen.rows) * dtype.itemsize)
        strips = -(-columns // max(widest, 128))
        self.job.strip = -(-columns // (strips * 2 * lanes)) * 2 * lanes
        self.job.rows, self.job.columns, self.job.add = rows, columns, add
        self.items = sheets * -(-rows // chosen.rows)
        sums = self.sums = np.zeros(self.items)
        self.job.sums = &sums[0]

    cdef attach(self, Axis *axis, bands, size, dtype, length):
        cdef const int64_t[::1] index
        panels, index = bands.packed(size, dtype)
        if index.shape[0] != -(-length // size):
            raise ValueError("the bands' size is not the arrays'")
        self.alive += [panels, index]
        axis.index, axis.lo, axis.width = &index[0], bands.lo, bands.width
        for a in range(2):
            for b in range(2):
                axis.panels[a][b] = stack_of(panels[a % len(panels), b % len(panels)], False).data
