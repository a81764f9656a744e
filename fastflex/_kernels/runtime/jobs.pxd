from libc.stddef cimport ptrdiff_t

ctypedef int (*Runner)(void *, ptrdiff_t, ptrdiff_t) noexcept nogil


cdef class Job:
    cdef Runner runner
    cdef void *frame
    cdef list alive
    cdef readonly ptrdiff_t items

    cdef void *hold(self, array, bint written) except? NULL
