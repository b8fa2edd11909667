/* The checks of each window's channels. `events/health.py` gives their reasons. */
#include "call.h"

INLINE f8 size_of(c16 value) { return sqrtf((f4)(value.re * value.re + value.im * value.im)); }

/* Put the largest voltage of each channel's PMU in `largest`. */
INLINE void largest_voltages(const f8 *size, const i8 *pmu, const b1 *is_voltage, i8 channels, f8 *largest) {
    for (i8 first = 0, stop = 0; first < channels; first = stop) {
        f8 most = 0;
        for (; stop < channels && pmu[stop] == pmu[first]; stop++) most = LARGER(most, size[stop] * is_voltage[stop]);
        for (i8 c = first; c < stop; c++) largest[c] = most;
    }
}

/* Tell whether the channels of one kind at a PMU have the sizes that they had, in any order. */
static int has_same_sizes(i8 own, const f8 *was, const f8 *now, const i8 *pmu, const b1 *is_voltage, i8 channels,
                          f8 slack, f8 *scratch) {
    f8 *before = scratch, *after = scratch + channels, apart = 0;
    i8 count = 0;
    EACH(c, channels) if (pmu[c] == pmu[own] && is_voltage[c] == is_voltage[own]) before[count] = was[c], after[count++] = now[c];
    sort(before, count), sort(after, count);
    EACH(k, count) apart = LARGER(apart, fabs(after[k] - before[k]));
    return apart < slack * before[count - 1];
}

KERNEL(channel_changes) {
    const c8 *phasors = IN(c8, "rc");
    const f4 *counts = IN(f4, "rc");
    const c16 *given_last = IN(c16, "c");
    const f8 *level = IN(f8, "c");
    const i8 *pmu = IN(i8, "c"), channels = SIZE('c');
    const b1 *is_voltage = IN(b1, "c");
    const f8 *share = IN(f8, "c"), *least = IN(f8, "c"), same_sizes = NUMBER, no_volts = NUMBER;
    f4 *sizes = OUT(f4, "rc");
    b1 *suddens = OUT(b1, "rc"), *rewired = OUT(b1, "rc"), *busy = OUT(b1, "r");
    c16 *restrict last = OUT(c16, "c"), *restrict now = SCRATCH(c16, channels);
    f8 *restrict own = SCRATCH(f8, channels), *restrict was = SCRATCH(f8, channels), *restrict held = SCRATCH(f8, channels);
    f8 *restrict change = SCRATCH(f8, channels), *restrict just_seen = SCRATCH(f8, channels);
    f8 *volts = SCRATCH(f8, channels), *scratch = SCRATCH(f8, 2 * channels), *restrict ever = SCRATCH(f8, channels);
    READY;
    memset(rewired, 0, SIZE('r') * channels);
    EACH(c, channels) last[c] = given_last[c], was[c] = size_of(last[c]), just_seen[c] = was[c] > 0, ever[c] = level[c];
    EACH(r, SIZE('r')) {
        const f4 *count = counts + r * channels;
        f4 *restrict size = sizes + r * channels;
        b1 *restrict sudden = suddens + r * channels;
        f8 re = 0, im = 0;
        i8 suddenly = 0, silent = 0;
        EACH(c, channels) {
            c8 value = phasors[r * channels + c];
            now[c] = (c16){count[c] > 0 ? value.re : 0, count[c] > 0 ? value.im : 0};
            size[c] = (f4)(own[c] = size_of(now[c]));
            held[c] = own[c] > 0 ? own[c] : was[c]; /* A lost value stands as the last that was seen. */
            ever[c] += own[c], silent += own[c] == 0;
        }
#pragma omp simd reduction(+ : re, im)
        for (i8 c = 0; c < channels; c++) {
            f8 weight = (f4)(just_seen[c] * is_voltage[c]) / (f4)LARGER(held[c] * was[c], 1e-30);
            re += weight * (now[c].re * last[c].re + now[c].im * last[c].im);
            im += weight * (now[c].im * last[c].re - now[c].re * last[c].im);
        }
        f8 whole = sqrt(re * re + im * im), cosine = whole ? re / whole : 1, sine = whole ? im / whole : 0;
        EACH(c, channels) {
            c16 moved = {now[c].re - last[c].re * cosine + last[c].im * sine, now[c].im - last[c].re * sine - last[c].im * cosine};
            /* A channel that was lost a moment ago missed the grid's turn: only its size can be told. */
            change[c] = just_seen[c] ? size_of(moved) : fabs(held[c] - was[c]);
            f8 limit = share[c] * LARGER(LARGER(held[c], was[c]), least[c]);
            suddenly += sudden[c] = (own[c] > 0) & ((change[c] > limit) | (was[c] == 0));
        }
        busy[r] = 0;
        if (suddenly) largest_voltages(was, pmu, is_voltage, channels, volts);
        EACH(c, suddenly ? channels : 0) {
            if (sudden[c] && was[c] > 0 && !is_voltage[c]) {
                /* A load's change flows through other PMUs too, and a change of wiring does not. */
                EACH(k, channels)
                    if (pmu[k] != pmu[c] && !is_voltage[k] && own[k] > 0 && was[k] > 0)
                        sudden[c] &= 2 * change[k] * volts[k] < change[c] * volts[c];
                sudden[c] &= volts[c] > 0;
            }
            busy[r] |= sudden[c] & is_voltage[c];
            if (sudden[c] && was[c] > 0 && change[c] > was[c])
                rewired[r * channels + c] = has_same_sizes(c, was, held, pmu, is_voltage, channels, same_sizes, scratch);
        }
        if (silent) largest_voltages(own, pmu, is_voltage, channels, volts);
        EACH(c, silent ? channels : 0)
            if (is_voltage[c] && count[c] > 0 && volts[c] == 0 && ever[c] > 0) size[c] = (f4)no_volts, busy[r] = 1;
        EACH(c, channels) {
            just_seen[c] = own[c] > 0, was[c] = held[c];
            last[c] = (c16){own[c] > 0 ? now[c].re : last[c].re, own[c] > 0 ? now[c].im : last[c].im};
        }
    }
}

KERNEL(latest_levels) {
    const f4 *size = IN(f4, "rc");
    const b1 *sudden = IN(b1, "rc");
    const f8 *given_level = IN(f8, "c");
    const i8 *given_row = IN(i8, "c"), first = INTEGER, channels = SIZE('c');
    f8 *restrict level = OUT(f8, "c");
    i8 *restrict changed_row = OUT(i8, "c");
    READY;
    EACH(c, channels) level[c] = given_level[c], changed_row[c] = given_row[c];
    EACH(r, SIZE('r')) EACH(c, channels) {
        level[c] = size[r * channels + c] > 0 ? size[r * channels + c] : level[c];
        changed_row[c] = sudden[r * channels + c] ? first + r : changed_row[c];
    }
}

KERNEL(largest_of_runs) {
    const f4 *values = IN(f4, "rc");
    const i8 *owner = IN(i8, "c"), width = SIZE('c');
    f4 *largest = OUT(f4, "rc");
    READY;
    EACH(r, SIZE('r')) for (i8 first = 0, stop = 0; first < width; first = stop) {
        f4 most = -INFINITY;
        for (; stop < width && owner[stop] == owner[first]; stop++) most = LARGER(values[r * width + stop], most);
        for (i8 c = first; c < stop; c++) largest[r * width + c] = most == -INFINITY ? NAN : most;
    }
}
