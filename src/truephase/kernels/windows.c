/* The work on each frame, from which the windows are made. `measurements/windows.py` explains it. */
#include "call.h"

INLINE c8 times(c8 a, c8 b) { return (c8){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
INLINE c8 over(c8 a, c8 b) { return times(a, (c8){b.re, -b.im}); } /* If b is a direction. */
INLINE c8 scaled(c8 a, f4 factor) { return (c8){a.re * factor, a.im * factor}; }
INLINE c8 plus(c8 a, c8 b) { return (c8){a.re + b.re, a.im + b.im}; }
INLINE c8 unit(f8 angle) { return (c8){cos(angle), sin(angle)}; }
INLINE f4 squared(c8 a) { return a.re * a.re + a.im * a.im; }
INLINE int is_zero(c8 a) { return a.re == 0 && a.im == 0; }

/* Scale to magnitude one; zero stays zero. Squares of products would overflow a float. */
INLINE c8 direction(c8 a) {
    f8 factor = 1 / LARGER(sqrt((f8)a.re * a.re + (f8)a.im * a.im), 1e-30);
    return (c8){a.re * factor, a.im * factor};
}

INLINE f4 angle_of(c8 a) {
    if (!(fabsf(a.im) < 0.1f * a.re)) return is_zero(a) ? 0 : atan2f(a.im, a.re);
    f4 x = a.im / a.re, xx = x * x; /* The next term is under a float's rounding. */
    return x * (1 - xx * (1 / 3.f - xx * (1 / 5.f - xx / 7)));
}

KERNEL(frame_turns) {
    const c8 *given = IN(c8, "fc");
    const i8 *starts = INDICES("w", 0, SIZE('f'));
    const b1 *trusted = IN(b1, "p");
    const i8 *pmu = INDICES("c", 0, SIZE('p'));
    const b1 *is_voltage = IN(b1, "c");
    const f8 *typical = IN(f8, "c"), healthy_pu = NUMBER, weak_vote = NUMBER;
    i8 channels = SIZE('c'), pmus = SIZE('p'), longest = 0;
    EACH(w, call->failed ? 0 : SIZE('w')) {
        i8 length = (w + 1 < SIZE('w') ? starts[w + 1] : SIZE('f')) - starts[w];
        REQUIRE(length > 0 && !starts[0]);
        longest = LARGER(longest, length);
    }
    c8 *turns = OUT(c8, "fp");
    i8 *anchors = OUT(i8, "w"), *lead = SCRATCH(i8, pmus);
    b1 *is_healthy = OUT(b1, "wc");
    c8 *shapes = OUT(c8, "wc"), *values = SCRATCH(c8, longest * channels), *matched = SCRATCH(c8, channels);
    f4 *counts = OUT(f4, "wc"), *size = SCRATCH(f4, channels), *vote = SCRATCH(f4, channels);
    f4 *largest = SCRATCH(f4, pmus), *best = SCRATCH(f4, pmus), *voices = SCRATCH(f4, pmus);
    c8 *spread = SCRATCH(c8, channels);
    READY;
    EACH(w, SIZE('w')) {
        i8 frames = (w + 1 < SIZE('w') ? starts[w + 1] : SIZE('f')) - starts[w];
        const c8 *own = given + starts[w] * channels;
        c8 *turn = turns + starts[w] * pmus, *shape = shapes + w * channels;
        f4 *seen = counts + w * channels;
        b1 *healthy = is_healthy + w * channels;
        EACH(c, channels) seen[c] = size[c] = 0, shape[c] = matched[c] = (c8){0, 0};
        EACH(f, frames) EACH(c, channels) {
            c8 value = own[f * channels + c];
            int is_known = value.re - value.re == 0 & value.im - value.im == 0;
            value.re = is_known ? value.re : 0, value.im = is_known ? value.im : 0;
            values[f * channels + c] = value, seen[c] += is_known, size[c] += sqrtf(squared(value));
        }
        EACH(p, pmus) largest[p] = best[p] = voices[p] = 0, lead[p] = 0;
        EACH(c, channels) {
            size[c] /= LARGER(seen[c], 1);
            largest[pmu[c]] = LARGER(largest[pmu[c]], size[c] * is_voltage[c]);
        }
        EACH(c, channels) {
            healthy[c] = is_voltage[c] && size[c] > healthy_pu * LARGER(typical[c], largest[pmu[c]]);
            vote[c] = (healthy[c] ? 1 : weak_vote) / LARGER(size[c], typical[c]);
            best[pmu[c]] = LARGER(best[pmu[c]], vote[c] * size[c] * seen[c]), voices[pmu[c]] += healthy[c];
        }
        /* Each PMU's strongest channel gives the window's shape: the first, among near equals. */
        for (i8 c = channels - 1; c >= 0; c--)
            if (!(vote[c] * size[c] * seen[c] < 0.75f * best[pmu[c]])) lead[pmu[c]] = c;
        EACH(f, frames) {
            const c8 *frame = values + f * channels;
            EACH(c, channels) spread[c] = frame[lead[pmu[c]]];
            EACH(c, channels) matched[c] = plus(matched[c], over(frame[c], spread[c]));
        }
        EACH(c, channels) matched[c] = scaled(direction(matched[c]), vote[c]);
        f4 most = 0, merit = -1;
        EACH(p, pmus) best[p] = seen[lead[p]] * (healthy[lead[p]] ? 1 : weak_vote), most = LARGER(most, best[p]);
        EACH(p, pmus) {
            f4 own_merit = (best[p] >= most / 2) * (1 + voices[p] + 4 * trusted[p]);
            if (own_merit > merit) merit = own_merit, anchors[w] = p;
        }
        /* The shape gives each frame's turn, and the frames less their turns give the mean shape. */
        EACH(f, frames) {
            const c8 *frame = values + f * channels;
            c8 *now = turn + f * pmus;
            EACH(c, channels) spread[c] = over(frame[c], matched[c]);
            EACH(p, pmus) now[p] = (c8){0, 0};
            EACH(c, channels) now[pmu[c]] = plus(now[pmu[c]], spread[c]);
            EACH(p, pmus) now[p] = direction(now[p]);
            if (is_zero(now[anchors[w]])) {
                EACH(c, channels) seen[c] -= isfinite(own[f * channels + c].re) && isfinite(own[f * channels + c].im);
                continue;
            }
            EACH(c, channels) spread[c] = now[pmu[c]];
            EACH(c, channels) shape[c] = plus(shape[c], over(frame[c], spread[c]));
        }
    }
}

KERNEL(turn_deviations) {
    const c8 *relative = IN(c8, "fp");
    const i8 *starts = INDICES("w", 0, SIZE('f'));
    const f4 *elapsed_s = IN(f4, "f");
    REQUIRE(!call->failed && SIZE('w') > 0 && !starts[0]);
    EACH(w, call->failed ? 0 : SIZE('w') - 1) REQUIRE(starts[w] < starts[w + 1]);
    f4 *deviations = OUT(f4, "fp");
    c8 *mean_turn = OUT(c8, "wp");
    SIZE('8') = 8;
    f4 *sums = OUT(f4, "8wp");
    READY;
    i8 pmus = SIZE('p'), cells = SIZE('w') * pmus;
    EACH(w, SIZE('w')) EACH(p, pmus) {
        i8 frames = (w + 1 < SIZE('w') ? starts[w + 1] : SIZE('f')) - starts[w];
        const c8 *own = relative + starts[w] * pmus + p;
        const f4 *time_s = elapsed_s + starts[w];
        f4 *deviation = deviations + starts[w] * pmus + p, count = 0, mean = 0, middle_s = 0;
        c8 centre = {0, 0};
        EACH(f, frames) centre = plus(centre, own[f * pmus]);
        centre = direction(centre);
        EACH(f, frames) {
            int is_there = !is_zero(own[f * pmus]);
            mean += deviation[f * pmus] = angle_of(over(own[f * pmus], centre));
            count += is_there, middle_s += is_there * time_s[f];
        }
        mean /= LARGER(count, 1), middle_s /= LARGER(count, 1);
        mean_turn[w * pmus + p] = times(centre, unit(mean));
        f4 lever = 0, moment = 0, squares = 0, evidence = 0, changes = 0, change = 0, before = 0, running = 0;
        EACH(f, frames) {
            int is_there = !is_zero(own[f * pmus]);
            f4 now = deviation[f * pmus] -= mean * is_there, centred_s = (time_s[f] - middle_s) * is_there;
            lever += centred_s * centred_s, moment += centred_s * now, squares += now * now;
            before += is_there, running += now;
            f4 weight = LARGER(LARGER(before * (count - before), count - 1), 1);
            f4 of_a_step = running * running * count / weight, moved = f ? now - deviation[(f - 1) * pmus] : 0;
            if (is_there) evidence = LARGER(evidence, LARGER(of_a_step, now * now));
            changes += moved * moved, change = LARGER(change, moved * moved);
        }
        f4 found[8] = {count, middle_s, lever, moment, squares, evidence, changes, change};
        EACH(k, 8) sums[k * cells + w * pmus + p] = found[k];
    }
}

KERNEL(far_values) {
    const c8 *phasors = IN(c8, "fc"), *turn = IN(c8, "f");
    const f4 *floor_squared = IN(f4, "c"), *limit = IN(f4, "c");
    REQUIRE(SIZE('f') > 2);
    SIZE('m') = SIZE('f') - 2;
    b1 *is_far = OUT(b1, "mc");
    READY;
    i8 channels = SIZE('c');
    EACH(m, SIZE('m')) {
        const c8 *now = phasors + m * channels, *next = now + channels, advance = over(turn[m + 1], turn[m]);
        EACH(c, channels) {
            f4 jump = squared(plus(over(next[c], advance), scaled(now[c], -1)));
            is_far[m * channels + c] = jump > limit[c] * (squared(now[c]) + floor_squared[c]);
        }
    }
}
