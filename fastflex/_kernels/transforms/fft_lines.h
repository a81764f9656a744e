/* The Fourier transform of LANES complex lines at once, in place: entry j of them all is a `Pair`.
 *
 * All arithmetic is on whole vectors. The forward transform leaves its frequencies in the order of
 * `Plan.place`, and the inverse takes them in that order, so a filter never has to sort them. The
 * inverse is not scaled. It is the forward transform with real and imaginary parts exchanged.
 */

#define plus(a, b) ((Pair){(a).re + (b).re, (a).im + (b).im})
#define minus(a, b) ((Pair){(a).re - (b).re, (a).im - (b).im})
#define plus_i(a, b) ((Pair){(a).re - (b).im, (a).im + (b).re})  /* a + ib */
#define minus_i(a, b) ((Pair){(a).re + (b).im, (a).im - (b).re}) /* a - ib */
#define scaled(a, s) ((Pair){(a).re * (s), (a).im * (s)})
#define times(a, x, y) ((Pair){(a).re * (x) - (a).im * (y), (a).re * (y) + (a).im * (x)})
#define exchanged(a, yes) ((yes) ? (Pair){(a).im, (a).re} : (a))

/* Sums are kept in double precision, in which no square of a float is out of range. */
#define Wide NAMED(Wide)
#define widened(v) __builtin_convertvector(v, Wide)
#define wide_power(a) (widened((a).re) * widened((a).re) + widened((a).im) * widened((a).im))
typedef double Wide __attribute__((vector_size(LANES * sizeof(double))));

INLINE void NAMED(four)(Pair *z, int gap) {
    const Pair a = plus(z[0], z[2 * gap]), b = minus(z[0], z[2 * gap]);
    const Pair c = plus(z[gap], z[3 * gap]), d = minus(z[gap], z[3 * gap]);
    z[0] = plus(a, c), z[gap] = minus_i(b, d), z[2 * gap] = minus(a, c), z[3 * gap] = plus_i(b, d);
}

/* The transform of 2, 4, 8 or an odd number of entries. `roots` holds exp(-2πik/radix). */
INLINE void NAMED(butterfly)(Pair *z, const int radix, const REAL *roots) {
    if (radix == 2) {
        const Pair a = z[0];
        z[0] = plus(a, z[1]), z[1] = minus(a, z[1]);
    } else if (radix == 4) {
        NAMED(four)(z, 1);
    } else if (radix == 8) {
        NAMED(four)(z, 2);
        NAMED(four)(z + 1, 2);
        const REAL half = (REAL)0.70710678118654752440;
        const Pair a = z[0], b = z[1], c = z[2], e = z[4], f = z[5], g = z[6];
        const Pair d = scaled(minus_i(z[3], z[3]), half), h = scaled(plus_i(z[7], z[7]), half);
        z[0] = plus(a, b), z[1] = plus(c, d), z[2] = minus_i(e, f), z[3] = minus(g, h);
        z[4] = minus(a, b), z[5] = minus(c, d), z[6] = plus_i(e, f), z[7] = plus(g, h);
    } else {
        Pair sums[MOST_RADIX / 2 + 1], gaps[MOST_RADIX / 2 + 1];
        const Pair first = z[0];
#pragma GCC unroll 3
        for (int j = 1; 2 * j < radix; j++) {
            sums[j] = plus(z[j], z[radix - j]), gaps[j] = minus(z[j], z[radix - j]);
            z[0] = plus(z[0], sums[j]);
        }
#pragma GCC unroll 3
        for (int k = 1; 2 * k < radix; k++) {
            Pair even = plus(first, scaled(sums[1], roots[2 * k]));
            Pair odd = scaled(gaps[1], roots[2 * k + 1]);
            int turn = k;
#pragma GCC unroll 3
            for (int j = 2; 2 * j < radix; j++) {
                turn += turn + k < radix ? k : k - radix;
                even = plus(even, scaled(sums[j], roots[2 * turn]));
                odd = plus(odd, scaled(gaps[j], roots[2 * turn + 1]));
            }
            z[k] = plus_i(even, odd), z[radix - k] = minus_i(even, odd);
        }
    }
}

INLINE void NAMED(twiddled)(Pair *restrict at, ptrdiff_t span, const int radix, const REAL *roots,
                            const REAL *twiddles, const int turned, const int inverse) {
    Pair z[MOST_RADIX];
#pragma GCC unroll 8
    for (int k = 0; k < radix; k++) {
        z[k] = exchanged(at[k * span], inverse);
        if (inverse && turned && k) z[k] = times(z[k], twiddles[2 * k - 2], twiddles[2 * k - 1]);
    }
    NAMED(butterfly)(z, radix, roots);
#pragma GCC unroll 8
    for (int k = 0; k < radix; k++) {
        if (!inverse && turned && k) z[k] = times(z[k], twiddles[2 * k - 2], twiddles[2 * k - 1]);
        at[k * span] = exchanged(z[k], inverse);
    }
}

INLINE void NAMED(stage_of)(Pair *restrict lines, ptrdiff_t length, const Stage *stage,
                            const int radix, const int inverse) {
    if (radix < 2) __builtin_unreachable();
    const ptrdiff_t span = stage->span;
    const REAL *roots = stage->table, *twiddles = roots + 2 * radix;
    for (Pair *block = lines; block < lines + length; block += span * radix) {
        NAMED(twiddled)(block, span, radix, roots, twiddles, 0, inverse);
        for (ptrdiff_t j = 1; j < span; j++)
            NAMED(twiddled)(block + j, span, radix, roots, twiddles + 2 * j * (radix - 1), 1, inverse);
    }
}

INLINE void NAMED(stage)(Pair *lines, ptrdiff_t length, const Stage *stage, const int inverse) {
    switch (stage->radix) {
    case 2: NAMED(stage_of)(lines, length, stage, 2, inverse); break;
    case 3: NAMED(stage_of)(lines, length, stage, 3, inverse); break;
    case 4: NAMED(stage_of)(lines, length, stage, 4, inverse); break;
    case 5: NAMED(stage_of)(lines, length, stage, 5, inverse); break;
    case 7: NAMED(stage_of)(lines, length, stage, 7, inverse); break;
    case 8: NAMED(stage_of)(lines, length, stage, 8, inverse); break;
    default: NAMED(stage_of)(lines, length, stage, stage->radix, inverse);
    }
}

/* A block too long for the first-level cache is finished one part at a time. */
LOOP void NAMED(descend)(Pair *lines, ptrdiff_t length, const Stage *stage, const Stage *end) {
    for (; stage < end; stage++) {
        NAMED(stage)(lines, length, stage, 0);
        if (length * sizeof(Pair) > CACHED_BYTES) {
            for (Pair *part = lines; part < lines + length; part += stage->span)
                NAMED(descend)(part, stage->span, stage + 1, end);
            return;
        }
    }
}

LOOP void NAMED(ascend)(Pair *lines, ptrdiff_t length, const Stage *stage, const Stage *end) {
    if (length * sizeof(Pair) > CACHED_BYTES) {
        for (Pair *part = lines; part < lines + length; part += stage->span)
            NAMED(ascend)(part, stage->span, stage + 1, end);
        end = stage + 1;
    }
    while (end > stage) NAMED(stage)(lines, length, --end, 1);
}

/* `lines` has room for `plan->room` entries. */
LOOP void NAMED(transform)(Pair *lines, const Plan *plan, int inverse) {
    const Stage *first = plan->stages, *end = first + plan->count;
    const REAL *chirp = plan->chirp, *filter = plan->filter;
    if (!chirp) {
        (inverse ? NAMED(ascend) : NAMED(descend))(lines, plan->size, first, end);
        return;
    }
    /* Bluestein's method: between two products with a chirp, the transform is a convolution. */
    for (ptrdiff_t j = 0; j < plan->size; j++)
        lines[j] = times(exchanged(lines[j], inverse), chirp[2 * j], chirp[2 * j + 1]);
    memset(lines + plan->size, 0, (plan->room - plan->size) * sizeof(Pair));
    NAMED(descend)(lines, plan->room, first, end);
    for (ptrdiff_t j = 0; j < plan->room; j++)
        lines[j] = times(lines[j], filter[2 * j], filter[2 * j + 1]);
    NAMED(ascend)(lines, plan->room, first, end);
    for (ptrdiff_t j = 0; j < plan->size; j++) {
        const Pair z = times(lines[j], chirp[2 * j], chirp[2 * j + 1]);
        lines[j] = exchanged(z, inverse);
    }
}
