/* What is done to a strip of a spectrum between its transform down the columns and the way back,
 * while it is in the cache. Some functions return two sums of squares, lane by lane. */

#define product(a, b) times(a, (b).re, (b).im)
#define conjugate_product(a, b) times(a, (b).re, -(b).im) /* a times the conjugate of b */
#define power(a) ((a).re * (a).re + (a).im * (a).im)

#define Sums NAMED(Sums)
typedef struct {
    Wide first, second;
} Sums;

INLINE Vector NAMED(where)(Mask holds, Vector v) { return (Vector)(holds & (Mask)v); }

INLINE Vector NAMED(square_root)(Vector v) {
    Vector root;
    for (int lane = 0; lane < LANES; lane++) root[lane] = REAL_BYTES == 4 ? sqrtf(v[lane]) : sqrt(v[lane]);
    return root;
}

/* 1/√v, or 0 where v has lost digits to underflow. */
INLINE Vector NAMED(inverse_root)(Vector v) {
    return NAMED(where)(v > (REAL)(REAL_BYTES == 4 ? 1e-36 : 1e-300), 1 / NAMED(square_root)(v));
}

/* z ← Hz. The sums are ⟨z, Hz⟩ and ‖z‖². */
INLINE Sums NAMED(multiply)(Pair *restrict z, ptrdiff_t size, const Pair *restrict h, REAL sign) {
    Sums sums = {{0}, {0}};
    for (ptrdiff_t j = 0; j < size; j++) {
        sums.first += widened(h[j].re) * wide_power(z[j]), sums.second += wide_power(z[j]);
        const Vector turn = h[j].im * sign;
        z[j] = times(z[j], h[j].re, turn);
    }
    return sums;
}

/* The linear half of a Douglas-Rachford round on ½‖Hx - y‖² + g(x), where z is x. Its state s gave x
 * as the prox of g/ρ₀, so ρ₀(s - x) is a subgradient of g, and adding ∇f gives one of the objective:
 *
 *     q = H̄(Hx - y) + ρ₀(s - x),     s ← x + carry·(s - x) - α q / (μ|H|² + ρ).
 *
 * z becomes s, or q if no state is `moving`. The sums are ‖Hx - y‖² and ‖q‖². */
INLINE Sums NAMED(descend_state)(Pair *restrict z, ptrdiff_t size, const Pair *restrict h,
                                 const Pair *restrict y, Pair *restrict s, const Weights *w,
                                 const int moving) {
    const REAL former = w->former, carry = w->carry, alpha = w->alpha, mu = w->mu, rho = w->rho;
    Sums sums = {{0}, {0}};
    for (ptrdiff_t j = 0; j < size; j++) {
        const Pair x = z[j], blurred = product(x, h[j]), r = minus(blurred, y[j]);
        const Pair gap = moving && former ? minus(s[j], x) : (Pair){{0}, {0}}; /* s may be unset. */
        const Pair gradient = conjugate_product(r, h[j]), q = plus(gradient, scaled(gap, former));
        const Vector step = alpha / (mu * power(h[j]) + rho);
        sums.first += wide_power(r), sums.second += wide_power(q);
        z[j] = moving ? (s[j] = minus(plus(x, scaled(gap, carry)), scaled(q, step))) : q;
    }
    return sums;
}

/* Move the phase of H into y, which leaves |Hx - y| as it is, and H half as much to store. */
INLINE void NAMED(align)(Pair *restrict y, ptrdiff_t size, const Pair *restrict h, Vector *gains) {
    for (ptrdiff_t j = 0; j < size; j++) {
        const Vector inverse = NAMED(inverse_root)(power(h[j]));
        const Pair phase = {h[j].re * inverse + NAMED(where)(inverse == 0, splat(1)), h[j].im * inverse};
        y[j] = conjugate_product(y[j], phase), gains[j] = power(h[j]) * inverse;
    }
}

/* The same round in two passes, for a residual r that is formed between them. Its curvature counts
 * with the weight m = μ/√(1 + σ|H|²). The first pass is all but the gradient, and z ← Hx. */
INLINE void NAMED(relax)(Pair *restrict z, ptrdiff_t size, const Pair *restrict h, Pair *restrict s,
                         const Weights *w) {
    const REAL pull = w->alpha * w->former, carry = w->carry, mu = w->mu, rho = w->rho, sigma = w->sigma;
    for (ptrdiff_t j = 0; j < size; j++) {
        const Vector root = NAMED(square_root)(1 + sigma * power(h[j]));
        const Vector kept = carry - pull * root / (mu * power(h[j]) + rho * root);
        const Pair x = z[j], gap = carry ? minus(s[j], x) : (Pair){{0}, {0}};
        s[j] = plus(x, scaled(gap, kept)), z[j] = product(x, h[j]);
    }
}

/* In the second, z is r, and becomes s. The gradient is that of a point between r and its running
 * `mean`. A fresh state takes m·r, with a mean of zero. A plain step, with μ = 0, takes r for both. */
INLINE void NAMED(correct)(Pair *restrict z, ptrdiff_t size, const Pair *restrict h,
                           Pair *restrict mean, Pair *restrict s, const Weights *w, const int fresh) {
    const REAL alpha = w->alpha, mu = w->mu, rho = w->rho, sigma = w->sigma, lag = w->lag;
    for (ptrdiff_t j = 0; j < size; j++) {
        const Vector root = NAMED(square_root)(1 + sigma * power(h[j]));
        const Vector step = alpha * root / (mu * power(h[j]) + rho * root);
        const Vector now = !fresh ? 2 * mu / (root + mu) : mu ? mu / root : splat(1);
        const Pair past = fresh ? (Pair){{0}, {0}} : mean[j], gap = minus(z[j], past);
        const Pair r = plus(past, scaled(gap, now)), gradient = conjugate_product(r, h[j]);
        mean[j] = plus(past, scaled(gap, now * (fresh ? (REAL)!mu : lag)));
        z[j] = s[j] = minus(s[j], scaled(gradient, step));
    }
}

/* z ← (μH̄y + z) / (μ|H|² + ρ·stiffness + σ), with the stiffness `down[j]` + `across`. The first sum
 * is ‖Hz - y‖². */
INLINE Sums NAMED(divide)(Pair *restrict z, ptrdiff_t size, const Pair *restrict h,
                          const Pair *restrict y, const REAL *down, Vector across, const Weights *w) {
    const REAL mu = w->mu, rho = w->rho;
    const Vector floor = rho * across + (REAL)w->sigma;
    Sums sums = {{0}, {0}};
    for (ptrdiff_t j = 0; j < size; j++) {
        const Pair back = conjugate_product(y[j], h[j]);
        const Vector inverse = 1 / (mu * power(h[j]) + rho * down[j] + floor);
        const Pair u = scaled(plus(scaled(back, mu), z[j]), inverse), blurred = product(u, h[j]);
        const Pair r = minus(blurred, y[j]);
        sums.first += wide_power(r), z[j] = u;
    }
    return sums;
}

/* `h` ← the strip of H that begins at any column. */
LOOP void NAMED(transfer_from)(Pair *h, const ColumnJob *job, ptrdiff_t column) {
    const ptrdiff_t size = job->plan->size;
    const REAL *transfer = job->transfer;
    if (!transfer) {
        const Vector *gains = (const Vector *)job->gains + column / LANES * size;
        for (ptrdiff_t j = 0; j < size; j++) h[j] = (Pair){gains[j], {0}};
    } else if (job->factor) {
        const Pair row = unzip((const REAL *)job->factor + 2 * column);
        for (ptrdiff_t j = 0; j < size; j++) h[j] = times(row, transfer[2 * j], transfer[2 * j + 1]);
    } else {
        for (ptrdiff_t lane = 0; lane < LANES; lane++, column++) {
            const Pair *strip = (const Pair *)transfer + column / LANES * size;
            for (ptrdiff_t j = 0; j < size; j++)
                h[j].re[lane] = strip[j].re[column % LANES], h[j].im[lane] = strip[j].im[column % LANES];
        }
    }
}

/* `spare` has room for a strip. */
LOOP void NAMED(filter)(Pair *z, Pair *spare, const ColumnJob *job, ptrdiff_t strip) {
    const ptrdiff_t size = job->plan->size, at = strip * size;
    const Pair *h = job->factor || !job->transfer ? spare : (Pair *)job->transfer + at;
    if (h == spare) NAMED(transfer_from)(spare, job, strip * LANES);
    Pair *other = (Pair *)job->other + at, *state = (Pair *)job->state + at;
    const Weights *w = &job->weights;
    Sums sums = {{0}, {0}};
    switch (job->operation) {
    case MULTIPLY: sums = NAMED(multiply)(z, size, h, 1); break;
    case ADJOINT: sums = NAMED(multiply)(z, size, h, -1); break;
    case RELAX: NAMED(relax)(z, size, h, state, w); break;
    case CORRECT:
        if (w->former) NAMED(correct)(z, size, h, other, state, w, 0);
        else NAMED(correct)(z, size, h, other, state, w, 1);
        break;
    case DIVIDE:
        sums = NAMED(divide)(z, size, h, other, job->down, load((const REAL *)job->across + strip * LANES), w);
        break;
    default:
        if (h == other) h = memcpy(spare, h, size * sizeof(Pair)); /* y may take the place of H. */
        if (job->operation == LOAD) memcpy(other, z, size * sizeof(Pair));
        if (job->state) sums = NAMED(descend_state)(z, size, h, other, state, w, 1);
        else sums = NAMED(descend_state)(z, size, h, other, state, w, 0);
        if (job->operation == LOAD && job->gains) NAMED(align)(other, size, h, (Vector *)job->gains + at);
    }
    double *totals = job->sums + 2 * strip;
    totals[0] = totals[1] = 0;
    for (ptrdiff_t lane = 0, k = strip * LANES % job->half; lane < LANES; lane++, k++) {
        const double weight = multiplicity(k, job->last);
        totals[0] += weight * sums.first[lane], totals[1] += weight * sums.second[lane];
    }
}
