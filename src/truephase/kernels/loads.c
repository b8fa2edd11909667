/* What the meters say of each load in each window. */
#include "call.h"

#define NS 1e9

KERNEL(link_readings) {
    SIZE('4') = 4;
    const i8 points = SIZE('p') = INTEGER, *point_of = INDICES("d4", -1, points);
    const i8 *device = IN(i8, "k"), *phase = IN(i8, "k"), *time_ns = IN(i8, "k");
    const c16 *power = IN(c16, "k");
    REQUIRE(SIZE('k') < INT32_MAX);
    SIZE('2') = 2;
    i4 *links = OUT(i4, "k2"), *last = OUT(i4, "p"), *first = SCRATCH(i4, points);
    b1 *findings = OUT(b1, "2");
    READY;
    b1 are_known = 1, are_in_order = 1;
    EACH(p, points) first[p] = last[p] = -1;
    EACH(k, SIZE('k')) {
        b1 is_known = 0 <= device[k] && device[k] < SIZE('d') && 0 <= phase[k] && phase[k] < 4;
        i8 p = is_known && isfinite(power[k].re) ? point_of[4 * device[k] + phase[k]] : -1;
        are_known &= is_known, links[2 * k] = links[2 * k + 1] = -1;
        if (p < 0) continue;
        if ((links[2 * k] = last[p]) < 0) first[p] = (i4)k;
        else links[2 * last[p] + 1] = (i4)k, are_in_order &= time_ns[last[p]] <= time_ns[k];
        last[p] = (i4)k;
    }
    memcpy(last, first, sizeof(i4) * points);
    findings[0] = are_known, findings[1] = are_in_order;
}

/* Return how many of the rising `times` are at or before `time`, searching on from `known`. */
INLINE i8 count_until(const i8 *times, i8 count, i8 time, i8 known) {
    if (known && times[known - 1] > time) known = 0;
    while (known < count && times[known] <= time) {
        i8 step = 1;
        while (known + 2 * step <= count && times[known + 2 * step - 1] <= time) step *= 2;
        known += step;
    }
    return known;
}

KERNEL(epochs_of) {
    const i8 *times = IN(i8, "t"), *lengths = IN(i8, "l"), *asked = IN(i8, "r"), *last_ns = IN(i8, "r");
    i8 *epoch = OUT(i8, "r"), *ahead = SCRATCH(i8, SIZE('l'));
    b1 *opens = OUT(b1, "r");
    READY;
    i8 position = 0, age_class = 0, epochs = 0;
    EACH(l, SIZE('l')) ahead[l] = 0;
    EACH(r, SIZE('r')) {
        i8 now = count_until(times, SIZE('t'), asked[r], position);
        int own_class = SIZE('t') ? ilogb(1 + 8 * (llabs(last_ns[r] - times[LARGER(now - 1, 0)]) / NS)) : 0;
        opens[r] = !r || now != position || own_class != age_class;
        position = now, age_class = own_class;
        EACH(l, SIZE('l')) {
            now = count_until(times, SIZE('t'), asked[r] + lengths[l], ahead[l]);
            opens[r] |= now != ahead[l], ahead[l] = now;
        }
        epoch[r] = (epochs += opens[r]) - 1;
    }
}

/* The columns of `LoadModel._table`, and the entries of `LoadModel._figures`. */
enum { SIGN, INTERVAL_S, WITHIN, LEAST_VA, NOMINAL_W, NOMINAL_VAR, TANGENT, COLUMNS };
enum { MEMORY_S, DAILY_S, DAILY_SHARE, VARIATION, UNMETERED, DOUBTED, APPLIANCE_VA, METER, UNREAD_KVAR, FIGURES };

KERNEL(load_beliefs) {
    const i8 *time_ns = IN(i8, "k");
    const c16 *read_va = IN(c16, "k");
    SIZE('2') = 2, SIZE('c') = COLUMNS, SIZE('f') = FIGURES;
    const i4 *links = IN(i4, "k2"); /* These and `place` come from `link_readings`. */
    i4 *place = IN_OUT(i4, "p");
    const f4 *table = IN(f4, "cp"), *figures = IN(f4, "f");
    const b1 *doubted = IN(b1, "p");
    const i8 has_intervals = INTEGER, *asked = IN(i8, "e"), *last_ns = IN(i8, "e"), points = SIZE('p');
    c8 *powers = OUT(c8, "ep");
    f4 *wanders = OUT(f4, "ep"), *sizes = OUT(f4, "ep");
    b1 *kvars = OUT(b1, "ep");
    f4 *variances = OUT(f4, "ep");
    READY;
    const f4 *column[COLUMNS];
    EACH(c, COLUMNS) column[c] = table + c * points;
    f4 known_age_s = 0, forgotten = 0, followed = 0;
    EACH(e, SIZE('e')) {
        c8 *restrict power = powers + e * points;
        f4 *restrict wander = wanders + e * points, *restrict size = sizes + e * points;
        f4 *restrict variance = variances + e * points;
        b1 *restrict has_kvar = kvars + e * points;
        EACH(p, points) {
            i4 at = place[p], chosen = -1;
            f4 age_s = INFINITY;
            if (at >= 0 && !doubted[p]) {
                while (links[2 * at + 1] >= 0 && time_ns[links[2 * at + 1]] <= asked[e]) at = links[2 * at + 1];
                while (links[2 * at] >= 0 && time_ns[at] > asked[e]) at = links[2 * at];
                i4 after = time_ns[place[p] = at] > asked[e] ? at : links[2 * at + 1];
                if (after != at) chosen = at, age_s = LARGER((f4)(last_ns[e] - time_ns[at]) * 1e-9f, 0);
                /* A reading stands at the end of its interval, so the next one may cover this time. */
                if (after >= 0 && (has_intervals || chosen < 0)) {
                    f4 wait_s = LARGER((f4)((time_ns[after] - last_ns[e]) / NS) - column[INTERVAL_S][p], 0);
                    if (wait_s <= age_s) chosen = after, age_s = wait_s;
                }
            }
            has_kvar[p] = chosen < 0 || isfinite(read_va[chosen].im);
            if (chosen < 0) {
                power[p] = (c8){column[NOMINAL_W][p], column[NOMINAL_VAR][p]};
                wander[p] = -figures[doubted[p] ? DOUBTED : UNMETERED]; /* Marked as final. */
                continue;
            }
            f4 watts = (f4)read_va[chosen].re * column[SIGN][p];
            power[p] = (c8){watts, has_kvar[p] ? (f4)read_va[chosen].im * column[SIGN][p] : watts * column[TANGENT][p]};
            if (age_s != known_age_s) { /* Most meters are read together. */
                known_age_s = age_s, forgotten = -expm1f(-age_s / figures[MEMORY_S]);
                followed = -figures[DAILY_SHARE] * figures[DAILY_SHARE] * expm1f(-age_s / figures[DAILY_S]);
            }
            wander[p] = column[WITHIN][p] + (2 - column[WITHIN][p]) * forgotten + followed;
        }
        const f4 variation = figures[VARIATION], appliance_va = figures[APPLIANCE_VA], *least_va = column[LEAST_VA];
        const f4 of_meter = figures[METER] * figures[METER], of_kvar = figures[UNREAD_KVAR] * figures[UNREAD_KVAR];
        EACH(p, points) {
            f4 own = wander[p] = wander[p] < 0 ? -wander[p] : sqrtf(fabsf(wander[p])) * variation;
            f4 va = sqrtf(power[p].re * power[p].re + power[p].im * power[p].im);
            size[p] = va = LARGER(va, least_va[p]);
            variance[p] = own * own * va * (va + appliance_va) + va * va * (of_meter + of_kvar * (1 - has_kvar[p]));
        }
    }
}
