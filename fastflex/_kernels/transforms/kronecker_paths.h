/* The job that kronecker_loops.h runs, and one copy of those loops per precision and vector width. */

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "cpu.h"
#include "scratch.h"

/* A stack of 2-D arrays. Strides are in elements, and `data` is NULL where there is none. */
typedef struct {
    void *data;
    ptrdiff_t sheet, row, column;
} Stack;

/* The cyclic band matrices of one axis, by output and input. Row i reads the `width` entries from
 * i + lo. Rows are packed `size` at a time, ROWS going down and LANES going across, into panels of
 * (width + size - 1) x size that are zero outside the band. Rows from k * size use panel index[k]. */
typedef struct {
    const void *panels[2][2];
    const int64_t *index;
    ptrdiff_t lo, width;
} Axis;

/* target[p][q] (+)= the sum over r and s of down[p][r] * source[r][s] * across[q][s]^T.
 * The work is a list of items, each a group of ROWS rows of one sheet, done `strip` columns at a time.
 * sums[item] gets the inner product of what the item adds with `against`. */
typedef struct {
    Stack source[2][2], target[2][2], against[2][2];
    Axis down, across;
    ptrdiff_t rows, columns, strip;
    int add;
    double *sums;
} Job;

enum { LEFT = 1, RIGHT, BOTH }; /* The sides of a tile. */

typedef int (*Runner)(void *job, ptrdiff_t start, ptrdiff_t stop);

typedef struct {
    const char *name;
    int bytes, rows;
    Runner run[2]; /* float, double */
} Path;

static inline ptrdiff_t ceiling(ptrdiff_t a, ptrdiff_t b) { return (a + b - 1) / b; }
static inline ptrdiff_t least(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }
static inline ptrdiff_t wrap(ptrdiff_t i, ptrdiff_t n) { return 0 <= i && i < n ? i : (i % n + n) % n; }

#define PASTE(name, real, bytes) name##_##real##_##bytes
#define EXPAND(name, real, bytes) PASTE(name, real, bytes)
#define NAMED(name) EXPAND(name, REAL, BYTES)

/* 2 * ROWS accumulators, two operands and a broadcast must fit in the registers. */
#define BYTES 16
#define ROWS 6
#define TARGET
#include "kronecker_loops.h"

#if defined(__x86_64__)
#define BYTES 32
#define ROWS 6
#define TARGET __attribute__((target("avx2,fma")))
#include "kronecker_loops.h"

#define BYTES 64
#define ROWS 8
#define TARGET __attribute__((target("avx512f,fma")))
#include "kronecker_loops.h"
#endif

/* Fill in the paths that this CPU can run, best first, and return how many there are. */
static int find_paths(Path *paths) {
    int count = 0;
#if defined(__x86_64__)
    const int bytes = cpu_vector_bytes();
    if (bytes >= 64) paths[count++] = (Path){"avx512", 64, 8, {run_float_64, run_double_64}};
    if (bytes >= 32) paths[count++] = (Path){"avx2", 32, 6, {run_float_32, run_double_32}};
#endif
    paths[count++] = (Path){"baseline", 16, 6, {run_float_16, run_double_16}};
    return count;
}
