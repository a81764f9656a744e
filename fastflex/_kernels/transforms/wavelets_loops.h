/* One level of the wavelet transform, down and across in one pass: a row is filtered down into the
 * scratch and then across, while it is in the first-level cache. Filters and images wrap round. */

/* out[q][j] (+)= the sum over t of taps[q][t] * in[t][j], for each q whose out is not NULL. */
LOOP void NAMED(mix)(REAL *first, REAL *second, const REAL *const *in, const REAL *taps,
                     ptrdiff_t length, ptrdiff_t count, int add) {
    if (!first && !second) return;
    ptrdiff_t j = 0;
    for (; j + 4 * LANES <= count; j += 4 * LANES) {
        Vector a[4] = {{0}}, b[4] = {{0}};
        for (ptrdiff_t t = 0; t < length; t++) {
#pragma GCC unroll 4
            for (int k = 0; k < 4; k++) {
                const Vector v = load(in[t] + j + k * LANES);
                a[k] += taps[t] * v, b[k] += taps[length + t] * v;
            }
        }
#pragma GCC unroll 4
        for (int k = 0; k < 4; k++)
            if (first) store(first + j + k * LANES, add ? a[k] + load(first + j + k * LANES) : a[k]);
#pragma GCC unroll 4
        for (int k = 0; k < 4; k++)
            if (second) store(second + j + k * LANES, add ? b[k] + load(second + j + k * LANES) : b[k]);
    }
    for (; j < count; j++) {
        REAL a = 0, b = 0;
        for (ptrdiff_t t = 0; t < length; t++) a += taps[t] * in[t][j], b += taps[length + t] * in[t][j];
        if (first) first[j] = add ? first[j] + a : a;
        if (second) second[j] = add ? second[j] + b : b;
    }
}

/* Fill the `margin` entries on each side of a row with those from its other end. */
INLINE void NAMED(wrap_ends)(REAL *row, ptrdiff_t count, ptrdiff_t margin) {
    for (ptrdiff_t k = 0; k < margin; k++) row[count + k] = row[k], row[-1 - k] = row[count - 1 - k];
}

#define ROW(stack, sheet_, i) ((stack).data ? (REAL *)(stack).data + (sheet_) * (stack).sheet + (i) * (stack).row : NULL)

/* Coefficient i is the sum over t of taps[t] * pixel[2i + 1 - length/2 + t]. */
INLINE void NAMED(analyse)(const Level *job, ptrdiff_t sheet, ptrdiff_t i, REAL *const *work) {
    const ptrdiff_t length = job->length, count = job->columns, lead = 1 - length / 2;
    const REAL *in[length], *taps = job->taps;
    REAL *halves[2] = {work[0], work[2]}; /* Each spans two rows of the scratch. */
    if (job->down) {
        for (ptrdiff_t t = 0; t < length; t++)
            in[t] = ROW(job->image, sheet, wrap(2 * i + lead + t, 2 * job->rows));
        if (job->across) NAMED(mix)(halves[0], halves[1], in, taps, length, 2 * count, 0);
        else NAMED(mix)(ROW(job->bands[0][0], sheet, i), ROW(job->bands[1][0], sheet, i), in, taps, length, count, job->add);
    } else {
        halves[0] = ROW(job->image, sheet, i);
    }
    for (int p = 0; p <= job->down && job->across; p++) {
        ptrdiff_t j = 0;
        for (; j + LANES <= count; j += LANES) {
            const Pair phases = unzip(halves[p] + 2 * j);
            store(work[4] + j, phases.re), store(work[5] + j, phases.im);
        }
        for (; j < count; j++) work[4][j] = halves[p][2 * j], work[5][j] = halves[p][2 * j + 1];
        NAMED(wrap_ends)(work[4], count, length / 4), NAMED(wrap_ends)(work[5], count, length / 4);
        for (ptrdiff_t t = 0; t < length; t++) in[t] = work[4 + ((lead + t) & 1)] + ((lead + t) >> 1);
        NAMED(mix)(ROW(job->bands[p][0], sheet, i), ROW(job->bands[p][1], sheet, i), in, taps, length, count, job->add);
    }
}

/* Pixels 2i + 1 - length/2 and the next both come from the coefficients i - m, with m < length/2.
 * `taps` is arranged for that: by pixel, then m, then band. work[6] is a row of zeros. */
INLINE void NAMED(synthesise)(const Level *job, ptrdiff_t sheet, ptrdiff_t i, REAL *const *work) {
    const ptrdiff_t length = job->length, count = job->columns, lead = 1 - length / 2;
    const REAL *in[length], *taps = job->taps;
    REAL *out[2];
    for (int r = 0; r < 2; r++)
        out[r] = ROW(job->image, sheet, job->down ? wrap(2 * i + lead + r, 2 * job->rows) : i);
    for (int q = 0; q <= job->across; q++) {
        for (ptrdiff_t t = 0; t < (job->down ? length : 1); t++) {
            in[t] = ROW(job->bands[t & 1][q], sheet, wrap(i - t / 2, job->rows));
            in[t] = in[t] ? in[t] : work[6];
        }
        if (!job->down) memcpy(work[q], in[0], count * sizeof(REAL));
        else if (job->across) NAMED(mix)(work[q], work[2 + q], in, taps, length, count, 0);
        else NAMED(mix)(out[0], out[1], in, taps, length, count, 0);
    }
    /* Entry j of work[4] and work[5] will be pixels 2j + odd and the next. */
    const ptrdiff_t odd = lead & 1, shift = (odd - lead) / 2;
    for (int r = 0; r <= job->down && job->across; r++) {
        for (int q = 0; q < 2; q++) NAMED(wrap_ends)(work[2 * r + q], count, length / 4);
        for (ptrdiff_t t = 0; t < length; t++) in[t] = work[2 * r + (t & 1)] + shift - t / 2;
        NAMED(mix)(work[4], work[5], in, taps, length, count, 0);
        work[5][-1] = work[5][count - 1];
        const REAL *evens = odd ? work[5] - 1 : work[4], *odds = odd ? work[4] : work[5];
        ptrdiff_t j = 0;
        for (; j + LANES <= count; j += LANES) zip(out[r] + 2 * j, (Pair){load(evens + j), load(odds + j)});
        for (; j < count; j++) out[r][2 * j] = evens[j], out[r][2 * j + 1] = odds[j];
    }
}

/* Haar's transform of squares of four numbers, which is its own inverse. Its sums are exact where
 * they should be: a flat square has details of zero. */
#define HAAR(type, a, b, c, d) \
    { \
        const type p = a + b, q = a - b, r = c + d, s = c - d; \
        a = (p + r) * (REAL)0.5, b = (q + s) * (REAL)0.5, c = (p - r) * (REAL)0.5, d = (q - s) * (REAL)0.5; \
    }

/* With all four bands, it needs no scratch. */
INLINE void NAMED(haar)(const Level *job, ptrdiff_t sheet, ptrdiff_t i, const int inverse, const int add) {
    REAL *top = ROW(job->image, sheet, 2 * i), *bottom = top + job->image.row;
    REAL *ll = ROW(job->bands[0][0], sheet, i), *lh = ROW(job->bands[0][1], sheet, i);
    REAL *hl = ROW(job->bands[1][0], sheet, i), *hh = ROW(job->bands[1][1], sheet, i);
    const ptrdiff_t count = job->columns;
    ptrdiff_t j = 0;
    for (; j + LANES <= count; j += LANES) {
        Pair u = inverse ? (Pair){load(ll + j), load(lh + j)} : unzip(top + 2 * j);
        Pair v = inverse ? (Pair){load(hl + j), load(hh + j)} : unzip(bottom + 2 * j);
        HAAR(Vector, u.re, u.im, v.re, v.im)
        if (add) u.re += load(ll + j), u.im += load(lh + j), v.re += load(hl + j), v.im += load(hh + j);
        if (inverse) zip(top + 2 * j, u), zip(bottom + 2 * j, v);
        else store(ll + j, u.re), store(lh + j, u.im), store(hl + j, v.re), store(hh + j, v.im);
    }
    for (; j < count; j++) {
        REAL *bands[4] = {ll + j, lh + j, hl + j, hh + j};
        REAL *pixels[4] = {top + 2 * j, top + 2 * j + 1, bottom + 2 * j, bottom + 2 * j + 1};
        REAL **in = inverse ? bands : pixels, **out = inverse ? pixels : bands;
        REAL v[4] = {*in[0], *in[1], *in[2], *in[3]};
        HAAR(REAL, v[0], v[1], v[2], v[3])
        for (int k = 0; k < 4; k++) *out[k] = add ? *out[k] + v[k] : v[k];
    }
}

LOOP int NAMED(run_haar)(void *given, ptrdiff_t start, ptrdiff_t stop) {
    const Level *job = given;
    ptrdiff_t sheet = start / job->rows, i = start % job->rows;
    for (ptrdiff_t item = start; item < stop; item++) {
        if (job->inverse) NAMED(haar)(job, sheet, i, 1, 0);
        else if (job->add) NAMED(haar)(job, sheet, i, 0, 1);
        else NAMED(haar)(job, sheet, i, 0, 0);
        if (++i == job->rows) sheet++, i = 0;
    }
    return 0;
}

LOOP int NAMED(run_level)(void *given, ptrdiff_t start, ptrdiff_t stop) {
    const Level *job = given;
    const ptrdiff_t margin = (job->length / 4 + 16) / 16 * 16;
    const ptrdiff_t pitch = (job->columns + 15) / 16 * 16 + 2 * margin;
    REAL *room = scratch(7 * pitch * sizeof(REAL)), *work[7];
    if (!room) return 1;
    for (int k = 0; k < 7; k++) work[k] = room + k * pitch + margin;
    memset(work[6], 0, job->columns * sizeof(REAL));
    for (ptrdiff_t item = start; item < stop; item++) {
        if (job->inverse) NAMED(synthesise)(job, item / job->rows, item % job->rows, work);
        else NAMED(analyse)(job, item / job->rows, item % job->rows, work);
    }
    free(room);
    return 0;
}
