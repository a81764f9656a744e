/* Banded Kronecker products, for vectors of BYTES bytes and tiles of ROWS rows.
 *
 * A strip of columns is walked from top to bottom, ROWS rows at a time:
 *
 *   pack    copies source rows into chunks of [ROWS][LANES], wrapping round the edges, and notes
 *           which chunks are all zero;
 *   across  multiplies them by the horizontal band into a ring that holds the last `depth` groups
 *           of rows, laid out as [pair of vectors][group][ROWS][2 * LANES];
 *   down    multiplies the ring by the vertical band, into the target.
 *
 * So the intermediate image never leaves the cache, and neither pass sees the arrays' strides or
 * edges. Both keep a tile of ROWS x 2 vectors in registers across all taps, and skip what is zero.
 * An output is summed in the same order however the items are shared among threads.
 */

#ifndef REAL /* Include the loops once for each precision. */
#define REAL float
#include "kronecker_loops.h"
#undef REAL
#define REAL double
#include "kronecker_loops.h"
#undef REAL
#undef BYTES
#undef ROWS
#undef TARGET
#else

#define LANES ((ptrdiff_t)(BYTES / sizeof(REAL)))
#define INLINE static inline __attribute__((always_inline)) TARGET
#define EACH_ROW _Pragma("GCC unroll 8") for (int i = 0; i < ROWS; i++)
#define Vector NAMED(Vector)
#define Bits NAMED(Bits)
#define Scratch NAMED(Scratch)

typedef REAL Vector __attribute__((vector_size(BYTES), aligned(sizeof(REAL)), may_alias));
typedef uint64_t Bits __attribute__((vector_size(BYTES)));

typedef struct {
    ptrdiff_t depth;        /* groups in the ring */
    ptrdiff_t first, count; /* the strip's columns */
    Vector *packed[2];      /* by s */
    Vector *ring[2][2];     /* by r and q */
    char *packed_live[2];   /* by s: whether each chunk has a non-zero */
    char *ring_live[2];     /* by r: whether each group has one */
    int wanted[2];          /* by q: whether any target needs it */
} Scratch;

INLINE REAL *NAMED(at)(const Stack *stack, ptrdiff_t sheet, ptrdiff_t row, ptrdiff_t column) {
    return (REAL *)stack->data + sheet * stack->sheet + row * stack->row + column * stack->column;
}

/* tile[i][k] += the sum over t of a[i * a_row + t * a_step] * b_k[t * b_step], for k in `sides`. */
INLINE void NAMED(multiply)(Vector tile[ROWS][2], int sides, const REAL *a, int a_row, int a_step,
                            const Vector *b0, const Vector *b1, int b_step, ptrdiff_t steps) {
#if BYTES < 64 /* With only 16 registers, an unrolled loop spills the tile. */
#pragma GCC unroll 1
#endif
    for (ptrdiff_t t = 0; t < steps; t++, a += a_step) {
        Vector left = sides & LEFT ? b0[t * b_step] : (Vector){0};
        Vector right = sides & RIGHT ? b1[t * b_step] : (Vector){0};
        EACH_ROW {
            if (sides & LEFT) tile[i][0] += a[i * a_row] * left;
            if (sides & RIGHT) tile[i][1] += a[i * a_row] * right;
        }
    }
}

static TARGET int NAMED(pack)(const Job *job, const Stack *source, ptrdiff_t sheet, ptrdiff_t row,
                              const Scratch *s, Vector *packed, char *live) {
    const ptrdiff_t n = job->columns, stride = source->column, ahead = ROWS * source->row;
    const ptrdiff_t chunks = 2 * ceiling(s->count, 2 * LANES) + ceiling(job->across.width - 1, LANES);
    const REAL *rows[ROWS];
    EACH_ROW rows[i] = NAMED(at)(source, sheet, wrap(row + i, job->rows), 0);
    ptrdiff_t column = wrap(s->first + job->across.lo, n);
    int any = 0;
    for (ptrdiff_t c = 0; c < chunks; c++, packed += ROWS, column = wrap(column + LANES, n)) {
        if (stride == 1 && column + LANES <= n) {
            EACH_ROW {
                packed[i] = *(const Vector *)(rows[i] + column);
                __builtin_prefetch((void *)((uintptr_t)(rows[i] + column) + ahead * sizeof(REAL)), 0, 2);
            }
        } else {
            for (ptrdiff_t k = 0, j = column; k < LANES; k++, j = j + 1 < n ? j + 1 : 0)
                EACH_ROW ((REAL *)&packed[i])[k] = rows[i][j * stride];
        }
        Bits bits = {0};
        EACH_ROW bits |= (Bits)packed[i];
        uint64_t folded = 0;
        for (int k = 0; k < BYTES / 8; k++) folded |= bits[k];
        any |= live[c] = folded != 0;
    }
    return any;
}

/* The horizontal band's panel for vector v of the strip. */
INLINE const Vector *NAMED(panel)(const Job *job, const Scratch *s, int q, int half, ptrdiff_t v) {
    const ptrdiff_t run = least(s->first / LANES + v, (job->columns - 1) / LANES);
    return (const Vector *)job->across.panels[q][half] +
           job->across.index[run] * (job->across.width + LANES - 1);
}

/* A tile is one vector of both q if `lag` is 0, and two neighbours of one q if it is 1. The right
 * one then starts a chunk later than the left. */
INLINE void NAMED(across)(const Job *job, const Scratch *s, const int present[2], int r,
                          ptrdiff_t slot, int q, int lag) {
    const ptrdiff_t span = job->across.width + LANES - 1, late = lag * LANES;
    for (ptrdiff_t v = 0; v < 2 * ceiling(s->count, 2 * LANES); v += 1 + lag) {
        Vector tile[ROWS][2] = {{{0}}};
        for (int half = 0; half < 2 && v * LANES < s->count; half++) {
            if (!present[half]) continue;
            const Vector *b0 = NAMED(panel)(job, s, q, half, v);
            const Vector *b1 = NAMED(panel)(job, s, q + !lag, half, v + lag);
            for (ptrdiff_t c = v, t = 0; t < span + late; c++, t += LANES) {
                if (!s->packed_live[half][c]) continue;
                const REAL *a = (const REAL *)(s->packed[half] + c * ROWS);
                if (t < late) {
                    NAMED(multiply)(tile, LEFT, a, LANES, 1, b0, b1, 1, LANES);
                } else if (t + LANES <= span) {
                    NAMED(multiply)(tile, BOTH, a, LANES, 1, b0 + t, b1 + t - late, 1, LANES);
                } else {
                    const ptrdiff_t shared = t < span ? span - t : 0;
                    NAMED(multiply)(tile, BOTH, a, LANES, 1, b0 + t, b1 + t - late, 1, shared);
                    if (lag)
                        NAMED(multiply)(tile, RIGHT, a + shared, LANES, 1, b0, b1 + t - late + shared,
                                        1, least(LANES, span + late - t) - shared);
                }
            }
        }
        const ptrdiff_t place = (v / 2 * s->depth + slot) * ROWS * 2 + v % 2;
        Vector *out0 = s->ring[r][q] + place, *out1 = s->ring[r][q + !lag] + place + lag;
        EACH_ROW out0[2 * i] = tile[i][0], out1[2 * i] = tile[i][1];
    }
}

/* Put group `group` of the intermediate rows into the ring. */
static TARGET void NAMED(fill)(const Job *job, Scratch *s, ptrdiff_t sheet, ptrdiff_t group) {
    const ptrdiff_t slot = group % s->depth, row = group * ROWS + job->down.lo;
    for (int r = 0; r < 2; r++) {
        int present[2];
        for (int half = 0; half < 2; half++)
            present[half] = job->source[r][half].data &&
                            NAMED(pack)(job, &job->source[r][half], sheet, row, s, s->packed[half],
                                        s->packed_live[half]);
        if (!(s->ring_live[r][slot] = present[0] || present[1])) continue;
        if (s->wanted[0] && s->wanted[1])
            NAMED(across)(job, s, present, r, slot, 0, 0);
        else
            NAMED(across)(job, s, present, r, slot, s->wanted[1], 1);
    }
}

/* Write a tile that is cut by an edge or has a stride, one element at a time. */
static TARGET double NAMED(store_slowly)(const Job *job, const REAL *tile, const Stack *target,
                                         const Stack *against, ptrdiff_t sheet, ptrdiff_t row,
                                         ptrdiff_t column) {
    const ptrdiff_t count = least(2 * LANES, job->columns - column), stride = target->column;
    double sum = 0;
    for (ptrdiff_t i = 0; i < least(ROWS, job->rows - row); i++, tile += 2 * LANES) {
        REAL *out = NAMED(at)(target, sheet, row + i, column);
        for (ptrdiff_t k = 0; k < count; k++)
            out[k * stride] = job->add ? out[k * stride] + tile[k] : tile[k];
        for (ptrdiff_t k = 0; against->data && k < count; k++)
            sum += (double)tile[k] * *NAMED(at)(against, sheet, row + i, column + k);
    }
    return sum;
}

/* The inner product of a whole tile with `with`. */
INLINE double NAMED(inner)(Vector tile[ROWS][2], const REAL *with, ptrdiff_t stride) {
    typedef double Wide __attribute__((vector_size(BYTES)));
    typedef REAL Part __attribute__((vector_size(BYTES / 8 * sizeof(REAL)), aligned(sizeof(REAL)), may_alias));
    enum { PARTS = 2 * sizeof(Vector) / sizeof(Part) };
    Wide sums[PARTS] = {{0}};
    EACH_ROW for (int k = 0; k < PARTS; k++)
        sums[k] += __builtin_convertvector(((Part *)tile[i])[k], Wide) *
                   __builtin_convertvector(((const Part *)(with + i * stride))[k], Wide);
    for (int k = 1; k < PARTS; k++) sums[0] += sums[k];
    double sum = 0;
    for (int k = 0; k < BYTES / 8; k++) sum += sums[0][k];
    return sum;
}

static TARGET double NAMED(down)(const Job *job, const Scratch *s, ptrdiff_t sheet, ptrdiff_t group,
                                 int p, int q) {
    const Stack *target = &job->target[p][q], *against = &job->against[p][q];
    const ptrdiff_t span = job->down.width + ROWS - 1, row = group * ROWS, top = group % s->depth;
    const int plain = row + ROWS <= job->rows && target->column == 1 &&
                      (!against->data || against->column == 1);
    double sum = 0;
    for (ptrdiff_t pair = 0; pair < ceiling(s->count, 2 * LANES); pair++) {
        const ptrdiff_t column = s->first + pair * 2 * LANES, stride = target->row;
        const int whole = plain && column + 2 * LANES <= job->columns;
        REAL *out = NAMED(at)(target, sheet, row, column);
        const REAL *with = against->data ? NAMED(at)(against, sheet, row, column) : NULL;
        if (whole) EACH_ROW for (int k = 0; k < 2 * BYTES; k += 64) {
            __builtin_prefetch((char *)(out + i * stride) + k + 63, 1, 2);
            if (with) __builtin_prefetch((const char *)(with + i * against->row) + k + 63, 0, 2);
        }
        Vector tile[ROWS][2] = {{{0}}}, stored[ROWS][2];
        for (int r = 0; r < 2; r++) {
            if (!job->source[r][0].data && !job->source[r][1].data) continue;
            const REAL *a = (const REAL *)job->down.panels[p][r] + job->down.index[group] * span * ROWS;
            for (ptrdiff_t t = 0, slot = top; t < span; t += ROWS, slot = slot + 1 < s->depth ? slot + 1 : 0) {
                if (!s->ring_live[r][slot]) continue;
                const Vector *b = s->ring[r][q] + (pair * s->depth + slot) * ROWS * 2;
                NAMED(multiply)(tile, BOTH, a + t * ROWS, 1, ROWS, b, b + 1, 2, least(ROWS, span - t));
            }
        }
        /* Taking the address of `tile` would keep it out of the registers. */
        EACH_ROW stored[i][0] = tile[i][0], stored[i][1] = tile[i][1];
        if (!whole) {
            sum += NAMED(store_slowly)(job, (REAL *)stored, target, against, sheet, row, column);
            continue;
        }
        EACH_ROW for (int k = 0; k < 2; k++) {
            Vector *place = (Vector *)(out + i * stride) + k;
            if (job->add) tile[i][k] += *place;
            *place = tile[i][k];
        }
        if (with) sum += NAMED(inner)(stored, with, against->row);
    }
    return sum;
}

/* Run the items from `start` to `stop`. Return 0, or -1 if there is no memory for the scratch. */
static TARGET int NAMED(run)(void *frame, ptrdiff_t start, ptrdiff_t stop) {
    const Job *job = frame;
    const ptrdiff_t groups = ceiling(job->rows, ROWS);
    const ptrdiff_t chunks = job->strip / LANES + ceiling(job->across.width - 1, LANES);
    Scratch s = {.depth = ceiling(job->down.width + ROWS - 1, ROWS)};
    const ptrdiff_t packed = chunks * ROWS, ring = job->strip / LANES * s.depth * ROWS;
    Vector *vectors = scratch((2 * packed + 4 * ring) * BYTES + 2 * (chunks + s.depth));
    if (!vectors) return -1;
    char *flags = (char *)(vectors + 2 * packed + 4 * ring);
    for (int k = 0; k < 2; k++) {
        s.packed[k] = vectors + k * packed;
        s.packed_live[k] = flags + k * chunks;
        s.ring_live[k] = flags + 2 * chunks + k * s.depth;
        s.wanted[k] = job->target[0][k].data || job->target[1][k].data;
        for (int q = 0; q < 2; q++) s.ring[k][q] = vectors + 2 * packed + (2 * k + q) * ring;
    }
    for (ptrdiff_t item = start, end; item < stop; item = end) {
        const ptrdiff_t sheet = item / groups, top = item % groups;
        end = least(stop, (sheet + 1) * groups);
        for (s.first = 0; s.first < job->columns; s.first += job->strip) {
            s.count = least(job->strip, job->columns - s.first);
            for (ptrdiff_t k = 0; k < s.depth - 1; k++) NAMED(fill)(job, &s, sheet, top + k);
            for (ptrdiff_t group = top; group < top + end - item; group++) {
                NAMED(fill)(job, &s, sheet, group + s.depth - 1);
                double *sum = &job->sums[sheet * groups + group];
                if (s.first == 0) *sum = 0;
                for (int q = 0; q < 2; q++)
                    for (int p = 0; p < 2; p++)
                        if (job->target[p][q].data) *sum += NAMED(down)(job, &s, sheet, group, p, q);
            }
        }
    }
    free_scratch(vectors);
    return 0;
}

#undef LANES
#undef INLINE
#undef EACH_ROW
#undef Vector
#undef Bits
#undef Scratch
#endif
