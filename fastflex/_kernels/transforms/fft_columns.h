/* Transforms down the columns of a stack of complex sheets, in place. A strip is LANES columns, and
 * an item is `batch` neighbouring strips, so that memory is fetched in runs of several lines. */

/* Copy `count` numbers of a row to entry `slot` of as many strips as they fill, or back. */
INLINE void NAMED(move_strips)(Pair *slot, ptrdiff_t room, REAL *row, ptrdiff_t count,
                               ptrdiff_t pitch, const int inwards) {
    for (; count >= 2 * LANES; count -= 2 * LANES, row += 2 * LANES, slot += room) {
        __builtin_prefetch(row + ROWS_AHEAD * pitch); /* The CPU does not foresee such strides. */
        if (inwards) *slot = unzip(row);
        else zip(row, *slot);
    }
    if (!count) return;
    REAL part[2 * LANES] = {0};
    if (inwards) memcpy(part, row, count * sizeof(REAL)), *slot = unzip(part);
    else zip(part, *slot), memcpy(row, part, count * sizeof(REAL));
}

LOOP int NAMED(run_columns)(void *given, ptrdiff_t start, ptrdiff_t stop) {
    const ColumnJob *job = given;
    const Plan *plan = job->plan;
    const int operation = job->operation;
    const int returns = operation != KEEP && (operation != LOAD || job->state);
    const ptrdiff_t size = plan->size, width = job->width, pitch = job->pitch;
    const ptrdiff_t run = job->batch * 2 * LANES;
    const ptrdiff_t across = (width + run - 1) / run, bytes = size * sizeof(Pair);
    const ptrdiff_t room = plan->room + 1; /* Or the strips would share sets of the cache. */
    Pair *lines = scratch((job->batch + 1) * room * sizeof(Pair));
    if (!lines) return 1;
    for (ptrdiff_t item = start; item < stop; item++) {
        const ptrdiff_t column = item % across * run, count = least(run, width - column);
        REAL *corner = (REAL *)job->data + item / across * job->sheet + column;
        if (job->rows < size) memset(lines, 0, job->batch * room * sizeof(Pair));
        for (ptrdiff_t i = 0; i < job->rows; i++) {
            const ptrdiff_t j = operation == BACKWARD ? plan->place[i] : i - job->centre;
            NAMED(move_strips)(lines + (j < 0 ? j + size : j), room, corner + i * pitch, count, pitch, 1);
        }
        for (ptrdiff_t k = 0; k * 2 * LANES < count; k++) {
            const ptrdiff_t strip = column / (2 * LANES) + k;
            Pair *z = lines + k * room, *kept = (Pair *)job->kept + strip * size;
            if (!job->rows) memcpy(z, kept, bytes);
            else if (operation != BACKWARD) NAMED(transform)(z, plan, 0);
            if (job->rows && job->kept && operation != DIVIDE) memcpy(kept, z, bytes);
            if (operation > PASS) NAMED(filter)(z, lines + job->batch * room, job, strip);
            if (job->kept && operation == DIVIDE) memcpy(kept, z, bytes);
            if (returns && operation != FORWARD) NAMED(transform)(z, plan, 1);
        }
        for (ptrdiff_t i = 0; i < size && returns; i++) {
            const ptrdiff_t j = operation == FORWARD ? plan->place[i] : i;
            NAMED(move_strips)(lines + j, room, corner + i * pitch, count, pitch, 0);
        }
    }
    free(lines);
    return 0;
}
