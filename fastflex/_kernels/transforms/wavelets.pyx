"""One level of the wavelet transform of a stack of sheets. The loops are in wavelets_loops.h."""

from libc.stddef cimport ptrdiff_t

from fastflex._kernels.runtime.jobs cimport Job, Runner


cdef extern from "wavelets.h":
    ctypedef struct Sheets:
        void *data
        ptrdiff_t sheet, row

    ctypedef struct Level:
        Sheets image
        Sheets bands[2][2]
        ptrdiff_t rows, columns, length
        const void *taps
        int down, across, inverse, add

    int widest()
    Runner level_runner(int bytes, int real_bytes)
    Runner haar_runner(int bytes, int real_bytes)


cdef int WIDEST = widest()


cdef class Pass(Job):
    """`bands` (+)= the analysis of `image`, or `image` = the synthesis of `bands`.

    `bands` maps pairs of 0 or 1 to arrays of one shape, with up to three axes. One that is left out
    is not computed, or counts as zero. Each of the last two axes is transformed if the image is
    twice as long there. `taps` has two rows, in the order that the direction's loop reads them.
    `haar` says that they are Haar's.
    """

    cdef Level job

    def __init__(
        self, image, bands, taps, bint haar, bint inverse, bint add=False, bint narrow=False
    ):
        cdef Level *job = &self.job
        cdef ptrdiff_t sheets, depth, height, width
        shape = next(iter(bands.values())).shape
        sheets, job.rows, job.columns = (1, 1, *shape)[-3:]
        depth, height, width = (1, 1, *image.shape)[-3:]
        job.down, job.across = height > job.rows, width > job.columns
        if not (
            (depth, height, width) == (sheets, job.rows << job.down, job.columns << job.across)
            and (job.down or job.across) and taps.dtype.char in "fd" and len(taps) == 2
            and taps.flags.c_contiguous
        ):
            raise ValueError("the image, its bands and the taps do not suit each other")
        job.image = self.sheets(image, image.shape, taps.dtype, inverse)
        for (p, q), band in bands.items():
            job.bands[<bint>p][<bint>q] = self.sheets(band, shape, taps.dtype, not inverse)
        job.taps, job.length, job.inverse, job.add = self.hold(taps, False), taps.shape[1], inverse, add
        if haar and len(bands) == 4:
            self.runner = haar_runner(16 if narrow else WIDEST, taps.itemsize)
        else:
            self.runner = level_runner(16 if narrow else WIDEST, taps.itemsize)
        self.frame, self.items = job, sheets * job.rows

    cdef Sheets sheets(self, array, shape, dtype, bint written) except *:
        cdef ptrdiff_t sheet, row, column, itemsize = array.itemsize
        sheet, row, column = (0, 0, *array.strides)[-3:]
        if array.shape != shape or array.dtype != dtype or (column != itemsize and shape[-1] > 1):
            raise ValueError("the bands must share a shape and a type, and have contiguous rows")
        return Sheets(self.hold(array, written), sheet // itemsize, row // itemsize)
