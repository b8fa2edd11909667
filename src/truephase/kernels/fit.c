/* The fit's work on each window that is no matrix product. */
#include "call.h"

#define SMALL_RAD 0.03 /* Up to here the series below are right to a part in 1e14. */

INLINE c16 times(c16 a, c16 b) { return (c16){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }

INLINE c16 unit(f8 angle) {
    f8 square = angle * angle;
    if (!(fabs(angle) < SMALL_RAD)) return (c16){cos(angle), sin(angle)};
    return (c16){1 + square * (-1. / 2 + square * (1. / 24 - square * (1. / 720))),
                 angle * (1 + square * (-1. / 6 + square * (1. / 120 - square * (1. / 5040))))};
}

INLINE f8 angle_of(c16 value) {
    f8 ratio = value.im / value.re, square = ratio * ratio;
    if (!(value.re > 0 && fabs(ratio) < SMALL_RAD)) return atan2(value.im, value.re);
    return ratio * (1 + square * (-1. / 3 + square * (1. / 5 - square * (1. / 7))));
}

KERNEL(first_rotations) {
    const c8 *phasors = IN(c8, "rc");
    const c16 *gain = IN(c16, "c"), *matched = IN(c16, "c");
    const i8 pmus = SIZE('p') = INTEGER, *pmu = INDICES("c", 0, pmus), channels = SIZE('c');
    f8 *rotation = OUT(f8, "rp");
    c16 *turned = OUT(c16, "rc"), *back = SCRATCH(c16, pmus);
    READY;
    EACH(r, SIZE('r')) {
        c16 *restrict own = turned + r * channels;
        EACH(c, channels) own[c] = times((c16){phasors[r * channels + c].re, phasors[r * channels + c].im}, gain[c]);
        EACH(p, pmus) back[p] = (c16){0, 0};
        for (i8 c = 0; c < channels;) {
            c16 sum = {0, 0};
            i8 p = pmu[c];
            for (; c < channels && pmu[c] == p; c++) {
                c16 vote = times(own[c], matched[c]);
                sum.re += vote.re, sum.im += vote.im;
            }
            back[p] = sum;
        }
        EACH(p, pmus) {
            f8 size = sqrt(back[p].re * back[p].re + back[p].im * back[p].im);
            rotation[r * pmus + p] = size ? angle_of(back[p]) : 0;
            back[p] = size ? (c16){back[p].re / size, -back[p].im / size} : (c16){1, 0};
        }
        EACH(c, channels) own[c] = times(own[c], back[pmu[c]]);
    }
}

KERNEL(residuals) {
    const c16 *turned = IN(c16, "Rc"), *expected = IN(c16, "ec");
    const i8 *rows = INDICES("r", 0, SIZE('R')), *epoch = INDICES("R", 0, SIZE('e'));
    const f8 *further = IN(f8, "rp");
    const i8 pmus = SIZE('p'), *pmu = INDICES("c", 0, pmus), channels = SIZE('c');
    SIZE('m') = 2 * channels;
    c16 *residual = (c16 *)OUT(f8, "rm"), *back = SCRATCH(c16, pmus);
    READY;
    EACH(r, SIZE('r')) {
        const c16 *own = turned + rows[r] * channels, *usual = expected + epoch[rows[r]] * channels;
        EACH(p, pmus) back[p] = unit(-further[r * pmus + p]);
        EACH(c, channels) {
            c16 moved = times(own[c], back[pmu[c]]);
            residual[r * channels + c] = (c16){moved.re - usual[c].re, moved.im - usual[c].im};
        }
    }
}

KERNEL(are_near) {
    const c16 *phasors = IN(c16, "Rc");
    const i8 *rows = INDICES("r", 0, SIZE('R')), channels = SIZE('c');
    const c16 *centre = IN(c16, "c");
    const f8 *reach = IN(f8, "c");
    b1 *near = OUT(b1, "r");
    READY;
    EACH(r, SIZE('r')) {
        const c16 *own = phasors + rows[r] * channels;
        i8 far = 0;
        EACH(c, channels) {
            f8 re = own[c].re - centre[c].re, im = own[c].im - centre[c].im;
            far += !(re * re + im * im <= reach[c]);
        }
        near[r] = !far;
    }
}

KERNEL(are_close_in_sum) {
    const c16 *shifts = IN(c16, "ec");
    const i8 channels = SIZE('c');
    SIZE('m') = 2 * channels;
    const c16 *residual = (const c16 *)IN(f8, "rm");
    const i8 *epoch = INDICES("r", 0, SIZE('e'));
    const f8 *weights = IN(f8, "kc"), *limits = IN(f8, "k");
    b1 *near = OUT(b1, "r");
    f8 *away = SCRATCH(f8, channels);
    READY;
    EACH(r, SIZE('r')) {
        const c16 *own = residual + r * channels, *shift = shifts + epoch[r] * channels;
        EACH(c, channels) {
            f8 re = own[c].re + shift[c].re, im = own[c].im + shift[c].im;
            away[c] = sqrtf((f4)(re * re + im * im));
        }
        near[r] = 1;
        EACH(k, SIZE('k')) {
            f8 sum = 0;
#pragma omp simd reduction(+ : sum)
            for (i8 c = 0; c < channels; c++) sum += away[c] * weights[k * channels + c];
            near[r] &= sum <= limits[k];
        }
    }
}

KERNEL(shape_jumps) {
    const c8 *phasors = IN(c8, "rc");
    const i8 channels = SIZE('c'), *lead = INDICES("c", 0, channels);
    c16 *last = IN_OUT(c16, "c");
    b1 *jumped = OUT(b1, "r");
    c16 *shape = SCRATCH(c16, channels);
    READY;
    EACH(r, SIZE('r')) {
        const c8 *own = phasors + r * channels;
        EACH(c, channels) shape[c] = (c16){own[lead[c]].re, -own[lead[c]].im};
        i8 count = 0;
        EACH(c, channels) {
            c16 now = times((c16){own[c].re, own[c].im}, shape[c]), before = last[c];
            f8 size = now.re * now.re + now.im * now.im, size_before = before.re * before.re + before.im * before.im;
            f8 re = now.re - before.re, im = now.im - before.im;
            count += (4 * (re * re + im * im) > LARGER(size, size_before)) & (size > 0) & (size_before > 0);
            last[c] = now;
        }
        jumped[r] = count > 0;
    }
}

KERNEL(finish_states) {
    c8 *states = IN_OUT(c8, "rn");
    const c8 *centre = IN(c8, "n"), *of_epochs = IN(c8, "en");
    const i8 *epoch = INDICES("r", 0, SIZE('e')), nodes = SIZE('n');
    const f8 *clock_rad = IN(f8, "r");
    READY;
    EACH(r, SIZE('r')) {
        c8 *restrict own = states + r * nodes;
        const c8 *restrict flow = of_epochs + epoch[r] * nodes;
        c16 turn = unit(clock_rad[r]);
        f4 cosine = (f4)turn.re, sine = (f4)turn.im;
        EACH(n, nodes) {
            f4 re = own[n].re + flow[n].re + centre[n].re, im = own[n].im + flow[n].im + centre[n].im;
            own[n] = (c8){re * cosine - im * sine, re * sine + im * cosine};
        }
    }
}

KERNEL(blocks_times) {
    const f8 *mean = IN(f8, "c");
    const c16 *skew = IN(c16, "c");
    const i8 channels = SIZE('c');
    SIZE('m') = 2 * channels;
    const c16 *rows = (const c16 *)IN(f8, "rm");
    c16 *restrict product = (c16 *)OUT(f8, "rm");
    READY;
    EACH(r, SIZE('r')) EACH(c, channels) {
        c16 own = rows[r * channels + c], mirrored = times(skew[c], (c16){own.re, -own.im});
        product[r * channels + c] = (c16){mean[c] * own.re + mirrored.re, mean[c] * own.im + mirrored.im};
    }
}

KERNEL(blocks_power) {
    const f8 *mean = IN(f8, "c");
    const c16 *skew = IN(c16, "c");
    const f8 exponent = NUMBER, *least = IN(f8, "c");
    f8 *new_mean = OUT(f8, "c");
    c16 *new_skew = OUT(c16, "c");
    READY;
    EACH(c, SIZE('c')) {
        f8 size = hypot(skew[c].re, skew[c].im), major = mean[c] + size, minor = mean[c] - size;
        major = major > least[c] ? pow(major, exponent) : 0, minor = minor > least[c] ? pow(minor, exponent) : 0;
        f8 scale = size ? (major - minor) / 2 / size : 0;
        new_mean[c] = (major + minor) / 2, new_skew[c] = (c16){scale * skew[c].re, scale * skew[c].im};
    }
}

KERNEL(largest_pairs) {
    const f8 *values = IN(f8, "rm");
    f8 *largest = OUT(f8, "r");
    READY;
    EACH(r, SIZE('r')) {
        const c16 *own = (const c16 *)(values + r * SIZE('m'));
        f8 most = 0;
#pragma omp simd reduction(max : most)
        for (i8 c = 0; c < SIZE('m') / 2; c++) most = LARGER(most, own[c].re * own[c].re + own[c].im * own[c].im);
        largest[r] = most;
    }
}
