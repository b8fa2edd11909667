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
