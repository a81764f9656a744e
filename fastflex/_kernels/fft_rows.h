/* Real rows to their half spectra, and back. Two rows travel as one complex line, so an item is
 * 2 * LANES rows: the first half as real parts, and the second as imaginary ones. An item is read
 * whole before any of it is written, which allows a transform in place. */

/* Read a square of numbers from column j, of which only `count` columns exist, and transpose it. */
INLINE void NAMED(lift)(Vector *v, REAL *const *rows, ptrdiff_t j, ptrdiff_t count) {
#pragma GCC unroll 8
    for (int i = 0; i < LANES; i++) {
        REAL part[LANES] = {0};
        if (count < LANES) memcpy(part, rows[i] + j, count * sizeof(REAL));
        v[i] = load(count < LANES ? part : rows[i] + j);
    }
    transpose(v);
}

INLINE void NAMED(lower)(Vector *v, REAL *const *rows, ptrdiff_t j, ptrdiff_t count) {
    transpose(v);
#pragma GCC unroll 8
    for (int i = 0; i < LANES; i++) {
        REAL part[LANES];
        store(count < LANES ? part : rows[i] + j, v[i]);
        if (count < LANES) memcpy(rows[i] + j, part, count * sizeof(REAL));
    }
}

/* `slots` is the real or the imaginary part of the first entry of the lines. */
INLINE void NAMED(move_square)(Vector *slots, REAL *const *rows, ptrdiff_t j, ptrdiff_t count,
                               const int inwards) {
    Vector v[LANES];
    if (inwards) NAMED(lift)(v, rows, j, count);
#pragma GCC unroll 8
    for (int i = 0; i < LANES; i++) {
        if (!inwards) v[i] = i < count ? slots[2 * (j + i)] : splat(0);
        else if (i < count) slots[2 * (j + i)] = v[i];
    }
    if (!inwards) NAMED(lower)(v, rows, j, count);
}

INLINE void NAMED(move_rows)(Pair *lines, REAL *const *rows, ptrdiff_t size, const int inwards) {
    for (int part = 0; part < 2; part++) {
        ptrdiff_t j = 0;
        Vector *slots = (Vector *)lines + part;
        for (; j + LANES <= size; j += LANES)
            NAMED(move_square)(slots, rows + part * LANES, j, LANES, inwards);
        if (j < size) NAMED(move_square)(slots, rows + part * LANES, j, size - j, inwards);
    }
}

/* Frequencies from k of both rows, out of Z(k) and the conjugate of Z(-k). At an `edge`, some may
 * be the first or beyond the last, and only `count` numbers of a row exist. */
INLINE void NAMED(untangle)(const Pair *lines, REAL *const *rows, const Plan *plan, REAL half,
                            ptrdiff_t k, ptrdiff_t count, const int edge) {
    Vector a[LANES], b[LANES];
#pragma GCC unroll 8
    for (int i = 0; i < LANES; i += 2, k++) {
        const int none = edge && 2 * k > plan->size;
        const Pair up = none ? (Pair){{0}, {0}} : lines[plan->place[k]];
        const Pair down = none || (edge && !k) ? up : lines[plan->place[plan->size - k]];
        a[i] = (up.re + down.re) * half, a[i + 1] = (up.im - down.im) * half;
        b[i] = (up.im + down.im) * half, b[i + 1] = (down.re - up.re) * half;
    }
    NAMED(lower)(a, rows, 2 * k - LANES, count);
    NAMED(lower)(b, rows + LANES, 2 * k - LANES, count);
}

INLINE void NAMED(tangle)(Pair *lines, REAL *const *rows, const Plan *plan, REAL scale, ptrdiff_t k,
                          ptrdiff_t count, const int edge) {
    Vector a[LANES], b[LANES];
    NAMED(lift)(a, rows, 2 * k, count);
    NAMED(lift)(b, rows + LANES, 2 * k, count);
#pragma GCC unroll 8
    for (int i = 0; i < LANES; i += 2, k++) {
        if (edge && 2 * k > plan->size) continue;
        if (edge && (!k || 2 * k == plan->size)) { /* A real row has no imaginary part here. */
            lines[plan->place[k]] = (Pair){a[i] * scale, b[i] * scale};
            continue;
        }
        lines[plan->place[k]] = (Pair){(a[i] - b[i + 1]) * scale, (b[i] + a[i + 1]) * scale};
        lines[plan->place[plan->size - k]] = (Pair){(a[i] + b[i + 1]) * scale, (b[i] - a[i + 1]) * scale};
    }
}

LOOP int NAMED(run_rows)(void *given, ptrdiff_t start, ptrdiff_t stop) {
    const RowJob *job = given;
    const Plan *plan = job->plan;
    const ptrdiff_t size = plan->size, width = job->inverse ? size / 2 * 2 + 2 : job->width;
    /* A last item that is short reads a row of zeros, and writes to a row that nobody reads. */
    Pair *lines = scratch(plan->room * sizeof(Pair) + 2 * job->width * sizeof(REAL));
    if (!lines) return 1;
    REAL *zeros = (REAL *)(lines + plan->room), *waste = zeros + job->width;
    memset(zeros, 0, job->width * sizeof(REAL));
    const REAL scale = (REAL)(job->inverse ? job->scale : job->scale / 2);
    for (ptrdiff_t item = start; item < stop; item++) {
        REAL *real[2 * LANES], *half[2 * LANES];
        for (ptrdiff_t i = 0, row = item * 2 * LANES; i < 2 * LANES; i++, row++) {
            real[i] = row < job->count ? (REAL *)job->real + row * job->real_pitch : job->inverse ? waste : zeros;
            half[i] = row < job->count ? (REAL *)job->half + row * job->half_pitch : job->inverse ? zeros : waste;
        }
        if (!job->inverse) {
            NAMED(move_rows)(lines, real, size, 1);
            NAMED(transform)(lines, plan, 0);
        }
        for (ptrdiff_t j = 0; j < width; j += LANES) {
            const ptrdiff_t count = least(LANES, width - j);
            if (j && j + LANES <= size) {
                if (job->inverse) NAMED(tangle)(lines, half, plan, scale, j / 2, LANES, 0);
                else NAMED(untangle)(lines, half, plan, scale, j / 2, LANES, 0);
            } else {
                if (job->inverse) NAMED(tangle)(lines, half, plan, scale, j / 2, count, 1);
                else NAMED(untangle)(lines, half, plan, scale, j / 2, count, 1);
            }
        }
        if (job->inverse) {
            NAMED(transform)(lines, plan, 1);
            NAMED(move_rows)(lines, real, size, 0);
        }
    }
    free(lines);
    return 0;
}
