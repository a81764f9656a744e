/* The jobs of the Fourier transform, and the loops that do them. Pitches count real numbers. */

#ifndef LOOPS
#include <stddef.h>
#include <stdint.h>

enum { MOST_RADIX = 61, CACHED_BYTES = 24000, ROWS_AHEAD = 12, FOLD_BATCH = 2, FOLD_SUMS = 5 };

/* One pass over a line, in blocks of radix * span. `table` holds complex numbers: the radix's roots
 * of unity, and then the radix - 1 twiddle factors of each place in the span. */
typedef struct {
    ptrdiff_t radix, span;
    const void *table;
} Stage;

/* Frequency k ends at place[k]. A size with a larger prime factor than MOST_RADIX has a `chirp` and
 * a `filter`, and its stages are those of the longer length `room`. */
typedef struct {
    ptrdiff_t size, room, count;
    Stage stages[64];
    const int64_t *place;
    const void *chirp, *filter;
} Plan;

/* A half spectrum's row is padded with zeros to `width`.
 *
 * With `sums`, the half spectra go back, have `real` subtracted, and come forth again. That is then
 * an image of `shape`, in the corner of planes of `period` rows, and all beyond it becomes zero.
 * Each item stores the sum of its squares. */
typedef struct {
    const Plan *plan;
    void *real, *half;
    ptrdiff_t count, real_pitch, half_pitch, width;
    int inverse;
    double scale, *sums;
    ptrdiff_t period, shape[3];
} RowJob;

/* KEEP leaves the data alone, and the next two are plain transforms with sorted frequencies. The
 * rest go there and back, with a function of fft_filters.h in between, or for PASS with none. A LOAD
 * that has no `state` to set does not go back. */
enum { KEEP, FORWARD, BACKWARD, PASS, MULTIPLY, ADJOINT, RELAX, LOAD, SLOPE, DESCEND, CORRECT, DIVIDE };

typedef struct {
    double former, carry, alpha, mu, rho, sigma, lag;
} Weights;

/* Only `rows` rows are read, with row `centre` as the origin, and the rest count as zero. With no
 * rows at all, the spectrum is read from `kept`. Otherwise it is written there: that of the input,
 * or for DIVIDE that of the output. Stored spectra lie strip by strip, as in the scratch.
 * With a `factor`, which is one row of a spectrum, H is that times the column `transfer`. With no
 * `transfer`, H is the real spectrum `gains`.
 * A row of the image has `last` pixels, and its half spectrum is padded to `half` frequencies. */
typedef struct {
    const Plan *plan;
    void *data, *kept, *transfer, *other, *state, *gains;
    const void *factor, *down, *across;
    ptrdiff_t sheet, pitch, width, rows, centre, batch, last, half;
    int operation;
    Weights weights;
    double *sums;
} ColumnJob;

/* A pass down the columns of `fine`, whose `last` and `half` are those of the coarse grid. Each of
 * `strips` coarse strips gathers `count` fine ones, which begin at `columns`. Every second of those
 * is mirrored. φ is `down` times `across`, and fft_fold.h has the rest. */
typedef struct {
    ColumnJob fine;
    const Plan *coarse;
    const int64_t *columns;
    const void *down, *across;
    void *gains, *target;
    ptrdiff_t strips, count;
} FoldJob;

/* A half spectrum counts twice each frequency whose mirror image it leaves out. */
static inline double multiplicity(ptrdiff_t k, ptrdiff_t last) {
    return 2 * k > last ? 0 : k == 0 || 2 * k == last ? 1 : 2;
}

#define MOST_BYTES 64
#define LOOPS "fft.h"
#include "lanes.h"

static Runner rows_runner(int bytes, int real_bytes) { return VERSION(run_rows, bytes, real_bytes); }
static Runner columns_runner(int bytes, int real_bytes) { return VERSION(run_columns, bytes, real_bytes); }
static Runner fold_runner(int bytes, int real_bytes) { return VERSION(run_fold, bytes, real_bytes); }

#else
#include "fft_lines.h"
#include "fft_rows.h"
#include "fft_filters.h"
#include "fft_columns.h"
#include "fft_fold.h"
#endif
