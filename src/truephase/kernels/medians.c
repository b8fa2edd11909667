/* Medians and means that pass over lost values. */
#include "call.h"

#define FEW 24 /* Up to this many, sorting by insertion is the quickest. */

static int compared(const void *first, const void *second) {
    return (*(const f8 *)first > *(const f8 *)second) - (*(const f8 *)first < *(const f8 *)second);
}

void sort(f8 *values, i8 count) {
    if (count > FEW) {
        qsort(values, count, sizeof(f8), compared);
        return;
    }
    /* Noisy values defeat the prediction of branches, so every pair is compared. */
    for (i8 next = 1; next < count; next++) {
        f8 carried = values[next];
        EACH(k, next) {
            f8 here = values[k];
            values[k] = SMALLER(here, carried);
            carried = LARGER(here, carried);
        }
        values[next] = carried;
    }
}

/* Hoare's selection: put the value of this rank in its place, with none larger before it. */
static f8 selected(f8 *values, i8 count, i8 rank) {
    i8 low = 0, high = count - 1;
    while (high - low >= FEW) {
        f8 three[] = {values[low], values[(low + high) / 2], values[high]};
        sort(three, 3);
        i8 up = low, down = high;
        while (up <= down) {
            while (values[up] < three[1]) up++;
            while (values[down] > three[1]) down--;
            if (up <= down) {
                f8 held = values[up];
                values[up++] = values[down], values[down--] = held;
            }
        }
        if (rank <= down) high = down;
        else if (rank >= up) low = up;
        else return values[rank];
    }
    sort(values + low, high - low + 1);
    return values[rank];
}

f8 median_of(f8 *values, i8 count) {
    if (!count) return NAN;
    f8 upper = selected(values, count, count / 2), lower = count % 2 ? upper : -INFINITY;
    EACH(k, count / 2) lower = LARGER(lower, values[k]);
    return (lower + upper) / 2;
}

INLINE i8 gather_known(const f8 *values, i8 count, f8 *known) {
    i8 found = 0;
    EACH(k, count) known[found] = values[k], found += isfinite(values[k]) != 0;
    return found;
}

KERNEL(row_median) {
    const f8 *values = IN(f8, "rc");
    f8 *median = OUT(f8, "r"), *known = SCRATCH(f8, SIZE('c'));
    READY;
    EACH(r, SIZE('r')) median[r] = median_of(known, gather_known(values + r * SIZE('c'), SIZE('c'), known));
}

KERNEL(median_of_the_others) {
    const f8 *values = IN(f8, "rc");
    f8 *median = OUT(f8, "rc"), *known = SCRATCH(f8, SIZE('c'));
    READY;
    i8 width = SIZE('c');
    EACH(r, SIZE('r')) {
        i8 count = gather_known(values + r * width, width, known);
        sort(known, count);
        EACH(c, width) {
            f8 own = isfinite(values[r * width + c]) ? values[r * width + c] : NAN;
            i8 others = count - !isnan(own), lower = (others - 1) / 2, upper = others / 2;
            /* Without the value itself, those above it come one place earlier. */
            median[r * width + c] = !others ? NAN
                : (known[lower + (known[lower] >= own)] + known[upper + (known[upper] >= own)]) / 2;
        }
    }
}

KERNEL(interpolated_mean) {
    const f8 *values = IN(f8, "rc"), *weight = IN(f8, "r"), *time = IN(f8, "r");
    const f8 least_weight = NUMBER;
    f8 *mean = OUT(f8, "c"), *lost = SCRATCH(f8, SIZE('c'));
    READY;
    i8 rows = SIZE('r'), width = SIZE('c');
    EACH(c, width) mean[c] = lost[c] = 0;
    EACH(r, rows) EACH(c, width) {
        f8 value = values[r * width + c];
        mean[c] += value == value ? weight[r] * value : 0;
        lost[c] += value == value ? 0 : weight[r];
    }
    EACH(c, width) {
        if (1 - lost[c] < least_weight) mean[c] = NAN;
        for (i8 r = 0; lost[c] > 0 && !isnan(mean[c]) && r < rows; r++) {
            i8 before = r - 1, after = r;
            while (after < rows && isnan(values[after * width + c])) after++;
            if (after == r) continue;
            if (before < 0 && after == rows) mean[c] = NAN;
            i8 from = before < 0 ? after : before, to = after == rows ? before : after;
            for (; r < after && !isnan(mean[c]); r++) {
                f8 share = from == to ? 0 : (time[r] - time[from]) / (time[to] - time[from]);
                f8 start = values[from * width + c];
                mean[c] += weight[r] * (start + share * (values[to * width + c] - start));
            }
        }
    }
}
