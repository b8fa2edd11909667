/* Solves with a sparse LU factorisation, and the power flow's step, for many cases side by side. */
#include "call.h"

#define LANES 16 /* Cases at once: four vector registers, which hides the wait for each sum. */

/* A matrix by rows. Its indices are made by `powerflow.Factor`, and are not checked again. */
typedef struct {
    const i4 *starts, *columns;
    const f8 *entries, *scale;
    const i8 *row_place, *column_place;
    i8 size;
} Factor;

static Factor take_factor(Call *call) {
    Factor own;
    own.starts = IN(i4, "S"), own.columns = IN(i4, "E"), own.entries = IN(f8, "E"), own.scale = IN(f8, "D");
    own.row_place = INDICES("n", 0, SIZE('D') / 2), own.column_place = INDICES("n", 0, SIZE('D') / 2);
    own.size = SIZE('n');
    REQUIRE(SIZE('D') == 2 * own.size && SIZE('S') == SIZE('D') + 1 && own.starts[SIZE('D')] == SIZE('E'));
    return own;
}

/* Substitute forward through the first half of the rows, and back through the second. */
INLINE void substitute(Factor factor, f8 *restrict x, const int lanes) {
    EACH(step, 2 * factor.size) {
        i8 own = step < factor.size ? step : 2 * factor.size - 1 - step;
        i8 row = step < factor.size ? own : factor.size + own;
        f8 sum[LANES];
        for (int lane = 0; lane < lanes; lane++) sum[lane] = x[own * lanes + lane];
        for (i4 k = factor.starts[row]; k < factor.starts[row + 1]; k++) {
            const f8 *known = x + (i8)factor.columns[k] * lanes, entry = factor.entries[k];
#pragma omp simd
            for (int lane = 0; lane < lanes; lane++) sum[lane] -= entry * known[lane];
        }
        for (int lane = 0; lane < lanes; lane++) x[own * lanes + lane] = sum[lane] * factor.scale[row];
    }
}

/* Call `work` on each run of cases, with a number of lanes that the compiler knows. */
#define IN_LANES(cases, work, ...)                                         \
    for (i8 first = 0; first < (cases);) {                                 \
        i8 count = SMALLER((cases) - first, LANES);                        \
        if (count > 2) work(first, count, LANES, __VA_ARGS__);             \
        else work(first, count = 1, 1, __VA_ARGS__);                       \
        first += count;                                                    \
    }

INLINE void solve_some(i8 first, i8 count, const int lanes, Factor factor, const f8 *given, i8 cases, f8 *x, f8 *found) {
    EACH(k, factor.size) EACH(lane, lanes)
        x[factor.row_place[k] * lanes + lane] = lane < count ? given[k * cases + first + lane] : 0;
    substitute(factor, x, lanes);
    EACH(k, factor.size) EACH(lane, count) found[(first + lane) * factor.size + k] = x[factor.column_place[k] * lanes + lane];
}

KERNEL(solve) {
    Factor factor = take_factor(call);
    const f8 *given = IN(f8, "nr");
    f8 *found = OUT(f8, "rn"), *x = SCRATCH(f8, factor.size * (SIZE('r') > 2 ? LANES : 1));
    READY;
    IN_LANES(SIZE('r'), solve_some, factor, given, SIZE('r'), x, found)
}

typedef struct {
    const i8 *ends;
    const c8 *per_volt, *currents, *drawn;
    c8 *amps, *volts;
    i8 legs;
    f4 wild;
} Legs;

#define TILE 64 /* Nodes or legs at a time, so that each case's row is written a cache line at once. */

INLINE void step_some(i8 first, i8 count, const int lanes, Factor factor, Legs legs, f8 *x, c8 *change) {
    i8 nodes = factor.size / 2;
    memset(x, 0, sizeof(f8) * factor.size * lanes);
    EACH(leg, legs.legs) EACH(end, 2) {
        i8 node = legs.ends[2 * leg + end];
        if (node < 0) continue;
        f8 *re = x + factor.row_place[2 * node] * lanes, *im = x + factor.row_place[2 * node + 1] * lanes;
        EACH(lane, count) {
            c8 own = legs.amps[(first + lane) * legs.legs + leg];
            re[lane] += end ? own.re : -own.re, im[lane] += end ? own.im : -own.im;
        }
    }
    substitute(factor, x, lanes);
    for (i8 tile = 0; tile < nodes; tile += TILE) EACH(lane, count) {
        f4 *volts = (f4 *)(legs.volts + (first + lane) * nodes);
        for (i8 k = 2 * tile; k < 2 * SMALLER(tile + TILE, nodes); k++) volts[k] = (f4)x[factor.column_place[k] * lanes + lane];
    }
    EACH(lane, count) {
        const c8 *volts = legs.volts + (first + lane) * nodes, *drawn = legs.drawn + (first + lane) * legs.legs, none = {0, 0};
        c8 *restrict amps = legs.amps + (first + lane) * legs.legs;
        EACH(leg, legs.legs) {
            c8 from = legs.ends[2 * leg] < 0 ? none : volts[legs.ends[2 * leg]];
            c8 to = legs.ends[2 * leg + 1] < 0 ? none : volts[legs.ends[2 * leg + 1]];
            change[leg] = (c8){from.re - to.re, from.im - to.im};
        }
        int is_wild = 0;
        EACH(leg, legs.legs) {
            c8 own = change[leg], by = legs.per_volt[leg];
            change[leg] = own = (c8){own.re * by.re - own.im * by.im, -(own.re * by.im + own.im * by.re)};
            is_wild |= (fabsf(own.re) > legs.wild) | (fabsf(own.im) > legs.wild);
        }
        if (is_wild) memset(change, 0, sizeof(c8) * legs.legs);
        EACH(leg, legs.legs) {
            c8 own = change[leg], at = legs.currents[leg], power = drawn[leg];
            f4 re = 1 + own.re, inverse = 1 / (re * re + own.im * own.im), less = own.re - 1;
            amps[leg].re = (power.re * re + power.im * own.im) * inverse + (less * at.re - own.im * at.im);
            amps[leg].im = (power.im * re - power.re * own.im) * inverse + (less * at.im + own.im * at.re);
        }
    }
}

KERNEL(chord_step) {
    Factor factor = take_factor(call);
    Legs legs;
    SIZE('2') = 2, SIZE('v') = factor.size / 2;
    legs.ends = INDICES("l2", -1, SIZE('v')), legs.per_volt = IN(c8, "l"), legs.currents = IN(c8, "l");
    legs.wild = (f4)NUMBER, legs.drawn = IN(c8, "rl"), legs.legs = SIZE('l');
    legs.amps = IN_OUT(c8, "rl"), legs.volts = IN_OUT(c8, "rv");
    f8 *x = SCRATCH(f8, factor.size * (SIZE('r') > 2 ? LANES : 1));
    c8 *change = SCRATCH(c8, legs.legs);
    READY;
    IN_LANES(SIZE('r'), step_some, factor, legs, x, change)
}
