"""What the jobs of the C kernels share."""

from cpython.buffer cimport PyBUF_RECORDS, PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer


cdef class Job:
    """A C loop over `items`, bound to its arrays, as `runtime.launch` takes it."""

    def __cinit__(self):
        self.alive = []

    cdef void *hold(self, array, bint written) except? NULL:
        """The address of an array, which stays valid while this job lives, or NULL for None."""
        cdef Py_buffer view
        if array is None:
            return NULL
        PyObject_GetBuffer(array, &view, PyBUF_RECORDS if written else PyBUF_RECORDS_RO)
        cdef void *address = view.buf
        PyBuffer_Release(&view)
        self.alive.append(array)
        return address

    def addresses(self):
        """Those of the C function that computes items, and of its arguments."""
        return <size_t>self.runner, <size_t>self.frame

    def __call__(self, ptrdiff_t start, ptrdiff_t stop):
        """Compute these items, without the GIL."""
        cdef int failed
        if not 0 <= start <= stop <= self.items:
            raise IndexError("items out of range")
        with nogil:
            failed = self.runner(self.frame, start, stop)
        if failed:
            raise MemoryError("no memory for a kernel's scratch")
