"""Threads that run the pieces of a job without passing the GIL around. See team.h."""

from libc.stddef cimport ptrdiff_t
from libc.stdlib cimport calloc, free


cdef extern from "team.h" nogil:
    enum: FAILED

    ctypedef struct Member:
        pass

    ctypedef int (*Loop)(void *, ptrdiff_t, ptrdiff_t) noexcept nogil

    Member *member_new()
    void member_serve(Member *member)
    void share(
        Member **members, ptrdiff_t count, Loop loop, void *frame, const ptrdiff_t *edges,
        char *states, ptrdiff_t pieces, ptrdiff_t threads,
    )


cdef enum:
    CAPACITY = 1023

MOST_THREADS = CAPACITY + 1


cdef int call_python(void *frame, ptrdiff_t start, ptrdiff_t stop) noexcept with gil:
    task, errors = <tuple>frame
    try:
        if not errors:
            task(start, stop)
    except BaseException as error:
        errors.append(error)
    return 0


cdef class Team:
    """Members are never freed, since their threads serve until the process ends."""

    cdef Member *members[CAPACITY]
    cdef readonly ptrdiff_t size

    def enlist(self):
        """Make room for one more member, and return its number for `serve`."""
        if self.size == CAPACITY:
            raise IndexError("the team is full")
        self.members[self.size] = member_new()
        if self.members[self.size] == NULL:
            raise MemoryError("no memory for a thread")
        self.size += 1
        return self.size - 1

    def serve(self, ptrdiff_t number):
        """Make the calling thread this member, for good."""
        cdef Member *member = self.members[range(self.size)[number]]
        with nogil:
            member_serve(member)

    def run(self, task, addresses, ptrdiff_t start, ptrdiff_t stop, ptrdiff_t pieces, int threads):
        """Call `task(a, b)` on `pieces` ranges that partition `range(start, stop)`.

        `addresses` is None, or those of a `Loop` and its frame that do the same without the GIL.
        A piece in which that fails is given to `task`, which can say what is wrong.
        """
        cdef Loop loop = call_python
        cdef ptrdiff_t k, count = self.size
        errors = []
        python_frame = (task, errors)
        cdef void *frame = <void *>python_frame
        if addresses is not None:
            loop, frame = <Loop><size_t>addresses[0], <void *><size_t>addresses[1]
        cdef ptrdiff_t *edges = <ptrdiff_t *>calloc(pieces + 1, sizeof(ptrdiff_t) + 1)
        if edges == NULL:
            raise MemoryError("no memory for the list of pieces")
        cdef char *states = <char *>(edges + pieces + 1)
        try:
            for k in range(pieces + 1):
                edges[k] = start + (stop - start) * k // pieces
            with nogil:
                share(self.members, count, loop, frame, edges, states, pieces, threads)
            for k in range(pieces):
                if states[k] == FAILED:
                    task(edges[k], edges[k + 1])
        finally:
            free(edges)
        if errors:
            raise errors[0]
