"""From a failed test to an episode: whose clock moved, since when, and whether it lasts."""

import math
from dataclasses import dataclass

import numpy as np

from truephase.arrays import Bools, Floats, Ints, wrap
from truephase.cycles.dating import Grid
from truephase.events.episodes import Episode
from truephase.measurements.screening import jumps_in
from truephase.tracking.assumptions import LEAST_FRAMES
from truephase.tracking.evidence import Criteria, Evidence
from truephase.tracking.following import Course, Follower
from truephase.tracking.noise import ROW, SPANS
from truephase.tracking.reference import JUMP_MARGIN, Blame, against, blame
from truephase.tracking.rows import Rows

LOOK_AHEAD = 4
"""The most rows that a decision waits for: two to bear it out, and two that may be lost."""

LEAST_MEMORY = 8  # Rows. The level's noise is then a third of one row's.
_USUAL_ROWS = 64  # Enough for a median of the jumps.
_JUMP_MEDIANS = 8.0  # Of a frame's jumps: 5.4 sigmas, if they are noise.
_GROSS = 3.0  # A change of this many times the limit needs three frames, but not three rows.


@dataclass(frozen=True, eq=False)
class Onset:
    test: int
    failed: Bools
    moved: Bools
    rows: Ints
    """Where each PMU's change most likely began."""
    level_rad: Floats
    step_rad: Floats
    """The level less that just before, or for a level test the level."""
    limit_rad: Floats
    offset_rad: Floats
    """All rows by PMUs, against the clocks that are believed."""
    by_own_jump: bool
    in_doubt: bool
    lasts: bool | None
    """None if that cannot be told yet."""

    @property
    def is_level(self) -> bool:
        return self.test >= ROW

    def companions(self, pmu: int) -> list[int]:
        """Return the other PMUs that moved by the same angle."""
        same = np.abs(wrap(self.level_rad - self.level_rad[pmu])) < self.limit_rad
        return [other for other in np.flatnonzero(same & self.moved).tolist() if other != pmu]


def find_onset(criteria: Criteria, rows: Rows, evidence: Evidence, grid: Grid, row: int) -> Onset:
    """Look into the alarm at `row`."""
    tested_row = row - evidence.first
    score = evidence.score[:, tested_row] * ~rows.suspended[row]
    test = int(score.max(axis=1).argmax())
    level_test = test + ROW * (test < ROW)
    change, level = evidence.value_rad[test, tested_row], evidence.value_rad[level_test, tested_row]
    limit_rad = criteria.limit * np.sqrt(evidence.variance[test, tested_row])
    among = np.isfinite(change) & ~rows.suspended[row]
    before = np.nan_to_num(level - change)
    run = int(np.flatnonzero(np.append(True, rows.opens_run[1 : row + 1]))[-1])
    earliest = max(run, row + 1 - 2 * int(SPANS[test])) if test < ROW else run
    weight = evidence.weight.copy()
    if not rows.calm[row]:  # Such a row is no part of any mean, but it is the one that failed.
        weight[row] = among
    starts = _likeliest_starts(evidence.plainest_rad - before, weight, earliest, row)

    began = int(starts[score[test].argmax()])
    jumps = np.abs(rows.jump_rad[max(began - _USUAL_ROWS, 0) : began])
    seen = np.isfinite(jumps).any(axis=1).sum() > 2
    found = blame(
        np.nan_to_num(change),
        limit_rad,
        among,
        criteria.trusted & ~rows.unlocked[row],
        rows.jump_rad[began] if seen else None,
        float(np.nanmedian(jumps)) if seen else 0.0,
        rows.unlocked[row],
    )
    if not found.by_own_jump:  # A small step may pass a test only some rows after it.
        away = np.abs(against(change, found.believed))
        far = among & (2 * away > away[found.moved].max(initial=0))
        back = _USUAL_ROWS if criteria.trusted[found.believed].all() else SPANS[2]
        lately = slice(max(began - back, run), row + 1)
        found = jumped_instead(criteria, rows, evidence, grid, lately, far, among) or found
    change, level, before = (against(v, found.believed) for v in (change, level, before))
    if (
        not rows.calm[row] and test < ROW
    ):  # Just after the feeder has changed, only the step is sure.
        level = change
    moved = found.moved & (np.abs(level) > np.abs(change) / 2)
    believed = found.believed & np.isfinite(evidence.plainest_rad)
    offset = against(evidence.plainest_rad, believed)
    starts = _likeliest_starts(offset - before, weight, earliest, row)
    lasts: bool | None = bool(moved.any())
    if lasts and SPANS[test] < SPANS[2]:
        later = against(evidence.value_rad[ROW, tested_row:], believed[row:]) - before
        reach = np.minimum(np.abs(change) / 2, limit_rad[among].max())
        gross = score[test].max() > (_GROSS * criteria.limit) ** 2
        worst = int(np.argmax(np.where(moved, np.abs(change) / limit_rad, 0)))
        lasts = _lasts(np.abs(wrap(later[:, worst])) / reach[worst], rows.frames[row:], gross)
    return Onset(
        test,
        (score > criteria.limit**2).any(axis=0),
        moved,
        starts,
        level,
        change,
        limit_rad,
        offset,
        found.by_own_jump,
        found.in_doubt,
        lasts,
    )


def jumped_instead(
    criteria: Criteria,
    rows: Rows,
    evidence: Evidence,
    grid: Grid,
    span: slice,
    accused: Bools,
    among: Bools,
) -> Blame | None:
    """Turn the blame round, if in a frame of these rows it was the others `among` that jumped.

    A load may do that to one side too, but then the operating point explains it, and the offsets
    do not step with it.
    """
    others = among & ~accused
    if not (accused.any() and others.any()):
        return None
    lately = rows[max(span.stop - _USUAL_ROWS, 0) : span.stop]
    phases = grid.before(int(lately.last_ns[-1])).between(int(lately.first_ns[0]), 2**62)
    jumps = jumps_in(phases.time_ns, wrap(np.diff(phases.angle_rad, axis=0)))
    if not np.isfinite(jumps[:, others]).any():
        return None
    least = _JUMP_MEDIANS * float(np.nanmedian(np.abs(jumps[:, others])))
    if not criteria.trusted[others].all():  # A trunk's load seldom turns the trusted alone.
        least = max(least, 2 * JUMP_MARGIN * lately.usual_jump_rad)
    size = np.abs(jumps[:, others]).min(axis=1)
    alone = np.fmax.reduce(np.abs(jumps[:, accused]), axis=1) < size / JUMP_MARGIN
    for frame in np.flatnonzero(alone & (size > least)):
        if (row := int(np.searchsorted(rows.last_ns, phases.time_ns[frame]))) < span.start:
            continue
        before, after = evidence.offset_rad[[max(row - 1, 0), min(row + 1, len(rows) - 1)]]
        stepped = against(after - before, accused & np.isfinite(after - before))
        if (np.abs(stepped - jumps[frame])[others] < size[frame] / 2).all():
            return Blame(others, accused, by_own_jump=True)
    return None


def open_episodes(
    criteria: Criteria,
    rows: Rows,
    evidence: Evidence,
    onset: Onset,
    row: int,
    names: tuple[str, ...],
) -> dict[int, Follower]:
    """Return a follower for each PMU that moved, which has yet to take `row`."""
    followers, now_ns, span = {}, int(rows.first_ns[row]), int(SPANS[onset.test])
    for pmu in np.flatnonzero(onset.moved).tolist():
        first, level = int(onset.rows[pmu]), float(onset.level_rad[pmu])
        episode = Episode.at(names[pmu], "spoofed", now_ns)
        episode.start_ns = int(rows.first_ns[first])
        episode.in_doubt, episode.by_own_jump = onset.in_doubt, onset.by_own_jump
        episode.companions = [names[other] for other in onset.companions(pmu)]
        for earlier in first + np.flatnonzero(evidence.weight[first:row, pmu]):
            offset, variance = (
                float(onset.offset_rad[earlier, pmu]),
                float(criteria.bound[ROW, pmu]),
            )
            episode.add_point(int(rows.middle_ns[earlier]), offset, variance)
        episode.note_level(level, math.pi)
        follower = Follower(episode, level, max(2 * span, LEAST_MEMORY), min(row - first, span - 1))
        follower.averaged = follower.averaged if rows.calm[row] else follower.memory
        follower.course = Course(level)
        followers[pmu] = follower
    return followers


def moved_with_the_rest(
    criteria: Criteria, evidence: Evidence, onset: Onset, row: int, wrong: Bools
) -> bool:
    """Tell whether all but the trusted clocks are off by one angle: it may be those that are."""
    offset, variance = onset.offset_rad[row], evidence.variance[ROW, row - evidence.first]
    judged = np.isfinite(offset) & ~criteria.trusted
    if not criteria.trusted.any() or judged.sum() < 2 or (wrong != judged).any():
        return False
    apart = wrap(offset - offset[judged.argmax()])
    return bool((apart**2 < criteria.limit**2 * variance)[judged].all())


def _likeliest_starts(offset_rad: Floats, weight: Floats, earliest: int, row: int) -> Ints:
    """Return for each PMU the row from which a step away from zero best explains its offsets."""
    weight = weight[earliest : row + 1][::-1]
    total = np.cumsum(np.nan_to_num(wrap(offset_rad[earliest : row + 1]))[::-1] * weight, axis=0)
    return np.asarray(row - (total**2 / np.maximum(np.cumsum(weight, axis=0), 1e-9)).argmax(axis=0))


def _lasts(deviation: Floats, frames: Ints, gross: bool) -> bool | None:
    """Tell whether enough rows in turn have `deviation` over 1; None if they have not all come."""
    count = total = 0
    for value, row_frames in zip(
        deviation[: LOOK_AHEAD + 1].tolist(), frames.tolist(), strict=False
    ):
        if value < 1 and count:
            return False
        if not np.isnan(value):
            count, total = count + 1, total + row_frames
        if total >= LEAST_FRAMES and (gross or count >= LEAST_FRAMES):
            return True
    return False if len(deviation) > LOOK_AHEAD else None
