/* Shrinkage in an undecimated wavelet frame, as `_restore/priors/wavelets.py` defines it.
 *
 * The source is periodic, with the axes colour, plane, row and column. `mix` turns the colours of
 * `depth` neighbouring planes into components, and each component has a frame in its own plane:
 * three cosines along each axis, and then Haar's pair at twice the spacing. An item is a tile of
 * rows and columns through all planes. Its levels stay in scratch, with a halo on each side, so a
 * pass reads and writes the image once.
 */

#ifndef LOOPS
#include <stddef.h>

enum { BANDS = 9, TILE_ROWS = 48, TILE_COLUMNS = 240 };

/* A coefficient c has the energy scale·c². With its context, and times the pixel's precision, that
 * is E, and it loses the share weight/(E + core) of itself, or all. A weight of 0 spares it. */
typedef struct {
    float scale, weight, core;
} Band;

/* With no `out`, each item leaves the penalty's value in `values`. `shared` is the share of each
 * component's energy that is the mean over all of them. It and `precision` may be NULL. */
typedef struct {
    const float *source, *precision, *mix, *shared;
    float *out;
    double *values;
    const Band *bands; /* [level][component][BANDS] */
    ptrdiff_t colours, planes, rows, columns, depth, components, levels, down, across;
    float context;
} Shrinkage;

/* A sheet has `size` numbers, in rows of `pitch`. The tile's first pixel is at `origin`. */
typedef struct {
    ptrdiff_t top, left, height, width, pitch, size, origin;
    float *precision, *parts;
    double value;
} Tile;

/* The squared responses of each bank sum to 1, so the frame is tight. */
static const float BANKS[4][3][3] = {
    [2] = {{0.5f, 0.5f}, {0.5f, -0.5f}},
    [3] = {{1 / 3.f, 1 / 3.f, 1 / 3.f}, {0.40824829f, 0, -0.40824829f}, {0.23570226f, -0.47140452f, 0.23570226f}},
};

#define UNROLLED(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < (count); i++)
#define MOST_BYTES 64
#define LOOPS "../restore/shrinkage.h"
#include "../transforms/lanes.h"

static Runner shrinkage_runner(int bytes) { return VERSION(run_shrinkage, bytes, 4); }

#elif REAL_BYTES == 8
static const Runner NAMED(run_shrinkage) = NULL;
#else

INLINE Vector NAMED(larger)(Vector a, Vector b) {
    const Mask first = a > b;
    return (Vector)((first & (Mask)a) | (~first & (Mask)b));
}

/* The logarithm, to four digits, from the exponent and a polynomial in the mantissa. */
INLINE Vector NAMED(logarithm)(Vector v) {
    const Vector t = (Vector)(((Mask)v & 0x7fffff) | 0x3f800000) - 1;
    const Vector exponent = __builtin_convertvector(((Mask)v >> 23) - 127, Vector);
    return 0.69314718f * exponent + t * (0.996798f + t * (-0.467722f + t * (0.219747f + t * -0.055676f)));
}

/* Filter a square along both axes, or apply the adjoint, in place. */
INLINE void NAMED(filter_square)(Vector *v, const int taps, const int adjoint) {
    UNROLLED(axis, 2) {
        Vector turned[BANDS];
        UNROLLED(a, taps) UNROLLED(j, taps) {
            Vector sum = v[j * taps] * (adjoint ? BANKS[taps][0][a] : BANKS[taps][a][0]);
            UNROLLED(k, taps) {
                const float tap = adjoint ? BANKS[taps][k][a] : BANKS[taps][a][k];
                if (k && tap) sum += v[j * taps + k] * tap;
            }
            turned[a * taps + j] = sum;
        }
        UNROLLED(b, taps * taps) v[b] = turned[b];
    }
}

/* The bands of the square at `at`, and each one's energy with its context. */
INLINE void NAMED(analyse)(Vector *v, Vector *energy, const float *at, ptrdiff_t pitch, ptrdiff_t gap,
                           const Band *bands, float context, const int taps) {
    UNROLLED(p, taps) UNROLLED(q, taps) v[p * taps + q] = load(at + gap * (p * pitch + q));
    NAMED(filter_square)(v, taps, 0);
    Vector around = {0};
    UNROLLED(b, taps * taps) {
        energy[b] = bands[b].scale * v[b] * v[b];
        if (b) around += energy[b];
    }
    around *= context / (taps * taps - 1);
    UNROLLED(b, taps * taps) energy[b] = (1 - context) * energy[b] + around;
}

/* `sheets` holds each component's approximation at this level. The sheets after those get what the
 * level takes from it, given `coarser`: what the next level takes from the lowpass band, or NULL. */
INLINE void NAMED(shrink_level)(const Shrinkage *job, Tile *tile, int level, float *sheets,
                                const float *coarser, const int taps, const int joint, const int valuing) {
    const int gap = taps == 3 ? 1 : 1 << level, reach = 2 << level, before = valuing ? 0 : reach;
    const ptrdiff_t pitch = tile->pitch, size = tile->size, width = tile->width + before, count = job->components;
    const Band *table = job->bands + level * count * BANDS;
    const float context = job->context;
    float *restrict parts = tile->parts, *restrict pooled = parts + BANDS * pitch, *taken = sheets + count * size;
    memset(valuing ? parts : taken, 0, (valuing ? pitch : count * size) * sizeof(float));
    for (ptrdiff_t i = -before; i < tile->height; i++) {
        const ptrdiff_t row = tile->origin + i * pitch - before;
        const float *precision = tile->precision + row + reach / 2 * (pitch + 1);
        Vector v[BANDS], energy[BANDS];
        for (ptrdiff_t c = 0; c < count && joint; c++)
            for (ptrdiff_t x = 0; x < width; x += LANES) {
                NAMED(analyse)(v, energy, sheets + c * size + row + x, pitch, gap, table + c * BANDS, context, taps);
                UNROLLED(b, taps * taps) store(pooled + b * pitch + x, c ? load(pooled + b * pitch + x) + energy[b] : energy[b]);
            }
        for (ptrdiff_t c = 0; c < count; c++) {
            Band bands[BANDS];
            memcpy(bands, table + c * BANDS, sizeof bands);
            const float shared = joint ? job->shared[c] : 0;
            for (ptrdiff_t x = 0; x < width; x += LANES) {
                NAMED(analyse)(v, energy, sheets + c * size + row + x, pitch, gap, bands, context, taps);
                const Vector here = load(precision + x), own = here * (1 - shared), others = here * (shared / count);
                Vector value = {0};
                UNROLLED(b, taps * taps) {
                    const float weight = bands[b].weight, core = bands[b].core, knee = weight > core ? weight : core;
                    if (!b && (coarser || !weight)) {
                        v[0] = coarser ? load(coarser + c * size + row + x) : splat(0);
                        continue;
                    }
                    Vector e = own * energy[b] + core;
                    if (joint) e += others * load(pooled + b * pitch + x);
                    const Vector held = NAMED(larger)(e, splat(weight));
                    if (!valuing) v[b] *= weight / held;
                    else value += (weight * NAMED(logarithm)(held * (1 / knee)) - NAMED(larger)(-e, splat(-knee)) - core) * (1 / bands[b].scale);
                }
                if (valuing) {
                    store(parts + x, load(parts + x) + value / here);
                    continue;
                }
                NAMED(filter_square)(v, taps, 1);
                UNROLLED(b, taps * taps) store(parts + b * pitch + x, v[b]);
            }
            for (ptrdiff_t x = gap * (taps - 1); x < width && !valuing; x += LANES)
                UNROLLED(p, taps) {
                    float *to = taken + c * size + row + p * gap * pitch + x;
                    Vector sum = load(to);
                    UNROLLED(q, taps) sum += load(parts + (p * taps + q) * pitch + x - q * gap);
                    store(to, sum);
                }
        }
    }
    for (ptrdiff_t x = 0; x < width && valuing; x++) tile->value += parts[x] / 2;
}

INLINE void NAMED(shrink_levels)(const Shrinkage *job, Tile *tile, float *sheets, const int joint, const int valuing) {
    const ptrdiff_t all = job->components * tile->size, pitch = tile->pitch;
    const int last = job->levels - 1;
    for (int level = 0; level < last; level++, sheets += 2 * all) {
        const ptrdiff_t gap = 1 << level;
        for (ptrdiff_t x = 0; x < all - (level ? gap : 2) * (pitch + 1); x += LANES) {
            Vector sum = {0};
            if (level) UNROLLED(p, 2) UNROLLED(q, 2) sum += load(sheets + x + gap * (p * pitch + q));
            else UNROLLED(p, 3) UNROLLED(q, 3) sum += load(sheets + x + p * pitch + q);
            store(sheets + 2 * all + x, sum * (level ? 1 / 4.f : 1 / 9.f));
        }
    }
    for (int level = last; level; level--, sheets -= 2 * all)
        NAMED(shrink_level)(job, tile, level, sheets, level < last ? sheets + 3 * all : NULL, 2, joint, valuing);
    NAMED(shrink_level)(job, tile, 0, sheets, last ? sheets + 3 * all : NULL, 3, joint, valuing);
}

/* to ← base + factor·from, where no `base` counts as zero. */
INLINE void NAMED(add_run)(float *to, const float *base, const float *from, ptrdiff_t count, float factor) {
    ptrdiff_t x = 0;
    for (; x + LANES <= count; x += LANES) store(to + x, (base ? load(base + x) : splat(0)) + factor * load(from + x));
    for (; x < count; x++) to[x] = (base ? base[x] : 0) + factor * from[x];
}

/* sheet ← factor·plane over the tile and its halo, or with `add` that is added. */
LOOP void NAMED(gather)(const Shrinkage *job, const Tile *tile, float *sheet, const float *plane, float factor, int add) {
    const ptrdiff_t halo = 1 << job->levels;
    for (ptrdiff_t i = -halo; i < tile->height + halo; i++) {
        const float *row = plane + wrap(tile->top + i, job->rows) * job->columns;
        for (ptrdiff_t x = -halo, run; x < tile->width + halo; x += run) {
            const ptrdiff_t from = wrap(tile->left + x, job->columns);
            float *to = sheet + tile->origin + i * tile->pitch + x;
            run = least(tile->width + halo - x, job->columns - from);
            NAMED(add_run)(to, add ? to : NULL, row + from, run, factor);
        }
    }
}

/* Where the plane begins that entry k of `mix` multiplies, for the components of plane z. */
INLINE ptrdiff_t NAMED(plane_of)(const Shrinkage *job, ptrdiff_t k, ptrdiff_t z) {
    return (k / job->depth % job->colours * job->planes + wrap(z + k % job->depth, job->planes)) * job->rows * job->columns;
}

LOOP int NAMED(run_shrinkage)(void *given, ptrdiff_t start, ptrdiff_t stop) {
    const Shrinkage *job = given;
    const ptrdiff_t area = job->rows * job->columns, inputs = job->colours * job->depth, halo = 1 << job->levels;
    Tile tile = {.pitch = ((job->columns - 1) / job->across + 2 * halo) / 16 * 16 + 32};
    tile.size = ((job->rows - 1) / job->down + 2 + 2 * halo) * tile.pitch, tile.origin = halo * (tile.pitch + 1);
    const ptrdiff_t all = job->components * tile.size, room = 2 * job->levels * all;
    const size_t bytes = (room + tile.size + (2 * BANDS + 1) * tile.pitch) * sizeof(float);
    float *sheets = scratch(bytes);
    if (!sheets) return 1;
    memset(sheets, 0, bytes);
    tile.precision = sheets + room, tile.parts = tile.precision + tile.size;
    for (ptrdiff_t x = 0; x < tile.size; x++) tile.precision[x] = 1;
    for (ptrdiff_t item = start; item < stop; item++) {
        const ptrdiff_t a = item / job->across, b = item % job->across;
        tile.top = job->rows * a / job->down, tile.height = job->rows * (a + 1) / job->down - tile.top;
        tile.left = job->columns * b / job->across, tile.width = job->columns * (b + 1) / job->across - tile.left;
        const ptrdiff_t corner = tile.top * job->columns + tile.left;
        tile.value = 0;
        for (ptrdiff_t z = 0; z < job->planes; z++) {
            if (job->precision) NAMED(gather)(job, &tile, tile.precision, job->precision + wrap(z + job->depth / 2, job->planes) * area, 1, 0);
            for (ptrdiff_t k = 0; k < inputs * job->components; k++)
                NAMED(gather)(job, &tile, sheets + k / inputs * tile.size, job->source + NAMED(plane_of)(job, k, z), job->mix[k], k % inputs);
            if (!job->out) NAMED(shrink_levels)(job, &tile, sheets, job->shared != NULL, 1);
            else if (job->shared) NAMED(shrink_levels)(job, &tile, sheets, 1, 0);
            else NAMED(shrink_levels)(job, &tile, sheets, 0, 0);
            for (ptrdiff_t k = 0; job->out && k < inputs * job->components; k++) {
                /* The first term to reach a plane of the output starts from the source. */
                const ptrdiff_t tap = k % job->depth, at = NAMED(plane_of)(job, k, z) + corner;
                const int first = k < inputs && z + tap < job->planes && (!z || tap == job->depth - 1);
                const float *taken = sheets + all + k / inputs * tile.size + tile.origin;
                for (ptrdiff_t i = 0, row = at; i < tile.height; i++, row += job->columns)
                    NAMED(add_run)(job->out + row, (first ? job->source : job->out) + row, taken + i * tile.pitch, tile.width, -job->mix[k]);
            }
        }
        job->values[item] = tile.value;
    }
    free(sheets);
    return 0;
}
#endif
