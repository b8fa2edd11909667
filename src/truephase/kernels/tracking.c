/* The tracker's work on each window. */
#include "call.h"

KERNEL(split_variables) {
    const f8 *values = IN(f8, "rv"), *origin = IN(f8, "v");
    SIZE('p') = INTEGER;
    const i8 *angle_pmu = INDICES("a", 0, SIZE('p')), *used = INDICES("w", 0, SIZE('v'));
    const f8 *scale = IN(f8, "w"), *centre = IN(f8, "w");
    REQUIRE(SIZE('a') <= SIZE('v'));
    f8 *angles = OUT(f8, "rp"), *x = OUT(f8, "rw"), *change = SCRATCH(f8, SIZE('v'));
    b1 *is_whole = OUT(b1, "r");
    READY;
    i8 variables = SIZE('v'), pmus = SIZE('p'), weights = SIZE('w');
    EACH(r, SIZE('r')) {
        EACH(v, variables) change[v] = values[r * variables + v] - origin[v];
        EACH(p, pmus) angles[r * pmus + p] = NAN;
        for (i8 first = 0, stop = 0; first < SIZE('a'); first = stop) {
            f8 lead = -INFINITY, sum = 0, count = 0;
            for (; stop < SIZE('a') && angle_pmu[stop] == angle_pmu[first]; stop++)
                lead = LARGER(change[stop], lead);
            for (i8 a = first; a < stop; a++) {
                change[a] = lead + wrap(change[a] - lead);
                if (!isnan(change[a])) sum += change[a], count++;
            }
            f8 mean = angles[r * pmus + angle_pmu[first]] = count ? sum / count : NAN;
            for (i8 a = first; a < stop; a++) change[a] -= mean;
        }
        int is_lost = 0;
        EACH(w, weights) {
            f8 own = x[r * weights + w] = change[used[w]] * scale[w] - centre[w];
            is_lost |= own != own;
        }
        is_whole[r] = !is_lost;
    }
}

KERNEL(from_the_believed) {
    const f8 *left = IN(f8, "rp");
    const b1 *usable = IN(b1, "rp"), *doubted = IN(b1, "rp"), *trusted = IN(b1, "p");
    f8 *deviation = OUT(f8, "rp"), *chosen = SCRATCH(f8, SIZE('p'));
    b1 *believed = OUT(b1, "rp");
    READY;
    i8 pmus = SIZE('p');
    EACH(r, SIZE('r')) {
        i8 at = r * pmus, best = 1, count = 0, known = 0;
        /* The merit of a clock is 1 if it is usable, 2 if also sound, and 3 if also trusted. */
        EACH(p, pmus) believed[at + p] = usable[at + p] * (1 + !doubted[at + p] * (1 + trusted[p]));
        EACH(p, pmus) best = LARGER(best, believed[at + p]);
        f8 pivot = NAN;
        EACH(p, pmus) {
            if ((believed[at + p] = believed[at + p] == best) && isfinite(left[at + p])) {
                pivot = count ? pivot : left[at + p];
                chosen[count++] = wrap(left[at + p] - pivot);
            }
            known += isfinite(left[at + p]) != 0;
        }
        f8 middle = known < 2 ? NAN : median_of(chosen, count); /* One clock alone shows nothing. */
        EACH(p, pmus) deviation[at + p] = wrap(wrap(left[at + p] - pivot) - middle);
    }
}

KERNEL(shape_information) {
    const f8 *precision = IN(f8, "rr"), *time = IN(f8, "r");
    SIZE('e') = SIZE('r') + 2, SIZE('3') = 3;
    const f8 *edges = IN(f8, "e");
    const i8 *corners = INDICES("h3", 0, SIZE('e'));
    i8 rows = SIZE('r'), width = rows + 1;
    f8 *information = OUT(f8, "h"), *tails = SCRATCH(f8, rows * width), *shape = SCRATCH(f8, rows);
    f8 *of_steps = SCRATCH(f8, width), *of_ramps = SCRATCH(f8, width);
    READY;
    /* tails[r, k] is row r's sum from column k on. A step or a ramp at one row is that at the next
     * and a little more, so their forms are built up from the last row. */
    f8 of_both = of_steps[rows] = of_ramps[rows] = 0;
    for (i8 r = rows - 1; r >= 0; r--) {
        const f8 *own = precision + r * rows;
        f8 *tail = tails + r * width, moment = tail[rows] = 0;
        for (i8 k = rows - 1; k >= 0; k--) tail[k] = tail[k + 1] + own[k];
        for (i8 k = r + 1; k < rows; k++) moment += own[k] * (time[k] - edges[r]);
        f8 length = edges[r + 1] - edges[r], first = time[r] - edges[r];
        of_ramps[r] = of_ramps[r + 1] + length * (2 * of_both + length * of_steps[r + 1]) + first * (2 * moment + first * own[r]);
        of_both += length * of_steps[r + 1] + moment + first * tail[r];
        of_steps[r] = of_steps[r + 1] + 2 * tail[r + 1] + own[r];
    }
    EACH(h, SIZE('h')) {
        i8 start = SMALLER(corners[3 * h], rows), peak = SMALLER(corners[3 * h + 1], rows), end = corners[3 * h + 2];
        i8 stays = end > rows, stop = stays ? peak : end;
        f8 rise = LARGER(edges[peak] - edges[start], 0.25), sum = stays ? of_steps[stop] : 0;
        if (peak == rows && stays) {
            information[h] = of_ramps[start] / (rise * rise);
            continue;
        }
        for (i8 r = start; r < stop; r++) {
            shape[r] = r < peak ? (time[r] - edges[start]) / rise : (edges[end] - time[r]) / (edges[end] - edges[peak]);
            f8 earlier = dot(precision + r * rows + start, shape + start, r - start) + stays * tails[r * width + stop];
            sum += shape[r] * (2 * earlier + shape[r] * precision[r * rows + r]);
        }
        information[h] = sum;
    }
}

KERNEL(steps_within) {
    const f8 *deviation = IN(f8, "wp"), *noise = IN(f8, "wp"), *variance = IN(f8, "wp");
    const i8 *starts = INDICES("r", 0, SIZE('w'));
    i8 *places = OUT(i8, "r");
    f8 *scores = OUT(f8, "r"), *mean_squares = OUT(f8, "rp"), *counts = OUT(f8, "rp");
    READY;
    i8 pmus = SIZE('p');
    EACH(r, SIZE('r')) {
        i8 windows = (r + 1 < SIZE('r') ? starts[r + 1] : SIZE('w')) - starts[r];
        places[r] = 1, scores[r] = 0;
        EACH(p, pmus) {
            i8 at = starts[r] * pmus + p, place = 1;
            f8 weight = 0, total = 0, squares = 0, plain = 0, count = 0, lasting = 0;
            EACH(w, windows) {
                f8 own = deviation[at + w * pmus], own_weight = 1 / noise[at + w * pmus];
                lasting += (variance[at + w * pmus] - noise[at + w * pmus]) / windows;
                if (!isfinite(own)) continue;
                weight += own_weight, total += own * own_weight, squares += own * own * own_weight;
                plain += own * own, count++;
            }
            mean_squares[r * pmus + p] = plain / LARGER(count, 1), counts[r * pmus + p] = count;
            f8 weight_before = 0, total_before = 0, best = 0, white = 1;
            EACH(w, windows - 1) {
                f8 own = deviation[at + w * pmus];
                if (!isfinite(own)) continue;
                weight_before += 1 / noise[at + w * pmus], total_before += own / noise[at + w * pmus];
                f8 before = 1 / LARGER(weight_before, 1), after = 1 / LARGER(weight - weight_before, 1);
                f8 change = total_before * before - (total - total_before) * after;
                if (change * change > best * (before + after))
                    white = before + after, best = change * change / white, place = w + 1;
            }
            f8 left = LARGER(squares - total * total / LARGER(weight, 1) - best, 0) / LARGER(weight, 1);
            f8 score = best * white / (white + SMALLER(lasting, left));
            if (score > scores[r]) scores[r] = score, places[r] = place;
        }
    }
}
