/* Real rows to their half spectra, and back. Two rows travel as one complex line, so an item is
 * 2 * LANES rows: the first half as real parts, and the second as imaginary ones. An item is read
 * whole before any of it is written, which allows a transform in place. */

/* Read a square of numbers from column j, of which only `count` columns exist, and transpose it. */
INLINE void NAMED(lift)(Vector *v, REAL *const *rows, ptrdiff_t j, ptrdiff_t count) {
#pragma GCC unroll 16
    for (int i = 0; i < LANES; i++) {
        REAL part[LANES] = {0};
        if (count < LANES) memcpy(part, rows[i] + j, count * sizeof(REAL));
        v[i] = load(count < LANES ? part : rows[i] + j);
    }
    transpose(v);
}

INLINE void NAMED(lower)(Vector *v, REAL *const *rows, ptrdiff_t j, ptrdiff_t count) {
    transpose(v);
#pragma GCC unroll 16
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
#pragma GCC unroll 16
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
#pragma GCC unroll 16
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
#pragma GCC unroll 16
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

/* Between `lines` and the half spectra in `rows`, of which `width` numbers count. */
INLINE void NAMED(move_halves)(Pair *lines, REAL *const *rows, const Plan *plan, REAL scale,
                               ptrdiff_t width, const int inwards) {
    for (ptrdiff_t j = 0; j < width; j += LANES) {
        const ptrdiff_t count = least(LANES, width - j);
        if (j && j + LANES <= plan->size) {
            if (inwards) NAMED(tangle)(lines, rows, plan, scale, j / 2, LANES, 0);
            else NAMED(untangle)(lines, rows, plan, scale / 2, j / 2, LANES, 0);
        } else {
            if (inwards) NAMED(tangle)(lines, rows, plan, scale, j / 2, count, 1);
            else NAMED(untangle)(lines, rows, plan, scale / 2, j / 2, count, 1);
        }
    }
}

/* Subtract `count` pixels from each of the rows that are `inside`, and add up the squares. */
INLINE void NAMED(subtract_square)(Vector *slots, REAL *const *rows, Vector inside, ptrdiff_t j,
                                   ptrdiff_t count, Wide *squares) {
    Vector v[LANES];
    NAMED(lift)(v, rows, j, count);
#pragma GCC unroll 16
    for (int i = 0; i < LANES; i++) {
        if (i >= count) continue;
        const Vector r = slots[2 * (j + i)] = inside * slots[2 * (j + i)] - v[i];
        *squares += widened(r) * widened(r);
    }
}

/* `lines` ← their residual, for the rows from `first`. Returns the sum of its squares. */
LOOP double NAMED(subtract_rows)(Pair *lines, const RowJob *job, ptrdiff_t first, REAL *zeros) {
    const ptrdiff_t *shape = job->shape;
    Wide squares = {0};
    for (int part = 0; part < 2; part++) {
        REAL *rows[LANES];
        Vector inside, *slots = (Vector *)lines + part;
        for (int lane = 0; lane < LANES; lane++, first++) {
            const ptrdiff_t plane = first / job->period, i = first % job->period;
            inside[lane] = plane < shape[0] && i < shape[1];
            rows[lane] = inside[lane] ? (REAL *)job->real + (plane * shape[1] + i) * shape[2] : zeros;
        }
        ptrdiff_t j = 0;
        for (; j + LANES <= shape[2]; j += LANES) NAMED(subtract_square)(slots, rows, inside, j, LANES, &squares);
        if (j < shape[2]) NAMED(subtract_square)(slots, rows, inside, j, shape[2] - j, &squares);
    }
    memset(lines + shape[2], 0, (job->plan->size - shape[2]) * sizeof(Pair));
    double total = 0;
    for (int lane = 0; lane < LANES; lane++) total += squares[lane];
    return total;
}

LOOP int NAMED(run_rows)(void *given, ptrdiff_t start, ptrdiff_t stop) {
    const RowJob *job = given;
    const Plan *plan = job->plan;
    /* A last item that is short reads a row of zeros, and writes to a row that nobody reads. */
    Pair *lines = scratch(plan->room * sizeof(Pair) + 2 * job->width * sizeof(REAL));
    if (!lines) return 1;
    REAL *zeros = (REAL *)(lines + plan->room), *waste = zeros + job->width;
    memset(zeros, 0, job->width * sizeof(REAL));
    const int from_halves = job->inverse || job->sums;
    for (ptrdiff_t item = start; item < stop; item++) {
        REAL *in[2 * LANES], *out[2 * LANES];
        for (ptrdiff_t i = 0, row = item * 2 * LANES; i < 2 * LANES; i++, row++) {
            REAL *real = (REAL *)job->real + row * job->real_pitch, *half = (REAL *)job->half + row * job->half_pitch;
            in[i] = row >= job->count ? zeros : from_halves ? half : real;
            out[i] = row >= job->count ? waste : job->inverse ? real : half;
        }
        if (from_halves) NAMED(move_halves)(lines, in, plan, job->scale, plan->size / 2 * 2 + 2, 1);
        else NAMED(move_rows)(lines, in, plan->size, 1);
        NAMED(transform)(lines, plan, from_halves);
        if (job->sums) {
            job->sums[item] = NAMED(subtract_rows)(lines, job, item * 2 * LANES, zeros);
            NAMED(transform)(lines, plan, 0);
        }
        if (job->inverse) NAMED(move_rows)(lines, out, plan->size, 0);
        else NAMED(move_halves)(lines, out, plan, job->scale, job->width, 0);
    }
    free(lines);
    return 0;
}
