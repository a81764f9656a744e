/* What is done to a strip of a spectrum between its transform down the columns and the way back,
 * while it is in the cache. Each function returns two sums of squares, lane by lane. */

#define product(a, b) times(a, (b).re, (b).im)
#define conjugate_product(a, b) times(a, (b).re, -(b).im) /* a times the conjugate of b */
#define power(a) ((a).re * (a).re + (a).im * (a).im)

/* Sums are kept in double precision, in which no square of a float is out of range. */
#define Wide NAMED(Wide)
#define Sums NAMED(Sums)
#define widened(v) __builtin_convertvector(v, Wide)
#define wide_power(a) (widened((a).re) * widened((a).re) + widened((a).im) * widened((a).im))
typedef double Wide __attribute__((vector_size(LANES * sizeof(double))));
typedef struct {
    Wide first, second;
} Sums;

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

/* The linear half of a Douglas-Rachford round on ½‖Hx - y‖² + g(x). Its state s gave x as the prox
 * of g/ρ₀, so ρ₀(s - x) is a subgradient of g, and adding ∇f gives one of the objective:
 *
 *     q = H̄r + ρ₀(s - x),     s ← x + carry·(s - x) - α q / (μ|H|² + ρ).
 *
 * With a `target` y, z is x and r = Hx - y. Otherwise z is r. The sums are ‖r‖² and ‖q‖². */
INLINE Sums NAMED(descend_state)(Pair *restrict z, ptrdiff_t size, const Pair *restrict h,
                                 const Pair *restrict other, Pair *restrict s, const Weights *w,
                                 const int target) {
    const REAL former = w->former, carry = w->carry, alpha = w->alpha, mu = w->mu, rho = w->rho;
    Sums sums = {{0}, {0}};
    for (ptrdiff_t j = 0; j < size; j++) {
        const Pair x = target ? z[j] : other[j], blurred = product(x, h[j]);
        const Pair r = target ? minus(blurred, other[j]) : z[j];
        const Pair gap = former ? minus(s[j], x) : (Pair){{0}, {0}}; /* s may not be set yet. */
        const Pair gradient = conjugate_product(r, h[j]), q = plus(gradient, scaled(gap, former));
        const Vector step = alpha / (mu * power(h[j]) + rho);
        sums.first += wide_power(r), sums.second += wide_power(q);
        z[j] = s[j] = minus(plus(x, scaled(gap, carry)), scaled(q, step));
    }
    return sums;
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

/* `spare` has room for a strip. */
LOOP void NAMED(filter)(Pair *z, Pair *spare, const ColumnJob *job, ptrdiff_t strip) {
    const ptrdiff_t size = job->plan->size, at = strip * size;
    const Pair *h = job->factor ? spare : (Pair *)job->transfer + at;
    if (job->factor) {
        const Pair row = unzip((const REAL *)job->factor + 2 * strip * LANES);
        const REAL *column = job->transfer;
        for (ptrdiff_t j = 0; j < size; j++) spare[j] = times(row, column[2 * j], column[2 * j + 1]);
    }
    Pair *other = (Pair *)job->other + at, *state = (Pair *)job->state + at;
    Sums sums;
    switch (job->operation) {
    case MULTIPLY: sums = NAMED(multiply)(z, size, h, 1); break;
    case ADJOINT: sums = NAMED(multiply)(z, size, h, -1); break;
    case DESCEND: sums = NAMED(descend_state)(z, size, h, other, state, &job->weights, 1); break;
    case CORRECT: sums = NAMED(descend_state)(z, size, h, other, state, &job->weights, 0); break;
    default: {
        const Vector across = load((const REAL *)job->across + strip * LANES);
        sums = NAMED(divide)(z, size, h, other, job->down, across, &job->weights);
    }
    }
    /* A half spectrum counts twice each frequency whose mirror image it leaves out. */
    double *totals = job->sums + 2 * strip;
    totals[0] = totals[1] = 0;
    for (ptrdiff_t lane = 0, k = strip * LANES % job->half; lane < LANES; lane++, k++) {
        const double weight = k == 0 || 2 * k == job->last ? 1 : 2;
        totals[0] += weight * sums.first[lane], totals[1] += weight * sums.second[lane];
    }
}
