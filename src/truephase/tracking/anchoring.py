"""Set the anchor: on first sight of a channel, and afresh when the feeder has been switched.

A tap or a capacitor steps the operating point and leaves the weights as they were. Switching
changes them. The two look alike at first, so after any large step the old weights are put on
probation, the anchor is carried over the step, and the next rows decide.
"""

from dataclasses import replace

import numpy as np

from truephase.arrays import Bools, Floats, wrap
from truephase.tracking import lessons
from truephase.tracking.assumptions import LEAST_SIGMA_RAD
from truephase.tracking.baseline import SETTLING_ROWS
from truephase.tracking.evidence import Criteria, Evidence, weigh
from truephase.tracking.memory import Break, Memory
from truephase.tracking.noise import ROW, WHITE_SHARE
from truephase.tracking.reference import against, believed_pmus
from truephase.tracking.rows import Rows

BREAK_ROWS = 8
"""A step must last this long; a sag or a motor's start does not."""

_SPLICED_ROWS = BREAK_ROWS // 2
_BREAK_LEVERAGE = 12.0
"""Times the usual leverage of a step. On simulated flawed feeders, about ten a day are larger."""
_LEAST_LEARNED_ROWS = 128  # Before, every step is new, and its leverage says so.
_PROBATION_ROWS = 48
_PROBATION_RATIO = 2.0
"""Old weights are kept if they leave under this many times the usual variance. Over 48 rows, that
is five standard errors above it."""


def adopt(criteria: Criteria, memory: Memory, held_rad: Floats, wrong: Bools) -> bool:
    """Anchor whatever the next row shows for the first time; return whether there was any.

    The clocks that are known to be `wrong` are taken to be off by `held_rad`, the others right.
    """
    baseline, signature, row = (
        criteria.baseline,
        criteria.signature,
        memory.rows[memory.judged :][:1],
    )
    values, known = row.values[0], np.isfinite(baseline.anchor)
    fresh, in_model = np.isfinite(values) & ~known, np.isfinite(row.rotation_rad[0])
    fresh_models = in_model & np.isnan(baseline.anchor_rotation_rad)
    if not (fresh.any() or fresh_models.any()):
        return False
    baseline.frames = baseline.frames or float(row.frames[0])
    rotation = against(row.rotation_rad[0], believed_pmus(in_model & ~wrong, criteria.trusted))
    rotation = np.where(in_model, np.nan_to_num(rotation) - held_rad, np.nan)
    deviation = np.nan_to_num(signature.deviation(values[None], baseline.anchor))[0] * known
    compared = (known & np.isfinite(values)) @ signature.rotation_jacobian
    turned = deviation @ signature.rotation_jacobian / np.maximum(compared, 1)
    if (row.measured[0] & ~signature.has_angle(known)).any():
        # Nothing is known of how a new PMU moves with the rest, so all is learned again.
        common = (turned - held_rad)[compared > 0][:1].sum()
        absent = baseline.anchor + signature.rotation_jacobian.sum(axis=1) * common
        anchor = np.where(np.isnan(values), absent, values - signature.rotation_jacobian @ held_rad)
        _start_afresh(criteria, memory, int(row.first_ns[0]), anchor, rotation)
        baseline.scatter, baseline.rows = np.zeros_like(baseline.scatter), 0.0
        baseline.anchor_noise[:] = max(baseline.frames / row.frames[0], 1)
        baseline.anchor_rows, baseline.set_aside, memory.sudden = 0, None, None
    else:
        baseline.anchor[fresh] = (values - signature.rotation_jacobian @ turned)[fresh]
    baseline.anchor_rotation_rad[fresh_models] = rotation[fresh_models]
    return True


def rows_until_fresh(memory: Memory) -> int:
    """Return how many of the rows to be judged come before one that shows something new."""
    baseline, rows = memory.baseline, memory.rows[memory.judged :]
    unknown = np.isnan(np.hstack([baseline.anchor, baseline.anchor_rotation_rad]))
    seen = np.isfinite(np.hstack([rows.values, rows.rotation_rad])[1:, unknown])
    return int(np.append(seen.any(axis=1), True).argmax()) + 1


def _start_afresh(
    criteria: Criteria, memory: Memory, now_ns: int, anchor: Floats, rotation_rad: Floats
) -> None:
    baseline = criteria.baseline
    if baseline.origin_ns:
        known = criteria.signature.has_angle(np.isfinite(baseline.origin))
        baseline.origin_drift_rad, variance = lessons.learned_drift(criteria, known)
        baseline.origin_variance = variance + criteria.likeliest[1]
    baseline.origin_ns = baseline.origin_ns or now_ns
    baseline.anchor, baseline.origin, baseline.last_learned[:] = anchor, anchor.copy(), anchor
    known = np.isfinite(rotation_rad)
    baseline.anchor_rotation_rad[known] = rotation_rad[known]
    baseline.anchor_ns[:], baseline.waiting = now_ns, []
    baseline.anchor_unlearned[:] = baseline.anchor_guessed[:] = 0
    baseline.siemens = np.maximum(baseline.siemens, criteria.signature.usual_siemens(anchor))
    memory.keep_last(0)
    memory.since_start = 0


def _break_leverage(memory: Memory, rows: float) -> float:
    # Chance alone gives each variable a leverage of 1 over the rows learned; allow for ten.
    return float(_BREAK_LEVERAGE * max(memory.baseline.usual_leverage[0], 10 / rows))


def find_breaks(memory: Memory, evidence: Evidence) -> Bools:
    """Mark the tested rows at which the operating point steps as it seldom has."""
    if memory.sudden is not None or memory.baseline.rows < _LEAST_LEARNED_ROWS:
        return np.zeros(evidence.leverage.shape[1], bool)
    return np.asarray(evidence.leverage[0] > _break_leverage(memory, memory.baseline.rows))


def begin_break(criteria: Criteria, memory: Memory, rows: Rows, evidence: Evidence) -> None:
    """Put the weights on probation, from the row that is to be judged next."""
    baseline, before = memory.baseline, np.flatnonzero(rows.calm[: memory.judged])[-_SPLICED_ROWS:]
    values = lessons.cleaned(criteria, evidence.deviation[before], np.zeros(1)).mean(axis=0)
    tested = weigh(criteria, rows[: memory.judged], int(before[0]))
    cells, weight = (ROW, before - before[0]), evidence.weight[before]
    offset = lessons.weighted_mean(tested.value_rad[cells], weight)
    unlearned = lessons.weighted_mean(tested.unlearned[cells], weight)
    # An offset that is growing towards an alarm must not be lost; mere noise must not be kept.
    offset *= offset**2 > 4 * (criteria.likeliest[ROW + 1] + unlearned)
    memory.sudden, memory.studied = Break(values, offset), memory.judged
    baseline.set_aside, baseline.set_aside_rows = baseline.scatter, baseline.rows
    baseline.scatter = np.zeros_like(baseline.scatter)


def settle_break(
    criteria: Criteria,
    memory: Memory,
    rows: Rows,
    evidence: Evidence,
    held_rad: Floats,
    wrong: Bools,
) -> None:
    """Carry the anchor over a step that has lasted, or forget one that has not.

    No clock is taken to have moved with the feeder, unless the tests have said so. Those that are
    `wrong` are off by `held_rad`, or where that is NaN, by what was measured.
    """
    baseline, sudden = memory.baseline, memory.sudden
    assert sudden is not None and baseline.set_aside is not None
    after = np.arange(memory.judged - _SPLICED_ROWS, memory.judged)
    after = after[evidence.members[after].any(axis=1)]
    old = baseline.regression(criteria.signature, criteria.long_run_variance, trusting=True)
    leverage = (((evidence.deviation[after] - sudden.before) @ old.whitening) ** 2).sum(axis=1)
    if (
        leverage.min(initial=np.inf) < _break_leverage(memory, baseline.set_aside_rows) / 2
        or not after.size
    ):
        baseline.scatter, baseline.set_aside = baseline.set_aside, None
        memory.sudden, memory.studied = None, memory.judged
        return
    cells = ROW, after - evidence.first
    seen, suspended = evidence.value_rad[cells], rows.suspended[after]
    held_rad = np.where(_keeps_moving(criteria, seen), np.nan, held_rad)
    held = np.where(wrong & suspended, held_rad, sudden.offset_rad)
    # A clock may itself have stepped among these rows. Those from before that say nothing.
    passed = suspended & (wrap(seen - seen[-1]) ** 2 > criteria.limit**2 * evidence.variance[cells])
    held = np.where(np.isnan(held), seen, np.where(passed, np.nan, held))
    by_model = wrap(evidence.modelled_rad[after] - baseline.anchor_rotation_rad)
    missed = lessons.weighted_mean(wrap(by_model - held), np.isfinite(by_model - held))
    noise = criteria.likeliest[ROW]
    slow = np.maximum(rows.slow_variance[after], evidence.unlearned[cells])
    # With noisy PMUs the model carries a level across better than a few rows do, if it agrees.
    modelled = (
        np.isfinite(by_model).all(axis=0)
        & (slow <= noise).all(axis=0)
        & (missed**2 < criteria.limit**2 * noise)
    )
    kept = wrap(evidence.offset_rad[after] - np.where(modelled, by_model, held))
    measured = np.isfinite(kept) & rows.measured[after]
    kept = np.where(measured, kept, lessons.weighted_mean(kept, measured))
    deviation = lessons.cleaned(criteria, evidence.deviation[after], kept).mean(axis=0)
    rotation = baseline.anchor_rotation_rad + missed * ~modelled
    sudden.jump, now_ns = deviation - sudden.before, int(rows.last_ns[after[-1]])
    _start_afresh(
        replace(criteria, regression=old), memory, now_ns, baseline.anchor + deviation, rotation
    )
    baseline.anchor_noise += ~modelled / np.maximum(measured.sum(axis=0), 1)
    baseline.anchor_rows, baseline.rows = max(baseline.anchor_rows, SETTLING_ROWS), 0.0


def _keeps_moving(criteria: Criteria, offset_rad: Floats) -> Bools:
    """Mark the PMUs whose offsets change from most rows to the next: one change may be a load's."""
    changes = np.nan_to_num(wrap(np.diff(offset_rad, axis=0))) ** 2
    fast = changes > criteria.limit**2 * (criteria.likeliest[0] + LEAST_SIGMA_RAD**2)
    return np.asarray(2 * fast.sum(axis=0) > len(fast))


def look_within_break(criteria: Criteria, rows: Rows, evidence: Evidence) -> None:
    """Put in the shortest step test for the rows of a break, which `weigh` leaves out.

    They are all in the feeder's new state, so a step from one to the next is a clock's own.
    """
    span, later = slice(evidence.first, None), slice(evidence.first + 1, None)
    step = wrap(np.diff(evidence.offset_rad[span], axis=0))
    spoiled = rows.suspended[span] | ~rows.measured[span]
    step[spoiled[:-1] | spoiled[1:] | rows.opens_run[later, None]] = np.nan
    moved = np.diff(evidence.deviation[span], axis=0) @ criteria.regression.whitening
    unlearned = criteria.long_run_variance * (moved**2).sum(axis=1, keepdims=True)
    scant = np.maximum(criteria.baseline.frames / rows.frames[span], 1)[:, None]
    noise = criteria.bound[0] / WHITE_SHARE[0] * (scant[:-1] + scant[1:])
    noise += rows.gap_variance[later]
    evidence.value_rad[0, 1:], evidence.variance[0, 1:] = (
        step,
        noise + unlearned + LEAST_SIGMA_RAD**2,
    )


def end_probation(criteria: Criteria, memory: Memory, wrong: Bools) -> None:
    """In time, keep the old weights if they explain the rows since the break as they used to."""
    baseline, sudden = memory.baseline, memory.sudden
    if sudden is None or sudden.jump is None or memory.since_start < _PROBATION_ROWS:
        return
    assert baseline.set_aside is not None
    before = replace(baseline, scatter=baseline.set_aside, set_aside=None)
    gain = before.regression(criteria.signature, criteria.long_run_variance, trusting=True).gain
    gain = gain - gain[believed_pmus(~wrong | wrong.all(), criteria.trusted)].mean(axis=0)
    found = (gain @ baseline.scatter * gain).sum(axis=1) / max(baseline.rows, 1)
    usual = (gain @ baseline.set_aside * gain).sum(axis=1) / baseline.set_aside_rows
    # Weights that are right to within what any test could see are right enough.
    if (found <= _PROBATION_RATIO * (usual + criteria.likeliest[0] + 2 * LEAST_SIGMA_RAD**2)).all():
        baseline.scatter += baseline.set_aside + np.outer(sudden.jump, sudden.jump)
        baseline.rows += baseline.set_aside_rows
    else:  # Another feeder, whose noise is not known to be the same either.
        baseline.usual_leverage[:] = np.inf
        baseline.noise.samples *= 0.25
    baseline.set_aside = memory.sudden = None
