/* The grid's phase over spans of time, and the tests that count a clock's whole cycles. */
#include "call.h"

#define PERIOD_FRAMES 256 /* The first so many frames give the period. */

KERNEL(phase_integral) {
    const f8 *time_s = IN(f8, "f"), *angle = IN(f8, "g");
    const f8 longest_bridge_s = NUMBER;
    REQUIRE(SIZE('g') <= SIZE('f'));
    f8 *seen_s = SCRATCH(f8, SIZE('f')), *phase = SCRATCH(f8, SIZE('g')), *gaps_before = SCRATCH(f8, SIZE('g'));
    if (call->failed) return;
    i8 steps = SMALLER(SIZE('f'), PERIOD_FRAMES) - 1, seen = 0;
    EACH(k, steps) seen_s[k] = time_s[k + 1] - time_s[k];
    f8 period_s = steps > 0 ? median_of(seen_s, steps) : 1, turns = 0, last = 0;
    EACH(k, SIZE('g')) {
        if (!isfinite(angle[k])) continue;
        seen_s[seen] = time_s[SIZE('f') - SIZE('g') + k];
        if (seen && fabs(angle[k] - last) > 3) turns += rint((angle[k] - last) / (2 * PI));
        int is_gap = seen && seen_s[seen] - seen_s[seen - 1] > LARGER(longest_bridge_s, 1.5 * period_s);
        gaps_before[seen] = seen ? gaps_before[seen - 1] + is_gap : 0;
        phase[seen++] = (last = angle[k]) - 2 * PI * turns;
    }
    f8 span_s = seen > 1 ? seen_s[seen - 1] - seen_s[0] : 0;
    REQUIRE(span_s >= 0 && period_s > 0);
    i8 count = seen > 1 && !call->failed ? LARGER((i8)rint(span_s / period_s) + 1, 2) : 0;
    SIZE('e') = count + 1, SIZE('3') = 3;
    f8 *integral = OUT(f8, "e"), *gaps = OUT(f8, "e"), *timing = OUT(f8, "3");
    READY;
    f8 step_s = count ? span_s / (count - 1) : 1, first_s = count ? seen_s[0] - step_s / 2 : 0, sum = 0;
    timing[0] = first_s, timing[1] = step_s, timing[2] = period_s;
    integral[0] = gaps[0] = 0;
    for (i8 k = 0, at = 0, edge_at = 0; k < count; k++) {
        f8 middle_s = seen_s[0] + k * step_s, edge_s = first_s + (k + 1) * step_s;
        while (at < seen - 2 && seen_s[at + 1] <= middle_s) at++;
        while (edge_at < seen - 2 && seen_s[edge_at + 1] <= edge_s) edge_at++;
        f8 share = SMALLER((middle_s - seen_s[at]) / (seen_s[at + 1] - seen_s[at]), 1);
        integral[k + 1] = (sum += phase[at] + share * (phase[at + 1] - phase[at])) * step_s;
        share = SMALLER((edge_s - seen_s[edge_at]) / (seen_s[edge_at + 1] - seen_s[edge_at]), 1);
        gaps[k + 1] = gaps_before[edge_at] + share * (gaps_before[edge_at + 1] - gaps_before[edge_at]);
    }
}

INLINE f8 interpolated(const f8 *values, i8 last, f8 place) {
    i8 whole = (i8)place;
    return values[whole] + (place - whole) * (values[SMALLER(whole + 1, last)] - values[whole]);
}

KERNEL(phase_means) {
    SIZE('3') = 3;
    const f8 *integral = IN(f8, "e"), *gaps = IN(f8, "e"), *timing = IN(f8, "3");
    const f8 *first_s = IN(f8, "r"), *last_s = IN(f8, "r");
    f8 *mean = OUT(f8, "r");
    READY;
    /* Times are counted in steps from the first edge. Those are even, so nothing is searched for. */
    f8 step_s = timing[1], half_s = timing[2] / 2, slack = timing[2] / 100 / step_s;
    i8 count = SIZE('e') - 1;
    EACH(r, SIZE('r')) {
        f8 start = (first_s[r] - half_s - timing[0]) / step_s, stop = (last_s[r] + half_s - timing[0]) / step_s;
        mean[r] = NAN;
        if (!(start > -slack && stop < count + slack && count > 0)) continue;
        /* Within the slack, what lies past an edge is left out of the mean. */
        start = SMALLER(LARGER(start, 0), count), stop = SMALLER(LARGER(stop, 0), count);
        if (gaps[count] && interpolated(gaps, count, stop) - interpolated(gaps, count, start) >= 1e-6) continue;
        f8 total = interpolated(integral, count, stop) - interpolated(integral, count, start);
        mean[r] = total / LARGER((stop - start) * step_s, 1e-9);
    }
}

KERNEL(sign_tests) {
    const f8 *angles = IN(f8, "wp"), *advance = IN(f8, "w");
    const i8 pivot = INTEGER;
    REQUIRE(SIZE('w') > 1 && 0 <= pivot && pivot < SIZE('p'));
    SIZE('m') = SIZE('w') - 1, SIZE('2') = 2;
    f8 *moves = OUT(f8, "mp"), *cycle = OUT(f8, "mp"), *onward = OUT(f8, "p"), *back = OUT(f8, "2p");
    f8 *sums = SCRATCH(f8, 3 * SIZE('p'));
    READY;
    i8 pmus = SIZE('p'), count = SIZE('m');
    EACH(m, count) EACH(p, pmus) {
        const f8 *before = angles + m * pmus, *after = before + pmus;
        f8 move = wrap((after[p] - after[pivot]) - (before[p] - before[pivot]));
        f8 of_cycle = advance[m + 1] - advance[m];
        int is_known = isfinite(move + of_cycle);
        moves[m * pmus + p] = is_known ? move : 0, cycle[m * pmus + p] = is_known ? of_cycle : 0;
    }
    f8 *late = sums, *early = sums + pmus, *squares = sums + 2 * pmus;
    EACH(p, pmus) onward[p] = INFINITY, back[p] = back[pmus + p] = -INFINITY;
    EACH(is_back, 2) {
        EACH(k, 3 * pmus) sums[k] = 0;
        EACH(step, count) {
            i8 at = (is_back ? count - 1 - step : step) * pmus;
            EACH(p, pmus) {
                /* Either way: how much nearer the move is to a cycle's than to none. */
                f8 move = moves[at + p], of_cycle = cycle[at + p];
                late[p] += fabs(move) - fabs(move - of_cycle);
                early[p] += fabs(move) - fabs(move + of_cycle);
                squares[p] += of_cycle * of_cycle;
                f8 per_sigma = 1 / sqrt(squares[p] + 1e-30);
                if (is_back) {
                    back[p] = LARGER(back[p], late[p] * per_sigma);
                    back[pmus + p] = LARGER(back[pmus + p], early[p] * per_sigma);
                } else onward[p] = SMALLER(onward[p], LARGER(late[p], early[p]) * per_sigma);
            }
        }
    }
}

INLINE void take_off(f8 *series, const f8 *basis, i8 directions, i8 count) {
    EACH(d, directions) {
        f8 share = dot(series, basis + d * count, count);
        EACH(k, count) series[k] -= share * basis[d * count + k];
    }
}

/* Whiten the `kept` rows of some series, and take off what the nuisance explains, by Gram and
 * Schmidt's method. Return the candidate that leaves the least, with each one's sum of squares. */
INLINE i8 least_left(const f8 *apart, const f8 *nuisance, i8 candidates, i8 terms, i8 rows, f8 memory,
                     const i8 *kept, i8 count, f8 *basis, f8 *left, f8 *squares) {
    i8 directions = 0, best = 0;
    EACH(t, terms) {
        f8 *own = basis + directions * count;
        EACH(k, count) own[k] = nuisance[(kept[k] + 1) * terms + t] - memory * nuisance[kept[k] * terms + t];
        f8 whole = dot(own, own, count);
        EACH(pass, 2) take_off(own, basis, directions, count); /* Once leaves too much rounding. */
        f8 rest = dot(own, own, count);
        if (!(rest > 1e-18 * whole)) continue;
        EACH(k, count) own[k] /= sqrt(rest);
        directions++;
    }
    EACH(c, candidates) {
        f8 *own = left + c * count;
        EACH(k, count) own[k] = apart[c * rows + kept[k] + 1] - memory * apart[c * rows + kept[k]];
        take_off(own, basis, directions, count);
        squares[c] = dot(own, own, count);
        best = squares[c] < squares[best] ? c : best;
    }
    return best;
}

KERNEL(count_tests) {
    const f8 *wrapped = IN(f8, "cr"), *nuisance = IN(f8, "rt"), *memories = IN(f8, "m");
    const f8 outlier_medians = NUMBER, least_rad = NUMBER;
    i8 candidates = SIZE('c'), rows = SIZE('r'), terms = SIZE('t');
    REQUIRE(candidates > 1 && rows > 1);
    i8 *best = OUT(i8, "m"), *usual = OUT(i8, "m"), *kept = SCRATCH(i8, rows);
    f8 *least = OUT(f8, "m"), *second = OUT(f8, "m"), *noise = OUT(f8, "m");
    f8 *apart = SCRATCH(f8, candidates * rows), *left = SCRATCH(f8, candidates * rows);
    f8 *basis = SCRATCH(f8, (terms + 1) * rows), *squares = SCRATCH(f8, candidates), *sizes = SCRATCH(f8, rows);
    READY;
    EACH(c, candidates) {
        const f8 *own = wrapped + c * rows;
        f8 turns = 0;
        EACH(r, rows) {
            if (r && fabs(own[r] - own[r - 1]) > PI) turns += rint((own[r] - own[r - 1]) / (2 * PI));
            apart[c * rows + r] = own[r] - 2 * PI * turns;
        }
    }
    EACH(m, SIZE('m')) {
        i8 count = rows - 1;
        EACH(k, count) kept[k] = k;
        best[m] = least_left(apart, nuisance, candidates, terms, rows, memories[m], kept, count, basis, left, squares);
        const f8 *own = left + best[m] * count;
        noise[m] = sqrt(squares[best[m]] / count);
        EACH(k, count) sizes[k] = fabs(own[k]);
        f8 limit = outlier_medians * median_of(sizes, count) + least_rad;
        usual[m] = 0;
        EACH(k, count) if (fabs(own[k]) < limit) kept[usual[m]++] = k;
        if (usual[m] < count)
            best[m] = least_left(apart, nuisance, candidates, terms, rows, memories[m], kept, usual[m], basis, left, squares);
        least[m] = squares[best[m]], second[m] = INFINITY;
        EACH(c, candidates) if (c != best[m]) second[m] = SMALLER(second[m], squares[c]);
    }
}
