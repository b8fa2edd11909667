"""Learn from rows that have been judged: the weights, the noise and, later, the level."""

from dataclasses import replace

import numpy as np

from truephase.arrays import NS, Bools, Floats, Ints, robust_sigma, wrap
from truephase.tracking.assumptions import (
    ANCHOR_DELAY_S,
    FASTEST_DRIFT_RAD_PER_S,
    LEAST_SIGMA_RAD,
)
from truephase.tracking.baseline import Lesson
from truephase.tracking.evidence import Criteria, Evidence
from truephase.tracking.following import Bearing, Course
from truephase.tracking.noise import BEFORE, LEVELS, ROW, SPANS, STEPS, WHITE_SHARE
from truephase.tracking.reference import against, believed_pmus, blame
from truephase.tracking.rows import Rows
from truephase.tracking.signature import Signature

_MODEL_MARGIN = 4.0
"""On flawed feeders the fit's slow errors reach twice the sigma that it states."""
_HUBER_SIGMAS = 2.0  # With Gaussian noise, clipping there keeps 99% of the information.
_RUNNING_SIGMAS = 3.0  # Chance passes it in 1 lesson of 370, which then only teaches less.
_RETURN_SIGMAS = 2.5  # Flows go that far 1 time in 80, and a step must then match them by chance.
_POOLED_SIGMA = 1.5e-4
"""Of a magnitude: about a quiet PMU's. Tuned on IEEE 34 at 30 frames a second with the paper's
noise, where at twice this the sunrise on a lateral was taken for a ramp."""
_RARE_LEVERAGE = 12.0  # Times the usual. More is a rare step, which should stay rare.
_LATER_MARGIN = 4.0
"""A first level is one draw of the model's error. Over days it is drawn again at every load and
sun, and the worst of those draws is about twice as large."""


def cleaned(criteria: Criteria, deviation: Floats, kept_rad: Floats) -> Floats:
    """Return deviations with each PMU turned so that its unexplained offset is `kept_rad`."""
    rotation = deviation @ criteria.regression.gain.T
    return np.asarray(deviation - (rotation - kept_rad) @ criteria.signature.rotation_jacobian.T)


def model_variance(slow_variance: Floats, standing_variance: Floats) -> Floats:
    """Return how far from zero the model may put a clean clock, from the fit's own variances."""
    return np.asarray(_MODEL_MARGIN * slow_variance + standing_variance)


def weighted_mean(values: Floats, weight: Floats | Bools) -> Floats:
    """Return the mean of each column, or 0 where it has no weight."""
    total = weight.sum(axis=0)
    return np.asarray((np.nan_to_num(values) * weight).sum(axis=0) / np.maximum(total, 1e-30))


def _wrong_clock(
    course: Course, time_s: Floats, offset_rad: Floats, reach_rad: Floats, step_rad: Floats
) -> tuple[Floats, bool]:
    """Return what a wrong clock's offsets were without their noise, and whether that is known.

    It is if the clock has stood still on its `course`: within `reach_rad`, and with no step of over
    `step_rad`. Otherwise the clock is taken to have run in a straight line through these rows, or
    failing that just as it was measured. A ramp is never carried on from earlier rows: its slope
    was measured with the weights, and teaching them its error would make that grow without bound.
    """

    def keeps_to(line: Floats) -> bool:
        deviation = wrap(offset_rad - line)
        return bool(
            (np.abs(deviation) < reach_rad).all()
            & (np.abs(np.diff(deviation)) < step_rad[1:]).all()
        )

    if not course.drift_rad_per_s and keeps_to(line := np.full_like(time_s, course.offset_rad)):
        return line, True
    offset_rad, centred = np.unwrap(offset_rad), time_s - time_s.mean()
    course.offset_rad = float(np.median(offset_rad))
    line = offset_rad.mean() + centred * (centred @ offset_rad) / max(centred @ centred, 1e-18)
    return line if keeps_to(line) else offset_rad, False


def study(
    criteria: Criteria, rows: Rows, evidence: Evidence, span: slice, courses: dict[int, Bearing]
) -> None:
    """Learn the weights and the steps' noise from these rows, and put their level in the queue."""
    baseline, signature = criteria.baseline, criteria.signature
    chosen = span.start + np.flatnonzero(rows.calm[span] & evidence.members[span].any(axis=1))
    if not chosen.size:
        return
    studied = rows[chosen]
    whole = max(baseline.frames, studied.frames.max())
    baseline.frames = float(np.median(studied.frames) if chosen.size > 3 else whole)
    if (steps := np.diff(studied.first_ns)[~studied.opens_run[1:]]).size:
        baseline.spacing_s = max(float(np.quantile(steps, 0.6)) / NS, 1e-3)

    if (running := _running_away(criteria, evidence, chosen)).any():
        evidence = replace(evidence, weight=evidence.weight * ~running)
        still = np.zeros(span.stop - evidence.first)
        courses = {k: Bearing(Course(), still) for k in np.flatnonzero(running).tolist()} | courses
    kept, guessed = _unexplained(criteria, studied, evidence, chosen, courses)
    deviation = cleaned(criteria, evidence.deviation[chosen], kept)
    share = np.minimum(studied.frames / baseline.frames, 1)[:, None]
    mean = weighted_mean(deviation, share)
    recent = baseline.waiting[-1].values if baseline.waiting else baseline.anchor
    about = np.nan_to_num(signature.deviation(recent[None], baseline.anchor))
    # Where a level could only be guessed, the weights take that guess for a fact.
    moved = float((((mean - about) @ criteria.regression.whitening) ** 2).sum())
    baseline.anchor_guessed += guessed * criteria.long_run_variance * moved
    baseline.add_scatter(signature, _pooled(signature, deviation - about, share), chosen.size)
    squares, counts = _learn_errors(criteria, evidence, chosen)

    modelled = evidence.modelled_rad[chosen]
    in_model = np.isfinite(modelled) * evidence.weight[chosen]
    centre = np.nan_to_num(baseline.anchor_rotation_rad)
    rotation = centre + weighted_mean(wrap(modelled - centre), in_model)
    clean = (evidence.weight[chosen] * studied.measured).sum(axis=0)
    # A wrong clock that stands still shows its level too, and unmeasured flows soon move that.
    held = (clean == 0) & ~guessed & (criteria.drift.flow_rad > 0)
    baseline.waiting.append(
        Lesson(
            int(studied.first_ns[0]),
            int(studied.last_ns[-1]),
            chosen.size,
            baseline.anchor + mean,
            np.where(held, (share * studied.measured).sum(axis=0), clean),
            np.where(in_model.any(axis=0), rotation, np.nan),
            weighted_mean(
                model_variance(studied.slow_variance, studied.standing_variance), in_model
            ),
            squares,
            counts,
        )
    )


def _running_away(criteria: Criteria, evidence: Evidence, chosen: Ints) -> Bools:
    """Mark the clean PMUs that are far from their level by the likeliest noise, and still leaving.

    The tests allow for far more noise than is likeliest, above all at first. A ramp between the two
    would be learned as noise and as weights, and so widen its own limit faster than it grows.
    """
    last, weight = chosen[-1] - evidence.first, evidence.weight[chosen]
    cells = STEPS.stop - 1, chosen - evidence.first
    spread = criteria.likeliest[STEPS.stop - 1] + weighted_mean(evidence.unlearned[cells], weight)
    step = weighted_mean(evidence.value_rad[cells], weight)
    level = np.nan_to_num(evidence.value_rad[ROW + 1, last] / evidence.sigma_rad[last])
    apart_s = (SPANS[2] + BEFORE[2]) / 2 * criteria.baseline.spacing_s
    least = np.maximum(np.sqrt(spread), FASTEST_DRIFT_RAD_PER_S * apart_s)
    # One step of the feeder that the weights do not know yet is no ramp: most rows stand still.
    steadily = np.median(np.nan_to_num(evidence.value_rad[1, cells[1]] * np.sign(level)), axis=0)
    leaving = (steadily > LEAST_SIGMA_RAD) & (step * np.sign(level) > least)
    return np.asarray((np.abs(level) > _RUNNING_SIGMAS) & leaving)


def _pooled(signature: Signature, deviation: Floats, share: Floats) -> Floats:
    """Draw noisy rows towards the means of their runs, so that little of their noise is left.

    Noise in the variables shrinks a regression's weights, which then miss the day's slow changes.
    The means alone would be too few to show every way in which a row can lie.
    """
    steps = np.diff(deviation[:, signature.magnitudes], axis=0)
    noise = robust_sigma(steps[steps != 0]) / np.sqrt(2)
    run = int(np.clip(np.nan_to_num(noise / _POOLED_SIGMA) ** 2, 1, SPANS[2]))
    starts, run_of_row = np.arange(0, len(deviation), run), np.arange(len(deviation)) // run
    mean = (np.add.reduceat(deviation * share, starts) / np.add.reduceat(share, starts))[run_of_row]
    return np.asarray(np.sqrt(share) * (mean + (deviation - mean) / np.sqrt(run)))


def _unexplained(
    criteria: Criteria, studied: Rows, evidence: Evidence, chosen: Ints, courses: dict[int, Bearing]
) -> tuple[Floats, Bools]:
    """Return what the regression leaves of each angle that is not a clock's doing, and the PMUs
    for which that is only guessed.

    A wrong clock still shows how its angle moves with the feeder, once its course is taken off.
    """
    offset, weight = evidence.offset_rad[chosen], evidence.weight[chosen] * studied.measured
    value = np.nan_to_num(evidence.value_rad[ROW, chosen - evidence.first])
    usual = (evidence.unlearned + evidence.usual_variance)[ROW, chosen - evidence.first]
    # Huber's rule: a clock that has begun to move must not teach the weights before it is found.
    reach = _HUBER_SIGMAS * np.sqrt(usual + criteria.baseline.anchor_doubt)
    clean_rad = np.clip(value, -reach, reach)
    clean_rad = np.where(weight > 0, clean_rad, weighted_mean(clean_rad, weight))
    # Whatever a clock does, the model still shows what the weights have wrong.
    kept = clean_rad + np.nan_to_num(wrap(offset - value)) * studied.measured
    guessed: Bools = weight.sum(axis=0) == 0
    for pmu, (course, grid_rad) in courses.items():
        grid_rad = grid_rad[chosen - evidence.first]
        seen = np.flatnonzero(studied.measured[:, pmu] & np.isfinite(offset[:, pmu] + grid_rad))
        if guessed[pmu] and seen.size:
            cells = ROW, chosen[seen] - evidence.first, pmu
            reach = criteria.limit * np.sqrt(evidence.variance[cells])
            time_s = studied.middle_ns[seen] / NS
            steps = evidence.usual_variance[0, *cells[1:]] + evidence.unlearned[0, *cells[1:]]
            own_rad = evidence.value_rad[cells] - grid_rad[seen]
            clock, known = _wrong_clock(
                course, time_s, own_rad, reach, criteria.limit * np.sqrt(2 * steps)
            )
            left = wrap(offset[seen, pmu] - clock - grid_rad[seen])
            kept[:, pmu], guessed[pmu] = left.mean(), not known
            kept[seen, pmu] = left
    return kept, guessed


def _learn_errors(criteria: Criteria, evidence: Evidence, chosen: Ints) -> tuple[Floats, Floats]:
    """Learn how large the tests' values are; return the level tests' squares and their count."""
    baseline, tested = criteria.baseline, chosen - evidence.first
    value, variance = evidence.value_rad[:, tested], evidence.variance[:, tested]
    # A row counts for less where the regression had not learned it, or its mean was a short one.
    ordinary = np.minimum(evidence.usual_variance[:, tested] / variance, 1)
    counts = np.isfinite(value) * (evidence.weight[chosen] > 0) * ordinary**2
    # One large step, as of a capacitor, is not noise. Noise that has grown shows in many rows.
    most = variance.copy()
    most[STEPS] = criteria.bound[STEPS, None] + LEAST_SIGMA_RAD**2
    squares = np.minimum(np.nan_to_num(value) ** 2, criteria.limit**2 * most) * counts
    squares, counts = squares.sum(axis=1), counts.sum(axis=1)
    baseline.noise.learn(STEPS, squares[STEPS], counts[STEPS], baseline.spacing_s)
    usual = baseline.usual_leverage
    leverage = np.minimum(evidence.leverage[:, tested], _RARE_LEVERAGE * usual[:, None]).mean(
        axis=1
    )
    usual = np.where(np.isfinite(usual), usual, leverage)
    # Leverage falls as 1 over the rows learned, so its memory must be short beside those.
    gain = min(chosen.size / min(baseline.rows / 3, SPANS.max()), 1)
    baseline.usual_leverage = usual + gain * (leverage - usual)
    clean = evidence.weight[chosen] * ordinary[ROW]
    compared = (evidence.errors[:, tested] * clean).sum(axis=(1, 2))
    baseline.errors += [*compared, clean.mean(axis=1).sum()]
    return squares[LEVELS], counts[LEVELS]


def learn_levels(criteria: Criteria, now_ns: int, sound: Bools, *, limited: bool) -> None:
    """Learn the lessons that have waited long enough; a young anchor cannot wait as long.

    With `limited`, give back the level of any `sound` PMU that has drifted past the limit.
    """
    baseline, white = criteria.baseline, criteria.likeliest[0] / WHITE_SHARE[0]
    while baseline.waiting:
        waited_rows = sum(later.rows for later in baseline.waiting[1:])
        lesson = baseline.waiting[0]
        ripe = now_ns - lesson.last_ns >= ANCHOR_DELAY_S * NS and waited_rows >= SPANS[2]
        ripe |= criteria.drift.is_wide  # There, a level is out of date in a minute.
        if not (
            ripe or waited_rows >= baseline.anchor_rows + lesson.rows or not baseline.anchor_rows
        ):
            break
        learn_lesson(criteria, baseline.waiting.pop(0))
        if limited:
            check_origin(criteria, now_ns, sound)
            variance = lesson.model_variance + baseline.anchor_noise * white
            variance *= _LATER_MARGIN if baseline.settled else 1
            check_model(criteria, variance, sound & np.isfinite(lesson.rotation_rad))
    carry_levels(criteria, sound)


def carry_levels(criteria: Criteria, sound: Bools) -> None:
    """Carry each level that is not being learned to the anchor, by the latest weights.

    The anchor follows the operating point. Had a level followed it step by step, it would keep
    the errors of all the earlier weights.
    """
    baseline, signature = criteria.baseline, criteria.signature
    deviation = np.nan_to_num(signature.deviation(baseline.anchor[None], baseline.last_learned))
    members = believed_pmus(sound, criteria.trusted)
    if members.any():
        turn = against(deviation @ criteria.regression.gain.T, members[None]).diagonal()
        baseline.anchor -= signature.rotation_jacobian @ turn
        leverage = ((deviation @ criteria.regression.whitening) ** 2).sum(axis=1)
        baseline.anchor_unlearned = criteria.long_run_variance * leverage + baseline.anchor_guessed


def learn_lesson(criteria: Criteria, lesson: Lesson) -> None:
    baseline, signature = criteria.baseline, criteria.signature
    deviation = np.nan_to_num(signature.deviation(lesson.values[None], baseline.anchor))[0]
    members = believed_pmus(lesson.weight > 0, criteria.trusted)
    if members.any():
        offset = against(criteria.regression.gain @ deviation, members)
        white = criteria.likeliest[0] / WHITE_SHARE[0]
        drift, age_s = criteria.drift, np.abs(lesson.first_ns - baseline.anchor_ns) / NS
        baseline.learn_level(
            signature,
            lesson,
            cleaned(criteria, deviation, offset),
            offset,
            white,
            drift.followed_variance(age_s),
            keeps_up=drift.is_wide,
        )
        apart = signature.angles_apart(baseline.anchor, members)
        baseline.angle_rad = np.maximum(baseline.angle_rad, apart)


def learned_drift(criteria: Criteria, sound: Bools) -> tuple[Floats, Floats]:
    """Return how far each level has moved from the origin, and the variance that allows."""
    baseline = criteria.baseline
    deviation = np.nan_to_num(criteria.signature.deviation(baseline.anchor[None], baseline.origin))[
        0
    ]
    rotation = criteria.regression.gain @ deviation + baseline.origin_drift_rad
    leverage = float(((deviation @ criteria.regression.whitening) ** 2).sum())
    variance = baseline.origin_variance + criteria.long_run_variance * leverage
    return np.nan_to_num(against(rotation, believed_pmus(sound, criteria.trusted))), variance


def check_origin(criteria: Criteria, now_ns: int, sound: Bools) -> None:
    """A slow attack is learned as drift only as far as a feeder can drift."""
    drift, variance = learned_drift(criteria, sound)
    age_s = np.array(abs(now_ns - criteria.baseline.origin_ns) / NS)
    variance = variance + criteria.drift.variance(age_s) + criteria.bound[-1]
    _give_back(criteria, drift, variance, sound)


def undoes_drift(
    criteria: Criteria, now_ns: int, sound: Bools, step_rad: Floats
) -> tuple[Bools, Bools]:
    """Mark the steps that undo more drift than heat makes; and than unmeasured flows do as well.

    Noise can hide a slow attack. When that ends, the clock is right again, and must not be turned.
    """
    drift = learned_drift(criteria, sound & (step_rad == 0))[0]
    age_s = np.array(abs(now_ns - criteria.baseline.origin_ns) / NS)
    undone = drift**2 * (np.abs(step_rad + drift) < np.abs(step_rad) / 2)
    maybe = undone > criteria.limit**2 * criteria.drift.heat_variance(age_s)
    return maybe, maybe & (undone > _RETURN_SIGMAS**2 * criteria.drift.flow_variance(age_s))


def check_model(criteria: Criteria, variance: Floats, sound: Bools) -> None:
    """Nor further than the model allows, which holds from the first frame."""
    standing = criteria.baseline.anchor_rotation_rad
    sound = sound & np.isfinite(standing)
    if sound.sum() > 1:
        members = believed_pmus(sound, criteria.trusted)
        variance = variance + variance[members].mean() * (not criteria.trusted[members].any())
        _give_back(criteria, np.nan_to_num(against(standing, members)), variance, sound)


def _give_back(criteria: Criteria, drift_rad: Floats, variance: Floats, sound: Bools) -> None:
    limit_rad = criteria.limit * np.sqrt(variance + 1e-12)
    if (sound & (np.abs(drift_rad) > limit_rad)).any():
        found, baseline = blame(drift_rad, limit_rad, sound, criteria.trusted), criteria.baseline
        turn = np.where(found.moved, against(drift_rad, found.believed), 0)
        baseline.unlearn(criteria.signature, found.moved, turn)
        # Half the sigma, so that the level test is sure to see what this one did.
        baseline.anchor_doubt = np.where(found.moved, variance / 4, baseline.anchor_doubt)
        baseline.origin_variance = np.where(found.moved, variance, baseline.origin_variance)
