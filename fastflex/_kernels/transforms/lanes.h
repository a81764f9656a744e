/* Includes the header LOOPS once for each precision, and each vector width up to MOST_BYTES.
 *
 * There, REAL is the precision, and `Vector` holds LANES of it. A function is declared LOOP, or
 * INLINE if its constant arguments should shape its code, and NAMED makes its name unique. It takes
 * memory only from `scratch`, and gives it back with `free`.
 */

#ifndef REAL
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "cpu.h"
#include "scratch.h"

#define PASTE(name, real, bytes) name##_##real##_##bytes
#define EXPAND(name, real, bytes) PASTE(name, real, bytes)
#define NAMED(name) EXPAND(name, REAL, BYTES)
#define LOOP static TARGET
#define INLINE static inline __attribute__((always_inline)) TARGET
#define LANES (BYTES / REAL_BYTES)
#define Vector NAMED(Vector)
#define Mask NAMED(Mask)
#define Pair NAMED(Pair)
#define load NAMED(load)
#define store NAMED(store)
#define splat NAMED(splat)
#define unzip NAMED(unzip)
#define zip NAMED(zip)
#define transpose NAMED(transpose)

#if defined(__clang__)
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (Mask){__VA_ARGS__})
#endif

/* Does the items from `start` to `stop` of a job, and returns 0 unless memory ran out. */
typedef int (*Runner)(void *job, ptrdiff_t start, ptrdiff_t stop);

static inline ptrdiff_t least(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }
static inline ptrdiff_t wrap(ptrdiff_t i, ptrdiff_t n) { return 0 <= i && i < n ? i : (i % n + n) % n; }

/* The widest vectors, in bytes, that this CPU can run. Asking is slow, so keep the answer. */
static int widest(void) { return least(cpu_vector_bytes(), MOST_BYTES); }

/* The version of a function for these widths of a vector and of a number. */
#define BY_PRECISION(name, bytes, real_bytes) \
    ((real_bytes) == 4 ? name##_float_##bytes : name##_double_##bytes)
#if defined(__x86_64__) && MOST_BYTES == 32
#define VERSION(name, bytes, real_bytes) \
    ((bytes) == 32 ? BY_PRECISION(name, 32, real_bytes) : BY_PRECISION(name, 16, real_bytes))
#elif defined(__x86_64__)
#define VERSION(name, bytes, real_bytes) \
    ((bytes) == 64   ? BY_PRECISION(name, 64, real_bytes) \
     : (bytes) == 32 ? BY_PRECISION(name, 32, real_bytes) : BY_PRECISION(name, 16, real_bytes))
#else
#define VERSION(name, bytes, real_bytes) BY_PRECISION(name, 16, real_bytes)
#endif

#define REAL float
#define REAL_BYTES 4
#define INTEGER int32_t
#include "lanes.h"
#define REAL double
#define REAL_BYTES 8
#define INTEGER int64_t
#include "lanes.h"

#elif !defined(BYTES)

#define BYTES 16
#define TARGET
#include "lanes.h"
#if defined(__x86_64__)
#define BYTES 32
#define TARGET __attribute__((target("avx2,fma")))
#include "lanes.h"
#endif
#if defined(__x86_64__) && MOST_BYTES == 64
#define BYTES 64
#define TARGET __attribute__((target("avx512dq,fma")))
#include "lanes.h"
#endif
#undef REAL
#undef REAL_BYTES
#undef INTEGER

#else

typedef REAL Vector __attribute__((vector_size(BYTES)));
typedef INTEGER Mask __attribute__((vector_size(BYTES)));
/* Complex numbers, or the even and the odd entries of a sequence. */
typedef struct {
    Vector re, im;
} Pair;

INLINE Vector load(const REAL *from) {
    Vector v;
    memcpy(&v, from, BYTES);
    return v;
}

INLINE void store(REAL *to, Vector v) { memcpy(to, &v, BYTES); }

INLINE Vector splat(REAL value) { return value - (Vector){0}; }

/* Read 2 * LANES numbers, and part the even ones from the odd. */
INLINE Pair unzip(const REAL *from) {
    const Vector a = load(from), b = load(from + LANES);
#if LANES == 2
    return (Pair){SHUFFLE(a, b, 0, 2), SHUFFLE(a, b, 1, 3)};
#elif LANES == 4
    return (Pair){SHUFFLE(a, b, 0, 2, 4, 6), SHUFFLE(a, b, 1, 3, 5, 7)};
#elif LANES == 8
    return (Pair){SHUFFLE(a, b, 0, 2, 4, 6, 8, 10, 12, 14), SHUFFLE(a, b, 1, 3, 5, 7, 9, 11, 13, 15)};
#else
    return (Pair){SHUFFLE(a, b, 0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30),
                  SHUFFLE(a, b, 1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27, 29, 31)};
#endif
}

/* The reverse of `unzip`. */
INLINE void zip(REAL *to, Pair z) {
#if LANES == 2
    store(to, SHUFFLE(z.re, z.im, 0, 2));
    store(to + LANES, SHUFFLE(z.re, z.im, 1, 3));
#elif LANES == 4
    store(to, SHUFFLE(z.re, z.im, 0, 4, 1, 5));
    store(to + LANES, SHUFFLE(z.re, z.im, 2, 6, 3, 7));
#elif LANES == 8
    store(to, SHUFFLE(z.re, z.im, 0, 8, 1, 9, 2, 10, 3, 11));
    store(to + LANES, SHUFFLE(z.re, z.im, 4, 12, 5, 13, 6, 14, 7, 15));
#else
    store(to, SHUFFLE(z.re, z.im, 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23));
    store(to + LANES, SHUFFLE(z.re, z.im, 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31));
#endif
}

/* Transpose LANES vectors. Each stage swaps the blocks off the diagonal, of one size. */
#define SWAP_BLOCKS(gap, low, high) \
    _Pragma("GCC unroll 16") for (int i = 0; i < LANES; i++) if (!(i & gap)) { \
        const Vector a = v[i], b = v[i + gap]; \
        v[i] = low, v[i + gap] = high; \
    }
INLINE void transpose(Vector *v) {
#if LANES == 2
    SWAP_BLOCKS(1, SHUFFLE(a, b, 0, 2), SHUFFLE(a, b, 1, 3))
#elif LANES == 4
    SWAP_BLOCKS(1, SHUFFLE(a, b, 0, 4, 2, 6), SHUFFLE(a, b, 1, 5, 3, 7))
    SWAP_BLOCKS(2, SHUFFLE(a, b, 0, 1, 4, 5), SHUFFLE(a, b, 2, 3, 6, 7))
#elif LANES == 8
    /* These shuffles are single instructions, but leave the middle two of each four exchanged. */
    SWAP_BLOCKS(1, SHUFFLE(a, b, 0, 8, 1, 9, 4, 12, 5, 13), SHUFFLE(a, b, 2, 10, 3, 11, 6, 14, 7, 15))
    SWAP_BLOCKS(2, SHUFFLE(a, b, 0, 1, 8, 9, 4, 5, 12, 13), SHUFFLE(a, b, 2, 3, 10, 11, 6, 7, 14, 15))
    SWAP_BLOCKS(4, SHUFFLE(a, b, 0, 1, 2, 3, 8, 9, 10, 11), SHUFFLE(a, b, 4, 5, 6, 7, 12, 13, 14, 15))
    const Vector first = v[1], second = v[5];
    v[1] = v[2], v[2] = first, v[5] = v[6], v[6] = second;
#else
    SWAP_BLOCKS(1, SHUFFLE(a, b, 0, 16, 2, 18, 4, 20, 6, 22, 8, 24, 10, 26, 12, 28, 14, 30),
                SHUFFLE(a, b, 1, 17, 3, 19, 5, 21, 7, 23, 9, 25, 11, 27, 13, 29, 15, 31))
    SWAP_BLOCKS(2, SHUFFLE(a, b, 0, 1, 16, 17, 4, 5, 20, 21, 8, 9, 24, 25, 12, 13, 28, 29),
                SHUFFLE(a, b, 2, 3, 18, 19, 6, 7, 22, 23, 10, 11, 26, 27, 14, 15, 30, 31))
    SWAP_BLOCKS(4, SHUFFLE(a, b, 0, 1, 2, 3, 16, 17, 18, 19, 8, 9, 10, 11, 24, 25, 26, 27),
                SHUFFLE(a, b, 4, 5, 6, 7, 20, 21, 22, 23, 12, 13, 14, 15, 28, 29, 30, 31))
    SWAP_BLOCKS(8, SHUFFLE(a, b, 0, 1, 2, 3, 4, 5, 6, 7, 16, 17, 18, 19, 20, 21, 22, 23),
                SHUFFLE(a, b, 8, 9, 10, 11, 12, 13, 14, 15, 24, 25, 26, 27, 28, 29, 30, 31))
#endif
}

#define free free_scratch
#include LOOPS
#undef free
#undef BYTES
#undef TARGET

#endif
