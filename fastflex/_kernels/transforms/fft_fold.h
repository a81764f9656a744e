/* The misfit ½‖Hu - y‖² of the images u that have no finest details, as one on the coarse grid.
 *
 * Such an image has the spectrum φa, where a is that of its coarse image and φ that of the low-pass
 * filter. Several fine frequencies share one coarse one. With c = Hφ as a vector over those, their
 * misfit is |ha - t|² + ‖y - tc/h‖², for h = ‖c‖ and t = ⟨c, y⟩/h. */

/* The strip of a fine spectrum that is the mirror image of this one. */
INLINE Pair NAMED(mirrored)(Pair z) {
    Pair turned;
    for (int lane = 0; lane < LANES; lane++)
        turned.re[lane] = z.re[LANES - 1 - lane], turned.im[lane] = -z.im[LANES - 1 - lane];
    return turned;
}

/* `y` and `h` have a strip for each of `count` fine columns, at distances of `room`. */
INLINE void NAMED(fold_strip)(const FoldJob *job, ptrdiff_t strip, const Pair *y, const Pair *h,
                              ptrdiff_t room, const int count) {
    const ptrdiff_t size = job->fine.plan->size;
    const int64_t *place = job->fine.plan->place;
    const REAL *down = job->down;
    Wide sums[4] = {{0}};
    Vector leak = {0};
    Pair across[4];
    for (int k = 0; k < count; k++)
        across[k] = unzip((const REAL *)job->across + 2 * LANES * (strip * count + k));
    for (ptrdiff_t row = 0; row < size / 2; row++) {
        Pair c[8], data[8], pull = {{0}, {0}};
        Vector gains[8], curvature = {0}, fourth = {0};
        Wide misfit = {0}, slope = {0}, rest = {0}, unseen = {0};
#pragma GCC unroll 8
        for (int k = 0; k < 2 * count; k++) {
            const ptrdiff_t i = row + k % 2 * (size / 2), column = k / 2;
            const ptrdiff_t at = column * room + place[column % 2 && i ? size - i : i];
            const Pair blur = column % 2 ? NAMED(mirrored)(h[at]) : h[at];
            const Pair low = times(across[column], down[2 * i], down[2 * i + 1]);
            data[k] = column % 2 ? NAMED(mirrored)(y[at]) : y[at];
            c[k] = product(blur, low), gains[k] = power(blur);
            const Pair back = conjugate_product(data[k], c[k]), gap = {blur.re - 1, blur.im};
            const Wide squares = wide_power(data[k]) * widened(power(gap));
            pull = plus(pull, back), curvature += power(c[k]), fourth += gains[k] * power(c[k]);
            misfit += squares, slope += squares * widened(gains[k]);
        }
        const Vector inverse = NAMED(inverse_root)(curvature);
        const Pair target = scaled(pull, inverse), fitted = scaled(target, inverse);
#pragma GCC unroll 8
        for (int k = 0; k < 2 * count; k++) {
            const Pair blurred = product(c[k], fitted), r = minus(data[k], blurred);
            rest += wide_power(r), unseen += wide_power(r) * widened(gains[k]);
        }
        const Vector spread = fourth * inverse * inverse - curvature;
        leak = NAMED(where)(spread > leak, spread) + NAMED(where)(spread <= leak, leak);
        sums[0] += misfit, sums[1] += slope, sums[2] += rest, sums[3] += unseen;
        const ptrdiff_t at = strip * (size / 2) + job->coarse->place[row];
        ((Vector *)job->gains)[at] = curvature * inverse, ((Pair *)job->target)[at] = target;
    }
    double *totals = job->fine.sums + FOLD_SUMS * strip;
    memset(totals, 0, FOLD_SUMS * sizeof(double));
    for (ptrdiff_t lane = 0, k = strip * LANES % job->fine.half; lane < LANES; lane++, k++) {
        for (int i = 0; i < 4; i++) totals[i] += multiplicity(k, job->fine.last) * sums[i][lane];
        totals[4] = fmax(totals[4], leak[lane]);
    }
}

/* An item is FOLD_BATCH strips of the coarse spectrum. */
LOOP int NAMED(run_fold)(void *given, ptrdiff_t start, ptrdiff_t stop) {
    const FoldJob *job = given;
    const ColumnJob *fine = &job->fine;
    const ptrdiff_t room = fine->plan->room + 1, count = job->count;
    Pair *lines = scratch((FOLD_BATCH + 1) * count * room * sizeof(Pair));
    if (!lines) return 1;
    Pair *h = lines + FOLD_BATCH * count * room;
    for (ptrdiff_t first = start * FOLD_BATCH; first < stop * FOLD_BATCH; first += FOLD_BATCH) {
        const ptrdiff_t strips = least(FOLD_BATCH, job->strips - first);
        const int64_t *columns = job->columns + first * count;
        for (ptrdiff_t i = 0; i < fine->rows; i++) {
            for (ptrdiff_t k = 0; k < strips * count; k++) {
                REAL *row = (REAL *)fine->data + i * fine->pitch + 2 * columns[k];
                NAMED(move_strips)(lines + k * room + i, room, row, 2 * LANES, fine->pitch, 1);
            }
        }
        for (ptrdiff_t s = 0; s < strips; s++) {
            Pair *y = lines + s * count * room;
            for (ptrdiff_t k = 0; k < count; k++) {
                NAMED(transform)(y + k * room, fine->plan, 0);
                NAMED(transfer_from)(h + k * room, fine, columns[s * count + k]);
            }
            if (count == 2) NAMED(fold_strip)(job, first + s, y, h, room, 2);
            else NAMED(fold_strip)(job, first + s, y, h, room, 4);
        }
    }
    free(lines);
    return 0;
}
