/* One level of the wavelet transform, down and across in one pass: a row is filtered down into the
 * scratch and then across, while it is in the first-level cache. Filters and images wrap round. */

/* out[q][j] (+)= the sum over t of taps[q][t] * in[t][j], for each q whose out is not NULL. */
INLINE void NAMED(mix_of)(REAL *first, REAL *second, const REAL *const *in, const REAL *taps,
                          const ptrdiff_t length, ptrdiff_t count, const int add) {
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

LOOP void NAMED(mix)(REAL *first, REAL *second, const REAL *const *in, const REAL *taps,
                     ptrdiff_t length, ptrdiff_t count, int add) {
    if (length == 2 && first && second && !add) NAMED(mix_of)(first, second, in, taps, 2, count, 0);
    else if (first || second) NAMED(mix_of)(first, second, in, taps, length, count, add);
}

/* Fill the `margin` entries on each side of a row with those from its other end. */
INLINE void NAMED(wrap_ends)(REAL *row, ptrdiff_t count, ptrdiff_t margin) {
    for (ptrdiff_t k = 0; k < margin; k++) row[count + k] = row[k], row[-1 - k] = row[count - 1 - k];
}

#define ROW(stack, sheet_, i) ((stack).data ? (REAL *)(stack).data + (sheet_) * (stack).sheet + (i) * (stack).row : NULL)

/* Coefficient i is the sum over t of taps[t] * pixel[2i + 1 - length/2 + t]. */
INLINE void NAMED(analyse)(const Level *job, ptrdiff_t sheet, ptrdiff_t i, REAL *const *work) {
    const ptrdiff_t length = job->length, count = job->columns, lead = 1 - length / 2;
    const REAL *in[length], *down = job->taps, *across = down + 2 * length;
    REAL *halves[2] = {work[0], work[2]}; /* Each spans two rows of the scratch. */
    if (job->down) {
        for (ptrdiff_t t = 0; t < length; t++)
            in[t] = ROW(job->image, sheet, wrap(2 * i + lead + t, 2 * job->rows));
        if (job->across) NAMED(mix)(halves[0], halves[1], in, down, length, 2 * count, 0);
        else NAMED(mix)(ROW(job->bands[0][0], sheet, i), ROW(job->bands[1][0], sheet, i), in, down, length, count, job->add);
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
        NAMED(mix)(ROW(job->bands[p][0], sheet, i), ROW(job->bands[p][1], sheet, i), in, across, length, count, job->add);
    }
}

/* Pixels 2i + 1 - length/2 and the next both come from the coefficients i - m, with m < length/2.
 * `taps` is arranged for that: by pixel, then m, then band. work[6] is a row of zeros. */
INLINE void NAMED(synthesise)(const Level *job, ptrdiff_t sheet, ptrdiff_t i, REAL *const *work) {
    const ptrdiff_t length = job->length, count = job->columns, lead = 1 - length / 2;
    const REAL *in[length], *down = job->taps, *across = down + 2 * length;
    REAL *out[2];
    for (int r = 0; r < 2; r++)
        out[r] = ROW(job->image, sheet, job->down ? wrap(2 * i + lead + r, 2 * job->rows) : i);
    for (int q = 0; q <= job->across; q++) {
        for (ptrdiff_t t = 0; t < (job->down ? length : 1); t++) {
            in[t] = ROW(job->bands[t & 1][q], sheet, wrap(i - t / 2, job->rows));
            in[t] = in[t] ? in[t] : work[6];
        }
        if (!job->down) memcpy(work[q], in[0], count * sizeof(REAL));
        else if (job->across) NAMED(mix)(work[q], work[2 + q], in, down, length, count, 0);
        else NAMED(mix)(out[0], out[1], in, down, length, count, 0);
    }
    /* Entry j of work[4] and work[5] will be pixels 2j + odd and the next. */
    const ptrdiff_t odd = lead & 1, shift = (odd - lead) / 2;
    for (int r = 0; r <= job->down && job->across; r++) {
        for (int q = 0; q < 2; q++) NAMED(wrap_ends)(work[2 * r + q], count, length / 4);
        for (ptrdiff_t t = 0; t < length; t++) in[t] = work[2 * r + (t & 1)] + shift - t / 2;
        NAMED(mix)(work[4], work[5], in, across, length, count, 0);
        work[5][-1] = work[5][count - 1];
        const REAL *evens = odd ? work[5] - 1 : work[4], *odds = odd ? work[4] : work[5];
        ptrdiff_t j = 0;
        for (; j + LANES <= count; j += LANES) zip(out[r] + 2 * j, (Pair){load(evens + j), load(odds + j)});
        for (; j < count; j++) out[r][2 * j] = evens[j], out[r][2 * j + 1] = odds[j];
    }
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
