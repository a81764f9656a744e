/* The job that wavelets_loops.h runs. */

#include <stddef.h>

/* A stack of sheets with contiguous rows. Strides are in elements, and `data` is NULL if absent. */
typedef struct {
    void *data;
    ptrdiff_t sheet, row;
} Sheets;

/* bands[p][q] is low (0) or high (1) going down and going across, and has `rows` and `columns`. The
 * image has twice as many along each axis that is transformed. An item is one row of the bands. */
typedef struct {
    Sheets image, bands[2][2];
    ptrdiff_t rows, columns, length;
    const void *taps;
    int down, across, inverse, add;
} Level;

#define MOST_BYTES 32 /* Wider vectors would leave short bands to the scalar loops. */
#define LOOPS "wavelets_loops.h"
#include "lanes.h"

static Runner level_runner(int bytes, int real_bytes) { return VERSION(run_level, bytes, real_bytes); }
static Runner haar_runner(int bytes, int real_bytes) { return VERSION(run_haar, bytes, real_bytes); }
